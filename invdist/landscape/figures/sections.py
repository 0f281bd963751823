"""Lines and planes through a landscape, framed around the part of it that holds the probability."""

from dataclasses import dataclass

import numpy as np

from invdist.density.marginals import wrapped
from invdist.landscape.figures.canvas import DEPTH_SHOWN, Array, evaluate
from invdist.landscape.queries import Queries

TICKS = {1: 600, 2: 140}
ZOOMS = 4


@dataclass(frozen=True)
class Section:
    names: list[str]
    ticks: list[Array]  # Along each of its one or two axes.
    points: Array  # (*ticks, d)
    potential: Array  # (*ticks,)


def ceiling(land: Queries) -> float:
    """The highest V that is shown."""
    return DEPTH_SHOWN * land.eps


def deepest_point(land: Queries) -> Array:
    wells = land.wells()
    if wells:
        return np.array(min(wells, key=lambda well: well.depth).position, dtype=float)
    points = np.asarray(land.sample(2000, seed=0))
    return points[evaluate(land.potential, points).argmin()]


def section(land: Queries, variables: list[int]) -> Section:
    """Along the given variables, with the others held at the deepest point. An angle keeps its whole period."""
    through = deepest_point(land)
    lower, upper = land.box.lower.numpy()[variables], land.box.upper.numpy()[variables]
    angles = land.box.periodic.numpy()[variables]
    marks = [through]  # A narrow well can fall between the ticks of a wide frame.
    if len(variables) == land.dim:
        marks += [np.asarray(well.position) for well in land.wells()]
        marks += [np.asarray(barrier.position) for barrier in land.barriers()]
    for _ in range(ZOOMS):
        ticks = [np.linspace(a, b, TICKS[len(variables)]) for a, b in zip(lower, upper, strict=True)]
        points = np.tile(through, (*map(len, ticks), 1))
        points[..., variables] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
        potential = evaluate(land.potential, points)
        shown = wrapped(land.box, np.vstack([points[potential <= ceiling(land)], *marks]))[:, variables]
        margin = 0.05 * np.ptp(shown, axis=0) + (upper - lower) / len(ticks[0])
        margin[angles] = np.inf
        closer = np.maximum(lower, shown.min(0) - margin), np.minimum(upper, shown.max(0) + margin)
        if np.all(closer[1] - closer[0] > 0.85 * (upper - lower)) or np.any(closer[1] <= closer[0]):
            break
        lower, upper = closer
    return Section([land.names[i] for i in variables], ticks, points, potential)
