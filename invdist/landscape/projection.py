"""The landscape over one or two axes: V itself where they span the states, and otherwise −ε log of a marginal."""

import builtins
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates, median_filter

from invdist.density.marginals import Marginal, checked_range, wrapped
from invdist.errors import InputError, suggestion
from invdist.landscape.planes import default_axes, discriminant_axes
from invdist.landscape.queries import Queries
from invdist.landscape.sections import ceiling, landmarks, section
from invdist.landscape.solution import Trait
from invdist.networks.kernel_drift import ConfinedDrift

BINS = 120
KERNEL, WELL_SAMPLED = 2.2, 30  # A width in bins, and the effective samples at which a bin needs no smoothing.
RIM = 16  # Bins over which the picture would rise from 0 to its top, where the samples have ended.
LEAST_DEPTH, HEADROOM = 8, 3  # In ε: how high a marginal is shown, and how far above its highest well or saddle.
WALL_SHOWN = -3.5  # The level of the cells' region, below that of the bridges between their groups.


@dataclass(frozen=True, eq=False)
class Projection:
    """Arrays over the grid are indexed [first axis, second axis].

    Attributes:
        names, ticks, periodic: Of each axis.
        directions, offsets: (d, axes) and (axes,). Without angles, the coordinates are x @ directions − offsets.
        project: Takes states (n, d) to those coordinates.
        density: p, or its marginal. NaN where it was not sampled.
        potential: −ε log of that, with minimum 0.
        top: The highest potential worth showing.
        states: The grid's, unless variables were integrated out.
        oblique: Whether an axis is a combination of variables that has no name in the model.
    """

    names: tuple[str, ...]
    ticks: Sequence[np.ndarray]
    periodic: tuple[bool, ...]
    directions: np.ndarray
    offsets: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]
    density: np.ndarray
    potential: np.ndarray
    top: float
    states: np.ndarray | None = None
    oblique: bool = False

    @cached_property
    def relief(self) -> np.ndarray:
        """The potential as it is drawn. Where the samples end, it rises to `top` within a few bins."""
        unknown = np.isnan(self.potential)
        if not unknown.any():
            return self.potential.clip(max=2 * self.top)
        distance, nearest = distance_transform_edt(unknown, return_indices=True)
        filled = self.potential[tuple(nearest)] + self.top / RIM * distance
        weight = gaussian_filter(unknown.astype(float), 2) * 2
        return (filled + weight.clip(0, 1) * (gaussian_filter(filled, 1.5) - filled)).clip(max=2 * self.top)

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values on the grid, interpolated at (n, axes) coordinates."""
        places = [np.interp(u, ticks, np.arange(len(ticks))) for u, ticks in zip(points.T, self.ticks, strict=True)]
        return map_coordinates(values, np.nan_to_num(places), order=1, mode="nearest")

    def lifted(self, points: np.ndarray) -> np.ndarray:
        """The coordinates, with their height in the picture as a further one."""
        return np.column_stack([points, self.at(self.relief, points).clip(max=self.top)])


def projection(land: Queries, axes: Sequence[str | int] = (), range: Any = None) -> Projection:
    """Project V on the given axes, or those that best separate the wells; by default over all wells and saddles."""
    names = axis_names([*land.names, *land.eliminated], axes, land.dim) or tuple(default_axes(land))
    for name in names:
        if name in land.eliminated and not land.eliminated[name][:-1].any():
            raise InputError(f"{name} is constant, and so cannot be an axis.")
        if name not in (*land.names, *land.eliminated) and name.startswith("LD") and len(land.wells()) < 2:
            raise InputError(f"{name} is an axis that separates wells, and there is only one. Use PC1 and PC2.")
    return _projection(land, names, tuple(land.names), None if range is None else checked_range(range, len(names)))


def axis_names(variables: Sequence[str], axes: Sequence[str | int], dim: int) -> tuple[str, ...]:
    """The names of at most two different axes, which may be given by the variables' numbers."""
    names = tuple(variables[a] if isinstance(a, Integral) and 0 <= int(a) < dim else str(a) for a in axes)
    known = [*variables, *(f"PC{k + 1}" for k in builtins.range(dim)), *("LD1", "LD2")[: dim if dim > 1 else 0]]
    for name in names:
        if name not in known:
            raise InputError(f"There is no variable or axis {name!r:.80}.{suggestion(name, known)}")
    if len(names) > min(2, dim) or len(set(names)) < len(names):
        raise InputError(f"Give {'one axis' if dim == 1 else 'one or two different axes'}, not {', '.join(names)}.")
    return names


