"""Programs that describe their tables in a header of their own. Each reader makes a plain table of such a file."""

import re
from collections.abc import Callable
from pathlib import Path

from invdist.trajectories.formats import gromacs, lammps, plumed
from invdist.trajectories.formats.delimited import delimited_table, lines_of
from invdist.trajectories.options import Options
from invdist.trajectories.tables import Table
from invdist.trajectories.values import missing_words

# Each returns None for a file that is not its own.
READERS: tuple[Callable[[list[str], Path], Table | None], ...] = (
    plumed.colvar_table,
    gromacs.xvg_table,
    lammps.dump_table,
    lammps.log_table,
)


def text_table(text: str, path: Path, options: Options) -> Table:
    lines = lines_of(text)
    for reader in READERS:
        if (table := reader(lines, path)) is not None:
            return table
    _without_preamble(lines)
    declared = plumed.take_periods(lines)
    table = delimited_table(lines, missing_words(options), ragged=options.runs == "rows")
    table.periods = {i: declared[name] for i, name in enumerate(table.names) if name in declared}
    lammps.mark_colvars(table, path)
    return table


def _without_preamble(lines: list[str]) -> None:
    """EthoVision counts the lines of its header, of which the last two have the names and the units."""
    if match := re.match(r"\W*number of header lines\D+(\d+)", lines[0], re.I):
        count = min(max(int(match[1]) - 2, 0), len(lines) - 1)
        lines[:count] = [""] * count
