"""The drift that is learned from snapshots: a sum of kernels, which gives way to a pull back beyond the cells."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from invdist.networks.spline import SplinePotential
from invdist.networks.stored import StoredNetwork

SHARPNESS = 2  # Of the edge, against the tails of the Gaussians that cover the cells.
CACHED = 2**16  # Entries of a matrix of kernels that stay in the processor's cache.
ROWS = 512  # States at once, for the same reason.


def kernel(u: Tensor, knots: Tensor) -> Tensor:
    """(n, m): the inverse multiquadric 1 / sqrt(1 + |u − knot|²)."""
    left = torch.cat([u, u.square().sum(1, keepdim=True), torch.ones_like(u[:, :1])], 1)
    right = torch.cat([-2 * knots, torch.ones_like(knots[:, :1]), 1 + knots.square().sum(1, keepdim=True)], 1)
    return (left @ right.T).rsqrt()


class KernelDrift(StoredNetwork):
    """f(x) = offset + (x − centre) slope + kernel((x − centre) metric, knots) output.

    Args:
        dim, width: The numbers of variables and of knots.
    """

    centre: Tensor
    metric: Tensor
    knots: Tensor
    offset: Tensor
    slope: Tensor
    output: Tensor

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        shapes = {"centre": (dim,), "offset": (dim,), "metric": (dim, dim), "slope": (dim, dim)}
        for name, shape in (shapes | {"knots": (width, dim), "output": (width, dim)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def shape(self) -> dict[str, Any]:
        return {"dim": len(self.centre), "width": len(self.knots)}

    def forward(self, x: Tensor) -> Tensor:
        y = x - self.centre
        parts = (y @ self.metric).split(CACHED // len(self.knots))
        return self.offset + y @ self.slope + torch.cat([kernel(u, self.knots) @ self.output for u in parts])


class CellRegion(StoredNetwork):
    """Where the cells are: the level log Σ exp(height − (x − mean)ᵀ precision (x − mean) / 2) is 0 at their edge.

    Args:
        dim, patches: The numbers of variables and of Gaussians.
    """

    centre: Tensor
    means: Tensor  # From the centre.
    precisions: Tensor
    heights: Tensor

    def __init__(self, dim: int, patches: int) -> None:
        super().__init__()
        shapes = {"centre": (dim,), "means": (patches, dim), "precisions": (patches, dim, dim), "heights": (patches,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def shape(self) -> dict[str, Any]:
        return {"dim": len(self.centre), "patches": len(self.means)}

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self._level(part - self.centre)[0] for part in x.split(ROWS)])

    def log_inside(self, x: Tensor) -> Tensor:
        """log s, where s falls from 1 among the cells to 0 beyond their edge."""
        return logsigmoid(SHARPNESS * self(x))

    def level_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y = x - self.centre
        level, shares = self._level(y)
        curvature = (shares @ self.precisions.flatten(1)).view(-1, *self.precisions.shape[1:])
        return level, shares @ self._pulls() - (curvature * y[:, None]).sum(2)

    def _pulls(self) -> Tensor:
        return (self.precisions @ self.means[:, :, None])[:, :, 0]

    def _level(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The level, and each patch's share in it."""
        pulls = self._pulls()
        logs = torch.addmm(self.heights - (pulls * self.means).sum(1) / 2, y, pulls.T)
        logs = torch.addmm(logs, (y[:, :, None] * y[:, None]).flatten(1), self.precisions.flatten(1).T, alpha=-0.5)
        top = logs.detach().amax(1, keepdim=True)
        parts = (logs - top).clamp(min=-60).exp()  # Denormal numbers would slow the processor down.
        total = parts.sum(1, keepdim=True)
        return (top + total.log())[:, 0], parts / total


class ConfinedDrift(StoredNetwork):
    """s f + aD ∇log s, where s falls from 1 among the cells to 0 beyond their edge.

    With a = ε the second term alone has the invariant density s: it is a soft reflecting wall. `wall` is aD.
    """

    wall: Tensor

    def __init__(self, dim: int, width: int, patches: int) -> None:
        super().__init__()
        self.fitted, self.cell_region = KernelDrift(dim, width), CellRegion(dim, patches)
        self.register_buffer("wall", torch.zeros(dim, dim, dtype=torch.float64))

    @classmethod
    def of(cls, fitted: KernelDrift, cell_region: CellRegion, wall: Tensor) -> "ConfinedDrift":
        drift = cls(len(wall), 0, 0)
        drift.fitted, drift.cell_region, drift.wall = fitted, cell_region, wall
        return drift

    def shape(self) -> dict[str, Any]:
        return self.fitted.shape() | self.cell_region.shape()

    def forward(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1]).double()
        return torch.cat([self._confined(part) for part in rows.split(ROWS)]).view(x.shape).to(x.dtype)

    def without_wall(self, x: Tensor) -> Tensor:
        """s f."""
        return self.cell_region.log_inside(x)[:, None].exp() * self.fitted(x)

    def _confined(self, x: Tensor) -> Tensor:
        level, gradient = self.cell_region.level_and_gradient(x)
        inside = (SHARPNESS * level[:, None]).sigmoid()
        return inside * self.fitted(x) + (1 - inside) * SHARPNESS * gradient @ self.wall


class WalledPotential(StoredNetwork):
    """V = −strength · log s + kernel((x − centre) metric, knots) output, with the s of a `ConfinedDrift`."""

    centre: Tensor
    metric: Tensor
    knots: Tensor
    output: Tensor
    strength: Tensor

    def __init__(self, dim: int, width: int, patches: int) -> None:
        super().__init__()
        self.cell_region = CellRegion(dim, patches)
        shapes = {"centre": (dim,), "metric": (dim, dim), "knots": (width, dim), "output": (width,), "strength": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def shape(self) -> dict[str, Any]:
        return {"width": len(self.knots)} | self.cell_region.shape()

    def forward(self, x: Tensor) -> Tensor:
        parts = ((x - self.centre) @ self.metric).split(CACHED // len(self.knots))
        smooth = torch.cat([kernel(u, self.knots) @ self.output for u in parts])
        return smooth - self.strength * self.cell_region.log_inside(x)


class WalledSpline(SplinePotential):
    """V = −strength · log s + a spline, with the s of a `ConfinedDrift`."""

    strength: Tensor

    def __init__(self, intervals: int, periodic: Sequence[bool], patches: int = 0) -> None:
        super().__init__(intervals, periodic)
        self.cell_region = CellRegion(len(periodic), patches)
        self.register_buffer("strength", torch.zeros((), dtype=torch.float64))

    def shape(self) -> dict[str, Any]:
        return super().shape() | {"patches": len(self.cell_region.means)}

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) - self.strength * self.cell_region.log_inside(x)
