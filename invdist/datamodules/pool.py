"""Simulated states down to 20ε and beyond, drawn so that every level of V is present."""

import itertools
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.networks.valley import ValleyNetwork
from invdist.sampling.cells import Cells
from invdist.sampling.resampling import resampled
from invdist.simulation.splitting import WeightedEnsemble

LEVEL_WIDTH = 2.0  # Of a bin, in U = V/ε. One walker in seven then climbs to the next, and a dozen keep it filled.
TOP = 24.0  # The paper's 20, and a margin for the edge of the fit.
CELLS, WALKERS_EACH = 24, 10
PLAIN_SHARE = 0.995  # Up to the level that holds this much probability, the plain run is the better sample.
BULK = 0.5  # The share of the pool that is drawn from p as it is. The rest is spread evenly over the levels.
SCARCE = 2.0  # So far above that level, the plain run's states are too few to say much.

Height = Callable[[Tensor], Tensor]  # U above its minimum, by the fit so far.
Reached = tuple[Tensor, Tensor, Tensor]  # States, their weights and their heights.


class Pool(NamedTuple):
    """States drawn from p exp(lift)."""

    x: Tensor
    lift: Callable[[Tensor], Tensor] = lambda x: x.new_zeros(len(x))
    rarity: Callable[[Tensor], Tensor] = lambda x: x.new_ones(len(x))  # From 0 where states are plentiful, to 1.


def rough_height(network: ValleyNetwork, plain: Tensor) -> Height:
    """Freeze U as it stands, above its least value at these states. It is in single precision, and has no patches."""
    frozen = deepcopy(network)
    frozen.layers.float()

    def value(x: Tensor) -> Tensor:
        return torch.cat([frozen.value(frozen.inputs(frozen.standard(part).float())) for part in x.split(1024)])

    lowest = value(plain[:20_000]).min()
    return lambda x: value(x) - lowest


def sweeps(
    ensemble: WeightedEnsemble, height: Height, support: Box, unused: int, interval: float, generator: torch.Generator
) -> Iterator[Reached]:
    """Split and advance the walkers without end, and yield them after each sweep but the first `unused`.

    A bin is a level of U crossed with a cell, so that walkers climb on all sides of the attractor.
    """
    cells = Cells.of(ensemble.x, CELLS, generator)
    for sweep in itertools.count():
        x = ensemble.x
        if sweep == unused // 2:  # By now the walkers have spread up the slopes.
            cells = Cells.of(x[support.contains(x)], CELLS, generator)
        heights = height(x).where(support.contains(x), torch.inf).nan_to_num(torch.inf)
        if sweep >= unused:
            yield x, ensemble.weights, heights
        levels = (heights.clamp(0, TOP) / LEVEL_WIDTH).long()
        ensemble.resample(levels * CELLS + cells.labels(x), WALKERS_EACH, generator)
        ensemble.advance(interval, generator)


def gathered(sweeping: Iterator[Reached], count: int, every: int = 1) -> Reached:
    """Join the walkers of `every` so many of the next `count` sweeps, as far up as V is fitted."""
    kept = list(itertools.islice(sweeping, 0, count, every))
    x, weights, heights = (torch.cat(column) for column in zip(*kept, strict=True))
    low = heights < TOP + LEVEL_WIDTH
    return x[low], weights[low] / len(kept), heights[low]


def lifted_pool(
    plain: Tensor,
    tails: Reached,
    height: Height,
    count: int,
    generator: torch.Generator,
) -> Pool:
    """Join the states of the plain run to those of splitting, and draw `count` of them."""
    heights, (split_x, split_weights, split_heights) = height(plain), tails
    seam = float(np.quantile(heights.numpy(), PLAIN_SHARE))
    own, other = ((2 * (seam - heights)).sigmoid(), split_weights * (2 * (split_heights - seam)).sigmoid())
    other *= (len(own) - own.sum()) / other.sum()  # The plain run knows better how much lies above the seam.
    x, weights, heights = torch.cat([plain, split_x]), torch.cat([own, other]), torch.cat([heights, split_heights])

    levels = (heights.clamp(0, TOP + LEVEL_WIDTH - 1e-6) / LEVEL_WIDTH).long()
    mass = levels.bincount(weights / weights.sum())
    effective = mass**2 / levels.bincount((weights / weights.sum()) ** 2).clamp(min=1e-300)
    lifts = (BULK + (1 - BULK) / len(mass) / mass.clamp(min=1e-300)).log()
    # A level that few walkers reached is lifted no further than the last, or those few would fill its share.
    lifts = lifts.where(effective > 30, -torch.inf).cummax(0).values.clamp(min=0)
    middles = LEVEL_WIDTH * (np.arange(len(mass)) + 0.5)
    # The true mass falls no faster than exp(−U). Where the walkers' does, they missed some, and get no more lift.
    lifts = torch.from_numpy(middles + np.minimum.accumulate(lifts.numpy() - middles))

    def lift_at(heights: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(heights.numpy(), middles, lifts.numpy()))

    rows = resampled(weights * lift_at(heights).exp(), count, generator)

    def rarity(x: Tensor) -> Tensor:
        return (1.5 * (height(x) - seam - SCARCE)).sigmoid()

    return Pool(x[rows], lambda x: lift_at(height(x)), rarity)
