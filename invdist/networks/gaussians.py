"""A potential whose density is a mixture of Gaussians, which costs little in any number of variables."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from invdist.networks.stored import StoredNetwork


class MixturePotential(StoredNetwork):
    """V = −energy · log Σ share · N(z; mean, covariance), with z = (x − centre) / spread.

    An angle is measured from each mean the short way round. `theta` has one row for each component: the log of its
    share, its mean, and the matrix that whitens it.

    Args:
        periods: Each variable's, or 0.
        components: Their number.
    """

    centre: Tensor
    spread: Tensor
    energy: Tensor

    def __init__(self, periods: Sequence[float], components: int) -> None:
        super().__init__()
        self.periods, self.components, dim = list(periods), components, len(periods)
        for name, shape in {"centre": (dim,), "spread": (dim,), "energy": ()}.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        theta = torch.zeros(components * (1 + dim + dim**2), dtype=torch.float64)
        self.theta = nn.Parameter(theta, requires_grad=False)

    def shape(self) -> dict[str, Any]:
        return {"periods": self.periods, "components": self.components}

    def with_components(self, shares: Tensor, means: Tensor, covariances: Tensor) -> "MixturePotential":
        """Another mixture, in the same units of z."""
        other = MixturePotential(self.periods, len(shares))
        other.centre, other.spread, other.energy = self.centre, self.spread, self.energy
        whitening = torch.linalg.inv(torch.linalg.cholesky(covariances)).mT
        other.theta.data = torch.cat([shares.log()[:, None], means, whitening.flatten(1)], 1).flatten()
        return other

    def unpack(self) -> tuple[Tensor, Tensor, Tensor]:
        """The logs of the shares (k, 1), the means (k, d) and the upper triangular whitenings (k, d, d)."""
        dim = len(self.periods)
        log_shares, means, whitening = self.theta.view(self.components, -1).split([1, dim, dim**2], 1)
        return log_shares, means, whitening.view(-1, dim, dim)

    def offsets(self, x: Tensor) -> Tensor:
        """(k, n, d): z less each mean."""
        return self.shortest((x - self.centre) / self.spread - self.unpack()[1][:, None])

    def shortest(self, offsets: Tensor) -> Tensor:
        """Take the angles in differences of z the short way round."""
        if not any(self.periods):
            return offsets
        periods = offsets.new_tensor(self.periods) / self.spread
        return offsets - periods * (offsets / periods.where(periods > 0, 1)).round()

    def log_components(self, offsets: Tensor) -> Tensor:
        """(k, n): the log of each component's part of the density of x."""
        log_shares, _, whitening = self.unpack()
        heights = whitening.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) + log_shares
        return heights - (offsets @ whitening).square().sum(2) / 2 - (math.sqrt(2 * math.pi) * self.spread).log().sum()

    def forward(self, x: Tensor) -> Tensor:
        return -self.energy * self.log_components(self.offsets(x)).logsumexp(0)
