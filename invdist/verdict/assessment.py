"""From a trained potential to a landscape: normalise it, find its wells, and judge it."""

import time

import torch

from invdist.box import Box
from invdist.checks import Verdict
from invdist.dynamics.cloud import draw_cloud, reach
from invdist.landscape.density import normalised
from invdist.landscape.entropy import entropy_production
from invdist.landscape.errorbars import ErrorBars
from invdist.landscape.landscape import Landscape
from invdist.landscape.wells import find_wells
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
    sde, portrait, started = problem.sde, problem.portrait, time.perf_counter()
    generator, several = stream(seed, "verdict"), len(portrait.attractors) > 1
    cloud = draw_cloud(sde, portrait, FRESH_POINTS, reach(sde.dim) * sde.eps, generator)
    density = normalised(network, sde.eps, support, portrait, cloud.walked)
    height = CLAIMED_HEIGHT_IF_NOISY if problem.mode == "noisy" else CLAIMED_HEIGHT
    probes = equation_checks.probe_points(density, sde, cloud, height, generator)

    limit_of_no_noise = problem.mode == "quasipotential"
    checks = equation_checks.residual_checks(
        density, sde, portrait, probes, sde.eps * (not limit_of_no_noise), generator
    )
    if not limit_of_no_noise:
        checks += equation_checks.simulation_checks(density, sde, portrait, generator)
    if several:
        checks.append(equation_checks.balance_check(density, sde, portrait, cloud, generator))
    checks += [equation_checks.normalisation_check(density), *problem.checks]
    if problem.coverage is not None:
        checks += problem.coverage.checks(probes)

    # Following the flow to its end is the costly part, so the wells are weighed with fewer particles.
    particles = density.draw(2**14 if sde.dim <= 16 else 2**12, generator)
    labels = portrait.basins(particles.x)
    bars, intervals, seconds = None, None, {"verdict": time.perf_counter() - started}
    if problem.resample is not None and solution is not None:
        changes = tangents(solution.constraint(), problem.resample(resamples or LEAST_RESAMPLES))
        bars = ErrorBars(solution.network, density.bottom, changes)
        checks.append(scatter_check(density, bars, probes))
        if resamples:
            intervals = bars.probability_intervals(particles, labels, len(portrait.attractors), sde.eps)
        seconds["error_bars"] = time.perf_counter() - started - seconds["verdict"]
    wells, barriers = find_wells(density, portrait, particles, labels, intervals)
    notes = list(problem.notes)
    if (outside := float(density.particles.weights @ (~sde.domain.contains(density.particles.x)).double())) > 0.01:
        notes.append(
            f"{outside:.0%} of the probability lies outside the domain, and is counted. Walls would keep it in."
        )
    return Landscape(
        names=problem.names,
        mode=problem.mode,
        diffusion=sde.diffusion.numpy().copy(),
        box=sde.domain,
        verdict=Verdict(checks, height),
        notes=notes,
        seconds=seconds,
        _density=density,
        _wells=wells,
        _barriers=barriers,
        _entropy_production=entropy_production(density, sde),
        _drift=sde.drift,
        _noise=sde.noise,
        _attractors=wells,
        _recipe=None if problem.system is None else problem.system.recipe,
        _error_bars=bars if resamples else None,
    )
