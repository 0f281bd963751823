"""What a mesh needs before it is refined: the walls, the attractors, and a first guess on a box that fits."""

from dataclasses import replace
from typing import NamedTuple

import torch

from invdist.box import Box
from invdist.dynamics.artefacts import without_artefacts
from invdist.dynamics.domain import first_box, refuse_unrolled_angles
from invdist.dynamics.far_points import with_distant_wells
from invdist.dynamics.jumps import JUMP_IN_NOISE, jump_checks
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import PhasePortrait
from invdist.errors import FitError, InputError
from invdist.meshes.solution import MeshSolution
from invdist.meshes.solver import MeshSolver
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.solvers.problem import Problem

HIGHEST_BARRIER = 600  # In ε. Beyond it the first guess underflows, and the wells are narrower than a cell.
BULK = 10.0  # In ε. Without a domain, attractors are looked for around the states below this level.


class Setting(NamedTuple):
    solver: MeshSolver
    start: MeshSolution
    portrait: PhasePortrait | None  # None where the drift has no attractor, or a jump keeps it from being followed.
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
        solver = replace(MeshSolver.of(replace(sde, domain=box), box.reaching_walls_of(sde.region)), focus=given)
    jumps = jump_checks(replace(sde, domain=box))
    if sde.dim > 1 and any(check.name == JUMP_IN_NOISE for check in jumps):
        raise FitError("The noise has a jump, which a mesh takes only in one variable. Leave solver.route out.")
    portrait, notes = None, []
    may_be_held_by_noise = sde.dim == 1 and sde.noise is not None
    if problem.search_error is None or not (jumps or may_be_held_by_noise):
        portrait, notes = (
            without_artefacts(problem.search.portrait, sde, bool(jumps)),
            list(problem.search.notes) if given else [],
        )
        problem.sightings.extend(found.orbit for found in portrait.attractors if found.kind == "point")
        solver = replace(solver, sde=replace(solver.sde, diffusion=problem.search.sde.diffusion))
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
    solver = MeshSolver.of(sde, box.reaching_walls_of(space))
    rough, fits = solver.located(solver.bounds_of(box))
    if fits:
        x = solver.states(rough.grid.points[rough.grid.dilated(rough.u < BULK, 1)])
        box = confined(space.spanning(x.amin(0), x.amax(0)).widened(1.1), space)
    return confined(with_distant_wells(sde, box), space)
