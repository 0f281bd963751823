"""LAMMPS's logs and dumps, and the trajectories of the Colvars module."""

from pathlib import Path

from invdist.errors import InputError
from invdist.trajectories.formats.delimited import declared_table
from invdist.trajectories.formats.numerals import number
from invdist.trajectories.table import DataTable

# Colvars's applied and total forces, velocities, extended coordinates, centres of restraints, work and energies.
_COLVARS_PREFIXES = ("fa", "ft", "v", "r", "vr", "x0", "W", "E", "Ep", "Ek")


def log_table(lines: list[str], path: Path) -> DataTable | None:
    """The thermodynamic output: the rows between each "Step" and the next "Loop time"."""
    if not lines[0].startswith("LAMMPS ("):
        return None
    headers = [line.split() for line in lines if line.split()[:1] == ["Step"]]
    if not headers:
        raise InputError(f"{path} is a LAMMPS log with no table that begins with Step.")
    names, inside = headers[-1], False
    for i, line in enumerate(lines):
        cells = line.split()
        inside = cells == names if cells[:1] in (["Step"], ["Loop"]) else inside
        if not (inside and cells and number(cells[0]) is not None):
            lines[i] = "#"
    table = declared_table(lines, names)
    if others := sum(header != names for header in headers):
        table.notes.append(f"Skipped {others} earlier run(s) with other columns.")
    return table


def dump_table(lines: list[str], path: Path) -> DataTable | None:
    """A row for each atom at each step, so that each atom is a trajectory."""
    if not lines[0].startswith("ITEM: "):
        return None
    item = step = ""
    names: list[str] = []
    for i, line in enumerate(lines):
        lines[i] = "#"
        if line.startswith("ITEM: "):
            item = line[6:].strip()
            names = item.split()[1:] if item.startswith("ATOMS") else names
        elif item == "TIMESTEP":
            step = line.strip()
        elif item.startswith("ATOMS"):
            lines[i] = f"{step} {line}"
    if "id" not in names:
        raise InputError(f"{path} is a LAMMPS dump with no atoms' id, so they cannot be followed. Dump the id too.")
    table = declared_table(lines, ["timestep", *names])
    table.clock = 0
    return table


def mark_colvars(table: DataTable, path: Path) -> None:
    """Set aside the columns that Colvars writes beside its variables, if the table is one of its."""
    if table.names[0] != "step":
        return
    parts = {i: name.partition("_") for i, name in enumerate(table.names)}
    marked = [i for i, (prefix, _, rest) in parts.items() if rest and prefix in _COLVARS_PREFIXES]
    driven = [i for i in marked if parts[i][0] in ("fa", "x0") and parts[i][2] in table.names]
    if driven or path.name.lower().endswith(".traj"):
        table.auxiliary, table.clock = marked, 0
    if acting := [i for i in driven if parts[i][0] == "x0" or (abs(table.numbers(i)) > 0).any()]:
        table.cautions.append(f"The run was biased: {table.listed(acting)} shows a force applied to a variable.")
