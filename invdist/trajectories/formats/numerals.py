"""The numbers in a text table's cells, however they are spelled."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns.vocabulary import MISSING

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def number(cell: str) -> float | None:
    """NaN for a missing value, and None for text."""
    cell = (
        unicodedata.normalize("NFKC", cell)
        .strip()
        .strip("'\u200b\ufeff")
        .replace("\u2212", "-")
        .replace(",", ".")
        .casefold()
    )
    if cell in MISSING:
        return np.nan
    try:
        return None if "_" in cell else float(cell.replace("d", "e"))  # Fortran writes 1.0D-3.
    except ValueError:
        return None


class NumberReader:
    """Converts columns piece by piece, and sees that the file keeps to one decimal mark."""

    def __init__(self, missing: frozenset[str]) -> None:
        self.missing = missing  # The user's own words for a lost value.
        self.examples: dict[str, str] = {}
        self.commas_are_decimal = False

    def read(self, cells: Sequence[str], lines: Sequence[int], name: str) -> np.ndarray:
        text = "\0".join(cells)
        values = self._convert(text, cells, lines, name)
        for mark in ".,":
            if mark not in self.examples and mark in text:
                row = text.count("\0", 0, text.index(mark))
                self.examples[mark] = f"{cells[row].strip()[:40]!r} on line {lines[row]}"
        if "," in text and not self.commas_are_decimal:
            self.commas_are_decimal = any("," in c and not _MAYBE_THOUSANDS.fullmatch(c.strip()) for c in cells)
        return values

    def _convert(self, text: str, cells: Sequence[str], lines: Sequence[int], name: str) -> np.ndarray:
        try:
            if "_" not in text:
                return np.array(text.replace(",", ".").split("\0") if "," in text else cells, dtype=np.float64)
        except ValueError:
            pass
        values = [np.nan if cell.strip().casefold() in self.missing else number(cell) for cell in cells]
        if None in values:
            row = values.index(None)
            raise InputError(
                f"Line {lines[row]}: {cells[row].strip()[:40]!r} in column {name!r} is not a plain number. Write it "
                "with no units or thousands separators, name it with missing=, or pick the variables with columns=."
            )
        return np.array(values, dtype=np.float64)

    def finish(self) -> None:
        if len(self.examples) == 2:
            raise InputError(
                f"The numbers have both points ({self.examples['.']}) and commas ({self.examples[',']}). "
                "Save them with one decimal mark and no thousands separators."
            )
        if "," in self.examples and not self.commas_are_decimal:
            raise InputError(
                f"The comma in {self.examples[',']} may mark decimals or thousands. "
                "Save the numbers with a decimal point and no thousands separators."
            )
