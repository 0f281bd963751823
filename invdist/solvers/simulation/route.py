"""The simulation-led route: fit V to a long simulation of the SDE, and check it against another."""

from dataclasses import replace

import torch

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.normalised import normalised_on
from invdist.dynamics.portrait import Portrait
from invdist.landscape.intervals import widen_probabilities
from invdist.landscape.landscape import Landscape
from invdist.passage.metastable import sets_of_portrait
from invdist.seeds import stream
from invdist.simulation.equilibrium import REMEMBERED, STUCK
from invdist.solvers import policy
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.comparison import HOLE, INFLOW, LEVELS, PAIRS, validated
from invdist.solvers.simulation.long_run import (
    distant_escape,
    long_run,
    portrait_of_run,
    simulated_sde,
    with_validation,
)
from invdist.solvers.simulation.rare_states import SHOWN_STATES, RareStates
from invdist.solvers.simulation.rounds import BULK_ALONE, Round, drawn, first_plan, has_tails, trained
from invdist.wells.topography import LEARNED

LABELLED = 64  # States of each walker, from which the errors of the wells' weights are found.


class SimulationLed(Route):
    rare: RareStates | None = None  # It takes over where a plain run cannot weigh the wells.
    portrait: Portrait | None = None
    rounds: tuple[Round, ...]

    def suits(self) -> bool:
        return policy.simulation_suits(self.problem)

    def fit(self, attempt: int) -> Candidate:
        if attempt == 0:
            self._simulate()
        candidate = self._fit_plain(attempt) if self.rare is None else self.rare.fit(attempt)
        problem, sde = self.problem, candidate.sde
        domain = problem.domain or (sde.region if problem.refusal else problem.survey.sde.domain)
        sde = replace(sde, domain=_with_walls(domain, self.space))
        return replace(candidate, sde=sde, portrait=self.portrait, notes=self._notes() + candidate.notes)

    def checks(self, candidate: Candidate) -> Verdict:
        if self.rare is None:
            return validated(self.problem, candidate.density, self.run, self.validation, self.tails, self.options.seed)
        verdict, coverage = self.rare.checks(candidate), self.problem.coverage
        if coverage is None:
            return verdict
        probes = candidate.density.sample(1000, stream(self.options.seed, "coverage of the fit"))
        edge = coverage.edge_check(probes, self.problem.sde.domain)
        return replace(verdict, checks=[*verdict.checks, *coverage.checks(probes), edge])

    def retry(self, verdict: Verdict) -> bool:
        if self.rare is not None:
            return self.rare.retry(verdict)
        if verdict.failed & {PAIRS, LEVELS}:  # Where the equation is too stiff to help, the simulation gives the bulk.
            self.rounds = BULK_ALONE
        return bool(verdict.failed & {PAIRS, LEVELS, INFLOW, HOLE}) and self.run.memory <= STUCK

    def finish(self, land: Landscape) -> None:
        if self.rare is not None:
            return self.rare.finish(land)
        if len(land.wells()) > 1:
            records = self.validation.records[:: 1 + len(self.validation.records) // LABELLED]
            wells = land.basins(records.flatten(0, 1)).view(records.shape[:2])
            shares = torch.nn.functional.one_hot(wells, len(land.wells())).double().mean(0)  # Of each walker's time.
            fitted = shares.new_tensor([well.probability for well in land.wells()])
            errors = torch.hypot(shares.std(0) / len(shares) ** 0.5, shares.mean(0) - fitted)
            widen_probabilities(land, errors / (fitted * (1 - fitted)))
        super().finish(land)

    def _simulate(self) -> None:
        """A plain run, unless the barriers show that it cannot weigh the wells; and splitting if it did not."""
        problem = self.problem = self.problem.extended() if self.problem.extended else self.problem
        sde, sets, seed = simulated_sde(problem), None, self.options.seed
        self.space, self.remarks = sde.region, list[str]()
        if problem.refusal is None and not policy.is_too_stiff(problem.survey):
            self.portrait = problem.survey.portrait
        if self.portrait and sum(attractor.kind == "point" for attractor in self.portrait.attractors) > 1:
            sets = sets_of_portrait(sde, self.portrait)
        if sets is None or not policy.is_deep(sets):
            run = long_run(problem, self.settings.effort, seed)
            self.remarks = distant_escape(problem, run) if problem.refusal else []
            if self.portrait is None and run.memory > REMEMBERED:
                self.portrait = portrait_of_run(run)
            if self.portrait is None or policy.samples_all_wells(run, self.portrait):
                self.run, self.validation = with_validation(run, seed)
                self.rounds = first_plan(sde, self.run)
                return
            sets = sets or sets_of_portrait(sde, self.portrait)
        self.rare = RareStates(problem, self.options, self.session, sets)

    def _fit_plain(self, attempt: int) -> Candidate:
        run, seed, sde = self.run, self.options.seed, self.run.simulator.sde
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        network, mixture = trained(run, self.rounds, self.settings.effort, seed + 7919 * attempt, self.session, stage)
        self.tails = mixture if has_tails(self.rounds) else None
        density = normalised_on(
            network, sde.eps, mixture.box, drawn(run, 200_000, seed), None if self.tails else mixture
        )
        shown = drawn(self.validation, SHOWN_STATES, seed).float()
        return Candidate(density, replace(sde, region=mixture.box), LEARNED, validation_states=shown)

    def _notes(self) -> list[str]:
        problem, notes = self.problem, list(self.remarks)
        if problem.refusal is None:
            notes += problem.survey.notes
            notes += [f"There is a {jump.name}, which V can only round off." for jump in problem.survey.jumps]
        if problem.coverage is not None:
            notes.append("The drift is unknown beyond the data, so paths are reflected at their edge.")
        return notes


def _with_walls(box: Box, space: Box) -> Box:
    """Stretched to the walls, so that the result knows where they stand."""
    return space.spanning(
        space.lower.where(space.walls[:, 0], box.lower), space.upper.where(space.walls[:, 1], box.upper)
    )
