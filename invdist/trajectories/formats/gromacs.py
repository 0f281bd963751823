"""GROMACS's .xvg files, whose "@" lines label a plot of the columns."""

import re
from itertools import chain, islice
from pathlib import Path

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import patterns, vocabulary
from invdist.trajectories.formats.delimited import declared_table
from invdist.trajectories.formats.layout import SNIFFED_LINES, is_comment
from invdist.trajectories.formats.numerals import number
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.table import DataTable, default_names

_LABEL = re.compile(
    r'\s*@\s*(?:(title|xaxis|yaxis)(?:\s+label)?|s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', re.I
)
_GRAPH = re.compile(r"\s*@\s*with\s+g(\d+)", re.I)
_MARKUP = re.compile(r"\\f\{[^}]*\}|\\[A-Za-z0-9]")  # Grace's changes of font, and its subscripts.


def xvg_table(lines: list[str], path: Path, options: ReadOptions) -> DataTable | None:
    if path.suffix.lower() != ".xvg" and not any(map(_LABEL.match, lines[:SNIFFED_LINES])):
        return None
    labels, graphs = _labels_and_sets(lines)
    if not graphs:
        raise InputError(f"{path} has no rows of numbers.")
    sets = [rows for graph in graphs.values() for rows in graph]
    rows = islice(chain(*sets), SNIFFED_LINES)
    first = np.array([number(lines[i].split()[0]) for i in rows], dtype=np.float64)
    across = labels.get("xaxis", "")
    timed = vocabulary.hints_time(across) or vocabulary.hints_frame(across) or vocabulary.bare_name(across) == "t"
    if not timed and not patterns.is_mostly_monotonic(np.diff(first)):  # A path in a plane, with no clock.
        names = list(default_names(len(lines[sets[0][0]].split())))
        axes = [_without_unit(labels.get(axis, "")) for axis in ("xaxis", "yaxis")]
        if all(axes) and axes[0] != axes[1]:
            names[:2] = axes[: len(names)]
        return declared_table(lines, names)
    if across and not timed:
        raise InputError(f"{path} is a plot against {across!r}, not a recording in time.")

    in_turn = False  # Whether the columns were written one after another, with nothing to say what they are.
    if len(graphs) > 1:
        if not _side_by_side(lines, [[i for rows in graph for i in rows] for graph in graphs.values()]):
            raise InputError(f"The graphs of {path} have different times. Save one file for each.")
        labels |= {str(j): labels.get(f"yaxis of {graph}", "") for j, graph in enumerate(graphs)}
    elif len(sets) > 1 and len(lines[sets[0][0]].split()) == 2:
        in_turn = _side_by_side(lines, sets) and "1" not in labels
    count = len(lines[sets[0][0]].split()) - 1
    if not count:
        raise InputError(f"{path} has no rows of a time and values.")
    if str(count) in labels:
        raise InputError(f"{path} has more legends than columns of values. Save the series side by side, not in turn.")
    quantity = _without_unit(labels.get("yaxis", "")) or "x"
    legends = [labels.get(str(j)) or (quantity if count == 1 else f"{quantity}{j + 1}") for j in range(count)]
    legends = [f"{name}{j + 1}" if legends.count(name) > 1 else name for j, name in enumerate(legends)]
    if in_turn and options.runs is None and options.columns is None:
        cause = f"The file has {count} sets of values at the same times. They may be variables, or runs of one."
        raise options.error(cause, {"columns": legends}, {"runs": "columns"})
    table = declared_table(lines, [across or "time", *legends])
    table.clock = 0
    table.angular = vocabulary.hints_angle(labels.get("yaxis", ""))
    if labels.get("title", "").casefold().startswith("pull"):
        table.cautions.append(f"The file is titled {labels['title']!r}: the pull code writes it, and biases the run.")
    return table


def _labels_and_sets(lines: list[str]) -> tuple[dict[str, str], dict[str, list[list[int]]]]:
    """The plot's labels, and the lines of each graph's sets of data. All other lines are made comments.

    A set ends at "&", or at the empty line that `-xvg none` writes in its place.
    """
    labels: dict[str, str] = {}
    graphs: dict[str, list[list[int]]] = {}
    graph, ended = "0", True
    for i, line in enumerate(lines):
        if (mark := line.lstrip()[:1]) in ("@", "&", ""):
            if match := _LABEL.match(line):
                key, text = (match[1] or match[2] or match[3]).casefold(), _MARKUP.sub("", match[4]).strip()
                if key == "yaxis" and graph in graphs and labels.get(f"yaxis of {graph}", text) != text:
                    graph = text  # Another quantity follows.
                labels[key] = labels[f"{key} of {graph}"] = text
            elif match := _GRAPH.match(line):
                graph = match[1]
            ended |= mark != "@" or graph not in graphs
            lines[i] = "#"
        elif not is_comment(line):
            if ended:
                graphs.setdefault(graph, []).append([])
            graphs[graph][-1].append(i)
            ended = False
    return labels, graphs


def _side_by_side(lines: list[str], series: list[list[int]]) -> bool:
    """If the series have the same times, move the values of each onto the lines of the first."""
    times = [lines[i].split()[0] for i in series[0]]
    if any([lines[i].split()[0] for i in rows] != times for rows in series[1:]):
        return False
    for rows in series[1:]:
        for first, i in zip(series[0], rows, strict=True):
            lines[first], lines[i] = " ".join([lines[first], *lines[i].split()[1:]]), "#"
    return True


def _without_unit(label: str) -> str:
    return re.sub(r"\s*\(.*\)", "", label)
