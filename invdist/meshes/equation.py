"""The paper's constraint for U = V/ε at the nodes of a mesh: ∇U·(f + e∇U) − div(f + e∇U) = 0, with e = εD."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import coefficients
from invdist.meshes.differences import REACH, Axis, Stencils
from invdist.meshes.grid import Grid
from invdist.simulation.sde import SDE

NUDGE = 1e-3  # Of the differences that give the coefficients' divergences, in cells.
SWEEPS = 4  # Over the axes, to agree on the upwind slopes where the noise couples them.


class Terms:
    """The coefficients at some nodes, with their divergences.

    With `jumps`, the divergences are taken across whole cells, so that they include a jump of the drift.
    """

    def __init__(self, sde: SDE, chart: Chart, grid: Grid, nodes: np.ndarray, jumps: bool = False) -> None:
        s = grid.points[nodes]
        model = coefficients(sde, chart, s)
        divergence, spreading = np.zeros(len(s)), np.zeros_like(s)
        for axis in range(grid.dim):
            sides = []
            for step in (1, -1):
                offsets = np.nan_to_num(grid.offsets(axis, step))[grid.indices[axis, nodes]] * (0.5 if jumps else NUDGE)
                if not jumps:  # Equal steps to either side make the difference of second order.
                    offsets = np.sign(offsets) * NUDGE * grid.widths(axis)[grid.indices[axis, nodes]]
                sides.append((offsets, *coefficients(sde, chart, s + np.outer(offsets, np.arange(grid.dim) == axis))))
            gap, drift, diffusion = (ahead - behind for ahead, behind in zip(*sides, strict=True))
            divergence += drift[:, axis] / gap
            spreading += diffusion[:, axis] / gap[:, None]
        finite = model.finite & np.isfinite(divergence) & np.isfinite(spreading).all(1)
        self.nodes, self.model = nodes[finite], model.at(finite)
        self.divergence, self.spreading = divergence[finite], spreading[finite]


class LinearisedEquation(NamedTuple):
    residual: np.ndarray
    jacobian: sparse.csr_array
    compact: sparse.csr_array  # The Jacobian with first-order differences, which is far cheaper to factor.


class MeshEquation:
    """The residual at each node. On a wall, it is the flux through the wall.

    The first-order terms are a convex Hamiltonian, which takes Godunov's upwind slopes. On the open edge, U is carried
    outwards from the wells. Where diffusion outruns the drift there, as in a heavy tail, the edge reflects.

    Args:
        continued: Whether a missing neighbour continues U's slope. Otherwise nothing comes from it, which raises the
            edge: that cures a start that is too flat, but rings where the drift runs along the edge.
    """

    def __init__(self, chart: Chart, grid: Grid, terms: Terms, continued: bool = True) -> None:
        self.terms, (drift, e) = terms, terms.model
        self.axes = [Axis(grid, terms.nodes, i, walls) for i, walls in enumerate(grid.bounds == chart.ends.numpy())]
        self.open = [~axis.on_wall if continued else axis.sides for axis in self.axes]
        normals = np.zeros_like(drift)  # Inwards, in units of the noise.
        across = e.copy()
        for i, axis in enumerate(self.axes):
            # Where the noise vanishes at one point of a wall, its value half a cell away stands in.
            across[:, i, i] = np.maximum(e[:, i, i], e[axis.columns[:, REACH - 1 : REACH + 2], i, i].max(1) / 2)
            variances = across[:, i, i]
            # In the logarithm of a distance, cells are some e-folds wide.
            diffusive = np.abs(drift[:, i]) * axis.widths < (4 if chart.logarithmic[i].any() else 1) * e[:, i, i]
            closed = (
                (axis.on_wall | diffusive[:, None] & (np.outer(drift[:, i], [1, -1]) > 0))
                & ~axis.sides
                & axis.sides[:, ::-1]
                & (variances[:, None] > 0)
            )
            normals[:, i] = closed @ np.array([1.0, -1.0]) / np.sqrt(variances.clip(1e-300))
        self.normals, self.inner = normals, np.where(normals.any(1), 0.0, 1.0)
        self.at_wall = np.any([axis.on_wall.any(1) for axis in self.axes], 0)
        self.enclosed = np.all([axis.sides.all(1) for axis in self.axes], 0)
        self.conormals = np.einsum("ni,nij->nj", normals, np.where(self.at_wall[:, None, None], across, e))
        self.velocity = drift - terms.spreading
        # On the edge, a drift that converges would make a source of probability that nothing takes away.
        source = np.where(self.enclosed, -terms.divergence, np.minimum(-terms.divergence, 0))
        self.constant = self.inner * source - (normals * drift).sum(1)
        self.pairs = [(i, j) for i, j in itertools.combinations(range(grid.dim), 2) if e[:, i, j].any()]

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """(n, d), by centred differences."""
        return np.stack([axis.centred @ u for axis in self.axes], 1)

    def linearised(self, u: np.ndarray, limited_by: np.ndarray) -> LinearisedEquation:
        """Compute the residual and its Jacobian at U, with the stencils that suit another U."""
        e, (stencils, shares) = (
            self.terms.model.diffusion,
            zip(*(axis.limited(limited_by) for axis in self.axes), strict=True),
        )
        q, speeds = self._upwind(u, stencils, limited_by)
        residual = self.constant + self.inner * (q * (self.velocity + np.einsum("nij,nj->ni", e, q))).sum(1)
        share = np.min(shares, 0)
        slopes = [_blend(self.at_wall * share, axis.centred, axis.narrow) for axis in self.axes]
        linear = sum(_rows(-self.conormals[:, i], slope) for i, slope in enumerate(slopes))
        for i, j in self.pairs:
            linear += _rows(-2.0 * self.enclosed * share * e[:, i, j], self.axes[i].centred) @ self.axes[j].centred
        residual += linear @ u
        jacobian, compact = linear, sum(_rows(-self.conormals[:, i], axis.narrow) for i, axis in enumerate(self.axes))
        for i, (axis, own) in enumerate(zip(self.axes, stencils, strict=True)):
            factors = self.inner * np.stack([speeds[:, i].clip(min=0), speeds[:, i].clip(max=0), -e[:, i, i]])
            residual += factors[2] * axis.apply(own.second, u)
            ghosts = sparse.diags_array((np.abs(factors[:2]).T * ~axis.sides).sum(1) / axis.widths)
            jacobian += axis.matrix(np.einsum("kn,kns->ns", factors, own)) + ghosts
            compact += axis.matrix(np.einsum("kn,kns->ns", factors, axis.compact)) + ghosts
        return LinearisedEquation(residual, jacobian, compact)

    def shift(self, u: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The change of the residual, if an (n, d) `velocity` is added to f + e∇U."""
        divergence = sum(axis.centred @ column for axis, column in zip(self.axes, velocity.T, strict=True))
        inside = (self.slopes(u) * velocity).sum(1) - divergence
        return self.enclosed * self.inner * inside - (self.normals * velocity).sum(1)

    def _upwind(
        self, u: np.ndarray, stencils: tuple[Stencils, ...], lagged: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes on the side that the characteristic comes from, and its velocity f + 2e∇U."""
        e, q = self.terms.model.diffusion, np.stack([axis.narrow @ u for axis in self.axes], 1)
        sides = [[axis.apply(weights, u) for weights in own[:2]] for axis, own in zip(self.axes, stencils, strict=True)]
        for axis, pair in zip(self.axes, sides, strict=True):
            ghosts = axis.continued(lagged) + np.outer((u - lagged) / axis.widths, [1, -1])
            pair[:] = np.where(axis.sides.T, pair, ghosts.T)
        speeds = np.zeros_like(q)
        for _, i in itertools.product(range(SWEEPS if self.pairs else 1), range(len(self.axes))):
            (backward, forward), own = sides[i], 2 * e[:, i, i]
            others = self.velocity[:, i] + 2 * (e[:, i] * q).sum(1) - own * q[:, i]
            from_behind = (others + own * backward).clip(min=0) * self.open[i][:, 0]
            from_ahead = (others + own * forward).clip(max=0) * self.open[i][:, 1]
            speeds[:, i] = np.where(from_behind >= -from_ahead, from_behind, from_ahead)
            resting = np.divide(-others, own, out=np.zeros(len(u)), where=own > 0)
            q[:, i] = np.where(speeds[:, i] > 0, backward, np.where(speeds[:, i] < 0, forward, resting))
        return q, speeds


def _rows(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row times its factor."""
    return sparse.diags_array(factors, format="csr") @ matrix


def _blend(share: np.ndarray, wide: sparse.csr_array, narrow: sparse.csr_array) -> sparse.csr_array:
    return _rows(share, wide) + _rows(1 - share, narrow)
