"""The wells' weights, which the equation at the nodes cannot give.

Its truncation error makes or destroys probability in a deep well far faster than any crosses the barrier. So each
well gets an unknown rate that takes up this error, and in return the net flux over each barrier is held at zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.ndimage import gaussian_filter

from invdist.markov.flooding import Flood
from invdist.meshes.basins import descents, passes
from invdist.meshes.differences import REACH
from invdist.meshes.equation import MeshEquation
from invdist.meshes.grid import Grid

# The barrier, in ε, that gives a minimum a balance of its own: if it holds an attractor, and if it does not.
BACKED, UNBACKED = 1.0, 5.0
SPILL = 3.0  # The drift through a pass, in the noise's units over one cell, beyond which it is no saddle.
BLUR = 0.8  # Of a basin's border, in cells. A sum over the nodes then integrates across it to 1e-5.


@dataclass(frozen=True, eq=False)
class Wells:
    """The deep wells of U on a grid.

    Attributes:
        bottoms: The lowest node of each, the deepest first.
        labels: The well that each node belongs to.
        ceiling: The highest level of an attractor, or that a path between two attractors or wells has to reach.
    """

    bottoms: np.ndarray
    labels: np.ndarray
    ceiling: float

    @classmethod
    def of(cls, grid: Grid, u: np.ndarray, orbits: list[np.ndarray], top: float) -> "Wells":
        """Flood U. `orbits` holds the nodes of each attractor, and other minima count only below `top`."""
        minima, ends = np.unique(descents(grid, u), return_inverse=True)

        def least_depth(minimum: int, attractors: set[int], _: set[int]) -> float:
            return BACKED if attractors else UNBACKED if u[minima[minimum]] < top else np.inf

        flood = Flood(u[minima], [("point" if len(orbit) == 1 else "cycle", ends[orbit]) for orbit in orbits])
        wells, labels = np.unique(flood.rise(passes(grid, u, ends), least_depth).bottoms(), return_inverse=True)
        order = u[minima[wells]].argsort(kind="stable")
        ceiling = max(u.min(), flood.spill, *(u[orbit].max() for orbit in orbits))
        return cls(minima[wells[order]], order.argsort()[labels[ends]], float(ceiling))

    def cuts(self, grid: Grid, u: np.ndarray) -> list[list[int]]:
        """List the wells on one side of each of the lowest passes that join them all.

        The flux out of such a group goes mainly over that pass, so no large flux hides a small one.
        """
        groups = DisjointSet(range(len(self.bottoms)))
        links = [pair for _, *pair in passes(grid, u, self.labels) if groups.merge(*pair)]
        sides = []
        for link in links:
            groups = DisjointSet(range(len(self.bottoms)))
            for other in filter(link.__ne__, links):
                groups.merge(*other)
            sides.append(list(groups.subset(link[0])))
        return sides


class Balance:
    """The net flux ∫ p (f + e∇U)·∇φ into one side of each cut, where φ falls smoothly from 1 to 0 across the ridge.

    Attributes:
        pins: The wells' bottoms, as numbered among the equation's nodes.
        members: (nodes, wells), 1 where the node is in the well.
    """

    def __init__(self, grid: Grid, nodes: np.ndarray, wells: Wells, u: np.ndarray) -> None:
        self.pins = np.searchsorted(nodes, wells.bottoms)
        self.members = 1.0 * (wells.labels[nodes, None] == np.arange(len(self.pins)))
        widths = np.stack([_smooth_widths(grid, axis)[grid.indices[axis, nodes]] for axis in range(grid.dim)], 1)
        places, last = grid.indices[:, nodes].T, np.array(grid.shape) - 1
        volumes = np.where(((places == 0) | (places == last)) & ~np.array(grid.periodic), widths / 2, widths).prod(1)
        modes = ["wrap" if periodic else "mirror" for periodic in grid.periodic]
        self.surfaces, self.widths = [], widths
        self.passes: list[tuple[int, int, int]] = []  # Each cut's lowest node, and the wells inside and outside it.
        for side in wells.cuts(grid, u) if len(self.pins) > 1 else []:
            inside = 1.0 * np.isin(wells.labels, side).reshape(grid.shape)
            slopes = [
                gaussian_filter(inside, BLUR, order, mode=modes, radius=4) for order in np.eye(grid.dim, dtype=int)
            ]
            slopes = np.stack(slopes, -1).reshape(-1, grid.dim)[nodes]
            near = np.flatnonzero(np.abs(slopes).max(1) > 1e-12)
            other = np.array([grid.along(axis, step)[nodes[near]] for axis in range(grid.dim) for step in (-1, 1)])
            across = (other >= 0) & (inside.ravel()[other] < inside.ravel()[nodes[near]])
            levels = np.where(across, np.maximum(u[other], u[nodes[near]]), np.inf)
            way, node = np.unravel_index(levels.argmin(), levels.shape)
            self.passes.append((int(node), wells.labels[nodes[near[node]]], wells.labels[other[way, node]]))
            self.surfaces.append((near, slopes[near] * (volumes[:, None] / widths)[near]))

    def linearised(self, equation: MeshEquation, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The net fluxes, each in units of the highest p on its ridge, and their (cuts, nodes) gradients."""
        fluxes, gradients = np.zeros(len(self.surfaces)), np.zeros((len(self.surfaces), len(u)))
        slopes = equation.slopes(u)
        for k, (near, normals) in enumerate(self.surfaces):
            drift, e = equation.terms.model.at(near)
            normals = normals * np.exp(u[near].min() - u[near])[:, None]
            conormals = np.einsum("nij,nj->ni", e, normals)
            through = (drift * normals + slopes[near] * conormals).sum(1)
            gradients[k] = sum(conormals[:, i] @ axis.centred[near] for i, axis in enumerate(equation.axes))
            gradients[k, near] -= through
            fluxes[k] = through.sum()
            if excess := self._overflow(equation, u, k):
                fluxes[k], gradients[k] = excess, 0
                gradients[k, self.pins[list(self.passes[k][1:])]] = 1, -1
        return fluxes, gradients

    def _overflow(self, equation: MeshEquation, u: np.ndarray, cut: int) -> float:
        """Estimate how much too high the inner well lies, if the other spills far into its basin; else give 0.

        The ridge is then a kink that the drift sweeps through, and a sum over the nodes misses the flux.
        """
        (near, normals), place = self.surfaces[cut], self.passes[cut][0]
        node, (drift, e) = near[place], equation.terms.model.at(near[place])
        normal = normals[place] / np.linalg.norm(normals[place] * self.widths[node])
        peclet = drift @ normal / (normal @ e @ normal + 1e-300)
        kink = min(
            (axis.apply(axis.compact.second, u) * axis.widths**2)[axis.columns[node, REACH - 1 : REACH + 2]].min()
            for axis in equation.axes
        )
        return float(np.sign(peclet) * SPILL) if abs(peclet) > SPILL and kink < -SPILL / 3 else 0.0

    def shifts(self, u: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The change of those fluxes, if (n, d) `velocities` are added to f + e∇U."""
        changes = [np.exp(u[near].min() - u[near]) @ (velocities[near] * n).sum(1) for near, n in self.surfaces]
        return np.array(changes)


def _smooth_widths(grid: Grid, axis: int) -> np.ndarray:
    """The slope of the nodes' positions with their number, to fourth order."""
    near, far = (grid.offsets(axis, step) - grid.offsets(axis, -step) for step in (1, 2))
    plain = np.nanmean(np.abs([grid.offsets(axis, 1), grid.offsets(axis, -1)]), 0)
    return np.where(np.isfinite(far), ((8 * near - far) / 12).clip(plain / 2), plain)
