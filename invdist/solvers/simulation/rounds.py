"""The rounds in which a simulation-led V is trained: each draws its states by the V that the one before left."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.pool import TOP, Height, Pool, gathered, lifted_pool, rough_height, sweeps
from invdist.datamodules.simulated import SimulatedData
from invdist.dynamics.faces import Faces
from invdist.networks.mixture_valley import MixtureValley
from invdist.networks.valley import ValleyNetwork
from invdist.objectives.bulk import match_bulk
from invdist.objectives.simulation_led import SimulationLedDynamics
from invdist.sampling.warped import WarpedMixture
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.equilibrium import STUCK, Equilibrium
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.simulation.splitting import WeightedEnsemble
from invdist.solvers import policy
from invdist.solvers.loop import train
from invdist.solvers.supervision import Session
from invdist.trajectories.transitions import draw, sparseness

DEEP = {"width": 64, "depth": 3, "bends": 4}  # For a winding valley.
WIDE = {"width": 128, "depth": 2, "bends": 3}  # For many variables, each of which needs units of its own.
COMPONENTS = 96  # Of a mixture, for a winding valley.
UNTRAINED = {"width": 1, "depth": 1, "bends": 1}
COMPONENTS_ALONE = 128  # Of one that no network corrects.
AT_A_WALL = 0.02  # In standard deviations.
HEAD_START = 0.3  # The share of the steps that a network needs which starts from that mixture.
RARE, HEAVY = 2e-4, 2  # A tail is heavy if so small a share of the states reaches so many times the others' range.
HEATINGS = (2, 4, 6, 9)  # Multiples of ε. The last takes walkers in two dimensions to 20ε and beyond.
SWEEP_STEPS = 5  # Between two splittings. With more, a walker forgets its level; with fewer, slow variables lag.


class Round(NamedTuple):
    equation: str  # These two are as in `SimulationLedDynamics`.
    weights: tuple[float, float]
    steps: int  # Each is `STEPS_AT_ONCE` of the optimiser's.
    sweeps: int  # Of splitting, before it.
    states: int


# The residual's weight rises only as the shape settles, since it would hold a poor start in place.
WITH_TAILS = (
    Round("none", (1, 1), 12, 0, 40_000),
    Round("residual", (1, 3), 12, 150, 40_000),
    Round("residual", (3, 15), 16, 200, 40_000),
    Round("residual", (20, 120), 80, 600, 200_000),
)
BY_PROJECTION = (Round("projection", (5, 5), 40, 0, 200_000),)
BULK_ALONE = (Round("none", (1, 1), 150, 0, 400_000),)
NO_TAILS = (Round("none", (1, 1), 60, 0, 200_000),)
MIXTURE_ALONE = (Round("none", (1, 1), 0, 0, 100_000),)


def first_plan(sde: SDE, run: Equilibrium, depth: float | None = None) -> tuple[Round, ...]:
    """Choose the cheapest rounds that reach this depth, or else those that reach the furthest."""
    if run.memory > STUCK:  # Nothing that is fitted to it can be trusted.
        return NO_TAILS
    if policy.wants_only_bulk(depth) and sde.dim <= dimensions.MIXTURE_AS_V:
        if not (sde.region.has_angles or _leans_on_a_wall(run)):
            return MIXTURE_ALONE
        return BULK_ALONE if run.simulator.control.fastest else NO_TAILS
    if run.simulator.control.fastest:  # The equation's fast terms would drown all that it says of the slow ones.
        return BULK_ALONE
    if sde.dim <= dimensions.RESIDUAL_IN_TAILS:
        return WITH_TAILS
    scale = run.simulator.control.scale
    sizes = torch.linalg.eigvalsh(sde.diffusion_at(run.records[-1]).mean(0) / scale.outer(scale))
    return BY_PROJECTION if sizes[0] > 1e-3 * sizes[-1] else BULK_ALONE  # Projection is blind where there is no noise.


def _leans_on_a_wall(run: Equilibrium) -> bool:
    """Tell whether p stays high up to a wall, where a mixture of Gaussians would fall off."""
    x = run.states[:: 1 + len(run.states) // 50_000]
    distances = Faces.walls_of(run.simulator.sde.region, x.std(0)).distances(x)
    return bool(((distances < AT_A_WALL).double().mean(0) > AT_A_WALL / 10).any())


def has_tails(rounds: tuple[Round, ...]) -> bool:
    return any(this.sweeps for this in rounds)


def trained(
    run: Equilibrium,
    rounds: tuple[Round, ...],
    effort: float,
    seed: int,
    session: Session,
    stage: str,
    start: ValleyNetwork | None = None,
) -> tuple[ValleyNetwork, WarpedMixture]:
    """V, and the mixture that its last noise samples came from. On resuming, the simulations are made again, alike.

    A `start` is the V of a nearly equal system. Half of the last round is then enough.
    """
    simulator, generator = run.simulator, stream(seed, "simulation-led")
    sde, plain = simulator.sde, drawn(run, 400_000, seed)
    outer = _outer(plain, sde.region)
    plain = plain[outer.contains(plain)]
    if start is None:
        network = _first_network(rounds, plain, outer, sde.eps, generator)
    else:
        network, rounds = _trainable(start, sde.eps), (rounds[-1]._replace(steps=rounds[-1].steps // 2),)
    ensemble = WeightedEnsemble(simulator, plain[:3000])
    hot = _heated(simulator, plain, generator) if has_tails(rounds) else plain[:0]
    for number, this in enumerate(rounds, 1):
        if this.sweeps:
            height = rough_height(network, plain)
            unused = max(math.ceil(this.sweeps * effort / 3), 4)
            tails = gathered(
                sweeps(ensemble, height, outer, unused, SWEEP_STEPS * simulator.step, generator), 2 * unused
            )
            pool = lifted_pool(plain[: 2 * this.states], tails, height, this.states, generator)
            low = _for_the_residual(pool.x, hot, height, outer, generator)
        else:
            pool, low = Pool(plain[: this.states]), hot[outer.contains(hot)][: this.states]
            low = _evened(low, this.states // 4, generator) if len(low) else low
        support = outer.spanning(*_extent(torch.cat([plain, pool.x, low]), 1.1, outer))
        # Noise samples go wherever the residual does, or U could sink there unseen and feed the rest.
        mixture = WarpedMixture.fitted(torch.cat([pool.x, low]), support, generator)
        if not this.steps:
            break
        data = SimulatedData(sde, pool, low, mixture, network, this.equation, seed + 1_000_003 * number)
        steps = math.ceil(this.steps * effort * (HEAD_START if isinstance(network, MixtureValley) else 1))
        objective = SimulationLedDynamics(network, this.equation, this.weights, steps)
        train(objective, data, session, f"{stage}, round {number}", steps)
    if rounds is not MIXTURE_ALONE:
        match_bulk(network, plain, mixture, generator)
    if isinstance(network, MixtureValley):
        network.bound_by(plain[:50_000])
    return network.double().requires_grad_(False), mixture


def _trainable(fitted: ValleyNetwork, eps: float) -> ValleyNetwork:
    network = deepcopy(fitted)
    network.layers.float().requires_grad_()
    network.set_patches(network.patches[:, :0])
    network.energy.fill_(eps)
    return network


def _first_network(
    rounds: tuple[Round, ...], x: Tensor, box: Box, eps: float, generator: torch.Generator
) -> ValleyNetwork:
    network: ValleyNetwork
    if rounds is MIXTURE_ALONE:
        network = MixtureValley(box.dim, **UNTRAINED, components=COMPONENTS_ALONE)
        network.initialise(x, box, eps, generator)
    elif rounds is BULK_ALONE and box.dim <= dimensions.DEEP_NETWORK and not box.has_angles:
        network = MixtureValley(box.dim, **DEEP, components=COMPONENTS)
        network.initialise(x, box, eps, generator)
    else:
        network = ValleyNetwork(box.dim, **(DEEP if box.dim <= dimensions.DEEP_NETWORK else WIDE))
        network.initialise(x[:50_000], box, eps, generator)
    return network


def drawn(run: Equilibrium, count: int, seed: int) -> Tensor:
    """Its states, in random order."""
    return run.states[torch.randperm(len(run.states), generator=stream(seed, "drawn states"))[:count]]


def _heated(simulator: Simulator, x: Tensor, generator: torch.Generator) -> Tensor:
    parts = []
    for factor in HEATINGS:
        heated = Simulator(replace(simulator.sde, eps=factor * simulator.sde.eps), simulator.control)
        parts.append(heated.run(x[:512], 30 * simulator.step, 160, generator)[10:].flatten(0, 1))
    hot = torch.cat(parts)
    return hot[torch.randperm(len(hot), generator=generator)]


def _for_the_residual(pool: Tensor, hot: Tensor, height: Height, outer: Box, generator: torch.Generator) -> Tensor:
    """Far from the pool, hot walkers may take ways that the process does not, and nothing would hold U up there."""
    near = hot[outer.spanning(*_extent(pool, 1.2, outer)).contains(hot)][: len(pool)]
    return _evened(torch.cat([near[height(near) < TOP + 2], pool[: len(pool) // 4]]), len(pool) // 8, generator)


def _evened(x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """A selection that favours the outskirts, where the walkers seldom go and V is wanted all the same."""
    return x[draw(sparseness(x, generator) ** 2, count, generator)]


def _outer(plain: Tensor, space: Box) -> Box:
    """Excursions beyond it are followed, and not fitted. A heavy tail is cut short, or it would set all the scales."""
    rare = math.ceil(RARE * len(plain))
    low, high = (plain.topk(rare, 0, largest).values[-1] for largest in (False, True))
    width, (lower, upper) = high - low, _extent(plain, 3, space)
    lower = lower.where(low - plain.amin(0) < HEAVY * width, low - width / 4)
    upper = upper.where(plain.amax(0) - high < HEAVY * width, high + width / 4)
    return space.spanning(lower, upper)


def _extent(x: Tensor, factor: float, within: Box) -> tuple[Tensor, Tensor]:
    """The states' range, widened by a factor as far as the walls allow."""
    lower, upper = x.amin(0), x.amax(0)
    margin, (lowest, highest) = (factor - 1) / 2 * (upper - lower), within.limits
    return (lower - margin).maximum(lowest), (upper + margin).minimum(highest)
