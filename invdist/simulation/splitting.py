"""The weighted ensemble of Huber and Kim (1996): walkers are split and merged, so that rare states get their share."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from invdist.simulation.simulator import Simulator


class WeightedEnsemble:
    """Walkers `x` with `weights`. Weighted means over them are unbiased for the process, whatever the bins.

    Args:
        simulator: Moves the walkers.
        x: (n, d), where they start.
        weights: (n,), equal by default.
    """

    def __init__(self, simulator: Simulator, x: Tensor, weights: Tensor | None = None) -> None:
        self.simulator, self.x = simulator, x
        self.weights = torch.full((len(x),), 1 / len(x), dtype=torch.float64) if weights is None else weights

    def advance(self, interval: float, generator: torch.Generator) -> Tensor:
        """Move every walker on. Returns a mask of those that are left, since a lost one is dropped."""
        x = self.simulator.run(self.x, interval, 1, generator)[0]
        left = ~x.isnan().any(1)
        self.x, self.weights = x[left], self.weights[left]
        return left

    def resample(self, bins: Tensor, each: int, generator: torch.Generator) -> Tensor:
        """Leave `each` walkers in every occupied bin, which share its weight equally. Returns their parents."""
        order = np.argsort(bins.numpy(), kind="stable")
        weights, ordered = self.weights.numpy()[order], bins.numpy()[order]
        firsts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))
        totals, sizes = np.add.reduceat(weights, firsts), np.diff(firsts, append=len(order))
        # Scaled bin by bin, so that bin k covers (k, k + 1) however light it is. Evenly spaced marks then pick from it.
        reached = np.cumsum(weights / np.repeat(totals, sizes))
        offsets = torch.rand(len(totals), 1, generator=generator, dtype=torch.float64).numpy()
        marks = np.arange(len(totals))[:, None] + (np.arange(each) + offsets) / each
        picked = np.searchsorted(reached, marks).clip(firsts[:, None], (firsts + sizes - 1)[:, None])
        parents = torch.from_numpy(order[picked.ravel()])
        self.x, self.weights = self.x[parents], torch.from_numpy(np.repeat(totals / each, each)).clamp(min=1e-200)
        return parents

    def sweep(
        self, bins: Callable[[Tensor], Tensor], each: int, interval: float, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Resample and advance once. Returns the states and their weights."""
        self.resample(bins(self.x), each, generator)
        self.advance(interval, generator)
        return self.x, self.weights
