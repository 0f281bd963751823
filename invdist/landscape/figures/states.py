"""The heat map of the variables that tell the wells apart."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invdist.errors import InputError
from invdist.landscape.figures.canvas import PLAIN, label, shortened
from invdist.landscape.figures.labels import fit_into_cells
from invdist.landscape.projection import axis_names
from invdist.landscape.queries import Queries
from invdist.landscape.result_tables import probability_text
from invdist.notation import number
from invdist.wells.naming import APART

MOST_VARIABLES, MOST_WELLS = 20, 20


class StatesFigure:
    """The wells against the given variables, or against those that differ most."""

    def __init__(self, land: Queries, variables: Sequence[str | int]) -> None:
        contrast, known = land.contrast, [*land.names, *land.eliminated]
        self.land, self.count = land, min(len(land.wells()), MOST_WELLS)
        laws = np.vstack([np.eye(land.dim, land.dim + 1), *land.eliminated.values()])
        values = (contrast.centres @ laws[:, :-1].T + laws[:, -1])[: self.count]
        widths = np.linalg.norm(laws[:, :-1] * contrast.widths, axis=1).clip(1e-300)
        # From −0.5 to 0.5 in the variable that differs most, in widths of a well. The others are paler.
        gaps = np.ptp(values, axis=0) / widths
        levels = (values - (values.max(0) + values.min(0)) / 2) / widths
        levels /= np.sqrt(gaps.clip(APART) * max(gaps.max(), APART))
        names = [axis_names(known, [variable], land.dim)[0] for variable in variables]
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"The heat map shows variables, and {unknown[0]} is none.")
        chosen = [known.index(name) for name in names]
        if not chosen:
            chosen = contrast.ranking[
                : MOST_VARIABLES if land.dim <= MOST_VARIABLES else max(8, len(contrast.differing))
            ]
            chosen = sorted(
                chosen[:MOST_VARIABLES], key=lambda i: (i not in contrast.differing, *(levels[:, i] < 0))
            )  # Alike ones side by side.
        self.is_selection = not variables and len(chosen) < land.dim
        self.names = [known[i] for i in chosen]
        self.values, self.levels, self.widths = values[:, chosen], levels[:, chosen], widths[chosen]

    @property
    def is_tall(self) -> bool:
        """Whether the variables are so many that they make the rows."""
        return len(self.names) > max(8, self.count)

    @property
    def figsize(self) -> tuple[float, float]:
        if self.is_tall:
            return 1.05 * self.count + 2.2, 0.22 * len(self.names) + 1.0
        return max(4.4, 0.5 * len(self.names) + 2.4), 0.42 * self.count + 1.0

    def draw(self, axes: Axes) -> None:
        cells = np.vectorize(_cell, otypes=[object])(self.values, self.widths)
        names = [shortened(name, 20) for name in self.names]
        wells = [
            f"{textwrap.fill(well.name, 14) or f'well {k}'}\nP = {probability_text(well.probability)}"
            for k, well in enumerate(self.land.wells()[: self.count])
        ]
        levels, rows, columns = self.levels, wells, names
        if self.is_tall:
            cells, levels, rows, columns = cells.T, levels.T, names, wells
        edges = (np.arange(len(along) + 1) - 0.5 for along in (columns, rows))
        mesh = axes.pcolormesh(*edges, levels, cmap="RdBu_r", vmin=-0.7, vmax=0.7, edgecolors="white", lw=1)
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9, **PLAIN}
        texts = [
            axes.text(j, i, text, color="white" if abs(levels[i, j]) > 0.38 else "black", **look)
            for (i, j), text in np.ndenumerate(cells)
        ]
        fit_into_cells(axes, texts, 0.88, 0.85)
        turned = not self.is_tall and len(names) > 3 and max(map(len, names)) > 7
        axes.set_xticks(range(len(columns)), columns, rotation=90 if turned else 0, fontsize=9, **PLAIN)
        axes.set_yticks(range(len(rows)), rows, fontsize=9, **PLAIN)
        axes.set(ylim=(len(rows) - 0.5, -0.5), frame_on=False)
        axes.tick_params(length=0)
        fit_into_cells(axes, axes.get_xticklabels(), 0.94, np.inf)
        fit_into_cells(axes, axes.get_yticklabels(), np.inf, 0.96)
        if self.is_selection:
            label(axes, f"The {len(names)} of {self.land.dim} variables that differ most")
        bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, aspect=min(25, 5 * len(rows)))
        bar.set_ticks([-0.5, 0.5], labels=["low", "high"], fontsize=9)


def _cell(value: float, width: float) -> str:
    """Three digits at most, and none that is lost in the well's width."""
    return number(round(value, 1 - int(np.floor(np.log10(max(3 * width, 1e-12 * abs(value), 1e-300))))))
