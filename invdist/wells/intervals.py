"""The one way to the 90% intervals of the wells' probabilities and the barriers' heights.

A route says what it knows of its V's error, as `Evidence`. That gives a standard error of each well's log odds and of
each height, and the interval reaches 1.645 of those to either side.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from invdist.density.normalised import Labelled
from invdist.density.reversed_paths import residual_integrals
from invdist.estimate import NINETY_PERCENT
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.sde import SDE
from invdist.wells.records import Barrier, Well
from invdist.wells.surface import EnergySurface

PATHS = 48  # From each saddle and each well's bottom.
RELAXATIONS = 6
ROUNDING = 1e-4  # In ε: how closely a saddle's and a minimum's levels are located.
UNKNOWN = 50.0  # The error of log odds that nothing bounds.
Labels = Callable[[Tensor], Tensor]  # From (n, d) states to their wells.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known of the error in U = V/ε. With no `deviations`, a barrier's error comes from V's residual.

    Attributes:
        deviations: Gives (replicates, n) changes of U at (n, d) states, whose root sum of squares is its standard
            error: those that resampled data make, or the difference to a coarser mesh or to a second run.
        weighing: Gives an independent estimate of the probabilities of so many labels, and then draws that scatter as
            its error does. It takes the place of the deviations for the wells.
        imbalance: A further error of each well's log odds, such as its net flux over its flux one way.
        least: A further error of whatever the deviations give, as replicates may agree somewhere by chance.
        ceiling: Above this U is an extrapolation, whose error no replicate shows.
    """

    deviations: Callable[[Tensor], Tensor] | None = None
    weighing: Callable[[Labels, int], Tensor] | None = None
    imbalance: float = 0.0
    least: float = 0.0
    ceiling: float = math.inf

    def log_odds_errors(self, sample: Labelled, labels: Labels, count: int) -> tuple[Tensor, Tensor]:
        """Compute the standard errors that V itself gives each well's log odds, and those that sampling it does."""
        of_v, of_sampling = torch.zeros(2, count, dtype=torch.float64)
        changes = None if self.weighing or not self.deviations or count < 2 else self.deviations(sample.x).nan_to_num(0)
        for well in range(count):
            own, rest = sample.log_ratios.where(torch.stack([sample.labels == well, sample.labels != well]), -math.inf)
            levers = own.softmax(0).nan_to_num(0) - rest.softmax(0).nan_to_num(0)  # ∂ log odds / ∂ log weight
            of_sampling[well] = levers[sample.exact :].norm()
            of_v[well] = 0 if changes is None else (changes @ levers).norm()
        if self.weighing and count > 1:
            fitted, draws = sample.log_masses(count).softmax(0), self.weighing(labels, count)
            others = 1 - torch.eye(count, dtype=torch.float64)
            misses = draws / fitted - (draws @ others) / (fitted @ others)
            of_v = misses[0].hypot(misses[1:].std(0))
        further = of_v.new_tensor(math.hypot(self.imbalance, 0 if changes is None else self.least) if count > 1 else 0)
        return of_v.hypot(further).nan_to_num(UNKNOWN, UNKNOWN).clamp(max=UNKNOWN), of_sampling

    def height_errors(
        self, surface: EnergySurface, sde: SDE, wells: Sequence[Well], barriers: Sequence[Barrier], of_odds: Tensor
    ) -> Tensor:
        """Compute each barrier's standard error, in ε. V is stationary at both ends, so their own moves add nothing."""
        if not barriers:
            return of_odds[:0]
        places = torch.from_numpy(np.array([well.position for well in wells] + [each.position for each in barriers]))
        sources, targets = torch.tensor([(barrier.source, barrier.target) for barrier in barriers]).T
        if self.ceiling == -math.inf:  # Every barrier is unseen, which saves the integrals.
            return places.new_full((len(barriers),), math.inf)
        if self.deviations is None:
            integrals = _residual_integrals(surface, sde, places)
            differences = integrals[len(wells) :] - integrals[sources]
            # A saddle is fed from both sides, so it takes half of the error in the wells' relative depth.
            scatter = torch.hypot(differences.std(1) / PATHS**0.5, of_odds[sources].maximum(of_odds[targets]) / 2)
            errors = scatter + (differences.mean(1).abs() + ROUNDING) / NINETY_PERCENT
        else:
            changes = self.deviations(places)
            errors = (changes[:, len(wells) :] - changes[:, sources]).norm(dim=0)
        unseen = surface.height(places[len(wells) :]) > self.ceiling
        return errors.hypot(errors.new_tensor(self.least)).masked_fill(unseen | errors.isnan(), math.inf)


def probability_intervals(log_masses: Tensor, errors: Tensor) -> list[tuple[float, float]]:
    """Make intervals that are symmetric in the log odds, which have these errors, and so stay between 0 and 1."""
    others = log_masses.expand(len(log_masses), -1).masked_fill(torch.eye(len(log_masses)).bool(), -math.inf)
    odds, reach = log_masses - others.logsumexp(1), NINETY_PERCENT * errors
    return [(low, high) for low, high in torch.stack([odds - reach, odds + reach], 1).sigmoid().tolist()]


def with_height_intervals(barriers: Sequence[Barrier], errors: Tensor) -> list[Barrier]:
    """Give the barriers intervals, from the standard errors of their heights."""
    return [
        replace(barrier, interval=(max(barrier.height - reach, 0.0), barrier.height + reach))
        for barrier, reach in zip(barriers, (NINETY_PERCENT * errors).tolist(), strict=True)
    ]


def _residual_integrals(surface: EnergySurface, sde: SDE, places: Tensor) -> Tensor:
    """(places, PATHS): draws whose mean is the error of U at each place."""
    sde, (places, index) = replace(sde, region=surface.box), places.unique(dim=0, return_inverse=True)
    rates = torch.linalg.eigvals(jacobian_by_differences(sde.drift, places, surface.spread)).abs()
    duration = RELAXATIONS / max(float(rates.amin(1).median()), 1e-3 * float(rates.max()), 1e-12)
    x, generator = places.repeat_interleave(PATHS, 0), stream(0, "barrier intervals")
    found = residual_integrals(surface.density, sde, x, duration, surface.spread, generator, 10, through_walls=True)
    return found[0].view(-1, PATHS)[index] / sde.eps
