"""How the fast solver chooses its scales, its start and its schedule from the system itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.dynamics.collocation_points import CollocationPoints, reach, tail
from invdist.dynamics.faces import Faces, quiet_faces, variance_across
from invdist.dynamics.portrait import PhasePortrait
from invdist.networks.potential import PotentialNetwork
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.fast import FastSettings
from invdist.simulation.sde import SDE, diffusion_on, times

STEP_GROWTH = 1.5
COOLING = 0.8
EXCHANGING = 5  # Wells exchange probability readily over a barrier of so many ε.
SHALLOW = 8  # Up to so many, the balance of the basins does the rest, and a hotter start would only cost time.
MOST_WELL_INPUTS = 8
# The share of the sample's outskirts on which the start is steeper than V, for constant noise and for D(x). Where it
# is not, probability may go on entering through the edge; and noise that grows outwards feeds that inflow.
STEEPER_THAN = (0.9, 0.999)
FIRST_WIDTH, WIDEST = 20, 36
FLOW_ITERATIONS, COOLING_ITERATIONS, POLISH_ITERATIONS = 2, 5, 6
POINTS_PER_PARAMETER = 3.5
MINI_BATCH = 0.3  # Of the number of parameters. Close to that number, a step would amplify the batch's noise.


@dataclass(frozen=True)
class Plan:
    """The ε are in the network's units."""

    schedule: list[tuple[float, float]]  # (ε, 1/τ) of each step before the polish.
    eps: float
    widest: int
    polish_steps: int
    polish_iterations: int  # In each of those steps.
    budget: float  # Of the polish, in multiplications for the Gram matrices: a clock that every machine agrees on.
    tolerances: tuple[float, float]  # At the start of the polish, and once half the budget is spent.
    points: int | None
    enough: float = 0.0  # An error that ends the polish sooner, as that of a fitted drift does.

    def point_count(self, parameters: int) -> int:
        return self.points or int(POINTS_PER_PARAMETER * parameters)

    def iterations(self, step: int) -> int:
        if step >= len(self.schedule):
            return self.polish_iterations
        return min(self.polish_iterations, FLOW_ITERATIONS if self.schedule[step][1] else COOLING_ITERATIONS)

    def is_done(self, error: float, work: float, overhead: float) -> bool:
        """A hard problem settles for less than an easy one. A step takes `overhead` times its `work` more."""
        strict, lenient = self.tolerances
        tolerance = strict * (lenient / strict) ** min(1, 2 * work * (1 + overhead) / self.budget)
        return work >= self.budget or error < max(tolerance, self.enough)


def temperatures(sde: SDE, portrait: PhasePortrait, settings: FastSettings) -> tuple[float, float]:
    """The ε to start from, at which the wells still exchange probability, and the highest V that matters."""
    eps = sde.eps
    if len(portrait.attractors) == 1 or not settings.balance:
        return eps, reach(sde.dim) * eps
    barrier = portrait.barrier_estimate()
    hot = 4 * eps if barrier is None else max(eps, barrier / EXCHANGING)
    start = eps if barrier is not None and barrier < SHALLOW * eps else hot
    return start, max(reach(sde.dim) * eps, tail(sde.dim) * hot)


