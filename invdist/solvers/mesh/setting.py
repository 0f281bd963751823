"""What a mesh needs before it is refined: the walls, the attractors, and a first guess on a box that fits."""

from dataclasses import replace
from typing import NamedTuple

import torch

from invdist.box import Box
from invdist.dynamics.attractors import NEUTRAL, Attractor
from invdist.dynamics.domain import first_box, refuse_unrolled_angles
from invdist.dynamics.jumps import jump_checks
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import Portrait, spread_starts
from invdist.errors import FitError, InputError
from invdist.meshes.solution import Solution
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE
from invdist.solvers.mesh.solver import MeshSolver
from invdist.solvers.problem import Problem

HIGHEST_BARRIER = 600  # In ε. Beyond it the first guess underflows, and the wells are narrower than a cell.
LOOKOUTS = (3000, 200, 15)  # In widths of that box.
BULK = 10.0  # In ε. Without a domain, attractors are looked for around the states below this level.


class Setting(NamedTuple):
    solver: MeshSolver
    start: Solution
    portrait: Portrait | None  # None where a jump keeps the drift from being followed.
    notes: list[str]


def setting_of(problem: Problem) -> Setting:
    sde, given = problem.sde, problem.domain
    if sde.dim > dimensions.MESH:
        raise InputError(f"A mesh takes at most {dimensions.MESH} variables, not {sde.dim}. Leave solver.route out.")
    if problem.system is None:
        box, solver = sde.region, MeshSolver.of(sde, sde.region, confined=True)
    else:
        box = confined(given, sde.region) if given else _bulk(problem)
        problem = problem if given else replace(problem, domain=box)
        solver = replace(MeshSolver.of(replace(sde, domain=box), _with_walls(box, sde.region)), focus=given)
    jumps = jump_checks(replace(sde, domain=box))
    if sde.dim > 1 and any("noise" in check.name for check in jumps):
        raise FitError("The noise has a jump, which a mesh takes only in one variable. Leave solver.route out.")
    portrait, notes = None, []
    if problem.refusal is None or not jumps:
        portrait, notes = (
            _without_artefacts(problem.survey.portrait, sde, bool(jumps)),
            list(problem.survey.notes) if given else [],
        )
        solver = replace(solver, sde=replace(solver.sde, diffusion=problem.survey.sde.diffusion))
    orbits = [solver.coordinates(attractor.orbit) for attractor in portrait.attractors] if portrait else []
    wanted = None if problem.states is None else solver.coordinates(problem.states)
    solver = replace(solver, orbits=orbits, wanted=wanted, jumps=bool(jumps))
    start, fits = solver.located(solver.bounds_of(box))
    if sum(map(len, (nearer := solver.without_remote_orbits(start)).orbits)) < sum(map(len, orbits)):
        solver, (start, fits) = nearer, nearer.located(nearer.bounds_of(box))
    if sde.dim > 1 and start.depth > HIGHEST_BARRIER:
        raise FitError(f"A barrier is over {HIGHEST_BARRIER} eps high, which no mesh resolves. Use a larger eps.")
    return Setting(solver, start if fits or sde.dim == 1 else solver.around_attractors(), portrait, notes)


