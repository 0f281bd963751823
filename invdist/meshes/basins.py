"""The basins of a function on a grid, and the passes between them."""

import numpy as np

from invdist.markov.flooding import Link
from invdist.meshes.grid import Grid


def descents(grid: Grid, heights: np.ndarray) -> np.ndarray:
    """The local minimum that each node comes to, by always stepping to its lowest neighbour."""
    ends = np.arange(grid.size)
    for axis in range(grid.dim):  # The lowest of a block is found one axis at a time.
        for other in [np.where(beside >= 0, ends[beside], ends) for beside in (grid.along(axis, s) for s in (-1, 1))]:
            is_lower = (heights[other] < heights[ends]) | (heights[other] == heights[ends]) & (other < ends)
            ends = np.where(is_lower, other, ends)
    while not np.array_equal(further := ends[ends], ends):
        ends = further
    return ends


def passes(grid: Grid, heights: np.ndarray, labels: np.ndarray) -> dict[Link, int]:
    """Find the lowest node on the border of each two labelled regions that touch, from the lowest up."""
    found = []
    for axis in range(grid.dim):
        other = grid.along(axis, 1)
        nodes = np.flatnonzero((other >= 0) & (labels != labels[other]))
        tops = np.where(heights[nodes] > heights[other[nodes]], nodes, other[nodes])
        found.append(np.vstack([tops, np.sort([labels[nodes], labels[other[nodes]]], axis=0)]))
    borders = np.hstack(found)
    borders = borders[:, heights[borders[0]].argsort()]
    lowest = np.sort(np.unique(borders[1] * (labels.max() + 1) + borders[2], return_index=True)[1])
    return {(float(heights[top]), first, second): top for top, first, second in borders[:, lowest].T.tolist()}
