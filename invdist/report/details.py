"""The report's other figures: the reference beside the fit, the marginals, the error bars and the training curves."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from invdist.landscape.drawing.canvas import ACCENT, INK, Canvas, evaluate, filled_contours, label, panels
from invdist.landscape.drawing.sections import ceiling, section
from invdist.landscape.landscape import Landscape

MOST_SECTIONS = 3
MOST_MARGINALS = 60
MOST_STAGES = 6

Curves = Mapping[str, Sequence[tuple[int, float]]]


def comparison_figure(land: Landscape, reference: Callable[[Tensor], Tensor]) -> Canvas:
    """The learned V, the reference and their difference. Above 2D, in cross sections through the deepest point."""
    top = ceiling(land)
    if land.dim == 1:
        cut = section(land, [0])
        exact = evaluate(reference, cut.points)
        figure, ((both, difference),) = panels(1, 2, 5.4, 3.6)
        shown = exact <= top
        both.plot(cut.ticks[0], np.where(shown, cut.potential, np.nan), color=INK, label="learned")
        both.plot(cut.ticks[0], np.where(shown, exact, np.nan), "--", color=ACCENT, label="reference")
        both.legend(frameon=False)
        difference.plot(cut.ticks[0], np.where(shown, cut.potential - exact, np.nan), color=INK)
        label(both, land.names[0], "V", title="Learned V and the reference")
        label(difference, land.names[0], title="Learned − reference")
        return figure
    planes = [[i, i + 1] if i + 1 < land.dim else [0, i] for i in range(0, land.dim, 2)][:MOST_SECTIONS]
    figure, rows = panels(len(planes), 3, 3.9, 3.2)
    for plane, row in zip(planes, rows, strict=True):
        cut = section(land, plane)
        x, y = cut.ticks
        exact = evaluate(reference, cut.points)
        for axes, values in zip(row, (cut.potential, exact), strict=False):
            filled_contours(axes, x, y, values, min(top, cut.potential.max()))
        error = np.ma.masked_where(~(exact <= top), cut.potential - exact)
        reach = float(np.abs(error.filled(0)).max()) or 1.0
        image = row[2].pcolormesh(x, y, error.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
        figure.colorbar(image, ax=row[2], pad=0.02, format="%.2g")
        for axes, title in zip(row, ("Learned V", "Reference", "Learned − reference"), strict=True):
            label(axes, *cut.names, title=title if plane is planes[0] else "")
    return figure


def marginals_figure(land: Landscape) -> Canvas:
    names = land.names[:MOST_MARGINALS]
    columns = len(names) if len(names) <= 5 else 5 if len(names) in (9, 10, 15, 20) else 6
    rows, height = math.ceil(len(names) / columns), 2.6 if len(names) <= 3 else 1.6
    # Spaced by hand: an automatic layout of fifty panels takes seconds.
    figure = Canvas(figsize=(min(10.8, 5.4 * columns), rows * height))
    figure.subplots_adjust(0.02, 0.55 / (rows * height), 0.98, 1 - 0.1 / (rows * height), 0.12, 0.7 / (height - 0.6))
    for index, name in enumerate(names):
        axes, marginal = figure.add_subplot(rows, columns, index + 1), land.marginal(name, bins=80)
        axes.fill_between(marginal.centres[0], marginal.density, facecolor=(INK, 0.25), edgecolor=INK)
        axes.set(ylim=(0, None), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(6 if columns <= 3 else 3))
        axes.spines[["left", "top", "right"]].set_visible(False)
        label(axes, name)
    return figure


def error_bars_figure(land: Landscape) -> Canvas:
    """V and its interval along the line through the two likeliest wells, or else along the first variable."""
    wells = land.wells()
    figure, ((profile, width),) = panels(1, 2, 5.4, 3.6)
    if land.dim > 1 and len(wells) > 1:
        start, end = (np.asarray(well.position) for well in wells[:2])
        x, name = np.linspace(-0.4, 1.4, 300), "from well 0 to well 1"
        points = start + x[:, None] * (end - start)
        inside = ((points >= land.box.lower.numpy()) & (points <= land.box.upper.numpy())).all(1)
        x, points = x[inside], points[inside]
    else:
        cut = section(land, [0])
        x, name, points = cut.ticks[0], cut.names[0], cut.points
    potential, (low, high) = evaluate(land.potential, points), land.potential_interval(points)
    shown = potential <= ceiling(land) / 2
    profile.plot(x, np.where(shown, potential, np.nan), color=INK)
    profile.fill_between(x, low, high, where=shown, color=INK, alpha=0.25, lw=0)
    label(profile, name, "V", title="V and its 90% interval")
    if land.dim == 2:
        cut = section(land, [0, 1])
        low, high = land.potential_interval(cut.points.reshape(-1, 2))
        widths = np.where(cut.potential <= ceiling(land) / 2, (high - low).reshape(cut.potential.shape), np.nan)
        filled_contours(width, cut.ticks[0], cut.ticks[1], widths, np.nanmax(widths), "magma_r")
        label(width, *cut.names, title="Width of the interval")
    else:
        width.plot(x, np.where(shown, high - low, np.nan), color=INK)
        width.set_ylim(bottom=0)
        label(width, name, title="Width of the interval")
    return figure


def training_figure(curves: Curves) -> Canvas:
    """A panel for each stage of the "stage/term" curves."""
    stages: dict[str, dict[str, Sequence[tuple[int, float]]]] = {}
    for key, curve in curves.items():
        stage, _, term = key.rpartition("/")
        stages.setdefault(stage, {})[term] = curve
    shown = list(stages.items())[:MOST_STAGES]
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    figure, grid = panels(math.ceil(len(shown) / columns), columns, min(5.4, 10.8 / columns), 3.0)
    for axes, (stage, terms) in zip(grid.flat, shown, strict=False):
        for term, curve in terms.items():
            axes.plot(*np.transpose(curve), lw=1.2, label=term, marker="." if len(curve) < 20 else "")
        values = np.array([value for curve in terms.values() for _, value in curve])
        if values.min() >= 0 and values.max() > 0:  # A likelihood's loss can be negative.
            axes.set_yscale("log", nonpositive="mask")
        axes.legend(frameon=False, fontsize=8)
        label(axes, "step", title=stage)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    return figure
