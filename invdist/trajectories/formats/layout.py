"""The layout of a text table, from its first lines: the separator, the header, and where the rows begin."""

import csv
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from invdist.errors import InputError
from invdist.trajectories.columns.vocabulary import TIME_NAMES, bare_name, hints_time, is_frame, is_missing
from invdist.trajectories.formats.dates import is_date_or_time
from invdist.trajectories.formats.numerals import number
from invdist.trajectories.table import default_names

SNIFFED_LINES = 300  # More than twice the lines of any preamble met with, so that most are rows.


class Layout(NamedTuple):
    separator: str
    names: list[str]
    first: int  # The index of the first line of data.
    titles: list[int]  # Those of the other lines above it that are not the header.
    text_columns: list[int]
    date_columns: list[int]
    fractional: list[int]
    aliases: list[list[str]]  # The further rows of names in a header of several.
    headed: bool
    individuals: dict[int, str] | None  # Each column's animal, if any; None unless the header is DeepLabCut's.


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not line.lstrip().upper().startswith("#N/A")


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def quote_hash_labels(lines: list[str]) -> list[str]:
    """Quote the labels, such as "#1", that make rows look like comments, and return them.

    Such a label leads several whole rows. A row that was commented out has a label that also comes without the mark.
    """
    marked = [i for i, line in enumerate(lines) if line[:1] == "#" and line[1:2].isalnum()]
    if len(marked) < 2 or not (plain := [line for line in lines if not is_blank(line) and not is_comment(line)]):
        return []
    separator = _separator([lines[i][1:] for i in marked[-SNIFFED_LINES:]])
    leading, width = {_split(line, separator)[0] for line in plain}, len(_split(plain[-1], separator))
    if any(hints_time(name) or is_frame(name) or bare_name(name) == "t" for name in leading if name[:1].isalpha()):
        return []
    rows = {i: row for i in marked if len(row := _split(lines[i], separator)) == width and any(map(_is_number, row))}
    counts = Counter(row[0] for row in rows.values())
    labels = [label for label, count in counts.items() if count > 1 and label[1:] not in leading]
    for i, row in rows.items() if labels else ():
        if row[0][1:] not in leading:
            lines[i] = f'"{row[0]}"{lines[i][len(row[0]) :]}'
    return labels


def find_layout(lines: list[str], ragged: bool = False) -> Layout:
    """With `ragged`, the rows may differ in length, and the table is as wide as the longest."""
    filled = ((i, line) for i, line in enumerate(lines) if not is_blank(line) and not line.startswith("sep="))
    head = dict(islice(filled, SNIFFED_LINES))
    separator = _separator([line for line in head.values() if not is_comment(line)])
    rows = {i: _split(line, separator) for i, line in head.items() if not is_comment(line)}
    if ragged and rows:
        body = (line for line in lines if not is_comment(line))
        longest = max(len(_split(line, separator)) for line in body)
        rows = {i: row + [""] * (longest - len(row)) for i, row in rows.items()}
    numeric = [row for row in rows.values() if any(map(_is_number, row))]
    if not numeric:
        raise InputError("Found no rows of numbers, separated by commas, semicolons, tabs or spaces.")
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    usual = [row for row in numeric if len(row) == width]
    of_numbers = [j for j in range(width) if 2 * sum(number(row[j]) is not None for row in usual) > len(usual)]

    def is_data(row: list[str]) -> bool:
        cells = [row[j] for j in of_numbers if j < len(row)]
        # One bad cell among numbers is a mistake to be reported, and no reason to take the row for a title.
        return sum(map(_is_number, cells)) > sum(number(cell) is None for cell in cells) and not _names_time(cells)

    starts = [i for i, row in rows.items() if is_data(row)]
    if not starts:
        raise InputError(f"Found no rows of numbers below line {min(head) + 1}.")
    top = rows[starts[0]]
    times_on_top = ragged and 0 in of_numbers and number(top[0]) is None  # As in "cell, 0, 10, 20".
    numbered = starts[0] == min(rows) and _is_counting(top, usual[1:5])
    first = starts[1] if len(starts) > 1 and (times_on_top or numbered) else starts[0]
    # numpy.savetxt writes its header as a comment.
    above = {
        i: _split(line.lstrip("#%/ ") if i not in rows else line, separator) for i, line in head.items() if i < first
    }
    # The header is the line that names the time; or else the fullest, which a title or a row of units is not.
    ranks = {
        i: (len(row) > 1 and _names_time(row), i in rows, min(len({*row} - {""}), width), len(row) == width, i)
        for i, row in above.items()
        if i in rows or len(row) == width
    }
    header = max(ranks.values())[-1] if ranks else None
    count = 1 + max(
        j for row in (*usual, [] if header is None else above[header]) for j, cell in enumerate(row) if cell
    )
    count = width if ragged and header is None else count
    levels = _pose_levels([row for i, row in above.items() if i in rows and len(row) >= count], count)
    deeplabcut = ["frame", *("_".join(cells) for cells in zip(*levels, strict=True))] if levels else None
    individuals = None if levels is None else dict(enumerate(levels[0] if len(levels) > 2 else (), 1))
    stacked = [] if header is None or deeplabcut else _stacked(above, header)
    header = stacked[0] if stacked else header
    names = deeplabcut or (list(default_names(count)) if header is None else above[header][:count])
    if header is not None:
        if len(names) < count or count > width:
            raise InputError(
                f"The header on line {header + 1} has {len(names)} name(s), and the rows from line {first + 1} have "
                f"{width} values. Give each column a name; with decimal commas, separate the columns by semicolons."
            )
        first = min([first, *(i for i, row in rows.items() if i > header and any(map(_is_number, row)))])
    columns = list(zip(*(row for i, row in rows.items() if i >= first and len(row) == width), strict=True))[:count]
    dates = [j for j, cells in enumerate(columns) if _are_dates(cells)]
    text = [j for j, cells in enumerate(columns) if j not in dates and _are_words(cells)]
    fractional = [j for j, cells in enumerate(columns) if any((number(cell) or 0) % 1 > 0 for cell in cells)]
    titles = [] if deeplabcut else [i for i in above if i < first and i not in stacked]
    aliases = [above[i][:count] for i in stacked[1:]]
    return Layout(separator, names, first, titles, text, dates, fractional, aliases, header is not None, individuals)


