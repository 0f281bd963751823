"""The rates between the wells by the reactive flux or by splitting, with every error that is known of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.density.error_bars import ErrorBars
from invdist.estimate import Estimate
from invdist.markov import chain
from invdist.passage.counts import Counts
from invdist.passage.metastable import MetastableSets
from invdist.passage.reactive import rates_on_ridges
from invdist.passage.shots import Shooter
from invdist.seeds import stream
from invdist.wells.records import Barrier, Well

METHODS = ("auto", "landscape", "splitting")
COUNTABLE = 3.0  # In ε. If every well has a lower barrier, counting the jumps is cheapest.
GOOD_ENOUGH = 0.1  # With a larger relative error in a well's rate of escape, splitting is tried too.
SHALLOW = 0.1  # A well that is left within ten descents has no time to forget how it was entered.
LOWEST = 2.0  # Nor has one whose barrier, in ε, is within the usual swings of V.
ROUGH = 0.5  # With a larger relative error, a rate is only an order of magnitude.
UNFINISHED = 0.01
TOO_SHALLOW = "Well {} is too shallow for a rate to mean much: it {}, so its times depend on where one starts and ends."
DISAGREEMENT = 0.3  # In the log of a probability, beyond chance.


class Kinetics(NamedTuple):
    """All tensors, so that it is saved with the landscape."""

    rates: Tensor  # (1 + chain.DRAWS, wells, wells): the estimate, then draws that scatter as its errors do.
    memory: Tensor  # (wells,): a descent from a saddle, over the mean stay in the well.
    unfinished: Tensor  # The share of shots that reached no core.

    def arrays(self, method: str) -> dict[str, Tensor]:
        """Name the tensors as a landscape keeps them."""
        return {f"passage/{method}/{field}": value for field, value in self._asdict().items()}


def caveats(
    kinetics: Kinetics | None, wells: list[int], barriers: list[float], probabilities: list[float]
) -> list[str]:
    """What is wrong with the rates out of these wells. `barriers` has each well's lowest, in ε."""
    found = []
    for k in wells:
        if kinetics is not None and not kinetics.rates[0, k].sum() > 0:
            found.append(f"No passage out of well {k} was found, so its times are unknown. Try a larger eps.")
        elif barriers[k] < LOWEST:
            found.append(TOO_SHALLOW.format(k, f"has a barrier of only {barriers[k]:.2g} eps"))
        elif kinetics is not None and kinetics.memory[k] > SHALLOW:
            found.append(TOO_SHALLOW.format(k, f"is left within {1 / kinetics.memory[k]:.2g} descents from a saddle"))
        elif kinetics is not None and _escape_errors(kinetics.rates)[k] > ROUGH:
            found.append(f"The rates out of well {k} are only orders of magnitude. Raise solver.effort, or eps.")
    if kinetics is None:
        return found
    weights = chain.stationary(kinetics.rates).log()
    misses = (weights[0] - weights.new_tensor(probabilities).log()).abs() - 3 * weights[1:].std(0)
    # The probability of a shallow well's basin is not that of having last been in its core.
    deep = weights.new_tensor(barriers) > COUNTABLE
    if (wrong := (misses > DISAGREEMENT + 3 * kinetics.memory) & deep & kinetics.rates[0].any(1).all()).any():
        k = int(wrong.nonzero()[0])
        found.append(
            f"The rates give well {k} a probability of {weights[0, k].exp():.2g}, and the landscape gives it "
            f"{probabilities[k]:.2g}, so one of them is wrong. Raise solver.effort."
        )
    if kinetics.unfinished > UNFINISHED:
        found.append(
            f"{kinetics.unfinished:.0%} of the simulations from the ridges reached no well's core. They ran off, or "
            "linger where V has no well."
        )
    return found


def estimate(draws: Tensor) -> Estimate:
    """The first row, and half the width of the central 68% of the others: an error that outliers leave alone."""
    ordered = draws[1:].nan_to_num(torch.inf, torch.inf, -torch.inf).sort(0).values
    low, high = ordered[int(0.159 * len(ordered))], ordered[int(0.841 * len(ordered))]
    return Estimate(draws[0].numpy().copy(), ((high - low) / 2).nan_to_num(torch.inf, torch.inf).numpy())


def simulated_kinetics(
    shooter: Callable[[], Shooter], splitting: Callable[[], Kinetics], method: str, on_ridges: bool, imbalance: float
) -> Kinetics:
    """Count passages on the ridges where V is good enough there, as that takes seconds; and else by splitting.

    Args:
        shooter, splitting: Each is called only if it is needed, and the first keeps its result.
        on_ridges: Whether V can be relied on up there.
        imbalance: The error of the wells' log odds.
    """
    if method == "splitting" or (method == "auto" and not on_ridges):
        return splitting()
    rates, lost = rates_on_ridges(shooter(), imbalance)
    found = Kinetics(rates, rates[0].sum(1) * shooter().descent, torch.tensor(lost))
    if method == "landscape" or not (_escape_errors(found.rates) > GOOD_ENOUGH).any():
        return found
    other = splitting()
    better = _escape_errors(other.rates) < _escape_errors(found.rates)
    unfinished = (found.unfinished * ~better.all()).maximum(other.unfinished * better.any())
    rates, memory = other.rates.where(better[:, None], found.rates), other.memory.where(better, found.memory)
    return Kinetics(rates, memory, unfinished)


def with_data_errors(
    kinetics: Kinetics, bars: ErrorBars, wells: list[Well], barriers: list[Barrier], eps: float
) -> Kinetics:
    """Scatter the draws as other data would: a rate changes by exp(−δ height/ε), as in Arrhenius's law."""
    bottoms = torch.from_numpy(np.array([well.position for well in wells]))
    tops = bottoms[:, None].repeat(1, len(wells), 1)
    for direct in (False, True):  # Two wells with no saddle between them get the lowest out of the source.
        for barrier in sorted(barriers, key=lambda barrier: -barrier.height):
            tops[barrier.source, barrier.target if direct else slice(None)] = torch.from_numpy(barrier.position)
    changes = bars.deviations(bottoms)[..., None] - bars.deviations(tops.flatten(0, 1)).view(-1, *tops.shape[:2])
    normal = chain.normal_draws(stream(0, "data errors"), len(changes))
    return kinetics._replace(rates=kinetics.rates * torch.einsum("br,rij->bij", normal, changes / eps).exp())


def kinetics_of_sets(sets: MetastableSets, counts: Counts, set_wells: Tensor, wells: int) -> Kinetics | None:
    """Turn the counts between sets into rates between wells; None if a well is not among the `set_wells`."""
    if len(set_wells.unique()) < wells:
        return None
    rates = counts.rates(stream(0, "rates"))[..., : len(sets)]
    weights = chain.stationary(rates[0])
    kept = tuple(int(weights.where(set_wells == well, -1).argmax()) for well in range(wells))  # Each well's likeliest.
    rates = chain.rates_between(rates, kept)
    descents = rates.new_tensor([2 * sets.sets[k].relaxation for k in kept])
    return Kinetics(rates, rates[0].sum(1) * descents, torch.tensor(counts.unfinished))


def _escape_errors(rates: Tensor) -> Tensor:
    value, error = map(torch.from_numpy, estimate(rates.sum(2)))
    return (error / value).nan_to_num(torch.inf, torch.inf)
