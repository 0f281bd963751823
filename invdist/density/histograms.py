"""Histograms of p with their variances: from weighted draws or by quadrature, combined, and smoothed."""

import math
from collections.abc import Sequence
from functools import reduce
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
STRETCHES = 30  # Of an axis. A heavy draw is sought over one of them, however fine the bins.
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
        values, weights = unrolled(values, weights, edges, periods)
        places = (values - [edge[0] for edge in edges]) / steps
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
        # A rule would not see a wall that lies just inside a bin, so the bins end at it.
        whole = [np.diff(edge) for edge in edges[: len(axes)]]
        ends = [(-np.inf, np.inf) if box.periodic[k] else (float(box.lower[k]), float(box.upper[k])) for k in order]
        edges, found = [edge.clip(*end) for edge, end in zip(edges, ends, strict=True)], []
        inside = reduce(np.multiply.outer, [np.diff(edge) / widths for edge, widths in zip(edges, whole, strict=False)])
        for count in NODES:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            ticks = [(edge[:-1, None] + (nodes + 1) / 2 * np.diff(edge)[:, None]).ravel() for edge in edges]
            x = torch.from_numpy(np.stack(np.meshgrid(*ticks, indexing="ij"), -1)[..., np.argsort(order)])
            x = box.wrap(x.reshape(-1, box.dim))
            p = (-density.potential(x) / density.eps - density.log_normaliser.value).exp().where(box.contains(x), 0)
            means = p.nan_to_num(0).numpy().reshape([size for edge in edges for size in (len(edge) - 1, count)])
            for axis in range(len(edges)):
                means = np.tensordot(means, weights / 2, (axis + 1, 0))
            found.append(inside * (means if len(axes) == box.dim else means @ np.diff(edges[-1])))
        return cls(found[0], (found[0] - found[1]) ** 2 + (1e-6 * found[0]) ** 2)

    @property
    def counts(self) -> np.ndarray:
        """The number of equal draws that would give each bin its relative error."""
        return self.heights**2 / self.variances.clip(1e-300)

    def errors(self, periodic: Sequence[bool], typical: float) -> np.ndarray:
        """Compute standard errors. A bin with few draws may lack some, as heavy as those around it or as `typical`."""
        lacking = self._one_draw(_modes(periodic), max(2, len(self.heights) / STRETCHES))
        lacking = np.where(lacking > 0, lacking, lacking[lacking > 0].min() if lacking.any() else typical)
        return np.hypot(np.sqrt(self.variances), lacking / (1 + self.counts))

    def _one_draw(self, modes: list[str], width: float = 2) -> np.ndarray:
        """Estimate the height that one draw gives a bin, from those in so many bins around; 0 if there are none."""
        variances, heights = (gaussian_filter(part, width, mode=modes) for part in (self.variances, self.heights))
        return variances / heights.clip(1e-300)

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
        modes, heights = _modes(periodic), self.heights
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
        allowed = heights + CHANCE * (np.sqrt(self.variances) + CHANCE * self._one_draw(modes))
        result = np.exp(estimate).clip(max=allowed) * covered
        return result * heights.sum() / max(result.sum(), 1e-300)


def unrolled(
    values: np.ndarray, weights: np.ndarray, edges: Sequence[np.ndarray], periods: Sequence[float] | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat weighted (n, axes) points in each period that the bins reach into. An axis that is no angle has 0."""
    for axis, (edge, period) in enumerate(zip(edges, periods, strict=True)):
        if period:
            turns, size = math.ceil(np.ptp(edge) / period - 1e-9), len(values)
            values, weights = np.tile(values, (turns, 1)), np.tile(weights, turns)
            values[:, axis] = edge[0] + (values[:, axis] - edge[0]) % period + period * np.arange(turns).repeat(size)
    return values, weights


def _modes(periodic: Sequence[bool]) -> list[str]:
    return ["wrap" if wraps else "reflect" for wraps in periodic]
