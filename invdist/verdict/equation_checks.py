"""Checks of a fitted landscape that need no reference solution, on points that the fit has not seen."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.angles import centre_and_spread, embedded
from invdist.box import Box
from invdist.checks import Check
from invdist.density.normalised import Density
from invdist.density.reversed_paths import residual_integrals, within_sides
from invdist.dynamics.balance import BasinIndicators
from invdist.dynamics.collocation_points import CollocationPoints, reach
from invdist.dynamics.faces import HAIR, quiet_faces, variance_across
from invdist.dynamics.portrait import PhasePortrait
from invdist.seeds import stream
from invdist.simulation.derivatives import spectral_radii
from invdist.simulation.sde import SDE, diffusion_on
from invdist.simulation.simulator import TURN, Simulator
from invdist.simulation.step_control import StepControl
from invdist.wells.surface import EnergySurface

RESIDUAL = "error implied by the residual"
SLOW = "error in the slow variables"
INFLOW = "probability entering through the edge"
OUTSIDE = "probability beyond the edge"
SIMULATION = "disagreement with simulation"
BALANCE = "imbalance of the basins"
COLLAPSE = "probability caught at a wall"
PLATEAU = "low states that are fed through the edge"
FROM_WALL = "probability entering from a wall"
# Another attempt may pass these.
SOLVER_CHECKS = {RESIDUAL, SLOW, INFLOW, PLATEAU, FROM_WALL, OUTSIDE, SIMULATION, BALANCE}

PROBES = 256
WALKERS, WALKER_STEPS = 2000, 300
RELAXATIONS = 4
FAR_TOO_SHORT = 3  # The slowest relaxation time, over the duration of a reversed path.
PLATEAU_LEVEL, DESCENT_STEPS = 14, 60  # The first is in ε.
FLAT = 0.1  # In ε. Where V varies by less, p is even, and what is left of V is no statistic to go by.


def probe_points(
    density: Density, sde: SDE, collocation: CollocationPoints, height: float, generator: torch.Generator
) -> Tensor:
    """Points of the domain where V is at most `height` ε, by its own account or by the noise that reached them."""
    top = max(height, reach(sde.dim) - reach(1) + height) * sde.eps
    low = density.potential(collocation.x).minimum(collocation.ceiling) <= top
    x = collocation.x[low & sde.domain.contains(collocation.x)]
    if len(x) < PROBES:
        x = torch.cat([x, density.sample(PROBES - len(x), generator)])
    return x[torch.randperm(len(x), generator=generator)]


def residual_checks(
    density: Density, sde: SDE, portrait: PhasePortrait, probes: Tensor, eps: float, generator: torch.Generator
) -> list[Check]:
    """The error that the residual implies, and the share of the reversed paths that show probability coming in."""
    x, spread = probes[:PROBES], centre_and_spread(probes, density.support.periods)[1]
    size = density.potential(x).square().mean().sqrt().clamp(min=sde.eps)  # A flat V is judged by the error of log p.
    duration = RELAXATIONS / portrait.slowest_rate
    errors, left, durations = residual_integrals(density, sde, x, duration, spread, generator, eps=eps)
    error = (errors - errors.median()).square().mean().sqrt() / size
    too_rough = "V does not satisfy its equation closely enough. Raise solver.effort, or solver.steps of solver=paper."
    inflow = "V depends on states beyond those it was solved on. Widen the domain, or give it walls."
    return [
        Check.at_most(
            RESIDUAL,
            error,
            0.02,
            too_rough,
            meaning="The relative error in V that follows from how far it misses its equation",
        ),
        Check.at_most(
            INFLOW,
            left.double().mean(),
            0.05,
            inflow,
            meaning="The share of paths that arrive from beyond the states V was solved on",
        ),
        *_slow_checks(density, sde, portrait, float(error * size / sde.eps), durations[~left]),
    ]


def _slow_checks(density: Density, sde: SDE, portrait: PhasePortrait, error: float, durations: Tensor) -> list[Check]:
    """Extrapolate the `error` of log p, if the paths that showed it were far too short for the slowest variable.

    That variable's own terms of the equation can be smaller than what is left of the fast ones, and wholly unsolved.
    """
    rate = min(portrait.slowest_rate, _least_pace(sde, density.sample(WALKERS, stream(0, "pace")), density.support))
    if not len(durations) or (covered := rate * float(durations.median())) > 1 / FAR_TOO_SHORT:
        return []
    advice = "Some variable is so much slower than the rest that V may be wrong in it. Use solver.route=simulation."
    meaning = "The error in log p that the residual could add up to, in the time of the slowest variable,"
    return [Check.at_most(SLOW, error / max(covered, 1e-300), 0.1, advice, meaning)]


def _least_pace(sde: SDE, x: Tensor, box: Box) -> float:
    """Estimate the rate at which drift and noise together carry these states across their spread, the slowest way."""
    centre, spread = centre_and_spread(x, box.periods)
    spread = spread.maximum(1e-6 * box.widths)
    variances, axes = torch.linalg.eigh((box.shortest(x - centre) / spread).T.cov().view(box.dim, -1))
    whitening = axes / variances.clamp(min=1e-12).sqrt() / spread[:, None]
    _, speeds, ways = torch.linalg.svd(sde.drift(x).nan_to_num(0, 0, 0) @ whitening / len(x) ** 0.5, False)
    noise = sde.eps * whitening.T @ sde.diffusion_at(x[:PROBES]).nanmean(0) @ whitening
    return float(torch.linalg.eigvalsh((ways.T * speeds) @ ways + noise)[0])


def plateau_check(density: Density, sde: SDE, portrait: PhasePortrait, generator: torch.Generator) -> Check:
    """Descend V from all over the support to a low level, and follow the reversed flow from there.

    A plateau that is fed through the edge solves the equation exactly, and few of the walkers' points lie on it. But
    descents find it, and the reversed flow from it leads out.
    """
    surface, support = EnergySurface.over(density, density.particles.x), density.support
    starts = support.clamp(support.uniform(PROBES, generator))
    x = surface.descend(starts, DESCENT_STEPS, lambda x: surface.height(x) < PLATEAU_LEVEL)
    x = torch.cat([density.bottom[None], x[(surface.height(x) < PLATEAU_LEVEL) & ~surface.on_open_side(x)]])
    left = residual_integrals(density, sde, x, RELAXATIONS / portrait.slowest_rate, surface.spread, generator, 1, 0)[1]
    advice = "V levels off where it should rise, so its tails hold too much. Use solver.route=simulation."
    meaning = "The share of descents of V that end on states fed through the edge"
    return Check.at_most(PLATEAU, int(left.sum()) / PROBES, 0.02, advice, meaning)


def simulation_checks(density: Density, sde: SDE, portrait: PhasePortrait, generator: torch.Generator) -> list[Check]:
    """Samples of the invariant density keep their statistics when the true process carries them on."""
    start = density.sample(WALKERS, generator)
    radii = spectral_radii(sde.drift, start[:100])
    fastest = max(float(radii.quantile(0.9)) if len(radii) else 0, portrait.slowest_rate)
    centre, spread = centre_and_spread(start, density.support.periods)
    spread = spread.maximum(1e-6 * density.support.widths)  # A spoilt V can put every sample in one spot.
    variances = diffusion_on(sde, start).diagonal(dim1=-2, dim2=-1).reshape(-1, sde.dim).nanmean(0)
    crossing = 0.02 / max(float((sde.eps * variances / spread**2).max()), 1e-300)
    dt = min(0.25 / fastest, crossing)
    # So few steps are over in torch before the compiled simulator has loaded.
    simulator = Simulator(replace(sde, graph=None), StepControl(dt, TURN, centre, spread))
    (x,) = simulator.run(start, min(RELAXATIONS / portrait.slowest_rate, WALKER_STEPS * dt), 1, generator)
    inside = within_sides(density.support, x)

    def statistics(x: Tensor) -> Tensor:
        z = embedded(x[inside], centre, spread, density.support.periods)
        return torch.cat([z, z.square(), density.potential(x[inside])[:, None]], 1)

    shift = torch.tensor(torch.inf)
    if inside.sum() > WALKERS // 10:
        before, after = statistics(start), statistics(x)
        scales = before.std(0)
        scales[-1] = scales[-1].clamp(min=FLAT * sde.eps)
        change = (after - before) / scales
        shift = (change.mean(0).abs() - 3 * change.std(0) / len(change) ** 0.5).clamp(min=0).max()
    beyond = [a for a in portrait.attractors if not density.support.contains(a.orbit).all()]
    outside = "The system spends time beyond the states that V was solved on. Widen the domain, or give it walls."
    drifting = "Simulations that start from this density drift away from it. Raise solver.effort."
    return [
        Check.at_most(
            OUTSIDE,
            (~inside).double().mean(),
            0.005,
            outside,
            meaning="The share of simulated states that lie beyond those V was solved on",
        ),
        Check.at_most(
            "attractors beyond the edge",
            len(beyond),
            0,
            outside,
            meaning="The number of attractors that lie beyond the states V was solved on",
        ),
        Check.at_most(
            SIMULATION,
            shift,
            0.1,
            drifting,
            meaning="How far simulation moves the averages of draws from p, in standard deviations,",
        ),
        *_collapse_checks(density, sde, start),
        *_wall_source_checks(density, sde, start),
    ]


def _collapse_checks(density: Density, sde: SDE, samples: Tensor) -> list[Check]:
    """Where the noise vanishes p may rise too steeply to be integrated, in a layer too thin for any sample to find.

    The value compares the probability in one factor e of the distance from such a wall, a hair from it and in the bulk.
    """
    faces = quiet_faces(sde, samples)
    masses = []
    for k in range(len(faces.rows)):
        close = faces.placed(samples, k, HAIR)
        ratios = ((density.potential(samples) - density.potential(close)) / sde.eps).exp()
        ratios = ratios * HAIR / faces.distances(samples)[:, k]
        masses.append(ratios.where(density.support.contains(close), 0).median())
    advice = (
        "p rises without bound towards a wall at which the noise vanishes, so the process may end there for good. "
        "Use a smaller eps, or move the wall to where there is still noise."
    )
    return (
        [
            Check.at_most(
                COLLAPSE,
                torch.stack(masses).max(),
                0.002,
                advice,
                meaning="The probability in a thin layer at a wall without noise, against the bulk's,",
            )
        ]
        if masses
        else []
    )


def _wall_source_checks(density: Density, sde: SDE, samples: Tensor) -> list[Check]:
    """Where the noise vanishes, a V that is fed from the wall solves the equation too. It falls towards that wall.

    The true p goes there as the distance to the power f̃·distance/εD, so it vanishes if the drift pushes away.
    """
    faces, shares = quiet_faces(sde, samples), []
    for k, row in enumerate(faces.rows):
        close, further = (faces.placed(samples[:PROBES], k, distance) for distance in (HAIR, 10 * HAIR))
        powers = HAIR * (sde.flux_drift(close) @ row[:-1]) / (sde.eps * variance_across(sde, close, row[:-1]))
        fed = (powers > 1) & (density.potential(close) < density.potential(further).clamp(max=20 * sde.eps))
        shares.append((fed & density.support.contains(close)).double().mean())
    advice = "V falls towards a wall that the drift pushes away from. Use solver.route=simulation."
    meaning = "The share of the states beside a wall without noise at which V is low and fed from it"
    return [Check.at_most(FROM_WALL, max(shares), 0.1, advice, meaning)] if shares else []


def balance_check(
    density: Density, sde: SDE, portrait: PhasePortrait, collocation: CollocationPoints, generator: torch.Generator
) -> Check:
    """The worst basin's net flux, as a share of its one-way flux, with the error of measuring it."""
    edges = BasinIndicators(sde, portrait, collocation.walked).edges(density.potential, sde.eps, generator)
    imbalance = math.inf
    if edges.reach_every_basin():
        state = (density.potential(edges.x), density.gradient(edges.x), sde.diffusion, sde.eps)
        imbalance = float((edges.terms(*state).sum(0).abs() + edges.errors(*state)).max())
    advice = (
        "Probability flows from one basin to another, so the wells' probabilities and relative depths may be wrong, "
        "even if each one's shape is right. Use solver=fast with more effort, or a larger eps."
    )
    return Check.at_most(
        BALANCE, imbalance, 0.25, advice, meaning="The net flow out of a basin, as a share of the flow one way,"
    )


def normalisation_check(density: Density) -> Check:
    advice = "p is too far from a mixture of Gaussians to be sampled well, so probabilities are rough. V is unaffected."
    return Check.at_most(
        "standard error of log Z",
        density.log_normaliser.error,
        0.05,
        advice,
        meaning="The relative error of sampling in the constant that normalises p",
    )
