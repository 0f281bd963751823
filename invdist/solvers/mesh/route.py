"""The mesh route: find the attractors and a box, refine until two meshes agree, and check the result."""

from dataclasses import replace

import numpy as np
import torch

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.on_mesh import MeshDensity
from invdist.dynamics.domain import rounded
from invdist.dynamics.jumps import jumps_along
from invdist.errors import FitError
from invdist.meshes.solution import DEPTH, MeshSolution
from invdist.meshes.solver import MeshSolver
from invdist.meshes.tangents import changes_of
from invdist.networks.mesh import MeshPotential
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.solvers import policy
from invdist.solvers.mesh.checks import flux_checks, mesh_checks
from invdist.solvers.mesh.refinement import GROWTH, MOST_MESHES, MeshRefinement, difference
from invdist.solvers.mesh.setting import setting_of
from invdist.solvers.problem import domain_note
from invdist.solvers.residual.route import DEPTH_IF_NOISY, LEAST_RESAMPLES
from invdist.solvers.route import Candidate, Route
from invdist.solvers.supervision import iterate
from invdist.verdict.coverage import scatter_check
from invdist.wells.intervals import Evidence
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import LEARNED, SOLVED

STAGE = "mesh"
NETWORK_STAGES = ("potential", "simulation")
NOISY_EFFORT = 0.2  # The data's own scatter is far larger than such a mesh's error.
PROBES = 2000
BESIDE_POLE = 6  # In cells.
LEAST_ERROR = 1e-5  # In ε: about what Newton's method and the spline leave.


class Mesh(Route):
    is_network = False

    def suits(self) -> bool:
        """A resumed run that is already training a network goes on with it."""
        saved = (
            [path.stem for path in (self.session.folder / "checkpoints").glob("*.ckpt")] if self.session.folder else []
        )
        if STAGE not in saved and any(stage.startswith(NETWORK_STAGES) for stage in saved):
            return False
        return policy.mesh_suits(self.problem)

    @np.errstate(all="ignore")
    def fit(self, attempt: int) -> Candidate:
        problem = self.problem
        solver, start, portrait, notes = setting_of(problem)
        meshes = MeshRefinement(solver, start, self.settings.effort * (NOISY_EFFORT if problem.resample else 1))
        self.refine(meshes)
        fine, coarse = meshes.fine, meshes.coarse
        if fine is None or coarse is None:
            raise FitError("No mesh resolved this landscape. Raise solver.effort, or use solver.route=network.")
        self.difference = difference(solver, fine, coarse)
        self.edge_level = fine.edge_level(solver.chart.ends.numpy())
        self.depth = min(fine.depth if problem.resample is None else DEPTH_IF_NOISY, self.edge_level - 2)
        self.ceiling, self.jumps = _level_beside_poles(solver, fine), solver.jumps
        self.depth = min(self.depth, self.ceiling)

        network = MeshPotential.of(solver.chart, fine, coarse, solver.sde.eps)
        if solver.jumps and solver.sde.dim > 1 and not solver.takes_chain(fine.grid):
            network.change /= GROWTH ** (1 / solver.sde.dim) - 1  # The scheme is then of first order.
        support = _box_around(solver.sde.region, solver.states(fine.grid.points), solver.chart.logarithmic)
        density = MeshDensity.of(network, support, _bottom(network, support, fine, notes, problem.names))
        domain = problem.domain if problem.system else problem.sde.domain
        if domain is None:
            domain = _domain_for(solver.sde.region, solver.states(fine.grid.points), fine)
            notes.insert(0, domain_note(problem.names, domain))
        else:
            domain = solver.sde.domain
        sde, self.bars = replace(solver.sde, domain=domain, region=support), None
        if problem.resample is not None:
            others = problem.resample(self.options.resamples or LEAST_RESAMPLES)
            sdes = ((solver.sde, replace(solver.sde, drift=drift, diffusion=diffusion)) for drift, diffusion in others)
            changes = [network.through(change) for change in changes_of(solver, fine, sdes)]
            self.bars = ErrorBars(network, density.bottom, torch.stack(changes))
        resolution, bars = SOLVED if problem.resample is None else LEARNED, self.options.resamples and self.bars
        return Candidate(density, sde, resolution, portrait, notes, bars or None)

    def refine(self, meshes: MeshRefinement) -> None:
        iterate(meshes, meshes.step, self.session, STAGE, MOST_MESHES)

    @np.errstate(all="ignore")
    def checks(self, candidate: Candidate) -> Verdict:
        density, coverage = candidate.density, self.problem.coverage
        assert isinstance(density, MeshDensity)
        checks = mesh_checks(self.difference, self.edge_level) + flux_checks(density, candidate.sde, self.depth)
        self.own = {check.name for check in checks}
        if coverage is not None or self.bars is not None:
            probes = _probes(density, candidate.sde, self.depth)
            checks += [] if coverage is None else coverage.checks(probes)
            checks += [] if self.bars is None else [scatter_check(density, self.bars, probes)]
        return Verdict(checks, float(np.floor(max(self.depth, 0))))

    def should_fall_back(self, verdict: Verdict) -> bool:
        """No other route mends a drift that was fitted to too few data."""
        return bool(verdict.failed & self.own)

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        """Two meshes may agree at one point by chance, but not all over."""
        density = candidate.density
        assert isinstance(density, MeshDensity)
        some = density.draw(4096, stream(0, "usual change"))
        changes = density.deviations(some.x)[0]
        usual = float(some.mean((changes - some.mean(changes)[0]).square())[0].sqrt())
        deviations = (lambda x: torch.cat([density.deviations(x), density.blunting(x)])) if self.jumps else None
        return Evidence(deviations or density.deviations, least=usual + LEAST_ERROR, ceiling=self.ceiling)


