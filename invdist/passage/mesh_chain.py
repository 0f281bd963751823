"""The backward equation on a mesh, as jumps between its nodes that have exactly the landscape's p as their density.

Each edge gets a conductance, from the noise and p along it, and a current, from the flux of p. The currents are then
made free of divergence. So the scheme conserves probability, and its error does not grow with a barrier's height.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.markov.generator import Arrivals, Generator
from invdist.meshes.coefficients import coefficients, log_volumes, mean_drift
from invdist.meshes.grid import Grid, product
from invdist.networks.mesh import MeshPotential
from invdist.passage.regions import Region
from invdist.simulation.sde import SDE

GAUSS = np.polynomial.legendre.leggauss(4)
BISECTIONS = 24  # For where an edge enters a set.
STEEPEST = 30.0  # The most that log p is taken to change along an edge.

Sets = Callable[[np.ndarray], np.ndarray]  # From (n, d) coordinates to the number of the set of each, or −1.


class Edges(NamedTuple):
    """Their conductances and currents are in units of p at their middles."""

    first: np.ndarray
    second: np.ndarray
    offsets: np.ndarray  # (n, d): from the first node to the second.
    middles: np.ndarray  # U there.
    weights: np.ndarray  # The conductance, if p were level.
    currents: np.ndarray


class MeshChain:
    """The process on the nodes of a grid at which V was solved for.

    Args:
        theta: The spline's coefficients, if not its own.
        jumps: Whether the drift is discontinuous.
    """

    def __init__(self, sde: SDE, network: MeshPotential, grid: Grid, theta: Tensor | None, jumps: bool) -> None:
        self.sde, self.network, self.grid, self.theta, self.jumps = sde, network, grid, theta, jumps
        self.u = self._heights(grid.axes)
        self.nodes = np.flatnonzero(network.solved.numpy()[network.grid.nearest(grid.points)])
        self.number = np.full(grid.size + 1, -1)
        self.number[self.nodes] = np.arange(len(self.nodes))
        self.u, self.s = self.u[self.nodes], grid.points[self.nodes]
        self._coupled = False  # Whether the noise is correlated anywhere, which the edges along the axes find out.
        families = [self._edges(axis) for axis in range(grid.dim)]
        pairs = itertools.product(itertools.combinations(range(grid.dim), 2), (1, -1))
        if self._coupled:
            families += [self._edges(axis, other, sign) for (axis, other), sign in pairs]
        self.edges = Edges(*map(np.concatenate, zip(*families, strict=True)))

    def arrivals(self, labels: np.ndarray, sets: Sets) -> Arrivals:
        """Solve for the arrivals, with the borders of the `sets` placed between the nodes."""
        first, second = self.edges[:2]
        conductances = self._conductances(self._outside(labels, sets))
        currents = self._without_divergence(conductances, np.flatnonzero(labels < 0))
        # Centred differences would ring where the flow leaves a set.
        bordering = (labels[first] < 0) != (labels[second] < 0)
        conductances = np.where(bordering, np.maximum(conductances, np.abs(currents) / 2), conductances)
        return self._generator(conductances, currents).arrivals(labels, self.log_masses)

    def entries(self, region: Region, looks: int) -> np.ndarray:
        """(2, edges): where each edge enters a region of coordinates, from its first node and from its second.

        That is a share of its length: 0 from a node inside, and infinite if the edge passes the region by.
        """
        (first, second, offsets, *_), inside = self.edges, region(torch.from_numpy(self.s)).numpy()
        ends, found = torch.from_numpy(np.stack([self.s[first], self.s[first] + offsets])), np.zeros((2, len(first)))
        rows = np.flatnonzero(~inside[first])
        found[0, rows] = region.first_entry(ends[0, rows], ends[1, rows], looks).numpy()
        found[1], rows = np.where(inside[second], 0, np.inf), np.flatnonzero(~inside[second] & np.isfinite(found[0]))
        found[1, rows] = region.first_entry(ends[1, rows], ends[0, rows], looks).numpy()
        return np.where(np.isfinite(found).any(0), np.minimum(found, 1 - np.minimum(found, 1)[::-1]), np.inf)

    def arrivals_at(self, labels: np.ndarray, region: int, entries: np.ndarray) -> Arrivals:
        """Solve with a region as the last set. An edge that enters it ends there, even with no node inside."""
        (first, second), (forward, backward), target = self.edges[:2], self._scales, len(labels)
        cut, shares = np.isfinite(entries[0]), entries.clip(1e-6, 1)
        ahead, behind = (
            self._conductances(np.stack(ends, 1)) for ends in ((0 * shares[0], shares[0]), (1 - shares[1], 1 + 0 * cut))
        )
        currents = self._without_divergence(np.where(cut, np.minimum(ahead, behind), ahead), np.flatnonzero(labels < 0))
        ahead, behind = (np.where(cut, np.maximum(part, np.abs(currents) / 2), part) for part in (ahead, behind))
        rates = np.concatenate([forward * (ahead + currents / 2), backward * (behind - currents / 2)])
        ends = np.where(np.tile(cut, 2), target, np.append(second, first))
        generator = Generator.of(np.append(first, second), ends, rates, target + 1)
        return generator.arrivals(np.append(labels, region), np.append(self.log_masses, 0))

    def _without_divergence(self, conductances: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Give the currents, changed so that they conserve probability at the free nodes."""
        (first, second), (forward, backward), currents = self.edges[:2], self._scales, self.edges.currents
        if not currents.any():
            return currents
        # Any conductance serves to take out the divergence, so long as no edge with a current lacks one.
        spread = np.abs(conductances) + np.abs(currents) + 1e-9 * np.abs(self.edges.weights).max(initial=0)
        potential = np.zeros(len(self.u))
        divergence = np.bincount(first, forward * currents, len(self.u))
        divergence -= np.bincount(second, backward * currents, len(self.u))
        potential[free] = self._generator(spread, 0 * spread).solver(free)(divergence[free, None])[:, 0]
        return currents + spread * (potential[second] - potential[first])

    @property
    def log_masses(self) -> np.ndarray:
        return np.log(self.grid.volumes[self.nodes]) - self.u

    def _heights(self, axes: list[np.ndarray]) -> np.ndarray:
        return self.network.on_axes(axes, self.theta) - log_volumes(self.network.chart, product(axes))

    def _edges(self, axis: int, other: int | None = None, sign: int = 1) -> Edges:
        """Build the edges along an axis; or diagonally across it and another, for the noise's correlations."""
        grid, chart, steps = self.grid, self.network.chart, {axis: 1} | ({} if other is None else {other: sign})
        ends = self.nodes
        for k, step in steps.items():
            ends = np.where(ends >= 0, grid.along(k, step)[ends], -1)
        first = np.flatnonzero(self.number[ends] >= 0)
        nodes, second = self.nodes[first], self.number[ends[first]]
        gaps = [np.nan_to_num(grid.offsets(k, steps[k])) if k in steps else 0 * grid.axes[k] for k in range(grid.dim)]
        axes = [along + gap / 2 for along, gap in zip(grid.axes, gaps, strict=True)]
        offsets = np.stack([gap[places] for gap, places in zip(gaps, grid.indices[:, nodes], strict=True)], 1)
        widths = np.stack([grid.widths(k)[grid.indices[k, nodes]] for k in range(grid.dim)], 1)
        volumes, middles = np.where(offsets != 0, np.abs(offsets), widths).prod(1), self.s[first] + offsets / 2
        drift, e = (np.nan_to_num(part, nan=0, posinf=0, neginf=0) for part in coefficients(self.sde, chart, middles))
        currents = np.zeros(len(first))
        if other is not None:
            weights = (e[:, axis, other] / (offsets[:, axis] * offsets[:, other])).clip(0)
        else:
            spacings = np.stack(
                [
                    np.nanmean(np.abs([grid.offsets(k, 1), grid.offsets(k, -1)]), 0)[grid.indices[k, nodes]]
                    for k in range(grid.dim)
                ],
                1,
            )
            across = (np.abs(e[:, axis]) / spacings * (np.arange(grid.dim) != axis)).sum(1)
            weights = (e[:, axis, axis] / offsets[:, axis] - across) / offsets[:, axis]
            self._coupled |= bool(across.any())
            if grid.dim > 1 or grid.periodic[0]:  # On a line there is no flux.
                if self.jumps:
                    drift[:, axis] = np.nan_to_num(mean_drift(self.sde, chart, *grid.around_edges(axis, nodes), axis))
                for k in range(grid.dim):
                    nudge = 1e-4 * (np.arange(grid.dim) == k)
                    spreading = (log_volumes(chart, middles + nudge) - log_volumes(chart, middles - nudge)) / 2e-4
                    drift[:, axis] += e[:, axis, k] * (self.network.on_axes(axes, self.theta, k)[nodes] - spreading)
                currents = drift[:, axis] / offsets[:, axis]
        kept = (weights != 0) | (other is None)
        edges = Edges(first, second, offsets, self._heights(axes)[nodes], volumes * weights, volumes * currents)
        return Edges(*(part[kept] for part in edges))

    @property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """p at each edge's middle, over the probability of its first node and of its second."""
        volumes, (first, second, _, middles, *_) = self.grid.volumes[self.nodes], self.edges
        forward, backward = (
            np.exp((self.u[n] - middles).clip(-STEEPEST, STEEPEST)) / volumes[n] for n in (first, second)
        )
        return forward, backward

    def _outside(self, labels: np.ndarray, sets: Sets) -> np.ndarray:
        """(edges, 2): the stretch of each edge that lies outside the sets, in shares of its length."""
        first, second, offsets, *_ = self.edges
        ends, cut = np.tile([0.0, 1.0], (len(first), 1)), np.flatnonzero((labels[first] < 0) != (labels[second] < 0))
        outside, inside = 1.0 * (labels[first[cut]] >= 0), 1.0 * (labels[first[cut]] < 0)
        side = inside.astype(int)
        at_once = 1 if len(cut) > 16 else 5  # Halvings. For a few edges, it is the calls that cost.
        for _ in range(0, BISECTIONS if len(cut) else 0, at_once):
            looks = np.linspace(outside, inside, 2**at_once + 1)
            s = self.s[first[cut]] + looks[1:-1, :, None] * offsets[cut]
            is_in = sets(s.reshape(-1, s.shape[2])).reshape(s.shape[:2]) >= 0
            entered = np.vstack([is_in, np.ones(len(cut), bool)]).argmax(0)
            outside, inside = np.take_along_axis(looks, np.stack([entered, entered + 1]), 0)
        ends[cut, side] = (outside + inside) / 2
        return ends

    def _conductances(self, ends: np.ndarray) -> np.ndarray:
        """Compute each edge's weight over ∫ 1/p, between these (edges, 2) shares of its length."""
        first, second, _, middles, weights, _ = self.edges
        t = ends[:, :1] + np.diff(ends) * (1 + GAUSS[0]) / 2
        behind, ahead = ((self.u[nodes] - middles).clip(-STEEPEST, STEEPEST)[:, None] for nodes in (first, second))
        rises = (2 * t - 1) * (behind * (t - 1) + ahead * t)
        return weights / (np.diff(ends)[:, 0] * (np.exp(rises) @ GAUSS[1]) / 2)

    def _generator(self, conductances: np.ndarray, currents: np.ndarray) -> Generator:
        (first, second), (forward, backward) = self.edges[:2], self._scales
        rates = np.concatenate([forward * (conductances + currents / 2), backward * (conductances - currents / 2)])
        return Generator.of(np.append(first, second), np.append(second, first), rates, len(self.u))
