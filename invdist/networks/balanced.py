"""The drift that goes with a given potential, noise and flux."""

from typing import Any

import torch
from torch import Tensor

from invdist.networks.fields import NoiseNetwork, SmoothField
from invdist.networks.gaussians import MixturePotential
from invdist.networks.spline import SplinePotential
from invdist.networks.stored import StoredNetwork

DIFFERENCE = 1e-4  # In standard deviations: the step for div D, at which truncation and rounding are both about 1e-9.


class BalancedDrift(StoredNetwork):
    """f = −D∇V + ε div D + g, in Itô's sense. Its flux is p g, and p is its invariant density as far as div(p g) = 0.

    Args:
        potential, flux, noise: The shapes of V, of g, and of σ if that depends on the state.
    """

    diffusion: Tensor  # D, where it is constant.

    def __init__(self, potential: dict[str, Any], flux: dict[str, Any], noise: dict[str, Any] | None) -> None:
        super().__init__()
        self.potential = MixturePotential(**potential) if "components" in potential else SplinePotential(**potential)
        self.flux = SmoothField(**flux)
        self.noise = None if noise is None else NoiseNetwork(**noise)
        self.register_buffer("diffusion", torch.eye(len(flux["periods"]), dtype=torch.float64))

    @classmethod
    def of(
        cls,
        potential: MixturePotential | SplinePotential,
        flux: SmoothField,
        diffusion: Tensor,
        noise: NoiseNetwork | None = None,
    ) -> "BalancedDrift":
        """Put the drift together from its parts. The potential's `energy` is ε."""
        self = cls(potential.shape(), flux.shape(), None)
        self.potential, self.flux, self.diffusion, self.noise = potential, flux, diffusion, noise
        return self

    @property
    def spread(self) -> Tensor:
        return self.flux.spread

    def shape(self) -> dict[str, Any]:
        noise = None if self.noise is None else self.noise.shape()
        return {"potential": self.potential.shape(), "flux": self.flux.shape(), "noise": noise}

    def forward(self, x: Tensor) -> Tensor:
        slope = gradient(self.potential, x)
        flux = self.flux(x) if self.flux.weights.any() else 0
        if self.noise is None:
            return flux - slope @ self.diffusion
        steps = DIFFERENCE * self.spread
        nudges = torch.cat([0 * steps[None], steps.diag(), -steps.diag()])
        sigma = self.noise((x + nudges[:, None]).flatten(0, 1)).unflatten(0, (len(nudges), len(x)))
        here, ahead, behind = (sigma[..., None, :] * sigma[..., None, :, :]).sum(-1).split([1, len(steps), len(steps)])
        divergence = ((ahead - behind).diagonal(dim1=0, dim2=3) / (2 * steps)).sum(2)
        return flux - (here[0] * slope[:, None]).sum(2) + self.potential.energy * divergence


def gradient(potential: StoredNetwork, x: Tensor) -> Tensor:
    """∇V, which is differentiable in turn if x is."""
    again = x.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        points = x if again else x.detach().clone().requires_grad_()
        return torch.autograd.grad(potential(points).sum(), points, create_graph=again)[0]
