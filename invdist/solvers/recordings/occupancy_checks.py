"""Checks of a density against where the data are, and of the data against themselves, by blocks of time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.density.normalised import Density
from invdist.seeds import stream
from invdist.trajectories.occupancy import ATOM, BLOCKS, Occupancy

BINS, PAIR_BINS, PAIRS = 20, 8, 15
DISAGREEMENT = "disagreement of p with the data"
UNSEEN = 0.03  # A total variation that is hard to see in a figure, and so is always allowed.
GROSS = 0.3  # A total variation that no scatter excuses: a trend inflates the scatter that it is judged by.
MIXED = 0.25  # The share of the variance between runs that are each about eight correlation times long.
LEAST_BLOCKS = 5  # Blocks that must reach a level of V before the data vouch for it.
DEEPEST = 20.0  # In ε: no verdict speaks for more.


class Histograms:
    """The data's histograms over each variable, and over the most correlated pairs, in equal bins."""

    def __init__(self, occupancy: Occupancy) -> None:
        self.occupancy, states = occupancy, occupancy.states
        dim, some = states.shape[1], states[:: 1 + len(states) // 100_000]
        self.low, self.high = some.quantile(some.new_tensor([0.001, 0.999]), 0)
        pairs = torch.triu_indices(dim, dim, 1)
        strengths = torch.corrcoef(some.T).view(dim, dim)[tuple(pairs)].abs()
        self.singles = [[i] for i in range(dim)]
        self.views = self.singles + pairs.T[strengths.argsort(descending=True)[:PAIRS]].tolist()

    def shares(self, x: Tensor, view: list[int], groups: Tensor, weights: Tensor | None = None) -> Tensor:
        """(groups, bins): each group's part of the whole histogram over the variables of this view."""
        bins, index = 2 + (BINS if len(view) == 1 else PAIR_BINS), groups
        for i in view:
            place = (x[:, i] - self.low[i]) / (self.high[i] - self.low[i]).clamp(min=1e-300)
            inner = 1 + ((bins - 2) * place).clamp(0, bins - 3).long()
            # What lies beyond the data has bins of its own, or a crowded end would hide it.
            index = index * bins + inner - (place < 0).long() + (place > 1).long()
        counts = index.bincount(weights, (int(groups.max()) + 1) * bins ** len(view)).double()
        return counts.view(-1, bins ** len(view)) / counts.sum()

    def by_block(self, view: list[int]) -> Tensor:
        return self.shares(self.occupancy.states, view, self.occupancy.block, self.occupancy.weights)


def disagreement_check(histograms: Histograms, density: Density, blur: Tensor, seed: int) -> Check:
    """The total variation between p, blurred as the data were, and the data, in the worst of the views.

    These are the data that p was fitted to, so it shows a p that is too smooth, and not one that is too rough.
    """
    x, weights = density.particles.x, density.particles.weights
    x = histograms.occupancy.box.wrap(x + blur * torch.randn(x.shape, generator=stream(seed, "blur"), dtype=x.dtype))
    found = []
    for view in histograms.views:
        blocks, fitted = histograms.by_block(view), histograms.shares(x, view, torch.zeros(len(x)).long(), weights)
        found.append((float((fitted[0] - blocks.sum(0)).abs().sum() / 2), UNSEEN + 2 * _by_chance(blocks)))
    advice = (
        "This share of p lies elsewhere than the data do, which is more than their scatter between blocks of time "
        "explains. Believe their histogram. Fit fewer variables, or ones in which the data are less thin or skewed."
    )
    value, limit = max(found, key=lambda pair: pair[0] / pair[1])
    meaning = "The share of p that lies elsewhere than the data, which are those that it was fitted to,"
    return Check.at_most(DISAGREEMENT, value, limit, advice, meaning)


def stationarity_checks(histograms: Histograms) -> list[Check]:
    """Whether the data are long enough, and steady enough, for their histogram to be the invariant density."""
    occupancy = histograms.occupancy
    checks = [
        drift_check(histograms),
        Check.at_most(
            "scatter of p between blocks of time",
            max(_by_chance(histograms.by_block(view)) for view in histograms.singles),
            0.05,
            "About this share of p would move in another recording as long. Record for longer; "
            "the scatter falls as the root of the time.",
            meaning="The share of the data's histogram that chance alone moves",
        ),
        Check.at_most(
            "correlation time over the recording's length",
            occupancy.correlation_time / len(occupancy.states),
            0.5 / BLOCKS,
            "The recording holds too few independent spells to weigh its wells, and its error bars are too narrow. "
            "Record for longer.",
            meaning="The share of the recording that it takes to forget a state",
        ),
    ]
    if len(occupancy.lengths) > 1:
        advice = (
            "Each run stays near where it began, so the histogram shows the starts and not the invariant density. "
            "Record longer runs, or measure each run from its own centre, with centre=True."
        )
        checks.append(
            Check.at_most(
                "share of the variance between runs",
                occupancy.share_between_runs,
                MIXED,
                advice,
                meaning="The share of the variance that lies between runs, and not within them,",
            )
        )
    return checks


def atom_checks(shares: Tensor, names: tuple[str, ...]) -> list[Check]:
    """A failed check, if any of the (d, 2) shares of the rows that lie exactly on a bound is positive."""
    if not shares.any():
        return []
    advice = (
        f"{names[int(shares.amax(1).argmax())]} rests on a bound, as no diffusion does, and p has a narrow peak in "
        "place of that point mass. Wells beside it may be its ripples. To fit the other rows alone, give that value "
        "as missing=."
    )
    return [Check.at_most("rest on a bound", shares.max(), ATOM, advice, "The share of the rows exactly on a bound")]


def bias_checks(cautions: Sequence[str]) -> list[Check]:
    """What the file itself says against the data."""
    if not cautions:
        return []
    advice = " ".join([*cautions, "So p is not the unbiased system's."])
    meaning = "The number of signs in the file that the run was biased"
    return [Check.at_most("signs of a bias in the file", len(cautions), 0, advice, meaning)]


def vouched_depth(density: Density, occupancy: Occupancy, rows: Tensor | slice) -> float:
    """The level of V, in ε, that several blocks of time each reach, in these rows."""
    levels = density.potential(occupancy.states[rows]) / density.eps
    highest = levels.new_zeros(BLOCKS).scatter_reduce(0, occupancy.block[rows], levels, "amax")
    return min(round(float(highest.topk(LEAST_BLOCKS).values[-1]), 1), DEEPEST)


def _by_chance(parts: Tensor) -> float:
    """The expected total variation from its own mean of a histogram that is the sum of these independent parts."""
    deviations = parts - parts.sum(1, keepdim=True) * parts.sum(0)  # Weighted parts differ in size.
    return float((len(parts) * deviations.var(0)).sqrt().sum()) / math.sqrt(2 * math.pi)


def drift_check(histograms: Histograms) -> Check:
    """The first halves of the runs against the second, beyond the scatter between stretches of a run."""
    occupancy = histograms.occupancy
    late = 2 * occupancy.position >= occupancy.lengths[occupancy.run]
    halves = [(occupancy.states[rows], occupancy.weights[rows]) for rows in (~late, late) if rows.any()]
    found = []
    for view in histograms.singles:
        parts = [histograms.shares(x, view, torch.arange(len(x)) * (BLOCKS // 2) // len(x), w) for x, w in halves]
        change = float((parts[0].sum(0) - parts[-1].sum(0)).abs().sum() / 2)
        # Where one slow mode makes all the scatter, chance exceeds three times its mean in one recording of 35.
        found.append((change, min(UNSEEN + 3 * math.hypot(*map(_by_chance, parts)), GROSS)))
    advice = (
        "The data drift, or change too slowly for their length: this share of the histogram moves between the first "
        "half of the recording and the second. Fit a steady stretch, take out the trend, or record for longer."
    )
    value, limit = max(found, key=lambda pair: pair[0] / pair[1])
    meaning = "The share of the histogram that moves between the recording's first and second halves"
    return Check.at_most("drift of the data", value, limit, advice, meaning)