def _bulk(problem: Problem) -> Box:
    """A box that holds most of the probability, by a rough solution that knows no attractors."""
    system, sde, space = problem.system, problem.sde, problem.sde.region
    assert system is not None
    refuse_unrolled_angles(system, space)
    if problem.previous is not None:
        return space.spanning(
            *(end.clamp(space.lower, space.upper) for end in torch.from_numpy(problem.previous.domain).T)
        )
    centre = space.clamp(torch.zeros_like(space.lower) if system.initial is None else system.initial)
    try:
        box = first_box(system, space, sde.eps, stream(problem.seed, "scales"))
    except InputError:  # In a heavy tail the drift's pull is no stronger than the noise.
        box = space.spanning((centre - 1).maximum(space.lower), (centre + 1).minimum(space.upper))
    for _ in range(12):  # Far out, a model's exponentials may overflow.
        if (sde.drift(box.clamp(box.uniform(256, stream(0, "finite")))).abs() < 1e100).all(1).double().mean() > 0.9:
            break
        box = box.spanning(
            centre.lerp(box.lower, 0.1).where(~box.walls[:, 0], box.lower),
            centre.lerp(box.upper, 0.1).where(~box.walls[:, 1], box.upper),
        )
    solver = MeshSolver.of(sde, _with_walls(box, space))
    rough, fits = solver.located(solver.bounds_of(box))
    if fits:
        x = solver.states(rough.grid.points[rough.grid.dilated(rough.u < BULK, 1)])
        box = confined(space.spanning(x.amin(0), x.amax(0)).widened(1.1), space)
    return confined(_with_distant_wells(sde, box), space)


def _with_distant_wells(sde: SDE, box: Box) -> Box:
    """The box, out to the stable points that lie many of its widths away. With weak noise, one well is all it holds."""
    generator = stream(0, "distant wells")
    for factor in LOOKOUTS:
        wide = confined(box.widened(factor), sde.region)
        points, slopes = Flow(sde.drift, wide).rest_points(spread_starts(wide, 128, generator), 20)
        # Beside the rates in so wide a box, a slow state passes for one at rest.
        misses = (torch.linalg.solve_ex(slopes, sde.drift(points))[0] / box.widths).abs().amax(1)
        points = points[(torch.linalg.eigvals(slopes).real.amax(1) < 0) & (misses < 1e-3) & wide.contains(points)]
        if not box.contains(points).all():
            return confined(box.including(points).widened(1.2), sde.region)
    return box


def _with_walls(box: Box, space: Box) -> Box:
    """The box, out to every wall of the state space."""
    return space.spanning(
        space.lower.where(space.walls[:, 0], box.lower), space.upper.where(space.walls[:, 1], box.upper)
    )


def _without_artefacts(portrait: Portrait, sde: SDE, jumps: bool) -> Portrait:
    """Less what only passes for an attractor: a slow spiral, or steps that chatter on a stiff drift or a jump."""
    checked = [_confirmed(attractor, portrait.flow, sde, jumps) for attractor in portrait.attractors]
    kept = [k for k, attractor in enumerate(checked) if attractor is not None]
    if not (kept or jumps):
        return portrait
    saddles = [s for s in portrait.saddles if set(s.ends) <= set(kept)]
    return replace(
        portrait,
        attractors=[attractor for attractor in checked if attractor is not None],
        covariances=[portrait.covariances[k] for k in kept],
        saddles=[replace(s, ends=(kept.index(s.ends[0]), kept.index(s.ends[1]))) for s in saddles],
    )


def _confirmed(attractor: Attractor, flow: Flow, sde: SDE, jumps: bool) -> Attractor | None:
    box, x = flow.box, attractor.orbit[:: max(1, len(attractor.orbit) // 64)]
    if attractor.kind == "point":
        return attractor
    if jumps:
        return None if (box.shortest(x - x[0]).abs() < 0.05 * box.widths).all() else attractor
    if attractor.kind == "set":  # Its states are at rest, and neutral in some direction.
        points, slopes = flow.rest_points(x, 30)
        rates = torch.linalg.eigvals(slopes).abs()
        neutral = rates.amin(1) <= NEUTRAL * rates.amax(1).clamp(min=flow.rate)
        return replace(attractor, orbit=points[neutral]) if neutral.any() else None
    if box.has_angles or sde.dim > 2:
        return attractor
    # In a plane, no cycle lies where the drift's divergence keeps its sign (Bendixson).
    shrunk = x.mean(0) + torch.linspace(0, 1, 33, dtype=x.dtype)[:, None, None] * (x - x.mean(0))
    return None if sde.dim == 1 or (with_divergence(sde.drift, shrunk.flatten(0, 1))[1] < 0).all() else attractor
