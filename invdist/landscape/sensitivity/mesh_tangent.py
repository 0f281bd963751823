"""The tangent of a V on a mesh. One factored matrix gives it for every parameter."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.jumps import jump_checks
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import STEP, Changes, Question, finite_step
from invdist.landscape.sensitivity.tangents import Tangent
from invdist.markov import chain
from invdist.meshes.solver import MeshSolver
from invdist.meshes.tangents import changes_of
from invdist.networks.mesh import MeshPotential
from invdist.passage.on_mesh import NODES, RATIO


@dataclass(frozen=True, eq=False)
class MeshTangent(Tangent):
    """On a mesh with `fineness` times the landscape's cells a side. `thetas` are the splines of ∂U/∂log θ."""

    network: MeshPotential
    thetas: Tensor
    fineness: float

    @staticmethod
    def answers(land: PassageQueries, question: Question) -> bool:
        on_mesh = isinstance(land.density.network, MeshPotential)
        return on_mesh and (question.kind != "passage_time" or land.mesh_passages is not None)

    @classmethod
    def pair(cls, land: PassageQueries, changes: Changes) -> list[Tangent]:
        network, found = land.density.network, list[Tangent]()
        assert isinstance(network, MeshPotential)
        solver = MeshSolver(changes.base, network.chart, network.grid.bounds, jumps=bool(jump_checks(changes.base)))
        solver = replace(solver, orbits=[solver.coordinates(torch.from_numpy(well.orbit)) for well in land.wells()])
        for fineness, grid in ((1.0, network.grid), (1 / RATIO, network.grid.scaled(1 / RATIO))):
            rises = changes_of(solver, network.solution(grid), (changes.sde(name, STEP) for name in changes.names))
            thetas = [network.through(grid.resampled(rise / STEP, network.grid.axes)) for rise in rises]
            found.append(cls(land, changes, network, torch.stack(thetas), fineness))
        return found

    @staticmethod
    def extrapolation(question: Question) -> float:
        """Richardson's, for the backward equation, whose scheme is of second order."""
        return 1 / (RATIO**2 - 1) if question.kind == "passage_time" else 0

    def __call__(self, x: Tensor) -> Tensor:
        s = self.network.chart.coordinates(x)
        return torch.stack([self.network.at(s, theta) for theta in self.thetas], 1)

    def slopes(self, question: Question) -> Estimate:
        """A passage time is solved again to either side, with V moved along its tangent."""
        if question.kind != "passage_time":
            return super().slopes(question)
        network, passages, dim, found = self.network, self.land.mesh_passages, self.land.dim, []
        assert passages is not None
        solution, nodes = network.solution(network.grid), NODES[dim][0] * self.fineness**dim
        for name, theta in zip(self.changes.names, self.thetas, strict=True):
            rises = network.on_axes(network.grid.axes, theta)[solution.solved & (solution.u < solution.depth)]
            step, logs = finite_step(float(np.ptp(rises))), []
            for signed in (step, -step):
                mesh = passages.chain(nodes, self.changes.sde(name, signed), network.theta + signed * theta)
                times = chain.mean_times(torch.from_numpy(passages.between_cores(mesh).rates))
                logs.append(math.log(times[question.wells]))
            found.append((logs[0] - logs[1]) / (2 * step))
        return Estimate(np.array(found), np.zeros(len(found)))
