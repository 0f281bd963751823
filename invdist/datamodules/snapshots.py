"""Cells and their velocities, as the fit of a drift takes them."""

import torch
from torch import Tensor

from invdist.datamodules.base import StepData
from invdist.seeds import stream

HELD_OUT_SHARE, MOST_HELD_OUT = 0.2, 4000
MOST_SEARCHED = 20_000  # Cells that the smoothness is chosen on. The last fit takes them all.
NEIGHBOURS, MOST_CANDIDATES = 24, 5000


class SnapshotData(StepData):
    """The cells in a random order, of which the first are held out of every choice that the fit makes.

    Attributes:
        x, v: (n, d) states and velocities.
        held_out, searched: The rows that judge the fit, and those that choose its smoothness.
        neighbours: (n, k) rows of other cells near each, none of them held out.
    """

    def __init__(self, states: Tensor, velocities: Tensor, seed: int) -> None:
        super().__init__()
        order = torch.randperm(len(states), generator=stream(seed, "held-out cells"))
        self.x, self.v = states[order], velocities[order]
        first = min(round(HELD_OUT_SHARE * len(order)), MOST_HELD_OUT)
        self.held_out, self.searched = slice(first), slice(first, first + MOST_SEARCHED)
        z = (self.x - self.x.mean(0)) / self.x.std(0)
        candidates = z[first : first + MOST_CANDIDATES]
        nearest = first + nearest_rows(z, candidates, min(NEIGHBOURS + 1, len(candidates)))
        is_itself = nearest[:, :1] == torch.arange(len(z))[:, None]
        self.neighbours = nearest[:, 1:].where(is_itself, nearest[:, :-1])

    def batch(self, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """Every step is a least-squares problem on all of the cells."""
        return self.x, self.v, self.neighbours


def nearest_rows(x: Tensor, candidates: Tensor, count: int) -> Tensor:
    """(n, count): the rows of the candidates that are nearest to each state, in order."""
    lengths, parts = candidates.square().sum(1), x.split(max(1, 2**20 // len(candidates)))
    return torch.cat(
        [torch.addmm(lengths, p, candidates.T, alpha=-2).topk(count, largest=False).indices for p in parts]
    )
