"""Marginal densities over variables or principal axes."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import ArrayLike

from invdist.box import Box
from invdist.density.histograms import Histogram
from invdist.density.normalised import PARTICLES, Density
from invdist.density.of_samples import blended_with_samples, error_by_level
from invdist.errors import InputError
from invdist.sampling.resampling import evenly_weighted
from invdist.sampling.samples import WeightedStates
from invdist.sampling.truncated import Mixture
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.memory import require_memory
from invdist.settings.validation import require_count

BINNING = 1e-3  # About the relative error of a bin's probability on a mesh, and the least that is claimed.
LEARNED_BIN = 0.04  # The usual relative error that a V which was learned from a simulation gives a high bin.
TAIL = 2e-5  # The probability that is left out at each end of an axis.
EFFECTIVE = 30_000  # Draws that are wanted. Chance then moves about 0.04 of a histogram that fills 300 bins.
FEW = 2**14
MOST_NUMBERS, MOST_BATCHES = 2**23, 8  # Bounds on their memory, 64 MB, and on their time.
WIDENING = 3.0  # Of a proposal along the axes of a marginal. Two of its deviations then reach 18ε.
MARGIN = 0.15  # Of the default range, beyond the outermost well or saddle.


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
        density: `density[i, j]` belongs to `centres[0][i]` and `centres[1][j]`. It is 0 where no draw came near.
        directions, offsets: (d, axes) and (axes,). Without angles, the axes' coordinates are x @ directions − offsets.
        periodic: Whether each axis is an angle.
        error: Each bin's standard error, of sampling or else of smoothing, which is wider where the draws are few.
            It covers the error of a V that was learned from a simulation, and leaves out that of any other V.
    """

    axes: tuple[str, ...]
    centres: tuple[np.ndarray, ...]
    density: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray
    periodic: tuple[bool, ...]
    error: np.ndarray
    _draws: Draws

    @property
    def frame(self) -> np.ndarray:
        """(axes, 2): the outer edges of the bins."""
        return np.array([(c[0] - (c[1] - c[0]) / 2, c[-1] + (c[1] - c[0]) / 2) for c in self.centres])

    def project(self, x: ArrayLike) -> np.ndarray:
        """States (n, d) in the coordinates of the axes."""
        return _coordinates(self._draws, np.asarray(x, dtype=float), self.directions, self.periodic) - self.offsets

    def learned_from(self, samples: WeightedStates | None) -> "Marginal":
        """Allow for the error of a V that was learned from a simulation, and lean on its states where they are many."""
        density, error = self.density, np.hypot(self.error, error_by_level(self.density, LEARNED_BIN))
        if samples is not None:
            edges = list(np.linspace(self.frame[:, 0], self.frame[:, 1], len(density) + 1).T)
            periods = self.periodic * (np.array(self._draws.box.periods) @ self.directions)
            density, error = blended_with_samples(density, error, samples, self.project(samples.x), edges, periods)
        return replace(self, density=density, error=error)

    def smoothed(self) -> np.ndarray:
        """`density`, which is smooth already."""
        return self.density


_DRAWS: WeakKeyDictionary[Density, Draws] = WeakKeyDictionary()
_FEW_DRAWS: WeakKeyDictionary[Density, Draws] = WeakKeyDictionary()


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
        kept = weights > 0
        _DRAWS[density] = Draws(density.support.wrap(x[kept]).numpy(), weights[kept].numpy(), density.support)
    return _DRAWS[density]


def few_draws(density: Density) -> Draws:
    """A sample for what should not wait for `draws_of`: a description of the wells, or a picture."""
    if density not in _FEW_DRAWS:
        with torch.no_grad():
            particles = density.draw(FEW, stream(0, "few draws"))
        box = density.support
        _FEW_DRAWS[density] = Draws(box.wrap(particles.x).numpy(), particles.weights.numpy(), box)
    return _FEW_DRAWS[density]


