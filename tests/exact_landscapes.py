"""Landscapes whose V is given as a formula, so that what is built on V is tested apart from the solver."""

import torch
from torch import nn

from invdist.checks import Verdict
from invdist.density.normalised import Density
from invdist.estimate import Estimate
from invdist.landscape.assembly import assemble
from invdist.sampling.truncated import Mixture


class Formula(nn.Module):
    def __init__(self, potential):
        super().__init__()
        self.forward = lambda x: potential(*x.T)


def exact_landscape(system, eps, potential, centres, width, **fields):
    """`centres` and `width` are those of the Gaussians that p is sampled through. No phase portrait is given."""
    sde, centres = system.sde(eps), torch.tensor(centres, dtype=torch.float64).view(-1, system.dim)
    factors = torch.as_tensor(width, dtype=torch.float64) * torch.eye(system.dim).double().repeat(len(centres), 1, 1)
    shares = torch.full((len(centres),), 1 / len(centres), dtype=torch.float64)
    proposal, network = Mixture(centres, factors, shares, sde.domain).with_tails(), Formula(potential)
    density = Density(network, eps, proposal, centres[network(centres).argmin()])
    fields = {"verdict": Verdict([]), "graph": system.graph, "_entropy_production": Estimate(0.0, 0.0)} | fields
    return assemble(density, sde, None, names=system.names, mode="known", seed=0, **fields)
