"""The mesh route's sensitivities: U's tangents solve the linearised equation, all with one factored matrix."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.jumps import jump_checks
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity import simulated
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.landscape.sensitivity.tangents import from_tangent
from invdist.networks.mesh import MeshPotential
from invdist.passage import chain
from invdist.passage.on_mesh import NODES, RATIO
from invdist.solvers.mesh.solver import MeshSolver
from invdist.solvers.mesh.tangents import changes_of

STEP = 1e-5  # In log θ, for the tangents.
# A passage time is solved again to either side: at most so far in log θ, and so that U changes by at most so much.
LONGEST_STEP, LARGEST_CHANGE = 0.02, 0.3
LEAST_ERROR = 2e-4  # Of the largest.
PRECISION = 0.005  # Of the largest sensitivity, for what is left to simulation.


@np.errstate(all="ignore")
def slopes(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """The mesh cannot follow a wall that moves, so a parameter that sets one is left to simulation."""
    return simulated.where_walls_move(land, changes, question, PRECISION, otherwise=_solved)


def _solved(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """The tangents on the landscape's mesh and on a coarser one give the error."""
    network = land.density.network
    assert isinstance(network, MeshPotential)
    if "tangents" not in changes.kept:
        changes.kept["tangents"] = [_tangents(land, network, changes, factor) for factor in (1, 1 / RATIO)]
    if question.kind == "passage_time":
        nodes = NODES[land.dim][0]
        fine, coarse = (
            _of_time(land, network, changes, question, tangents, count)
            for tangents, count in zip(changes.kept["tangents"], (nodes, nodes / RATIO**land.dim), strict=True)
        )
        value, error = fine + (fine - coarse) / (RATIO**2 - 1), 0 * fine
    else:

        def by(tangents: Tensor) -> Estimate:
            def tangent(x: Tensor) -> Tensor:
                s = network.chart.coordinates(x)
                return torch.stack([network.at(s, theta) for theta in tangents], 1)

            return from_tangent(land, changes, question, tangent)

        (fine, error), (coarse, _) = map(by, changes.kept["tangents"])
        value = fine
    return Estimate(value, np.sqrt(error**2 + (fine - coarse) ** 2 + (LEAST_ERROR * np.abs(value).max()) ** 2))


def _tangents(land: PassageQueries, network: MeshPotential, changes: Changes, factor: float) -> Tensor:
    """(k, the spline's coefficients): ∂U/∂log θ, solved on a mesh with so many times the cells a side."""
    grid = network.grid if factor == 1 else network.grid.scaled(factor)
    solver = MeshSolver(changes.base, network.chart, grid.bounds, jumps=bool(jump_checks(changes.base)))
    solver = replace(solver, orbits=[solver.coordinates(torch.from_numpy(well.orbit)) for well in land.wells()])
    found = changes_of(solver, network.solution(grid), (changes.sde(name, STEP) for name in changes.names)) / STEP
    return torch.stack([network.through(grid.resampled(values, network.grid.axes)) for values in found])


def _of_time(
    land: PassageQueries, network: MeshPotential, changes: Changes, question: Question, tangents: Tensor, nodes: float
) -> np.ndarray:
    passages, solution, found = land.mesh_passages, network.solution(network.grid), []
    assert passages is not None
    low = solution.solved & (solution.u < solution.depth)
    for name, tangent in zip(changes.names, tangents, strict=True):
        step = min(LONGEST_STEP, LARGEST_CHANGE / (np.ptp(network.on_axes(network.grid.axes, tangent)[low]) + 1e-300))
        logs = []
        for signed in (step, -step):
            mesh = passages.chain(nodes, changes.sde(name, signed), network.theta + signed * tangent)
            times = chain.mean_times(torch.from_numpy(passages.between_cores(mesh).rates))
            logs.append(math.log(times[question.wells]))
        found.append((logs[0] - logs[1]) / (2 * step))
    return np.array(found)
