"""The weighted ensemble of Huber and Kim (1996): walkers are split and merged, so that rare states get their share."""

import numpy as np
import torch
from torch import Tensor

from invdist.compiling import compiled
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

    def resample(self, bins: Tensor, each: int, generator: torch.Generator, by_weight: int = 0) -> Tensor:
        """Leave `each` walkers in every occupied bin, which share its weight equally. Returns their parents.

        A bin gets `by_weight` times its weight more.
        """
        offsets = torch.rand(1 + int(bins.max()), generator=generator, dtype=torch.float64).numpy()
        parents, weights = map(
            torch.from_numpy, _resample(bins.numpy(), self.weights.numpy(), each, by_weight, offsets)
        )
        self.x, self.weights = self.x.index_select(0, parents), weights
        return parents


@compiled
def _resample(
    bins: np.ndarray, weights: np.ndarray, each: int, by_weight: int, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Systematically within each bin: a walker has a child for every evenly spaced mark that its weight covers."""
    totals = np.zeros(len(offsets))
    for k in range(len(bins)):
        totals[bins[k]] += weights[k]
    counts = np.where(totals > 0, each + (by_weight * totals).astype(np.int64), 0)
    parents, shares = np.empty(counts.sum(), np.int64), np.empty(counts.sum())
    reached, made, total = offsets.copy(), np.zeros(len(offsets), np.int64), 0
    for k in range(len(bins)):
        own = bins[k]
        reached[own] += weights[k] / totals[own] * counts[own]
        while made[own] < counts[own] and made[own] + 1 <= reached[own]:
            parents[total], shares[total] = k, max(totals[own] / counts[own], 1e-200)
            made[own], total = made[own] + 1, total + 1
    return parents[:total], shares[:total]
