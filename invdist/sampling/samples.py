"""Weighted states of a process, from a plain run or from splitting, with the independent replica of each."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.box import Box

REPLICAS = 16  # The most in one run. Those of a second run, at half the step, are numbered on from here.
KEPT_STATES, KEPT_NUMBERS = 2**17, 2**22  # With a landscape, at most.


class WeightedStates(NamedTuple):
    x: Tensor  # (n, d)
    weights: Tensor  # They add up to 1.
    replicas: Tensor

    @classmethod
    def of_walkers(cls, records: Tensor, most: int) -> "WeightedStates":
        """Take about so many states at the most from (count, walkers, d) records, evenly in time."""
        records = records[:: 1 + (records[..., 0].numel() - 1) // most]
        walkers = torch.arange(records.shape[1]).repeat(len(records))
        # Walkers take the attractors in turn as their starts, so each replica is a stretch of them.
        replicas = walkers * REPLICAS // records.shape[1]
        return cls(records.flatten(0, 1), records.new_full((len(walkers),), 1 / len(walkers)), replicas)

    def pooled(self, finer: "WeightedStates", share: float) -> "WeightedStates":
        """Join a second run, which gets this share of the weight, and keep as many states as a landscape does."""
        most = min(KEPT_STATES, KEPT_NUMBERS // self.x.shape[1])
        parts = []
        for run, part, first in ((self, 1 - share, 0), (finer, share, REPLICAS)):
            rows = torch.linspace(0, len(run.x) - 1, min(len(run.x), round(part * most)), dtype=torch.float64).long()
            parts.append((run.x[rows], part * run.weights[rows] / run.weights[rows].sum(), first + run.replicas[rows]))
        return WeightedStates(*map(torch.cat, zip(*parts, strict=True)))

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the mean of (n, ...) values, and its standard error from the scatter between the replicas."""
        weights = self.weights.view(-1, *[1] * (values.ndim - 1)) / self.weights.sum()
        mean, count = (weights * values).sum(0), len(self.replicas.unique())
        misses = values.new_zeros(2 * REPLICAS, *mean.shape).index_add(0, self.replicas, weights * (values - mean))
        return mean, (misses.square().sum(0) * count / max(count - 3, 1e-9)).sqrt()  # As wide as Student's t.

    def take(self, rows: Tensor) -> "WeightedStates":
        return WeightedStates(*(column[rows] for column in self))

    def arrays(self) -> dict[str, Tensor]:
        """Name the tensors as a landscape keeps them. Offsets from one state keep their digits in single precision."""
        columns = self.x[0].clone(), (self.x - self.x[0]).float(), self.weights, self.replicas.byte()
        return {f"samples/{name}": column for name, column in zip(_NAMES, columns, strict=True)}

    @classmethod
    def kept_in(cls, arrays: Mapping[str, Tensor], space: Box) -> "WeightedStates | None":
        if "samples/origin" not in arrays:
            return None
        origin, offsets, weights, replicas = (arrays[f"samples/{name}"] for name in _NAMES)
        return cls(space.clamp(origin + offsets.double()), weights, replicas.long())


_NAMES = ("origin", "offsets", "weights", "replicas")
