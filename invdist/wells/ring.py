"""Find a ring in a V that was learned from samples of two variables, whose wiggles would pass for wells."""

import math

import numpy as np
import scipy.ndimage
import torch

from invdist.density.normalised import Density
from invdist.dynamics.attractors import Attractor
from invdist.wells.topography import ORBIT_STARTS

GRID, RAYS = 256, 384
LEVELS = np.arange(0.5, 4.01, 0.25)  # In ε. A ring that closes only higher up is a chain of wells.
HOLLOW = 0.5  # In ε: how far most of the enclosed region must lie above the level at which the ring closes.
SECTORS = 12  # The ring's probability is averaged over so many, which evens out the wiggles and leaves true wells.
EVEN = 1.5  # The most that its logarithm may then vary along the ring.


def find_ring(density: Density) -> Attractor | None:
    """The floor of a closed valley that is about equally likely all the way round, if V has one."""
    box = density.support
    if box.dim != 2 or box.has_angles:
        return None
    ticks = torch.linspace(0, 1, GRID, dtype=torch.float64)
    x = box.lower + box.widths * torch.cartesian_prod(ticks, ticks)
    heights = (density.potential(x) / density.eps).view(GRID, GRID).numpy()
    for level in LEVELS:
        filled = scipy.ndimage.binary_fill_holes(heights <= level)
        hole = filled & (heights > level)
        if hole.sum() > 0.1 * filled.sum() and np.median(heights[hole]) > level + HOLLOW:
            break
    else:
        return None
    # Rays from the middle of the hole, in units of the ring's own extent, so that an ellipse is a circle.
    inside, turn = x[torch.from_numpy(filled).flatten()], torch.arange(RAYS).double() * 2 * math.pi / RAYS
    directions = torch.stack([turn.cos(), turn.sin()], 1) @ torch.linalg.cholesky(torch.cov(inside.T)).T
    rays = x[torch.from_numpy(hole).flatten()].mean(0) + 3 * ticks[:, None] * directions[:, None]
    along = (density.potential(rays.flatten(0, 1)) / density.eps).masked_fill(~box.contains(rays).flatten(), math.inf)
    along = along.view(RAYS, GRID)
    mass = scipy.ndimage.uniform_filter1d(((-along).exp() @ ticks).numpy(), RAYS // SECTORS, mode="wrap")
    if math.log(mass.max() / mass.min()) > EVEN:
        return None
    # The orbit is few enough points for a descent to start from each, and has one in every dip of the floor.
    floor, radius = along.min(1)
    dips = (floor <= floor.roll(1)) & (floor <= floor.roll(-1))
    ranks = 2 * dips.long() + (torch.arange(RAYS) % (RAYS // ORBIT_STARTS) == 0)
    kept = ranks.argsort(descending=True, stable=True)[: min(int(ranks.count_nonzero()), 2 * ORBIT_STARTS - 1)].sort()[
        0
    ]
    return Attractor("cycle", rays[kept, radius[kept]], rate=0.0)
