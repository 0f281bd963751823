"""Marginal densities over variables or principal axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from invdist.errors import InputError
from invdist.landscape.density import Density
from invdist.settings.validation import require_count

TAIL = 2e-5  # The probability that is left out at each end of an axis.


@dataclass(frozen=True, eq=False)
class Marginal:
    """A histogram: `density[i, j]` belongs to `centres[0][i]` and `centres[1][j]`."""

    axes: tuple[str, ...]
    centres: tuple[np.ndarray, ...]
    density: np.ndarray
    directions: np.ndarray  # (d, axes)
    offsets: np.ndarray  # A principal axis is measured from the mean.

    def project(self, x: ArrayLike) -> np.ndarray:
        """States (n, d) in the coordinates of the axes."""
        return np.asarray(x) @ self.directions - self.offsets


def marginal(
    density: Density, names: Sequence[str], axes: Sequence[str | int], bins: int, eliminated: Mapping[str, np.ndarray]
) -> Marginal:
    if len(axes) not in (1, 2):
        raise InputError(f"A marginal is over one or two axes, such as marginal({names[0]!r}) or marginal('PC1').")
    require_count("bins", bins, 2)
    x, weights = density.particles.x.numpy(), density.particles.weights.numpy()
    labels = tuple(names[a] if isinstance(a, int | np.integer) and 0 <= a < len(names) else str(a) for a in axes)
    laws = {name: (row[:-1], -float(row[-1])) for name, row in eliminated.items()}
    found = [laws.get(label) or _axis(label, names, x, weights) for label in labels]
    directions, offsets = np.column_stack([axis[0] for axis in found]), np.array([axis[1] for axis in found])
    values = x @ directions - offsets
    frame = np.quantile(values, [TAIL, 1 - TAIL], axis=0, weights=weights, method="inverted_cdf").T.tolist()
    mass, edges = np.histogramdd(values, bins, frame, weights=weights)
    centres = tuple((edge[1:] + edge[:-1]) / 2 for edge in edges)
    return Marginal(labels, centres, mass / np.prod([edge[1] - edge[0] for edge in edges]), directions, offsets)


def _axis(label: str, names: Sequence[str], x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    if label in names:
        return np.eye(len(names))[names.index(label)], 0.0
    match = re.fullmatch(r"PC([1-9]\d*)", label)
    if not match or int(match[1]) > len(names):
        raise InputError(f"There is no axis {label!r}. Choose from {', '.join(names[:12])} or PC1 to PC{len(names)}.")
    direction = np.linalg.eigh(np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0)))[1][:, -int(match[1])]
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    return direction, float(weights @ x @ direction)
