"""The drift that is learned from trajectories."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from invdist.angles import embedded
from invdist.networks.stored import StoredNetwork, tanh


class DriftNetwork(StoredNetwork):
    """f(x) = [u, tanh(u W)] C with u = [(x − centre) / spread, 1]: an affine map plus one hidden layer.

    W is `hidden` and C is `output`. They are buffers, since least squares sets them and autograd does not.

    Args:
        dim, width: The numbers of variables and of hidden units.
        periods: Each variable's, or 0; none if there is no angle. An angle enters u as a point on a circle.
    """

    centre: Tensor
    spread: Tensor
    hidden: Tensor
    output: Tensor

    def __init__(self, dim: int, width: int, periods: Sequence[float] = ()) -> None:
        super().__init__()
        self.periods, affine = list(periods) if any(periods) else [], dim + sum(map(bool, periods)) + 1
        self.register_buffer("centre", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(dim, dtype=torch.float64))
        self.register_buffer("hidden", torch.zeros(affine, width, dtype=torch.float64))
        self.register_buffer("output", torch.zeros(affine + width, dim, dtype=torch.float64))

    @classmethod
    def zero(cls, centre: Tensor, spread: Tensor, periods: Sequence[float] = ()) -> "DriftNetwork":
        network = cls(len(centre), 0, periods)
        network.centre, network.spread = centre, spread
        return network

    @property
    def width(self) -> int:
        return self.hidden.shape[1]

    def shape(self) -> dict[str, Any]:
        return {"dim": len(self.centre), "width": self.width} | ({"periods": self.periods} if self.periods else {})

    def with_weights(self, hidden: Tensor, output: Tensor) -> "DriftNetwork":
        network = self.zero(self.centre, self.spread, self.periods)
        # One memory layout, that of a loaded checkpoint, so that a resumed fit rounds alike.
        network.hidden, network.output = hidden.contiguous(), output.contiguous()
        return network

    def inputs(self, x: Tensor) -> Tensor:
        return torch.cat([embedded(x, self.centre, self.spread, self.periods), torch.ones_like(x[..., :1])], -1)

    def forward(self, x: Tensor) -> Tensor:
        chunk = 2**17 // (self.width + 8)  # Keeps the hidden layer in the cache.
        if len(x) > chunk:
            return torch.cat([self.forward(part) for part in x.split(chunk)])
        u = self.inputs(x)
        affine = u.shape[-1]
        return u @ self.output[:affine] + tanh(u @ self.hidden) @ self.output[affine:]
