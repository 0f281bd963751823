"""The simulation-led route: fit V to a long simulation of the SDE, and check it against another."""

from dataclasses import replace

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.normalised import normalised_on
from invdist.sampling.resampling import resampled
from invdist.seeds import stream
from invdist.simulation.equilibrium import STUCK, Equilibrium
from invdist.solvers import policy
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.comparison import HOLE, INFLOW, LEVELS, PAIRS, judged
from invdist.solvers.simulation.long_run import distant_escape, long_run, with_validation
from invdist.solvers.simulation.rounds import BULK_ALONE, drawn, first_plan, has_tails, trained
from invdist.wells.topography import LEARNED

SHOWN_STATES = 20_000  # Kept for the report to draw.


class SimulationLed(Route):
    def suits(self) -> bool:
        return policy.simulation_suits(self.problem)

    def fit(self, attempt: int) -> Candidate:
        seed, effort = self.options.seed, self.settings.effort
        if attempt == 0:
            self.problem = self.problem.extended() if self.problem.extended else self.problem
            self.run, self.validation = with_validation(long_run(self.problem, effort, seed), seed)
            self.rounds = first_plan(self.run.simulator.sde, self.run)
        problem, run, validation, sde = self.problem, self.run, self.validation, self.run.simulator.sde
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        network, mixture = trained(run, self.rounds, effort, seed + 7919 * attempt, self.session, stage)
        self.tails = mixture if has_tails(self.rounds) else None
        density = normalised_on(
            network, sde.eps, mixture.box, drawn(run, 200_000, seed), None if self.tails else mixture
        )
        survey = None if problem.refusal else problem.survey
        domain = problem.domain or (survey.sde.domain if survey else mixture.box)
        shown = resampled(validation.weights(validation.states), SHOWN_STATES, stream(seed, "shown"))
        return Candidate(
            density,
            replace(sde, domain=_with_walls(domain, sde.region), region=mixture.box),
            LEARNED,
            survey.portrait if survey and not policy.is_too_stiff(survey) else None,
            self._notes(run),
            validation_states=validation.states[shown].float(),
        )

    def checks(self, candidate: Candidate) -> Verdict:
        return judged(self.problem, candidate.density, self.run, self.validation, self.tails, self.options.seed)

    def retry(self, verdict: Verdict) -> bool:
        if verdict.failed & {PAIRS, LEVELS}:  # Where the equation is too stiff to help, the simulation gives the bulk.
            self.rounds = BULK_ALONE
        return bool(verdict.failed & {PAIRS, LEVELS, INFLOW, HOLE}) and self.run.memory <= STUCK

    def _notes(self, run: Equilibrium) -> list[str]:
        problem = self.problem
        notes = distant_escape(problem, run) if problem.refusal else list(problem.survey.notes)
        if problem.refusal is None and problem.survey.jumps:
            notes.append(f"There is a {problem.survey.jumps[0].name}, which V can only round off.")
        if problem.coverage is not None:
            notes.append("The drift is unknown beyond the data, so paths are reflected at their edge.")
        if run.wells is not None:
            notes.append("The simulation seldom crosses between the wells, so splitting weighed them.")
        return notes


def _with_walls(box: Box, space: Box) -> Box:
    """Stretched to the walls, so that the result knows where they stand."""
    return space.spanning(
        space.lower.where(space.walls[:, 0], box.lower), space.upper.where(space.walls[:, 1], box.upper)
    )
