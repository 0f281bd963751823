"""Passages that weighted samples have counted, and the rates that follow: arrivals over the time that it took."""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.markov.chain import normal_draws


class Counts(NamedTuple):
    """What independent replicas have counted, by splitting or on the ridges."""

    arrivals: Tensor  # (sets, replicas, targets)
    time: Tensor  # (sets, replicas)
    biases: Tensor  # (sets,): an error of the log of each set's rates that all replicas share.
    unfinished: float  # The largest share of a set's escapes that reached no core.

    def pooled(self, other: "Counts") -> "Counts":
        arrivals, time = (torch.cat(pair, 1) for pair in zip(self[:2], other[:2], strict=True))
        return Counts(arrivals, time, self.biases.maximum(other.biases), max(self[3], other[3]))

    def rates(self, generator: torch.Generator | None = None) -> Tensor:
        """(1 + DRAWS, sets, targets): the estimate, and then draws that scatter as its errors do.

        Without a generator, the estimate alone. A set's returns to itself are left out.
        """
        sets, replicas, targets = self.arrivals.shape
        arrivals = self.arrivals * (1 - torch.eye(sets, targets))[:, None]
        mean = arrivals.sum(1) / self.time.sum(1, keepdim=True)
        if generator is None:
            return mean[None]
        normal = normal_draws(generator, sets, replicas + 1)
        misses = ((arrivals - mean[:, None] * self.time[..., None]) / arrivals.sum(1, keepdim=True)).nan_to_num(0)
        scatter = torch.einsum("bsr,srt->bst", normal[..., 1:], misses) * (replicas / (replicas - 3)) ** 0.5  # As t's.
        return mean * (scatter + (self.biases * normal[..., 0])[..., None]).exp()
