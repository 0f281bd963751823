"""Marginal densities over variables or principal axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from invdist.box import Box
from invdist.density.normalised import PARTICLES, Density
from invdist.errors import InputError
from invdist.sampling.resampling import evenly_weighted
from invdist.seeds import stream
from invdist.settings.memory import require_memory
from invdist.settings.validation import require_count

TAIL = 2e-5  # The probability that is left out at each end of an axis.
EFFECTIVE = 30_000  # Draws that are wanted. Chance then moves about 0.04 of a histogram that fills 300 bins.
MOST_NUMBERS, MOST_BATCHES = 2**23, 8  # Bounds on their memory, 64 MB, and on their time.
KERNELS = (0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8)  # Widths to choose from, in bins.
OVERSMOOTHING = 1.4  # The kernel with the least squared error leaves ripples, which a reader would take for features.


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted states that stand for p."""

    x: np.ndarray
    weights: np.ndarray  # They sum to 1.
    box: Box

    @cached_property
    def centre(self) -> np.ndarray:
        """The mean; of an angle, the mean direction."""
        centre, angles = self.weights @ self.x, self.box.periodic.numpy()
        radius = self.box.widths.numpy()[angles] / (2 * np.pi)
        centre[angles] = radius * np.angle(self.weights @ np.exp(1j * self.x[:, angles] / radius))
        return wrapped(self.box, centre)

    def centred(self, x: np.ndarray) -> np.ndarray:
        """States less the mean, with each circle cut open on the far side of it."""
        return shortest(self.box, x - self.centre)

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.centred(self.x).T, aweights=self.weights, ddof=0))

    def resampled(self, count: int) -> np.ndarray:
        """(count, d), of equal weight. Even steps through the weights repeat the fewest."""
        return self.x[evenly_weighted(torch.from_numpy(self.weights), count).numpy()]


@dataclass(frozen=True, eq=False)
class Marginal:
    """A histogram of p over one or two axes.

    Attributes:
        axes: Their names.
        centres: Those of the bins, along each axis. An angle's bins cover its whole period.
        density: `density[i, j]` belongs to `centres[0][i]` and `centres[1][j]`.
        directions, offsets: (d, axes) and (axes,). Without angles, the axes' coordinates are x @ directions − offsets.
        periodic: Whether each axis is an angle.
    """

    axes: tuple[str, ...]
    centres: tuple[np.ndarray, ...]
    density: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray
    periodic: tuple[bool, ...]
    _squares: np.ndarray  # Of the draws' shares of `density`, summed in each bin: its variance.
    _draws: Draws

    @property
    def frame(self) -> np.ndarray:
        """(axes, 2): the outer edges of the bins."""
        return np.array([(c[0] - (c[1] - c[0]) / 2, c[-1] + (c[1] - c[0]) / 2) for c in self.centres])

    def project(self, x: ArrayLike) -> np.ndarray:
        """States (n, d) in the coordinates of the axes."""
        return _coordinates(self._draws, np.asarray(x, dtype=float), self.directions, self.periodic) - self.offsets

    def smoothed(self) -> np.ndarray:
        """`density` under a Gaussian kernel, whose width is found by leave-one-out cross-validation."""
        modes = ["wrap" if periodic else "reflect" for periodic in self.periodic]

        def error(width: float) -> float:
            smooth = gaussian_filter(self.density, width, mode=modes)
            peak = gaussian_filter(np.eye(1, 65, 32)[0], width).max() ** len(modes)
            return float((smooth * (smooth - 2 * self.density)).sum() + 2 * peak * self._squares.sum())

        return gaussian_filter(self.density, OVERSMOOTHING * min(KERNELS, key=error), mode=modes)


_DRAWS: WeakKeyDictionary[Density, Draws] = WeakKeyDictionary()


