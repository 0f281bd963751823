"""The report's other figures: the reference beside the fit, marginals, noise, error bars and training."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from invdist.density.marginals import draws_of, shortest, wrapped
from invdist.landscape.figures.canvas import ACCENT, INK, STATES, Canvas, evaluate, filled_contours, label, panels
from invdist.landscape.figures.maps import draw_density
from invdist.landscape.landscape import Landscape
from invdist.landscape.projection import projection
from invdist.landscape.sections import ceiling, section
from invdist.objectives.base import Objective
from invdist.report.marginal_panels import MOST_MARGINALS, MOST_UNFOLDED, profiles_of, shown_names

MOST_SECTIONS = 3
MOST_NOISES = 6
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


def density_figure(land: Landscape) -> Canvas:
    """p in one or two variables."""
    figure, ((axes,),) = panels(1, 1, 5.6, 3.4 if land.dim == 1 else 4.4)
    draw_density(axes, land, projection(land))
    return figure


def marginals_figure(land: Landscape) -> Canvas:
    """The first of the page's marginals, for the folder of figures."""
    names = tuple(shown_names(land)[:MOST_MARGINALS])
    profiles, names = profiles_of(land, names)[:MOST_UNFOLDED], names[:MOST_UNFOLDED]
    columns = len(names) if len(names) <= 4 else math.ceil(len(names) / 2)
    rows, height = math.ceil(len(names) / columns), 2.6 if len(names) <= 3 else 1.6
    # Spaced by hand: an automatic layout takes as long again.
    figure = Canvas(figsize=(min(10.8, 5.4 * columns), rows * height))
    figure.subplots_adjust(0.06, 0.55 / (rows * height), 0.98, 1 - 0.1 / (rows * height), 0.4, 0.7 / (height - 0.6))
    for index, profile in enumerate(profiles):
        axes = figure.add_subplot(rows, columns, index + 1)
        if profile.bars is not None:
            axes.fill_between(profile.edges.repeat(2)[1:-1], profile.bars.repeat(2), color=STATES, lw=0)
        axes.plot(profile.marginal.centres[0], profile.curve, color=INK, lw=1.2)
        axes.set_ylim(bottom=0)
        axes.xaxis.set_major_locator(MaxNLocator(6 if columns <= 3 else 3))
        axes.yaxis.set_major_locator(MaxNLocator(4 if columns <= 3 else 1))
        axes.spines[["top", "right"]].set_visible(False)
        label(axes, profile.name)
    return figure


def noise_figure(land: Landscape) -> Canvas:
    """√(2εD) of each variable: over the plane in 2D, and otherwise against that variable."""

    def sizes(points: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * land.eps * np.einsum("...ii->...i", evaluate(land.diffusion_at, points)).clip(0))

    if land.dim == 2:
        cut = section(land, [0, 1])
        figure, (row,) = panels(1, 2, 5.4, 4.0)
        # A fitted noise is a guess where there were no data.
        shown = cut.potential <= min(ceiling(land), max(land.verdict.depth, 3) * land.eps)
        for axes, name, values in zip(row, land.names, sizes(cut.points).transpose(2, 0, 1), strict=True):
            top = np.nanmax(values[shown]) or 1
            filled_contours(axes, cut.ticks[0], cut.ticks[1], np.where(shown, values, np.nan), top, "magma_r")
            label(axes, *land.names, title=f"Noise on {name[:40]}")
        return figure
    x = draws_of(land.density).resampled(4000)
    values, variation = sizes(x), np.zeros(land.dim)
    np.divide(values.std(0), values.mean(0), out=variation, where=values.mean(0) > 0)
    chosen = sorted(np.argsort(-variation, kind="stable")[:MOST_NOISES])
    columns = 2 if len(chosen) == 4 else min(3, len(chosen))
    figure, grid = panels(math.ceil(len(chosen) / columns), columns, min(5.4, 10.8 / columns), 3.0)
    for axes, i in zip(grid.flat, chosen, strict=False):
        order = x[:, i].argsort()
        axes.plot(x[order, i], values[order, i], "-" if land.dim == 1 else ".", color=INK, markersize=1.5)
        axes.set_ylim(0, 1.1 * np.nanmax(values[:, i]) or 1)
        label(axes, land.names[i], "√(2εD)", title=f"Noise on {land.names[i][:40]}")
    for axes in grid.flat[len(chosen) :]:
        axes.remove()
    return figure


def error_bars_figure(land: Landscape) -> Canvas:
    """V and its interval along the line through the two likeliest wells, or else along the first variable."""
    wells = land.wells()
    figure, ((profile, width),) = panels(1, 2, 5.4, 3.6)
    if land.dim > 1 and len(wells) > 1:
        start, end = (np.asarray(well.position) for well in wells[:2])
        x, name = np.linspace(-0.4, 1.4, 300), "from well 0 to well 1"
        points = wrapped(land.box, start + x[:, None] * shortest(land.box, end - start))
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
    """A panel for each stage of the "stage/term" curves. It leaves out what is no loss, such as the width."""
    stages: dict[str, dict[str, Sequence[tuple[int, float]]]] = {}
    for key, curve in curves.items():
        stage, _, term = key.rpartition("/")
        if curve and term not in Objective.gauges and not stage.endswith(f" {term}"):
            stages.setdefault(stage, {})[term] = curve
    shown = list(stages.items())
    shown = shown[: MOST_STAGES - 2] + shown[MOST_STAGES - 2 :][-2:]  # The last ones made the result.
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    figure, grid = panels(math.ceil(len(shown) / columns), columns, min(5.4, 10.8 / columns), 3.0)
    for axes, (stage, terms) in zip(grid.flat, shown, strict=False):
        for term, curve in terms.items():
            axes.plot(*np.transpose(curve), lw=1.2, label=term, marker="." if len(curve) < 20 else "")
        values = np.array([value for curve in terms.values() for _, value in curve])
        if values.min() >= 0 and values.max() > 0:  # A likelihood's loss can be negative.
            axes.set_yscale("log", nonpositive="mask")
        axes.legend(frameon=False, fontsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        label(axes, "step", title=stage)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    return figure
