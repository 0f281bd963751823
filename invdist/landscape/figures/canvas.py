"""What the figures share. They never touch pyplot, so the user's backend and open figures are left alone."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

Array = NDArray[np.float64]

DEPTH_SHOWN = 20  # In ε. Higher up there is no probability to speak of, and V is an extrapolation.
INK, ACCENT, COLOURS = "#1f4e79", "#d1495b", "viridis"
STATES = "#f0c9a0"  # Of simulated or recorded ones.
LONGEST_LABEL = 40


class Canvas(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported."""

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


def label(axes: Axes, *names: str, title: str = "") -> None:
    """The text is the user's, and is not to be read as mathtext or TeX."""
    x, y = (text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…" for text in (*names, "", "")[:2])
    axes.set_xlabel(x, parse_math=False, usetex=False)
    axes.set_ylabel(y, parse_math=False, usetex=False)
    axes.set_title(title, parse_math=False, usetex=False, fontsize=11)


def filled_contours(axes: Axes, x: Array, y: Array, values: Array, top: float, colours: str = COLOURS) -> None:
    """Values from 0 to `top`, indexed [x, y]; whatever is higher stays blank."""
    clipped = np.nan_to_num(values, nan=2 * top, posinf=2 * top).clip(0, 2 * top)
    contours = axes.contourf(x, y, clipped.T, np.linspace(0, top, 21), cmap=colours)
    axes.figure.colorbar(contours, ax=axes, ticks=MaxNLocator(5), pad=0.02)


def evaluate(function: Callable[[Any], Any], points: Array) -> Array:
    """A function of (n, d) tensors, on points of any leading shape."""
    values = function(torch.from_numpy(np.ascontiguousarray(points).reshape(-1, points.shape[-1])))
    return values.detach().numpy().reshape(*points.shape[:-1], *values.shape[1:])
