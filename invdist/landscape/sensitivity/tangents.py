"""Sensitivities from the tangent of U = −log p + constant, where its linearised equation can be solved."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from invdist.density.expectations import error_of_weights
from invdist.density.normalised import CHUNK, PARTICLES, Particles
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.seeds import stream
from invdist.wells.topography import Basins

NUDGE = 1e-2  # Across a ridge, in its own widths.
PRECISION, MOST_BATCHES = 0.01, 16  # Of a mean's largest slope, where the function jumps and few draws may see it.
LAPLACE_ERROR = 0.3  # Of a ridge's probability from the curvatures at its saddle, beyond one variable.


@dataclass(frozen=True, eq=False)
class Tangent:
    """One solution of the linearised equation, for each of the changes. Each form of V has its subclass.

    Attributes:
        follows_walls: Whether it holds for a parameter that moves a wall.
    """

    land: PassageQueries
    changes: Changes

    follows_walls: ClassVar[bool] = False

    @staticmethod
    def answers(land: PassageQueries, question: Question) -> bool:
        """Tell whether V has this form, and the form gives this kind of slope."""
        raise NotImplementedError

    @classmethod
    def pair(cls, land: PassageQueries, changes: Changes) -> list["Tangent"]:
        """Solve twice, the better way first, so that the difference shows the error."""
        raise NotImplementedError

    def extrapolation(self, question: Question) -> float:
        """Give the multiple of that difference by which the first one's slopes are best corrected."""
        return 0.0

    @property
    def widening(self) -> float:
        """The first one's error, over that difference."""
        return 1.0

    def __call__(self, x: Tensor) -> Tensor:
        """Compute ∂U/∂log θ at fixed states, but for a constant: (n, d) gives (n, changes)."""
        raise NotImplementedError

    def in_cells(self, x: Tensor) -> Tensor:
        """Compute the same at the states of `Density.labelled`, each of which may stand for a cell."""
        return torch.cat([self(part) for part in x.split(CHUNK)])

    def at_stationary(self, x: Tensor) -> Tensor:
        """Compute the change of U's value at its minima or saddles. Where U is smooth, their own moves add nothing."""
        return self(x)

    def beside(self, x: Tensor, offset: Tensor) -> Tensor:
        """Give two states at which the tangent and ∇U can be believed: at least this far behind x, and ahead."""
        return torch.cat([x - offset, x + offset])

    def slopes(self, question: Question) -> Estimate:
        """Compute them for a probability, a barrier or a mean. The errors leave out the tangent's own."""
        if question.function is not None:
            return _of_mean(self, question)
        return _of_barrier(self, question) if question.kind == "barrier" else _of_probability(self, question.wells[0])


def _of_barrier(tangent: Tangent, question: Question) -> Estimate:
    land, barrier = tangent.land, question.barrier
    assert barrier is not None
    ends = torch.from_numpy(np.stack([land.wells()[barrier.source].position, barrier.position]))
    slopes = land.eps * tangent.at_stationary(ends).diff(dim=0)[0]
    slopes[-1] += barrier.height  # V = εU
    return Estimate(slopes.numpy(), np.zeros(len(slopes)))


def _of_mean(tangent: Tangent, question: Question) -> Estimate:
    """Compute minus the covariance of the function with the tangent, which needs no slope of the function."""
    assert question.function is not None
    density, generator, found = tangent.land.density, stream(0, "slopes of a mean"), list[tuple[Tensor, ...]]()
    for batch in range(MOST_BATCHES if question.jumps else 1):
        x, log_ratios = density.draw(PARTICLES, generator) if batch else density.particles
        x, log_ratios = x[log_ratios.isfinite()], log_ratios[log_ratios.isfinite()]
        values = torch.cat([tangent(part) for part in x.split(CHUNK)])
        found.append((log_ratios, tangent.land.basins.nearest(x), question.function(x), values))
        log_ratios, wells, observed, values = map(torch.cat, zip(*found, strict=True))
        mean = Particles(x, log_ratios).mean
        observed = observed - observed[log_ratios.argmax()]  # A function that is seldom anything else keeps its digits.
        slopes, errors = mean(terms := (observed - mean(observed)[0])[:, None] * (mean(values)[0] - values))
        terms = log_ratios.softmax(0)[:, None] * (terms - slopes)
        of_weights = error_of_weights(terms, wells, tangent.land.log_odds_errors)
        if (errors < (PRECISION * slopes.abs().max()).maximum(of_weights / 2)).all():
            break
    return Estimate(slopes.numpy(), errors.hypot(of_weights).numpy())


def _of_probability(tangent: Tangent, well: int) -> Estimate:
    """Compare the tangent's means in the well and in the others, which keeps the digits of any rarity."""
    land, kept = tangent.land, tangent.changes.kept
    if "labelled" not in kept:
        kept["labelled"] = land.density.labelled(land.density.particles, land.basins)
    x, log_ratios, labels, exact = kept["labelled"]
    values, means, variances = tangent.in_cells(x).nan_to_num(0, 0, 0), [], x.new_zeros(())
    for rows in (labels == well, labels != well):
        weights = log_ratios.where(rows, -math.inf).softmax(0)
        means.append(weights @ values)
        variances = variances + (weights[:, None] * (values - means[-1]))[exact:].square().sum(0)
    odds = log_ratios[labels == well].logsumexp(0) - log_ratios[labels != well].logsumexp(0)
    slopes = (-odds).sigmoid() * (means[1] - means[0])
    of_weights = odds.sigmoid() * (land.log_odds_errors[well] + (0 if exact else 2 / len(x) ** 0.5))
    gained = _across_ridges(land, land.basins, well, tangent, torch.nn.functional.logsigmoid(odds))
    errors = ((-odds).sigmoid() * variances.sqrt()).hypot(of_weights * slopes)
    return Estimate((slopes + gained).numpy(), errors.hypot(gained * (LAPLACE_ERROR if land.dim > 1 else 0.01)).numpy())


def _across_ridges(land: PassageQueries, basins: Basins, well: int, tangent: Tangent, log_mass: Tensor) -> Tensor:
    """Compute the share that a well gains as its ridges move. It matters only where the well is shallow."""
    surface, bottom = basins.surface, torch.from_numpy(land.wells()[well].position)[None]
    gained = 0 * tangent(bottom)[0]
    for saddle in (torch.from_numpy(b.position)[None] for b in land.barriers() if b.source == well):
        (curvatures,), (directions,) = surface.curvatures(saddle)
        if curvatures[0] >= 0 or (curvatures[1:] <= 0).any():
            continue
        width = (-curvatures[0]) ** -0.5
        step = width * directions[:, 0] * surface.spread
        if basins(surface.inside(tangent.beside(saddle, 0.3 * step)[1:]))[0] == well:
            step = -step
        sides = tangent.beside(saddle, NUDGE * step)
        fall = -(surface.gradient(sides).diff(dim=0) * step / surface.spread).sum() / width
        shift = tangent(sides).diff(dim=0)[0] / fall  # Outward, in spreads.
        log_area = (math.tau / curvatures[1:]).log().sum() / 2 + surface.spread.log().sum()
        gained += shift * (land.log_prob(saddle)[0] + log_area - log_mass).exp()
    return gained
