"""From a rough box to U on ever finer meshes."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import FitError
from invdist.meshes import starts
from invdist.meshes.balance import Balance, Wells
from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import coefficients
from invdist.meshes.equation import MeshEquation, Terms
from invdist.meshes.grid import Grid
from invdist.meshes.layout import Spacing, bounds_for
from invdist.meshes.line import line_potential
from invdist.meshes.newton import CLOSE, newton
from invdist.meshes.poles import has_pole
from invdist.meshes.solution import DEPTH, MARGIN, MeshSolution, filled, levels
from invdist.simulation.sde import SDE

ROUGH_NODES = {1: 500, 2: 8000, 3: 8000}
MOST_MOVES = 40  # Of the box. A tail that falls as the square of the distance takes about 25.
MOST_STALLS = 4  # Moves in a row that do not raise the level on its edge.
CHAIN_NODES = 2  # For each of Newton's, as a single solve gives the chain's law.
SPARSEST = 0.1  # The least share of a grid's nodes that take part.
FURTHEST_LOG = 690.0  # The logarithm of the least distance from a wall that a float holds.
FADING = 10.0  # Over the last so many ε below the top, U's bends count less and less for the spacing.
HIGHEST_ORBIT = 200.0  # In ε.
HIGHEST_STATE = 150.0  # In ε. A mesh that climbed higher for a wanted state would starve the wells.


@dataclass(frozen=True, eq=False)
class MeshSolver:
    """Solves one SDE on one mesh after another.

    Attributes:
        limits: (d, 2), the coordinates that no mesh goes beyond.
        orbits: The coordinates (k, d) of each attractor.
        wanted: Those of other states that the meshes must hold.
        focus: The user's domain, which gets the nodes before the tails beyond it do.
        jumps: Whether the drift is discontinuous.
    """

    sde: SDE
    chart: Chart
    limits: np.ndarray
    orbits: list[np.ndarray] = field(default_factory=list)
    wanted: np.ndarray | None = None
    focus: Box | None = None
    jumps: bool = False

    @classmethod
    def of(cls, sde: SDE, box: Box, confined: bool = False) -> "MeshSolver":
        """Make a solver for the walls of a finite box. If `confined`, the drift is not known beyond it."""
        chart = Chart.of(sde, box)
        limits = chart.ends.where(~chart.logarithmic, chart.ends.clamp(-FURTHEST_LOG, FURTHEST_LOG)).numpy()
        solver = cls(sde, chart, limits)
        return replace(solver, limits=np.where(np.isinf(limits), solver.bounds_of(box), limits)) if confined else solver

    def coordinates(self, x: Tensor) -> np.ndarray:
        """Map states to coordinates. One that lies on a wall at infinity is put a thousandth of a unit from it."""
        s = self.chart.coordinates(self.sde.region.wrap(x))
        on_wall = self.chart.logarithmic.any(1) & ((s < self.chart.resolved[:, 0]) | (s > self.chart.resolved[:, 1]))
        return s.where(~on_wall, s.clamp(-7, 7)).numpy().clip(*self.limits.T)

    def states(self, s: np.ndarray) -> Tensor:
        return self.chart.states(torch.from_numpy(s))

    def bounds_of(self, box: Box) -> np.ndarray:
        """(d, 2): the coordinates that a box spans."""
        corners = torch.cartesian_prod(*torch.stack([box.lower, box.centre, box.upper], 1)).view(-1, box.dim)
        s = self.coordinates(box.clamp(corners))
        periods = torch.stack([box.lower, box.upper], 1).numpy()
        return np.where(box.periodic.numpy()[:, None], periods, np.stack([s.min(0), s.max(0)], 1))

    def located(self, bounds: np.ndarray) -> tuple[MeshSolution, bool]:
        """A rough solution on a box that has been moved from these bounds, and whether the box came to fit."""
        nodes, best, best_level, stalled = ROUGH_NODES[self.sde.dim], None, -np.inf, 0
        grid = self._even_grid(self._holding_landmarks(bounds), nodes)
        for move in range(MOST_MOVES):
            solution = self._rough(grid)
            # In several variables the scheme spreads p too far, so the tails are left to Newton's method.
            level, enough = solution.edge_level(self.limits), solution.top - 4 if grid.dim == 1 else solution.depth - 8
            spacing = self._spacing(solution, solution.top if level > enough else np.inf, enough + 4)
            if level > enough and move > 0 and (np.ptp(spacing.bounds, 1) > 0.6 * np.ptp(grid.bounds, 1)).all():
                return solution, True
            stalled = 0 if level > min(best_level + 0.5, enough) else stalled + 1
            best, best_level = (best, best_level) if stalled else (solution, level)
            if stalled == MOST_STALLS:
                break
            grid = spacing.grid(nodes)
        assert best is not None
        return best, False

    def without_remote_orbits(self, rough: MeshSolution) -> "MeshSolver":
        """Drop the attractors that hold next to no probability, and would take the mesh from those that do."""
        limit = HIGHEST_ORBIT if self.sde.dim > 1 else 100 * HIGHEST_ORBIT
        orbits = [orbit[rough.u[rough.grid.nearest(orbit)] < limit] for orbit in self.orbits]
        return replace(self, orbits=[orbit for orbit in orbits if len(orbit)])

    def around_attractors(self) -> MeshSolution:
        """A first guess that needs no mesh: a steep parabola around each attractor."""
        if not self.orbits:
            raise FitError("No box was found that holds the probability. Give a domain with walls.")
        tubes = starts.Tubes(self.sde, self.chart, self.orbits)
        bounds = tubes.bounds(DEPTH + MARGIN).clip(self.limits[:, :1], self.limits[:, 1:])
        grid = self._even_grid(bounds, ROUGH_NODES[self.sde.dim])
        return self._solution(grid, tubes.heights(grid), np.ones(grid.size, bool), np.inf)

    def refined(self, last: MeshSolution, nodes: float) -> MeshSolution:
        """The solution on a mesh on which about so many nodes take part."""
        is_guess = np.isinf(last.unsettled)
        spacing = self._spacing(last, last.top, 0 if is_guess else last.top)
        grid = spacing.grid(nodes)
        if grid.dim == 1:
            return self._rough(grid)
        if self.takes_chain(grid):
            u, defined = self.by_chain(grid := spacing.grid(CHAIN_NODES * nodes))
            solved = defined & _taking_part(grid, u, last.top)
            return self._solution(grid, filled(grid, u, solved, u), solved, 0.0)
        grid = spacing.grid(nodes / max(_taking_part(grid, last.on(grid), last.top).mean(), SPARSEST))
        start = last.on(grid)
        equation = self.equation(grid, _taking_part(grid, start, last.top), continued=not is_guess)
        members, u = equation.terms.nodes, start.copy()
        solved = np.isin(np.arange(grid.size), members)
        # The dips that come and go on the way to a solution are no wells.
        known = self.orbit_nodes(grid, solved)
        if is_guess or last.unsettled < CLOSE or not known:
            wells = Wells.of(grid, start, known, start.min() + last.depth)
            held = {label for orbit in known for label in wells.labels[orbit]}
            known += [bottom[None] for k, bottom in enumerate(wells.bottoms) if k not in held and solved[bottom]]

        def balanced(values: np.ndarray) -> Balance:
            u[members], u[~solved] = values, values.max() + 1
            return Balance(grid, members, Wells.of(grid, u, known, -np.inf), u)

        try:
            u[members], unsettled = newton(equation, balanced, start[members], last.depth)
        except (RuntimeError, np.linalg.LinAlgError):  # A matrix was singular.
            u[members] = np.nan
        if not np.isfinite(u).all():
            return replace(last, unsettled=np.inf)
        return self._solution(grid, filled(grid, u, solved, start), solved, unsettled)

    def takes_chain(self, grid: Grid) -> bool:
        """Tell whether finite volumes give U. They are exact across a jump, but know no correlated noise."""
        if not self.jumps:
            return False
        e = np.nan_to_num(coefficients(self.sde, self.chart, grid.points[:: 1 + grid.size // 997]).diffusion)
        variances = np.einsum("nii->ni", e)
        return bool(variances.any(0).all() and np.allclose(np.abs(e).sum(2), variances, rtol=1e-9, atol=0))

    def by_chain(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Compute U by finite volumes, and whether the model is defined at each node."""
        pins = [grid.nearest(orbit[:1])[0] for orbit in self.orbits]
        return starts.by_chain(self.sde, self.chart, grid, pins, self.jumps)

    def equation(self, grid: Grid, taking_part: np.ndarray, continued: bool = True) -> MeshEquation:
        terms = Terms(self.sde, self.chart, grid, np.flatnonzero(taking_part), self.jumps)
        return MeshEquation(self.chart, grid, terms, continued)

    def orbit_nodes(self, grid: Grid, solved: np.ndarray) -> list[np.ndarray]:
        return [nodes[solved[nodes]] for nodes in map(grid.nearest, self.orbits) if solved[nodes].any()]

    def in_focus(self, grid: Grid) -> np.ndarray:
        """Whether each node lies in the user's domain, if there is one."""
        if self.focus is None:
            return np.ones(grid.size, bool)
        return self.focus.contains(self.states(grid.points)).numpy()

    def _even_grid(self, bounds: np.ndarray, nodes: int) -> Grid:
        region = self.sde.region
        bounds = np.where(region.periodic[:, None], torch.stack([region.lower, region.upper], 1), bounds)
        edges = tuple(np.linspace(lower, upper, round(nodes ** (1 / len(bounds)))) for lower, upper in bounds)
        return Grid(edges, tuple(region.periodic.tolist()))

    def _rough(self, grid: Grid) -> MeshSolution:
        if grid.dim == 1:
            u = line_potential(self.sde, self.chart, grid, self.jumps)
            return self._solution(grid, u, np.ones(grid.size, bool), 0.0)
        return self._solution(grid, *self.by_chain(grid), np.inf)

    def _solution(self, grid: Grid, u: np.ndarray, solved: np.ndarray, unsettled: float) -> MeshSolution:
        u = u - u.min()
        ceiling = Wells.of(grid, u, self.orbit_nodes(grid, solved), DEPTH).ceiling
        if self.wanted is not None:
            ceiling = max(ceiling, min(u[grid.nearest(self.wanted)].max(), HIGHEST_STATE))
        return MeshSolution(grid, u, solved, max(DEPTH, ceiling + 3), unsettled)

    def _spacing(self, solution: MeshSolution, crop: float, reach: float) -> Spacing:
        """Space the nodes in a box that leaves out what lies above the level `crop`, and grows to `reach`."""
        grid, heights = solution.grid, solution.levels
        bounds = bounds_for(grid, heights, crop, reach, self.limits)
        for axis, side in np.argwhere((bounds - grid.bounds) * [-1, 1] > 0):
            bounds[axis, side] = self._short_of_poles(grid.bounds, axis, side, bounds[axis, side])
        bounds = self._holding_landmarks(bounds)
        weights = ((solution.top - heights) / FADING).clip(0, 1)
        weights *= np.where(self.in_focus(grid), 1, np.exp(-2 * heights / solution.depth) ** 2)
        spots = np.array([orbit[0] for orbit in self.orbits if len(orbit) == 1]).reshape(-1, grid.dim)
        return Spacing(grid, solution.u, weights, bounds, spots, self._well_widths(spots, bounds))

    def _short_of_poles(self, bounds: np.ndarray, axis: int, side: int, end: float) -> float:
        """How far towards `end` a side can move."""

        def drift(s: np.ndarray) -> np.ndarray:
            return self.sde.drift(self.states(s.clip(*self.chart.resolved.numpy().T))).numpy()

        start, berth = bounds[axis, side], (2 * side - 1) * 0.01 * np.ptp(bounds[axis])
        for _ in range(6):
            further = np.clip(end + 0.2 * (end - start) + berth, *self.limits[axis])
            if not has_pole(drift, bounds, axis, start, further):
                return end
            end = (start + end) / 2
        return start

    def _holding_landmarks(self, bounds: np.ndarray) -> np.ndarray:
        s = np.vstack([bounds.T, *self.orbits, *([] if self.wanted is None else [self.wanted])])
        wider = np.stack([s.min(0), s.max(0)], 1)
        wider += 0.05 * np.ptp(wider, axis=1)[:, None] * np.sign(wider - bounds)
        return np.where(self.sde.region.periodic[:, None], bounds, wider.clip(self.limits[:, :1], self.limits[:, 1:]))

    def _well_widths(self, spots: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """(k, d): along each axis, the deviation of the linearised process with the other variables held."""
        widths = np.full(spots.shape, np.inf)
        for axis in range(spots.shape[1] if len(spots) else 0):
            nudge = 1e-7 * np.ptp(bounds[axis]) * (np.arange(spots.shape[1]) == axis)
            here, there = (coefficients(self.sde, self.chart, s) for s in (spots, spots + nudge))
            variances = here.diffusion[:, axis, axis] * nudge[axis] / (here.drift - there.drift)[:, axis]
            widths[:, axis] = np.where(variances > 0, np.sqrt(variances), np.inf)
        return widths


def _taking_part(grid: Grid, u: np.ndarray, top: float) -> np.ndarray:
    return grid.dilated(levels(grid, u) < top, 1)
