"""PLUMED's tables, such as COLVAR: "#! FIELDS" names the columns, and "#! SET" gives the angles their periods."""

import re
from pathlib import Path

from invdist.errors import InputError
from invdist.trajectories.angles import Period, checked_periods
from invdist.trajectories.formats.delimited import declared_table
from invdist.trajectories.formats.layout import SNIFFED_LINES
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.table import DataTable

_FIELDS = re.compile(r"#!\s*FIELDS\s(.*)", re.I)
_BOUND = re.compile(r"\s*#!\s*SET\s+(min|max)_(.+?)\s+(\S+)\s*", re.I)


def colvar_table(lines: list[str], path: Path, options: ReadOptions) -> DataTable | None:
    if not any(map(_FIELDS.search, lines[:SNIFFED_LINES])):
        return None
    if any(re.match(r"\s*#!\s*SET\s+nbins_", line, re.I) for line in lines[:SNIFFED_LINES]):
        raise InputError(f"{path} is a grid, not a recording. Read the COLVAR file that it was computed from.")
    headers = {i: match[1].split() for i, line in enumerate(lines) if "#" in line and (match := _FIELDS.search(line))}
    names = list(dict.fromkeys(name for fields in headers.values() for name in fields))
    for (begin, fields), end in zip(headers.items(), [*list(headers)[1:], len(lines)], strict=True):
        if fields != names:  # The run was restarted with other fields.
            lines[begin:end] = [_rearranged(line, fields, names) for line in lines[begin:end]]
    periods = take_periods(lines)
    table = declared_table(lines, names)
    table.clock = names.index("time") if "time" in names else None
    table.periods = {i: periods[name] for i, name in enumerate(names) if name in periods}
    if "height" in names and (widths := table.where(lambda name: name.startswith("sigma_"))):
        table.auxiliary = [*widths, *table.where(lambda name: name in ("height", "biasf", "logweight"))]
        table.cautions.append("The file lists the hills of a metadynamics run, which was therefore biased.")
    return table


def take_periods(lines: list[str]) -> dict[str, Period]:
    """The periods that the first lines set. Those lines are blanked."""
    bounds: dict[str, dict[str, str]] = {}
    for i, line in enumerate(lines[:SNIFFED_LINES]):
        if line.lstrip().startswith("#!") and (match := _BOUND.fullmatch(line)):
            bounds.setdefault(match[2], {})[match[1].casefold()] = match[3]
            lines[i] = ""
    if halves := [name for name, ends in bounds.items() if len(ends) < 2]:
        raise InputError(f"The file sets only one end of the period of {halves[0]!r}. Add the other '#! SET' line.")
    return checked_periods({name: (ends["min"], ends["max"]) for name, ends in bounds.items()}, list(bounds))


def _rearranged(line: str, fields: list[str], names: list[str]) -> str:
    if "#" in line or len(cells := line.split()) != len(fields):
        return line
    row = dict(zip(fields, cells, strict=True))
    return " ".join(row.get(name, "nan") for name in names)
