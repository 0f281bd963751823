"""The tangent of a V on a mesh. One factored matrix gives it for every parameter."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from invdist.density.on_mesh import MeshDensity
from invdist.dynamics.jumps import jump_checks
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import SMALL, Changes, Question, finite_step
from invdist.landscape.sensitivity.tangents import Tangent
from invdist.meshes.solver import MeshSolver
from invdist.meshes.tangents import changes_of
from invdist.networks.mesh import MeshPotential
from invdist.passage.mesh_regions import RegionOnMesh
from invdist.passage.on_mesh import NODES, RATIO

BLUR = 0.1  # In ε, of the cores' levels.
JITTER = 1e-6  # Of a time's logarithm, as the cores' borders move across the edges. A short step magnifies it.
BESIDE_CUSP = 4  # In cells. From there on, the spline's ringing has died down.


@dataclass(frozen=True, eq=False)
class MeshTangent(Tangent):
    """On a mesh with `fineness` times the landscape's cells a side. `thetas` are the splines of ∂U/∂log θ.

    Steps in log θ grow with the cells, so that the difference of a pair shows their error too.
    """

    network: MeshPotential
    thetas: Tensor
    fineness: float
    jumps: bool

    @staticmethod
    def answers(land: PassageQueries, question: Question) -> bool:
        if not isinstance(land.density.network, MeshPotential) or question.kind != "passage_time":
            return isinstance(land.density.network, MeshPotential)
        return land.mesh_passages is not None and (question.target is None or _on_mesh(land, question) is not None)

    @classmethod
    def pair(cls, land: PassageQueries, changes: Changes) -> list[Tangent]:
        network, found, jumps = land.density.network, list[Tangent](), bool(jump_checks(changes.base))
        assert isinstance(network, MeshPotential)
        solver = MeshSolver(changes.base, network.chart, network.grid.bounds, jumps=jumps)
        solver = replace(solver, orbits=[solver.coordinates(torch.from_numpy(well.orbit)) for well in land.wells()])
        for fineness, grid in ((1.0, network.grid), (1 / RATIO, network.grid.scaled(1 / RATIO))):
            steps = np.array([SMALL / fineness / changes.pace(name) for name in changes.names])
            rises = changes_of(solver, network.solution(grid), map(changes.pair, changes.names, steps))
            thetas = [network.through(grid.resampled(rise, network.grid.axes)) for rise in rises / (2 * steps[:, None])]
            found.append(cls(land, changes, network, torch.stack(thetas), fineness, jumps))
        return found

    def extrapolation(self, question: Question) -> float:
        """Richardson's, for the backward equation, whose scheme is of second order."""
        return 1 / (RATIO**2 - 1) if question.kind == "passage_time" and not self.jumps else 0

    @property
    def widening(self) -> float:
        """Across a jump the error is of first order."""
        return 1 / (RATIO - 1) if self.jumps and self.land.dim > 1 else 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return self._at(self.network.chart.coordinates(x))

    def in_cells(self, x: Tensor) -> Tensor:
        assert isinstance(self.land.density, MeshDensity)
        return self.land.density.cell_means(self.thetas, x)

    def at_stationary(self, x: Tensor) -> Tensor:
        s = self.network.chart.coordinates(x)
        return torch.stack([self._at_cusp(point) for point in s]) if self.jumps else self._at(s)

    def beside(self, x: Tensor, offset: Tensor) -> Tensor:
        if not self.jumps:
            return super().beside(x, offset)
        s = self.network.chart.coordinates(torch.cat([x, x + offset]))
        return super().beside(x, offset * max(1, float(1 / (s.diff(dim=0) / self._ringing(s[0])).abs().max())))

    def slopes(self, question: Question) -> Estimate:
        """A passage time is solved again to either side, with V moved along its tangent."""
        if question.kind != "passage_time":
            return super().slopes(question)
        network, dim, target, found = self.network, self.land.dim, question.target, []
        into = _on_mesh(self.land, question) if target else None
        passages = into.passages if into else self.land.mesh_passages
        assert passages is not None
        solution, nodes = network.solution(network.grid), NODES[dim][0] * self.fineness**dim
        for name, theta in zip(self.changes.names, self.thetas, strict=True):
            rises = network.on_axes(network.grid.axes, theta)[solution.solved & (solution.u < solution.depth)]
            # A tangent follows a cusp only for a small part of a cell.
            step = finite_step(float(np.ptp(rises)) * (10 if self.jumps else 1))
            step, logs = min(step, self._region_step(question, name)) / self.fineness, []
            for signed in (step, -step):
                mesh = passages.chain(nodes, self.changes.sde(name, signed), network.theta + signed * theta)
                if into and target:
                    logs.append(math.log(into.time_on(mesh, target.changed(name, signed))))
                else:
                    logs.append(math.log(passages.times_on(mesh, question.wells[0], question.wells[1], BLUR)[0]))
            found.append(np.array([logs[0] - logs[1], JITTER]) / (2 * step))
        return Estimate(*np.transpose(found))

    def _region_step(self, question: Question, name: str) -> float:
        return question.target.step(name, self.changes.states.std(0)) if question.target else math.inf

    def _at(self, s: Tensor) -> Tensor:
        return torch.stack([self.network.at(s, theta) for theta in self.thetas], 1)

    def _ringing(self, s: Tensor) -> Tensor:
        """Give the distance along each axis over which the spline rings, if it has a cusp at these coordinates."""
        return BESIDE_CUSP / self.fineness * torch.from_numpy(self.network.grid.cells_at(s[None].numpy())[0])

    def _at_cusp(self, s: Tensor) -> Tensor:
        """Find the change of U where two of its sheets meet, with slopes g and tangents t: (t₊g₋ − t₋g₊)/(g₋ − g₊).

        Those are taken some cells to either side, and twice as far. At a smooth point this gives the tangent itself.
        """
        offsets = self._ringing(s).diag()[:, None] * s.new_tensor([-1, 1, -2, 2])[:, None]
        with torch.enable_grad():
            points = (s + offsets).requires_grad_()
            (slopes,) = torch.autograd.grad(self.network.at(points.flatten(0, 1)).sum(), points)
        slopes = slopes.diagonal(dim1=0, dim2=2).T.reshape(-1, 2, 2)  # (axes, near and far, sides)
        # Across a cusp the slope changes no more over twice the distance.
        growths = (slopes.diff()[:, 1, 0] / slopes.diff()[:, 0, 0]).where((slopes.prod(2) < 0).all(1), math.inf)
        if not growths.min() < 1.5:
            return self._at(s[None])[0]
        g, t = slopes[axis := growths.argmin(), :, :, None], self._at(points[axis].detach()).view(2, 2, -1)
        g, t = 2 * g[0] - g[1], 2 * t[0] - t[1]
        return (t[1] * g[0] - t[0] * g[1]) / (g[0] - g[1])


@lru_cache(maxsize=1)  # Both tangents of a pair ask.
def _on_mesh(land: PassageQueries, question: Question) -> RegionOnMesh | None:
    assert land.mesh_passages is not None and question.target is not None
    return RegionOnMesh.of(land.mesh_passages, question.wells[0], *question.target[:2])
