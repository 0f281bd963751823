"""Text tables as people and programs save them."""

import csv
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.formats.cells import NumberReader
from invdist.trajectories.formats.layout import Layout, find_layout, is_blank, is_comment, split_lines
from invdist.trajectories.tables import Columns, Table

CELLS_AT_ONCE = 5000
LONGEST_LINE = 100_000


def delimited_table(text: str) -> Table:
    lines = text.split("\n")
    while lines and is_blank(lines[-1]):
        lines.pop()
    if not lines:
        raise InputError("The file is empty.")
    if len(longest := max(lines, key=len)) > LONGEST_LINE:
        raise InputError(
            f"Line {lines.index(longest) + 1} has over {LONGEST_LINE} characters. Each line must hold one state."
        )
    layout, notes = find_layout(lines), []
    if layout.titles:
        notes.append(
            f"Skipped {len(layout.titles)} line(s) above the data, the first being line {layout.titles[0] + 1}."
        )
    return Table(layout.names, _Body(lines, layout, notes).load, layout.text_columns, notes)


class _Body:
    """The rows below the header."""

    def __init__(self, lines: list[str], layout: Layout, notes: list[str]) -> None:
        self.lines, self.notes = lines, notes
        self.first, self.separator, self.names = layout.first, layout.separator, layout.names
        self.skipped: dict[str, list[int]] = {}

    def load(self, chosen: Sequence[int], label: int | None) -> Columns:
        numbers, values, labels, line_parts = NumberReader(), [], [], []
        codes: dict[str, int] = {}
        rows = self._rows()
        while piece := list(islice(rows, max(1, CELLS_AT_ONCE // len(self.names)))):
            lines, cells = [line for line, _ in piece], list(zip(*(row for _, row in piece), strict=False))
            values.append(np.stack([numbers.read(cells[j], lines, self.names[j]) for j in chosen], 1))
            line_parts.append(np.array(lines))
            if label is not None:
                names = [cell.strip() for cell in cells[label]]
                if "" in names:
                    raise InputError(f"Line {lines[names.index('')]} has no value for {self.names[label]!r}.")
                labels.append(np.array([codes.setdefault(name, len(codes)) for name in names]))
        numbers.finish()
        for kind, skipped in self.skipped.items():
            self.notes.append(f"Skipped {len(skipped)} {kind}(s), the first being line {skipped[0]}.")
        line_of = np.concatenate(line_parts)
        apart = np.diff(line_of) > 1
        return Columns(
            np.concatenate(values),
            self._merge_spellings(list(codes))[np.concatenate(labels)] if labels else None,
            lambda row: f"line {line_of[row]}",
            apart if apart.sum() < len(apart) / 2 else None,  # Unless the whole file is double-spaced.
        )

    def _merge_spellings(self, labels: list[str]) -> np.ndarray:
        """For each label, the first that differs from it at most in letter case or Unicode form."""
        firsts: dict[str, int] = {}
        same = [firsts.setdefault(unicodedata.normalize("NFKC", text).casefold(), i) for i, text in enumerate(labels)]
        if merged := [(labels[j], labels[i]) for i, j in enumerate(same) if i != j]:
            self.notes.append(f"Took labels that differ only in spelling, such as {merged[0]}, for one trajectory.")
        return np.array(same)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        # Comments are blanked before they are split, since one may hold an unmatched quote.
        body = (
            "" if text[:1] in "#%/ " and is_comment(text) else text for text in islice(self.lines, self.first, None)
        )
        reader = split_lines(body, self.separator)
        count, heading, line = len(self.names), self.names[-1], self.first
        try:
            for row in reader:
                begins, line = line + 1, self.first + reader.line_num  # type: ignore[attr-defined]
                if len(row) == count and row[-1].strip() not in ("", heading):
                    yield begins, row
                elif not "".join(row).strip():
                    kind = "comment" if is_comment(self.lines[begins - 1]) else "empty row"
                    self.skipped.setdefault(kind, []).append(begins)
                elif [cell.strip().lstrip("\ufeff") for cell in row[:count]] == self.names:
                    self.skipped.setdefault("repeated header", []).append(begins)
                elif len(row) < count or "".join(row[count:]).strip():
                    raise InputError(
                        f"Line {begins} has {len(row)} value(s) where the table has {count} columns: "
                        f"{self.lines[begins - 1][:60]!r}. Mend or remove it."
                    )
                else:
                    yield begins, row
        except csv.Error as error:
            raise InputError(f"Line {line + 1} cannot be split into cells ({error}). Is a quote left open?") from None
