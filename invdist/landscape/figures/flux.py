"""The probability flux on a map: streamlines in the plane, and arrows of its mean in a projection."""

import numpy as np
import torch
from matplotlib.axes import Axes

from invdist.landscape.figures.canvas import Array
from invdist.landscape.projection import Projection
from invdist.landscape.queries import Queries

WEAKEST_FLUX = 0.03  # Against the gradient part of the drift. Less may be the fit's error, and is not drawn.
SAMPLES, ARROWS = 8000, 18


def draw_flux(axes: Axes, land: Queries, view: Projection) -> None:
    """Nothing is drawn where the flux is negligible, or the drift is not at hand."""
    if land.has_drift and _circulates(land, view.directions):
        drawn = _streamlines(axes, land, view) if view.states is not None else _arrows(axes, land, view)
        if drawn:
            axes.plot([], [], color="grey", marker=">", markersize=4, lw=1, label="flux")


def _velocity(land: Queries, x: Array) -> Array:
    return land.flux_velocity(torch.from_numpy(x)).detach().numpy()


def _circulates(land: Queries, directions: Array) -> bool:
    """Compare the flux's velocity with the speed εD/spread at which noise spreads the probability, along the axes."""
    draws = land.contrast.draws
    variance, diffusion = (np.diag(directions.T @ matrix @ directions) for matrix in (draws.covariance, land.diffusion))
    turning = np.sqrt((np.nanmean((_velocity(land, draws.resampled(1000)) @ directions) ** 2, 0) / variance).sum())
    return bool(turning > WEAKEST_FLUX * land.eps * (diffusion / variance).sum())


def _streamlines(axes: Axes, land: Queries, view: Projection) -> bool:
    shown = view.potential < 0.75 * view.top
    if view.states is None or not shown.any():
        return False
    velocity = np.zeros_like(view.states)
    velocity[shown] = _velocity(land, view.states[shown]) @ view.directions
    strength = np.linalg.norm(velocity / [np.ptp(ticks) for ticks in view.ticks], axis=-1) * view.density
    u, v = (np.ma.masked_where(~shown, velocity[..., i]).T for i in range(2))
    widths = 0.35 + 1.3 * np.sqrt(strength.T / (strength.max() or 1))
    axes.streamplot(view.ticks[0], view.ticks[1], u, v, color="white", linewidth=widths, density=0.9, arrowsize=0.8)
    return True


def _arrows(axes: Axes, land: Queries, view: Projection) -> bool:
    """The mean velocity in each cell, which is that of the marginal's own flux, where it stands out of the noise."""
    draws, frame = land.rough_marginals.draws, np.array([ticks[[0, -1]] for ticks in view.ticks])
    coordinates = view.project(draws.x)
    places = (coordinates - frame[:, 0]) / np.ptp(frame, axis=1)
    inside = ((places >= 0) & (places < 1)).all(1) & (view.at(view.potential, coordinates) < 0.85 * view.top)
    if not inside.any():
        return False
    # Every part of the map gets as many samples, however rare it is.
    weights = np.where(inside, draws.weights / view.at(view.density, coordinates), 0)
    chosen = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(SAMPLES) + 0.5) / SAMPLES)
    chosen, repeats = np.unique(chosen, return_counts=True)
    cells = np.ravel_multi_index(tuple((places[chosen] * ARROWS).astype(int).T), (ARROWS, ARROWS))
    total = np.bincount(cells, repeats, ARROWS**2).clip(1)
    count = total**2 / np.bincount(cells, repeats**2, ARROWS**2).clip(1)
    velocity = _velocity(land, draws.x[chosen]) @ view.directions
    centres, mean, square = (
        np.column_stack([np.bincount(cells, repeats * column, ARROWS**2) / total for column in values.T])
        for values in (coordinates[chosen], velocity, velocity**2)
    )
    clear = (count >= 6) & (count[:, None] * mean**2 > 9 * (square - mean**2)).any(1)
    if clear.sum() < 4:
        return False
    speeds = np.linalg.norm(mean[clear] / np.ptp(frame, axis=1), axis=1, keepdims=True)
    arrows = mean[clear] / np.sqrt(speeds * speeds.max()) / ARROWS  # Their lengths go as the root of the speed.
    axes.quiver(
        *centres[clear].T, *arrows.T, color="white", angles="xy", scale_units="xy", scale=1, pivot="mid", width=0.004
    )
    return True
