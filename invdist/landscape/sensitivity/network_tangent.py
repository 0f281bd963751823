"""The tangent of a network's V, by least squares on the linearised residual, with one factored matrix."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.collocation_points import tail
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import SMALL, Changes, Question
from invdist.landscape.sensitivity.tangents import Tangent
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.least_squares.constraint import Constraint
from invdist.objectives.least_squares.sensitivity import for_sde, linearised
from invdist.objectives.posing import constraint_of
from invdist.seeds import stream

LEAST_MISFIT = 3e-4  # The points that it was solved on show less than there is.
ROUNDING = 1e-5  # A change that is smaller than this, beside the largest, is V's own residual.
WIDER = 1.25  # The added units leave V as it is, and give its tangents room for shapes that V did not need.


@dataclass(frozen=True, eq=False)
class NetworkTangent(Tangent):
    """The two of a pair have different points, added units and steps in log θ."""

    network: PotentialNetwork
    steps: Tensor  # (k, the network's parameters): their derivatives.
    misfit: np.ndarray  # (k,): the share of each change of the residuals that is left.

    @staticmethod
    def answers(land: PassageQueries, question: Question) -> bool:
        return isinstance(land.density.network, PotentialNetwork) and question.kind != "passage_time"

    @classmethod
    def pair(cls, land: PassageQueries, changes: Changes) -> list[Tangent]:
        starts = torch.from_numpy(np.array([well.orbit[0] for well in (*land.attractors(), *land.wells())]))
        portrait = find_phase_portrait(changes.base, torch.cat([starts, land.density.particles.x[:64]]))
        return [cls._solved(land, changes, portrait, seed) for seed in range(2)]

    @classmethod
    def _solved(cls, land: PassageQueries, changes: Changes, portrait: PhasePortrait, seed: int) -> "NetworkTangent":
        network = deepcopy(land.density.network)
        assert isinstance(network, PotentialNetwork)
        network.widen(round(WIDER * network.width), stream(seed, "tangent units"))
        constraint = constraint_of(network, changes.base, portrait, 7919 * (1 + seed)).tempered(network.theta.data)
        residuals = for_sde(constraint, changes.base).residuals(network.theta.data)
        model, solve = linearised(constraint, len(residuals))
        steps, made, left = [], [], []
        for name in changes.names:
            pair = changes.pair(name, step := SMALL * (1 + seed) / changes.pace(name))
            lowered, raised = (for_sde(constraint, sde).residuals(network.theta.data) for sde in pair)
            change = (raised - lowered) / (2 * step)
            steps.append(solve(change))
            made.append(change / changes.pace(name))
            left.append((change + model.times(steps[-1])) / changes.pace(name))
        misfit = _misfit(constraint, torch.stack(made), torch.stack(left))
        return cls(land, changes, network, torch.stack(steps), misfit)

    def extrapolation(self, question: Question) -> float:
        """Both are equally good, so their mean is taken."""
        return -0.5

    def __call__(self, x: Tensor) -> Tensor:
        network, z = self.network, self.network.whiten(x)
        tangents = network.energy * torch.cat([network.value_changes(part, self.steps) for part in z.split(1024)])
        tangents[:, -1] -= network(x)  # U = V/ε
        return tangents / self.land.eps

    def slopes(self, question: Question) -> Estimate:
        value, error = super().slopes(question)
        # A large tangent misses by more, even where its effect cancels, as it does for a shift of all the wells.
        paces = np.array([self.changes.pace(name) for name in self.changes.names])
        usual = np.nanmax(np.abs(value) / paces) * paces
        return Estimate(value, np.hypot(error, np.hypot(self.misfit, LEAST_MISFIT) * usual))


def _misfit(constraint: Constraint, made: Tensor, left: Tensor) -> np.ndarray:
    """Compute the share of the (k, rows) changes that is left: on all rows, or if more, where the probability is."""
    heights = (constraint.previous - constraint.previous.min()) / constraint.equation.eps
    bulk = (heights < tail(constraint.equation.network.dim)).nonzero()[:, 0]
    sizes = made.norm(dim=1)
    overall = left.norm(dim=1) / sizes.clamp(min=ROUNDING * sizes.max())
    in_bulk = left[:, bulk].norm(dim=1) / made[:, bulk].norm(dim=1).max().clamp(min=ROUNDING * sizes.max())
    return overall.maximum(in_bulk).nan_to_num(0).numpy()
