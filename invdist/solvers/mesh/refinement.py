"""Solve on ever finer meshes, until two of them agree."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from invdist.meshes.balance import Wells
from invdist.meshes.coefficients import log_volumes
from invdist.meshes.grid import Grid
from invdist.meshes.newton import LONGEST
from invdist.meshes.solution import MeshSolution
from invdist.meshes.solver import MeshSolver
from invdist.networks.mesh import MeshPotential
from invdist.stage import Stage

GROWTH = 2.25  # Of the nodes from one mesh to the next. In a plane, the error of the coarser is some five times larger.
# By the number of variables: the nodes of the first mesh, the most that cost next to nothing, and the most of all.
NODES = {1: (1000, 6000, 30_000), 2: (3000, 16_000, 80_000), 3: (4000, 10_000, 21_000)}
FINE, ENOUGH = 2e-5, 1e-3  # The difference between two meshes at which to stop, while they are cheap, and after.
USABLE = 0.1  # A solution whose last step of Newton's method was longer is only a start.
MOST_REPEATS = 8  # Of one number of nodes, while the box moves or Newton's method goes on.
MOST_FAILURES = 4
MOST_MESHES = 40


class Difference(NamedTuple):
    """Between the solutions on two meshes."""

    relative: float  # The paper's rRMSE.
    weights: float  # Of log p: its root mean square under p, or its largest at a well's bottom.

    @property
    def size(self) -> float:
        return max(self.relative, self.weights / 10)


class MeshRefinement(Stage):
    """Each step solves on one mesh. Its loss is the difference from the last.

    Attributes:
        start: What the next mesh is laid out and started from.
        fine, coarse: The last two solutions that settled on a box that fits, each with more nodes than the one before.
    """

    gauges = ("nodes",)

    def __init__(self, solver: MeshSolver, start: MeshSolution, effort: float = 1.0) -> None:
        super().__init__()
        self.solver, self.start, self.effort = solver, start, effort
        self.fine: MeshSolution | None = None
        self.coarse: MeshSolution | None = None
        self.nodes, self.repeats, self.failures = float(NODES[solver.sde.dim][0]), 0, 0

    @torch.no_grad()
    @np.errstate(all="ignore")
    def step(self) -> dict[str, Any]:
        solver, last, (_, cheap, most) = self.solver, self.start, NODES[self.solver.sde.dim]
        new, loss, nodes = solver.refined(last, self.nodes), 1.0, self.nodes
        edge = new.edge_level(solver.limits)
        if not new.unsettled < LONGEST / 2 or (new.unsettled > USABLE and edge < 1):
            self.failures, self.repeats = self.failures + 1, 0
            if self.failures == 1 and self.fine is None and {len(orbit) for orbit in solver.orbits} == {1}:
                self.start = solver.around_attractors()  # The first guess was too flat.
            else:  # The mesh is too coarse for the valleys.
                self.nodes *= GROWTH
        else:
            self.start, loss = new, difference(solver, new, self.fine or last).size
            rising = np.isinf(last.unsettled) or edge > last.edge_level(solver.limits) + 1
            moving = (
                new.unsettled > USABLE
                or (edge < new.top - (8 if self.fine is None else 11) and rising)
                or new.depth > last.depth + 5
            )
            if moving and self.repeats < MOST_REPEATS:
                self.repeats += 1
            else:
                if new.unsettled <= USABLE:
                    self.fine, self.coarse = new, self.fine
                self.nodes, self.repeats = nodes * GROWTH, MOST_REPEATS - 2
                wanted = (FINE if self.nodes <= cheap else ENOUGH) / self.effort
                self.finished = self.coarse is not None and self.fine is new and loss < wanted
                # Each mesh gains a factor of five at best.
                left = np.log(most * self.effort / nodes) // np.log(GROWTH)
                self.finished |= self.coarse is not None and loss / 5**left > 20 * ENOUGH
        self.finished |= self.failures == MOST_FAILURES or self.nodes > max(most * self.effort, cheap)
        self.finished = bool(self.finished)
        return {"loss": np.nan_to_num(loss, nan=1.0), "nodes": nodes}

    def current_potential(self, x: Tensor) -> Tensor:
        return MeshPotential.of(self.solver.chart, self.start, self.start, self.solver.sde.eps)(x)

    def get_extra_state(self) -> dict[str, Any]:
        solutions = [solution and _as_tensors(solution) for solution in (self.start, self.fine, self.coarse)]
        return super().get_extra_state() | {"solutions": solutions, "counts": [self.nodes, self.repeats, self.failures]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.start, self.fine, self.coarse = (saved and _from_tensors(saved) for saved in state["solutions"])
        self.nodes, self.repeats, self.failures = state["counts"]


def difference(solver: MeshSolver, fine: MeshSolution, coarse: MeshSolution) -> Difference:
    """Compare two solutions up to the wanted depth, within the user's domain, and below the open edge."""
    grid = fine.grid
    log_volume, masses = log_volumes(solver.chart, grid.points), softmax(np.log(grid.volumes) - fine.u)
    change = coarse.on(grid) - fine.u
    change -= masses @ change
    v = fine.u + log_volume
    v -= v[fine.u.argmin()]
    depth = fine.depth if solver.focus else min(fine.depth, fine.edge_level(solver.chart.ends.numpy()))
    low = (v <= depth) & (fine.u <= fine.depth + 5) & fine.solved & (solver.in_focus(grid) | (fine.u < 3))
    weights = softmax(np.log(grid.volumes[low]) + log_volume[low])
    relative = np.sqrt(weights @ change[low] ** 2 / max(weights @ v[low].clip(0) ** 2, 1.0))
    bottoms = Wells.of(grid, fine.u, solver.orbit_nodes(grid, fine.solved), fine.depth).bottoms
    return Difference(float(relative), float(max(np.sqrt(masses @ change**2), np.ptp(change[bottoms]))))


def _as_tensors(solution: MeshSolution) -> dict[str, Any]:
    arrays = {name: torch.from_numpy(getattr(solution, name)) for name in ("u", "solved")}
    grid = {"edges": list(map(torch.from_numpy, solution.grid.edges)), "periodic": list(solution.grid.periodic)}
    return arrays | grid | {"depth": float(solution.depth), "unsettled": float(solution.unsettled)}


def _from_tensors(saved: dict[str, Any]) -> Any:
    grid = Grid(tuple(edges.cpu().numpy() for edges in saved["edges"]), tuple(saved["periodic"]))
    return MeshSolution(
        grid, saved["u"].cpu().numpy(), saved["solved"].cpu().numpy(), saved["depth"], saved["unsettled"]
    )
