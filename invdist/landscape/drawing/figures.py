"""The main figure: the landscape with its wells, saddles and flux."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.ndimage import gaussian_filter

from invdist.landscape.drawing.canvas import ACCENT, INK, Array, Canvas, evaluate, filled_contours, label, panels
from invdist.landscape.drawing.sections import Section, ceiling, section
from invdist.landscape.queries import Queries

MOST_MARKED = 12  # Wells with a number, and saddles.
WEAKEST_FLUX = 0.03  # Against the gradient part of the drift. Less may be the fit's error, and is not drawn.
MARGINAL_DEPTH = 7  # In ε: as far as samples resolve a marginal.
FLUX_SAMPLES, ARROWS = 20_000, 15


def landscape_figure(land: Queries) -> Canvas:
    """V and p in one or two dimensions; above that, the landscapes of two marginal densities."""
    figure, ((left, right),) = panels(1, 2, 5.4, 4.4)
    if land.dim == 1:
        _draw_line(land, left, right)
    elif land.dim == 2:
        _draw_plane(land, left, right)
    else:
        _draw_marginals(land, left, right)
    handles = {name: handle for handle, name in zip(*left.get_legend_handles_labels(), strict=True)}
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _draw_line(land: Queries, left: Axes, right: Axes) -> None:
    cut, top = section(land, [0]), ceiling(land)
    (x,) = cut.ticks
    left.plot(x, cut.potential, color=INK)
    if land.has_error_bars:
        left.fill_between(x, *land.potential_interval(cut.points), color=INK, alpha=0.25, lw=0, label="90% interval")
    top = min(top, 1.05 * cut.potential.max())
    left.set(xlim=(x[0], x[-1]), ylim=(-0.05 * top, top))
    _mark(land, left, lambda points: np.column_stack([points[:, 0], evaluate(land.potential, points)]))
    label(left, land.names[0], "V", title="Landscape V")
    density = np.exp(evaluate(land.log_prob, cut.points))
    right.fill_between(x, density, facecolor=(INK, 0.25), edgecolor=INK)
    right.set(xlim=(x[0], x[-1]), ylim=(0, None))
    label(right, land.names[0], "p", title="Invariant density p")


def _draw_plane(land: Queries, left: Axes, right: Axes) -> None:
    cut = section(land, [0, 1])
    x, y = cut.ticks
    filled_contours(left, x, y, cut.potential, min(ceiling(land), cut.potential.max()))
    density = np.exp(evaluate(land.log_prob, cut.points))
    filled_contours(right, x, y, density, density.max(), "Blues")
    if land.has_drift:
        _draw_streamlines(land, cut, density, left)
    _mark(land, left, lambda points: points)
    label(left, *land.names, title="Landscape V")
    label(right, *land.names, title="Invariant density p")


def _draw_streamlines(land: Queries, cut: Section, density: Array, axes: Axes) -> None:
    shown = (cut.potential < 0.75 * ceiling(land)) & (density > 0)
    flux = np.zeros_like(cut.points)
    flux[shown] = evaluate(land.flux, cut.points[shown])
    velocity = flux / np.where(shown, density, 1)[..., None]
    if not _circulates(land, cut.points[shown], velocity[shown], density[shown]):
        return
    strength = np.linalg.norm(flux / [np.ptp(ticks) for ticks in cut.ticks], axis=-1)
    u, v = (np.ma.masked_where(~shown, velocity[..., i]).T for i in range(2))
    widths = 0.35 + 1.3 * np.sqrt(strength.T / strength.max())
    axes.streamplot(cut.ticks[0], cut.ticks[1], u, v, color="white", linewidth=widths, density=0.9, arrowsize=0.8)
    axes.plot([], [], color="grey", marker=">", markersize=4, lw=1, label="flux")


def _circulates(land: Queries, points: Array, velocity: Array, weights: Array) -> bool:
    """Compare the flux's velocity with the speed εD/spread at which noise spreads the probability."""
    centred = points - np.average(points, 0, weights)
    variance = np.average(centred**2, 0, weights)
    turning = np.sqrt((np.average(velocity**2, 0, weights) / variance).sum())
    return bool(turning > WEAKEST_FLUX * land.eps * (np.diag(np.asarray(land.diffusion)) / variance).sum())


