"""Ridge regression on kernels at a few knots (Nyström's method), with the ridge chosen by leaving each point out."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.networks.kernel_drift import KernelDrift, kernel

ROUNDING = 1e-12  # Of an eigenvalue, against the largest.
RIDGES = 10 ** torch.arange(1, -12.1, -0.5, dtype=torch.float64)  # Against the largest eigenvalue.
ROWS_AT_ONCE = 4096


class Smoothed(NamedTuple):
    drift: KernelDrift
    misses: Tensor  # (n, d): each velocity less its prediction from the other points.
    ridges: Tensor


class KernelRidge:
    """Weighted least squares for an affine map, which is free, plus kernels, whose native norm is penalised.

    Args:
        x, weights: The (n, d) states and their weights.
        knots: (m, d) states.
        metric: Lengths are those of x @ metric.
    """

    def __init__(self, x: Tensor, weights: Tensor, knots: Tensor, metric: Tensor) -> None:
        self.x, self.weights, self.metric = x, weights, metric
        self.centre, self.spread = x.mean(0), x.std(0)
        self.knots = (knots - self.centre) @ metric
        values, vectors = torch.linalg.eigh(kernel(self.knots, self.knots))
        kept = values > ROUNDING * values[-1]
        whitening = vectors[:, kept] / values[kept].sqrt()
        affine = x.shape[1] + 1
        # Kernels are whitened before they are multiplied, since their Gram matrix would square the rounding.
        self.basis = torch.block_diag(torch.eye(affine).to(x), whitening)
        gram = sum((part.T * weights[rows]) @ part for rows, part in self._features())
        assert isinstance(gram, Tensor)
        # Change to features that are orthogonal under the weights, so that a ridge only rescales each.
        lines = torch.linalg.inv(torch.linalg.cholesky(gram[:affine, :affine] + ROUNDING * len(x) * self._eye())).T
        overlap = lines.T @ gram[:affine, affine:]
        values, vectors = torch.linalg.eigh(gram[affine:, affine:] - overlap.T @ overlap)
        self.basis = torch.block_diag(lines, whitening @ vectors)
        self.basis[:affine, affine:] = -lines @ overlap @ vectors
        self.sizes = torch.cat([values.new_ones(affine), values.clamp(min=0)])
        self.penalised = (torch.arange(len(self.sizes), device=x.device) >= affine) * values[-1].clamp(min=ROUNDING)

    def cross_validated(self, v: Tensor, axes: Tensor) -> Smoothed:
        """The fit to velocities v whose ridge along each of the axes best predicts the points that are left out."""
        features, targets = torch.cat([part for _, part in self._features()]), v @ axes
        moments = features.T @ (self.weights[:, None] * targets)
        gains = 1 / (self.sizes[:, None] + self.penalised[:, None] * RIDGES.to(v))
        leverages = self.weights[:, None] * (features.square() @ gains)
        misses, ridges = torch.empty_like(v), v.new_empty(v.shape[1])
        for k in range(v.shape[1]):
            each = (targets[:, k, None] - features @ (gains * moments[:, k, None])) / (1 - leverages).clamp(min=1e-6)
            best = int((self.weights @ each.square()).argmin())
            misses[:, k], ridges[k] = each[:, best], RIDGES[best]
        return Smoothed(self._drift(moments, ridges, axes), misses @ torch.linalg.inv(axes), ridges)

    def fitted(self, velocities: Tensor, ridges: Tensor, axes: Tensor) -> list[KernelDrift]:
        """A drift for each of the (k, n, d) sets of velocities."""
        moments = sum(
            part.T @ (self.weights[rows, None] * velocities[:, rows] @ axes) for rows, part in self._features()
        )
        assert isinstance(moments, Tensor)
        return [self._drift(each, ridges, axes) for each in moments]

    def _eye(self) -> Tensor:
        return torch.eye(self.x.shape[1] + 1).to(self.x)

    def _features(self) -> Iterator[tuple[slice, Tensor]]:
        for first in range(0, len(self.x), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            y = self.x[rows] - self.centre
            raw = torch.cat([torch.ones_like(y[:, :1]), y / self.spread, kernel(y @ self.metric, self.knots)], 1)
            yield rows, raw @ self.basis

    def _drift(self, moments: Tensor, ridges: Tensor, axes: Tensor) -> KernelDrift:
        shrunk = moments / (self.sizes[:, None] + self.penalised[:, None] * ridges)
        offset, slope, output = (self.basis @ shrunk @ torch.linalg.inv(axes)).split([1, len(axes), len(self.knots)])
        drift = KernelDrift(len(axes), len(self.knots)).to(axes.device)
        parts = {"centre": self.centre, "metric": self.metric, "knots": self.knots, "output": output}
        drift.load_state_dict(parts | {"offset": offset[0], "slope": slope / self.spread[:, None]})
        return drift


def spread_out(x: Tensor, metric: Tensor, count: int) -> Tensor:
    """So many of the states, each the farthest from those before it."""
    x, count = x[: 8 * count], min(count, len(x))
    u, rows = (x - x[0]) @ metric, [0]
    gaps = torch.full_like(u[:, 0], torch.inf)
    for _ in range(count - 1):
        gaps = gaps.minimum((u - u[rows[-1]]).square().sum(1))
        rows.append(int(gaps.argmax()))
    return x[rows]
