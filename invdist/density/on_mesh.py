"""A density on a mesh, where quadrature takes the place of importance sampling."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import qmc
from torch import Tensor

from invdist.box import Box
from invdist.density.histograms import unrolled
from invdist.density.normalised import CHUNK, Density, Labelled, Particles
from invdist.estimate import Estimate
from invdist.meshes.basins import descents
from invdist.meshes.coefficients import log_volumes
from invdist.meshes.grid import Grid, product
from invdist.networks.mesh import MeshPotential
from invdist.seeds import stream

REPLICAS, DRAWS = 8, 2**14  # Independent sets of stratified draws, whose scatter gives the error of a mean.
NEGLIGIBLE = 22.0  # A cell that is lighter than the lightest basin by this logarithm is not weighed.
RIDGE_MOVES, RIDGE_POINTS = 4, 4000
TEMPERING = 0.2  # Half of the draws follow this power of the cells' probabilities, and so fill the tails.
TAIL_FALL = 4.0  # Or a lower power, with which their logarithm falls by no more than this up to the depth.


@dataclass(frozen=True, eq=False)
class GridProposal:
    """The cells of a mesh as strata. It holds no arrays of its own: all is in the potential."""

    box: Box


@dataclass(frozen=True, eq=False)
class Rule:
    """Gauss's rule on the product of some intervals, less the points that weigh nothing.

    Attributes:
        axes: The points' coordinates along each axis.
        kept: Which points of their product are kept.
        log_masses: Of exp(−V/ε) at those.
    """

    axes: list[np.ndarray]
    kept: np.ndarray
    log_masses: np.ndarray

    @property
    def s(self) -> np.ndarray:
        places = np.unravel_index(self.kept, tuple(map(len, self.axes)))
        return np.stack([nodes[place] for nodes, place in zip(self.axes, places, strict=True)], 1)


@dataclass(frozen=True, eq=False)
class MeshDensity(Density):
    network: MeshPotential

    @classmethod
    def of(cls, network: MeshPotential, support: Box, bottom: Tensor) -> "MeshDensity":
        return cls(network, float(network.energy), GridProposal(support), bottom)  # type: ignore[arg-type]

    def rule(self, order: int, edges: Sequence[np.ndarray] | None = None) -> Rule:
        """Make Gauss's rule of this order on the mesh's own cells, or on those between other `edges`."""
        axes, log_masses = self._quadrature(order, edges or self.network.grid.edges)
        kept = np.flatnonzero(log_masses > log_masses.max() - float(self.network.depth) - 20)
        return Rule(axes, kept, log_masses[kept])

    def states(self, s: np.ndarray) -> Tensor:
        return self.network.chart.states(torch.from_numpy(s))

    @cached_property
    def cells(self) -> np.ndarray:
        """(2, cells): the logarithm of each cell's integral of exp(−V/ε), on this mesh and by the coarser one."""
        network, shape = self.network, [size for count in self.network.cells for size in (count, 3)]
        axes, log_masses = self._quadrature(3, network.grid.edges)
        inner = tuple(range(1, len(shape), 2))
        both = (log_masses, log_masses - network.on_axes(axes, network.change))
        return np.stack([logsumexp(values.reshape(shape), inner).ravel() for values in both])

    @cached_property
    def log_normaliser(self) -> Estimate:
        fine, coarse = logsumexp(self.cells, 1)
        at_bottom = float(self.deviations(self.bottom[None]))
        return Estimate(float(fine), abs(float(coarse + at_bottom - fine)) + 1e-9)

    def within(self, cells: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates at (n, d) shares of these cells' widths, and there log(exp(−V/ε) · the cell's volume)."""
        network = self.network
        places = np.unravel_index(cells, network.cells)
        lower, upper = (
            np.stack([e[k + side] for e, k in zip(network.grid.edges, places, strict=True)], 1) for side in (0, 1)
        )
        s = lower + (upper - lower) * shares
        heights = torch.cat([network.at(part) for part in torch.from_numpy(s).split(4 * CHUNK)]).detach().numpy()
        return s, self.floor / self.eps - heights + log_volumes(network.chart, s) + np.log(upper - lower).sum(1)

    def draw(self, count: int, generator: torch.Generator) -> Particles:
        """Stratified by the cells, in pairs that mirror each other in their cell."""
        pairs, masses = (count + 1) // 2, self.cells[0]
        chances = (softmax(masses) + softmax(min(TEMPERING, TAIL_FALL / float(self.network.depth)) * masses)) / 2
        marks = (np.arange(pairs) + _uniform(generator, 1)) / pairs
        cells = np.searchsorted(chances.cumsum(), marks).clip(max=len(masses) - 1)
        cells, shares = cells[torch.randperm(pairs, generator=generator)], _uniform(generator, pairs, self.support.dim)
        s, log_values = self.within(
            cells.repeat(2)[:count], np.stack([shares, 1 - shares], 1).reshape(2 * pairs, -1)[:count]
        )
        return Particles(self.states(s), torch.from_numpy(log_values - np.log(chances[cells]).repeat(2)[:count]))

    @cached_property
    def particles(self) -> Particles:
        generator = stream(0, "particles")
        return Particles(*map(torch.cat, zip(*(self.draw(DRAWS, generator) for _ in range(REPLICAS)), strict=True)))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Independent draws: a cell by its probability, and a point in it by rejection."""
        masses, dim = self.cells[0], self.support.dim
        cells = np.searchsorted(softmax(masses).cumsum(), _uniform(generator, count)).clip(max=len(masses) - 1)
        chosen, cells = np.unique(cells, return_inverse=True)
        lattice = product([np.linspace(0, 1, 3)] * dim)
        peaks = self.within(chosen.repeat(len(lattice)), np.tile(lattice, (len(chosen), 1)))[1]
        peaks = peaks.reshape(len(chosen), -1).max(1) + 0.05
        s, waiting = np.empty((count, dim)), np.arange(count)
        while len(waiting):
            s[waiting], log_values = self.within(chosen[cells[waiting]], _uniform(generator, len(waiting), dim))
            waiting = waiting[np.log(_uniform(generator, len(waiting))) > log_values - peaks[cells[waiting]]]
        return self.states(s)

    def mean(self, function: Callable[[Tensor], Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        """Integrate by Gauss's rule if staggered cells agree with it, and else, as for a step, by stratified draws."""
        network, weights = self.network, self.particles.log_ratios.view(REPLICAS, -1).softmax(1)
        means = torch.einsum("rn,rn...->r...", weights, values.view(*weights.shape, *values.shape[1:]))
        spread_of_draws = torch.tensordot(weights.flatten() / REPLICAS, (values - means.mean(0)).abs(), 1)
        found, edges = [], network.grid.edges
        for share in (0.4, 0.77, 0):  # At a step, a single other rule agrees by chance too often.
            staggered = [np.concatenate([e[:1], e[1:] - share * np.diff(e), e[-1:]]) for e in edges]
            rule = self.rule(3, staggered) if share else self.rule(3)
            values = function(self.states(rule.s))
            found.append(torch.tensordot(torch.from_numpy(softmax(rule.log_masses)), values, 1))
        fine = softmax(rule.log_masses)
        changes = softmax(rule.log_masses - network.on_axes(rule.axes, network.change)[rule.kept]) - fine
        # Two meshes may agree on one mean by chance, but not all over.
        spread = torch.tensordot(torch.from_numpy(fine), (values - found[-1]).abs(), 1)
        of_mesh = torch.tensordot(torch.from_numpy(changes), values, 1).hypot(np.abs(changes).sum() * spread / 2)
        of_rule = (torch.stack(found) - found[-1]).abs().amax(0)
        of_draws = means.std(0) / (REPLICAS - 3) ** 0.5  # As wide as Student's t.
        # All three rules can miss a thin spike that some draws have met.
        is_smooth = (of_rule < 0.01 * of_draws) & (spread > spread_of_draws / 2)
        return found[-1].where(is_smooth, means.mean(0)), of_rule.where(is_smooth, of_draws).hypot(of_mesh)

    def binned(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray | None:
        """The probability in bins of one or two variables; None if a slanted wall keeps the cells from fitting them."""
        network, cuts = self.network, list(self.network.grid.edges)
        if not network.chart.is_separable or len(set(axes)) < len(axes):
            return None
        borders, periods = [], []
        for axis, ends in zip(axes, edges, strict=True):
            x = self.bottom.repeat(len(ends), 1).index_copy(1, torch.tensor([axis]), torch.from_numpy(ends)[:, None])
            borders.append(network.chart.coordinates(x)[:, axis].numpy())
            lower, upper = network.grid.bounds[axis]
            periods.append((upper - lower) * bool(network.periodic[axis]))
            inside = lower + (borders[-1] - lower) % periods[-1] if periods[-1] else borders[-1].clip(lower, upper)
            cuts[axis] = np.union1d(cuts[axis], inside)
        rule = self.rule(2, cuts)
        points, weights = unrolled(rule.s[:, axes], softmax(rule.log_masses), borders, periods)
        return np.histogramdd(points, borders, weights=weights)[0]

    def labelled(self, particles: Particles, basins: Callable[[Tensor], Tensor]) -> Labelled:
        """Give the cells, each in its basin, with those on a ridge cut into pieces."""
        network, masses = self.network, self.cells[0]
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in network.grid.edges]
        ends = [
            np.append(m, m[0] + np.ptp(e)) if circle else m
            for m, e, circle in zip(middles, network.grid.edges, network.periodic, strict=True)
        ]
        centres = Grid(tuple(ends), tuple(network.periodic))

        def basin_of(s: np.ndarray) -> np.ndarray:
            return basins(self.states(s)).numpy() if len(s) else np.zeros(0, int)

        # Steps from cell to cell find the basins but for their ridges, where true descents then decide.
        minima, reached = np.unique(descents(centres, network.on_axes(middles)), return_inverse=True)
        labels, decided = basin_of(centres.points[minima])[reached], np.zeros(centres.size, bool)
        lightest = min(logsumexp(masses[labels == label]) for label in np.unique(labels))
        matters = masses > max(lightest, masses.max() - float(network.depth) - 10) - NEGLIGIBLE
        for _ in range(RIDGE_MOVES):
            others = [centres.along(axis, step) for axis in range(centres.dim) for step in (-1, 1)]
            ridge = matters & np.any([(other >= 0) & (labels[other] != labels) for other in others], 0)
            if not (ridge & ~decided).any():
                break
            unsure = centres.dilated(ridge, 2) & matters & ~decided
            labels[unsure], decided = basin_of(centres.points[unsure]), decided | unsure
        whole, cut = np.flatnonzero(matters & ~ridge), np.flatnonzero(ridge)
        count = int(np.clip(RIDGE_POINTS // max(len(cut), 1), 4, 256))
        lattice = qmc.Halton(centres.dim, rng=0).random(count * len(cut)) if len(cut) else np.zeros((0, centres.dim))
        s, log_values = self.within(cut.repeat(count), lattice)
        log_shares = log_softmax(log_values.reshape(-1, count), 1).ravel() if len(cut) else log_values
        log_masses = np.append(masses[whole], masses[cut.repeat(count)] + log_shares)
        s, labels = np.vstack([centres.points[whole], s]), np.append(labels[whole], basin_of(s))
        return Labelled(self.states(s), torch.from_numpy(log_masses), torch.from_numpy(labels), len(whole))

    def cell_means(self, thetas: Tensor, x: Tensor) -> Tensor:
        """(n, splines): the mean under p of each of some other splines, over the cell of each state."""
        network, shape = self.network, [size for count in self.network.cells for size in (count, 3)]
        (axes, log_masses), inner = self._quadrature(3, network.grid.edges), tuple(range(1, len(shape), 2))
        weights, s = softmax(log_masses.reshape(shape), inner), network.chart.coordinates(x).numpy()
        cells = tuple(np.searchsorted(e[1:-1], column) for e, column in zip(network.grid.edges, s.T, strict=True))
        means = [(weights * network.on_axes(axes, theta).reshape(shape)).sum(inner)[cells] for theta in thetas]
        return torch.from_numpy(np.stack(means, 1))

    def blunting(self, x: Tensor) -> Tensor:
        """(d, n): what the spline may cut off a cusp of V/ε, from its fourth difference over the cells of each axis."""
        network, s = self.network, self.network.chart.coordinates(x)
        cells, (low, high) = torch.from_numpy(network.grid.cells_at(s.numpy())), torch.tensor(network.grid.bounds).T
        steps = cells.diag_embed()[:, :, None] * torch.arange(-2, 3)[:, None]
        inside = ((points := s[:, None, None] + steps) >= low) & (points <= high)
        values = network.at(points.clamp(low, high).flatten(0, 2)).view(steps.shape[:3])
        return (values.diff(4)[..., 0] / 8 * inside.all(3).all(2)).T

    def deviations(self, x: Tensor) -> Tensor:
        """(1, n): what the last coarser mesh would add to V/ε. That is several times this mesh's own error."""
        return self.network.at(self.network.chart.coordinates(x), self.network.change)[None]

    def _quadrature(self, order: int, edges: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        nodes, weights = np.polynomial.legendre.leggauss(order)
        halves = [np.diff(ends)[:, None] / 2 for ends in edges]
        axes = [(ends[:-1, None] + half * (1 + nodes)).ravel() for ends, half in zip(edges, halves, strict=True)]
        log_masses = functools.reduce(np.add.outer, [np.log(half * weights).ravel() for half in halves]).ravel()
        if len(self.network.walls):
            log_masses += log_volumes(self.network.chart, product(axes))
        return axes, log_masses + self.floor / self.eps - self.network.on_axes(axes)


def _uniform(generator: torch.Generator, *shape: int) -> np.ndarray:
    return torch.rand(shape, generator=generator, dtype=torch.float64).numpy()
