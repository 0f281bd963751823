"""Lines and planes through a landscape, framed around the part of it that holds the probability."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray

from invdist.density.marginals import wrapped
from invdist.landscape.queries import Queries
from invdist.landscape.solution import Trait

Array = NDArray[np.float64]

DEPTH_SHOWN = 20  # In ε. Higher up there is no probability to speak of, and V is an extrapolation.
TICKS = {1: 600, 2: 140}
ZOOMS = 4

_PATHS: WeakKeyDictionary[Queries, dict[tuple[int, int], Array]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Section:
    names: list[str]
    ticks: list[Array]  # Along each of its one or two axes.
    points: Array  # (*ticks, d)
    potential: Array  # (*ticks,)


def ceiling(land: Queries) -> float:
    """The highest V that is shown, which is above every well and saddle."""
    wells = land.wells()
    levels = [well.depth for well in wells] + [wells[b.source].depth + b.height for b in land.barriers()]
    if Trait.CELLS in land.traits and land.validation_states is not None:  # Most cells may lie far above the wells.
        levels.append(np.quantile(land.potential(land.validation_states[:2000].numpy()), 0.99) / 1.1)
    return max(DEPTH_SHOWN * land.eps, 1.2 * max(levels, default=0))


def landmarks(land: Queries) -> Array:
    """(n, d): the states that a picture must hold, which are the wells with their orbits, and the saddles."""
    support, points = land.density.support, [well.position for well in land.wells()]
    points += [well.orbit[support.contains(torch.from_numpy(well.orbit)).numpy()] for well in land.wells()]
    points += [barrier.position for barrier in land.barriers()]
    return np.vstack([np.empty((0, land.dim)), *points])


def known_path(land: Queries, source: int, target: int) -> Array:
    """`transition_path`, computed once for all figures and tables."""
    paths = _PATHS.setdefault(land, {})
    if (source, target) not in paths:
        paths[source, target] = land.transition_path(source, target)
    return paths[source, target]


def deepest_point(land: Queries) -> Array:
    wells = land.wells()
    if wells:
        return np.array(min(wells, key=lambda well: well.depth).position, dtype=float)
    points = np.asarray(land.sample(2000, seed=0))
    return points[land.potential(points).argmin()]


def section(land: Queries, variables: list[int], frame: Sequence[Sequence[float]] | None = None) -> Section:
    """Cut V along the given variables, with the others held at the deepest point. An angle keeps its period."""
    through = deepest_point(land)
    lower, upper = land.box.lower.numpy()[variables], land.box.upper.numpy()[variables]
    angles = land.box.periodic.numpy()[variables]
    if len(variables) == land.dim:  # A well may lie beyond the domain that was given.
        box = land.box.including(torch.from_numpy(np.vstack([through, landmarks(land)])))
        reach = 0.1 * box.widths.numpy()
        lower = np.where(box.lower < land.box.lower, box.lower.numpy() - reach, box.lower)[variables]
        upper = np.where(box.upper > land.box.upper, box.upper.numpy() + reach, box.upper)[variables]
    if frame is not None:
        lower, upper = np.transpose(frame)
    # A narrow well can fall between the ticks of a wide frame.
    marks = [through, landmarks(land)] if len(variables) == land.dim else [through]
    top = ceiling(land)
    for _ in range(ZOOMS if frame is None else 1):
        ticks = [np.linspace(a, b, TICKS[len(variables)]) for a, b in zip(lower, upper, strict=True)]
        points = np.tile(through, (*map(len, ticks), 1))
        points[..., variables] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
        potential = land.potential(points)
        shown = wrapped(land.box, np.vstack([points[potential <= top], *marks]))[:, variables]
        margin = 0.05 * np.ptp(shown, axis=0) + (upper - lower) / len(ticks[0])
        margin[angles] = np.inf
        closer = np.maximum(lower, shown.min(0) - margin), np.minimum(upper, shown.max(0) + margin)
        if np.all(closer[1] - closer[0] > 0.85 * (upper - lower)) or np.any(closer[1] <= closer[0]):
            break
        lower, upper = closer
    return Section([land.names[i] for i in variables], ticks, points, potential)
