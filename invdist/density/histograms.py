"""Histograms of p with their variances: from weighted draws or by quadrature, combined, and smoothed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from invdist.density.normalised import Density

NODES = (4, 3)  # Of two quadrature rules, along each side of a bin. Their difference is the error.
ACROSS = 128  # Cells of a variable that is integrated out.
KERNELS = (4, 2.8, 2, 1.4, 1, 0.7)  # Widths, in bins.
ENOUGH = 400  # Effective draws: log p is then known to 0.05.
LEEWAY = 6  # In log p: how far the estimate may lie below a plain kernel's. It may lie half as far above.
CHANCE = 3  # Standard errors by which a bin's draws may fall short of its density. Its square may fall to none.
COVERED = 0.25  # The share of the bins about a point that must hold draws, for p to count as known there.


class Histogram(NamedTuple):
    heights: np.ndarray
    variances: np.ndarray

    @classmethod
    def of_draws(
        cls, values: np.ndarray, weights: np.ndarray, edges: Sequence[np.ndarray], periods: np.ndarray
    ) -> "Histogram":
        """`values` are the draws' (n, axes) coordinates, and `periods` has 0 for an axis that is no angle."""
        shape, steps = tuple(len(edge) - 1 for edge in edges), [edge[1] - edge[0] for edge in edges]
        offsets = values - [edge[0] for edge in edges]
        places = np.mod(offsets, periods, out=offsets, where=periods > 0) / steps
        inside = ((places >= 0) & (places <= shape)).all(1)
        cells = np.ravel_multi_index(tuple(places[inside].astype(int).T), shape, mode="clip")
        shares = weights[inside] / np.prod(steps)
        return cls(*(np.bincount(cells, shares**power, np.prod(shape)).reshape(shape) for power in (1, 2)))

    @classmethod
    @torch.no_grad()
    def by_quadrature(cls, density: Density, axes: list[int], edges: Sequence[np.ndarray]) -> "Histogram":
        """Integrate the density over the bins of one or two variables."""
        box, order = density.support, axes + [k for k in range(density.support.dim) if k not in axes]
        edges = [
            *edges,
            *(np.linspace(box.lower[k].item(), box.upper[k].item(), ACROSS + 1) for k in order[len(axes) :]),
        ]
        found = []
        for count in NODES:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            ticks = [(edge[:-1, None] + (nodes + 1) / 2 * np.diff(edge)[:, None]).ravel() for edge in edges]
            x = torch.from_numpy(np.stack(np.meshgrid(*ticks, indexing="ij"), -1)[..., np.argsort(order)])
            x = box.wrap(x.reshape(-1, box.dim))
            p = (-density.potential(x) / density.eps - density.log_normaliser.value).exp().where(box.contains(x), 0)
            means = p.nan_to_num(0).numpy().reshape([size for edge in edges for size in (len(edge) - 1, count)])
            for axis in range(len(edges)):
                means = np.tensordot(means, weights / 2, (axis + 1, 0))
            found.append(means if len(axes) == box.dim else means @ np.diff(edges[-1]))
        return cls(found[0], (found[0] - found[1]) ** 2 + (1e-6 * found[0]) ** 2)

    @property
    def counts(self) -> np.ndarray:
        """The number of equal draws that would give each bin its relative error."""
        return self.heights**2 / self.variances.clip(1e-300)

    def combined(self, other: "Histogram") -> "Histogram":
        """Each bin leans on the estimate that has more draws around it."""
        own, others = (gaussian_filter(np.log1p(part.counts), 0.5) for part in (self, other))
        share = np.expm1(own) / (np.expm1(own) + np.expm1(others)).clip(1e-300)
        heights = share * self.heights + (1 - share) * other.heights
        return Histogram(heights, share**2 * self.variances + (1 - share) ** 2 * other.variances)

    def smoothed(self, periodic: Sequence[bool]) -> np.ndarray:
        """Smooth with the narrowest Gaussian kernel that holds enough draws at each point; 0 where there are none.

        A kernel would flatten a steep slope. So a first guess is smoothed in the logarithm, and only the histogram's
        ratio to the estimate so far is smoothed as it is, which keeps the means.
        """
        modes, heights = ["wrap" if wraps else "reflect" for wraps in periodic], self.heights
        seen, logs, estimate = (heights > 0).astype(float), np.log(heights.clip(1e-140)), np.zeros_like(heights)
        # A bin whose only draw has a negligible weight is a pit in the logarithm, about which the estimate would ring.
        narrow, wide = (np.log(gaussian_filter(heights, width, mode=modes).clip(1e-140)) for width in (1, 2))
        least, most = narrow - LEEWAY, wide + LEEWAY / 2
        useful = seen * (logs > least)
        for width in (4, 4, 2, 2, 2, 2, 2, 2):
            coverage = gaussian_filter(useful, width, mode=modes).clip(1e-9)
            estimate += gaussian_filter(useful * (logs - estimate), width, mode=modes) / coverage
        for kernel in KERNELS:
            estimate = estimate.clip(least, most)
            smooth = np.exp(estimate)
            ratio = gaussian_filter(heights / smooth, kernel, mode=modes).clip(1e-3)
            # The square of a Gaussian kernel is a narrower one.
            variance = gaussian_filter(self.variances / smooth**2, kernel / np.sqrt(2), mode=modes)
            draws = ratio**2 / variance.clip(1e-9) * (2 * np.sqrt(np.pi) * kernel) ** len(modes)
            estimate += draws / (draws + ENOUGH * (KERNELS[-1] / kernel) ** 2) * np.log(ratio)
        estimate = estimate.clip(least, most)
        estimate += self.counts**2 / (self.counts**2 + ENOUGH**2 / 16) * (np.log(heights.clip(1e-300)) - estimate)
        covered = (gaussian_filter(seen, 2, mode=modes) > COVERED) | (self.counts > 10)
        # Beside a well that is narrower than a bin, the bins' own emptiness outweighs any smoothness.
        one_draw = gaussian_filter(self.variances, 2, mode=modes) / gaussian_filter(heights, 2, mode=modes).clip(1e-300)
        result = np.exp(estimate).clip(max=heights + CHANCE * (np.sqrt(self.variances) + CHANCE * one_draw)) * covered
        return result * heights.sum() / max(result.sum(), 1e-300)
