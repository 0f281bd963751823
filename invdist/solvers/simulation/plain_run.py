"""The states of a plain run, which visits every well often enough to weigh it."""

import math

import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.density.normalised import Density, normalised_on
from invdist.networks.valley import ValleyNetwork
from invdist.progress import announce
from invdist.sampling.samples import WeightedStates
from invdist.settings.fast import FastSettings
from invdist.simulation.equilibrium import REMEMBERED, STUCK, Equilibrium
from invdist.solvers.simulation.comparison import CONSIDERED, HOLE, INFLOW, LEVELS, PAIRS, UNSETTLED, validated
from invdist.solvers.simulation.long_run import with_validation
from invdist.solvers.simulation.rounds import (
    BULK_ALONE,
    BY_PROJECTION,
    MIXTURE_ALONE,
    NO_TAILS,
    WITH_TAILS,
    drawn,
    first_plan,
    has_tails,
    trained,
)
from invdist.solvers.simulation.sampler import Sampler
from invdist.solvers.supervision import Session
from invdist.wells.intervals import Evidence, Labels

LABELLED = 32  # States of each walker, from which the errors of the wells' weights are found.


class PlainRun(Sampler):
    """`start` is the V of a nearly equal system."""

    def __init__(
        self, settings: FastSettings, seed: int, session: Session, run: Equilibrium, start: ValleyNetwork | None = None
    ) -> None:
        super().__init__(settings, seed, session)
        self.run, self.validation = runs = with_validation(run, seed)
        self.first, self.second = (WeightedStates.of_walkers(each.records, CONSIDERED) for each in runs)
        times = [len(each.states) * each.interval for each in runs]
        self.second_share = times[1] / sum(times)
        self.rounds = first_plan(run.simulator.sde, self.run, self.settings.depth)
        self.start = start if self.rounds in (WITH_TAILS, BY_PROJECTION) else None
        if self.run.memory > REMEMBERED:
            announce(f"This fit will not be trusted: {UNSETTLED[0].lower()}{UNSETTLED[1:]}")

    def learned(self, attempt: int) -> Density:
        run, seed, sde = self.run, self.seed, self.run.simulator.sde
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        effort = self.settings.effort
        network, mixture = trained(run, self.rounds, effort, seed + 7919 * attempt, self.session, stage, self.start)
        self.tails = mixture if has_tails(self.rounds) else None
        return normalised_on(network, sde.eps, mixture.box, drawn(run, 200_000, seed), None if self.tails else mixture)

    def checks(self, density: Density) -> Verdict:
        return validated(density, self.run, self.validation, self.tails, self.seed)

    def retry(self, verdict: Verdict) -> bool:
        if self.start is not None:
            self.start = None
        elif self.rounds in (MIXTURE_ALONE, NO_TAILS):
            self.rounds = first_plan(self.run.simulator.sde, self.run)
        elif verdict.failed & {PAIRS, LEVELS}:  # Where the equation is too stiff to help, the run gives the bulk.
            self.rounds = BULK_ALONE
        return bool(verdict.failed & {PAIRS, LEVELS, INFLOW, HOLE}) and self.run.memory <= STUCK

    def evidence(self, density: Density) -> Evidence:
        """Each walker of the second run weighs the wells by the shares of its time."""
        records = self.validation.records[:: 1 + len(self.validation.records) // LABELLED]

        def weighing(labels: Labels, count: int) -> Tensor:
            wells = labels(records.flatten(0, 1)).view(records.shape[:2])
            shares = torch.nn.functional.one_hot(wells, count).double().mean(0)
            return shares.mean(0) + torch.cat([0 * shares[:1], (shares - shares.mean(0)) / len(shares) ** 0.5])

        return Evidence(weighing=weighing, ceiling=-math.inf if self.run.memory > STUCK else math.inf)
