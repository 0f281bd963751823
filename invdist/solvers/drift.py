"""Fit the drift to noise-free trajectories."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from invdist.checks import Check
from invdist.datamodules.drift_data import TransitionData
from invdist.networks.drift import DriftNetwork
from invdist.objectives.partially_known_dynamics import MAX_STEPS, TRUSTED_ERROR, PartiallyKnownDynamics
from invdist.solvers.inputs import Recorded
from invdist.solvers.loop import train
from invdist.solvers.problem import Problem
from invdist.solvers.supervision import Session
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import HELD_OUT_EVERY


@dataclass(frozen=True)
class DriftFit:
    drift: DriftNetwork
    checks: list[Check]
    error: float = 0.0  # Relative, on the data that were held out.


def fit_drift(
    trajectories: Trajectories, session: Session, seed: int, effort: float = 1.0, stage: str = "drift"
) -> DriftFit:
    """The drift whose flow carries each state to the next. More `effort` buys accuracy with time."""
    data = TransitionData(trajectories, seed)
    objective = PartiallyKnownDynamics(data, seed, effort)
    train(objective, data, session, stage, math.ceil(MAX_STEPS * max(effort, 1)))
    advice = (
        "The fitted drift mispredicts trajectories that it was not fitted to. Record more trajectories, with shorter "
        "steps and more digits, or raise the effort; if the data are noisy, use mode=noisy."
    )
    checks = [
        Check.at_most(
            "held-out error of the drift",
            objective.progress["best"],
            TRUSTED_ERROR,
            advice,
            meaning="The fitted drift's relative error on data that it was not fitted to",
        )
    ]
    if trajectories.dim > 1:
        advice = "A few curves do not show the drift between them. Record trajectories from many different starts."
        checks.append(
            Check(
                "trajectories",
                data.count,
                HELD_OUT_EVERY,
                data.count >= HELD_OUT_EVERY,
                advice,
                meaning="The number of recorded trajectories",
                is_floor=True,
            )
        )
    return DriftFit(objective.best, checks, objective.progress["best"])


def from_trajectories(
    data: Recorded, diffusion: Tensor, eps: float, effort: float, seed: int, session: Session, stage: str = "drift"
) -> Problem:
    fitted = fit_drift(data.trajectories, session, seed, effort, stage)
    problem = data.problem("trajectory", fitted.drift, diffusion, eps, seed)
    return replace(problem, checks=fitted.checks, drift_error=fitted.error)
