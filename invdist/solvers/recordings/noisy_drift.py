"""The drift and a constant noise, from the transitions of a noisy recording alone."""

import math
from dataclasses import dataclass

from torch import Tensor

from invdist.checks import Check
from invdist.datamodules.drift_data import NoisyData
from invdist.networks.drift import DriftNetwork
from invdist.objectives.drift.resampling import Resampler
from invdist.objectives.drift.residuals import Residuals
from invdist.objectives.noisy import FINAL_STEPS, MAX_STEPS, TransitionLikelihood
from invdist.seeds import stream
from invdist.solvers.loop import train
from invdist.solvers.supervision import Session
from invdist.trajectories.trajectories import Trajectories


@dataclass(frozen=True)
class NoisyFit:
    """A drift and a constant noise, from the transitions alone.

    Attributes:
        drift: Itô's.
        noise: εD.
        measurement_noise: Each variable's standard deviation; zero where none was detected.
        checks: Of the residuals.
        data: The transitions.
    """

    drift: DriftNetwork
    noise: Tensor
    measurement_noise: Tensor
    checks: list[Check]
    data: NoisyData
    _resampler: Resampler

    @property
    def residuals(self) -> Residuals:
        return self._resampler.residuals

    def fails(self, *names: str) -> bool:
        return any(check.name in names and not check.passed for check in self.checks)

    def resample(self, count: int, seed: int) -> list[tuple[DriftNetwork, Tensor]]:
        """The drift and εD that `count` bootstrap samples of whole trajectories would give."""
        return [self._resampler.draw(stream(seed, "resample", i)) for i in range(count)]


def fit_noisy_drift(
    trajectories: Trajectories, session: Session, seed: int, effort: float = 1.0, measured: bool = True
) -> NoisyFit:
    """The drift and the constant noise that make the transitions likeliest.

    Args:
        trajectories, session, seed: The data, where to checkpoint, and the seed.
        effort: More allows a wider network.
        measured: Whether to look for measurement noise.
    """
    data = NoisyData(trajectories, seed)
    objective = TransitionLikelihood(data, seed, effort, measured)
    stage = "noisy_drift" if measured else "noisy_drift of the recorded values"
    train(objective, data, session, stage, math.ceil(MAX_STEPS * max(effort, 1)) + FINAL_STEPS)
    residuals = Residuals(objective.best, data.transitions, data.follows, measured)
    regression = objective.regression(residuals, data.everything)
    resampler = Resampler(regression, residuals, data.group)
    return NoisyFit(objective.best, residuals.noise(), residuals.measurement_noise, residuals.checks(), data, resampler)
