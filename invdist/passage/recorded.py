"""Passage times counted in a recording. They need no model of the motion, so they hold with memory too.

A row belongs to the set that was visited last. The mean time from A to B is then the time that belongs to A over the
number of passages from A to B, which also makes use of the stays that the end of a run cuts short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.estimate import Estimate
from invdist.markov.generator import NOWHERE
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.trajectories.trajectories import Trajectories

STATES, LAPSES = "recording/states", "recording/lapses"  # Among a landscape's arrays.
MOST_NUMBERS = 4_000_000  # That are kept with a landscape: 16 MB. A longer recording is thinned.
BRIDGED = 5.5  # Steps. A gap up to this long is taken to hide no passage, and a longer one ends a stretch.
BATCHES = 20
ENOUGH = 10  # Passages, which give a time to about 30%.
FEWEST = 3  # Passages that give an error bar at all.
BRIEF = 0.5  # With more of a time owed to visits that the rows miss, it is only an upper bound.
WALKERS, STEPS = 1000, 300  # Of the fitted runs: each lasts about 60 relaxation times.

Target = int | Callable[[Tensor], Tensor]  # A well's number, or a region as a test of (n, d) states.


def stored_recording(trajectories: Trajectories) -> dict[str, Tensor]:
    """The arrays from which `CountedPassages` counts. The lapse from a row to the next is NaN across a break."""
    (start, end, dt, run), times = trajectories.pairs(), trajectories.times_and_weights()[0]
    gaps = (times.diff() - dt[:-1]).where(run.diff() == 0, math.nan)
    step = dt.median()
    chained = (gaps.abs() < 1e-3 * step) | ((gaps < 1.5 * step) & (end[:-1] == start[1:]).all(1))
    # A gap with no missing row in it is a break that the file itself marks.
    gaps = gaps.where((gaps > 1.5 * step) & (gaps < BRIDGED * step), math.nan)
    kept = torch.stack([torch.ones_like(dt).bool(), torch.cat([~chained, torch.tensor([True])])], 1).flatten()
    states = torch.stack([start, end], 1).flatten(0, 1)[kept]
    lapses = torch.stack([dt, torch.cat([gaps, dt.new_tensor([math.nan])])], 1).flatten()[kept]
    stride = math.ceil(states.numel() / MOST_NUMBERS)
    # Single precision holds the offsets from the first state, however far that is from the origin.
    offsets = (states[::stride] - states[0]).float()
    return {STATES: offsets, f"{STATES}/origin": states[0].clone(), LAPSES: _thinned(lapses, stride, 0)}


class Counted(NamedTuple):
    """A mean passage time, infinite if none was seen."""

    time: float
    error: float  # Of sampling, and of what the rows miss between them.
    passages: int
    missed: float  # The relative change of the time that continuous watching would make, as far as thinning shows.

    def caveats(self, passage: str) -> list[str]:
        """`passage` says which it is, as in "from well 0 to well 1"."""
        if not self.passages:
            return [f"No passage {passage} was recorded, so its time is unknown. Record for longer."]
        if self.passages < ENOUGH:
            return [f"The time {passage} rests on only {self.passages} recorded passage(s). Record for longer."]
        if self.missed > BRIEF:
            return [f"The time {passage} is too long, as many visits fall between two rows. Record at shorter steps."]
        return []


@dataclass(frozen=True, eq=False)
class CountedPassages:
    """A recording, with the core that each row lies in.

    Attributes:
        states: (n, d)
        lapses: (n,): the time to the next row, or NaN where the recording breaks off.
        cores: (n,): a well's number, or NOWHERE.
        is_watched: Whether each entry into a core has a row, so that no visit falls between two.
    """

    states: Tensor
    lapses: Tensor
    cores: Tensor
    wells: int
    is_watched: bool = False

    @classmethod
    def of(cls, arrays: dict[str, Tensor], core_of: Callable[[Tensor], Tensor], wells: int) -> "CountedPassages":
        """Read the recording from a landscape's arrays. `core_of` is negative outside the cores."""
        states = arrays[STATES].double() + arrays[f"{STATES}/origin"]
        return cls(states, arrays[LAPSES], _cores(core_of, states), wells)

    def sets(self, source: int, target: Target) -> Tensor:
        """(n,): 0 in the source's core, 1 in the target's core or in the region, and elsewhere NOWHERE."""
        reached = target(self.states) if callable(target) else self.cores == target
        return torch.full_like(self.cores, NOWHERE).masked_fill(self.cores == source, 0).masked_fill(reached, 1)

    def rates(self) -> tuple[Tensor, Tensor]:
        """(wells, wells): the direct jumps from each core over the time since it was the last, with standard errors."""
        last = _last_visited(self.cores, self.lapses)
        rows = ((last[:-1] != NOWHERE) & self.lapses[:-1].isfinite()).nonzero()[:, 0]
        stays = last[rows].bincount(self.lapses[rows], self.wells)[:, None]
        jumps = (last[rows] * self.wells + last[rows + 1]).bincount(minlength=self.wells**2).view(self.wells, -1)
        jumps = jumps.double().fill_diagonal_(0)
        # A jump that was never seen may still have the rate of about one.
        variances = jumps.clamp(min=1).fill_diagonal_(0) + jumps.sum(1).clamp(min=1).diag()
        return (jumps - jumps.sum(1).diag()) / stays, variances.sqrt() / stays

    def count(self, source: int, target: Target) -> Counted:
        """Count the mean time from entering a well's core until the target is reached, by any path."""
        sets = self.sets(source, target)
        waits = _waits(sets, self.lapses)
        if not (count := len(waits)):
            return Counted(math.inf, math.inf, 0, 0.0)
        time = float(waits.mean())
        # Successive waits may be correlated, so the error comes from batches of them.
        batches = torch.stack([batch.sum() for batch in (waits - time).tensor_split(min(BATCHES, count))])
        error = float(len(batches) * batches.var()) ** 0.5 / count if count >= FEWEST else math.inf
        if count < 2 * BATCHES:  # A few waits often miss the long tail, so their own scatter is not to be believed.
            error = max(error, time / count**0.5)
        if self.is_watched:
            return Counted(time, error, count, 0.0)
        coarse = torch.cat([_waits(sets[first::2], _thinned(self.lapses, 2, first)) for first in (0, 1)])
        # A diffusion touches a border and returns so often that the share of missed touches falls only as √step.
        order = 0.5 if callable(target) else 1
        missed = max(float(coarse.mean()) / time - 1, 0) / (2**order - 1) if len(coarse) else 1.0
        return Counted(time, math.hypot(error, min(missed, 1) * time), count, missed)


