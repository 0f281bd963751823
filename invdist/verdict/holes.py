"""Look for a hole in V: a place as likely as the bulk by V's account, that no simulated path came near.

Importance sampling can miss one, since its proposal seldom goes there either.
"""

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.landscape.density import Density
from invdist.landscape.terrain import Terrain

HOLE = "depth of a hole that no path reached"
STARTS, CANDIDATES = 128, 8192
DESCENT_STEPS, FURTHER_STEPS = 30, 300  # The further ones are for a descent that is still far from every state.
VISITED, HELD_OUT = 20_000, 1000
BULK = 0.9  # The share of the probability whose level a hole must go below.


def hole_check(density: Density, x: Tensor, weights: Tensor, generator: torch.Generator) -> Check:
    """In ε, below the top of the bulk. The (n, d) states x, with these weights, are a sample of the true p."""
    rows = torch.randperm(len(x), generator=generator)[:VISITED]
    x, weights, terrain = x[rows], weights[rows], Terrain(density, x.std(0))
    heights, order = terrain.height(x).sort()
    bulk = heights[(weights[order].cumsum(0) / weights.sum() < BULK).sum()]

    def gaps(states: Tensor) -> Tensor:
        return torch.cat([terrain.distances(part, x[held_out:]).amin(1) for part in states.split(256)])

    held_out = min(HELD_OUT, len(x) // 2)
    widest, anywhere = gaps(x[:held_out]).max(), density.support.clamp(density.support.uniform(CANDIDATES, generator))
    starts = torch.cat([anywhere[:STARTS], anywhere[terrain.height(anywhere).argsort()[:STARTS]]])
    ends = terrain.descend(terrain.descend(starts, DESCENT_STEPS), FURTHER_STEPS, lambda at: gaps(at) <= widest)
    depth = (bulk - terrain.height(ends)).where(gaps(ends) > widest, 0).max().clamp(min=0)
    return Check.at_most(HOLE, depth, 0.5, "V has a well where the system never goes. Try another seed.")
