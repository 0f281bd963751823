"""GROMACS's .xvg files, whose "@" lines label a plot of the columns."""

import re
from pathlib import Path

from invdist.errors import InputError
from invdist.trajectories.columns import vocabulary
from invdist.trajectories.formats.delimited import declared_table
from invdist.trajectories.formats.layout import SNIFFED_LINES, is_comment
from invdist.trajectories.table import DataTable

_LABEL = re.compile(
    r'\s*@\s*(?:(title|xaxis|yaxis)(?:\s+label)?|s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', re.I
)
_MARKUP = re.compile(r"\\f\{[^}]*\}|\\[A-Za-z0-9]")  # Grace's changes of font, and its subscripts.


def xvg_table(lines: list[str], path: Path) -> DataTable | None:
    if path.suffix.lower() != ".xvg" and not any(map(_LABEL.match, lines[:SNIFFED_LINES])):
        return None
    labels: dict[str, str] = {}
    for i, line in enumerate(lines):
        if line.lstrip()[:1] in ("@", "&"):
            if match := _LABEL.match(line):
                labels[(match[1] or match[2] or match[3]).casefold()] = _MARKUP.sub("", match[4]).strip()
            lines[i] = "#"
    width = next((len(line.split()) for line in lines if line.strip() and not is_comment(line)), 0)
    if width < 2:
        raise InputError(f"{path} has no rows of a time and values.")
    if str(width - 1) in labels:
        raise InputError(f"{path} has more legends than columns of values. Save the series side by side, not in turn.")
    across, quantity = labels.get("xaxis") or "time", re.sub(r"\s*\(.*\)", "", labels.get("yaxis", "")) or "x"
    if not (vocabulary.hints_time(across) or vocabulary.hints_frame(across) or vocabulary.bare_name(across) == "t"):
        raise InputError(f"{path} is a plot against {across!r}, not a recording in time.")
    legends = [labels.get(str(j)) or (quantity if width == 2 else f"{quantity}{j + 1}") for j in range(width - 1)]
    legends = [f"{name}{j + 1}" if legends.count(name) > 1 else name for j, name in enumerate(legends)]
    table = declared_table(lines, [across, *legends])
    table.clock = 0
    table.angular = vocabulary.hints_angle(labels.get("yaxis", ""))
    if labels.get("title", "").casefold().startswith("pull"):
        table.cautions.append(f"The file is titled {labels['title']!r}: the pull code writes it, and biases the run.")
    return table
