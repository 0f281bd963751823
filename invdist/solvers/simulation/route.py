"""The simulation-led route: fit V to weighted states from one simulation of the SDE, and check it against another."""

from dataclasses import replace

from invdist.checks import Verdict
from invdist.dynamics.jumps import JUMP_IN_NOISE, jump_checks
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.passage.metastable import sets_of_portrait
from invdist.simulation.equilibrium import REMEMBERED
from invdist.solvers import policy
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.long_run import distant_escape, long_run, portrait_of_run, simulated_sde
from invdist.solvers.simulation.plain_run import PlainRun
from invdist.solvers.simulation.rare_states import RareStates
from invdist.wells.intervals import Evidence


class SimulationLed(Route):
    """It finds out which of its two forms can weigh the wells, and hands the fit to that."""

    form: PlainRun | RareStates

    def suits(self) -> bool:
        return policy.simulation_suits(self.problem)

    def fit(self, attempt: int) -> Candidate:
        if attempt == 0:
            self.problem = self.problem.extended() if self.problem.extended else self.problem
            self.form = self._chosen_form()
        problem, candidate = self.problem, self.form.fit(attempt)
        domain = problem.domain or (candidate.sde.region if problem.search_error else problem.search.sde.domain)
        sde = replace(candidate.sde, domain=domain.reaching_walls_of(simulated_sde(problem).region))
        notes, traits = self._notes() + candidate.notes, candidate.traits | Trait.ROUGH_GRADIENT
        return replace(candidate, sde=sde, portrait=self.portrait, notes=notes, traits=traits)

    def checks(self, candidate: Candidate) -> Verdict:
        """Both runs would share the bias that steps across a jump of the noise give p."""
        verdict, advice = self.form.checks(candidate), "A simulation's steps misplace p across it. Smooth it with tanh."
        jumps = [replace(check, advice=advice) for check in jump_checks(candidate.sde) if check.name == JUMP_IN_NOISE]
        return replace(verdict, checks=verdict.checks + jumps)

    def retry(self, verdict: Verdict) -> bool:
        return self.form.retry(verdict)

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        return self.form.evidence(candidate, verdict)

    def finish(self, land: Landscape) -> None:
        self.form.finish(land)

    def _chosen_form(self) -> PlainRun | RareStates:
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
                return PlainRun(problem, self.options, self.session, run)
            sets = sets or sets_of_portrait(sde, self.portrait)
        return RareStates(problem, self.options, self.session, sets)

    def _notes(self) -> list[str]:
        problem, notes = self.problem, list(self.remarks)
        if problem.search_error is None:
            notes += problem.search.notes
            notes += [f"There is a {jump.name}, which V can only round off." for jump in problem.search.jumps]
        if problem.coverage is not None:
            notes.append("The drift is unknown beyond the data, so paths are reflected at their edge.")
        return notes
