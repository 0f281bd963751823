"""The wells and passes of a V that is known on a lattice. Strings between minima would cut across a winding valley."""

import numpy as np
import torch
from scipy.ndimage import minimum_filter
from torch import Tensor

from invdist.dynamics.attractors import Attractor
from invdist.wells.terrain import Terrain
from invdist.wells.topography import Basins, Pass, Topography

SHALLOWEST = 1.0  # In ε. A shallower dip may be a dent in the cells' edge, and holds no cell for long.
ANCHORS = 600  # Nodes that tell a state's well, however far along the valley its bottom is.


def watershed(nodes: Tensor, inside: np.ndarray, terrain: Terrain, attractors: list[Attractor]) -> Topography:
    """Flood the nodes that are `inside`, an array of the lattice's shape, from the lowest up."""
    heights = terrain.height(nodes).numpy()
    order = np.where(inside.ravel(), heights, np.inf).argsort(kind="stable")
    ranks = order.argsort().reshape(inside.shape)
    lowest = order[minimum_filter(ranks, 3, mode="nearest").ravel()]  # Each node's lowest neighbour, and then minimum.
    for _ in range(len(order).bit_length()):
        lowest = lowest[lowest]

    number = np.arange(len(order)).reshape(inside.shape)
    one, other = (np.hstack([np.delete(number, end, k).ravel() for k in range(inside.ndim)]) for end in (0, -1))
    crossing = inside.ravel()[one] & inside.ravel()[other] & (lowest[one] != lowest[other])
    one, other = one[crossing], other[crossing]
    tops = np.where(heights[one] > heights[other], one, other)
    wells, lakes, ridges = np.arange(len(order)), np.arange(len(order)), []
    for k in heights[tops].argsort(kind="stable"):
        ends = lowest[one[k]], lowest[other[k]]
        ridges.append((tops[k], *ends))
        deep, shallow = sorted(lakes[list(ends)], key=lambda bottom: heights[bottom])
        if deep != shallow:
            if heights[tops[k]] - heights[shallow] < SHALLOWEST:  # It drains into the well across the ridge.
                wells[wells == wells[shallow]] = wells[ends[int(lakes[ends[1]] == deep)]]
            lakes[lakes == shallow] = deep

    flooded = order[: inside.sum()]
    bottoms, owners = np.unique(wells[lowest[flooded]], return_inverse=True)
    passes: dict[tuple[int, int], Pass] = {}
    for top, *minima in ridges:
        first, second = sorted(np.searchsorted(bottoms, wells[minima]).tolist())
        if first != second:
            passes.setdefault((first, second), Pass(nodes[top], float(heights[top]), (first, second)))
    chosen = np.union1d(
        np.arange(0, len(flooded), 1 + len(flooded) // ANCHORS), np.flatnonzero(np.isin(flooded, bottoms))
    )
    rims = torch.cat([nodes[:0], *(found.position[None] for found in passes.values())])
    basins = Basins(terrain, nodes[flooded[chosen]], torch.from_numpy(owners[chosen]), rims)
    homes = [int(basins.nearest(attractor.orbit).mode().values) for attractor in attractors]
    return Topography(nodes[bottoms], list(passes.values()), basins, homes)
