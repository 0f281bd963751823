"""The drift as a regression of noisy velocities on their states."""

import math
from typing import Any

import scipy.stats
import torch
from torch import Tensor

from invdist.datamodules.snapshots import SnapshotData
from invdist.networks.kernel_drift import KernelDrift, kernel
from invdist.objectives.base import Objective
from invdist.optimisers.kernel_ridge import KernelRidge, Smoothed, spread_out

MAX_STEPS = 16
FIRST_KNOTS, MOST_KNOTS = 128, 1024
GAIN = 0.002  # The share of the error that a change must save. More knots slow everything that follows.
# A miss has half the weight where its square is so many times one that Gaussian errors make so seldom. Real errors
# are skewed and have heavier tails, and cutting those would bias the mean.
LENIENCE, RARE = 3, 1e-4


class VelocityRegression(Objective):
    """Minimises Σ w |f(x) − v|² plus a ridge, with weights w that set outliers aside.

    Each step tries longer and shorter kernels, a metric that follows the drift's own bends, and twice the knots. It
    keeps what better predicts each cell from the others, and ends once nothing does.

    Attributes:
        metric, width, ridges: The smoothness: the kernels' lengths, their number, and the ridge along each of `axes`.
        weights: Of the searched cells.
    """

    gauges = ("knots",)
    metric: Tensor
    axes: Tensor
    ridges: Tensor
    weights: Tensor
    width: Tensor

    def __init__(self, data: SnapshotData, effort: float = 1.0) -> None:
        super().__init__()
        self.automatic_optimization, self.searched = False, data.searched
        x, v = data.x[data.searched], data.v[data.searched]
        self.most_knots = min(round(MOST_KNOTS * effort), len(x))
        # The neighbours' median is a first prediction that no outlier can spoil.
        neighbours = data.neighbours[data.searched] - data.searched.start
        weights = outlier_weights(v - v[neighbours].median(1).values, neighbours)
        self.register_buffer("weights", weights)
        self.register_buffer("metric", torch.diag(1 / x.std(0)) / math.sqrt(x.shape[1]))
        self.register_buffer("axes", _bent_axes(x, v, weights))
        self.register_buffer("ridges", torch.ones_like(x[0]))
        self.register_buffer("width", torch.tensor(min(FIRST_KNOTS, self.most_knots)))

    def configure_optimizers(self) -> None:
        return None

    @torch.no_grad()
    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], _: int) -> dict[str, Any]:
        x, v, neighbours = (part[self.searched] for part in batch)
        best = self._smoothed(x, v, self.metric, int(self.width))
        start = self._error(best)

        def improves(metric: Tensor, width: int) -> bool:
            nonlocal best
            trial = self._smoothed(x, v, metric, width)
            if better := self._error(trial) < (1 - GAIN) * self._error(best):
                best, self.metric, self.width = trial, metric, self.width.new_tensor(width)
            return better

        if x.shape[1] > 1:
            improves(self._adapted_metric(best.drift, x), int(self.width))
        if not improves(self.metric / 2, int(self.width)):
            improves(self.metric * 2, int(self.width))
        if self.width < self.most_knots:
            improves(self.metric, min(2 * int(self.width), self.most_knots))
        error, weights = self._error(best), outlier_weights(best.misses, neighbours - self.searched.start)
        self.finished = error == start and float((weights - self.weights).abs().mean()) < 0.005
        self.weights, self.ridges = weights, best.ridges
        return {"loss": x.new_tensor(error), "knots": self.width}

    def regression(self, x: Tensor, weights: Tensor, knots_among: Tensor) -> KernelRidge:
        """The least-squares problem on any cells, with the chosen kernels."""
        return KernelRidge(x, weights, spread_out(knots_among, self.metric, int(self.width)), self.metric)

    def _smoothed(self, x: Tensor, v: Tensor, metric: Tensor, width: int) -> Smoothed:
        return KernelRidge(x, self.weights, spread_out(x, metric, width), metric).cross_validated(v, self.axes)

    def _error(self, fit: Smoothed) -> float:
        return float(self.weights @ fit.misses.square().sum(1) / self.weights.sum())

    def _adapted_metric(self, drift: KernelDrift, x: Tensor) -> Tensor:
        """Of the same size, but shortest in the directions along which the drift's Jacobian varies most."""
        spread, u = x.std(0), (x[:1000] - drift.centre) @ drift.metric
        cubes = kernel(u, drift.knots) ** 3
        moments = (cubes @ (drift.knots[:, :, None] * drift.output[:, None]).flatten(1)).view(len(u), *self.axes.shape)
        slopes = (spread[:, None] * drift.metric) @ (moments - u[:, :, None] * (cubes @ drift.output)[:, None])
        slopes = slopes - slopes.mean(0)
        values, vectors = torch.linalg.eigh((slopes @ slopes.mT).mean(0))
        if not values[-1] > 0:
            return self.metric
        root = vectors * (values / values[-1]).clamp(min=1e-6).sqrt()
        return root * (spread[:, None] * self.metric).norm() / root.norm() / spread[:, None]


def outlier_weights(misses: Tensor, neighbours: Tensor) -> Tensor:
    """Near 1, but falling to 0 for a miss that is far larger than those of the cell's neighbours."""
    dim, tiny = misses.shape[1], torch.finfo(misses.dtype).tiny ** 0.25
    scale = misses.abs().median(0).values.maximum(0.1 * misses.abs().quantile(0.75, 0)).clamp(min=tiny)
    squares = (misses / scale).square().sum(1)
    usual = squares[neighbours].median(1).values.clamp(min=1)
    limit = LENIENCE * scipy.stats.chi2.isf(RARE, dim) / scipy.stats.chi2.median(dim)
    return 1 / (1 + (squares / (limit * usual)) ** 3)


def _bent_axes(x: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """The principal axes of what an affine drift leaves. Those along which it leaves only noise get a large ridge."""
    root = weights.sqrt()[:, None]
    lines = root * torch.cat([(x - x.mean(0)) / x.std(0), torch.ones_like(x[:, :1])], 1)
    rest = root * v - lines @ (torch.linalg.pinv(lines) @ (root * v))
    return torch.linalg.eigh(rest.T @ rest).eigenvectors.contiguous()
