"""A V for the bulk alone: that of a mixture of Gaussians, and a `ValleyNetwork` that corrects it.

A reaction network's cycle can be a thousand times longer than it is wide, and take a species through four orders of
magnitude. A network needs far too long to find such a valley, while a chain of Gaussians in the logarithms lies along
it at once.
"""

from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.networks.valley import ValleyNetwork
from invdist.sampling.gaussians import Gaussians, log_sum_exp

KNEE = 0.1  # The quantile of the distance from a wall, beyond which the coordinate is that distance's logarithm.
HALO = 0.003  # The share of components twice as wide, which bring a heavier tail within the network's reach.
SLACK = 0.5  # In U: enough that the bound touches next to none of the states.


class MixtureValley(ValleyNetwork):
    """Both parts work on asinh((x − origin) / knee), standardised. It has no closed-form derivatives, and no angles."""

    origin: Tensor
    knee: Tensor
    means: Tensor
    factors: Tensor
    shares: Tensor
    least: Tensor  # Of the correction.

    def __init__(self, dim: int, width: int, depth: int, bends: int, components: int, patches: int = 0) -> None:
        super().__init__(dim, width, depth, bends, patches)
        self.components, count = components, 2 * components
        shapes = {
            "origin": (dim,),
            "knee": (dim,),
            "means": (count, dim),
            "factors": (count, dim, dim),
            "shares": (count,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("least", torch.tensor(-1e30, dtype=torch.float64))
        self._gaussians: Gaussians | None = None

    def shape(self) -> dict[str, Any]:
        return super().shape() | {"components": self.components}

    @torch.no_grad()
    def initialise(self, x: Tensor, box: Box, eps: float, generator: torch.Generator) -> None:
        """Start as the mixture that fits these (n, d) states."""
        walled, (low, high) = box.walls[:, 0], x.aminmax(dim=0)
        self.origin = box.lower.where(walled, (low + high) / 2)
        near = (x - self.origin).kthvalue(int(KNEE * len(x)), 0).values
        self.knee = near.maximum(1e-6 * (high - low)).where(walled, 10 * (high - low))
        super().initialise(self._warped(x)[:50_000], box, eps, generator)
        self.layers[-1].zero_()[:, 1:].normal_(0, 0.01, generator=generator)
        found = Gaussians.fitted(self.standard(x), self.components, generator)
        self.means, self.factors = found.means.repeat(2, 1), torch.cat([found.factors, 2 * found.factors])
        self.shares = torch.cat([found.shares, HALO * found.shares])

    @torch.no_grad()
    def bound_by(self, x: Tensor) -> None:
        """Keep the trained correction from sinking far below its values at these states, where there are none."""
        self.least = self.value(self.inputs(self.standard(x).float())).quantile(0.001).double() - SLACK

    def forward(self, x: Tensor) -> Tensor:
        inputs = self.inputs(self.standard(x).to(x))
        correction = self.value(inputs).maximum(self.least.to(x)) + self.patch_levels(inputs)
        return self.energy * (correction + self.baseline(x).to(x))

    def standard(self, x: Tensor) -> Tensor:
        return super().standard(self._warped(x))

    def baseline(self, x: Tensor) -> Tensor:
        if self._gaussians is None or self._gaussians.means is not self.means:
            self._gaussians = Gaussians(self.means, self.factors, self.shares)
        logs = self._gaussians.log_components(self.standard(x.double()))
        return self._warped(x).cosh().log().sum(1) - log_sum_exp(logs)

    def _warped(self, x: Tensor) -> Tensor:
        return ((x - self.origin) / self.knee).asinh()
