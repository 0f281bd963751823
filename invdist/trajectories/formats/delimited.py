"""Text tables as people and programs save them."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.formats.layout import (
    Layout,
    find_layout,
    is_blank,
    is_comment,
    quote_hash_labels,
    split_lines,
)
from invdist.trajectories.formats.numerals import NumberReader, number
from invdist.trajectories.table import Columns, DataTable, Texts, default_names

CELLS_AT_ONCE = 5000  # Few enough to stay in the processor's cache.
LONGEST_LINE = 100_000  # A thousand variables, with every digit, take a quarter of this.


def lines_of(text: str) -> list[str]:
    lines = text.split("\n")
    while lines and is_blank(lines[-1]):
        lines.pop()
    if not lines:
        raise InputError("The file is empty.")
    return lines


def delimited_table(lines: list[str], missing: frozenset[str], ragged: bool) -> DataTable:
    """A table whose layout has to be found. `missing` has the words for a lost value; `ragged` rows may end early."""
    if not ragged and len(longest := max(lines, key=len)) > LONGEST_LINE:
        raise InputError(
            f"Line {lines.index(longest) + 1} has over {LONGEST_LINE} characters. Each line must hold one state, "
            'unless runs="rows" is given.'
        )
    notes = [f"Took {label!r} and the like for labels, not comments." for label in quote_hash_labels(lines)[:1]]
    layout = find_layout(lines, ragged)
    if layout.titles:
        notes.append(
            f"Skipped {len(layout.titles)} line(s) above the data, the first being line {layout.titles[0] + 1}."
        )
    load = _Body(lines, layout, notes, missing, ragged).load
    table = DataTable(
        layout.names, load, layout.text_columns, layout.date_columns, notes, layout.aliases, layout.headed
    )
    table.fractional, table.clock = layout.fractional, None if layout.individuals is None else 0
    table.individuals = layout.individuals or {}
    return table


def declared_table(lines: list[str], names: list[str]) -> DataTable:
    """A simulator's numbers between spaces, under the names that its header declares. x1, x2... serve too."""
    rows = [i for i, line in enumerate(lines) if line.strip() and not is_comment(line)]
    notes = []
    # A run that is killed, or is still going, leaves its last line unfinished.
    ends = {i for i, following in zip(rows, [*rows[1:], None], strict=True) if following != i + 1} if rows else set()
    for i in sorted(ends.union(i for i in rows if "#" in lines[i])):
        # Its restart then writes a header onto that line, perhaps in the middle of a number.
        values, glued, _ = lines[i].partition("#")
        lines[i] = values
        if (len(values.split()) < len(names) or (glued and not values[-1].isspace())) and len(rows) > 1:
            notes.append(f"Skipped line {i + 1}, which is cut short.")
            lines[i] = "#"
    if not rows:
        raise InputError("Found no rows of numbers below the header.")
    layout = Layout(" ", names, rows[0], [], [], [], [], [], True, None)
    text = [
        j for j, cell in enumerate(lines[rows[0]].split()[: len(names)]) if cell[0].isalpha() and number(cell) is None
    ]
    load = _Body(lines, layout, [], frozenset(), False).load
    return DataTable(names, load, text, [], notes, [list(default_names(len(names)))])


class _Body:
    """The rows below the header."""

    def __init__(
        self, lines: list[str], layout: Layout, notes: list[str], missing: frozenset[str], ragged: bool
    ) -> None:
        self.lines, self.notes, self.ragged = lines, notes, ragged
        self.first, self.separator, self.names = layout.first, layout.separator, layout.names
        self.headers = [layout.names, *layout.aliases]
        self.reader = NumberReader(missing)
        self.skipped: dict[str, list[int]] = {}

    def load(self, numeric: Sequence[int], worded: Sequence[int]) -> Columns:
        parts: dict[int, list[np.ndarray]] = {j: [] for j in numeric}
        failures: dict[int, InputError] = {}
        spellings: dict[int, dict[str, int]] = {j: {} for j in worded}
        codes: dict[int, list[np.ndarray]] = {j: [] for j in worded}
        line_parts, self.skipped = [], {}
        rows = self._rows()
        while piece := list(islice(rows, max(16, CELLS_AT_ONCE // len(self.names)))):
            lines, cells = [line for line, _ in piece], list(zip(*(row for _, row in piece), strict=False))
            line_parts.append(np.array(lines))
            for j in list(parts):
                try:
                    parts[j].append(self.reader.read(cells[j], lines, self.names[j]))
                except InputError as error:
                    failures[j] = error
                    del parts[j]
            for j, seen in spellings.items():
                codes[j].append(np.array([seen.setdefault(cell.strip(), len(seen)) for cell in cells[j]]))
        if not line_parts:
            raise InputError("Found no rows of numbers below the header.")
        self.reader.finish()
        for kind, skipped in self.skipped.items():
            if (note := f"Skipped {len(skipped)} {kind}(s), the first being line {skipped[0]}.") not in self.notes:
                self.notes.append(note)
        line_of = np.concatenate(line_parts)
        apart = np.diff(line_of) > 1
        return Columns(
            {**{j: np.concatenate(parts.pop(j)) for j in list(parts)}, **failures},
            {j: Texts(np.concatenate(codes[j]), list(spellings[j])) for j in worded},
            lambda row: f"line {line_of[row]}",
            apart if apart.sum() < len(apart) / 2 else None,  # Unless the whole file is double-spaced.
        )

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        # Comments are blanked before they are split, since one may hold an unmatched quote.
        body = (
            "" if text[:1] in "#%/ " and is_comment(text) else text for text in islice(self.lines, self.first, None)
        )
        reader = split_lines(body, self.separator)
        count, line = len(self.names), self.first
        unusual = {"", *(header[-1] for header in self.headers)}
        try:
            for row in reader:
                begins, line = line + 1, self.first + reader.line_num  # type: ignore[attr-defined]
                if len(row) == count and row[-1].strip() not in unusual:
                    yield begins, row
                elif not "".join(row).strip():
                    kind = "comment" if is_comment(self.lines[begins - 1]) else "empty row"
                    self.skipped.setdefault(kind, []).append(begins)
                elif [cell.strip().lstrip("\ufeff") for cell in row[:count]] in self.headers:
                    self.skipped.setdefault("repeated header", []).append(begins)
                elif len(row) < count and self.ragged:
                    yield begins, row + [""] * (count - len(row))
                elif len(row) < count or "".join(row[count:]).strip():
                    raise InputError(
                        f"Line {begins} has {len(row)} value(s) where the table has {count} columns: "
                        f'{self.lines[begins - 1][:60]!r}. Mend or remove it. If lines are runs, give runs="rows".'
                    )
                else:
                    yield begins, row
        except csv.Error as error:
            raise InputError(f"Line {line + 1} cannot be split into cells ({error}). Is a quote left open?") from None
