"""The simulation-led route where a plain run visits every well often enough to weigh it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.density.normalised import normalised_on
from invdist.progress import announce
from invdist.settings.options import Options
from invdist.simulation.equilibrium import REMEMBERED, STUCK, Equilibrium
from invdist.solvers import policy
from invdist.solvers.problem import Problem
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.comparison import HOLE, INFLOW, LEVELS, PAIRS, SHOWN_STATES, UNSETTLED, validated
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
from invdist.solvers.supervision import Session
from invdist.wells.intervals import Evidence, Labels
from invdist.wells.topography import LEARNED

LABELLED = 32  # States of each walker, from which the errors of the wells' weights are found.


class PlainRun(Route):
    def __init__(self, problem: Problem, options: Options, session: Session, run: Equilibrium) -> None:
        super().__init__(problem, options, session)
        self.run, self.validation = with_validation(run, options.seed)
        self.rounds = first_plan(run.simulator.sde, self.run, self.settings.depth)
        self.start = policy.valley_to_retrain(problem) if self.rounds in (WITH_TAILS, BY_PROJECTION) else None
        if self.run.memory > REMEMBERED:
            announce(f"This fit will not be trusted: {UNSETTLED[0].lower()}{UNSETTLED[1:]}")

    def fit(self, attempt: int) -> Candidate:
        run, seed, sde = self.run, self.options.seed, self.run.simulator.sde
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        effort = self.settings.effort
        network, mixture = trained(run, self.rounds, effort, seed + 7919 * attempt, self.session, stage, self.start)
        self.tails = mixture if has_tails(self.rounds) else None
        states, shown = drawn(run, 200_000, seed), drawn(self.validation, SHOWN_STATES, seed).float()
        density = normalised_on(network, sde.eps, mixture.box, states, None if self.tails else mixture)
        return Candidate(density, replace(sde, region=mixture.box), LEARNED, validation_states=shown)

    def checks(self, candidate: Candidate) -> Verdict:
        return validated(self.problem, candidate.density, self.run, self.validation, self.tails, self.options.seed)

    def retry(self, verdict: Verdict) -> bool:
        if self.start is not None:
            self.start = None
        elif self.rounds in (MIXTURE_ALONE, NO_TAILS):
            self.rounds = first_plan(self.run.simulator.sde, self.run)
        elif verdict.failed & {PAIRS, LEVELS}:  # Where the equation is too stiff to help, the run gives the bulk.
            self.rounds = BULK_ALONE
        return bool(verdict.failed & {PAIRS, LEVELS, INFLOW, HOLE}) and self.run.memory <= STUCK

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        """Each walker of the second run weighs the wells by the shares of its time."""
        records = self.validation.records[:: 1 + len(self.validation.records) // LABELLED]

        def weighing(labels: Labels, count: int) -> Tensor:
            wells = labels(records.flatten(0, 1)).view(records.shape[:2])
            shares = torch.nn.functional.one_hot(wells, count).double().mean(0)
            return shares.mean(0) + torch.cat([0 * shares[:1], (shares - shares.mean(0)) / len(shares) ** 0.5])

        return Evidence(weighing=weighing, ceiling=-math.inf if self.run.memory > STUCK else math.inf)
