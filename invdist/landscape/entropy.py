"""The rate of entropy production."""

import math

import torch

from invdist.landscape.density import CHUNK, Density, Estimate, Particles
from invdist.simulation.sde import SDE


def entropy_production(density: Density, sde: SDE) -> Estimate:
    """The mean of g·(εD)⁻¹g."""
    scale = sde.diffusion.diagonal().sqrt()
    correlation = sde.diffusion / scale.outer(scale)
    if not scale.all() or torch.linalg.eigvalsh(correlation)[0] < 1e-10:
        return Estimate(math.inf, 0.0)
    weights = density.particles.weights
    particles = Particles(*(part[weights > 1e-9 / len(weights)] for part in density.particles))
    g = torch.cat([sde.drift(x) + density.gradient(x) @ sde.diffusion for x in particles.x.split(CHUNK)]) / scale
    mean, error = particles.mean((g @ torch.linalg.inv(correlation) * g).sum(1) / sde.eps)
    return Estimate(float(mean), float(error))
