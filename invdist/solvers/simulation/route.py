"""The simulation-led route: fit V to weighted states from one simulation of the SDE, and check it against another."""

from dataclasses import replace

import torch

from invdist.checks import Verdict
from invdist.dynamics.jumps import JUMP_IN_NOISE, jump_checks
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.passage.metastable import sets_of_portrait
from invdist.seeds import stream
from invdist.simulation.equilibrium import REMEMBERED
from invdist.solvers import policy
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.comparison import coverage_checks
from invdist.solvers.simulation.long_run import distant_escape, long_run, portrait_of_run, simulated_sde
from invdist.solvers.simulation.plain_run import PlainRun
from invdist.solvers.simulation.rare_states import RareStates
from invdist.solvers.simulation.sampler import Sampler
from invdist.wells.intervals import Evidence
from invdist.wells.topography import LEARNED

SHOWN_STATES = 20_000  # Of the second run, which are kept with the landscape for its report.


class SimulationLed(Route):
    """A plain run gives the states where it can weigh the wells, and else splitting does. The landscape keeps them."""

    sampler: Sampler

    def suits(self) -> bool:
        return policy.simulation_suits(self.problem)

    def fit(self, attempt: int) -> Candidate:
        if attempt == 0:
            self.problem = self.problem.extended() if self.problem.extended else self.problem
            self.sampler = self._chosen_sampler()
        problem, sde, sampler = self.problem, simulated_sde(self.problem), self.sampler
        density, second = sampler.learned(attempt), sampler.second
        domain = problem.domain or (density.support if problem.search_error else problem.search.sde.domain)
        shown = torch.multinomial(second.weights, SHOWN_STATES, True, generator=stream(self.options.seed, "shown"))
        return Candidate(
            density,
            replace(sde, domain=domain.reaching_walls_of(sde.region), region=density.support),
            LEARNED,
            self.portrait,
            [*self._notes(), *sampler.notes],
            validation_states=second.x[shown].float(),
            arrays=sampler.first.pooled(second, sampler.second_share).arrays(),
            traits=sampler.traits | Trait.ROUGH_GRADIENT,
        )

    def checks(self, candidate: Candidate) -> Verdict:
        """Both runs would share the bias that steps across a jump of the noise give p."""
        verdict = self.sampler.checks(candidate.density)
        advice = "A simulation's steps misplace p across it. Smooth it with tanh."
        jumps = [replace(check, advice=advice) for check in jump_checks(candidate.sde) if check.name == JUMP_IN_NOISE]
        of_data = coverage_checks(self.problem, candidate.density, self.options.seed)
        return replace(verdict, checks=verdict.checks + of_data + jumps)

    def retry(self, verdict: Verdict) -> bool:
        return self.sampler.retry(verdict)

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        return self.sampler.evidence(candidate.density)

    def finish(self, land: Landscape) -> None:
        self.sampler.finish(land)

    def _chosen_sampler(self) -> Sampler:
        """Make a plain run, unless the barriers show that it cannot weigh the wells; and split if it did not."""
        problem, sde, sets = self.problem, simulated_sde(self.problem), None
        self.portrait, self.remarks = None if problem.search_error else problem.known_portrait, list[str]()
        if self.portrait and sum(attractor.kind == "point" for attractor in self.portrait.attractors) > 1:
            sets = sets_of_portrait(sde, self.portrait)
        if sets is None or not policy.is_deep(sets):
            run = long_run(problem, self.settings.effort, self.options.seed, sets is not None)
            self.remarks = distant_escape(problem, run) if problem.search_error else []
            if self.portrait is None and run.memory > REMEMBERED:
                self.portrait = portrait_of_run(run)
            if self.portrait is None or policy.samples_all_wells(run, self.portrait):
                return PlainRun(self.settings, self.options.seed, self.session, run, policy.valley_to_retrain(problem))
            sets = sets or sets_of_portrait(sde, self.portrait)
        return RareStates(self.settings, self.options.seed, self.session, sets)

    def _notes(self) -> list[str]:
        problem, notes = self.problem, list(self.remarks)
        if problem.search_error is None:
            notes += problem.search.notes
            notes += [f"There is a {jump.name}, which V can only round off." for jump in problem.search.jumps]
        if problem.coverage is not None:
            notes.append("The drift is unknown beyond the data, so paths are reflected at their edge.")
        return notes