def draws_of(density: Density) -> Draws:
    """The density's particles, and more where their weights are uneven, as on a thin and curved attractor."""
    if density not in _DRAWS:
        batches, generator = [density.particles], stream(0, "marginals")
        most = min(MOST_BATCHES, MOST_NUMBERS // (PARTICLES * density.support.dim))
        with torch.no_grad():
            while len(batches) < most and sum(batch.effective for batch in batches) < EFFECTIVE:
                batches.append(density.draw(PARTICLES, generator))
        x, log_ratios = (torch.cat(parts) for parts in zip(*batches, strict=True))
        weights = log_ratios.softmax(0)
        kept = ~(weights < 1e-9 / len(weights))  # Together, the others hold nothing.
        _DRAWS[density] = Draws(density.support.wrap(x[kept]).numpy(), weights[kept].numpy(), density.support)
    return _DRAWS[density]


def marginal(
    density: Density,
    names: Sequence[str],
    axes: Sequence[Any],
    bins: int,
    eliminated: Mapping[str, np.ndarray],
    range: Any = None,
) -> Marginal:
    """The histogram of `density` over the axes: variables by name or number, eliminated ones, or "PC1", "PC2"..."""
    if len(axes) not in (1, 2):
        raise InputError(f"A marginal is over one or two axes, such as marginal({names[0]!r}) or marginal('PC1').")
    require_count("bins", bins, 2)
    require_memory(f"bins={bins:,}", 64 * int(bins) ** len(axes))
    draws, box = draws_of(density), density.support
    labels = tuple(names[int(a)] if isinstance(a, int | np.integer) and 0 <= a < len(names) else str(a) for a in axes)
    found = [
        (a, 0.0) if isinstance(a, np.ndarray) else _axis(label, names, eliminated, draws)
        for a, label in zip(axes, labels, strict=True)
    ]
    directions, offsets = np.column_stack([axis[0] for axis in found]), np.array([axis[1] for axis in found])
    periodic = tuple(label in names and bool(box.periodic[names.index(label)]) for label in labels)
    values = _coordinates(draws, draws.x, directions, periodic) - offsets
    frame = [
        (float(box.lower[names.index(label)]), float(box.upper[names.index(label)]))
        if is_angle
        else tuple(np.quantile(column, [TAIL, 1 - TAIL], weights=draws.weights, method="inverted_cdf"))
        for label, is_angle, column in zip(labels, periodic, values.T, strict=True)
    ]
    edges = [np.histogram_bin_edges([], bins, tuple(ends)) for ends in (frame if range is None else range)]
    places = np.array([(column - edge[0]) / (edge[1] - edge[0]) for column, edge in zip(values.T, edges, strict=True)])
    inside = ((places >= 0) & (places <= bins)).all(0)
    shape = (bins,) * len(labels)
    cells = np.ravel_multi_index(tuple(places[:, inside].astype(int)), shape, mode="clip")
    shares = draws.weights[inside] / np.prod([edge[1] - edge[0] for edge in edges])
    heights, squares = (np.bincount(cells, shares**power, bins ** len(labels)).reshape(shape) for power in (1, 2))
    centres = tuple((edge[1:] + edge[:-1]) / 2 for edge in edges)
    return Marginal(labels, centres, heights, directions, offsets, periodic, squares, draws)


def wrapped(box: Box, x: ArrayLike) -> np.ndarray:
    """`Box.wrap`, for arrays."""
    return box.wrap(torch.tensor(np.asarray(x, dtype=float))).numpy()


def shortest(box: Box, offsets: np.ndarray) -> np.ndarray:
    """`Box.shortest`, for arrays."""
    return box.shortest(torch.from_numpy(offsets)).numpy()


def _coordinates(draws: Draws, x: np.ndarray, directions: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    if not draws.box.has_angles:
        return x @ directions
    return np.where(periodic, wrapped(draws.box, x) @ directions, (draws.centre + draws.centred(x)) @ directions)


def _axis(
    label: str, names: Sequence[str], eliminated: Mapping[str, np.ndarray], draws: Draws
) -> tuple[np.ndarray, float]:
    if label in names:
        return np.eye(len(names))[names.index(label)], 0.0
    if label in eliminated:
        return eliminated[label][:-1], -float(eliminated[label][-1])
    match = re.fullmatch(r"PC([1-9]\d*)", label)
    if not match or int(match[1]) > len(names):
        known = ", ".join([*names[:12], *list(eliminated)[:12]])
        raise InputError(f"There is no axis {label!r}. Choose from {known} or PC1 to PC{len(names)}.")
    direction = np.linalg.eigh(draws.covariance)[1][:, -int(match[1])]
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    return direction, float((draws.centre + draws.weights @ draws.centred(draws.x)) @ direction)