class FittedRuns:
    """Short runs of the fitted process from recorded states, in which passages are counted as in the recording."""

    def __init__(self, recording: CountedPassages, sde: SDE, core_of: Callable[[Tensor], Tensor]) -> None:
        self.recording, self.rows = recording, torch.linspace(0, len(recording.states) - 1, WALKERS).long()
        starts = sde.region.clamp(recording.states[self.rows])
        simulator = Simulator.around(sde, starts)
        self.interval = max(float(recording.lapses.nanmedian()), simulator.step)
        count = max(8, round(STEPS * simulator.step / self.interval))
        states = simulator.run(starts, self.interval, count, stream(0, "fitted runs"))
        states = states.where(states.isfinite(), starts).transpose(0, 1).flatten(0, 1)
        lapses = torch.full((WALKERS, count), self.interval, dtype=torch.float64)
        lapses[:, -1] = math.nan
        self.runs = CountedPassages(states, lapses.flatten(), _cores(core_of, states), recording.wells)

    def time(self, source: int, target: Target) -> Estimate:
        """Each run inherits the set that the recording was last in. Its first quarter still echoes the recording."""
        sets = self.runs.sets(source, target).view(WALKERS, -1)
        sets[:, 0] = _last_visited(self.recording.sets(source, target), self.recording.lapses)[self.rows]
        last = _last_visited(sets.flatten(), self.runs.lapses).view_as(sets)[:, sets.shape[1] // 4 :]
        waiting = last[:, :-1] == 0
        if not (passages := int((waiting & (last[:, 1:] == 1)).sum())):
            return Estimate(math.inf, math.inf)
        time = self.interval * int(waiting.sum()) / passages
        return Estimate(time, time / passages**0.5)


def _cores(core_of: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    return torch.cat([core_of(part) for part in states.split(2**14)]).clamp(min=NOWHERE)


def _last_visited(sets: Tensor, lapses: Tensor) -> Tensor:
    """For each row, the latest set that its stretch has been in, or NOWHERE."""
    marked = (sets != NOWHERE) | lapses.isnan().roll(1)
    return sets[(torch.arange(len(sets)) * marked).cummax(0).values]


def _waits(sets: Tensor, lapses: Tensor) -> Tensor:
    """The time that belongs to set 0 before each passage to set 1. What is left at the end is shared among them."""
    last = _last_visited(sets, lapses)
    waiting = (last[:-1] == 0) & lapses[:-1].isfinite()
    clock = lapses[:-1].where(waiting, 0).cumsum(0)
    arrivals = clock[waiting & (last[1:] == 1)]
    if not len(arrivals):
        return arrivals
    return arrivals.diff(prepend=arrivals.new_zeros(1)) + (clock[-1] - arrivals[-1]) / len(arrivals)


def _thinned(lapses: Tensor, stride: int, first: int) -> Tensor:
    """The lapses between every so many rows."""
    lapses = lapses[first:]
    return torch.nn.functional.pad(lapses, (0, -len(lapses) % stride), value=math.nan).view(-1, stride).sum(1)
