"""The layout of a text table, from its first lines: the separator, the header, and where the rows begin."""

import csv
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from invdist.errors import InputError
from invdist.trajectories.formats.cells import number
from invdist.trajectories.tables import TIME_NAMES, bare_name, default_names

SNIFFED_LINES = 300


class Layout(NamedTuple):
    separator: str
    names: list[str]
    first: int  # The index of the first line of data.
    titles: list[int]  # Those of the other lines above it that are not the header.
    text_columns: list[int]


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not line.lstrip().upper().startswith("#N/A")


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_layout(lines: list[str]) -> Layout:
    filled = ((i, line) for i, line in enumerate(lines) if not is_blank(line) and not line.startswith("sep="))
    head = dict(islice(filled, SNIFFED_LINES))
    separator = _separator([line for line in head.values() if not is_comment(line)])
    rows = {i: _split(line, separator) for i, line in head.items() if not is_comment(line)}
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
    first = starts[1] if starts[0] == min(rows) and _is_counting(rows[starts[0]], usual[1:5]) else starts[0]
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
    names = list(default_names(count)) if header is None else above[header][:count]
    if header is not None:
        if len(names) < count or count > width:
            raise InputError(
                f"The header on line {header + 1} has {len(names)} name(s), and the rows from line {first + 1} have "
                f"{width} values. Give each column a name; with decimal commas, separate the columns by semicolons."
            )
        first = min([first, *(i for i, row in rows.items() if i > header and any(map(_is_number, row)))])
    columns = enumerate(zip(*(row for i, row in rows.items() if i >= first and len(row) == width), strict=True))
    text = [j for j, cells in columns if any(cells) and not any(cell.lstrip("+-.($")[:1].isdigit() for cell in cells)]
    text = [j for j in text if any(number(row[j]) is None for row in usual)]
    return Layout(separator, names, first, [i for i in above if i < first and i != header], text)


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
