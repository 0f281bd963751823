"""A product of unevenly spaced axes, and values at its nodes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, PchipInterpolator, make_interp_spline

CROWDING = 0.1  # The nodes for each e-fold of the distance from a spot, as a share of those that an axis had.


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a grid are flat arrays, with the last axis running fastest.

    Attributes:
        edges: The rising coordinates along each axis. Those of an angle end one period after their start, and that
            last one is no node of its own.
        periodic: Whether each axis is an angle.
    """

    edges: tuple[np.ndarray, ...]
    periodic: tuple[bool, ...]

    @property
    def dim(self) -> int:
        return len(self.edges)

    @cached_property
    def axes(self) -> list[np.ndarray]:
        """The nodes along each axis."""
        return [edges[:-1] if periodic else edges for edges, periodic in zip(self.edges, self.periodic, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def bounds(self) -> np.ndarray:
        """(d, 2)"""
        return np.array([edges[[0, -1]] for edges in self.edges])

    @cached_property
    def points(self) -> np.ndarray:
        """(nodes, d)"""
        return product(self.axes)

    @cached_property
    def indices(self) -> np.ndarray:
        """(d, nodes): each node's place along each axis."""
        return np.indices(self.shape).reshape(self.dim, -1)

    def offsets(self, axis: int, step: int) -> np.ndarray:
        """Measure the distance from each node of an axis to the one `step` further on; NaN beyond the end."""
        nodes = self.axes[axis]
        turns, places = np.divmod(np.arange(len(nodes)) + step, len(nodes))
        if self.periodic[axis]:
            return nodes[places] + turns * np.ptp(self.edges[axis]) - nodes
        return np.where(turns == 0, nodes[places] - nodes, np.nan)

    def widths(self, axis: int) -> np.ndarray:
        """Measure the cells around the nodes of an axis, which reach half way to the next."""
        return (np.nan_to_num(self.offsets(axis, 1)) - np.nan_to_num(self.offsets(axis, -1))) / 2

    @cached_property
    def volumes(self) -> np.ndarray:
        """The cells' volumes."""
        return functools.reduce(np.multiply.outer, map(self.widths, range(self.dim))).ravel()

    def along(self, axis: int, step: int) -> np.ndarray:
        """The node so many steps along an axis from each node; −1 beyond the grid."""
        places = np.arange(self.shape[axis]) + step
        moves = (places % self.shape[axis] - places + step) * int(np.prod(self.shape[axis + 1 :]))
        inside = self.periodic[axis] | (places >= 0) & (places < self.shape[axis])
        return np.where(inside[self.indices[axis]], np.arange(self.size) + moves[self.indices[axis]], -1)

    def around_edges(self, axis: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (n, d) middles and extents of the boxes around the edges that start at these nodes."""
        behind, ahead = (
            np.stack([np.nan_to_num(self.offsets(k, step))[self.indices[k, nodes]] for k in range(self.dim)], 1) / 2
            for step in (-1, 1)
        )
        behind[:, axis], ahead[:, axis] = 0, 2 * ahead[:, axis]
        return self.points[nodes] + (behind + ahead) / 2, ahead - behind

    def cells_at(self, s: np.ndarray) -> np.ndarray:
        """Give the widths of the cell around the node that is nearest to each of (n, d) points."""
        return np.stack([self.widths(axis)[places] for axis, places in enumerate(self.indices[:, self.nearest(s)])], 1)

    def nearest(self, s: np.ndarray) -> np.ndarray:
        """The node nearest to each of (n, d) points, whose angles lie within their periods."""
        places = [np.searchsorted((e[1:] + e[:-1]) / 2, column) for e, column in zip(self.edges, s.T, strict=True)]
        return np.ravel_multi_index(places, self.shape, mode="wrap")

    def dilated(self, mask: np.ndarray, steps: int) -> np.ndarray:
        """The marked nodes, and those within so many steps of them along every axis."""
        for axis in range(self.dim):
            ahead, behind = self.along(axis, 1), self.along(axis, -1)
            for _ in range(steps):
                mask = mask | mask[ahead] & (ahead >= 0) | mask[behind] & (behind >= 0)
        return mask

    def scaled(self, factor: float) -> "Grid":
        """Make a grid with so many times the cells along each axis, spaced alike."""
        axes = []
        for edges in self.edges:
            cells = len(edges) - 1
            inner = PchipInterpolator(np.arange(cells + 1), edges)(np.linspace(0, cells, round(factor * cells) + 1))
            axes.append(np.concatenate([edges[:1], inner[1:-1], edges[-1:]]))
        return Grid(tuple(axes), self.periodic)

    def crowded(self, spots: Sequence[tuple[int, float, float]]) -> "Grid":
        """Move a share of the nodes towards each (axis, place, size), with cells that widen with the distance."""
        axes = list(self.edges)
        for axis in {spot[0] for spot in spots}:
            edges, own = axes[axis], np.array([spot[1:] for spot in spots if spot[0] == axis])
            near = own[:, :1] + own[:, 1:] * np.sinh(np.linspace(-20, 20, 2001))
            s = np.union1d(near.clip(edges[0], edges[-1]), edges)
            shares = PchipInterpolator(edges, np.linspace(0, 1, len(edges)))(s)
            shares += CROWDING * np.arcsinh((s - own[:, :1]) / own[:, 1:]).sum(0) / len(own) ** 0.5
            axes[axis] = np.interp(np.linspace(shares[0], shares[-1], len(edges)), shares, s)
        return Grid(tuple(axes), self.periodic)

    def through(self, point: np.ndarray, moved: np.ndarray) -> "Grid":
        """Stretch the grid a little, so that its node nearest to a point comes to lie at `moved`. Its sides stay."""
        axes = list(self.edges)
        for axis, (edges, place) in enumerate(
            zip(self.edges, self.indices[:, self.nearest(point[None])[0]], strict=True)
        ):
            if 0 < place < len(edges) - 1 and edges[0] < moved[axis] < edges[-1]:
                axes[axis] = edges + np.interp(edges, edges[[0, place, -1]], [0, moved[axis] - edges[place], 0])
        return Grid(tuple(axes), self.periodic)

    def spline(self, values: np.ndarray, axis: int, degree: int = 3) -> BSpline:
        """The interpolating spline along one axis of an array with the grid's nodes there."""
        if self.periodic[axis]:
            values = np.concatenate([values, values.take([0], axis)], axis)
        ends = "periodic" if self.periodic[axis] else None
        return make_interp_spline(self.edges[axis], values, degree, bc_type=ends, axis=axis, check_finite=False)

    def resampled(self, values: np.ndarray, axes: Sequence[np.ndarray], degree: int = 3) -> np.ndarray:
        """The values on the product of other axes. Beyond the grid they stay as on its sides."""
        values = values.reshape(self.shape)
        for axis, nodes in enumerate(axes):
            values = self.spline(values, axis, degree)(nodes.clip(*self.bounds[axis]))
        return values.ravel()


def product(axes: Sequence[np.ndarray]) -> np.ndarray:
    """(n, d): every combination of one value from each axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
