"""Noise that depends on the state: σ(x), and the terms that it adds to the equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from invdist.simulation.steps import Drift


@dataclass(frozen=True, eq=False)
class StateNoise:
    """The σ(x) of dx = f dt + sqrt(2ε) σ(x) dW.

    Attributes:
        sigma: (n, d) -> (n, d, m), differentiable by autograd.
        stratonovich: Whether the system's own drift is Stratonovich's. `ito_drift` converts it.
        graph: Where σ was written as text: `Graph.export` of its nonzero entries, with their (row, column) under
            "entries" and m under "columns".
    """

    sigma: Callable[[Tensor], Tensor]
    stratonovich: bool = False
    graph: dict[str, Any] | None = None

    def diffusion(self, x: Tensor) -> Tensor:
        """D = σσᵀ, (n, d, d)."""
        sigma = self.sigma(x)
        return sigma @ sigma.mT

    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        """The noise of direction·x, which is direction·σ, (n, m)."""
        return direction[own := direction != 0] @ self.sigma(x)[:, own]

    def applied(self, x: Tensor, vectors: Tensor) -> Tensor:
        """D v, for each state and its own (n, d) vector."""
        return (vectors[:, None] @ self.diffusion(x))[:, 0]

    def divergence(self, x: Tensor) -> Tensor:
        """(div D)ᵢ = Σⱼ ∂ⱼDᵢⱼ, (n, d)."""
        axes = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, None].expand(-1, len(x), -1)
        return torch.stack([_directional(self.diffusion, x, axis)[:, :, j] for j, axis in enumerate(axes)]).sum(0)

    @property
    def divergence_graph(self) -> dict[str, Any] | None:
        """div D as equations, where it could be written out."""
        return None

    def ito_drift(self, drift: Drift, eps: float) -> Drift:
        """Stratonovich's drift becomes Itô's by adding ε Σₖ (σₖ·∇)σₖ, over the columns of σ."""
        if not self.stratonovich:
            return drift
        return lambda x: drift(x) + eps * self._along_columns(x)

    def _along_columns(self, x: Tensor) -> Tensor:
        sigma = self.sigma(x)
        slopes = [_directional(self.sigma, x, column)[:, :, k] for k, column in enumerate(sigma.unbind(2))]
        return torch.stack(slopes).sum(0)


def _directional(function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    """The derivative along `direction`, which is differentiable in turn if x is."""
    again = x.requires_grad and torch.is_grad_enabled()
    return torch.autograd.functional.jvp(function, x, direction, create_graph=again)[1]