def _level_beside_poles(solver: MeshSolver, solution: MeshSolution) -> float:
    """Find up to what level the mesh resolves V, which is infinite on any pole of the noise."""
    sde, grid = solver.sde, solution.grid
    if sde.noise is None:
        return np.inf
    x, on_pole = solver.states(grid.points), np.zeros(grid.size, bool)
    for axis in np.flatnonzero(~np.array(grid.periodic)).tolist():
        nodes = np.flatnonzero(solution.solved & (grid.along(axis, 1) >= 0))
        ends = x[nodes], x[grid.along(axis, 1)[nodes]]
        sizes = jumps_along(lambda x: sde.diffusion_at(x).diagonal(dim1=1, dim2=2) ** 2, *ends)[1]
        on_pole[nodes[sizes.isinf().numpy()]] = True
    return float(solution.u[grid.dilated(on_pole, BESIDE_POLE)].min(initial=np.inf))


def _box_around(space: Box, x: torch.Tensor, logarithmic: torch.Tensor) -> Box:
    """The box of a grid's nodes. It reaches the walls that they come within rounding of, and those at infinity."""
    lower, upper = x.amin(0), x.amax(0)
    near = torch.stack([lower - space.lower, space.upper - upper], 1) <= 1e-9 * (upper - lower)[:, None]
    reached = space.walls & (near | logarithmic)
    return space.spanning(space.lower.where(reached[:, 0], lower), space.upper.where(reached[:, 1], upper))


def _bottom(
    network: MeshPotential, support: Box, fine: MeshSolution, notes: list[str], names: tuple[str, ...]
) -> torch.Tensor:
    """Where V is lowest; or if p is infinite on a wall, where the density of the distance's logarithm is highest."""
    grid, chart = fine.grid, network.chart
    heights = np.where(fine.solved, network.on_axes(grid.axes), np.inf)
    lowest, typical = chart.states(torch.from_numpy(grid.points[[heights.argmin(), fine.u.argmin()]]))
    if fine.levels[heights.argmin()] > DEPTH and heights[fine.u.argmin()] > heights.min() + 1:
        state = ", ".join(f"{name} = {value:.3g}" for name, value in zip(names, typical.tolist(), strict=True))
        notes.append(f"p is infinite on a wall where the noise vanishes. So V has no minimum, and is 0 at {state}.")
        return typical
    node, widths = heights.argmin(), [grid.widths(axis) for axis in range(grid.dim)]
    step = np.array([width[place] for width, place in zip(widths, grid.indices[:, node], strict=True)])
    spread = (chart.states(torch.from_numpy(grid.points[node] + step)[None])[0] - lowest).abs()
    surface = EnergySurface(MeshDensity.of(network, support, lowest), 5 * spread)
    return surface.settle(lowest[None])[0][0]


def _domain_for(space: Box, x: torch.Tensor, solution: MeshSolution) -> Box:
    """Where V is wanted, less most of a heavy tail. It reaches the walls that are not far off. `x` are the nodes."""
    wanted, core = (x[torch.from_numpy(solution.u < solution.depth - below)] for below in (0, 15))
    width = core.amax(0) - core.amin(0)
    lower, upper = wanted.amin(0).maximum(core.amin(0) - 2 * width), wanted.amax(0).minimum(core.amax(0) + 2 * width)
    near = torch.stack([lower - space.lower, space.upper - upper], 1) < 3 * (upper - lower)[:, None]
    return rounded(replace(space, walls=space.walls & near), lower, upper)


def _probes(density: MeshDensity, sde: SDE, depth: float) -> torch.Tensor:
    """States spread evenly over the part of the domain where V is below the depth."""
    generator = stream(0, "probes")
    x = sde.domain.clamp(sde.domain.uniform(20 * PROBES, generator))
    x = x[density.potential(x) <= depth * density.eps][:PROBES]
    return torch.cat([x, density.sample(max(PROBES // 8 - len(x), 1), generator)])
