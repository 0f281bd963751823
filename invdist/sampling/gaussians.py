"""Mixtures of many Gaussians, fitted by expectation–maximisation."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments
from invdist.sampling.resampling import allotted

ITERATIONS = 24
# A share of the draws comes from broader twins of each component, which bounds the weights of outlying draws.
TWIN_SHARE, TWIN_WIDENING = 0.15, 2.0


@dataclass(frozen=True, eq=False)
class Gaussians:
    means: Tensor  # (k, d)
    factors: Tensor  # (k, d, d), the covariances' Cholesky factors
    shares: Tensor  # (k,)

    @classmethod
    def fitted(cls, z: Tensor, count: int, generator: torch.Generator, iterations: int = ITERATIONS) -> "Gaussians":
        """Fit to (n, d) points whose variables are each about standard normal, with a fresh batch at each step."""
        lifted = torch.cat([z, torch.ones_like(z[:, :1])], 1)
        if count == 1:
            return cls._matching((lifted.T @ lifted)[None])
        size, cells = max(12_000, 160 * count), Cells.of(z, count, generator)
        rows, columns = torch.triu_indices(lifted.shape[1], lifted.shape[1])
        mixture, sums = None, z.new_zeros(count, lifted.shape[1], lifted.shape[1])
        for iteration in range(iterations):
            found = z.new_zeros(())
            for part in z[torch.randint(len(z), (min(size, len(z)),), generator=generator)].split(2048):
                terms = _monomials(part)
                if mixture is None:
                    owners = torch.nn.functional.one_hot(cells.labels(part), count).double()
                else:
                    owners = _floored(terms @ mixture._coefficients).softmax(1).double()
                found = found + owners.T @ terms
            found = found + sums[:, rows, columns] * (iteration / iterations) ** 2  # Later batches are averaged.
            sums[:, rows, columns] = sums[:, columns, rows] = found
            mixture = cls._matching(sums)
        assert mixture is not None
        return mixture

    @classmethod
    def _matching(cls, sums: Tensor) -> "Gaussians":
        """Match each component's sums of (z, 1)(z, 1)ᵀ. One with few points is drawn towards its own diagonal."""
        (counts, means, covariances), dim = Moments.of_sums(sums, least=1e-3), sums.shape[1] - 1
        doubt = (dim / (dim + counts))[:, None] ** 2
        padding = doubt * covariances.diagonal(dim1=1, dim2=2) + 0.1 * doubt**2 + 1e-8
        return cls(means, torch.linalg.cholesky(covariances + padding.diag_embed()), counts / counts.sum())

    def with_tails(self) -> "Gaussians":
        """Add a broader twin of each component, and one Gaussian over everything."""
        dim = self.means.shape[1]
        everywhere = torch.eye(dim, dtype=torch.float64)[None] * (1 + 1 / dim)
        factors = torch.cat([self.factors, self.factors * (1 + TWIN_WIDENING / dim**0.75), everywhere])
        shares = torch.cat([(1 - TWIN_SHARE) * self.shares, TWIN_SHARE * self.shares, self.shares.new_full((1,), 0.03)])
        return Gaussians(torch.cat([self.means, self.means, 0 * self.means[:1]]), factors, shares / shares.sum())

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws, grouped by component."""
        normals = torch.randn(count, self.means.shape[1], generator=generator).double()
        parts = zip(self.means, self.factors, normals.split(allotted(self.shares, count, generator)), strict=True)
        return torch.cat([mean + normal @ factor.T for mean, factor, normal in parts])

    def log_components(self, z: Tensor) -> Tensor:
        """(n, k)"""
        if len(self.means) > z.shape[1]:
            return _monomials(z) @ self._coefficients
        squares = [((z - mean) @ root.T).square().sum(1) for mean, root in zip(self.means, self._roots, strict=True)]
        return self._heights - torch.stack(squares, 1) / 2

    def log_density(self, z: Tensor) -> Tensor:
        logs = self.log_components(z)
        return logs.amax(1) + _floored(logs).exp_().sum(1).log()

    @cached_property
    def _roots(self) -> Tensor:
        return torch.linalg.inv(self.factors)

    @cached_property
    def _heights(self) -> Tensor:
        volumes = (self.factors.diagonal(dim1=1, dim2=2) * math.sqrt(2 * math.pi)).log().sum(1)
        return self.shares.log() - volumes

    @cached_property
    def _coefficients(self) -> Tensor:
        """(monomials, k): the log of each weighted Gaussian, as a polynomial in z."""
        roots = torch.cat([self._roots, -self._roots @ self.means[:, :, None]], 2)
        forms = -roots.mT @ roots / 2
        forms[:, -1, -1] += self._heights
        rows, columns = torch.triu_indices(*forms.shape[1:])
        return (forms[:, rows, columns] * (2 - (rows == columns).double())).T.contiguous()


def log_sum_exp(logs: Tensor) -> Tensor:
    """Compute `logs.logsumexp(1)`, which is several times slower where most terms underflow."""
    largest = logs.detach().amax(1, keepdim=True).nan_to_num(0, 0, 0)
    total = (logs - largest).clamp(min=-60).exp().sum(1).log() + largest[:, 0]
    return total.masked_fill(logs.amax(1) == -math.inf, -math.inf)


def _monomials(z: Tensor) -> Tensor:
    """List the monomials of degree up to two, in the order of `triu_indices` over (z, 1)."""
    rows = torch.cat([z, torch.ones_like(z[:, :1])], 1).T.contiguous()
    return torch.cat([rows[k] * rows[k:] for k in range(len(rows))]).T


def _floored(logs: Tensor) -> Tensor:
    """Subtract each row's largest, in single precision, and stay clear of slow denormal numbers."""
    return (logs - logs.amax(1, keepdim=True)).float().clamp_(min=-60)
