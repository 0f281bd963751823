"""A V for deep wells and the passes between them: that of a mixture of Gaussians, and a bounded correction.

The mixture's shares span all the orders of magnitude of p, so the network only has to learn a factor of order one.
In many dimensions no state comes near a well's very bottom, or a saddle. There, too, the Gaussians give V its shape.
"""

from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.networks.valley import ValleyNetwork
from invdist.sampling.truncated import Mixture

BOUND = 3.0  # On the correction to U. It can then dig no hole.


class CorrectedMixture(ValleyNetwork):
    means: Tensor
    factors: Tensor
    shares: Tensor
    ends: Tensor  # (2, d): of the box that the Gaussians are cut off at.

    def __init__(self, dim: int, width: int, depth: int, bends: int, components: int) -> None:
        super().__init__(dim, width, depth, bends)
        self.sizes["components"] = components
        shapes = {"means": (components, dim), "factors": (components, dim, dim), "shares": (components,)}
        for name, shape in (shapes | {"ends": (2, dim)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self._mixture: Any = None

    @classmethod
    @torch.no_grad()
    def of(cls, mixture: Mixture, x: Tensor, eps: float, generator: torch.Generator) -> "CorrectedMixture":
        """Start as the mixture itself. The (n, d) states set the scales of the network's inputs."""
        network = cls(mixture.box.dim, width=64, depth=2, bends=3, components=len(mixture.shares))
        network.initialise(x, mixture.box, eps, generator)
        network.layers[-1].zero_()[:, 1:].normal_(0, 0.01, generator=generator)
        network.means, network.factors, network.shares = mixture.means, mixture.factors, mixture.shares
        network.ends = torch.stack([mixture.box.lower, mixture.box.upper])
        return network

    def value(self, inputs: Tensor) -> Tensor:
        return BOUND * (super().value(inputs) / BOUND).tanh()

    def baseline(self, x: Tensor) -> Tensor:
        if self._mixture is None or self._mixture.means is not self.means:
            box = Box(self.ends[0], self.ends[1], self.ends.T.isnan(), self.periodic[:, 0])
            self._mixture = Mixture(self.means, self.factors, self.shares, box)
        return -self._mixture.log_density(x.double())
