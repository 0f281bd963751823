"""Points that cover where the process can be found, from the wells to far up their sides and over the passes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import scipy.spatial
import torch
from torch import Tensor

from invdist.angles import centre_and_spread, embedded
from invdist.box import Box
from invdist.dynamics.portrait import PhasePortrait
from invdist.settings import dimensions
from invdist.settings.compiled import is_worth_compiling
from invdist.simulation.derivatives import spectral_radii
from invdist.simulation.sde import SDE, diffusion_on, random_divergence
from invdist.simulation.simulator import TURN, Simulator
from invdist.simulation.step_control import StepControl
from invdist.simulation.steps import Drift
from invdist.simulation.tape import added

WALKERS = 1000
ALIKE = 63  # Walkers that share a temperature in the compiled simulator, which has one ε for a block.
MOST_STEPS = 1500
NEAR = 0.08  # Close to the walkers, in standard deviations for each dimension.
LONGEST_JUMP = 0.3  # Of a walker, in widths of the region.

Steps = Callable[[Tensor, Tensor, int], Tensor]  # Where walkers are after so many steps, each of its own length.


class CollocationPoints(NamedTuple):
    x: Tensor
    ceiling: Tensor  # How high V can be at each point, judging by the noise that brought it there; may be infinite.
    walked: Tensor  # The walkers' states among x.
    box: Box  # Holds them all.


def reach(dim: int) -> float:
    """How far above its minimum V matters, in units of ε: the paper's 20 with a margin, or the tail of a χ² law."""
    return max(25.0, dim / 2 + 4 * math.sqrt(dim / 2))


def tail(dim: int) -> float:
    """How far above a well's bottom, in units of ε, all but a trace of its probability lies."""
    return dim / 2 + 3 * math.sqrt(dim / 2) + 5