def _draw_marginals(land: Queries, left: Axes, right: Axes) -> None:
    points = np.asarray(land.sample(FLUX_SAMPLES))
    velocity = None
    if land.has_drift:
        velocity = evaluate(land.flux, points) / np.exp(evaluate(land.log_prob, points))[:, None]
        if not _circulates(land, points, velocity, np.ones(len(points))):
            velocity = None
    for axes, names in ((left, ["PC1", "PC2"]), (right, _telling_pair(land, points))):
        marginal = land.marginal(*names, bins=60)
        density = gaussian_filter(np.asarray(marginal.density), 0.8, mode="nearest")
        potential = -land.eps * np.log(np.maximum(density / density.max(), 1e-300))
        filled_contours(axes, marginal.centres[0], marginal.centres[1], potential, MARGINAL_DEPTH * land.eps)
        if velocity is not None:
            start = np.asarray(marginal.project(points))
            _draw_arrows(axes, start, np.asarray(marginal.project(points + velocity)) - start)
        _mark(land, axes, marginal.project)
        where = "the principal axes" if axes is left else "two variables"
        label(axes, *marginal.axes, title=f"−ε log of the marginal on {where}")


def _telling_pair(land: Queries, points: Array) -> list[str]:
    """The variable that the first principal axis is most like, and that which best explains what it leaves."""
    rest, chosen = points - points.mean(0), list[int]()
    for _ in range(2):
        explained = np.square(rest.T @ rest).sum(0) / np.square(rest).sum(0).clip(1e-300)
        explained[chosen] = -1
        chosen.append(int(explained.argmax()))
        column = rest[:, chosen[-1]]
        rest = rest - np.outer(column, column @ rest / (column @ column))
    return [land.names[i] for i in sorted(chosen)]


def _draw_arrows(axes: Axes, points: Array, velocity: Array) -> None:
    """The mean velocity in each cell, which is that of the marginal's own flux, where it stands out of the noise."""
    frame = [axes.get_xlim(), axes.get_ylim()]

    def total(weights: Array | None) -> Array:
        return np.histogram2d(points[:, 0], points[:, 1], bins=ARROWS, range=frame, weights=weights)[0].ravel()

    count = total(None)
    centres, mean, square = (
        np.column_stack([total(column) for column in values.T]) / count.clip(1)[:, None]
        for values in (points, velocity, velocity**2)
    )
    clear = (count >= 10) & (count[:, None] * mean**2 > 9 * (square - mean**2)).any(1)
    if clear.sum() >= 4:
        widths = np.ptp(frame, axis=1)
        scale = 1.1 * ARROWS * np.linalg.norm(mean[clear] / widths, axis=1).max()
        axes.quiver(*centres[clear].T, *mean[clear].T, color="white", angles="xy", scale_units="xy", scale=scale)
        axes.plot([], [], color="grey", marker=">", markersize=4, lw=1, label="flux")


def _mark(land: Queries, axes: Axes, project: Callable[[Array], Array]) -> None:
    """Wells are numbered as `land.wells()` lists them, from 0."""
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for barrier in sorted(land.barriers(), key=lambda barrier: barrier.height)[: 2 * MOST_MARKED]:
        x, y = project(np.asarray(barrier.position)[None])[0]
        axes.plot(x, y, "X", color="black", markeredgecolor="white", markersize=9, label="saddle")
    for index, well in enumerate(land.wells()):
        x, y = project(np.asarray(well.position)[None])[0]
        if well.kind == "cycle":
            orbit = project(np.asarray(well.orbit))
            axes.plot(*np.vstack([orbit, orbit[:1]]).T, color=ACCENT, lw=1.8, label="cycle")
        else:
            axes.plot(x, y, "o", color=ACCENT, markeredgecolor="white", markersize=8, label="well", clip_on=False)
        if index < MOST_MARKED:
            axes.annotate(str(index), (x, y), (6, 6), textcoords="offset points", path_effects=outline)
