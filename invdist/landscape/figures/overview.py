"""The main figure: the landscape with its wells, saddles and flux."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from invdist.density.marginals import draws_of, shortest, wrapped
from invdist.landscape.figures.canvas import (
    ACCENT,
    INK,
    STATES,
    Array,
    Canvas,
    evaluate,
    filled_contours,
    label,
    panels,
)
from invdist.landscape.figures.sections import Section, ceiling, section
from invdist.landscape.queries import Queries

MOST_MARKED = 12  # Wells with a number, and saddles.
WEAKEST_FLUX = 0.03  # Against the gradient part of the drift. Less may be the fit's error, and is not drawn.
MARGINAL_DEPTH = 6  # In ε: as far as samples resolve a marginal.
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
    saddles = [land.wells()[barrier.source].depth + barrier.height for barrier in land.barriers()]
    top = min(max([top, *(1.2 * level for level in saddles)]), 1.05 * cut.potential[np.isfinite(cut.potential)].max())
    top = max(top, land.eps)  # A flat V is drawn flat, and not as its rounding errors.
    if 0 < (checked := land.verdict.depth * land.eps) < top:
        left.axhline(checked, color="grey", ls="--", lw=1, label="checked up to here")
    left.set(xlim=(x[0], x[-1]), ylim=(-0.05 * top, top))
    _mark(land, left, lambda points: np.column_stack([points[:, 0], evaluate(land.potential, points)]))
    label(left, land.names[0], "V", title="Landscape V")
    density = np.exp(evaluate(land.log_prob, cut.points))
    if land.validation_states is None:
        right.fill_between(x, density, facecolor=(INK, 0.25), edgecolor=INK)
    else:
        counts, edges = np.histogram(wrapped(land.box, land.validation_states.numpy())[:, 0], 60, (x[0], x[-1]))
        name = "data" if land.mode == "noisy" else "simulation"
        right.stairs(counts / len(land.validation_states) / np.diff(edges), edges, fill=True, color=STATES, label=name)
        right.plot(x, density, color=INK, label="fitted")
        right.legend(frameon=False)
    right.set(xlim=(x[0], x[-1]), ylim=(0, None))
    label(right, land.names[0], "p", title="Invariant density p")


def _draw_plane(land: Queries, left: Axes, right: Axes) -> None:
    cut = section(land, [0, 1])
    x, y = cut.ticks
    top = max(land.eps, min(ceiling(land), cut.potential.max()))
    filled_contours(left, x, y, cut.potential, top)
    if 0 < (checked := land.verdict.depth * land.eps) < top:
        left.contour(x, y, cut.potential.clip(max=2 * top).T, [checked], colors="black", linestyles="--", linewidths=1)
        left.plot([], [], color="black", ls="--", lw=1, label="checked up to here")
    density = np.exp(evaluate(land.log_prob, cut.points))
    filled_contours(right, x, y, density, density.max(), "Blues")
    if land.has_drift:
        _draw_streamlines(land, cut, density, left)
    _mark(land, left, lambda points: points)
    left.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    label(left, *land.names, title="Landscape V")
    label(right, *land.names, title="Invariant density p")


def _draw_streamlines(land: Queries, cut: Section, density: Array, axes: Axes) -> None:
    shown = (cut.potential < 0.75 * ceiling(land)) & (density > 0)
    flux = np.zeros_like(cut.points)
    flux[shown] = evaluate(land.flux, cut.points[shown])
    velocity = flux / np.where(shown, density, 1)[..., None]
    if not _circulates(land, velocity[shown], density[shown]):
        return
    strength = np.linalg.norm(flux / [np.ptp(ticks) for ticks in cut.ticks], axis=-1)
    u, v = (np.ma.masked_where(~shown, velocity[..., i]).T for i in range(2))
    widths = 0.35 + 1.3 * np.sqrt(strength.T / strength.max())
    axes.streamplot(cut.ticks[0], cut.ticks[1], u, v, color="white", linewidth=widths, density=0.9, arrowsize=0.8)
    axes.plot([], [], color="grey", marker=">", markersize=4, lw=1, label="flux")


def _circulates(land: Queries, velocity: Array, weights: Array) -> bool:
    """Compare the flux's velocity with the speed εD/spread at which noise spreads the probability."""
    variance = np.diag(draws_of(land.density).covariance)
    turning = np.sqrt((np.average(velocity**2, 0, weights) / variance).sum())
    return bool(turning > WEAKEST_FLUX * land.eps * (np.diag(np.asarray(land.diffusion)) / variance).sum())


