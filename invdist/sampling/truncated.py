"""A mixture of Gaussians cut off at a box, with an exact density: the proposal for importance sampling."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from invdist.box import Box
from invdist.sampling.gaussians import log_sum_exp
from invdist.sampling.moments import Moments
from invdist.settings import dimensions

CACHED_NUMBERS = 2**18  # In one batch, so that it stays in the processor's cache.
FEWEST_ROWS = 96  # With fewer, the time would go on reading the components.
NEGLIGIBLE = 18.0  # In the log of a component, below the largest.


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
        if self.box.dim > dimensions.QUASI_RANDOM:
            uniform[:, dimensions.QUASI_RANDOM :].uniform_(generator=generator)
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
        """Compute it differentiably. The cut is worked out only for the components that matter at each state."""
        size = max(FEWEST_ROWS, CACHED_NUMBERS // self.means.numel())
        if x.requires_grad and torch.is_grad_enabled():
            return torch.cat([self._log_density(part) for part in x.split(size)])
        values = x.new_empty(len(x))  # Many small results, between large temporaries, would fragment the heap.
        for part, place in zip(x.split(size), values.split(size), strict=True):
            place.copy_(self._log_density(part))
        return values

    def _log_density(self, x: Tensor) -> Tensor:
        (whitening, heights, cuts), (shifts, joined) = self._terms, self._affine
        spreads, capped = self.factors.diagonal(dim1=1, dim2=2), self._cut_sides[1].nonzero()[:, 0]
        if self.box.has_angles:
            normal = (self.box.shortest(x - self.means[:, None]) @ whitening).transpose(0, 1)
        else:
            normal = torch.addmm(shifts, x, joined).view(-1, *self.means.shape)
        if not self._cut_sides.any():
            return log_sum_exp(heights - torch.linalg.vecdot(normal, normal) / 2)
        if self.box.dim > dimensions.UNCOMPILED and not (normal.requires_grad or self.box.has_angles):
            from invdist.sampling.cut_gaussians import log_sums  # Numba takes a while to import.

            ends = torch.stack([self.box.lower, self.box.upper.where(self._cut_sides[1], math.inf)])
            arrays = (each.detach().contiguous().numpy() for each in (normal, x, ends, spreads, heights, cuts))
            return torch.from_numpy(log_sums(*arrays, NEGLIGIBLE))
        logs = heights - torch.linalg.vecdot(normal, normal) / 2
        # A variable whose centre lies far behind the wall is cut by about a Gaussian's tail more than usual.
        behind = torch.addcdiv(normal.detach(), (self.box.lower - x.detach())[:, None], spreads).clamp_(0, 8.3)
        least = (logs.detach() + torch.linalg.vecdot(behind, behind) / 2).nan_to_num(-math.inf)
        rows, k = (least - cuts >= least.amax(1, keepdim=True) - NEGLIGIBLE).nonzero().T
        if self.box.has_angles:
            centres = self._around(self.means[k], x[rows]) - normal[rows, k] * spreads[k]
            low, high = self._quantiles(centres, spreads[k], self.means[k], slice(None))
            kept = high - low
        else:  # Most variables are amounts, which come near only their lower side.
            above = (x - self.box.lower)[rows] / spreads[k] - normal[rows, k]
            beyond = ndtr(above[:, capped] - self.box.widths[capped] / spreads[:, capped][k])
            kept = ndtr(above).index_add(1, capped, beyond, alpha=-1)
        exact = logs[rows, k] - kept.clamp(min=1e-15).log().sum(1)
        return log_sum_exp(torch.full_like(logs, -math.inf).index_put((rows, k), exact))

    @cached_property
    def _cut_sides(self) -> Tensor:
        """(2, d): whether any component reaches each lower side, and each upper one."""
        gaps = torch.stack([self.means - self.box.lower, self.box.upper - self.means])
        return (gaps < 4.5 * self.factors.norm(dim=2)).any(1)

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor]:
        """The shift and the matrix that whiten a state for all the components at once."""
        whitening = self._terms[0]
        return -(self.means[:, None] @ whitening).flatten(), whitening.transpose(0, 1).flatten(1)

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's whitening matrix, the log of its peak, and that of its share inside the box, roughly."""
        spreads = self.factors.diagonal(dim1=1, dim2=2)
        whitening = torch.linalg.inv(self.factors).mT.contiguous()
        normal, cuts = torch.zeros_like(self.means), torch.zeros_like(self.shares)
        for i in range(self.box.dim):  # At each variable's median, given those before it.
            centres = self.means[:, i] + torch.linalg.vecdot(normal, self.factors[:, i])
            low, high = self._quantiles(centres, spreads[:, i], self.means, i)
            normal[:, i] = ndtri(((low + high) / 2).clamp(1e-15, 1 - 1e-15))
            cuts += (high - low).clamp(min=1e-15).log()
        return whitening, self.shares.log() - (spreads * math.sqrt(2 * math.pi)).log().sum(1), cuts

    @classmethod
    def matching(cls, means: Tensor, covariances: Tensor, shares: Tensor, box: Box) -> "Mixture":
        """The components that have these moments once they are cut off.

        Each variable's law, given those before it, is matched exactly at their means, and to first order around them.
        """
        factors = torch.linalg.cholesky(covariances)
        spreads = factors.diagonal(dim1=1, dim2=2)
        gaps = (torch.stack([means - box.lower, box.upper - means]) / spreads).where(~box.periodic, math.inf)
        gap, side = gaps.min(0)
        # A normal law that is cut t deviations below its centre has its mean this many of its own from the cut.
        t = torch.linspace(-1, 8, 901, dtype=means.dtype)  # Below −1, the first order would overshoot.
        hazard = (-(t**2) / 2).exp() / math.sqrt(2 * math.pi) / ndtr(t)
        narrowing = (1 - hazard * (t + hazard)).sqrt()
        row = torch.searchsorted((t + hazard) / narrowing, gap.contiguous()).clamp(max=len(t) - 1)
        wider = (spreads / narrowing[row]).minimum(gap * spreads / (t + hazard)[row])
        centres = means - (1 - 2 * side) * wider * hazard[row]
        identity = torch.eye(box.dim, dtype=means.dtype)
        slopes = (identity - spreads[:, :, None] * torch.linalg.inv(factors)) / narrowing[row, None] ** 2
        chain = torch.linalg.inv(identity - slopes.tril(-1))
        centres = chain @ (centres[:, :, None] - slopes.tril(-1) @ means[:, :, None])
        return cls(centres[:, :, 0], (chain * wider[:, None]).tril(), shares, box)

    def refitted(self, x: Tensor, log_weights: Tensor, inflation: float) -> "Mixture":
        """Match each component to the weighted points it is responsible for, as far as they can support it."""
        shares = (self.log_components(x).log_softmax(1) + log_weights[:, None]).softmax(0).nan_to_num(0)
        _, means, covariances = (part.nan_to_num(0) for part in Moments.of(x, shares, self.means, self.box.shortest))
        effective = shares.square().sum(0).reciprocal().nan_to_num(0, 0)
        found = Moments(effective, means, inflation * covariances).shrunk(
            self.factors @ self.factors.mT, 4 * x.shape[1]
        )
        means = self.means.lerp(means, (effective / (effective + 4))[:, None])
        return Mixture(means, torch.linalg.cholesky(found.covariances), self.shares, self.box)

    def with_tails(self) -> "Mixture":
        """Give a quarter of each component to a broader twin, which bounds the weights of outlying draws."""
        broader = self.factors * (1 + 1.5 / self.box.dim**0.5)
        shares = torch.cat([0.75 * self.shares, 0.25 * self.shares])
        return Mixture(self.means.repeat(2, 1), torch.cat([self.factors, broader]), shares, self.box)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Add the other's components, which get this share."""
        shares = torch.cat([(1 - share) * self.shares, share * other.shares])
        return Mixture(torch.cat([self.means, other.means]), torch.cat([self.factors, other.factors]), shares, self.box)

    def widened(self, directions: Tensor, factor: float) -> "Mixture":
        """Widen by a factor along (d, k) directions, and keep the law of the rest given those."""
        along = torch.linalg.qr(self.factors.mT @ directions).Q
        roots = self.factors @ (torch.eye(self.box.dim) + (factor - 1) * along @ along.mT)
        return Mixture(self.means, torch.linalg.cholesky(roots @ roots.mT), self.shares, self.box)

    def _around(self, mean: Tensor, x: Tensor) -> Tensor:
        """The same states, with their angles within half a period of the mean's."""
        return mean + self.box.shortest(x - mean) if self.box.has_angles else x

    def _quantiles(self, centre: Tensor, spread: Tensor, mean: Tensor, axis: int | slice) -> tuple[Tensor, Tensor]:
        box = self.box
        shift = (mean - box.centre).where(box.periodic, 0) if box.has_angles else 0
        lower, upper = (box.lower + shift)[..., axis], (box.upper + shift)[..., axis]
        return ndtr((lower - centre) / spread), ndtr((upper - centre) / spread)
