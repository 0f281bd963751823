"""Values at the cell centres of a mesh, in one or two dimensions."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class EvenMesh:
    """Of equal cells."""

    lower: np.ndarray
    upper: np.ndarray
    cells: int  # along each axis

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells,) * self.dim

    @property
    def steps(self) -> np.ndarray:
        """The width of a cell along each axis."""
        return (self.upper - self.lower) / self.cells

    def coordinate(self, axis: int, position: np.ndarray) -> np.ndarray:
        """From a position counted in cells from the lower side."""
        return self.lower[axis] + self.steps[axis] * position

    def position(self, axis: int, coordinate: np.ndarray) -> np.ndarray:
        return (coordinate - self.lower[axis]) / self.steps[axis]

    def axes(self) -> list[np.ndarray]:
        return [self.coordinate(axis, np.arange(self.cells) + 0.5) for axis in range(self.dim)]

    def volumes(self) -> np.ndarray:
        return functools.reduce(np.multiply.outer, self._widths())

    def _widths(self) -> list[np.ndarray]:
        return [np.diff(self.coordinate(axis, np.arange(self.cells + 1))) for axis in range(self.dim)]

    def centres(self) -> np.ndarray:
        """(*shape, dim)."""
        return np.stack(np.meshgrid(*self.axes(), indexing="ij"), -1)

    def faces(self, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the inner faces across `axis`: midpoints, areas, and distances between the centres beside them."""
        axes, sides, gaps = self.axes(), self._widths(), [np.ones(self.cells)] * self.dim
        sides[axis], gaps[axis] = np.ones(self.cells - 1), np.diff(axes[axis])
        axes[axis] = self.coordinate(axis, np.arange(1, self.cells))
        areas, distances = (functools.reduce(np.multiply.outer, factors).ravel() for factors in (sides, gaps))
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, self.dim), areas, distances

    def interpolate(self, values: np.ndarray, x: np.ndarray, degree: int = 5) -> np.ndarray:
        """Piecewise polynomials through the nearest cells; NaN outside the mesh.

        Unlike a spline's, their reach is a few cells, so the cells that have no value spoil only their neighbours.
        """
        stencils = [self._stencil(axis, x[:, axis], degree) for axis in range(self.dim)]
        first = np.ravel_multi_index([start for start, _ in stencils], self.shape)
        total = np.zeros(len(x))
        for offsets in itertools.product(range(degree + 1), repeat=self.dim):
            term = values.ravel()[first + np.ravel_multi_index(offsets, self.shape)]
            for (_, weights), offset in zip(stencils, offsets, strict=True):
                term *= weights[offset]
            total += term
        slack = 1e-6 * self.steps
        return np.where(((x >= self.lower - slack) & (x <= self.upper + slack)).all(1), total, np.nan)

    def _stencil(self, axis: int, coordinates: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The first cell of each point's stencil, and Lagrange's weights."""
        position = np.nan_to_num(self.position(axis, coordinates) - 0.5).clip(-1, self.cells)
        start = (np.floor(position).astype(int) - degree // 2).clip(0, self.cells - degree - 1)
        distances = position - start - np.arange(degree + 1)[:, None]
        weights = np.ones_like(distances)
        for k, other in itertools.permutations(range(degree + 1), 2):
            weights[k] *= distances[other] / (k - other)
        return start, weights
