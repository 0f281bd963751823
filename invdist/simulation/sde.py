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
        recipe: The drift as it was written, for the compiled simulator. It is Stratonovich's if `noise` says so.
    """

    drift: Drift
    diffusion: Tensor
    eps: float
    domain: Box
    region: Box  # Where V is solved for: the user's domain with a margin on its open sides.
    noise: StateNoise | None = None
    recipe: dict[str, Any] | None = None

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
        """As equations, which the compiled simulator can run."""
        return self.recipe is not None and (self.noise is None or self.noise.recipe is not None)

    def diffusion_at(self, x: Tensor) -> Tensor:
        """(n, d, d)"""
        return self.diffusion.expand(len(x), -1, -1) if self.noise is None else self.noise.diffusion(x)

    def flux_drift(self, x: Tensor) -> Tensor:
        """f̃ = f − ε div D, with which the flux is p (f̃ + D∇V)."""
        return self.drift(x) if self.noise is None else self.drift(x) - self.eps * self.noise.divergence(x)

    def flux_velocity(self, x: Tensor, gradient: Tensor) -> Tensor:
        """g = f̃ + D∇V, given ∇V."""
        if self.noise is None:
            return self.drift(x) + gradient @ self.diffusion
        return self.flux_drift(x) + (self.noise.diffusion(x) @ gradient[:, :, None])[:, :, 0]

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
