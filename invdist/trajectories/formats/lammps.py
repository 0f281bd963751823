"""LAMMPS's logs and dumps, and the trajectories of the Colvars module."""

import re
from pathlib import Path

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.formats.delimited import declared_table
from invdist.trajectories.formats.layout import is_comment
from invdist.trajectories.formats.numerals import number
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.table import DataTable

# Colvars's applied and total forces, velocities, extended coordinates, centres of restraints, work and energies.
_COLVARS_PREFIXES = ("fa", "ft", "v", "r", "vr", "x0", "W", "E", "Ep", "Ek")


def log_table(lines: list[str], path: Path, options: ReadOptions) -> DataTable | None:
    """The thermodynamic output: the rows between each "Step" and the next "Loop time"."""
    if not lines[0].startswith("LAMMPS ("):
        return None
    headers: dict[int, list[str]] = {}
    minimising = set()  # Its steps are iterations, and not times.
    command = ""
    for i, line in enumerate(lines):
        if (word := "".join(line.split()[:1])) in ("run", "minimize", "Loop"):
            command = word
        elif word == "Step":
            headers[i] = line.split()
        if (word == "Step" and command == "minimize") or (line.startswith("Minimization stats") and headers):
            minimising.add(max(headers))
    headers = {i: header for i, header in headers.items() if i not in minimising}
    if not headers:
        raise InputError(f"{path} is a LAMMPS log with no run whose table begins with Step.")
    names, inside = headers[max(headers)], False
    for i, line in enumerate(lines):
        cells = line.split()
        inside = headers.get(i) == names if cells[:1] in (["Step"], ["Loop"]) else inside
        if not (inside and cells and number(cells[0]) is not None):
            lines[i] = "#"
    table = declared_table(lines, names)
    if others := sum(header != names for header in headers.values()):
        table.notes.append(f"Skipped {others} earlier run(s) with other columns.")
    if minimising:
        table.notes.append(f"Skipped {len(minimising)} minimisation(s).")
    return table


def dump_table(lines: list[str], path: Path, options: ReadOptions) -> DataTable | None:
    """A row for each atom at each step, so that each atom is a trajectory."""
    if not lines[0].startswith("ITEM: "):
        return None
    item = step = ""
    names: list[str] = []
    boxes: list[list[str]] = []  # The lines of each frame's BOX BOUNDS.
    frame_of: dict[int, int] = {}
    for i, line in enumerate(lines):
        lines[i] = "#"
        if line.startswith("ITEM: "):
            item = line[6:].strip()
            if item.startswith("ATOMS") and i + 1 < len(lines):
                if names and item.split()[1:] != names:
                    raise InputError(f"The columns of {path} change on line {i + 1}. Split the file there.")
                names = item.split()[1:]
            elif item.startswith("BOX BOUNDS"):
                boxes.append([item])
        elif item == "TIMESTEP":
            step = line.strip()
        elif item.startswith("BOX BOUNDS"):
            boxes[-1].append(line)
        elif item.startswith("ATOMS") and line.strip() and not is_comment(line):
            lines[i], frame_of[i] = f"{step} {line}", len(boxes) - 1
    if "id" not in names:
        raise InputError(f"{path} is a LAMMPS dump with no atoms' id, so they cannot be followed. Dump the id too.")
    table = declared_table(lines, ["timestep", *names])
    table.clock = 0
    table.auxiliary = table.where(lambda name: name in ("type", "mol", "proc", "ix", "iy", "iz"))
    frames = np.array([frame for i, frame in frame_of.items() if lines[i] != "#"])
    if boxes:
        _apply_box(table, boxes[: frames.max() + 1], frames)
    return table


def _apply_box(table: DataTable, boxes: list[list[str]], frames: np.ndarray) -> None:
    """Unwrap the coordinates that have image flags, and give the other wrapped ones the box's periods."""
    origins, edges = (np.array(part) for part in zip(*map(_cell, boxes), strict=True))
    closed = [word == "pp" for word in boxes[0][0].split() if re.fullmatch("[pfsm]{2}", word)]
    column = {name: i for i, name in enumerate(table.names)}
    table.fetch(table.where(re.compile("i?[xyz]|[xyz]s").fullmatch))
    for suffix in ("", "s"):  # Lengths, or fractions of the box.
        axes = {k: column[axis + suffix] for k, axis in enumerate("xyz") if axis + suffix in column}
        table.auxiliary += [i for k, i in axes.items() if {"xyz"[k] + "u", "xyz"[k] + "su"} & column.keys()]
        x, images = np.zeros((2, len(frames), 3))
        for k, i in axes.items():
            x[:, k] = table.numbers(i)
        flagged = [k for k in range(3) if "i" + "xyz"[k] in column]
        for k in flagged:
            images[:, k] = table.numbers(column["i" + "xyz"[k]])
        wrapped = [k for k in axes if k not in flagged and closed[k : k + 1] == [True]]
        lower, lengths = np.zeros(3), np.ones(3)
        if suffix:
            x += images
        else:
            x += np.einsum("nk,nkj->nj", images, edges[frames])
            lower, lengths = origins.mean(0), np.linalg.norm(edges, axis=2).mean(0)
            tilted = (edges * (1 - np.eye(3))).any()
            if wrapped and tilted and len(axes) < 3:
                raise InputError("The box is tilted, and some coordinates are missing. Dump xu, yu, zu or xs, ys, zs.")
            if wrapped and (tilted or np.ptp(edges, axis=0)[wrapped].any() or np.ptp(origins, axis=0)[wrapped].any()):
                fractions = np.einsum("nk,nkj->nj", x - origins[frames], np.linalg.inv(edges)[frames])
                x[:, wrapped] = (lower + lengths * fractions)[:, wrapped]
                table.notes.append("The box is tilted or changes, so positions are along the edges of its mean.")
            else:
                lower, lengths = origins[0], edges[0].diagonal()
        table.loaded.numbers.update({i: x[:, k] for k, i in axes.items()})
        table.periods |= {axes[k]: (float(lower[k]), float(lower[k] + lengths[k])) for k in wrapped}
        if unwrapped := [axes[k] for k in flagged if k in axes]:
            table.notes.append(f"Unwrapped {table.listed(unwrapped)} by the image flags.")


def _cell(box: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The origin of a box, and its three edges as rows."""
    try:
        rows = np.array([line.split() for line in box[1:] if line.strip()], dtype=np.float64)
        if "abc" in box[0]:
            return rows[:, 3], rows[:, :3]
        # A tilted box is given by its bounding box, and its tilts in a third column.
        xy, xz, yz = rows[:, 2] if "xy" in box[0] else (0, 0, 0)
        lower, upper = np.vstack([rows[:, :2], *[[0, 1]] * (3 - len(rows))]).T
    except (ValueError, IndexError):
        raise InputError(f"The box {' / '.join(box)[:100]!r} is not as LAMMPS writes it. Mend or remove it.") from None
    lower = lower - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    upper = upper - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return lower, np.diag(upper - lower) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])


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
