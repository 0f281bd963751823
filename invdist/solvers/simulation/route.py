"""The fast solver's second route: a long simulation chooses the solution, and the equation makes it precise."""

import time
from dataclasses import replace

from invdist.box import Box
from invdist.datamodules.pool import resampled
from invdist.density.normalised import normalised_on
from invdist.landscape.assembly import assemble
from invdist.landscape.landscape import Landscape
from invdist.seeds import stream
from invdist.simulation.equilibrium import STUCK, Equilibrium
from invdist.solvers.loop import Session
from invdist.solvers.simulation.comparison import HOLE, LEVELS, PAIRS, PHANTOM, judged
from invdist.solvers.simulation.long_run import distant_escape, long_run, with_validation
from invdist.solvers.simulation.rounds import BULK_ALONE, drawn, first_plan, has_tails, trained
from invdist.verdict.simulated_subject import SimulatedSDE

SHOWN_STATES = 20_000  # States that are kept for the report to draw.


def solve_by_simulation(problem: SimulatedSDE, effort: float, retries: int, seed: int, session: Session) -> Landscape:
    """Fit V to a long simulation of the SDE, and judge it against another."""
    run, validation = with_validation(long_run(problem, effort, seed), seed)
    sde, judging, notes = run.simulator.sde, 0.0, [*problem.notes, *distant_escape(problem, run), *_notes(run)]
    attempts: list[Landscape] = []
    rounds = first_plan(sde, run)
    for attempt in range(1 + retries):
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        network, mixture = trained(run, rounds, effort, seed + 7919 * attempt, session, stage)
        started = time.perf_counter()
        tails = mixture if has_tails(rounds) else None
        density = normalised_on(network, sde.eps, mixture.box, drawn(run, 200_000, seed), None if tails else mixture)
        verdict = judged(problem, density, run, validation, tails, seed)
        land = assemble(
            density,
            replace(sde, domain=_with_walls(problem.domain or mixture.box, sde.region), region=mixture.box),
            problem.portrait,
            names=problem.names,
            mode=problem.mode,
            verdict=verdict,
            seed=seed,
            route="simulation",
            notes=notes,
            graph=problem.graph,
            validation_states=validation.states[
                resampled(validation.weights(validation.states), SHOWN_STATES, stream(seed, "shown"))
            ].float(),
        )
        attempts.append(land)
        judging += time.perf_counter() - started
        failed = {check.name for check in verdict.checks if not check.passed}
        if not failed & {PAIRS, LEVELS, PHANTOM, HOLE} or run.memory > STUCK:
            break
        if failed & {PAIRS, LEVELS}:  # Where the equation is too stiff to help, the simulation alone gives the bulk.
            rounds = BULK_ALONE
    land = min(attempts, key=lambda land: land.verdict.shortfall)
    land.seconds = {"verdict": judging}
    return land


def _notes(run: Equilibrium) -> list[str]:
    return ["The simulation seldom crosses between the wells, so splitting weighed them."] * (run.wells is not None)


def _with_walls(box: Box, space: Box) -> Box:
    """Stretched to the walls, so that the result knows where they stand."""
    return space.spanning(
        space.lower.where(space.walls[:, 0], box.lower), space.upper.where(space.walls[:, 1], box.upper)
    )
