"""Fit the drift to the cells' velocities."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invdist.datamodules.snapshots import SnapshotData
from invdist.networks.kernel_drift import KernelDrift
from invdist.objectives.velocities import MAX_STEPS, VelocityRegression, outlier_weights
from invdist.optimisers.kernel_ridge import KernelRidge
from invdist.seeds import stream
from invdist.solvers.loop import train
from invdist.solvers.supervision import Session

RESAMPLES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class VelocityFit:
    """The drift, with what its checks and error bars need.

    Attributes:
        drift: Fitted to all the cells.
        blind: Fitted in the same way to those that are not held out.
        weights: Of each cell of `data`. An outlier's is near 0.
    """

    data: SnapshotData
    drift: KernelDrift
    blind: KernelDrift
    weights: Tensor
    regression: KernelRidge
    ridges: Tensor
    axes: Tensor

    def resample(self, count: int, seed: int) -> list[KernelDrift]:
        """Refit by the wild bootstrap: each cell's miss is added to its velocity again, with a random sign."""
        v, generator = self.data.v, stream(seed, "resampled velocities")
        misses, drifts = v - self.drift(self.data.x), list[KernelDrift]()
        for first in range(0, count, RESAMPLES_AT_ONCE):
            signs = 2 * torch.randint(2, (min(RESAMPLES_AT_ONCE, count - first), len(v), 1), generator=generator) - 1
            drifts += self.regression.fitted(v + signs * misses, self.ridges, self.axes)
        return drifts


def fit_velocities(states: Tensor, velocities: Tensor, session: Session, seed: int, effort: float) -> VelocityFit:
    """Choose the smoothness on some of the cells, and fit that drift to all of them."""
    data = SnapshotData(states, velocities, seed)
    objective = VelocityRegression(data, effort)
    train(objective, data, session, "drift", MAX_STEPS)
    searched = data.x[data.searched]

    def fitted(rows: slice, weights: Tensor) -> tuple[KernelDrift, KernelRidge, Tensor]:
        regression = objective.regression(data.x[rows], weights, searched)
        ridges = objective.ridges * len(searched) / len(weights)  # More cells outweigh the same penalty.
        return regression.fitted(data.v[None, rows], ridges, objective.axes)[0], regression, ridges

    blind = fitted(data.searched, objective.weights)[0]
    weights = outlier_weights(data.v - blind(data.x), data.neighbours)
    weights[data.searched] = objective.weights  # Theirs came from predictions that left each of them out.
    others = slice(data.held_out.stop, None)
    if len(data.x[others]) > len(searched):
        blind = fitted(others, weights[others])[0]
    drift, regression, ridges = fitted(slice(None), weights)
    return VelocityFit(data, drift, blind, weights, regression, ridges, objective.axes)