def draw_collocation_points(
    sde: SDE, portrait: PhasePortrait, count: int, top: float, generator: torch.Generator
) -> CollocationPoints:
    """Draw about `count` points, most of them where V is below `top`."""
    dim = sde.dim
    hottest = 0.9 * top / max(dim / 2, 4.0)
    uniform_count = 2 * count // 3 if dim <= dimensions.UNIFORM_POINTS else 0
    pass_count = (count - uniform_count) // 5 if portrait.saddles else 0
    shares = _uniform(WALKERS, generator)
    if _is_compiled(sde):
        shares = (torch.arange(WALKERS, dtype=torch.float64)[:, None] // ALIKE + 0.5) * ALIKE / WALKERS
    temperatures = hottest * (0.03 + 0.97 * shares.clamp(max=1))
    snapshots = math.ceil((count - uniform_count - pass_count) / WALKERS)
    walked = _walk(sde, portrait, temperatures, snapshots, generator)
    parts = [walked]
    if pass_count:
        parts.append(_over_passes(sde, portrait, pass_count, min(hottest, 2 * sde.eps), generator))
    region, margin = sde.region, 0.5 * walked.std(0)
    lower, upper = region.lower.maximum(walked.amin(0) - margin), region.upper.minimum(walked.amax(0) + margin)
    box = region.spanning(lower, upper)
    if uniform_count:
        # Outside the user's domain the drift may be nonsense, so there the points keep close to the walkers.
        x = box.uniform(3 * uniform_count, generator)
        near = _near(box, x, walked, NEAR * dim)
        far = x[~near & sde.domain.contains(x)][: uniform_count // 3]
        parts += [far, x[near][: uniform_count - len(far)]]
    x = torch.cat(parts)
    ceiling = torch.full((len(x),), torch.inf, dtype=x.dtype)
    ceiling[: len(walked)] = tail(dim) * temperatures[:, 0].repeat(snapshots)
    inside = box.contains(x)
    return CollocationPoints(x[inside], ceiling[inside], walked, box)


def remote_points(sde: SDE, collocation: CollocationPoints, count: int, generator: torch.Generator) -> Tensor:
    """Points of the sample's box that no walker came close to, and that no uniform point of the sample stands for."""
    if sde.dim > dimensions.UNIFORM_POINTS:
        return collocation.x[:0]
    x = collocation.box.uniform(count, generator)
    x = x[~collocation.box.behind_cuts(x)]
    return x[~_near(collocation.box, x, collocation.walked, 1.5 * NEAR * sde.dim) & ~sde.domain.contains(x)]


def _near(box: Box, x: Tensor, walked: Tensor, distance: float) -> Tensor:
    """Tell which points lie within so many deviations of two walkers: one alone may have jumped a singularity."""
    spread = centre_and_spread(walked, box.periods)[1]
    points, states = (embedded(part, 0.0, spread, box.periods).numpy() for part in (x, walked))
    return torch.from_numpy(
        scipy.spatial.KDTree(states).query(points, [2], distance_upper_bound=distance)[0][:, 0]
    ).isfinite()


def _walk(
    sde: SDE, portrait: PhasePortrait, temperatures: Tensor, snapshots: int, generator: torch.Generator
) -> Tensor:
    """Simulate from the attractors, each walker with its own ε. They are kept within the region."""
    region, count = sde.region, len(temperatures)
    origins = torch.arange(count) % len(portrait.attractors)
    x = torch.empty(count, sde.dim, dtype=torch.float64)
    for k, attractor in enumerate(portrait.attractors):
        here = origins == k
        bottom = attractor.orbit[torch.randint(len(attractor.orbit), (int(here.sum()),), generator=generator)]
        bottom = bottom.clamp(region.lower, region.upper)
        # Starting from the linearised process's Gaussian spares a stiff system the wait for its slow directions.
        start = region.clamp(bottom + _gaussian(portrait.covariances[k], temperatures[here], generator))
        usable = region.contains(start)
        if sde.noise is not None:  # A walker may never leave a wall at which the noise vanishes.
            usable &= (start != region.lower).all(1) & (start != region.upper).all(1)
        x[here] = start.where(usable[:, None], bottom)
    duration = 6 / portrait.slowest_rate
    states, steps_on = [], (_compiled_steps if _is_compiled(sde) else _torch_steps)(sde, temperatures, generator)
    for turn in range(snapshots + snapshots // 4):
        if turn & (turn - 1) == 0:  # At turns 0, 1, 2, 4...: the walkers are still spreading to stiffer places.
            fastest = float(spectral_radii(sde.drift, x[:100]).quantile(0.9))
        interval = duration / snapshots
        steps = min(math.ceil(interval * fastest / 0.5) or 1, max(1, MOST_STEPS // snapshots))
        # No step diffuses further than a tenth of the region.
        variances = diffusion_on(sde, x).diagonal(dim1=-2, dim2=-1)
        crossing = 0.005 / (temperatures * (variances / region.widths**2).amax(-1, keepdim=True))
        states.append(x := steps_on(x, crossing.clamp(max=min(interval / steps, 0.5 / max(fastest, 1e-300))), steps))
    return region.wrap(torch.cat(states[-snapshots:]))


def _is_compiled(sde: SDE) -> bool:
    if sde.noise is None:
        return sde.is_written and is_worth_compiling(sde.dim)
    return sde.is_written and sde.dim > 1 and not sde.noise.stratonovich and sde.noise.divergence_graph is not None


def _torch_steps(sde: SDE, temperatures: Tensor, generator: torch.Generator) -> Steps:
    region, drift = sde.region, _tempered(sde, temperatures, generator)

    def steps_on(x: Tensor, dt: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            moved = sde.step(x, dt, generator, temperatures, drift)
            is_short = ((moved - x) / region.widths).abs().amax(1) < LONGEST_JUMP
            x = moved.where((region.contains(moved) & is_short)[:, None], x)
        return x

    return steps_on


def _compiled_steps(sde: SDE, temperatures: Tensor, generator: torch.Generator) -> Steps:
    region, simulators = sde.region, []
    walled = replace(region, walls=~region.periodic[:, None].expand(-1, 2))
    for eps in temperatures[::ALIKE, 0].tolist():
        slope = sde.noise and sde.noise.divergence_graph
        graph = added(sde.graph, slope, eps - sde.eps) if sde.graph and slope else sde.graph  # As in `_tempered`.
        heated = replace(sde, eps=eps, graph=graph, region=walled)
        simulators.append(Simulator(heated, StepControl(1.0, TURN, region.centre, region.widths)))

    def steps_on(x: Tensor, dt: Tensor, steps: int) -> Tensor:
        ends = []
        for simulator, part, own in zip(simulators, x.split(ALIKE), dt.split(ALIKE), strict=True):
            simulator.control = simulator.control._replace(step=float(own.nanmedian()))
            ends.append(simulator.run(part, steps * simulator.step, 1, generator)[0])
        return (moved := torch.cat(ends)).where(region.contains(moved)[:, None], x)

    return steps_on


def _tempered(sde: SDE, temperatures: Tensor, generator: torch.Generator) -> Drift:
    """The drift that keeps f − ε div D as ε changes. With f itself, a hot walker would sink to where D is least."""
    if sde.noise is None:
        return sde.drift
    return lambda x: sde.drift(x) + (temperatures - sde.eps) * random_divergence(sde, x, generator)


def _over_passes(sde: SDE, portrait: PhasePortrait, count: int, hottest: float, generator: torch.Generator) -> Tensor:
    """Draw points around two paths from each saddle to its attractors: the flow's, and the straight one."""
    routes = [(path, end) for saddle in portrait.saddles for path, end in zip(saddle.paths, saddle.ends, strict=True)]
    size, parts = math.ceil(count / len(routes)), []
    for path, end in routes:
        along = _uniform(size, generator) ** 2
        flowing = path[(along[:, 0] * len(path)).long()]
        x = flowing.where(_uniform(size, generator) < 0.5, path[0].lerp(path[-1], along))
        parts.append(x + _gaussian(portrait.covariances[end], hottest * _uniform(size, generator), generator))
    return sde.region.wrap(sde.region.reflect(torch.cat(parts), sde.diffusion))


def _gaussian(covariance: Tensor | None, temperatures: Tensor, generator: torch.Generator) -> Tensor:
    if covariance is None:
        return torch.zeros_like(temperatures)
    normal = torch.randn(len(temperatures), len(covariance), generator=generator, dtype=torch.float64)
    return temperatures.sqrt() * normal @ torch.linalg.cholesky(covariance).T


def _uniform(count: int, generator: torch.Generator) -> Tensor:
    return torch.rand(count, 1, generator=generator, dtype=torch.float64)