def _draw_marginals(land: Queries, left: Axes, right: Axes) -> None:
    points = draws_of(land.density).resampled(FLUX_SAMPLES)
    velocity = None
    if land.has_drift:
        velocity = evaluate(land.flux, points) / np.exp(evaluate(land.log_prob, points))[:, None]
        if not _circulates(land, velocity, np.ones(len(points))):
            velocity = None
    for axes, names in ((left, ["PC1", "PC2"]), (right, principal_variables(land))):
        marginal = land.marginal(*names, bins=100)
        density = marginal.smoothed()
        potential = -land.eps * np.log(np.maximum(density / density.max(), 1e-300))
        filled_contours(axes, marginal.centres[0], marginal.centres[1], potential, MARGINAL_DEPTH * land.eps)
        if velocity is not None:
            _draw_arrows(axes, marginal.project(points), velocity @ marginal.directions)
        _mark(land, axes, marginal.project)
        where = "the principal axes" if axes is left else "two variables"
        label(axes, *marginal.axes, title=f"−ε log of the marginal on {where}")


def principal_variables(land: Queries) -> list[str]:
    """The variable that the first principal axis is most like, and that which best explains what it leaves."""
    draws = draws_of(land.density)
    points = draws.centred(draws.resampled(FLUX_SAMPLES))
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
        x, y = project(wrapped(land.box, barrier.position)[None])[0]
        axes.plot(x, y, "X", color="black", markeredgecolor="white", markersize=9, label="saddle", clip_on=False)
    for index, well in enumerate(land.wells()):
        x, y = project(wrapped(land.box, well.position)[None])[0]
        if well.kind == "cycle":
            axes.plot(*_orbit_line(land, well.orbit, project).T, color=ACCENT, lw=1.4, label="cycle")
        elif well.kind == "set" and len(well.orbit) > 1:
            axes.plot(*project(wrapped(land.box, well.orbit)).T, ".", color=ACCENT, markersize=3, label="set of wells")
        else:
            axes.plot(x, y, "o", color=ACCENT, markeredgecolor="white", markersize=8, label="well", clip_on=False)
        if index < MOST_MARKED:
            low, high = axes.get_ylim()
            rise = -14 if y > high - 0.07 * (high - low) else 6  # Clear of the title.
            axes.annotate(str(index), (x, y), (6, rise), textcoords="offset points", path_effects=outline)


def _orbit_line(land: Queries, orbit: Array, project: Callable[[Array], Array]) -> Array:
    """The orbit as a line, which is lifted where it crosses a seam of the picture, and closed unless it is chaotic."""
    orbit = wrapped(land.box, np.vstack([orbit, orbit[:1]]))
    steps = shortest(land.box, np.diff(orbit, axis=0))
    line = project(orbit)
    # Away from a seam, a step is drawn a thousand times as long as its first thousandth is.
    expected = 1e3 * (project(orbit[:-1] + 1e-3 * steps) - line[:-1])
    lifted = (np.abs(np.diff(line, axis=0) - expected) > 0.25 * np.ptp(line, axis=0)).any(1)
    lengths = np.linalg.norm(steps / land.box.widths.numpy(), axis=1)
    lifted[-1] |= lengths[-1] > 2 * lengths[:-1].max(initial=0)
    return np.insert(line, np.flatnonzero(lifted) + 1, np.nan, axis=0)
