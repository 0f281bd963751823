"""From a trained potential to a landscape: normalise it and judge it."""

import time

import torch

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import normalised
from invdist.dynamics.collocation_points import draw_collocation_points, reach
from invdist.landscape.assembly import assemble
from invdist.landscape.landscape import Landscape
from invdist.networks.stored import StoredNetwork
from invdist.objectives.least_squares.constraint import FastSolution
from invdist.objectives.least_squares.sensitivity import tangents
from invdist.seeds import stream
from invdist.verdict import equation_checks
from invdist.verdict.coverage import scatter_check
from invdist.verdict.subject import SurveyedSDE

FRESH_POINTS = 4000
CLAIMED_HEIGHT, CLAIMED_HEIGHT_IF_NOISY = 20, 10  # The verdict speaks for V up to so many ε.
LEAST_RESAMPLES = 12  # For the verdict, when no error bars are wanted.


@torch.no_grad()
def assess(
    problem: SurveyedSDE,
    network: StoredNetwork,
    support: Box,
    seed: int,
    solution: FastSolution | None = None,
    resamples: int = 0,
) -> Landscape:
    """Judge a potential against its equation, on points that the fit has not seen.

    Args:
        problem: The SDE, with its phase portrait.
        network, support: V, and the box that it was solved on.
        seed: For the checks' points.
        solution: The fast solver's, from which resampled data give error bars.
        resamples: How many of those to keep error bars from; none if 0.
    """
    sde, portrait, started = problem.sde, problem.portrait, time.perf_counter()
    generator, several = stream(seed, "verdict"), len(portrait.attractors) > 1
    collocation = draw_collocation_points(sde, portrait, FRESH_POINTS, reach(sde.dim) * sde.eps, generator)
    density = normalised(network, sde.eps, support, portrait, collocation.walked)
    height = CLAIMED_HEIGHT_IF_NOISY if problem.mode == "noisy" else CLAIMED_HEIGHT
    probes = equation_checks.probe_points(density, sde, collocation, height, generator)

    limit_of_no_noise = problem.mode == "quasipotential"
    checks = equation_checks.residual_checks(
        density, sde, portrait, probes, sde.eps * (not limit_of_no_noise), generator
    )
    if not limit_of_no_noise:
        checks += equation_checks.simulation_checks(density, sde, portrait, generator)
    if several:
        checks.append(equation_checks.balance_check(density, sde, portrait, collocation, generator))
    checks += [equation_checks.normalisation_check(density), *problem.checks]
    if problem.coverage is not None:
        checks += problem.coverage.checks(probes)

    bars, seconds = None, {"verdict": 0.0}
    if problem.resample is not None and solution is not None:
        resampling = time.perf_counter()
        changes = tangents(solution.constraint(), problem.resample(resamples or LEAST_RESAMPLES))
        bars = ErrorBars(solution.network, density.bottom, changes)
        checks.append(scatter_check(density, bars, probes))
        seconds["error_bars"] = time.perf_counter() - resampling
    land = assemble(
        density,
        sde,
        portrait,
        names=problem.names,
        mode=problem.mode,
        verdict=Verdict(checks, height),
        seed=seed,
        error_bars=bars if resamples else None,
        notes=problem.notes,
        graph=None if problem.system is None else problem.system.graph,
    )
    land.seconds = seconds | {"verdict": time.perf_counter() - started - sum(seconds.values())}
    return land
