"""The slopes of a narrow well's means: its series is solved again for each changed SDE."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.linear_noise import linear_noise
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import SMALL, Changes, Question, finite_step
from invdist.landscape.sensitivity.tangents import Tangent
from invdist.networks.series import GaussianPotential
from invdist.seeds import stream
from invdist.series.expansion import Expansion
from invdist.series.tilted_flux import tilted_errors
from invdist.simulation.sde import SDE

DEGREE = 6  # It leaves an error of order ε³ in a mean.
ORDER = 2  # The degrees that make up one order in ε. One alone may add next to nothing, however much is left.
BATCHES, DRAWS = 8, 512
SHORTER = 10  # Than the usual step. The draws are the same to either side, so a short one costs no precision.
LEAST_UNSEEN = 1e-4  # It covers that step's own error.
LONE_DRAW = 0.05  # A function lives in a tail that the draws miss, if one has such a share of its variance.
Refit = tuple[float, list[tuple[SDE, Expansion]]]  # A step and its two ends, or none if it loses the well.


@dataclass(frozen=True, eq=False)
class SeriesTangent(Tangent):
    """Central differences of the series, cut `lower` degrees short.

    Attributes:
        unseen: The error of log p in the bulk, by the true drift. It shows what no degree does, such as a kink.
    """

    refits: list[Refit]
    unseen: float
    lower: int

    follows_walls = True

    @staticmethod
    def answers(land: PassageQueries, question: Question) -> bool:
        return isinstance(land.density.network, GaussianPotential) and question.function is not None

    @classmethod
    def pair(cls, land: PassageQueries, changes: Changes) -> list[Tangent]:
        assert isinstance(land.density.network, GaussianPotential)
        refits = [_refit(land.density.network, changes, name) for name in changes.names]
        unseen = LEAST_UNSEEN
        for sde, series in refits[-1][1][:1]:
            probes = tilted_errors(series.potential(series.degree), sde, series.linear, 1.0, stream(0, "bulk"))
            unseen = max(unseen, float(probes.max()))
        return [cls(land, changes, refits, unseen, lower) for lower in (0, ORDER)]

    def __call__(self, x: Tensor) -> Tensor:
        columns = []
        for step, ends in self._potentials:
            heights = [potential(x) / potential.eps for potential, _ in ends]
            columns.append((heights[0] - heights[1]) / (2 * step) if ends else x[:, 0] * torch.nan)
        return torch.stack(columns, 1)

    @cached_property
    def _potentials(self) -> list[tuple[float, list[tuple[GaussianPotential, SDE]]]]:
        return [
            (step, [(series.potential(max(series.degree - self.lower, 2)), sde) for sde, series in ends])
            for step, ends in self.refits
        ]

    def slopes(self, question: Question) -> Estimate:
        """Carry the same normal draws to each changed density, which leaves next to no scatter but misses a jump."""
        assert question.function is not None
        engines = (torch.quasirandom.SobolEngine(self.land.dim, scramble=True, seed=seed) for seed in range(BATCHES))
        normal = torch.special.ndtri(torch.stack([each.draw(DRAWS // 2, dtype=torch.float64) for each in engines]))
        normal, found, network = torch.cat([normal, -normal], 1), [], self.land.density.network
        assert isinstance(network, GaussianPotential)
        values = question.function(self.changes.base.region.clamp(network.states(normal.flatten(0, 1))[0]))
        squares = (values - values.nanmean()).square().nan_to_num(0)
        if question.jumps or squares.max() >= LONE_DRAW * squares.sum():
            slopes, errors = super().slopes(replace(question, jumps=True))
            # Far up the side, log p is as much further off as the slope is larger.
            return Estimate(slopes, np.hypot(errors, self.unseen * np.nanmax(np.abs(slopes))))
        for step, ends in self._potentials:
            means = [_means(*end, normal, question.function) for end in ends]
            each = np.subtract(means[0], means[1]) / (2 * step) if ends else np.full(BATCHES, np.nan)
            found.append(
                (each.mean(), np.hypot(each.std(ddof=1) / BATCHES**0.5, self.unseen * float(squares.mean()) ** 0.5))
            )
        return Estimate(*np.transpose(found))


def _refit(potential: GaussianPotential, changes: Changes, name: str) -> Refit:
    trial = SMALL / changes.pace(name)
    moved, ends = linear_noise(changes.sde(name, trial), potential.mean, follow=False), []
    step = finite_step(0 if moved is None else float(moved.whitened(potential.mean).norm()) / trial) / SHORTER
    for sde in (changes.sde(name, step), changes.sde(name, -step)):
        if (linear := linear_noise(sde, potential.mean, follow=False)) is None:
            return step, []
        ends.append((sde, Expansion(sde, linear, min(potential.degree, DEGREE), potential.bend.numpy())))
    return step, ends


def _means(potential: GaussianPotential, sde: SDE, normal: Tensor, function: Callable[[Tensor], Tensor]) -> list[float]:
    """One for each batch of draws. A Cholesky factor carries them, since it changes smoothly with the parameters."""
    root = torch.linalg.inv(potential.whitening)
    w = normal.flatten(0, 1) @ (potential.whitening @ torch.linalg.cholesky(root @ root.T)).T
    x, stretch, _ = potential.states(w)
    log_weights = w.square().sum(1) / 2 - potential.height(w) + stretch.log().sum(1)
    inside = sde.region.clamp(x)
    weights = log_weights.where((inside == x).all(1), -torch.inf).view(BATCHES, -1).softmax(1)
    return (weights * function(inside).view_as(weights)).sum(1).tolist()
