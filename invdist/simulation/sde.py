"""The noisy process whose landscape is sought, whether its drift was given or fitted."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invdist.box import Box
from invdist.simulation.steps import Drift, heun_step, noise_increment


@dataclass(frozen=True, eq=False)
class SDE:
    """dx = f dt + sqrt(2ε) σ dW with D = σσᵀ, and the box that it is studied on."""

    drift: Drift
    diffusion: Tensor
    eps: float
    domain: Box
    region: Box  # Where V is solved for: the user's domain with a margin on its open sides.

    @property
    def dim(self) -> int:
        return self.region.dim

    @cached_property
    def sigma(self) -> Tensor:
        """A square root of D, taken in the region's units so that variables of any scale keep their precision."""
        widths = self.region.widths
        values, vectors = torch.linalg.eigh(self.diffusion / widths.outer(widths))
        return widths[:, None] * vectors * values.clamp(min=0).sqrt()

    def step(
        self,
        x: Tensor,
        dt: float | Tensor,
        generator: torch.Generator,
        eps: float | Tensor | None = None,
        drift: Drift | None = None,
    ) -> Tensor:
        """One step of the SDE, reflected at the walls; optionally at another ε or with another drift."""
        noise = noise_increment(len(x), self.sigma, 2 * (self.eps if eps is None else eps) * dt, generator)
        return heun_step(drift or self.drift, x, dt, noise, lambda y: self.region.reflect(y, self.diffusion))
