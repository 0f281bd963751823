"""The default solver: fit the drift if it is not known, and try the routes to V until one passes its checks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from invdist.datamodules.trajectory import outlying_starts
from invdist.dynamics.tails import refuse_flat_plain
from invdist.errors import FitError, explained
from invdist.landscape.landscape import Landscape
from invdist.settings.fast import FastSettings
from invdist.settings.routes import ROUTES, imported
from invdist.solvers.drift import from_trajectories
from invdist.solvers.inputs import from_equations
from invdist.solvers.pipeline import best_landscape
from invdist.solvers.policy import route_order, wanted_route, was_passed_over
from invdist.solvers.problem import Problem
from invdist.solvers.route import Route
from invdist.solvers.task import Task
from invdist.systems.system import System


def known(task: Task) -> Landscape:
    """The method of mode=known."""
    assert isinstance(task.source, System)
    problem = from_equations(task.source, task.source.box, "known", task.eps, task.options.seed)
    return solve_problem(replace(problem, previous=task.previous), task)


def trajectory(task: Task) -> Landscape:
    """The method of mode=trajectory."""
    effort, seed = fast_settings(task).effort, task.options.seed
    problem = from_trajectories(task.noise_free_runs(), task.diffusion, task.eps, effort, seed, task.session)

    def extended() -> Problem:
        """A simulation goes wherever the noise takes it, so a system's own runs must also start there."""
        if not len(starts := outlying_starts(task.system, task.eps, task.options.data.trajectories, seed)):
            return problem
        runs = task.noise_free_runs(starts)
        return from_trajectories(runs, task.diffusion, task.eps, effort, seed, task.session, "drift 2")

    return solve_problem(replace(problem, extended=extended if isinstance(task.source, System) else None), task)


def solve_problem(problem: Problem, task: Task) -> Landscape:
    """Send the problem down the routes that suit it."""
    settings = fast_settings(task)
    land = best_landscape(_routes(problem, task), settings.retries)
    if settings.depth is not None and land.verdict.trusted and land.verdict.depth < settings.depth:
        short = f"V could be checked only up to {land.verdict.depth:g}ε, and not to the depth of {settings.depth:g}ε."
        land.verdict = replace(land.verdict, warnings=[*land.verdict.warnings, short])
    return land


def solve_surveyed(problem: Problem, task: Task, explored: Callable[[], Problem] | None = None) -> Landscape:
    """`solve_problem`, with `Problem.extended` as an argument."""
    return solve_problem(replace(problem, extended=explored or problem.extended), task)


def fast_settings(task: Task) -> FastSettings:
    assert isinstance(task.options.solver, FastSettings)
    return task.options.solver


def _routes(problem: Problem, task: Task) -> Iterator[tuple[str, Route]]:
    """The route that was asked for, or those that suit the problem, the cheapest first."""
    wanted = wanted_route(fast_settings(task))
    for name in [wanted] if wanted in ROUTES else route_order(problem):
        route: Route = imported(ROUTES[name])(problem, task.options, task.session)
        if problem.system is not None:  # A quick route may try a pit that is deep enough to hold.
            pits = None if route.is_network else partial(_attractors, problem)
            refuse_flat_plain(problem.sde, problem.names, problem.system.initial, pits)
        if name != wanted and route.is_network and was_passed_over(name, problem):
            continue
        if name == wanted or ((wanted == "auto" or route.is_network) and _suits(route)):
            yield name, route


def _attractors(problem: Problem) -> Tensor | None:
    found = [] if problem.search_error else problem.search.portrait.attractors
    return torch.stack([attractor.orbit[0] for attractor in found]) if found else None


def _suits(route: Route) -> bool:
    """A route that breaks down in finding out does not."""
    with suppress(FitError), explained("", ""):
        return route.suits()
    return False
