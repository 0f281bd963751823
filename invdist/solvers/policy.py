"""Every choice between routes, with its evidence. `settings/dimensions.py` has the thresholds in the dimension."""

import dataclasses
import math

import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.dynamics.attractors import distances
from invdist.dynamics.portrait import PhasePortrait
from invdist.networks.potential import PotentialNetwork
from invdist.networks.valley import ValleyNetwork
from invdist.passage.metastable import MetastableSets
from invdist.settings import dimensions
from invdist.settings.fast import FastSettings
from invdist.settings.routes import ROUTES
from invdist.simulation.equilibrium import REMEMBERED, Equilibrium
from invdist.solvers.problem import TOO_STIFF, AttractorSearch, Problem
from invdist.verdict.equation_checks import BALANCE, FROM_WALL, PLATEAU, RESIDUAL, SLOW

SHARED_SETTINGS = ("effort", "depth", "retries", "route")
MOST_WELLS = 8
UNEVEN = 10  # A cycle's greatest speed over its least. The residual solves Goodwin's, at 3.6, and no spike's, at 100.
PRECISE = 1e-3  # The worst relative error in V at which no other route is tried.
BULK_DEPTH = 6  # In ε. A plain run has a state in a few hundred so far up, which is enough to fit a mixture by.
NEAR_MISS = {RESIDUAL: 1.5, SLOW: 1.5, BALANCE: 10, PLATEAU: 1, FROM_WALL: 1}  # Times the check's limit.


def wanted_route(settings: FastSettings) -> str:
    """`solver.route`; or "residual", if a setting was given that only that route has."""
    shared = FastSettings(**{name: getattr(settings, name) for name in SHARED_SETTINGS})
    tuned = dataclasses.astuple(settings) != dataclasses.astuple(shared)
    return "residual" if settings.route in ("auto", "network") and tuned else settings.route


def wants_only_bulk(depth: float | None) -> bool:
    """Whether `solver.depth` asks for none of the tails."""
    return depth is not None and depth <= BULK_DEPTH


def was_passed_over(route: str, problem: Problem) -> bool:
    """Whether a nearly equal system needed a later route. A network takes too long to fail again at each value."""
    order = list(ROUTES)
    return problem.previous is not None and problem.previous.route in order[order.index(route) + 1 :]


def network_to_polish(problem: Problem) -> PotentialNetwork | None:
    """That of a nearly equal system with as many attractors. A well that is new has to be found from the start."""
    previous = problem.previous
    if previous is None or not isinstance(network := previous.density.network, PotentialNetwork):
        return None
    sde, portrait, *_ = problem.search
    walls = previous.density.support.limits, sde.region.limits
    same_space = all(torch.equal(*pair) for pair in zip(*walls, strict=True)) and not len(sde.region.cuts)
    return network if same_space and len(previous.attractors()) == len(portrait.attractors) else None


def valley_to_retrain(problem: Problem) -> ValleyNetwork | None:
    """Give the V that was learned from a plain run of a nearly equal system, if it has the same angles."""
    if problem.previous is None or type(network := problem.previous.density.network) is not ValleyNetwork:
        return None
    old, new = problem.previous.density.support, problem.sde.region
    return network if old.periods == new.periods else None


def route_order(problem: Problem) -> list[str]:
    """In one or two variables the mesh is as quick as the Gaussian route and gives times too, but for reactions."""
    order = list(ROUTES)
    if problem.sde.dim <= dimensions.QUADRATURE and not (problem.system and problem.system.is_chemical):
        order.insert(order.index("mesh"), order.pop(order.index("gaussian")))
    return order


def gaussian_may_suit(problem: Problem) -> bool:
    return problem.system is not None and not problem.sde.region.has_angles


def is_clear_of_walls(deviations: float) -> bool:
    """The Gaussian route's least depth is 3.2 standard deviations up. A species of four molecules lies 2 from 0."""
    return deviations > 2


def is_narrow(cubic_share: float) -> bool:
    """Whether the Gaussian route is worth its seconds, from the share of V that its cubic term has 5ε up.

    Among 26 published reaction networks, those that passed had about 0.1 or less, and none from 0.2 up passed.
    """
    return cubic_share < 0.3


def gaussian_suffices(problem: Problem, rates: Tensor, error: float, depth: float, wanted: float | None = None) -> bool:
    """Whether a trusted Gaussian route is final, or a slower route should try to be more precise.

    The residual route is about as `PRECISE` within a minute, on a smooth system with constant noise. With chemical
    noise, stiff `rates` or remote attractors it takes minutes and leaves off for the simulation-led route, which is
    the least precise. Where a depth is `wanted`, it is enough to reach that.
    """
    if wanted is not None and depth >= wanted:
        return True
    if problem.sde.dim <= dimensions.QUADRATURE:
        return depth >= 20
    is_hard = problem.sde.noise is not None or bool(problem.weightless) or bool(rates.max() > TOO_STIFF * rates.min())
    return is_hard or (depth >= 20 and error <= PRECISE)


