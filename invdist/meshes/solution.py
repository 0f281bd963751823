"""A landscape's values on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from invdist.meshes.grid import Grid

DEPTH = 20.0  # In ε: V is wanted up to here, and to a little above the highest pass.
MARGIN = 14.0  # It is solved for so much higher, so that the edge changes nothing below.
LEAST_RISE = 0.3  # Of U from one node to the next, where it was not solved for.


@dataclass(frozen=True, eq=False)
class MeshSolution:
    """U = −log P on a grid, where P is the density in a chart's coordinates.

    Attributes:
        u: At every node, with minimum 0. Outside `solved` it is only a rough guess that keeps rising.
        solved: Whether each node took part.
        depth: The level up to which U is wanted.
        unsettled: The size of Newton's last step; infinite for a first guess.
    """

    grid: Grid
    u: np.ndarray
    solved: np.ndarray
    depth: float
    unsettled: float = 0.0

    @property
    def top(self) -> float:
        return self.depth + MARGIN

    @cached_property
    def levels(self) -> np.ndarray:
        return levels(self.grid, self.u)

    def on(self, grid: Grid) -> np.ndarray:
        """U at another grid's nodes. Beyond this grid it rises by 1 from node to node."""
        smooth, plain = (self.grid.resampled(self.u, grid.axes, degree) for degree in (3, 1))
        u = np.maximum(smooth, plain - 3)  # A spline undershoots beside a cliff.
        for nodes, places, (lower, upper) in zip(grid.axes, grid.indices, self.grid.bounds, strict=True):
            u += ((nodes < lower)[::-1].cumsum()[::-1] + (nodes > upper).cumsum())[places]
        return u

    def edge_level(self, closed: np.ndarray) -> float:
        """The lowest level on the edge of the solved nodes, save on sides at the (d, 2) coordinates `closed`."""
        grid, on_edge = self.grid, np.zeros(self.grid.size, bool)
        for axis, side in np.ndindex(grid.dim, 2):
            other = grid.along(axis, 2 * side - 1)
            on_edge |= np.where(other < 0, grid.bounds[axis, side] != closed[axis, side], ~self.solved[other])
        return float(self.levels[on_edge & self.solved].min(initial=np.inf))


def levels(grid: Grid, u: np.ndarray) -> np.ndarray:
    """How high each node lies. A wide cell of a heavy tail counts as lower, by its probability."""
    masses = u - np.log(grid.volumes)
    return np.minimum(u - u.min(), masses - masses.min())


def filled(grid: Grid, u: np.ndarray, solved: np.ndarray, rough: np.ndarray, least: float = LEAST_RISE) -> np.ndarray:
    """The values continued from the nearest solved node, rising as `rough` does, and by at least so much a node."""
    if solved.all():
        return u
    distances, places = distance_transform_edt(~solved.reshape(grid.shape), return_indices=True)
    distances, nearest = distances.ravel(), np.ravel_multi_index(tuple(places), grid.shape).ravel()
    u = u[nearest] + np.maximum(rough - rough[nearest], least * distances)
    modes = ["wrap" if periodic else "nearest" for periodic in grid.periodic]
    return np.where(distances > 2, gaussian_filter(u.reshape(grid.shape), 1.0, mode=modes).ravel(), u)
