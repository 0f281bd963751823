"""Rates, committors and times to a region, as linear solves on the mesh that gave the landscape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import map_coordinates, maximum_filter
from torch import Tensor

from invdist.density.on_mesh import MeshDensity
from invdist.dynamics.jumps import jump_checks
from invdist.markov import chain
from invdist.markov.generator import Arrivals
from invdist.meshes.basins import descents
from invdist.meshes.grid import Grid
from invdist.meshes.solution import filled
from invdist.passage.cores import Cores, median_levels
from invdist.passage.mesh_chain import MeshChain
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.wells.records import Well

# By the number of variables: the nodes of the first mesh, and the most.
NODES: dict[int, tuple[float, float]] = {1: (3000, 16_000), 2: (16_000, 90_000), 3: (12_000, 12_000)}
RATIO = 1.5  # Of the cells' widths in two meshes.
GOOD_ENOUGH = 0.01  # With a larger relative error, the mesh is refined.
LEAST_ERROR = 2e-4

Chances = tuple[MeshChain, tuple[np.ndarray, np.ndarray]]  # A mesh, and on its grid (nodes, ends) values and errors.


@dataclass(frozen=True, eq=False)
class MeshPassages:
    """The passages between the wells of a landscape on a mesh.

    The scheme is of second order, so two meshes give Richardson's extrapolation, and half of its correction is taken
    as its error. That of V itself comes from solving again with the V of the fit's coarser mesh.

    Attributes:
        spots: At which the grids are made finer, as `Grid.crowded` takes them.
        start: A well on whose very bottom the grids have a node.
    """

    sde: SDE
    density: MeshDensity
    wells: list[Well]
    basins: Callable[[Tensor], Tensor]
    spots: tuple[tuple[int, float, float], ...] = ()
    start: int | None = None
    _chances: dict[tuple[int, ...], Chances] = field(default_factory=dict, init=False)

    @property
    def holds_the_wells(self) -> bool:
        """Whether V was solved for at the bottom of each."""
        network = self.density.network
        return bool(network.solved[network.grid.nearest(self._bottom_coordinates)].all())

    @cached_property
    def jumps(self) -> bool:
        return bool(jump_checks(self.sde))

    def rates(self) -> Tensor:
        """(1 + chain.DRAWS, wells, wells): the rates between the cores, then draws that scatter as their errors do."""
        rates, errors = map(torch.from_numpy, self.extrapolated(lambda mesh: self.between_cores(mesh).rates))
        return rates * (errors * chain.normal_draws(stream(0, "mesh rates"), len(rates), 1)).exp()

    def times(self, wanted: np.ndarray) -> Tensor:
        """Solve for the (2, wells, wells) mean times of the wanted pairs, and relative errors. The rest are NaN."""
        found, (first, second) = np.full((2, *wanted.shape), np.nan), np.triu(wanted | wanted.T).nonzero()
        if pairs := list(zip(first.tolist(), second.tolist(), strict=True)):
            both = self.extrapolated(lambda mesh: np.hstack([self.times_on(mesh, *pair) for pair in pairs])[:, None])
            found[:, first, second], found[:, second, first] = np.reshape(both, (2, -1, 2)).transpose(2, 0, 1)
        return torch.from_numpy(found)

    def times_on(self, mesh: MeshChain, source: int, target: int, blur: float = 0.0) -> np.ndarray:
        """Solve for the time from one core to another, and back. With one node for any other well, that is exact."""
        rates = torch.from_numpy(self.between_cores(mesh, (source, target), blur).rates)
        return chain.mean_times(rates)[[source, target], [target, source]].numpy()

    def chances(self, x: Tensor, ends: tuple[int, ...]) -> Tensor:
        """Compute the (2, n, ends) chances of reaching each of these cores first, with errors; or NaN off the mesh."""
        if ends not in self._chances:
            self._chances[ends] = self._solved_chances(ends)
        (mesh, fields), support = self._chances[ends], self.density.support
        s = self.density.network.chart.coordinates(support.wrap(x.nan_to_num())).numpy()
        held = torch.from_numpy(mesh.number[mesh.grid.nearest(s)] >= 0) & support.contains(x) & x.isfinite().all(1)
        values, errors = (torch.from_numpy(_interpolated(mesh.grid, part, s)) for part in fields)
        return torch.stack([values, errors + LEAST_ERROR * values * (1 - values)]).where(held[:, None], torch.nan)

    def chain(self, nodes: float, sde: SDE | None = None, theta: Tensor | None = None) -> MeshChain:
        """Build the chain on a grid like the landscape's, with about so many nodes at which V was solved for."""
        network = self.density.network
        grid = network.grid.scaled((nodes / int(network.solved.sum())) ** (1 / self.sde.dim)).crowded(self.spots)
        if self.start is not None:
            grid = grid.through(self._bottom_coordinates[self.start], self._bottoms_of(sde, theta)[self.start])
        return MeshChain(sde or self.sde, network, grid, theta, self.jumps)

    def between_cores(self, mesh: MeshChain, ends: Sequence[int] = (), blur: float = 0.0) -> Arrivals:
        """Solve for the chances and the rates between the cores. `blur` is as in `median_levels`.

        If some wells are given as the `ends`, the core of any other is only the node at its bottom.
        """
        network, grid, bottoms = self.density.network, mesh.grid, self.bottoms(mesh)
        owners, theta = self._owners(grid), network.theta if mesh.theta is None else mesh.theta
        owners[mesh.nodes[bottoms]] = np.arange(len(bottoms))
        heights = network.on_axes(grid.axes, theta)[mesh.nodes]
        cores = Cores(
            lambda s: torch.from_numpy(owners[grid.nearest(s.numpy())]),
            lambda s, _: network.at(s, theta),
            median_levels(heights, mesh.log_masses, owners[mesh.nodes], len(bottoms), blur),
        )
        cores.levels[[well for well in range(len(bottoms)) if ends and well not in ends]] = -torch.inf
        labels = cores(torch.from_numpy(mesh.s)).numpy()
        labels[bottoms] = np.arange(len(bottoms))
        return mesh.arrivals(labels, lambda s: cores(torch.from_numpy(s)).numpy())

    def _solved_chances(self, ends: tuple[int, ...]) -> Chances:
        """Solve on two meshes, and give the finer."""

        def on_grid(mesh: MeshChain) -> np.ndarray:
            solved = mesh.number[:-1] >= 0
            values = self.between_cores(mesh, ends).committors(ends)[mesh.number[:-1]]
            return np.stack([filled(mesh.grid, column, solved, 0 * column, 0.0).ravel() for column in values.T], 1)

        fine, coarse = (self.chain(2 * NODES[self.sde.dim][0] / thinning**self.sde.dim) for thinning in (1, RATIO))
        values = on_grid(fine)
        gaps = np.abs(values - _interpolated(coarse.grid, on_grid(coarse), fine.grid.points))
        # At one node the two meshes can agree by chance, but not at its neighbours too.
        errors = maximum_filter(gaps.reshape(*fine.grid.shape, -1), (3,) * self.sde.dim + (1,))
        return fine, (values, errors.reshape(values.shape))

    @cached_property
    def _basins_of_nodes(self) -> np.ndarray:
        grid = self.density.network.grid
        minima, reached = np.unique(descents(grid, self.density.network.on_axes(grid.axes)), return_inverse=True)
        return self.basins(self._states(grid.points[minima])).numpy()[reached]

    def _owners(self, grid: Grid) -> np.ndarray:
        return self._basins_of_nodes[self.density.network.grid.nearest(grid.points)]

    def bottoms(self, mesh: MeshChain) -> np.ndarray:
        """The chain's nodes that are nearest to the wells' bottoms."""
        return mesh.number[mesh.grid.nearest(self._bottoms_of(mesh.sde, mesh.theta))]

    @cached_property
    def _bottom_coordinates(self) -> np.ndarray:
        x = self.density.support.wrap(torch.from_numpy(np.array([well.position for well in self.wells])))
        return self.density.network.chart.coordinates(x).numpy()

    def _bottoms_of(self, sde: SDE | None, theta: Tensor | None) -> np.ndarray:
        """Follow the start's bottom to that of a nearly equal SDE and spline, by one step of Newton's method."""
        network, bottoms = self.density.network, self._bottom_coordinates.copy()
        if self.start is None or sde in (None, self.sde) or self.wells[self.start].kind != "point":
            return bottoms
        s = torch.from_numpy(bottoms[self.start])
        slopes = [torch.func.grad(lambda s, own=own: network.at(s[None], own)[0]) for own in (network.theta, theta)]
        if torch.linalg.eigvalsh(curvature := torch.func.jacrev(slopes[0])(s))[0] > 0:
            bottoms[self.start] -= torch.linalg.solve(curvature, slopes[1](s) - slopes[0](s)).numpy()
        return bottoms

    def _states(self, s: np.ndarray) -> Tensor:
        return self.density.support.wrap(self.density.states(s))

    def extrapolated(self, solve: Callable[[MeshChain], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A matrix of positive numbers, and their relative errors."""
        network, growth = self.density.network, RATIO**self.sde.dim
        nodes, most = NODES[self.sde.dim]
        coarse, other = (
            solve(self.chain(nodes / growth, theta=theta)) for theta in (None, network.theta + network.change)
        )
        of_potential = _log_ratio(other, coarse)
        while True:
            fine = solve(self.chain(nodes))
            correction = _log_ratio(fine, coarse) / (RATIO**2 - 1)
            errors = np.sqrt(correction**2 / 4 + of_potential**2 + LEAST_ERROR**2)
            if self.sde.dim != 2:  # Few cells, or those that a heavy tail leaves, cut a border unevenly.
                uneven = _log_ratio(fine, solve(self.chain(nodes / growth**0.5))) - correction * (RATIO - 1)
                shares = fine / fine.sum(1, keepdims=True).clip(1e-300)
                usual = np.sqrt((shares * (uneven**2 + correction**2 / 16)).sum() / len(fine))  # One may miss it.
                errors = np.hypot(errors, 2 * np.maximum(np.abs(uneven), usual))  # Extrapolation doubles it.
            nodes, coarse = nodes * growth, fine
            if nodes > most or ((np.abs(correction) / 2 * fine).sum(1) <= GOOD_ENOUGH * fine.sum(1)).all():
                return fine * np.exp(np.where(np.abs(correction) < 1, correction, 0)), errors


def _interpolated(grid: Grid, values: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Interpolate (nodes, k) values linearly at (n, d) coordinates."""
    places = [np.interp(column, edges, np.arange(len(edges))) for column, edges in zip(s.T, grid.edges, strict=True)]
    padding = [(0, int(periodic)) for periodic in grid.periodic]
    fields = (np.pad(column.reshape(grid.shape), padding, "wrap") for column in values.T)
    return np.stack([map_coordinates(field, places, order=1) for field in fields], 1)


def _log_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.log(first.clip(1e-320, 1e308)) - np.log(second.clip(1e-320, 1e308))).clip(-5, 5)
