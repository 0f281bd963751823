"""Sensitivities as users get them: a dictionary that shows as a table and plots as bars."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invdist.errors import suggestion
from invdist.estimate import Estimate
from invdist.notation import number, rounded, with_error
from invdist.tabular import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOST, CANNOT_MATTER = "lost in its error bar", "cannot matter"


class Sensitivities(Tabular, dict[str, Estimate]):
    """An `Estimate` for each parameter, the largest first. It prints as a table, and has `to_pandas()`.

    Attributes:
        quantity: What was differentiated, as "log T(0 → 1)". Each value is its derivative in the log of a parameter.
        marks: For some parameters, why the value is not to be taken as it stands, or why it is exactly 0.
        formulas: Each parameter's value, or each term as text.
        notes: What concerns them all.
    """

    def __init__(
        self,
        slopes: Mapping[str, Estimate],
        quantity: str,
        marks: Mapping[str, str],
        formulas: Mapping[str, str],
        notes: Sequence[str],
    ) -> None:
        super().__init__(
            sorted(slopes.items(), key=lambda item: -abs(item[1].value) if item[1].error < math.inf else 0)
        )
        self.quantity, self.marks, self.formulas, self.notes = quantity, dict(marks), dict(formulas), list(notes)

    def __missing__(self, name: str) -> Estimate:
        raise KeyError(f"There is no sensitivity to {name}.{suggestion(str(name), self)}")

    def table(self) -> Table:
        rows = [[name, *self[name], self.marks.get(name, ""), self.formulas.get(name, "")] for name in self]
        return Table(["parameter", "sensitivity", "error", "mark", "formula"], rows, self.notes)

    def short_table(self) -> Table:
        rows = [[name, with_its_error(*self[name]), self.marks.get(name, "")] for name in self]
        return Table(["θ", f"d {self.quantity} / d log θ", "Mark"], rows, self.notes)

    def plot(self, top: int = 20, *, ax: "Axes | None" = None) -> Any:
        """Sorted bars with their standard errors. Those with a mark are pale.

        Args:
            top: How many of the largest to show.
            ax: The matplotlib axes to draw on.

        Returns:
            The matplotlib figure, or the axes if `ax` was given.
        """
        from invdist.landscape.figures.bars import sensitivity_bars  # Matplotlib is slow to import.

        return sensitivity_bars(self, self.marks, f"d {self.quantity} / d log θ", top, ax)

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """Write the table to sensitivities.csv in this folder, and return its path."""
        return self.table().write(folder, "sensitivities.csv")


def with_its_error(value: float, error: float) -> str:
    """Write 45.9 ± 3.5. Unlike a time, a sensitivity may well be smaller than its error."""
    if not 0 < error < math.inf:
        return "unknown" if error else number(value)
    if error < abs(value):
        return with_error(value, error).replace("\u00a0", " ")
    return f"{rounded(value, error / 3)} ± {rounded(error, error / 3)}"
