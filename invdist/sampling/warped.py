"""A mixture of many Gaussians, in coordinates in which each variable alone is about normal.

The warp takes care of walls, skew and scale, one variable at a time, and leaves the mixture only their dependence.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from invdist.box import Box
from invdist.simulation.cells import Cells

LEVELS = torch.linspace(-3, 3, 25, dtype=torch.float64)  # The normal scores at which the warp has its knots.
EDGE = 1e-14  # Of the box's width. Closer to a side than this, the unit interval has no digits left.
ITERATIONS = 24
# A share of the draws comes from broader twins of each component, which bounds the weights of outlying draws.
TWIN_SHARE, TWIN_WIDENING = 0.15, 2.0


@dataclass(frozen=True, eq=False)
class WarpedMixture:
    knots: Tensor  # (d, levels): where each variable's probit, over the box, reaches each of the `LEVELS`.
    means: Tensor  # (k, d)
    factors: Tensor  # (k, d, d), the covariances' Cholesky factors
    shares: Tensor  # (k,)
    box: Box

    @classmethod
    def fitted(cls, x: Tensor, box: Box, components: int, generator: torch.Generator) -> "WarpedMixture":
        """By expectation–maximisation on fresh batches of these (n, d) states, and then given tails."""
        dim, batch = box.dim, min(len(x), max(16_000, 160 * components, 500 * box.dim))
        components = max(1, min(components, len(x) // (20 * dim)))
        probits = _probit(x[torch.randint(len(x), (100_000,), generator=generator)], box).sort(0).values
        knots = probits[(ndtr(LEVELS) * len(probits)).long()].T
        knots = (knots + 1e-4 * (knots[:, -1:] - knots[:, :1] + 1e-9) * LEVELS).contiguous()  # Ties would be atoms.
        unit = torch.eye(dim, dtype=torch.float64)
        mixture = cls(knots, 0 * unit[:1], unit[None], unit[0, :1], box)
        moments = unit.new_zeros(())
        for iteration in range(ITERATIONS):
            z = mixture.warp(x[torch.randint(len(x), (batch,), generator=generator)])[0]
            cells = None if iteration else Cells.of(z, components, generator)
            found = unit.new_zeros(())
            for part in z.split(2048):
                terms = _monomials(part)
                if cells is None:
                    owners = _floored(terms @ mixture._coefficients).softmax(1).double()
                else:
                    owners = torch.nn.functional.one_hot(cells.labels(part), components).double()
                found = found + owners.T @ terms
            moments = found + moments * (iteration / ITERATIONS) ** 2  # Later batches are averaged, to quieten them.
            mixture = mixture._matching(moments)
        return mixture._with_tails()

    def warp(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The normal scores z, and log |dz/dx|."""
        probits = _probit(x, self.box)
        z, slopes = _interpolated(probits, self.knots, LEVELS.expand_as(self.knots))
        constant = self.box.dim / 2 * math.log(2 * math.pi) - self.box.widths.log().sum()
        return z, (slopes.log() + probits.square() / 2).sum(1) + constant

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws, grouped by component."""
        ends = (self.shares.cumsum(0) * count + torch.rand((), generator=generator)).long().clamp(max=count)[:-1]
        normals = torch.randn(count, self.box.dim, generator=generator).double().tensor_split(ends)
        z = torch.cat([mean + n @ factor.T for mean, factor, n in zip(self.means, self.factors, normals, strict=True)])
        knots = (LEVELS.expand_as(self.knots).contiguous(), self.knots)
        unit = torch.cat([ndtr(_interpolated(part, *knots)[0]) for part in z.split(4096)])
        return self.box.lower + self.box.widths * unit.clamp(EDGE, 1 - EDGE)

    def log_density(self, x: Tensor) -> Tensor:
        parts = []
        for part in x.split(2048):
            z, log_slope = self.warp(part)
            logs = _monomials(z) @ self._coefficients
            parts.append(logs.amax(1) + _floored(logs).exp_().sum(1).log() + log_slope)
        return torch.cat(parts)

    @cached_property
    def _coefficients(self) -> Tensor:
        """(monomials, k): the log of each weighted Gaussian, as a polynomial in z."""
        dim, precisions = self.box.dim, torch.cholesky_inverse(self.factors)
        lift = torch.cat([torch.eye(dim).expand_as(precisions), -self.means[:, :, None]], 2)
        forms = -lift.mT @ precisions @ lift / 2
        volumes = self.factors.diagonal(dim1=1, dim2=2).log().sum(1) + dim / 2 * math.log(2 * math.pi)
        forms[:, dim, dim] += self.shares.log() - volumes
        rows, columns = torch.triu_indices(dim + 1, dim + 1)
        return (forms[:, rows, columns] * (2 - (rows == columns).double())).T.contiguous()

    def _matching(self, moments: Tensor) -> "WarpedMixture":
        """The components with these sums of monomials, each drawn a little towards its own diagonal."""
        dim = self.box.dim
        rows, columns = torch.triu_indices(dim + 1, dim + 1)
        sums = moments.new_zeros(len(moments), dim + 1, dim + 1)
        sums[:, rows, columns] = sums[:, columns, rows] = moments
        counts = sums[:, dim, dim] + 1e-3
        means = sums[:, dim, :dim] / counts[:, None]
        covariances = sums[:, :dim, :dim] / counts[:, None, None] - means[:, :, None] * means[:, None]
        doubt = (dim / (dim + counts))[:, None] ** 2
        padding = doubt * covariances.diagonal(dim1=1, dim2=2) + 0.1 * doubt**2 + 1e-8
        factors = torch.linalg.cholesky(covariances + padding.diag_embed())
        return replace(self, means=means, factors=factors, shares=counts / counts.sum())

    def _with_tails(self) -> "WarpedMixture":
        dim = self.box.dim
        broader = self.factors * (1 + TWIN_WIDENING / dim**0.75)
        everywhere = torch.eye(dim, dtype=torch.float64)[None] * (1 + 0.5 / dim**0.5)
        shares = torch.cat([(1 - TWIN_SHARE) * self.shares, TWIN_SHARE * self.shares, self.shares.new_full((1,), 0.03)])
        means = torch.cat([self.means, self.means, 0 * self.means[:1]])
        factors = torch.cat([self.factors, broader, everywhere])
        return replace(self, means=means, factors=factors, shares=shares / shares.sum())


def components_for(dim: int) -> int:
    """Enough to follow a winding curve in a few dimensions. In many, each one's covariance takes much data and time."""
    return min(16 * dim, 64, max(16, 800 // dim))


def _probit(x: Tensor, box: Box) -> Tensor:
    return ndtri(((x - box.lower) / box.widths).clamp(EDGE, 1 - EDGE))


def _interpolated(values: Tensor, knots: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """A broken line for each column, and its slope. The end pieces go on for ever."""
    columns = values.T.contiguous()
    piece = (torch.searchsorted(knots, columns) - 1).clamp(0, knots.shape[1] - 2)
    slopes = (images.diff() / knots.diff()).gather(1, piece)
    return (images.gather(1, piece) + slopes * (columns - knots.gather(1, piece))).T, slopes.T


def _monomials(z: Tensor) -> Tensor:
    """Those of degree up to two, in the order of `triu_indices` over (z, 1)."""
    rows = torch.cat([z, torch.ones_like(z[:, :1])], 1).T.contiguous()
    return torch.cat([rows[k] * rows[k:] for k in range(len(rows))]).T


def _floored(logs: Tensor) -> Tensor:
    """Less each row's largest, in single precision, and kept from the denormal numbers that slow a processor down."""
    return (logs - logs.amax(1, keepdim=True)).float().clamp_(min=-60)
