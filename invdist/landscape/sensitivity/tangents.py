"""Sensitivities from the tangent of U = −log p + constant, where its linearised equation can be solved."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from invdist.density.normalised import CHUNK, Particles
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.wells.topography import Basins

NUDGE = 1e-2  # Across a ridge, in its own widths.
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

    @staticmethod
    def extrapolation(question: Question) -> float:
        """Give the multiple of that difference by which the first one's slopes are best corrected."""
        return 0.0

    def __call__(self, x: Tensor) -> Tensor:
        """Compute ∂U/∂log θ at fixed states, but for a constant: (n, d) gives (n, changes)."""
        raise NotImplementedError

    def slopes(self, question: Question) -> Estimate:
        """Compute them for a probability, a barrier or a mean. The errors leave out the tangent's own."""
        return _from_tangent(self.land, self.changes, question, self)


def _from_tangent(land: PassageQueries, changes: Changes, question: Question, tangent: Tangent) -> Estimate:
    if (barrier := question.barrier) is not None and question.kind == "barrier":
        # V is stationary at both ends, so their own moves add nothing.
        bottom, top = tangent(torch.from_numpy(np.stack([land.wells()[barrier.source].position, barrier.position])))
        slopes = land.eps * (top - bottom)
        slopes[-1] += barrier.height  # V = εU
        return Estimate(slopes.numpy(), np.zeros(len(slopes)))
    particles = land.density.particles
    particles = Particles(*(part[particles.log_ratios.isfinite()] for part in particles))
    values = torch.cat([tangent(part) for part in particles.x.split(CHUNK)])
    if question.function is not None:
        observed = question.function(particles.x)
        slopes, errors = particles.mean(
            (observed - particles.mean(observed)[0])[:, None] * (particles.mean(values)[0] - values)
        )
        return Estimate(slopes.numpy(), errors.numpy())
    (well,), basins = question.wells, land.basins
    if "basins" not in changes.kept:
        changes.kept["basins"] = basins(particles.x)
    inside = changes.kept["basins"] == well
    # As the difference from the other wells, which keeps its digits when this one holds nearly everything.
    (own, own_error), (rest, rest_error) = (
        Particles(particles.x[rows], particles.log_ratios[rows]).mean(values[rows]) for rows in (inside, ~inside)
    )
    others, others_error = particles.mean((~inside).double())
    errors = (others * own_error.hypot(rest_error)).hypot(others_error * (rest - own))
    gained = _across_ridges(land, basins, well, tangent) / (
        1 - others if others < 0.5 else particles.weights[inside].sum()
    )
    errors = errors.hypot(gained * (LAPLACE_ERROR if land.dim > 1 else 0.01))
    return Estimate((others * (rest - own) + gained).numpy(), errors.numpy())


def _across_ridges(land: PassageQueries, basins: Basins, well: int, tangent: Tangent) -> Tensor:
    """The probability that a well gains as its ridges move. It matters only where the well is shallow."""
    surface, bottom = basins.surface, torch.from_numpy(land.wells()[well].position)[None]
    gained = 0 * tangent(bottom)[0]
    for saddle in (torch.from_numpy(b.position)[None] for b in land.barriers() if b.source == well):
        (curvatures,), (directions,) = surface.curvatures(saddle)
        if curvatures[0] >= 0 or (curvatures[1:] <= 0).any():
            continue
        width = (-curvatures[0]) ** -0.5
        step = width * directions[:, 0] * surface.spread
        if basins(surface.inside(saddle + 0.3 * step))[0] == well:
            step = -step
        behind, ahead = tangent(torch.cat([saddle - NUDGE * step, saddle + NUDGE * step]))
        shift = width * (ahead - behind) / (2 * NUDGE)  # Outward, in spreads.
        log_area = (math.tau / curvatures[1:]).log().sum() / 2 + surface.spread.log().sum()
        gained += shift * (land.log_prob(saddle)[0] + log_area).exp()
    return gained
