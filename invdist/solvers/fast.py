"""The default solver: fit the drift if it is not known, and then V, by the residual or else led by simulation."""

import dataclasses
import math
from collections.abc import Callable

import torch

from invdist.datamodules.trajectory import outlying_starts
from invdist.dynamics.natural_walls import with_natural_walls
from invdist.errors import FitError, InputError
from invdist.landscape.landscape import Landscape
from invdist.settings.fast import FastSettings
from invdist.solvers.drift import from_trajectories
from invdist.solvers.inputs import from_equations
from invdist.solvers.residual.training import solve_fast
from invdist.solvers.routes import LeaveEarly, beyond_the_residual, route, too_stiff_to_survey
from invdist.solvers.simulation.route import solve_by_simulation
from invdist.solvers.task import Task
from invdist.systems.system import System
from invdist.verdict.assessment import assess
from invdist.verdict.equation_checks import BALANCE, INFLOW, OUTSIDE, RESIDUAL, SOLVER_CHECKS
from invdist.verdict.simulated_subject import SimulatedSDE
from invdist.verdict.subject import SurveyedSDE

NEAR_MISS = {RESIDUAL: 1.5, BALANCE: 10}  # Times the limit. Beyond this a second polish only doubles the time.


def known(task: Task) -> Landscape:
    refusal, settings = task.refusal, fast_settings(task)
    if refusal is None:
        try:
            problem = from_equations(task.system, task.box, "known", task.eps, task.options.seed)
        except InputError as error:
            refusal = error
        else:
            if route(settings) != "residual" and too_stiff_to_survey(problem.sde, problem.portrait):
                return _by_simulation(_of_system(task, task.eps), task)
            if route(settings) != "residual" and problem.checks:
                notes = [*problem.notes, f"There is a {problem.checks[0].name}, which V can only round off."]
                return _by_simulation(dataclasses.replace(_of_system(task, task.eps), notes=notes), task)
            return solve_surveyed(problem, task)
    if route(settings) == "residual":
        raise refusal
    return _by_simulation(
        dataclasses.replace(_of_system(task, task.eps), refusal=refusal, hint=_hint(task.system)), task
    )


def trajectory(task: Task) -> Landscape:
    effort, seed = fast_settings(task).effort, task.options.seed
    problem = from_trajectories(task.noise_free_runs(), task.diffusion, task.eps, effort, seed, task.session)

    def explored() -> SurveyedSDE:
        """A simulation goes wherever the noise takes it, so a system's own runs must also start there."""
        if not isinstance(task.source, System):
            return problem
        if not len(starts := outlying_starts(task.source, task.eps, task.options.data.trajectories, seed)):
            return problem
        runs = task.noise_free_runs(starts)
        return from_trajectories(runs, task.diffusion, task.eps, effort, seed, task.session, "drift 2")

    return solve_surveyed(problem, task, explored)


def fast_settings(task: Task) -> FastSettings:
    assert isinstance(task.options.solver, FastSettings)
    return task.options.solver


def solve_surveyed(problem: SurveyedSDE, task: Task, explored: Callable[[], SurveyedSDE] | None = None) -> Landscape:
    """By the residual where that passes its checks, as it is a hundred times the more accurate.

    `explored` makes the problem for the other route, if that needs one of its own.
    """
    chosen = route(fast_settings(task))
    # Simulation gives no error bars, and cannot mend a drift that was badly fitted.
    if chosen == "auto" and (problem.resample is not None or not all(check.passed for check in problem.checks)):
        chosen = "residual"
    if chosen == "auto" and beyond_the_residual(problem.sde, problem.portrait):
        chosen = "simulation"
    attempts = [] if chosen == "simulation" else _by_residual(problem, task, chosen == "auto")
    if chosen != "residual" and all(_failed(land) & SOLVER_CHECKS for land in attempts):
        attempts.append(_by_simulation(_to_simulate(explored() if explored else problem, task), task))
    land = min(attempts, key=lambda land: land.verdict.shortfall)
    land.seconds = {name: sum(other.seconds.get(name, 0) for other in attempts) for name in land.seconds}
    if len(attempts) > 1:
        land.notes.append(f"The first fit failed its checks. This is the best of {len(attempts)} attempts.")
    return land


def _by_residual(problem: SurveyedSDE, task: Task, may_leave: bool) -> list[Landscape]:
    """Try again while a check fails that this route can do something about. No attempts at all if it was left early."""
    options, settings, watch = task.options, fast_settings(task), LeaveEarly()
    session = dataclasses.replace(task.session, callbacks=[*task.session.callbacks, *[watch] * may_leave])
    attempts: list[Landscape] = []
    rough = None
    for attempt in range(1 + settings.retries):
        stage, seed = f"potential {attempt + 1}" if attempt else "potential", options.seed + 1_000_003 * attempt
        try:
            solution = solve_fast(problem.sde, problem.portrait, settings, seed, session, stage, rough)
            if may_leave and watch.hopeless:
                break
            attempts.append(
                land := assess(problem, solution.network, solution.support, seed, solution, options.resamples)
            )
        except (FitError, InputError, torch.linalg.LinAlgError):
            if not may_leave:
                raise
            break
        failed = _failed(land)
        if attempt == settings.retries or not failed & SOLVER_CHECKS:
            break
        if problem.mode == "noisy" and not all(check.passed for check in problem.checks):
            break  # The drift itself is in doubt, and no polish mends that.
        if may_leave and any(c.value > NEAR_MISS[c.name] * c.limit for c in land.verdict.checks if c.name in NEAR_MISS):
            break
        # More polish cures a rough V. One that is fed through the edge has to start again, on a wider region.
        rough = None if failed & {INFLOW, OUTSIDE} else solution.network
        if rough is None:
            settings = dataclasses.replace(settings, effort=1.5 * settings.effort)
            try:
                problem = problem.widened(seed)
            except InputError:  # The drift makes no sense that far out, and the first attempt is not to be lost.
                break
    return attempts


def _failed(land: Landscape) -> set[str]:
    return {check.name for check in land.verdict.checks if not check.passed}


def _by_simulation(problem: SimulatedSDE, task: Task) -> Landscape:
    settings = fast_settings(task)
    return solve_by_simulation(problem, settings.effort, settings.retries, task.options.seed, task.session)


def _to_simulate(problem: SurveyedSDE, task: Task) -> SimulatedSDE:
    found = {name: getattr(problem, name) for name in ("portrait", "coverage", "checks", "notes")}
    sde = problem.sde
    if problem.coverage is not None:
        sde = dataclasses.replace(sde, region=problem.coverage.fenced(sde.region))
        found["notes"] = [*problem.notes, "The drift is unknown beyond the data, so paths are reflected at their edge."]
    elif problem.system is not None:
        return dataclasses.replace(_of_system(task, sde.eps), mode=problem.mode, **found)
    return SimulatedSDE(problem.names, problem.mode, sde, sde.domain, **found)


def _of_system(task: Task, eps: float) -> SimulatedSDE:
    system, space = task.system, with_natural_walls(task.system, eps)
    given = {name: getattr(system, name) for name in ("initial", "graph", "eliminated")}
    return SimulatedSDE(system.names, "known", system.sde(eps, space), system.box, **given)


def _hint(system: System) -> str:
    """For a refusal: a variable that runs away may be an angle."""
    for name, period in system.apparent_periods().items():
        if not system.space.periodic[system.names.index(name)]:
            turn = "2π" if math.isclose(period, math.tau, rel_tol=1e-6) else f"{period:.6g}"
            return f"The drift has period {turn} in {name}. If it is an angle, give periodic=[{name}] and that domain."
    return ""
