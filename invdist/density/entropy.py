"""The rate of entropy production."""

import math

import torch

from invdist.density.normalised import CHUNK, Density, Particles
from invdist.estimate import Estimate
from invdist.simulation.sde import SDE, diffusion_on, times


def entropy_production(density: Density, sde: SDE) -> Estimate:
    """The mean of g·(εD)⁻¹g, with its standard error; infinite if the noise is degenerate."""
    if sde.dim == 1 and not sde.region.has_angles:  # No flux passes through the ends of a line, and so none anywhere.
        return Estimate(0.0, 0.0)
    weights = density.particles.weights
    stride = 1 if sde.noise is None else 1 + 2 * (sde.dim**2 // 20)  # div D costs d³ for each particle.
    particles = Particles(*(part[weights > 1e-9 / len(weights)][::stride] for part in density.particles))
    scale = sde.diffusion.diagonal().sqrt()
    correlation = sde.diffusion / scale.outer(scale)
    if not scale.all() or torch.linalg.eigvalsh(correlation)[0] < 1e-10:
        return Estimate(math.inf, 0.0)
    rates = []
    for x in particles.x.split(CHUNK):
        g = sde.flux_velocity(x, density.gradient(x)) / scale
        inverse, singular = torch.linalg.inv_ex(diffusion_on(sde, x) / scale.outer(scale))
        # A particle that lies right on a wall where the noise vanishes has no rate, and stands for no volume.
        rates.append((times(g, inverse) * g).sum(1).where(singular == 0, 0).nan_to_num(0) / sde.eps)
    mean, error = particles.mean(torch.cat(rates))
    return Estimate(float(mean), float(error))
