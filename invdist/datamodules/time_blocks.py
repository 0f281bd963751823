"""A recording's occupancy, as the objectives that fit a density to it take it."""

import math
from functools import reduce

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.base import StepData
from invdist.networks.spline import SplinePotential
from invdist.seeds import stream
from invdist.trajectories.occupancy import BLOCKS, Occupancy

FOLDS = 5
WORTHWHILE = 5.0  # The gain in held-out log likelihood that a rougher fit must bring: more than chance usually does.
# By the number of variables. About 2,000 splines in all are what a dense Cholesky factor solves in a tenth of a second.
MOST_INTERVALS = {1: 64, 2: 44, 3: 10}
CELLS_PER_INTERVAL = {1: 8, 2: 4, 3: 4}  # Of the grid that the states are counted on, and that p is integrated on.
CROWD, CROWDED = 20, 0.2  # So many states, at this share of the usual density, do not fall to none by chance.
UNSEEN_SPREAD = 2.0  # In standard deviations of the data: about as far as a second well lies from their mean.
TILTED = 0.9  # The correlation beyond which the data are a thin slanted band, and the knots follow its own axes.


def fold_weights() -> Tensor:
    """(folds, blocks): 1 where a fold is fitted to a block, and 0 where it holds the block out."""
    return (torch.arange(BLOCKS) % FOLDS != torch.arange(FOLDS)[:, None]).double()


def typical_gain(scores: Tensor, before: Tensor) -> float:
    """The mean gain of the blocks' held-out scores, with the outer tenths drawn in: one odd spell must not decide."""
    gains = scores - before
    return float(gains.clamp(gains.quantile(0.1), gains.quantile(0.9)).mean())


def resampled_weights(count: int, seed: int) -> Tensor:
    """(count, blocks): how often each bootstrap sample has drawn each block."""
    drawn = torch.randint(BLOCKS, (count, BLOCKS), generator=stream(seed, "block bootstrap"))
    return torch.nn.functional.one_hot(drawn, BLOCKS).sum(1).double()


class Whole(StepData):
    """Every step sees the same tensors."""

    def __init__(self, *tensors: Tensor) -> None:
        super().__init__()
        self.tensors = tensors

    def batch(self, step: int) -> tuple[Tensor, ...]:
        return self.tensors


class OccupancyCounts(StepData):
    """The states of each block of time, counted on a grid that subdivides the knots of a spline.

    Args:
        occupancy: Of one to three variables.
        support: Where p may be positive.
        blur: Each variable's measurement noise, as a standard deviation.

    Attributes:
        network: The flat potential on knots that suit the data.
        edges: Of the cells, along each of its axes.
        blur: Along those axes.
        counts: (blocks, *cells), of the states' weights.
        prior: (*cells): the probability that a short recording sets aside, as a broad Gaussian.
    """

    def __init__(self, occupancy: Occupancy, support: Box, blur: Tensor) -> None:
        super().__init__()
        states, dim = occupancy.states, support.dim
        centre, axes = states.mean(0), states.std(0).reciprocal().diag()
        correlation = torch.corrcoef(states.T).view(dim, dim)
        sides = (torch.stack([support.lower, support.upper]) - centre) @ axes
        if correlation.triu(1).abs().max() > TILTED and not (support.has_walls or support.has_angles or blur.any()):
            variances, directions = torch.linalg.eigh(correlation)
            axes = axes @ directions / variances.clamp(min=1e-12).sqrt()
            low, high = ((states - centre) @ axes).aminmax(dim=0)
            margin = (high - low) * ((support.widths / (states.amax(0) - states.amin(0))).min() - 1) / 2
            sides = torch.stack([low - margin, high + margin])
        z = (states - centre) @ axes
        # Finer knots than this only add wiggles that the penalty has to take out again.
        intervals = min(MOST_INTERVALS[dim], max(16, math.ceil((3 if dim == 1 else 1.5) * len(z) ** (1 / 3))))
        knots = torch.stack([_knots(z[:, i], float(sides[0, i]), float(sides[1, i]), intervals) for i in range(dim)])
        self.network = SplinePotential.on(centre, axes, knots, support.periodic.tolist())
        self.blur = blur * axes.diagonal()

        fractions = torch.arange(CELLS_PER_INTERVAL[dim]) / CELLS_PER_INTERVAL[dim]
        self.edges = torch.cat(
            [(knots[:, :-1, None] + knots.diff()[..., None] * fractions).flatten(1), knots[:, -1:]], 1
        )
        cells, index = self.edges.shape[1] - 1, occupancy.block
        for column, edges in zip(z.T.contiguous(), self.edges, strict=True):
            index = index * cells + (torch.bucketize(column, edges) - 1).clamp(0, cells - 1)
        self._index, self._shape = index, (BLOCKS, *[cells] * dim)
        self.counts = self.sums(occupancy.weights / occupancy.weights.mean())
        if occupancy.unseen:
            centres = (self.edges[:, 1:] + self.edges[:, :-1]) / 2
            heights = (-((centres / UNSEEN_SPREAD) ** 2) / 2).exp().masked_fill(support.periodic[:, None], 1)
            guess = reduce(lambda a, b: a[..., None] * b, heights * self.edges.diff())
            self.prior = occupancy.unseen * guess / guess.sum()
        else:
            self.prior = torch.zeros_like(self.counts[0])

    def sums(self, values: Tensor) -> Tensor:
        """(blocks, *cells): of a value for each state."""
        return self._index.bincount(values, math.prod(self._shape)).view(self._shape)

    def batch(self, step: int) -> Tensor:
        return self.counts

    def cliffs(self) -> Tensor:
        """(*cells): where a crowded interval between knots borders on an empty one, as at the rim of an arena."""
        knots = self.network.knots
        dim, per = len(knots), CELLS_PER_INTERVAL[len(knots)]
        counts = self.counts.sum(0).view([self.network.intervals, per] * dim).sum(list(range(1, 2 * dim, 2)))
        density = counts / reduce(lambda a, b: a[..., None] * b, knots.diff())
        crowded = (counts >= CROWD) & (density > CROWDED * (counts * density).sum() / counts.sum())
        cliffs = binary_dilation(crowded, np.ones([3] * dim)) & binary_dilation(counts == 0, np.ones([3] * dim))
        return torch.from_numpy(np.kron(binary_dilation(cliffs, np.ones([3] * dim)), np.ones([per] * dim, bool)))


def _knots(values: Tensor, low: float, high: float, intervals: int) -> Tensor:
    """Half by even spacing and half by the data's quantiles, so that neither a sharp peak nor a tail goes without."""
    levels = np.linspace(0, 1, 21)
    places = np.concatenate([[low], np.quantile(values.numpy(), levels[1:-1]), [high]])
    # A value that many rows repeat exactly must not draw several knots onto one point.
    places = 0.99 * places + 0.01 * np.linspace(low, high, len(places))
    blend = (levels + (places - low) / (high - low)) / 2
    return torch.from_numpy(np.interp(np.linspace(0, 1, intervals + 1), blend, places))
