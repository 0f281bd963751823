"""Text that is laid out as a figure is drawn, since only then is the size of its axes known."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox
from mpl_toolkits.mplot3d.proj3d import proj_transform

from invdist.landscape.figures.canvas import PLAIN, Array, shortened

GAPS = (5, 14, 26, 42, 64)  # From a point to its label, in points. Beyond the first, a line joins the two.
DIRECTIONS = np.exp(2j * np.pi * (np.arange(16) + 2) / 16)
MARKER = 4  # The room that a marker takes on either side, in points.


class BeforeDrawing(Artist):
    """Calls a function with the renderer, before the other artists of its axes are drawn."""

    zorder = -100

    def __init__(self, axes: Axes, function: Callable[[Any], None]) -> None:
        super().__init__()
        self.function = function
        self.set_in_layout(False)
        axes.add_artist(self)

    def draw(self, renderer: Any) -> None:
        self.function(renderer)


def label_points(axes: Axes, texts: Sequence[str], points: Array, markers: Array, lines: Sequence[Array] = ()) -> None:
    """Label the (n, 2) or (n, 3) points, clear of each other and of the `markers`, and if possible of the `lines`."""
    leader = {"arrowstyle": "-", "lw": 0.6, "color": "black", "shrinkA": 0, "shrinkB": 3}
    look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9, "zorder": 20, "annotation_clip": False}
    look["bbox"] = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    labels = [
        axes.annotate(
            shortened(text), point[:2], (0, 0), textcoords="offset points", arrowprops=leader, **look, **PLAIN
        )
        for text, point in zip(texts, points, strict=True)
    ]
    for label in labels:
        label.set_in_layout(False)
    BeforeDrawing(axes, partial(_place, axes, labels, points, markers, np.vstack([points[:0], *lines])))


def fit_into_cells(axes: Axes, texts: Sequence[Text], width: float, height: float) -> None:
    """Give the texts one size, no larger than their own, at which each fits a cell of that size in data units."""
    if texts:
        BeforeDrawing(axes, partial(_shrink, axes, texts, float(texts[0].get_fontsize()), (width, height)))


def outlined(width: float) -> list[Any]:
    return [withStroke(linewidth=width, foreground="white")]


def _shrink(axes: Axes, texts: Sequence[Text], largest: float, cell: tuple[float, float], renderer: Any) -> None:
    room = np.multiply(cell, np.abs(np.divide(axes.bbox.size, axes.viewLim.size)))
    excess = np.max([text.get_window_extent(renderer).size / room for text in texts])
    size = min(largest, float(texts[0].get_fontsize()) / excess)
    for text in texts:
        text.set_fontsize(size)


def _place(axes: Any, labels: list[Annotation], points: Array, markers: Array, lines: Array, renderer: Any) -> None:
    """Greedily, give each label the nearest place that is free."""

    def flat(x: Array) -> Array:
        return np.column_stack(proj_transform(*x.T, axes.M)[:2]) if x.shape[1] == 3 else x

    pixels = renderer.points_to_pixels(1)
    anchors, markers, lines = (axes.transData.transform(flat(x)) for x in (points, np.vstack([points, markers]), lines))
    taken = np.hstack([markers - MARKER * pixels, markers + MARKER * pixels])
    if axes.name == "3d":  # Its ticks lie inside its frame.
        texts = [tick.label1 for axis in (axes.xaxis, axes.yaxis, axes.zaxis) for tick in axis.majorTicks]
        texts += [axes.xaxis.label, axes.yaxis.label, axes.zaxis.label]
        taken = np.vstack([taken, *(text.get_window_extent(renderer).extents for text in texts)])
    gaps, turns = (grid.reshape(-1, 1) for grid in np.meshgrid(GAPS, DIRECTIONS, indexing="ij"))
    outward = np.hstack([turns.real, turns.imag])
    for label, point, anchor in zip(labels, flat(points), anchors, strict=True):
        label.xy = tuple(point)
        half = np.divide(Text.get_window_extent(label, renderer).size, 2) + 2 * pixels
        offsets = outward * gaps * pixels + half * outward / np.abs(outward).max(1, keepdims=True)
        boxes = np.hstack([anchor + offsets - half, anchor + offsets + half])
        outside = 4 * half.prod() - _overlaps(boxes, np.array([Bbox(axes.bbox).extents]))
        crossed = ((lines > boxes[:, None, :2]) & (lines < boxes[:, None, 2:])).all(2).any(1)
        # A label that is nearer to another point than to its own would be read as that one's.
        distances = np.linalg.norm((np.abs(anchors - (anchor + offsets)[:, None]) - half).clip(0), axis=2)
        misleads = distances.min(1) < 0.9 * gaps[:, 0] * pixels
        cost = 20 * (_overlaps(boxes, taken) + outside) / pixels**2 + gaps[:, 0] + 12 * crossed + 15 * misleads
        best = int(cost.round(3).argmin())
        label.set_position(tuple(offsets[best] / pixels))
        if label.arrow_patch is not None:
            label.arrow_patch.set_visible(gaps[best, 0] > GAPS[0])
        taken = np.vstack([taken, boxes[best]])


def _overlaps(boxes: Array, others: Array) -> Array:
    """The area that each of the (n, 4) boxes shares with the others."""
    sides = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
    return sides.clip(0).prod(2).sum(1)