def mesh_suits(problem: Problem) -> bool:
    """Take the mesh in one or two variables, where it is the quickest and the most accurate.

    In three it resolves wells in seconds, but not the thin tube around a cycle, unless the variables are angles.
    """
    if problem.sde.dim != dimensions.MESH:
        return problem.sde.dim < dimensions.MESH
    if problem.sde.region.periodic.all():
        return True
    return problem.search_error is None and all(found.kind == "point" for found in problem.search.portrait.attractors)


def simulation_suits(problem: Problem) -> bool:
    """Rule out noisy data, whose error bars it cannot carry over, and a drift that was badly fitted."""
    return problem.resample is None and all(check.passed for check in problem.checks)


def residual_suits(problem: Problem, depth: float | None = None) -> bool:
    """Try it unless it is bound to fail, since it is a hundred times more accurate than a simulation."""
    if not simulation_suits(problem):
        return True
    if problem.search_error is not None or problem.search.jumps:  # The residual does not fix V across a jump.
        return False
    search = problem.search
    if wants_only_bulk(depth) and all(attractor.kind == "cycle" for attractor in search.portrait.attractors):
        return False  # A valley takes it most of a minute, and a mixture seconds.
    if problem.sde.dim <= dimensions.QUADRATURE:  # A failed attempt costs only seconds.
        return not search.is_too_stiff
    return len(search.portrait.attractors) <= MOST_WELLS and not (
        _has_uneven_cycle(search) or _has_wells_on_walls(search)
    )


def residual_is_hopeless(errors: list[float], steps: int) -> bool:
    """Whether to give up the polish, after so many steps with these relative residuals.

    The residual falls as 1/steps at best. One that stalls gets a wider network, and then falls as 1/√steps. Errors add
    up about tenfold along the reversed paths. So V's error after the usual 50 steps can be foreseen, and set against
    the verdict's 0.02. Later than this, little time is saved.
    """
    if not 2 <= steps <= 7:
        return False
    order = min(max(math.log(errors[0] / min(errors), steps), 0.5), 1) if steps > 5 else 1  # Sooner, it is chance.
    return 10 * min(errors) * (steps / 50) ** order > 0.02


def is_near_miss(verdict: Verdict) -> bool:
    """Whether a second polish may pass. It doubles the steps, which halves the residual at best."""
    return all(
        check.value <= NEAR_MISS[check.name] * check.limit for check in verdict.checks if check.name in NEAR_MISS
    )


def is_deep(sets: MetastableSets) -> bool:
    """Whether a plain run is bound to be too short. It lasts some 10⁵ relaxation times, and needs 10³ passages."""
    return any(math.log(1e5 / 1e3) < one.barrier < math.inf for one in sets.sets)


def samples_all_wells(run: Equilibrium, portrait: PhasePortrait) -> bool:
    """Whether the run has forgotten its start, and been near each attractor often enough to weigh it."""
    if len(portrait.attractors) == 1:
        return True
    states = run.states[:: 1 + len(run.states) // 20_000]
    nearest = distances(portrait.flow, states, portrait.attractors).argmin(1)
    shares = nearest.bincount(minlength=len(portrait.attractors)) / len(states)
    points = torch.tensor([attractor.kind == "point" for attractor in portrait.attractors])
    independent = run.records.shape[1] / max(run.memory, 1e-3)
    return run.memory <= REMEMBERED and bool((shares[points] * independent > 100).all())


def recording_routes(mixed: bool, diffusive: bool, scattered: bool, steady: bool, needs_drift: bool) -> list[str]:
    """The routes for a noisy recording, in order. A histogram needs mixing, and a drift the steps of a diffusion.

    Args:
        mixed: Whether the runs forget their starts.
        diffusive: Whether the steps are short and have no memory.
        scattered: Whether many runs start far apart, which shows the drift far up the sides.
        steady: Whether the runs' two halves have the same histogram.
        needs_drift: Whether there are too many variables for a spline, and little enough measurement noise.
    """
    if not mixed and (diffusive or scattered or not steady):
        return ["drift"]
    return ["drift", "occupancy"] if diffusive and (scattered or needs_drift) else ["occupancy"]


def _has_uneven_cycle(search: AttractorSearch) -> bool:
    """A relaxation cycle or a strange attractor. Its valley is thin where it is fast, and residuals add up along it."""
    for cycle in (attractor for attractor in search.portrait.attractors if attractor.kind == "cycle"):
        speeds = (search.sde.drift(cycle.orbit) / search.sde.region.widths).norm(dim=1)
        if cycle.is_strange or speeds.max() > UNEVEN * speeds.min():
            return True
    return False


def _has_wells_on_walls(search: AttractorSearch) -> bool:
    """Several wells that lean on walls: a small network cannot bend each variable in each well."""
    sde, portrait = search.sde, search.portrait
    if len(portrait.attractors) == 1:
        return False
    lower, upper = sde.region.limits
    for attractor, covariance in zip(portrait.attractors, portrait.covariances, strict=True):
        gaps = torch.minimum(attractor.orbit - lower, upper - attractor.orbit).amin(0)
        if covariance is None or (gaps < 3 * (sde.eps * covariance.diagonal()).sqrt()).any():
            return True
    return False
