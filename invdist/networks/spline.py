"""A potential that is linear in its parameters: tensor products of cubic B-splines, for one to three variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor, nn

from invdist.networks.stored import StoredNetwork

ORDER = 4  # Cubic pieces, of which so many are nonzero at any point of an axis.
EDGE = 0.03  # Beyond the knots V gains ε within this share of their span, so that it confines whatever its slope.


class SplinePotential(StoredNetwork):
    """V(x) = energy · Σ θ B(z), with z = (x − centre) axes. Each axis of z has its own knots, and may be a circle.

    Args:
        intervals: Between the knots of each axis.
        periodic: For each axis, whether its last knot is its first.
    """

    centre: Tensor
    axes: Tensor
    energy: Tensor
    knots: Tensor  # (d, intervals + 1)
    pieces: Tensor  # (d, intervals, powers, splines): the polynomials in the position within an interval.

    def __init__(self, intervals: int, periodic: Sequence[bool]) -> None:
        super().__init__()
        self.intervals, self.periodic, dim = intervals, list(periodic), len(periodic)
        self.sizes = [intervals + (ORDER - 1) * (not circle) for circle in periodic]
        shapes = {"centre": (dim,), "axes": (dim, dim), "energy": (), "knots": (dim, intervals + 1)}
        for name, shape in (shapes | {"pieces": (dim, intervals, ORDER, ORDER)}).items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.theta = nn.Parameter(torch.zeros(int(np.prod(self.sizes)), dtype=torch.float64), requires_grad=False)

    @classmethod
    def on(cls, centre: Tensor, axes: Tensor, knots: Tensor, periodic: Sequence[bool]) -> "SplinePotential":
        """The flat potential on these knots."""
        self = cls(knots.shape[1] - 1, periodic)
        self.centre, self.axes, self.knots = centre, axes, knots
        self.pieces = torch.stack([_pieces(row.numpy(), circle) for row, circle in zip(knots, periodic, strict=True)])
        return self

    def shape(self) -> dict[str, Any]:
        return {"intervals": self.intervals, "periodic": self.periodic}

    def whiten(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.axes

    def forward(self, x: Tensor) -> Tensor:
        z = self.whiten(x)
        index, weights = z.new_zeros(len(z), 1, dtype=torch.long), z.new_ones(len(z), 1)
        fence = z.new_zeros(len(z))
        for axis, (size, column) in enumerate(zip(self.sizes, z.unbind(1), strict=True)):
            splines, values = self._local(axis, column)
            index = (index[:, :, None] * size + splines[:, None]).flatten(1)
            weights = (weights[:, :, None] * values[:, None]).flatten(1)
            if not self.periodic[axis]:
                low, high = self.knots[axis, 0], self.knots[axis, -1]
                fence = fence + ((column - column.clamp(low, high)) / (EDGE * (high - low))).square()
        return self.energy * ((self.theta[index] * weights).sum(1) + fence)

    def basis(self, axis: int, z: Tensor, derivative: int = 0) -> Tensor:
        """(n, splines): one axis's splines, or a derivative of them, at points between its knots."""
        splines, values = self._local(axis, z, derivative)
        return z.new_zeros(len(z), self.sizes[axis]).scatter_add(1, splines, values)

    def _local(self, axis: int, z: Tensor, derivative: int = 0) -> tuple[Tensor, Tensor]:
        """The numbers and the values of the splines that are nonzero at each z. Beyond the knots they stay level."""
        knots = self.knots[axis]
        low, high = knots[0], knots[-1]
        z = low + (z - low).remainder(high - low) if self.periodic[axis] else z.clamp(low, high)
        interval = (torch.bucketize(z.detach().contiguous(), knots) - 1).clamp(0, self.intervals - 1)
        width = (knots[interval + 1] - knots[interval])[:, None]
        t, powers = (z - knots[interval])[:, None] / width, list(self.pieces[axis, interval].unbind(1))
        for _ in range(derivative):
            powers = [k * power / width for k, power in enumerate(powers)][1:]
        values = powers.pop()
        while powers:
            values = values * t + powers.pop()
        return (interval[:, None] + torch.arange(ORDER, device=z.device)) % self.sizes[axis], values


def _pieces(knots: np.ndarray, periodic: bool) -> Tensor:
    """Each spline on each interval as a polynomial, from its values at four points there."""
    gaps, extra = np.diff(knots), ORDER - 1
    before, after = (gaps[-extra:], gaps[:extra]) if periodic else (np.full(extra, gaps[0]), np.full(extra, gaps[-1]))
    extended = np.concatenate([knots[0] - before[::-1].cumsum()[::-1], knots, knots[-1] + after.cumsum()])
    t = (np.arange(ORDER) + 0.5) / ORDER
    values = BSpline.design_matrix((knots[:-1, None] + gaps[:, None] * t).ravel(), extended, extra).data
    return torch.from_numpy(np.linalg.solve(np.vander(t, increasing=True), values.reshape(-1, ORDER, ORDER)))
