"""The rates by plain simulation, which is the quickest way where every well is shallow."""

import torch
from torch import Tensor

from invdist.passage.cores import NOWHERE
from invdist.passage.reactive import REPLICAS
from invdist.passage.shots import Shooter

WALKERS = 2048
LOOKS = 6  # At each walker, in a descent from a saddle.
SETTLING, COUNTING = 8, 64  # In descents. Wells below 3 ε are left some thousands of times in all.


def counted_rates(shooter: Shooter, generator: torch.Generator) -> Tensor:
    """(1 + REPLICAS, wells, wells): the jumps from each core over the time since it was the last, and a bootstrap."""
    cores, interval = shooter.cores, shooter.descent / LOOKS
    states, margins, simulator = cores.states.flatten(0, 1), shooter.margins(interval), shooter.simulator.halved()
    x = states[torch.randint(len(states), (WALKERS,), generator=generator)]
    jumps, stays = x.new_zeros(WALKERS, len(cores), len(cores)), x.new_zeros(WALKERS, len(cores))
    last = torch.full((WALKERS,), NOWHERE)
    for look in range((SETTLING + COUNTING) * LOOKS):
        moved = simulator.run(x, interval, 1, generator)[0]
        x = moved.where(moved.isfinite(), x)
        reached = cores(x, last, margins)
        if look >= SETTLING * LOOKS:
            rows = (last != NOWHERE).nonzero()[:, 0]
            stays[rows, last[rows]] += interval
            rows = rows[reached[rows] != NOWHERE]
            jumps[rows, last[rows], reached[rows]] += 1
        last = reached.where(reached != NOWHERE, last)
    counts = torch.poisson(x.new_ones(1 + REPLICAS, WALKERS), generator)
    counts[0] = 1
    return (torch.einsum("bn,nij->bij", counts, jumps) / (counts @ stays)[:, :, None]).nan_to_num(0)
