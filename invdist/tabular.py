"""A table as plain text, HTML, CSV, Markdown, LaTeX and a DataFrame, with every cell escaped."""

import csv
import io
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from invdist.atomic import written_whole
from invdist.errors import InputError
from invdist.notation import number

if TYPE_CHECKING:
    import pandas

MOST_ROWS = 30  # That a result shows of itself.

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


@dataclass(frozen=True)
class Spread:
    """A mean and a sample standard deviation, either of which too few values leave unknown."""

    mean: float | None
    deviation: float | None

    def __str__(self) -> str:
        if self.mean is None:
            return "-"
        style = ".1f" if 10 <= self.mean < 1e5 else "#.3g" if 0.01 <= self.mean < 10 else ".2e"
        return f"{self.mean:{style}}" + ("" if self.deviation is None else f" ± {float(f'{self.deviation:.2g}'):.5g}")


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]  # Of text, numbers, Spreads, and None for what is unknown.
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = self._cells(str)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*aligned, *map(_one_line, self.notes)])

    def csv(self) -> str:
        """Each Spread is two columns of numbers, NAME_mean and NAME_std."""
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows(map(_csv_cell, row) for row in self._flat())
        return output.getvalue()

    def write(self, folder: str | os.PathLike[str], name: str) -> Path:
        """Save as CSV, whole or not at all. The folder is made if need be."""
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"Give the path of a folder for the tables, not {folder!r:.60}.")
        path, text = Path(folder).expanduser() / name, self.csv()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # Excel needs a byte-order mark to read UTF-8, but other readers are better off without one.
            with written_whole(path) as file:
                file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
        except OSError as error:
            cause = f"{error.filename} is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"Cannot write {path}: {cause}. Export to another folder.") from None
        return path

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas  # Slow to import.

        header, *rows = self._flat()
        return pandas.DataFrame([[math.nan if cell is None else cell for cell in row] for row in rows], columns=header)

    def html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f'<{tag} style="text-align: left">{cell}</{tag}>' for cell in cells) + "</tr>"

        header, *rows = self._cells(escape)
        body = "".join(line(row, "td") for row in rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading a name with dollars in it as mathematics.
        table = f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def abridged(self, most: int = MOST_ROWS) -> "Table":
        """The first rows, without the columns that are empty."""
        kept = [k for k in range(len(self.header)) if not self.rows or any(_shown(row[k]) for row in self.rows)]
        more = [f"And {len(self.rows) - most} more rows."] if len(self.rows) > most else []
        header, *rows = ([row[k] for k in kept] for row in (self.header, *self.rows[:most]))
        return Table(list(map(str, header)), rows, [*more, *self.notes])

    def _flat(self) -> list[list[object]]:
        header: list[object] = []
        for name, cell in zip(self.header, self.rows[0] if self.rows else self.header, strict=True):
            header += [f"{name}_mean", f"{name}_std"] if isinstance(cell, Spread) else [name]
        parts = ([(c.mean, c.deviation) if isinstance(c, Spread) else (c,) for c in row] for row in self.rows)
        return [header, *([value for part in row for value in part] for row in parts)]

    def markdown(self) -> str:
        lines = self._cells(_markdown)
        lines.insert(1, ["---"] * len(self.header))
        notes = "".join(f"\n- {_markdown(_one_line(note))}" for note in self.notes)
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + (f"{notes}\n" if notes else "")

    def latex(self) -> str:
        header, *rows = [" & ".join(line) + r" \\" for line in self._cells(_latex)]
        body = [rf"\begin{{tabular}}{{{'l' * len(self.header)}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*body, r"\end{tabular}", *(f"% {_one_line(note)}" for note in self.notes)]) + "\n"

    def _cells(self, escaped: Callable[[str], str]) -> list[list[str]]:
        return [[escaped(_one_line(_shown(cell))) for cell in row] for row in (self.header, *self.rows)]


class Tabular:
    """A result that shows as a short table, in a terminal and in a notebook, and converts to pandas."""

    def table(self) -> Table:
        """The whole result, with a number in each numeric cell."""
        raise NotImplementedError

    def short_table(self) -> Table:
        """The result as it is best read."""
        return self.table()

    def to_pandas(self) -> "pandas.DataFrame":
        """The whole result as a DataFrame."""
        return self.table().to_pandas()

    def __repr__(self) -> str:
        return self.short_table().abridged().text()

    def _repr_html_(self) -> str:
        return self.short_table().abridged().html()


def _shown(cell: object) -> str:
    return "" if cell is None else number(cell) if isinstance(cell, float) else str(cell)


def _csv_cell(cell: object) -> str:
    """In the spellings that R, MATLAB, pandas and spreadsheets share."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).replace("inf", "Inf")
    if isinstance(cell, bool):
        return str(cell).upper()
    return "" if cell is None else _no_formula(str(cell))


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)


def _markdown(text: str) -> str:
    """An underscore between two letters or digits is no markup, and reads better bare."""
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _no_formula(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    try:
        float(text)
    except ValueError:
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text