def first_network(
    sde: SDE, portrait: PhasePortrait, collocation: CollocationPoints, top: float, settings: FastSettings, seed: int
) -> PotentialNetwork:
    """A quadratic that is steeper than V, in coordinates in which the walkers have unit covariance."""
    dim, box = sde.dim, collocation.box
    wells = [(a.orbit[0], c) for a, c in zip(portrait.attractors, portrait.covariances, strict=True) if c is not None]
    if dim <= dimensions.UNIFORM_POINTS or not 1 < len(wells) <= MOST_WELL_INPUTS or box.has_angles:
        wells = []
    width = settings.width or FIRST_WIDTH
    angles, quiet = box.periodic.nonzero()[:, 0].tolist(), quiet_faces(sde, collocation.walked)
    network = PotentialNetwork(dim, width, len(wells), angles, len(quiet.rows))
    # Scaling first keeps the precision of small variables; the symmetric root keeps the axes close to the user's.
    centre, spread = centre_and_spread(collocation.walked, box.periods)
    network.centre = box.wrap(centre)
    correlation = torch.cov((collocation.walked / spread).T).view(dim, dim)
    apart, identity = box.periodic | box.periodic[:, None], torch.eye(dim, dtype=torch.float64)
    variances, axes = torch.linalg.eigh(identity.where(apart, correlation))
    length = settings.length_scale or 1.0
    decorrelating = identity.where(apart, (axes / variances.clamp(min=1e-10).sqrt()) @ axes.T)
    network.whitening = decorrelating / spread[:, None] / length
    network.frequencies = (math.tau * spread * length / box.widths)[angles]
    # The walkers' mean ε is near top/d, and a quadratic well of unit covariance is that times |z|²/2.
    network.energy = torch.tensor(top / dim, dtype=torch.float64)
    for k, (position, covariance) in enumerate(wells):
        network.well_centres[k] = network.whiten(position)
        curvature = torch.linalg.inv(network.whitening.T @ covariance @ network.whitening)
        offsets = network.whiten(collocation.x[:: max(1, len(collocation.x) // 2000)]) - network.well_centres[k]
        network.well_curvatures[k] = curvature / (((offsets @ curvature) * offsets).sum(1) / 2).median()
    # Steep enough that diffusion outruns the drift on most of the sample's outskirts, so that V starts above the truth.
    x = collocation.x[:: max(1, len(collocation.x) // 4000)]
    z = box.shortest(x - network.centre) @ network.whitening * length
    inward = -(z * (sde.drift(x) @ network.whitening)).sum(1) * length
    diffusion = network.whiten_diffusion(diffusion_on(sde, x)) * length**2
    typical = diffusion.diagonal(dim1=-2, dim2=-1).nanmean()
    outward = (times(z, diffusion) * z).sum(1) + 0.1 * typical * z.square().sum(1)
    outer = z.norm(dim=1) > z.norm(dim=1).median()
    steepness = max(0.7, float((inward / outward)[outer].nanquantile(STEEPER_THAN[sde.noise is not None])))
    root = torch.eye(dim + 1, dim, dtype=torch.float64) * length * steepness**0.5
    # An angle's well is a cosine with the same curvature, as far as the walkers keep to one side of its circle.
    gathered = (1 - (network.frequencies / length) ** 2).clamp(min=0)
    cosines = steepness * length**2 * gathered / network.frequencies
    direct = torch.cat([0 * cosines, cosines, _place_logarithms(sde, network, quiet, collocation.walked)])
    network.assign(network.unpack(network.theta)._replace(root=root, direct=direct))
    network.widen(width, stream(seed, "network"), keep=0)
    return network


def _place_logarithms(sde: SDE, network: PotentialNetwork, quiet: Faces, walked: Tensor) -> Tensor:
    """Give the network its faces. Returns the factors of their logarithms that stop the flux of the nearest walkers."""
    factors = torch.zeros(len(quiet.rows), dtype=torch.float64)
    for k, (row, distances) in enumerate(zip(quiet.rows, quiet.distances(walked).T, strict=True)):
        normal, offset = torch.linalg.solve(network.whitening, row[:-1]), row[:-1] @ network.centre + row[-1:]
        network.faces[k] = torch.cat([normal, offset]) / distances.mean()
        nearest = distances.argsort()[: len(walked) // 100]
        push = sde.flux_drift(walked[nearest]) @ row[:-1] / variance_across(sde, walked[nearest], row[:-1])
        factors[k] = -(push * distances[nearest]).nanmedian().nan_to_num(0, 0, 0).clamp(min=0) / network.energy
    return factors


def make_plan(
    sde: SDE, portrait: PhasePortrait, network: PotentialNetwork, drift: Tensor, start: float, settings: FastSettings
) -> Plan:
    """`drift` is f on the collocation points, in the network's coordinates."""
    energy = float(network.energy)
    diffusion = network.whiten_diffusion(sde.diffusion)
    curvature = float(network.unpack(network.theta).root.diagonal().max() ** 2) or sde.eps / energy
    spreading = curvature * diffusion.diagonal().max()
    fastest = max(float(drift.square().mean(1).sqrt().median()), float(spreading))
    first = settings.first_step or 0.1 / fastest
    last = max(10.0 / max(portrait.slowest_rate, 1e-4 * fastest), 30 * first)
    count = math.ceil(math.log(last / first, STEP_GROWTH)) if settings.pseudo_steps is None else settings.pseudo_steps
    schedule = [(start / energy, 1 / (first * (last / first) ** (k / count))) for k in range(count)]
    coolings = math.ceil(math.log(sde.eps / start, COOLING))
    schedule += [(start * (sde.eps / start) ** (k / coolings) / energy, 0.0) for k in range(coolings)]
    iterations, effort = settings.iterations or math.ceil(300 * settings.effort), settings.effort
    points, widest, at_once = settings.points, settings.width or WIDEST, min(POLISH_ITERATIONS, iterations)
    if points is None and len(network.theta) > dimensions.DENSE_PARAMETERS:
        points, widest, at_once = int(MINI_BATCH * len(network.theta)), network.width, 1
        schedule = [step for step in schedule for _ in range(3)]
    strict, lenient = (settings.tolerance or default / effort**2 for default in (2.5e-5, 1.5e-3))
    return Plan(
        schedule=schedule,
        eps=sde.eps / energy,
        widest=widest,
        polish_steps=math.ceil(iterations / at_once),
        polish_iterations=at_once,
        budget=math.inf if settings.iterations else 2.5e11 * min(max(sde.dim, 2), 12) * effort,
        tolerances=(strict, lenient),
        points=points,
    )
