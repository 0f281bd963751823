"""The next mesh, from the solution on the last: a box that holds the low ground, and nodes where U bends."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from invdist.errors import FitError
from invdist.meshes.grid import Grid

EVEN = 0.25  # The share of an axis's nodes that is spread evenly.
GRADING = 8.0  # Neighbouring cells differ in width by at most this, over the number of cells on the axis.
FURTHEST = 3.0  # The most that a side moves out at once, in widths of the box.
MOST_UNEQUAL = 2.0  # The most that an axis's number of nodes departs from the mean, as a factor.


def bounds_for(grid: Grid, heights: np.ndarray, top: float, reach: float, limits: np.ndarray) -> np.ndarray:
    """(d, 2): the box that holds the `heights` below `top`. A side lower than `reach` moves out, by extrapolation."""
    bounds, heights = grid.bounds, heights.reshape(grid.shape)
    for axis in np.flatnonzero(~np.array(grid.periodic)).tolist():
        profile, nodes = heights.min(_others(grid, axis)), grid.axes[axis]
        low = np.flatnonzero(profile < top)
        width = nodes[min(low[-1] + 1, len(nodes) - 1)] - nodes[max(low[0] - 1, 0)]
        for side, (outwards, order) in enumerate([(-1, slice(None, None, -1)), (1, slice(None))]):
            along, rising = outwards * nodes[order], profile[order]
            last = np.flatnonzero(rising < top)[-1]
            end = along[min(last + 2, len(along) - 1)]
            if rising[-1] < reach - 2:
                slope = max(rising[-1] - rising[-4], 1e-9) / (along[-1] - along[-4])
                end += np.clip(1.2 * (reach - rising[-1]) / slope, 0.05 * width, FURTHEST * width)
            limit = outwards * limits[axis, side]
            bounds[axis, side] = outwards * (limit if end > limit - 0.02 * width else end)
    return bounds


class Spacing:
    """The wanted density of nodes along each axis of a box.

    Args:
        grid, u: The last solution.
        weights: How much its bends count at each node, from 0 to 1.
        bounds: (d, 2), of the box.
        spots, sizes: (k, d) each: points near which a cell is to be no wider than the size, whatever U shows there.
    """

    def __init__(
        self, grid: Grid, u: np.ndarray, weights: np.ndarray, bounds: np.ndarray, spots: np.ndarray, sizes: np.ndarray
    ) -> None:
        self.bounds, self.periodic, self.spots, self.sizes = bounds, grid.periodic, spots, sizes
        weights = weights.reshape(grid.shape)
        self.samples, self.bends = [], []
        for axis, (lower, upper) in enumerate(bounds):
            near = spots[:, axis, None] + sizes[:, axis, None].clip(max=upper - lower) * np.sinh(
                np.linspace(-12, 12, 97)
            )
            edges = np.interp(
                np.arange(0, len(grid.edges[axis]), 0.25), *zip(*enumerate(grid.edges[axis]), strict=True)
            )
            samples = np.unique(
                np.concatenate([edges, near.ravel(), np.linspace(lower, upper, 257)]).clip(lower, upper)
            )
            period = upper - lower if grid.periodic[axis] else None
            bends = np.interp(samples, grid.axes[axis], _bends(grid, u, weights, axis), period=period)
            if not period:  # Beyond the last grid, cells widen with the distance.
                bends = 1 / (1 / bends.clip(1e-300) + np.abs(samples - samples.clip(*grid.bounds[axis])))
            self.samples.append(samples)
            self.bends.append(bends)
        # In units of U's own scale, how long each axis is. One along which U is flat still needs some nodes.
        self.lengths = np.array([np.trapezoid(*pair) for pair in zip(self.bends, self.samples, strict=True)]) + 1

    def grid(self, nodes: float) -> Grid:
        """Lay out a grid with about so many nodes in all."""
        shares = (self.lengths / np.exp(np.log(self.lengths).mean())) ** 0.5
        counts = nodes ** (1 / len(shares)) * shares.clip(1 / MOST_UNEQUAL, MOST_UNEQUAL)
        edges = tuple(self._axis(axis, round(np.fmax(count, 8))) for axis, count in enumerate(counts))
        if not all((np.diff(along) > 0).all() for along in edges):
            raise FitError("The landscape has features too narrow for a mesh, at this distance from the origin.")
        return Grid(edges, self.periodic)

    def _axis(self, axis: int, cells: int) -> np.ndarray:
        s, (lower, upper) = self.samples[axis], self.bounds[axis]
        widths = 1 / (cells * ((1 - EVEN) * self.bends[axis] / self.lengths[axis] + EVEN / (upper - lower)))
        for spot, size in zip(self.spots[:, axis], self.sizes[:, axis], strict=True):
            place = np.abs(s - spot).argmin()
            widths[place] = min(widths[place], size * 40 / cells)
        slope = GRADING / cells
        for _ in range(1 + self.periodic[axis]):
            widths = _graded(s, widths, slope)
            if self.periodic[axis]:
                widths[[0, -1]] = widths[[0, -1]].min()
        counted = np.append(0, (np.diff(s) * 2 / (widths[1:] + widths[:-1])).cumsum())
        edges = np.interp(np.linspace(0, counted[-1], cells + 1), counted, s)
        # High-order differences want widths that change smoothly.
        blur = max(1.0, min(cells / 50, 4.0))
        if self.periodic[axis]:
            even = np.linspace(lower, upper, cells + 1)
            shifts = gaussian_filter1d((edges - even)[:-1], blur, mode="wrap")
            return even + np.append(shifts, shifts[0]) - shifts[0]
        padded = np.pad(edges, cells, "reflect", reflect_type="odd")
        return np.concatenate([[lower], gaussian_filter1d(padded, blur)[cells + 1 : -cells - 1], [upper]])


def _graded(s: np.ndarray, widths: np.ndarray, slope: float) -> np.ndarray:
    """The largest widths below these that change by no more than `slope` times the distance."""
    ramp = slope * (s - s[widths.argmin()])
    rising = np.minimum.accumulate(widths - ramp) + ramp
    falling = np.minimum.accumulate((widths + ramp)[::-1])[::-1] - ramp
    return np.minimum(rising, falling).clip(widths.min())


def _bends(grid: Grid, u: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Compute, along an axis, one over the length on which U departs by 1 from a line or from a parabola."""
    shape = [-1 if other == axis else 1 for other in range(grid.dim)]
    behind, ahead = (grid.offsets(axis, step).reshape(shape) for step in (-1, 1))
    u = u.reshape(grid.shape)
    second = 2 * ((np.roll(u, -1, axis) - u) / ahead - (np.roll(u, 1, axis) - u) / behind) / (ahead - behind)
    third = np.fmax(
        *(np.abs((np.roll(second, -step, axis) - second) / gap) for step, gap in ((1, ahead), (-1, behind)))
    )
    total, bends = weights.sum(_others(grid, axis)).clip(1e-300), np.zeros(grid.shape[axis])
    for derivative, root in ((0.25 * np.abs(second), 2), (third, 3)):
        bends += ((weights * derivative ** (4 / root)).sum(_others(grid, axis)) / total) ** 0.25
    if not grid.periodic[axis]:
        bends[[0, -1]] = bends[[1, -2]]
    return bends * weights.max(_others(grid, axis)) ** 0.5


def _others(grid: Grid, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(grid.dim) if other != axis)
