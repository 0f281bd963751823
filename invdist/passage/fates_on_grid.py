"""Fate probabilities in one or two variables, from the backward equation f·∇q + εD:∇²q = 0."""

import numpy as np
import torch
from scipy.ndimage import label
from torch import Tensor

from invdist.passage.cores import NOWHERE, Cores
from invdist.passage.lattice import Lattice, absorbing
from invdist.simulation.sde import SDE

SIDES = {1: 2000, 2: 300}
HEADROOM = 12  # In ε. Paths are reflected so far above the highest state that was asked about.


def suits_a_grid(sde: SDE) -> bool:
    """Few variables with no walls or angles, and constant noise of full rank, as those of snapshots are."""
    plain = sde.noise is None and not (sde.domain.has_walls or sde.domain.has_angles)
    return plain and sde.dim in SIDES and not torch.linalg.cholesky_ex(sde.diffusion).info


def solved_fates(sde: SDE, cores: Cores, x: Tensor) -> tuple[Tensor, Tensor]:
    """(n, wells) probabilities at the states x, and their errors, from the difference to a grid half as fine."""
    fine, coarse = (_on_grid(sde, cores, x, SIDES[sde.dim] // thinning) for thinning in (1, 2))
    return fine, (fine - coarse).abs()


def _on_grid(sde: SDE, cores: Cores, x: Tensor, side: int) -> Tensor:
    lattice = Lattice.over(sde.region.including(x), sde.diffusion, side)
    heights, owners = cores.terrain.height(lattice.nodes), torch.full((len(lattice.nodes),), NOWHERE)
    low = heights <= cores.levels.max()
    owners[low] = cores(lattice.nodes[low])
    bottoms = lattice.places(cores.states[:, 0]).round().astype(int).clip(0, side - 1)
    owners.view(lattice.shape)[tuple(bottoms)] = torch.arange(len(cores))  # A core may be narrower than the grid.

    in_core, top = (owners != NOWHERE).numpy(), torch.cat([cores.terrain.height(x), cores.levels]).max() + HEADROOM
    parts = label(((heights < top).numpy() | in_core).reshape(lattice.shape))[0].ravel()
    active = np.isin(parts, parts[in_core])
    rates, free = lattice.rates(active, sde.drift, sde.eps), active & ~in_core
    fates = (owners[:, None] == torch.arange(len(cores))).double().numpy()
    fates[free] = absorbing(rates, free).solve(rates[free] @ fates)
    found = lattice.interpolated(fates, active, x).clamp(min=0)
    return found / found.sum(1, keepdim=True)
