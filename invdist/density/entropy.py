"""The rate of entropy production."""

import math

import torch

from invdist.density.expectations import LEARNED, beside_walls
from invdist.density.normalised import CHUNK, Density, Particles
from invdist.estimate import Estimate
from invdist.simulation.sde import SDE, diffusion_on, times

UNSEEN = 0.005  # Of the mean of ∇V·D∇V/ε: the square of an error of 7% in ∇V, which training can hide from g·∇V.


def entropy_production(density: Density, sde: SDE, is_rough: bool = False) -> Estimate:
    """The mean of g·(εD)⁻¹g, with its standard error; infinite if the noise is degenerate.

    If ∇V `is_rough`, its error enters that mean squared. The mean of g·∇V/ε is 0 for the true V and holds the same
    square, so it is taken off, and counts as an error.
    """
    if sde.dim == 1 and not sde.region.has_angles:  # No flux passes through the ends of a line, and so none anywhere.
        return Estimate(0.0, 0.0)
    weights = density.particles.weights
    stride = 1 if sde.noise is None else 1 + 2 * (sde.dim**2 // 20)  # div D costs d³ for each particle.
    kept = weights > 1e-9 / len(weights)
    particles = Particles(*(part[kept][::stride] for part in density.particles))
    scale = sde.diffusion.diagonal().sqrt()
    correlation = sde.diffusion / scale.outer(scale)
    if not scale.all() or torch.linalg.eigvalsh(correlation)[0] < 1e-10:
        return Estimate(math.inf, 0.0)
    rates, squares = [], []
    for x in particles.x.split(CHUNK):
        g = sde.flux_velocity(x, gradient := density.gradient(x)) / scale
        if is_rough:
            squares.append(torch.stack([g * scale, sde.diffusion_times(x, gradient)], 1).mul(gradient[:, None]).sum(2))
        inverse, singular = torch.linalg.inv_ex(diffusion_on(sde, x) / scale.outer(scale))
        # A particle that lies right on a wall where the noise vanishes has no rate, and stands for no volume.
        rates.append((times(g, inverse) * g).sum(1).where(singular == 0, 0).nan_to_num(0) / sde.eps)
    mean, error = particles.mean(torch.cat(rates))
    if is_rough:
        roughness, steepness = (torch.cat(squares).nan_to_num(0) / sde.eps).T
        mean, error = particles.mean(torch.cat(rates) - roughness)
        gap, least = particles.mean(roughness)[0], UNSEEN * particles.mean(steepness)[0]
        # What crosses a wall escapes that test, so all that is produced beside one is in doubt.
        beside = particles.mean(torch.cat(rates) * beside_walls(density)[kept][::stride])[0]
        mean, error = mean.clamp(min=0), torch.stack([error, gap, least, beside, LEARNED * mean]).norm()
    return Estimate(float(mean), float(error))
