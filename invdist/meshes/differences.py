"""Finite differences on part of a grid. A stencil shrinks to the nodes that are there, and where U is rough."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from invdist.meshes.grid import Grid

REACH = 3  # Nodes to either side: fifth order upwind, and sixth order centred.
STEPS = range(-REACH, REACH + 1)
ROUGH = 0.2  # In ε: where the wide and the narrow second differences disagree by this, the wide stencils count half.


class Stencils(NamedTuple):
    """(nodes, steps) weights along one axis."""

    backward: np.ndarray  # The slope, leaning on the nodes behind,
    forward: np.ndarray  # or on those ahead.
    second: np.ndarray  # It is 0 where a neighbour is missing.


class Axis:
    """The differences along one axis, between some nodes of a grid.

    Args:
        walls: Whether the grid's two ends lie on walls. Everywhere else, the values on the edge are only rough.
    """

    def __init__(self, grid: Grid, nodes: np.ndarray, axis: int, walls: np.ndarray) -> None:
        number, places = np.full(grid.size + 1, -1), grid.indices[axis, nodes]
        number[nodes] = np.arange(len(nodes))
        columns = np.stack([number[grid.along(axis, step)[nodes]] for step in STEPS], 1)
        behind = (columns[:, REACH - 1 :: -1] >= 0).cumprod(1).sum(1)
        ahead = (columns[:, REACH + 1 :] >= 0).cumprod(1).sum(1)
        first, second = _weights(np.stack([grid.offsets(axis, step) for step in STEPS], 1))
        self.columns = np.where(columns >= 0, columns, columns[:, REACH, None])
        self.sides = np.stack([behind > 0, ahead > 0], 1)  # Whether each neighbour is there.
        self.on_wall = np.stack([places == 0, places == grid.shape[axis] - 1], 1) & walls & ~self.sides
        self.widths, both = grid.widths(axis)[places], self.sides.all(1)

        def stencils(upwind: int, downwind: int) -> Stencils:
            left, right, inner = behind.clip(max=upwind), ahead.clip(max=upwind), both * (downwind + 1)
            return Stencils(
                first[left, np.minimum(ahead.clip(max=downwind), left), places],
                first[np.minimum(behind.clip(max=downwind), right), right, places],
                second[np.minimum(behind, inner), np.minimum(ahead, inner), places],
            )

        self.compact, self.leaning, self.wide = stencils(1, 0), stencils(2, 0), stencils(REACH, REACH - 1)
        self.centred = self.matrix(first[behind, ahead, places])
        self.narrow = self.matrix(first[behind.clip(max=1), ahead.clip(max=1), places])

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        used = weights != 0
        starts = np.append(0, used.sum(1).cumsum())
        return sparse.csr_array((weights[used], self.columns[used], starts), (len(weights),) * 2)

    def apply(self, weights: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nk->n", weights, u[self.columns] - u[:, None])

    def continued(self, u: np.ndarray) -> np.ndarray:
        """(nodes, 2): the slope towards each missing neighbour, as U rises further in. It never falls outwards."""
        slopes = np.zeros((len(u), 2))
        for side, (weights, sign) in enumerate([(self.compact.forward, -1), (self.compact.backward, 1)]):
            rises, inner = sign * self.apply(weights, u), self.columns[:, REACH - sign]
            slopes[:, side] = sign * np.minimum(rises, rises[inner]).clip(0)
        return slopes

    def limited(self, u: np.ndarray) -> tuple[Stencils, np.ndarray]:
        """The stencils for this U, and the wide ones' share in them.

        Beside a kink they would overshoot, and so make probability. There they give way to second-order differences,
        which in turn are limited by the lesser of two curvatures.
        """
        bends, near = self.apply(self.compact.second, u), self.columns[:, REACH - 1 : REACH + 2]
        roughness = np.abs(self.apply(self.wide.second, u) - bends) * self.widths**2
        roughness = np.where((self.sides | self.on_wall).all(1), roughness, np.inf)[near].max(1)
        share = 1 / (1 + (roughness / ROUGH).clip(max=1e3) ** 4)
        share = np.where(share > 1e-3, share, 0)[:, None]
        low = []
        for compact, leaning, upwind in zip(self.compact[:2], self.leaning[:2], (near[:, 0], near[:, 2]), strict=True):
            ratios = np.divide(
                2 * bends, bends[upwind], out=np.ones(len(u)), where=(bends[upwind] != 0) & self.sides.all(1)
            )
            low.append(compact + ratios.clip(0, 1)[:, None] * (leaning - compact))
        pairs = zip(self.wide, (*low, self.compact.second), strict=True)
        return Stencils(*(narrow + share * (wide - narrow) for wide, narrow in pairs)), share[:, 0]


def _weights(offsets: np.ndarray) -> np.ndarray:
    """(2, nodes behind, nodes ahead, n, steps): the first two derivatives of Lagrange's polynomials at offset 0."""
    tables = np.zeros((2, REACH + 1, REACH + 1, *offsets.shape))
    for left, right in np.ndindex(REACH + 1, REACH + 1):
        used = [k for k in range(REACH - left, REACH + right + 1) if k != REACH]
        for k in used:
            others = offsets[:, [other for other in used if other != k]]
            slope = (others / (others - offsets[:, k, None])).prod(1) / offsets[:, k]
            tables[:, left, right, :, k] = slope, -2 * slope * (1 / others).sum(1)
    tables[..., REACH] = -tables.sum(-1)
    return tables
