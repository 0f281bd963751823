"""The default solver: fit the drift if it is not known, then V, and try again if the verdict asks for it."""

import dataclasses
import math

from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.settings.fast import FastSettings
from invdist.solvers.drift import from_trajectories
from invdist.solvers.inputs import from_equations
from invdist.solvers.residual import solve_fast
from invdist.solvers.task import Task
from invdist.verdict.assessment import assess
from invdist.verdict.equation_checks import INFLOW, OUTSIDE, SOLVER_CHECKS
from invdist.verdict.subject import SurveyedSDE


def known(task: Task) -> Landscape:
    return solve_surveyed(from_equations(task.system, task.box, "known", task.eps, task.options.seed), task)


def trajectory(task: Task) -> Landscape:
    effort, seed = fast_settings(task).effort, task.options.seed
    problem = from_trajectories(task.noise_free_runs(), task.diffusion, task.eps, effort, seed, task.session)
    return solve_surveyed(problem, task)


def fast_settings(task: Task) -> FastSettings:
    assert isinstance(task.options.solver, FastSettings)
    return task.options.solver


def solve_surveyed(problem: SurveyedSDE, task: Task) -> Landscape:
    """Try again while a check fails that the solver can do something about, and keep the best attempt."""
    options, settings, session, spent = task.options, fast_settings(task), task.session, dict[str, float]()
    attempts: list[Landscape] = []
    rough = None
    for attempt in range(1 + settings.retries):
        stage, seed = f"potential {attempt + 1}" if attempt else "potential", options.seed + 1_000_003 * attempt
        solution = solve_fast(problem.sde, problem.portrait, settings, seed, session, stage, rough)
        attempts.append(land := assess(problem, solution.network, solution.support, seed, solution, options.resamples))
        for name, seconds in land.seconds.items():
            spent[name] = spent.get(name, 0) + seconds
        failed = {check.name for check in land.verdict.checks if not check.passed}
        if attempt == settings.retries or not failed & SOLVER_CHECKS:
            break
        # More polish cures a rough V. One that is fed through the edge has to start again, on a wider region.
        rough = None if failed & {INFLOW, OUTSIDE} else solution.network
        if rough is None:
            settings = dataclasses.replace(settings, effort=1.5 * settings.effort)
            try:
                problem = problem.widened(seed)
            except InputError:  # The drift makes no sense that far out, and the first attempt is not to be lost.
                break
    land = min(attempts, key=_shortfall)
    land.seconds = spent
    if len(attempts) > 1:
        land.notes.append(f"The first fit failed its checks. This is the best of {len(attempts)} attempts.")
    return land


def _shortfall(land: Landscape) -> float:
    failed = [check for check in land.verdict.checks if not check.passed]
    return sum(1 + math.log1p(c.value / c.limit) if c.limit and math.isfinite(c.value) else 10 for c in failed)
