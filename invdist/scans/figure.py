"""The stochastic bifurcation diagram: the wells' places, probabilities, barriers and times against one setting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from invdist.landscape.figures.canvas import PLAIN, Array, Canvas, label, panels
from invdist.scans.tracking import FollowedWells, Measure
from invdist.tabular import Spread

KINDS = ("position", "probability", "barrier", "time")
STYLES = ("-", "--", ":", "-.")
MARKERS = "os^Dv<>p"
MOST_PAIRS = 8  # Beyond so many lines, each well shows only its lowest barrier and its shortest time.
MOST_IN_LEGEND = 16
DEPTH_SHOWN = 10  # Of the density behind the diagram, in its logarithm.


@dataclass(frozen=True)
class Diagram:
    """What is drawn.

    Attributes:
        setting, values: The horizontal axis, and each row's place on it.
        others: Each row's other settings, in words. Each choice of them has its own lines.
        variable: In which the wells' places are shown.
        density: The centres of some bins of that variable, and its density in them for each row; or None.
    """

    wells: FollowedWells
    setting: str
    values: Sequence[float]
    others: Sequence[str]
    variable: str
    density: tuple[Array, Array] | None = None

    def figure(self, kinds: Sequence[str] = ()) -> Canvas:
        """A panel of each kind; by default, of each that has something to show."""
        several = len(self.wells.births) > 1
        kinds = kinds or ["position", *(kind for kind in KINDS[1:] if several and self.wells.of(kind))]
        rows, columns = (2, 2) if len(kinds) == 4 else (1, len(kinds))
        figure, grid = panels(rows, columns, 5.2, 3.7)
        for kind, axes in zip(kinds, grid.flat, strict=True):
            self.draw(kind, axes)
            axes.set_xlim(grid[0, 0].get_xlim())
        return figure

    def draw(self, kind: str, axes: Axes) -> None:
        if min(self.values) > 0 and max(self.values) >= 20 * min(self.values) and _is_geometric(self.values):
            axes.set_xscale("log")
        if kind == "position":
            self._positions(axes)
        else:
            self._measures(kind, axes)
        handles, texts = axes.get_legend_handles_labels()
        entries = dict(list(zip(texts, handles, strict=True))[:MOST_IN_LEGEND])
        if not all(run.get("trusted", True) for row in self.wells.rows for run in row):
            entries["not trusted"] = Line2D([], [], ls="", marker="o", ms=4, color="grey", mfc="white")
        if failed := [value for value, row in zip(self.values, self.wells.rows, strict=True) if not row]:
            on_axis = axes.get_xaxis_transform()
            (entries["no result"],) = axes.plot(failed, [0] * len(failed), "kx", transform=on_axis, clip_on=False)
        look: dict[str, Any] = {"fontsize": 8, "ncols": 1 + (len(entries) - 1) // 5, "framealpha": 0.7}
        for text in axes.legend(entries.values(), entries, edgecolor="none", **look).texts if entries else ():
            text.set(**PLAIN)

    def _positions(self, axes: Axes) -> None:
        if self.density is not None:
            self._shade(axes, *self.density)
        for k, cells in enumerate(self.wells.of("saddle", self.variable).values()):
            self._line(axes, cells, "" if k else "saddles", color="0.25", ls="--", marker=".", ms=3, lw=0.9)
        for key, cells in self.wells.of("position", self.variable).items():
            ends = [self.wells.columns.get(key._replace(quantity=end), cells) for end in ("least", "most")]
            for k, end in enumerate(ends if ends[0] is not cells else ends[:1]):  # A cycle shows its extent.
                merged = [edge if edge.mean is not None else cell for edge, cell in zip(end, cells, strict=True)]
                self._line(axes, merged, "" if k else key.well, color=self._colour(key))
        label(axes, self.setting, self.variable, title="Wells and saddles")

    def _shade(self, axes: Axes, centres: Array, density: Array) -> None:
        values, rows = np.unique(self.values, return_index=True)
        if len(values) < 2:
            return
        along = np.log(values) if axes.get_xscale() == "log" else values
        edges = np.interp(np.arange(len(along) + 1) - 0.5, np.arange(-1, len(along) + 1), _extended(along))
        step = centres[1] - centres[0]
        with np.errstate(all="ignore"):
            depth = np.log(density[rows].max(1, keepdims=True) / density[rows]).clip(0, DEPTH_SHOWN)
        edges, bins = np.exp(edges) if along is not values else edges, np.append(centres, centres[-1] + step) - step / 2
        mesh = axes.pcolormesh(
            edges, bins, depth.T, cmap="Greys_r", vmin=-DEPTH_SHOWN, vmax=DEPTH_SHOWN, rasterized=True
        )
        bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, label="−log of the marginal density")
        bar.ax.set_ylim(0, DEPTH_SHOWN)

    def _measures(self, kind: str, axes: Axes) -> None:
        columns, letters = self.wells.of(kind), list(self.wells.births)
        title = {"probability": "Probability", "barrier": "Barrier", "time": "Mean passage time"}[kind]
        if kind != "probability" and len(columns) > MOST_PAIRS:
            columns = _least(columns)
            title = (
                "Lowest barrier from each well" if kind == "barrier" else "Shortest mean passage time from each well"
            )
        for key, cells in columns.items():
            marker = MARKERS[letters.index(key.target) % len(MARKERS)] if key.target else "o"
            self._line(axes, cells, " → ".join(filter(None, key[1:3])), color=self._colour(key), marker=marker)
        known = [cell.mean for cells in columns.values() for cell in cells if cell.mean]
        if known and (kind == "time" or (kind == "probability" and min(known) < 0.01)):
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.03 if kind == "probability" else None)
        label(axes, self.setting, title=title)

    def _line(self, axes: Axes, cells: Sequence[Spread], text: str, **look: Any) -> None:
        """It breaks where the well is absent, and bridges a row with no result."""
        for style, other in enumerate(dict.fromkeys(self.others)):
            rows = [k for k in np.argsort(self.values) if self.others[k] == other and self.wells.rows[k]]
            x = np.array([self.values[k] for k in rows])
            y, error = np.array([[cells[k].mean, cells[k].deviation or 0] for k in rows], float).reshape(-1, 2).T
            if np.isnan(y).all():
                continue
            own: dict[str, Any] = {"ls": STYLES[style % len(STYLES)], "marker": "o", "ms": 4, "lw": 1.3} | look
            axes.plot(x, y, label=f"{text}, {other}" if text and other else text, **own)
            axes.vlines(x, y - error, y + error, own["color"], lw=1)
            doubted = [not all(run.get("trusted", True) for run in self.wells.rows[k]) for k in rows]
            own.update(ls="", mfc="white")
            axes.plot(x[doubted], y[doubted], **own)

    def _colour(self, key: Measure) -> str:
        return f"C{list(self.wells.births).index(key.well) % 10}"


def _least(columns: dict[Measure, list[Spread]]) -> dict[Measure, list[Spread]]:
    least: dict[Measure, list[Spread]] = {}
    for key, cells in columns.items():
        pairs = zip(least.get(key._replace(target=""), cells), cells, strict=True)
        least[key._replace(target="")] = [min(pair, key=lambda cell: cell.mean or np.inf) for pair in pairs]
    return least


def _extended(ticks: Array) -> Array:
    return np.concatenate([[2 * ticks[0] - ticks[1]], ticks, [2 * ticks[-1] - ticks[-2]]])


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether they are more evenly spaced in their logarithms."""
    ticks = np.unique(values)
    plain, logarithmic = (np.diff(along).max() / np.ptp(along) for along in (ticks, np.log(ticks)))
    return bool(logarithmic <= plain)
