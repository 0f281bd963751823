"""The noisy process whose landscape is sought, whether its drift was given or fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.simulation.noise import StateNoise
from invdist.simulation.steps import Drift, heun_step, noise_increment, trapezoidal_step


@dataclass(frozen=True, eq=False)
class SDE:
    """dx = f dt + sqrt(2ε) σ dW, read as Itô's, with D = σσᵀ, and the box that it is studied on.

    Attributes:
        diffusion: D; where the noise depends on the state, a typical value that only sets scales.
        noise: σ(x), or None where it is constant.
        graph: The drift as it was written, for the compiled simulator. It is Stratonovich's if `noise` says so.
    """

    drift: Drift
    diffusion: Tensor
    eps: float
    domain: Box
    region: Box  # Where V is solved for: the user's domain with a margin on its open sides.
    noise: StateNoise | None = None
    graph: dict[str, Any] | None = None

    @property
    def dim(self) -> int:
        return self.region.dim

    @cached_property
    def sigma(self) -> Tensor:
        """A square root of D, taken in the region's units so that variables of any scale keep their precision."""
        widths, sizes = self.region.widths, self.diffusion.diagonal().sqrt()
        widths = widths.where(widths.isfinite(), sizes.where(sizes > 0, 1))
        values, vectors = torch.linalg.eigh(self.diffusion / widths.outer(widths))
        return widths[:, None] * vectors * values.clamp(min=0).sqrt()

    @property
    def is_written(self) -> bool:
        """Whether it is given as equations, which the compiled simulator can run."""
        return self.graph is not None and (self.noise is None or self.noise.graph is not None)

    def diffusion_at(self, x: Tensor) -> Tensor:
        """(n, d, d)"""
        return self.diffusion.expand(len(x), -1, -1) if self.noise is None else self.noise.diffusion(x)

    def diffusion_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        """D v, for each state and its own (n, d) vector."""
        return vectors @ self.diffusion if self.noise is None else self.noise.applied(x, vectors)

    def has_full_noise(self, x: Tensor) -> bool:
        """Whether D has full rank at all of these states."""
        diffusion = self.diffusion_at(x).nan_to_num(0)
        sizes = diffusion.diagonal(dim1=1, dim2=2).sqrt()
        correlations = (diffusion / (sizes[:, :, None] * sizes[:, None])).nan_to_num(0)
        return bool((torch.linalg.eigvalsh(correlations)[:, 0] > 1e-10).all())

    def flux_drift(self, x: Tensor) -> Tensor:
        """f̃ = f − ε div D, with which the flux is p (f̃ + D∇V)."""
        return self.drift(x) if self.noise is None else self.drift(x) - self.eps * self.noise.divergence(x)

    def flux_velocity(self, x: Tensor, gradient: Tensor) -> Tensor:
        """g = f̃ + D∇V, given ∇V."""
        return self.flux_drift(x) + self.diffusion_times(x, gradient)

    def step(
        self,
        x: Tensor,
        dt: float | Tensor,
        generator: torch.Generator,
        eps: float | Tensor | None = None,
        drift: Drift | None = None,
    ) -> Tensor:
        """One step of the SDE, reflected at the walls; optionally at another ε or with another drift."""
        eps = self.eps if eps is None else eps
        if self.noise is not None:
            return trapezoidal_step(drift or self.drift, self.noise.sigma, x, dt, eps, generator, self.region.reflect)
        noise = noise_increment(len(x), self.sigma, 2 * eps * dt, generator)
        return heun_step(drift or self.drift, x, dt, noise, lambda y: self.region.reflect(y, self.diffusion))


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
