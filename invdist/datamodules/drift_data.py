"""The transitions of trajectories, as the default solver fits a drift to them."""

import torch

from invdist.angles import centre_and_spread
from invdist.datamodules.base import StepData
from invdist.seeds import stream
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import (
    HELD_OUT_EVERY,
    Transitions,
    draw,
    grouped_transitions,
    is_held_out,
    periods_of,
    sparseness,
)

HELD_OUT = 4000


class TransitionData(StepData):
    """Transitions thinned to cover the space evenly, less some whole trajectories that are held out."""

    def __init__(self, trajectories: Trajectories, seed: int) -> None:
        super().__init__()
        lengths = trajectories.pairs()[3].bincount()
        count = int(lengths.sum())
        # A few trajectories cannot spare a whole one, and give up short blocks instead.
        self.count = int(lengths.count_nonzero())
        longest = count if self.count >= HELD_OUT_EVERY and lengths.max() <= count / 2 else max(2, count // 400)
        transitions, group = grouped_transitions(trajectories, seed, longest)
        generator = stream(seed, "thinning")
        # Long steps cost more and say less about any one place.
        appeal = sparseness(transitions.start, generator) / (transitions.dt[:, 0] / transitions.dt.median()).clamp(
            min=1
        )
        held, kept = is_held_out(group).nonzero()[:, 0], (~is_held_out(group)).nonzero()[:, 0]
        held = held[draw(appeal[held], min(HELD_OUT, max(50, len(held) // 4)), generator)]
        self.seed, self.transitions, self.kept, self.appeal = seed, transitions, kept, appeal[kept]
        self.held_out = transitions.at(held)
        self.after_held_out = transitions.at((held + 1) % count)
        typical = transitions.at(kept[draw(self.appeal, min(HELD_OUT, max(50, len(kept) // 4)), generator)])
        states = torch.cat([typical.start, typical.end])
        self.periods = periods_of(trajectories)
        self.centre, spread = centre_and_spread(states, self.periods)
        self.spread = spread.maximum(1e-3 * transitions.end.std(0))
        self.speed = typical.velocity.square().mean(0).sqrt().maximum(1e-3 * transitions.velocity.abs().mean(0))
        self.size = min(len(kept), 6000 + 600 * trajectories.dim, 20_000)

    def batch(self, step: int) -> Transitions:
        return self.transitions.at(self.kept[draw(self.appeal, self.size, stream(self.seed, "transitions", step))])


class NoisyData(StepData):
    """Every step sees all the transitions, since each one lowers the error alike."""

    def __init__(self, trajectories: Trajectories, seed: int) -> None:
        super().__init__()
        # Residuals are uncorrelated, so the blocks of a long trajectory serve as well as separate ones.
        self.transitions, self.group = grouped_transitions(trajectories, seed, max(10, len(trajectories.states) // 100))
        start, end, _ = self.transitions
        self.periods, gaps = periods_of(trajectories), start[1:] - end[:-1]
        for i, period in enumerate(self.periods):
            if period:  # An end lies whole turns from the next start, to within rounding.
                gaps[:, i] = (gaps[:, i] / period - (gaps[:, i] / period).round()).round(decimals=12)
        self.follows = torch.cat([torch.tensor([False]), (gaps == 0).all(1)])
        self.held_out = is_held_out(self.group)
        self.everything = torch.ones_like(self.held_out)
        self.sparseness = sparseness(start, stream(seed, "sparseness"))

    def batch(self, step: int) -> Transitions:
        return self.transitions