@lru_cache(maxsize=2)  # The map, the surface and the tables all ask.
def _projection(land: Queries, names: tuple[str, ...], variables: tuple[str, ...], frame: Any) -> Projection:
    if sorted(names) == sorted(variables):
        return _exact(land, [variables.index(name) for name in names], frame)
    own = [name for name in names if name in variables or name in land.eliminated]
    vectors = discriminant_axes(land) if {"LD1", "LD2"} & (set(names) - set(own)) else {}
    axes = [name if name in own else vectors.get(name, name) for name in names]

    def marginal(bins: int, frame: Any) -> Marginal:
        return land.rough_marginals(variables, axes, bins, land.eliminated, frame)

    if frame is None:
        # A wide first look finds how far the landscape reaches below the top, which is further than the bulk of p.
        bulk = marginal(2, None)
        frame = _frame(land, names, np.vstack([bulk.frame.T, bulk.project(landmarks(land))]), 0.4)
        wide = _of_marginal(land, marginal(BINS, frame))
        shown = np.stack(np.meshgrid(*wide.ticks, indexing="ij"), -1)[wide.potential < wide.top]
        frame = _frame(land, names, np.vstack([shown, wide.project(landmarks(land))]), 0.06)
        if Trait.CELLS in land.traits and land.validation_states is not None:  # The cells reach further than p does.
            cells = wide.project(land.validation_states.numpy())
            frame = _frame(land, names, np.vstack([np.transpose(frame), cells]), 0.01)
    view = _of_marginal(land, marginal(BINS, frame))
    return replace(view, names=names, oblique=len(own) < len(names))


def _exact(land: Queries, variables: list[int], frame: Any) -> Projection:
    cut = section(land, variables, frame)
    if isinstance(land.drift, ConfinedDrift):  # Far from the cells, V is only that of the wall around them.
        levels = land.drift.cell_region(torch.from_numpy(cut.points).reshape(-1, land.dim)).view(cut.potential.shape)
        cut.potential[levels.numpy() < WALL_SHOWN] = np.inf
    highest = cut.potential[np.isfinite(cut.potential)].max(initial=0)
    return Projection(
        names=tuple(cut.names),
        ticks=cut.ticks,
        periodic=tuple(land.box.periodic[variables].tolist()),
        directions=np.eye(land.dim)[:, variables],
        offsets=np.zeros(land.dim),
        project=lambda x: wrapped(land.box, x)[:, variables],
        density=np.exp(-cut.potential / land.eps - land.log_normaliser().value),
        potential=cut.potential,
        top=max(land.eps, min(ceiling(land), highest)),  # A flat V is drawn flat, and not as its rounding errors.
        states=cut.points,
    )


def _frame(land: Queries, names: Sequence[str], points: np.ndarray, margin: float) -> list[tuple[float, float]]:
    """Frame the points, within the bounds of each variable. An angle keeps its whole period."""
    frame, support = [], land.density.support
    for name, values in zip(names, points.T, strict=True):
        low, high = values.min() - margin * np.ptp(values), values.max() + margin * np.ptp(values)
        if name in land.names:
            k = land.names.index(name)
            bounds = float(support.lower[k]), float(support.upper[k])
            low, high = bounds if support.periodic[k] else np.clip([low, high], *bounds)
        frame.append((float(low), float(high)))
    return frame


def _of_marginal(land: Queries, marginal: Marginal) -> Projection:
    log_density = _smooth_log(marginal)
    if np.isnan(log_density).all():
        raise InputError("That range holds next to no probability. Leave it out, to see where the wells are.")
    potential = land.eps * (np.nanmax(log_density) - log_density)
    view = Projection(
        names=marginal.axes,
        ticks=marginal.centres,
        periodic=marginal.periodic,
        directions=marginal.directions,
        offsets=marginal.offsets,
        project=marginal.project,
        density=np.exp(log_density),
        potential=potential,
        top=np.inf,
    )
    highest = np.nan_to_num(view.at(potential, marginal.project(landmarks(land)))).max(initial=0)
    top = min(max(LEAST_DEPTH * land.eps, 1.1 * highest + HEADROOM * land.eps), np.nanmax(potential))
    return replace(view, top=max(top, land.eps))


def _smooth_log(marginal: Marginal) -> np.ndarray:
    """log p, or NaN where it is unknown. Where samples are few it is smoothed, as contours would show their scatter."""
    modes, known = ["wrap" if periodic else "reflect" for periodic in marginal.periodic], marginal.density > 0
    logs = np.log(np.where(known, marginal.density, 1))
    smooth = gaussian_filter(logs, KERNEL, mode=modes) / gaussian_filter(1.0 * known, KERNEL, mode=modes).clip(1e-9)
    ratios = np.divide(marginal.density, marginal.error, out=np.zeros_like(logs), where=marginal.error > 0)
    samples = gaussian_filter(median_filter(ratios.clip(max=100) ** 2, 3), 1, mode=modes)
    logs = np.where(known, logs + (smooth - logs) / (1 + (samples / WELL_SAMPLED) ** 2), np.nan)
    return logs + np.log(marginal.density.sum() / np.nansum(np.exp(logs))) if known.any() else logs
