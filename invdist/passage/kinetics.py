"""The rates between the wells by the best of three methods, with every error that is known of them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.estimate import Estimate
from invdist.passage import accuracy, chain
from invdist.passage.counting import counted_rates
from invdist.passage.reactive import REPLICAS, reactive_rates
from invdist.passage.shots import Shooter
from invdist.passage.splitting import escapes
from invdist.seeds import stream
from invdist.wells.records import Barrier

METHODS = ("auto", "landscape", "splitting")
STEP_ERROR = 0.01  # Of the shots: a little over what their step does to a variance.
COUNTABLE = 3.0  # In ε. If every well has a lower barrier, plain simulation is tried first.
GOOD_ENOUGH = 0.1  # With a larger relative error in a well's rate of escape, splitting is tried too.
SHALLOW = 0.1  # A well that is left within ten descents has no time to forget how it was entered.
LOWEST = 2.0  # Nor has one whose barrier, in ε, is within the usual swings of V.
ROUGH = 0.5  # With a larger relative error, a rate is only an order of magnitude.
UNFINISHED = 0.01


class Kinetics(NamedTuple):
    """All tensors, so that it is saved with the landscape."""

    rates: Tensor  # (1 + REPLICAS, wells, wells): the estimate, then draws that scatter as its errors do.
    memory: Tensor  # (wells,): a descent from a saddle, over the mean stay in the well.
    split: Tensor  # (wells,): whether its rates came from splitting.
    unfinished: Tensor  # The share of shots that reached no core.

    def caveats(self, wells: list[int], barriers: list[Barrier], eps: float) -> list[str]:
        """What is wrong with the rates out of these wells."""
        found, errors = [], _escape_errors(self.rates)
        for k in wells:
            lowest = min((b.height / eps for b in barriers if b.source == k), default=torch.inf)
            if not self.rates[0, k].sum() > 0:
                found.append(f"No passage out of well {k} was found, so its times are unknown. Try a larger eps.")
            elif self.memory[k] > SHALLOW or lowest < LOWEST:
                stay = f"is left within {1 / self.memory[k]:.2g} descents from a saddle"
                found.append(
                    f"Well {k} is too shallow for a rate to mean much: it "
                    f"{f'has a barrier of only {lowest:.2g} eps' if lowest < LOWEST else stay}, "
                    "so its times depend on where one starts and ends."
                )
            elif errors[k] > ROUGH:
                found.append(f"The rates out of well {k} are only orders of magnitude. Raise solver.effort, or eps.")
        if self.unfinished > UNFINISHED:
            found.append(
                f"{self.unfinished:.0%} of the simulations from the ridges reached no well's core. They ran off, or "
                "linger where V has no well."
            )
        return found


def estimate(draws: Tensor) -> Estimate:
    """The first row, and half the width of the central 68% of the others: an error that outliers leave alone."""
    ordered = draws[1:].nan_to_num(torch.inf, torch.inf, -torch.inf).sort(0).values
    low, high = ordered[int(0.159 * len(ordered))], ordered[int(0.841 * len(ordered))]
    return Estimate(draws[0].numpy().copy(), ((high - low) / 2).nan_to_num(torch.inf, torch.inf).numpy())


def find_kinetics(
    shooter: Shooter, barriers: list[Barrier], verdict: Verdict, bars: ErrorBars | None, method: str
) -> Kinetics:
    generator, wells = stream(0, "passages"), len(shooter.cores)

    def normal(*shape: int) -> Tensor:
        draws = torch.randn(1 + REPLICAS, *shape, generator=generator, dtype=torch.float64)
        return draws.index_fill(0, torch.tensor(0), 0)

    rates, unfinished = torch.zeros(1 + REPLICAS, wells, wells, dtype=torch.float64), 0.0
    by_data = torch.zeros_like(rates)
    plain, counted, eps = rates, False, shooter.simulator.sde.eps
    if method == "auto" and len({b.source for b in barriers if b.height < COUNTABLE * eps}) == wells:
        plain = counted_rates(shooter, generator) * (STEP_ERROR * normal(wells, 1)).exp()
        times, scatters = estimate(chain.mean_times(plain))
        counted = bool(np.isfinite(times).all() and (scatters <= GOOD_ENOUGH / 2 * times).all())
    if (method != "splitting" and not counted) or bars is not None:
        rates, crossings, imbalance, unfinished = reactive_rates(shooter, generator)
        if crossings.weights.sum() > 0:
            x, means = accuracy.on_borders(crossings, wells, generator)
            # A ridge is fed from both sides, so its level is off by half of the error in the wells' relative depth.
            imbalance = max([imbalance, *(c.value for c in verdict.checks if "imbalance" in c.name and c.value >= 0)])
            others = (imbalance / 2) ** 2 + (4 * unfinished) ** 2 + STEP_ERROR**2
            errors = (accuracy.error_of_equation(shooter, x, means, generator).square() + others).sqrt()
            rates = rates * (errors.clamp(max=10) * normal(wells, 1)).exp()
            if bars is not None:
                changes = accuracy.changes_by_data(shooter, bars, x, means)
                by_data = torch.einsum("br,rij->bij", normal(len(changes)), changes) / (len(changes) - 1) ** 0.5

    rates = plain if counted else rates
    distrusted = any(not check.passed and check.part == "density" for check in verdict.checks)
    errors, split = _escape_errors(rates), torch.zeros(wells, dtype=torch.bool)
    for k in range(wells):
        forced = method == "splitting" or (method == "auto" and not counted and distrusted)
        if forced or (method == "auto" and not counted and errors[k] > GOOD_ENOUGH):
            runs, step_error = escapes(shooter, k, barriers, generator)
            mean = runs.mean(0)
            scatter = (
                normal(len(runs)) @ (runs - mean) / (len(runs) * (len(runs) - 3)) ** 0.5
            )  # As wide as Student's t.
            row = mean * ((scatter / mean).nan_to_num(0) + step_error * normal(1)).exp()
            if forced or _escape_errors(row[:, None]) < errors[k]:
                rates[:, k], split[k] = row.nan_to_num(0), True
    memory = rates[0].sum(1) * shooter.descent
    # Where a passage starts, and what it remembers of the last one, changes its time by a part of a descent.
    rates = rates * (by_data + (memory.clamp(max=2)[:, None] / 2) * normal(wells, 1)).exp()
    return Kinetics(rates, memory, split, torch.tensor(unfinished))


def _escape_errors(rates: Tensor) -> Tensor:
    value, error = map(torch.from_numpy, estimate(rates.sum(2)))
    return (error / value).nan_to_num(torch.inf, torch.inf)
