"""The wells and passes of a V that is known on a lattice. Strings between minima would cut across a winding valley."""

import numpy as np
import torch

from invdist.dynamics.attractors import Attractor
from invdist.markov.flooding import Flood
from invdist.meshes.basins import descents, passes
from invdist.meshes.finite_volumes import Lattice
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import Basins, Pass, Topography

SHALLOWEST = 1.0  # In ε. A shallower dip may be a dent in the cells' edge, and holds no cell for long.
ANCHORS = 600  # Nodes that tell a state's well, however far along the valley its bottom is.


def watershed(lattice: Lattice, inside: np.ndarray, surface: EnergySurface, attractors: list[Attractor]) -> Topography:
    """Flood the nodes that are `inside`, from the lowest up."""
    nodes, heights = lattice.nodes, np.where(inside, surface.height(lattice.nodes).numpy(), np.inf)
    minima, ends = np.unique(descents(lattice.grid, heights), return_inverse=True)
    links = {link: top for link, top in passes(lattice.grid, heights, ends).items() if link[0] < np.inf}
    lowest = minima[Flood(heights[minima]).rise(links, lambda *_: SHALLOWEST).bottoms()]
    flooded = heights.argsort(kind="stable")[: inside.sum()]
    bottoms, owners = np.unique(lowest[ends[flooded]], return_inverse=True)
    between: dict[tuple[int, int], Pass] = {}
    for (level, *pair), top in links.items():
        first, second = sorted(np.searchsorted(bottoms, lowest[pair]).tolist())
        if first != second:
            between.setdefault((first, second), Pass(nodes[top], level, (first, second)))
    chosen = (np.arange(len(flooded)) % (1 + len(flooded) // ANCHORS) == 0) | np.isin(flooded, bottoms)
    rims = torch.cat([nodes[:0], *(found.position[None] for found in between.values())])
    basins = Basins(surface, nodes[flooded[chosen]], torch.from_numpy(owners[chosen]), rims)
    attractor_wells = [int(basins.nearest(attractor.orbit).mode().values) for attractor in attractors]
    return Topography(nodes[bottoms], list(between.values()), basins, attractor_wells)
