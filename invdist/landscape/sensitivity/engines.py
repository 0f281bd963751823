"""The two engines of a slope: the linearised equation where V's form allows it, and else a simulation."""

import numpy as np

from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity import simulated
from invdist.landscape.sensitivity.mesh_tangent import MeshTangent
from invdist.landscape.sensitivity.network_tangent import NetworkTangent
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.landscape.sensitivity.series_tangent import SeriesTangent
from invdist.landscape.sensitivity.tangents import Tangent
from invdist.landscape.solution import Trait

TANGENTS: tuple[type[Tangent], ...] = (MeshTangent, NetworkTangent, SeriesTangent)
FINE = 0.007  # What a simulation aims at, as a share of the largest slope, where V itself is precise.
LEAST_ERROR = 2e-4  # Of the largest slope. Both tangents share V, and with it the places of its wells and saddles.


@np.errstate(all="ignore")
def slopes(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """Compute the derivatives of one quantity in the logarithm of each of `changes.names`, with their errors."""
    precision = simulated.PRECISION if Trait.ROUGH_GRADIENT in land.traits else FINE
    if (kind := next((kind for kind in TANGENTS if kind.answers(land, question)), None)) is None:
        return simulated.slopes(land, changes, question, precision)
    moving = [name for name in changes.names if changes.moves_walls(name) and not kind.follows_walls]
    fixed = changes.among([name for name in changes.names if name not in moving])
    found = dict(zip(fixed.names, np.transpose(_solved(kind, land, fixed, question)), strict=True))
    if moving:
        rest = simulated.slopes(land, changes.among(moving), question, precision)
        found |= dict(zip(moving, np.transpose(rest), strict=False))
    return Estimate(*np.transpose([found[name] for name in changes.names]))


def _solved(kind: type[Tangent], land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """The difference between two solutions of the linearised equation gives the error."""
    if "tangents" not in changes.kept:
        changes.kept["tangents"] = kind.pair(land, changes)
    better, other = changes.kept["tangents"]
    first, second = better.slopes(question), other.slopes(question)
    difference = first.value - second.value
    value = first.value + better.extrapolation(question) * difference
    least = LEAST_ERROR * np.nanmax(np.abs(value))
    return Estimate(value, np.sqrt(first.error**2 + (better.widening * difference) ** 2 + least**2))
