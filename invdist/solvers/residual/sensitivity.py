"""The residual route's sensitivities: V's tangents solve the linearised equation, all with one factored matrix."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.portrait import Portrait, survey
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity import simulated
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.landscape.sensitivity.tangents import from_tangent
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.least_squares.sensitivity import for_sde, linearised
from invdist.seeds import stream
from invdist.solvers.residual.training import constraint_of

STEP = 1e-5  # In log θ. The residual is smooth in it, and is known to the last digit.
WIDER = 1.25  # The added units leave V as it is, and give its tangents room for shapes that V did not need.
LEAST_ERROR = 2e-4  # Of the largest. Both solutions share V, and with it the places of its wells and saddles.
PRECISION = 0.007  # Of the largest sensitivity, for what is left to simulation.


def slopes(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """V does not give a passage time, and its network cannot follow a wall that moves. Those are simulated."""
    if question.kind == "passage_time" or not isinstance(land.density.network, PotentialNetwork):
        return simulated.slopes(land, changes, question, PRECISION)
    return simulated.where_walls_move(land, changes, question, PRECISION, otherwise=_solved)


def _solved(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """Two solutions, with different points and different added units, give the error."""
    if "tangents" not in changes.kept:
        starts = torch.from_numpy(np.array([well.orbit[0] for well in (*land.attractors(), *land.wells())]))
        portrait = survey(changes.base, torch.cat([starts, land.density.particles.x[:64]]))
        changes.kept["tangents"] = [_Tangent.solved(land, changes, portrait, seed) for seed in range(2)]
    first, second = (from_tangent(land, changes, question, tangent) for tangent in changes.kept["tangents"])
    value = (first.value + second.value) / 2
    unsolved = (
        np.maximum(*(tangent.misfit for tangent in changes.kept["tangents"])) * np.abs(value)
        + LEAST_ERROR * np.abs(value).max()
    )
    return Estimate(value, np.sqrt(first.error**2 + (first.value - second.value) ** 2 + unsolved**2))


@dataclass(frozen=True, eq=False)
class _Tangent:
    """∂U/∂log θ, for each θ."""

    network: PotentialNetwork
    steps: Tensor  # (k, the network's parameters): their derivatives.
    misfit: np.ndarray  # (k,): the share of each change of the residuals that is left.
    eps: float

    @classmethod
    def solved(cls, land: PassageQueries, changes: Changes, portrait: Portrait, seed: int) -> "_Tangent":
        network = deepcopy(land.density.network)
        assert isinstance(network, PotentialNetwork)
        network.widen(round(WIDER * network.width), stream(seed, "tangent units"))
        constraint = constraint_of(network, changes.base, portrait, 7919 * (1 + seed))
        residuals = for_sde(constraint, changes.base).residuals(network.theta.data)
        model, solve = linearised(constraint, len(residuals))
        steps, misfit = [], []
        for name in changes.names:
            change = (for_sde(constraint, changes.sde(name, STEP)).residuals(network.theta.data) - residuals) / STEP
            steps.append(solve(change))
            misfit.append(float(((change + model.times(steps[-1])).norm() / change.norm()).nan_to_num(0)))
        return cls(network, torch.stack(steps), np.array(misfit), land.eps)

    def __call__(self, x: Tensor) -> Tensor:
        network, z = self.network, self.network.whiten(x)
        ones, nothing = z.new_ones(len(z)), z.new_zeros(z.shape[1], z.shape[1])
        blocks = zip(z.split(512), ones.split(512), strict=True)
        of_v = [
            network.jacobian(network.theta.data, z, nothing, one, 0 * z, 0 * one) @ self.steps.T for z, one in blocks
        ]
        tangents = network.energy * torch.cat(of_v)
        tangents[:, -1] -= network(x)  # U = V/ε
        return tangents / self.eps
