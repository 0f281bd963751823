"""A mixture of Gaussians, in coordinates in which each variable alone is about normal.

The warp takes care of walls, skew and scale, one variable at a time, and leaves the Gaussians only their dependence.
In many dimensions each region has a warp of its own: one that spans two wells fits neither, in every variable at once.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from invdist.box import Box
from invdist.sampling.cells import Cells
from invdist.sampling.gaussians import Gaussians
from invdist.sampling.resampling import allotted
from invdist.settings import dimensions

LEVELS = torch.linspace(-3, 3, 25, dtype=torch.float64)  # The normal scores at which a warp has its knots.
EDGE = 1e-14  # Of the box's width. Closer to a side than this, the unit interval has no digits left.
CONSIDERED = 120_000
ITERATIONS = 12  # Few, as a proposal only has to come near the density.


@dataclass(frozen=True, eq=False)
class WarpedMixture:
    knots: Tensor  # (regions, d, levels): where each variable's probit, over the box, reaches each of the `LEVELS`.
    means: Tensor  # (regions, k, d)
    factors: Tensor  # (regions, k, d, d)
    shares: Tensor  # (regions, k)
    box: Box

    @classmethod
    def fitted(cls, x: Tensor, box: Box, generator: torch.Generator) -> "WarpedMixture":
        """Fit to these (n, d) states, with broader tails than they have."""
        x, least = x[torch.randperm(len(x), generator=generator)[:CONSIDERED]], 20 * box.dim
        regions, count = next((regions, count) for most, regions, count in dimensions.MIXTURE_SIZES if box.dim <= most)
        labels = Cells.of(x, max(1, min(regions, len(x) // (10 * least))), generator).labels(x)
        groups = [_probit(x[labels == k], box) for k in labels.unique() if (labels == k).sum() >= min(least, len(x))]
        count, knots, parts = max(1, min(count, len(x) // len(groups) // least)), [], []
        for probits in groups:
            places = probits[:40_000].T.sort().values[:, (ndtr(LEVELS) * min(len(probits), 40_000)).long()]
            knots.append(places + 1e-3 * (places[:, -1:] - places[:, :1] + 1e-9) * LEVELS)  # Ties would be atoms.
            normal = _mapped(probits, knots[-1], LEVELS)[0]
            parts.append(Gaussians.fitted(normal, count, generator, ITERATIONS).with_tails())
        shares = torch.stack([len(group) * part.shares for group, part in zip(groups, parts, strict=True)])
        means, factors = torch.stack([part.means for part in parts]), torch.stack([part.factors for part in parts])
        return cls(torch.stack(knots), means, factors, shares / shares.sum(), box)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws, grouped by component."""
        sizes = allotted(self.shares.sum(1), count, generator)
        regions = zip(self.knots, self._parts, sizes, strict=True)
        probits = torch.cat([_mapped(part.sample(size, generator), LEVELS, knots)[0] for knots, part, size in regions])
        return ndtr(probits).clamp_(EDGE, 1 - EDGE).mul_(self.box.widths).add_(self.box.lower)

    def log_density(self, x: Tensor) -> Tensor:
        constant = self.box.dim / 2 * math.log(2 * math.pi) - self.box.widths.log().sum()
        values = []
        for probits in (_probit(part, self.box) for part in x.split(2048)):
            warped = (_mapped(probits, knots, LEVELS) for knots in self.knots)
            logs = [part.log_density(z) + log_slope for part, (z, log_slope) in zip(self._parts, warped, strict=True)]
            values.append((torch.stack(logs, 1) + self.shares.sum(1).log()).logsumexp(1) + probits.square().sum(1) / 2)
        return torch.cat(values) + constant

    @cached_property
    def _parts(self) -> list[Gaussians]:
        return [Gaussians(m, f, s / s.sum()) for m, f, s in zip(self.means, self.factors, self.shares, strict=True)]


def _probit(x: Tensor, box: Box) -> Tensor:
    return ndtri(((x - box.lower) / box.widths).clamp(EDGE, 1 - EDGE))


def _mapped(values: Tensor, knots: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    from invdist.sampling.broken_lines import interpolated  # Numba takes a while to import.

    arrays = (part.contiguous().numpy() for part in (values, *torch.broadcast_tensors(knots, images)))
    mapped, log_slopes = interpolated(*arrays)
    return torch.from_numpy(mapped), torch.from_numpy(log_slopes)
