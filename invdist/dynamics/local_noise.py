"""Working with a D that is either one matrix, (d, d), or one for each state, (n, d, d)."""

import torch
from torch import Tensor

from invdist.simulation.sde import SDE

NUDGE = 1e-8  # Of a one-sided difference, in widths of the region: about the square root of the rounding.


def times(vectors: Tensor, diffusion: Tensor) -> Tensor:
    """D v for each row v."""
    return vectors @ diffusion if diffusion.ndim == 2 else (vectors[:, None] @ diffusion)[:, 0]


def diffusion_on(sde: SDE, x: Tensor) -> Tensor:
    """D at these states; just the one matrix if it is constant."""
    return sde.diffusion if sde.noise is None else sde.noise.diffusion(x)


def random_divergence(sde: SDE, x: Tensor, generator: torch.Generator) -> Tensor:
    """A draw whose mean is div D, for the price of two values of σ in any dimension.

    It is D's slope along a random direction, applied to that direction. In the drift of a simulation its scatter
    vanishes with the step, faster than the noise does.
    """
    signs = 2 * torch.randint(2, x.shape, generator=generator, dtype=x.dtype) - 1
    step = NUDGE * sde.region.widths * signs
    here, there = sde.diffusion_at(torch.cat([x, x + step])).chunk(2)
    return times(1 / step, there - here).nan_to_num(0, 0, 0)
