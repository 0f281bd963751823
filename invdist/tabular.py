"""A table as plain text, CSV, Markdown and LaTeX, with every cell escaped."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
    rows: Sequence[Sequence[object]]  # Of text and Spreads.
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = self._cells(str)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*aligned, *map(_one_line, self.notes)])

    def csv(self) -> str:
        """Each Spread is two columns of numbers, NAME_mean and NAME_std."""
        header: list[str] = []
        for name, cell in zip(self.header, self.rows[0] if self.rows else self.header, strict=True):
            header += [f"{name}_mean", f"{name}_std"] if isinstance(cell, Spread) else [name]
        output = io.StringIO()
        writer = csv.writer(output, lineterminator="\n")
        for row in (header, *self.rows):
            parts = [[c.mean, c.deviation] if isinstance(c, Spread) else [_no_formula(str(c))] for c in row]
            writer.writerow([value for part in parts for value in part])
        return output.getvalue()

    def markdown(self) -> str:
        lines = self._cells(_markdown)
        lines.insert(1, ["---"] * len(self.header))
        notes = "".join(f"\n- {_markdown(_one_line(note))}" for note in self.notes)
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + (f"{notes}\n" if notes else "")

    def latex(self) -> str:
        header, *rows = [" & ".join(line) + r" \\" for line in self._cells(_latex)]
        body = [rf"\begin{{tabular}}{{{'l' * len(self.header)}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*body, r"\end{tabular}", *(f"% {_one_line(note)}" for note in self.notes)]) + "\n"

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        return [[escape(_one_line(str(cell))) for cell in row] for row in (self.header, *self.rows)]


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