def _stacked(above: dict[int, list[str]], header: int) -> list[int]:
    """The lines that name the same columns in other ways, as TrackMate's keys, names and short names do."""

    def alike(row: list[str]) -> bool:
        shared = sum(bool(a) and bare_name(a) == bare_name(b) for a, b in zip(row, above[header], strict=False))
        return len(row) == len(above[header]) and shared > 1

    return [i for i, row in above.items() if i == header or alike(row)]


def _pose_levels(header: list[list[str]], count: int) -> list[list[str]] | None:
    """DeepLabCut heads each column with its scorer, perhaps an individual, a body part, and a coordinate."""
    axes = [k for k, row in enumerate(header) if {"x", "y"} <= {*row} and (row[0] == "coords" or row.count("x") > 1)]
    if not axes or not axes[0]:
        return None
    levels = [row for row in header[: axes[0] + 1] if row[1]]
    if len(levels) < 2 or header[axes[0]][0] in ("x", "y", "likelihood"):
        return None
    parts = [row[1:count] for row in levels if len(levels) == 2 or row is not levels[0] or row[0] == "individuals"]
    # A spreadsheet merges equal neighbours, and leaves the name in the first.
    for cells in parts:
        for j in range(1, len(cells)):
            cells[j] = cells[j] or cells[j - 1]
    return parts


def _are_dates(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_date_or_time, filled)) > len(filled)


def _are_words(cells: tuple[str, ...]) -> bool:
    digits = any(cell.lstrip("+-.($")[:1].isdigit() for cell in cells)
    return not digits and any(number(cell) is None for cell in cells)


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(split_lines([line], separator), [])]


def _is_number(cell: str) -> bool:
    value = number(cell)
    return value is not None and not math.isnan(value)


def _names_time(row: list[str]) -> bool:
    return any(bare_name(cell) in TIME_NAMES for cell in row)


def _is_counting(row: list[str], later: list[list[str]]) -> bool:
    """Whether this is 0, 1, 2... above fractions, which is how pandas heads columns that have no names."""
    cells = [cell for cell in row if cell]
    fractions = any(not cell.isdigit() for other in later for cell in other)
    return len(cells) > 1 and cells == [str(j) for j in range(len(cells))] and fractions


def _separator(lines: list[str]) -> str:
    """The first that splits most lines into cells with a number among them. Commas come late: they may be decimal."""
    words = lines[-1].split() if lines else []
    spaced = len(words) > 1 and all(map(_is_number, words)) and not any(word.endswith(",") for word in words)
    for separator in "\t " if spaced else "\t;|, ":
        rows = [_split(line, separator) for line in lines]
        if 2 * sum(len(row) > 1 and any(map(_is_number, row)) for row in rows) >= len(rows):
            return separator
    return ","
