"""Clustering: Voronoi cells of similar size, and representatives of states that are close together."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CONSIDERED = 20_000
ITERATIONS = 6  # Of Lloyd's method. The cells only have to be compact, and not the best.


class Cells(NamedTuple):
    mean: Tensor
    spread: Tensor
    centres: Tensor  # (k, d), in standard deviations from the mean.

    @classmethod
    def of(cls, x: Tensor, count: int, generator: torch.Generator) -> "Cells":
        """Cluster by k-means, from the far-flung starts of k-means++, which give a small group its own cell."""
        x = x[torch.randperm(len(x), generator=generator)[:CONSIDERED]]
        mean, spread = x.mean(0), x.std(0).clamp(min=1e-300)
        z = ((x - mean) / spread).float()
        centres, gaps = z[:1], torch.full((len(z),), torch.inf)
        for _ in range(count - 1):
            gaps = gaps.minimum((z - centres[-1]).square().sum(1))
            centres = torch.cat([centres, z[torch.multinomial(gaps + 1e-30, 1, generator=generator)]])
        for _ in range(ITERATIONS):
            labels = cls(mean, spread, centres).labels(x)
            centres = centres.index_add(0, labels, z) / (1 + labels.bincount(minlength=count)[:, None])
        return cls(mean, spread, centres)

    def labels(self, x: Tensor) -> Tensor:
        """The cell of each of the (n, d) states."""
        lengths, parts = self.centres.square().sum(1), x.split(8192)
        scores = (
            torch.addmm(lengths, ((p - self.mean) / self.spread).float(), self.centres.T, alpha=-2) for p in parts
        )
        return torch.cat([torch.from_numpy(score.numpy().argmin(1)) for score in scores])


def representatives(near: Tensor) -> Tensor:
    """For each state, the index of the first that stands for it, given an (n, n) mask of which are near each other."""
    owners = np.full(len(near), -1)
    for first, row in enumerate(near.numpy()):
        if owners[first] < 0:
            owners[row & (owners < 0)] = owners[first] = first
    return torch.from_numpy(owners)
