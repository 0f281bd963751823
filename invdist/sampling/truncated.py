"""A mixture of Gaussians cut off at a box, with an exact density: the proposal for importance sampling."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from invdist.box import Box


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each coordinate is cut off given those before it (the GHK method), so no draw is lost in any dimension.

    An angle is cut off half a period from its component's mean, wherever the box's own period begins.
    """

    means: Tensor  # (k, d)
    factors: Tensor  # (k, d, d), the covariances' Cholesky factors
    shares: Tensor  # (k,)
    box: Box

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Quasi-random draws, grouped by component."""
        seed = int(torch.randint(2**31, (), generator=generator))
        uniform = torch.quasirandom.SobolEngine(self.box.dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
        ends = (self.shares.cumsum(0) * count).round().long()[:-1]
        draws = []
        for mean, factor, u in zip(self.means, self.factors, uniform.tensor_split(ends), strict=True):
            normal = torch.zeros_like(u)
            for i in range(self.box.dim):
                low, high = self._quantiles(mean[i] + normal @ factor[i], factor[i, i], mean, i)
                normal[:, i] = ndtri((low + u[:, i] * (high - low)).clamp(1e-15, 1 - 1e-15))
            draws.append(mean + normal @ factor.T)
        return self.box.wrap(torch.cat(draws)).clamp(self.box.lower, self.box.upper)

    def log_components(self, x: Tensor) -> Tensor:
        """(n, k): the log of each component's part of the density."""
        columns = []
        for mean, factor, share in zip(self.means, self.factors, self.shares, strict=True):
            spread = factor.diagonal()
            near = self._around(mean, x)
            normal = torch.linalg.solve_triangular(factor.T, near - mean, upper=True, left=False)
            low, high = self._quantiles(near - normal * spread, spread, mean, slice(None))
            kept = (high - low).clamp(min=1e-15).log().sum(1)
            columns.append(share.log() - normal.square().sum(1) / 2 - spread.log().sum() - kept)
        return torch.stack(columns, 1) - self.box.dim / 2 * math.log(2 * math.pi)

    def log_density(self, x: Tensor) -> Tensor:
        return self.log_components(x).logsumexp(1)

    def refitted(self, x: Tensor, log_weights: Tensor, inflation: float) -> "Mixture":
        """Match each component to the weighted points it is responsible for, as far as they can support it."""
        shared = self.log_components(x).log_softmax(1) + log_weights[:, None]
        means, factors = self.means.clone(), self.factors.clone()
        for k, column in enumerate(shared.T):
            if not column.isfinite().any():
                continue
            weights = column.softmax(0)
            effective = 1 / float(weights.square().sum())
            trust = effective / (effective + 4 * self.box.dim)
            near = self._around(means[k], x)
            mean = weights @ near
            covariance = inflation * (weights[:, None] * (near - mean)).T @ (near - mean)
            means[k] = means[k].lerp(mean, effective / (effective + 4))
            factors[k] = torch.linalg.cholesky((factors[k] @ factors[k].T).lerp(covariance, trust))
        return Mixture(means, factors, self.shares, self.box)

    def with_tails(self) -> "Mixture":
        """Give a quarter of each component to a broader twin, which bounds the weights of outlying draws."""
        broader = self.factors * (1 + 1.5 / self.box.dim**0.5)
        shares = torch.cat([0.75 * self.shares, 0.25 * self.shares])
        return Mixture(self.means.repeat(2, 1), torch.cat([self.factors, broader]), shares, self.box)

    def _around(self, mean: Tensor, x: Tensor) -> Tensor:
        """The same states, with their angles within half a period of the mean's."""
        return mean + self.box.shortest(x - mean) if self.box.has_angles else x

    def _quantiles(self, centre: Tensor, spread: Tensor, mean: Tensor, axis: int | slice) -> tuple[Tensor, Tensor]:
        box = self.box
        shift = (mean - box.centre).where(box.periodic, 0)
        return ndtr(((box.lower + shift)[axis] - centre) / spread), ndtr(((box.upper + shift)[axis] - centre) / spread)
