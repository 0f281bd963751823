"""The verdict on a simulation-led fit: p against a second simulation, which had its own noise and half the step."""

import math
from itertools import combinations

import torch
from torch import Tensor

from invdist.checks import Check, Verdict
from invdist.datamodules.pool import LEVEL_WIDTH, Reached, gathered, rough_height, sweeps
from invdist.density.normalised import CHUNK, Density, Particles
from invdist.networks.valley import ValleyNetwork
from invdist.sampling.cells import Cells
from invdist.sampling.resampling import evenly_weighted
from invdist.sampling.samples import WeightedStates
from invdist.sampling.warped import WarpedMixture
from invdist.seeds import stream
from invdist.simulation.equilibrium import REMEMBERED, Equilibrium
from invdist.simulation.splitting import WeightedEnsemble
from invdist.solvers.problem import Problem
from invdist.verdict.equation_checks import OUTSIDE, normalisation_check
from invdist.wells.surface import EnergySurface

PAIRS = "distance from a long simulation"
LEVELS = "distance from it in the levels of V"
INFLOW = "density on an edge that no path reached"
BINS, MOST_PAIRS, CONSIDERED = 20, 1400, 200_000
DEEPEST = 20
LOWEST_EDGE = 10  # In U. Even the plain simulation would have come near an edge as low as this.
REGIONS = 8  # At each level, so that errors on opposite sides of the attractor do not cancel.
# The error in U that counts as agreement at a level: this much, and this share of the level.
TOLERANCE, RELATIVE_TOLERANCE = 0.25, 0.04
SWEEPS, SWEEP_STEPS, RUNS = 400, 4, 4
HOLE = "depth of a hole that no path reached"
STARTS, CANDIDATES = 128, 8192
DESCENT_STEPS, FURTHER_STEPS = 30, 300  # The further ones are for a descent that is still far from every state.
VISITED, HELD_OUT = 20_000, 1000
BULK = 0.9  # The share of the probability whose level a hole must go below.
UNSETTLED = "The simulation has not settled, so its slowest variable may be wrong. Raise solver.effort, or eps."
MORE_EFFORT = "Raise solver.effort, which lengthens both the simulation and the training."


