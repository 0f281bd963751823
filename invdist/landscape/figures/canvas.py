"""What the figures share. They never touch pyplot, so the user's backend and open figures are left alone."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import NDArray

Array = NDArray[np.float64]

INK, ACCENT, COLOURS = "#1f4e79", "#d1495b", "viridis"
STATES = "#f0c9a0"  # Of simulated or recorded ones.
LONGEST_LABEL = 48
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # For the user's text, which is no mathtext or TeX.


class Canvas(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # Journals refuse matplotlib's default of Type 3.
            super().savefig(*arguments, **options)

    def png(self) -> bytes:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A variable may be named in any script.
            self.savefig(image, format="png", dpi=130)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def panels(rows: int, columns: int, width: float, height: float) -> tuple[Canvas, Any]:
    """A figure and its (rows, columns) axes, each of the given size in inches."""
    figure = Canvas(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def shortened(text: str, most: int = LONGEST_LABEL) -> str:
    return "\n".join(line if len(line) <= most else line[: most - 1] + "…" for line in text.split("\n"))


def label(axes: Axes, *names: str, title: str = "") -> None:
    """Name the x axis and then the y axis."""
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=False):
        axis.set_label_text(shortened(name, 60), **PLAIN)
    if title:
        axes.set_title(title, fontsize=11, **PLAIN)


def legend_below(axes: Axes) -> None:
    """One entry for each label, under the axes, in as many columns as their width allows."""
    entries = {line.get_label(): line for line in (*axes.lines, *axes.collections)}
    entries = {name: line for name, line in entries.items() if "→" in str(name) or not str(name).startswith("_")}
    if not entries:
        return
    inches = axes.figure.dpi_scale_trans
    room = axes.bbox.transformed(inches.inverted()).width
    columns = max(1, int(room / (0.5 + 0.058 * max(len(str(name)) for name in entries))))
    below = axes.transAxes + ScaledTranslation(0, -0.2 if axes.name == "3d" else -0.48, inches)
    look: dict[str, Any] = {"frameon": False, "fontsize": 8, "columnspacing": 1.2, "handletextpad": 0.5}
    look |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below, "borderaxespad": 0}
    for text in axes.legend(entries.values(), map(str, entries), ncols=columns, **look).texts:
        text.set(**PLAIN)


def filled_contours(
    axes: Axes, x: Array, y: Array, values: Array, top: float, colours: str = COLOURS, name: str = ""
) -> None:
    """Values from 0 to `top`, indexed [x, y]; whatever is higher stays blank."""
    clipped = np.nan_to_num(values, nan=2 * top, posinf=2 * top).clip(0, 2 * top)
    contours = axes.contourf(x, y, clipped.T, np.linspace(0, top, 21), cmap=colours)
    contours.set(edgecolor="face", linewidth=0.2)  # A PDF viewer would show seams between the bands.
    axes.figure.colorbar(contours, ax=axes, ticks=MaxNLocator(5), pad=0.02, label=name)


def evaluate(function: Callable[[Any], Any], points: Array) -> Array:
    """A function of (n, d) tensors, on points of any leading shape."""
    values = function(torch.from_numpy(np.ascontiguousarray(points).reshape(-1, points.shape[-1])))
    return values.detach().numpy().reshape(*points.shape[:-1], *values.shape[1:])
