"""Where a recording spends its time, cut into blocks of time, and whether that can stand for the invariant density."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from invdist.box import Box
from invdist.seeds import stream
from invdist.trajectories.trajectories import Trajectories

BLOCKS = 20  # Enough for a variance between them, and few enough for each to outlast the recording's memory.
MOST_ROWS = 200_000  # For the statistics of time, which more rows would only make slower.
SIGNIFICANT = 4  # Standard errors, as many variables and moments are tried at once.
SETTLING = 5  # Correlation times, after which a run has forgotten where it was started to within 1%.
CROWDED = 0.07  # Of the way from the extreme to the bulk. A Gaussian's blocks stop about three times as far in.
USUAL_BOUNDS = (-1.0, 100.0, 1.0, 0.0)  # Of correlations, percentages, shares and amounts.
MOST_UNSEEN = 0.06  # More would show as a disagreement between p and the histogram.
SETTLED = 15  # Correlation times in a run. A random walk, less its mean, seems to have about ten.
ATOM = 0.05  # The share of the rows at one extreme value that makes it a bound.
LONGEST_STAY = 0.99  # The quantile of the steps beyond which a step counts as a gap, and not as time spent there.


@dataclass(frozen=True, eq=False)
class Occupancy:
    """States at even intervals of time.

    Attributes:
        states: (n, d), one run after another, with angles inside their periods.
        run: (n,), numbered from 0.
        box: Says which variables are angles.
        step: The time between two states of a run.
        times: (n,), which rise throughout, and show the gaps.
        weights: (n,), all 1 unless a bias is to be undone.
    """

    states: Tensor
    run: Tensor
    box: Box
    step: float
    times: Tensor
    weights: Tensor

    @classmethod
    def of(cls, trajectories: Trajectories, box: Box, seed: int) -> "Occupancy":
        """Each transition's start, counted for as long as the transition lasts."""
        (states, _, dt, run), (times, weights) = trajectories.pairs(), trajectories.times_and_weights()
        lapses = times.diff().where(run.diff() == 0, 0).maximum(dt[:-1])
        times = torch.cat([dt[:1] * 0, lapses.cumsum(0)])
        dt = dt.clamp(max=dt.kthvalue(math.ceil(LONGEST_STAY * len(dt))).values)
        rows = torch.searchsorted(dt.cumsum(0), (torch.arange(len(dt)).double() + 0.5) * dt.mean())
        rows = rows[weights[rows] > 0]
        states = box.wrap(box.clamp(_dithered(states[rows], box, stream(seed, "dither"))))
        run = run[rows].unique_consecutive(return_inverse=True)[1]
        return cls(states, run, box, float(dt.mean()), times[rows], weights[rows])

    @cached_property
    def lengths(self) -> Tensor:
        return self.run.bincount()

    @cached_property
    def position(self) -> Tensor:
        """Each state's number within its run."""
        return torch.arange(len(self.run)) - (self.lengths.cumsum(0) - self.lengths)[self.run]

    @cached_property
    def block(self) -> Tensor:
        """Each state's block: a stretch of one long run, or several short runs."""
        return torch.arange(len(self.run)) * BLOCKS // len(self.run)

    @cached_property
    def signals(self) -> Tensor:
        """The variables and their squares, standardised. An angle gives its cosine and sine."""
        phase = 2 * math.pi * self.states[:, self.box.periodic] / self.box.widths[self.box.periodic]
        plain = _standardised(torch.cat([self.states[:, ~self.box.periodic], phase.cos(), phase.sin()], 1))
        return torch.cat([plain, _standardised(plain.square())], 1).float()

    @cached_property
    def correlation_time(self) -> float:
        """In steps: the largest integral of a signal's autocorrelation, up to where that first falls to zero."""
        stride = 1 + len(self.run) // MOST_ROWS
        signals = self.signals[::stride]
        power = torch.fft.rfft(signals, 2 * len(signals), dim=0).abs().square()
        correlation = torch.fft.irfft(power, dim=0)[1 : len(signals)] / len(signals)
        return stride * (0.5 + float((correlation * (correlation > 0).cumprod(0)).sum(0).max()))

    @property
    def unseen(self) -> float:
        """The probability to set aside for places that the recording was too short to visit.

        After n independent spells, the next is the most extreme on one side or the other with a chance of about 2/n.
        With a spell for each block or more, the fitted tails allow for that by themselves.
        """
        spells = len(self.run) / (2 * self.correlation_time)
        return min(max(2 / spells - 2 / BLOCKS, 0.0), MOST_UNSEEN)

    @cached_property
    def share_between_runs(self) -> float:
        """The largest share of a signal's variance that lies between the runs: near 1 if each stays where it began."""
        sums = self.signals.new_zeros(len(self.lengths), self.signals.shape[1]).index_add(0, self.run, self.signals)
        return float((sums.square() / self.lengths[:, None]).sum(0).max()) / len(self.run)

    @cached_property
    def starts_are_scattered(self) -> bool:
        """Whether the runs begin elsewhere than they later go, beyond chance."""
        first, later = self.signals[self.position == 0], self.signals[2 * self.position >= self.lengths[self.run]]
        if not len(later):
            return True
        chance = later.std(0, correction=0) * (1 / len(first) + 1 / len(later)) ** 0.5
        # A square has a long tail, and the mean of a few is far from normal.
        return bool(((first.mean(0) - later.mean(0)).abs() > (SIGNIFICANT + 6 / len(first) ** 0.5) * chance).any())

    def bounded(self, box: Box) -> Box:
        """The box with a wall on each open side that the data crowd against.

        Most blocks then come about as close to the extreme as any does, where a tail would leave them far short.
        """
        ends, walls = torch.stack([box.lower, box.upper], 1), box.walls.clone()
        for side, sign in enumerate((1, -1)):
            values = sign * self.states
            nearest = torch.stack([part.amin(0) for part in values.tensor_split(BLOCKS)])
            extreme, bulk = (sign * ends[:, side]).minimum(nearest.amin(0)), values.kthvalue(1 + len(values) // 5, 0)[0]
            gap = nearest.median(0).values - extreme
            crowded = (gap < CROWDED * (bulk - extreme)) & ~walls[:, side] & ~box.periodic
            wall = extreme - gap / 2
            for usual in (sign * value for value in USUAL_BOUNDS):
                wall = wall.where((usual > extreme) | (usual < extreme - 2 * gap), usual)
            ends[:, side], walls[:, side] = (sign * wall + 0).where(crowded, ends[:, side]), walls[:, side] | crowded
        return replace(box, lower=ends[:, 0].clone(), upper=ends[:, 1].clone(), walls=walls)

    def settled(self) -> "Occupancy":
        """Without the beginnings of the runs, if those show where they were started. At most a quarter goes."""
        if not self.starts_are_scattered:
            return self
        kept = self.position >= (self.lengths[self.run] // 4).clamp(max=math.ceil(SETTLING * self.correlation_time))
        states, run, times, weights = (part[kept] for part in (self.states, self.run, self.times, self.weights))
        return replace(self, states=states, run=run, times=times, weights=weights)

    def has_own_centres(self) -> bool:
        """Whether most runs settle about a place of their own, more than their width from that of any other."""
        sums = self.states.new_zeros(len(self.lengths), self.box.dim).index_add(0, self.run, self.states)
        centres = sums / self.lengths[:, None]
        offsets = self.states - centres[self.run]
        if replace(self, states=offsets).correlation_time > len(self.run) / len(self.lengths) / SETTLED:
            return False
        centres = (centres / offsets.std(0).clamp(min=1e-300))[:2000]
        return bool(torch.cdist(centres, centres).fill_diagonal_(math.inf).amin(1).median() > 1)


def with_walls_at_atoms(box: Box, trajectories: Trajectories) -> tuple[Box, Tensor]:
    """The box with a wall at each extreme that many rows have exactly, as rainfall has 0; and (d, 2), their shares."""
    ends, shares = torch.stack([box.lower, box.upper], 1), torch.zeros(box.dim, 2, dtype=torch.float64)
    reached = trajectories.pairs()[1]  # Runs may all start from one state.
    for i in (~box.periodic).nonzero()[:, 0].tolist():
        for side, sign in enumerate((1, -1)):
            extreme = (sign * trajectories.states[:, i]).min()
            values = sign * reached[:, i]
            count, others = int((values == extreme).sum()), values[values > extreme]
            # Of counts, the least may be common too, but hardly more so than the next.
            if count > max(ATOM * len(values), 20) and len(others) and count > 3 * (others == others.min()).sum():
                shares[i, side] = count / len(values)
                ends[i, side] = ends[i, side] if box.walls[i, side] else sign * extreme + 0
    if not shares.any() or (ends[:, 0] >= ends[:, 1]).any():
        return box, 0 * shares
    return replace(box, lower=ends[:, 0].clone(), upper=ends[:, 1].clone(), walls=box.walls | (shares > 0)), shares


def _standardised(x: Tensor) -> Tensor:
    return (x - x.mean(0)) / x.std(0).clamp(min=1e-300)


def _dithered(states: Tensor, box: Box, generator: torch.Generator) -> Tensor:
    """Counts and pixels are spread over their own rounding, or the likeliest density would be a comb."""
    spacing = torch.zeros(box.dim, dtype=torch.float64)
    for i, column in enumerate(states[:: 1 + len(states) // MOST_ROWS].T):
        if 1 < len(values := column.unique()) < len(column) / 5:
            spacing[i] = values.diff().median()
    if not spacing.any():
        return states
    states = states + spacing * (torch.rand(states.shape, generator=generator, dtype=torch.float64) - 0.5)
    return box.reflect(states, torch.eye(box.dim, dtype=torch.float64))