def validated(
    density: Density,
    run: Equilibrium,
    validation: Equilibrium,
    tails: WarpedMixture | None,
    seed: int,
) -> Verdict:
    """Compare p with the validation run, and find how far up the two agree.

    Args:
        run: The simulation that V was fitted to.
        validation: The other.
        tails: A mixture that covers V's upper levels, if those were fitted. Splitting then carries the comparison up.
    """
    generator = stream(seed, "verdict")
    x, weights, _ = simulated = WeightedStates.of_walkers(validation.records, CONSIDERED)
    checks, depth = bulk_checks(density, simulated, *density.draw_with_heights(CONSIDERED, generator), generator)
    checks += [
        Check.at_most(
            "the simulation's memory of its start",
            run.memory,
            REMEMBERED,
            UNSETTLED,
            "How much the simulation still remembers of where it started",
        ),
        Check.at_most(
            "share of the paths that were lost",
            max(run.lost, validation.lost),
            0.02,
            "Paths run off to infinity, or to where the drift is undefined. Check its signs, or add walls.",
            "The share of simulated paths that ran off or met an undefined drift",
        ),
        hole_check(density, x, weights, stream(seed, "holes")),
    ]
    if tails is not None:
        agreed, edge = _by_splitting(density, validation, tails, x, weights, depth, generator)
        depth = min(max(depth, agreed), LEVEL_WIDTH * (max(edge, 0) // LEVEL_WIDTH))
        advice = "Probability enters V from beyond the states that it was fitted on. Try another seed."
        checks.append(
            Check.at_most(
                INFLOW,
                math.exp(min(-edge, 50)),
                math.exp(-LOWEST_EDGE),
                advice,
                meaning="The density, beside its peak, on a side that no path came near",
            )
        )
    return Verdict(checks, depth)


def coverage_checks(problem: Problem, density: Density, seed: int) -> list[Check]:
    """Check that p stays where the data of a fitted drift are."""
    if problem.coverage is None:
        return []
    probes = density.sample(1000, stream(seed, "coverage"))
    return [*problem.coverage.checks(probes), problem.coverage.edge_check(probes, problem.sde.domain)]


def bulk_checks(
    density: Density,
    simulated: WeightedStates,
    drawn: Particles,
    drawn_heights: Tensor,
    generator: torch.Generator,
    reweighed: tuple[Tensor, Tensor] | None = None,
) -> tuple[list[Check], float]:
    """The checks of p against simulated states, and the depth to which the two agree.

    Args:
        drawn, drawn_heights: From p, with their U.
        reweighed: Other weights for the two samples, under which their shapes are to be compared.
    """
    x, inside = simulated.x, density.support.contains(simulated.x)
    heights = (density.potential(x) / density.eps).where(inside, torch.inf)
    weights, drawn_weights = reweighed or (simulated.weights, drawn.weights)
    half = simulated.replicas % 2 == 0
    halved = weights * half / (weights @ half.double())

    some = x[evenly_weighted(weights, 50_000)].T.contiguous()
    lower, upper = (some.topk(1 + some.shape[1] // 2000, 1, largest).values[:, -1] for largest in (False, True))
    bins, drawn_bins = (
        (y - lower).mul_(BINS / (upper - lower)).clamp_(0, BINS - 1).short().T.contiguous() for y in (x, drawn.x)
    )
    pairs = list(combinations(range(len(bins)), 2)) or [(0, 0)]
    distances = [
        _distance(BINS * bins[i] + bins[j], weights, halved, BINS * drawn_bins[i] + drawn_bins[j], drawn_weights)
        for i, j in pairs[:: math.ceil(len(pairs) / MOST_PAIRS)]
    ]
    # Pairs of variables cannot see how thin the attractor is, and the distribution of V itself can.
    levels, drawn_levels = ((h.clamp(0, 200) * 2 / len(bins) ** 0.5).long() for h in (heights, drawn_heights))
    checks = [
        Check.at_most(
            PAIRS,
            max(distance for distance, _ in distances),
            0.035,
            f"p differs from where the system spends its time. {MORE_EFFORT}",
            "The share of p that lies elsewhere than a long simulation, in the worst pair of variables,",
        ),
        Check.at_most(
            LEVELS,
            _distance(levels, weights, halved, drawn_levels, drawn_weights)[0],
            0.035,
            f"p is thinner or broader than the simulated states. {MORE_EFFORT}",
            "The share of p that lies at other heights of V than that simulation",
        ),
        Check.at_most(
            "scatter of that simulation",
            max(scatter for _, scatter in distances),
            0.05,
            f"It is too short to judge p by. {MORE_EFFORT}",
            "The share of that simulation's histogram that chance alone moves",
        ),
        Check.at_most(
            OUTSIDE,
            weights[~inside].sum(),
            0.005,
            f"The system spends time beyond the states that V was fitted on. {MORE_EFFORT}",
            "The share of simulated states that lie beyond those V was solved on",
        ),
        normalisation_check(density),
    ]
    cells, least = Cells.of(x, REGIONS, generator), 30 * float(simulated.weights.square().sum())
    model = _masses(cells, drawn.x, drawn.weights, drawn_heights)
    depth = _agreed_depth(_masses(cells, x, simulated.weights, heights), model, least)
    # In many dimensions the bulk itself lies high up. Along one variable, the run only saw what is this rare.
    return checks, min(depth, round(1 - math.log(least)))


def _distance(
    cells: Tensor, weights: Tensor, half: Tensor, model: Tensor, model_weights: Tensor
) -> tuple[float, float]:
    """The total variation beyond the simulation's own scatter, and that scatter, which half of it shows."""
    size = 1 + int(max(cells.max(), model.max()))
    both, second = cells.bincount(weights, size), cells.bincount(half, size)
    distance = float((both - model.bincount(model_weights, size)).abs().sum()) / 2
    scatter = float((both - second).abs().sum()) / 2
    return math.sqrt(max(distance**2 - scatter**2, 0)), scatter


def _masses(cells: Cells, x: Tensor, weights: Tensor, heights: Tensor) -> Tensor:
    """(levels, regions)"""
    count = 64  # Enough for the bulk of a hundred dimensions.
    levels = (heights.nan_to_num(torch.inf).clamp(0, (count - 1) * LEVEL_WIDTH) / LEVEL_WIDTH).long()
    return (levels * REGIONS + cells.labels(x)).bincount(weights, count * REGIONS).view(count, REGIONS)


def _agreed_depth(simulated: Tensor, model: Tensor, least: float, start: float = 0) -> float:
    """The top of the highest level up to which the two agree. Above the bulk, a mass below `least` is no evidence."""
    depth, peak = start, int(model.sum(1).argmax())
    for level in range(int(start / LEVEL_WIDTH), len(model) - 1):
        shares = simulated[level].maximum(model[level])
        if shares.sum() < least:
            if level > peak:
                break
            continue  # In many dimensions the bottom of a well holds next to nothing.
        errors = (simulated[level].clamp(min=1e-300) / model[level].clamp(min=1e-300)).log().abs().clamp(max=5)
        if shares @ errors / shares.sum() > TOLERANCE + RELATIVE_TOLERANCE * LEVEL_WIDTH * (level + 1):
            if level >= peak or shares.sum() > 0.01:
                break
            continue
        depth = LEVEL_WIDTH * (level + 1)
    return depth


def _by_splitting(
    density: Density,
    validation: Equilibrium,
    tails: WarpedMixture,
    x: Tensor,
    weights: Tensor,
    start: float,
    generator: torch.Generator,
) -> tuple[float, float]:
    """The depth to which a weighted ensemble agrees with V, and the lowest U on the sides that it kept clear of."""

    def height(x: Tensor) -> Tensor:
        return (density.network(x.float()).double() - density.floor) / density.eps

    simulator = validation.simulator
    ensemble = WeightedEnsemble(simulator, x[torch.multinomial(weights, 3000, replacement=True, generator=generator)])
    rough = rough_height(density.network, x) if isinstance(density.network, ValleyNetwork) else height
    sweeping = sweeps(ensemble, rough, density.support, SWEEPS // 2, SWEEP_STEPS * simulator.step, generator)

    def further() -> Reached:
        states, shares, _ = gathered(sweeping, SWEEPS, every=4)
        return states, shares, torch.cat([height(part) for part in states.split(CHUNK)])

    reached = further()
    if not len(reached[0]):  # V has a hole so deep that every true state lies high above it.
        return 0.0, 0.0
    y = tails.sample(CONSIDERED // 2, generator)
    heights = torch.cat([height(part) for part in y.split(CHUNK)]).where(density.support.contains(y), torch.inf)
    cells = Cells.of(y, REGIONS, generator)
    model = _masses(cells, y, (-heights - tails.log_density(y)).softmax(0), heights)
    box, edge = density.support, 100.0
    for end, (side, nearest) in enumerate([(box.lower, reached[0].amin(0)), (box.upper, reached[0].amax(0))]):
        clear = ((side - nearest).abs() > 0.02 * box.widths) & ~box.walls[:, end] & ~box.periodic
        for axis in clear.nonzero()[:, 0]:
            on_side = y[:: len(y) // CHUNK].index_fill(1, axis, side[axis])
            edge = min(edge, float(height(on_side).where(box.contains(on_side), torch.inf).min()))
    # High up, a short run's own scatter is as large as the tolerance. So it goes on while the two disagree.
    masses = [_masses(cells, *reached)]
    while (depth := _agreed_depth(torch.stack(masses).mean(0), model, 1e-300, start)) < DEEPEST and len(masses) < RUNS:
        masses.append(_masses(cells, *further()))
    return min(DEEPEST, depth), edge


def hole_check(density: Density, x: Tensor, weights: Tensor, generator: torch.Generator) -> Check:
    """Check how far V sinks below the bulk where no path went. The weighted states x are a sample of the true p."""
    rows = torch.randperm(len(x), generator=generator)[:VISITED]
    x, weights, surface = x[rows], weights[rows], EnergySurface(density, x.std(0))
    heights, order = surface.height(x).sort()
    bulk = heights[(weights[order].cumsum(0) / weights.sum() < BULK).sum()]

    def gaps(states: Tensor) -> Tensor:
        return torch.cat([surface.distances(part, x[held_out:]).amin(1) for part in states.split(256)])

    held_out = min(HELD_OUT, len(x) // 2)
    widest, anywhere = gaps(x[:held_out]).max(), density.support.clamp(density.support.uniform(CANDIDATES, generator))
    starts = torch.cat([anywhere[:STARTS], anywhere[surface.height(anywhere).argsort()[:STARTS]]])
    ends = surface.descend(starts, DESCENT_STEPS)
    for _ in range(FURTHER_STEPS // DESCENT_STEPS):
        if not len(ends := ends[gaps(ends) > widest]):
            break
        ends = surface.descend(ends, DESCENT_STEPS)
    ends = torch.cat([ends, x[-1:]])  # None may be left.
    depth = (bulk - surface.height(ends)).where(gaps(ends) > widest, 0).max().clamp(min=0)
    return Check.at_most(
        HOLE,
        depth,
        0.5,
        "V has a well where the system never goes. Try another seed.",
        meaning="How far V sinks below the bulk's level, in ε, where no path went",
    )
