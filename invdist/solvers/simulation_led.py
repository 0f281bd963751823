"""The fast solver's second route: a long simulation chooses the solution, and the equation makes it precise."""

import time
from dataclasses import replace

from invdist.box import Box
from invdist.datamodules.pool import resampled
from invdist.landscape.assembly import assemble
from invdist.landscape.density import normalised_on
from invdist.landscape.landscape import Landscape
from invdist.seeds import stream
from invdist.simulation.equilibrium import STUCK, Equilibrium
from invdist.solvers.long_run import distant_escape, long_run, with_witness
from invdist.solvers.loop import Session
from invdist.solvers.rounds import BULK_ALONE, drawn, first_plan, has_tails, trained
from invdist.verdict.against_simulation import LEVELS, PAIRS, PHANTOM, judged
from invdist.verdict.holes import HOLE
from invdist.verdict.simulated_subject import SimulatedSDE

WITNESS = 20_000  # States that are kept for the report to draw.


def solve_by_simulation(problem: SimulatedSDE, effort: float, retries: int, seed: int, session: Session) -> Landscape:
    """Fit V to a long simulation of the SDE, and judge it against another."""
    run, witness = with_witness(long_run(problem, effort, seed), seed)
    sde, judging, notes = run.simulator.sde, 0.0, [*problem.notes, *distant_escape(problem, run), *_notes(run)]
    attempts: list[Landscape] = []
    rounds = first_plan(sde, run)
    for attempt in range(1 + retries):
        stage = f"simulation-led {attempt + 1}" if attempt else "simulation-led"
        network, mixture = trained(run, rounds, effort, seed + 7919 * attempt, session, stage)
        started = time.perf_counter()
        tails = mixture if has_tails(rounds) else None
        density = normalised_on(network, sde.eps, mixture.box, drawn(run, 200_000, seed), None if tails else mixture)
        verdict = judged(problem, density, run, witness, tails, seed)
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
            _recipe=problem.recipe,
            _witness=witness.states[resampled(witness.weights(witness.states), WITNESS, stream(seed, "shown"))].float(),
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
