"""Checks that V fits its state space. A formula can solve the equation at every point, and still fail these."""

import math

import torch

from invdist.checks import Check
from invdist.density.normalised import Density

EDGE, SEAM = "probability at the open edge", "jump of p at the end of a period"
DRAWS = 500


def boundary_checks(density: Density, generator: torch.Generator) -> list[Check]:
    """Check that p is next to 0 on each side that is no wall, and the same at both ends of each angle."""
    box, at_edge, jump = density.support, 0.0, 0.0
    x = torch.cat([density.bottom[None], density.sample(DRAWS, generator), box.uniform(DRAWS, generator)])
    for axis in range(box.dim):
        sides = [x.index_fill(1, torch.tensor(axis), end[axis]) for end in (box.lower, box.upper)]
        levels = torch.stack([density.potential(side).where(box.contains(side), torch.inf) for side in sides])
        levels = levels.nan_to_num(0) / density.eps
        if box.periodic[axis]:
            jump = max(jump, float((-levels).exp().diff(dim=0).abs().max()))
        elif not box.walls[axis].all():
            at_edge = max(at_edge, math.exp(-max(0, float(levels[~box.walls[axis]].min()))))
    leaves = "The process leaves the states that V holds on. Widen the domain, or give it walls."
    return [
        Check.at_most(EDGE, at_edge, 1e-3, leaves, "The highest p on a side that is no wall, as a share of its peak,"),
        Check.at_most(SEAM, jump, 1e-3, "V is not periodic. Use another route.", "p's jump, as a share of its peak,"),
    ]