class Marginals:
    """The marginals of one density.

    Args:
        landmarks: (k, d): the wells and saddles, which a default range holds.
        over_passes: Makes a proposal that reaches over the saddles, if the density's own does not.
        rough: Whether to make do with a quarter of the draws, where their weights are even enough.
    """

    def __init__(
        self, density: Density, landmarks: np.ndarray, over_passes: Callable[[], Mixture | None], rough: bool = False
    ) -> None:
        self.rough = rough and 1 / np.square(few_draws(density).weights).sum() > FEW / 5
        self.density, self.landmarks, self.over_passes = density, landmarks, cache(over_passes)
        self._far_draws = lru_cache(maxsize=4)(self._far_draws)  # type: ignore[method-assign]

    @property
    def draws(self) -> Draws:
        return few_draws(self.density) if self.rough else draws_of(self.density)

    def __call__(
        self, names: Sequence[str], axes: Sequence[Any], bins: int, eliminated: Mapping[str, np.ndarray], frame: Any
    ) -> Marginal:
        """Compute a marginal over variables, eliminated ones, "PC1", "PC2"..., or vectors of coefficients."""
        if len(axes) not in (1, 2):
            raise InputError(f"A marginal is over one or two axes, such as marginal({names[0]!r}) or marginal('PC1').")
        if any(isinstance(a, np.ndarray) and (a.shape != (len(names),) or a.dtype.kind not in "iuf") for a in axes):
            raise InputError(f"An axis is a name, a number, or an array of {len(names)} real coefficients.")
        require_count("bins", bins, 2)
        require_memory(f"bins={bins:,}", 400 * int(bins) ** len(axes))
        given = None if frame is None else checked_range(frame, len(axes))
        draws, box = self.draws, self.density.support
        labels = tuple(names[int(a)] if isinstance(a, Integral) and 0 <= int(a) < len(names) else str(a) for a in axes)
        found = [
            (a, 0.0) if isinstance(a, np.ndarray) else _axis(label, names, eliminated, draws)
            for a, label in zip(axes, labels, strict=True)
        ]
        directions, offsets = np.column_stack([axis[0] for axis in found]), np.array([axis[1] for axis in found])
        variables = [names.index(label) for label in labels if label in names]
        periodic = tuple(label in names and bool(box.periodic[names.index(label)]) for label in labels)

        def project(x: np.ndarray) -> np.ndarray:
            return _coordinates(draws, x, directions, periodic) - offsets

        values, marks = project(draws.x), project(self.landmarks)
        frames = given or [
            self._frame(values[:, k], marks[:, k], names.index(label) if label in names else None)
            for k, label in enumerate(labels)
        ]
        edges = [np.histogram_bin_edges([], bins, ends) for ends in frames]
        periods = np.array([box.periods[names.index(label)] if label in names else 0 for label in labels])
        histogram = Histogram.of_draws(values, draws.weights, edges, periods)
        masses = self.density.binned(variables, edges) if len(set(variables)) == len(axes) else None
        if masses is not None:
            heights = masses / np.prod([edge[1] - edge[0] for edge in edges])
            histogram = Histogram(heights, (BINNING * heights) ** 2)
        elif box.dim <= dimensions.QUADRATURE and len(set(variables)) == len(axes):
            histogram = histogram.combined(Histogram.by_quadrature(self.density, variables, edges))
        elif bins > 2:
            widened = tuple(map(tuple, directions.T)) if given or len(axes) == 2 else ()
            if (far := self._far_draws(widened)) is not None:
                histogram = histogram.combined(Histogram.of_draws(project(far[0]), far[1], edges, periods))
        centres = tuple((edge[1:] + edge[:-1]) / 2 for edge in edges)
        closed = [math.isclose(high - low, period) for (low, high), period in zip(frames, periods, strict=True)]
        smooth = histogram.smoothed(closed) if masses is None else histogram.heights
        one_draw = np.square(draws.weights).sum() / np.prod([edge[1] - edge[0] for edge in edges])
        error = np.maximum(
            histogram.errors(closed, one_draw * (masses is None)), np.abs(smooth - histogram.heights) / 2
        )
        error = np.maximum(error, BINNING * smooth)
        return Marginal(labels, centres, smooth, directions, offsets, periodic, error, draws)

    def _frame(self, values: np.ndarray, marks: np.ndarray, variable: int | None) -> tuple[float, float]:
        box, weights = self.density.support, self.draws.weights
        least, most = (
            (-np.inf, np.inf) if variable is None else (box.lower[variable].item(), box.upper[variable].item())
        )
        if variable is not None and box.periodic[variable]:
            return least, most
        low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
        margin = MARGIN * np.ptp(marks) if len(marks) else 0
        return max(min([low, *(marks - margin)]), least), min(max([high, *(marks + margin)]), most)

    @torch.no_grad()
    def _far_draws(self, directions: tuple[tuple[float, ...], ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """States and their weights, from over the passes and from far up the wells' sides along these directions."""
        density, proposal = self.density, self.over_passes()
        if directions and isinstance(density.proposal, Mixture):
            proposal = density.proposal if proposal is None else proposal.joined(density.proposal, 0.5)
        if proposal is None:
            return None
        if directions:
            proposal = proposal.widened(torch.tensor(directions, dtype=torch.float64).T, WIDENING)
        count = FEW if self.rough else PARTICLES
        x, log_ratios = Density(density.network, density.eps, proposal, density.bottom).draw(
            count, stream(0, "far draws")
        )
        weights = (log_ratios - (density.log_normaliser.value + math.log(count))).exp()
        return density.support.wrap(x).numpy(), weights.numpy()


def checked_range(given: Any, count: int) -> tuple[tuple[float, float], ...]:
    """A (low, high) for each axis."""
    try:
        ends = np.array(given, dtype=float).reshape(count, 2)
    except (TypeError, ValueError):
        ends = np.full((count, 2), np.nan)
    if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise InputError(f"range must be a (low, high) for each of the {count} axes, not {given!r:.60}.")
    return tuple(map(tuple, ends.tolist()))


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
