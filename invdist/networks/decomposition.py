"""The paper's networks: V_θ, the decomposition f_θ = −D∇V_θ + g_θ, and the baseline's density p_θ.

`forward` takes points in rows, as everywhere. The other methods serve the training and take them in columns.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from invdist.networks.stored import StoredNetwork
from invdist.networks.tanh_layers import TanhNetwork


class _PaperNetwork(StoredNetwork):
    def __init__(self, dim: int, width: int, depth: int) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "depth": depth}

    def shape(self) -> dict[str, Any]:
        return dict(self.sizes)


class PaperPotential(_PaperNetwork):
    """V_θ = Ṽ_θ + Σ ρᵢ (xᵢ − cᵢ)² with ρ = softplus(ρ̃), both in the network's scaled coordinates."""

    def __init__(self, dim: int, width: int, depth: int) -> None:
        super().__init__(dim, width, depth)
        self.network = TanhNetwork(dim, 1, width, depth)
        self.raw_rho = nn.Parameter(torch.zeros(dim, 1, dtype=torch.float64))
        self.c = nn.Parameter(torch.zeros(dim, 1, dtype=torch.float64))
        self.eval()

    def _offset(self, x: Tensor) -> Tensor:
        return (x - self.network.centre) / self.network.scale - self.c

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x.T)[0] + (softplus(self.raw_rho) * self._offset(x.T) ** 2).sum(0)

    def gradient(self, x: Tensor) -> Tensor:
        return self.network.gradient(x) + 2 * softplus(self.raw_rho) / self.network.scale * self._offset(x)


class PaperDrift(_PaperNetwork):
    """f_θ = −D∇V_θ + g_θ."""

    diffusion: Tensor

    def __init__(self, dim: int, width: int, depth: int) -> None:
        super().__init__(dim, width, depth)
        self.potential = PaperPotential(dim, width, depth)
        self.residual = TanhNetwork(dim, dim, width, depth)
        self.register_buffer("diffusion", torch.eye(dim, dtype=torch.float64))
        self.eval()

    def initialise(
        self, points: Tensor, drift: Tensor, diffusion: Tensor, settings: Any, generator: torch.Generator
    ) -> None:
        """`drift` holds samples of f, and gives g_θ its unit. `settings` are `PaperSettings.for_mode`."""
        self.diffusion.copy_(diffusion)
        nn.init.constant_(self.potential.raw_rho, settings.first_rho + math.log(-math.expm1(-settings.first_rho)))
        self.potential.network.initialise(points, settings.potential_gain, settings.input_gain, generator)
        unit = settings.residual_gain * drift.square().mean(0).sqrt()
        self.residual.initialise(points, unit, settings.input_gain, generator)

    def forward(self, x: Tensor) -> Tensor:
        return self.field(x.T).T

    def field(self, x: Tensor) -> Tensor:
        return self.residual(x) - self.diffusion @ self.potential.gradient(x)


class DensityPotential(_PaperNetwork):
    """V′ = −ε log p_θ with p_θ = softplus(p̃_θ)."""

    eps: Tensor

    def __init__(self, dim: int, width: int, depth: int) -> None:
        super().__init__(dim, width, depth)
        self.network = TanhNetwork(dim, 1, width, depth)
        self.register_buffer("eps", torch.ones((), dtype=torch.float64))
        self.eval()

    def forward(self, x: Tensor) -> Tensor:
        raw = self.network(x.T)[0]
        # Below −30, log softplus is the identity to rounding, and softplus itself would underflow in the end.
        return -self.eps * torch.where(raw < -30, raw, softplus(raw.clamp(min=-30)).log())

    def density(self, x: Tensor) -> Tensor:
        return softplus(self.network(x)[0])

    def fokker_planck(self, x: Tensor, drift: Tensor, divergence: Tensor, sigma: Tensor) -> Tensor:
        """N p_θ = −div(f p_θ) + ε tr(D∇²p_θ)."""
        raw, gradient, trace = self.network.with_second_derivatives(x, sigma)
        slope = raw.sigmoid()
        spreading = trace + (1 - slope) * (sigma.T @ gradient).square().sum(0)
        return slope * (self.eps * spreading - (drift * gradient).sum(0)) - divergence * softplus(raw)
