"""The mesh route's V: the cubic spline through its values at the nodes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor, nn

from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import log_volumes
from invdist.meshes.grid import Grid
from invdist.meshes.solution import MeshSolution, filled
from invdist.networks.stored import StoredNetwork

ORDER = 4
EDGE = 0.03  # Beyond the grid V gains ε within this share of its width.


class MeshPotential(StoredNetwork):
    """V(x) = energy · Σ θ B(s), in the coordinates s of a chart.

    Args:
        cells: Along each axis.
        periodic: Whether each is an angle.
        walls: How many the chart has.

    Attributes:
        change: What the last coarser mesh would add to θ. It bounds the error.
        solved: Whether each node took part. Elsewhere V is a rough guess that keeps rising.
        depth: The level, in ε, up to which V was wanted.
    """

    energy: Tensor
    depth: Tensor
    edges: Tensor  # Those of all the axes, one after the other.
    walls: Tensor
    logarithmic: Tensor
    solved: Tensor
    change: Tensor

    def __init__(self, cells: Sequence[int], periodic: Sequence[bool], walls: int) -> None:
        super().__init__()
        self.cells, self.periodic, dim = list(cells), list(periodic), len(cells)
        self.sizes = [count + (ORDER - 1 if circle else 1) for count, circle in zip(cells, periodic, strict=True)]
        nodes, size = int(np.prod(np.add(cells, 1) - np.array(periodic))), int(np.prod(self.sizes))
        shapes = {"energy": (), "depth": (), "edges": (sum(cells) + dim,), "walls": (walls, dim + 1), "change": (size,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("logarithmic", torch.zeros(dim, 2, dtype=torch.bool))
        self.register_buffer("solved", torch.zeros(nodes, dtype=torch.bool))
        self.theta = nn.Parameter(torch.zeros(size, dtype=torch.float64), requires_grad=False)

    @classmethod
    def of(cls, chart: Chart, fine: MeshSolution, coarse: MeshSolution, eps: float) -> "MeshPotential":
        grid = fine.grid
        self = cls([len(edges) - 1 for edges in grid.edges], grid.periodic, len(chart.walls))
        self.energy, self.depth = torch.tensor([eps, fine.depth], dtype=torch.float64)
        self.edges, self.solved = torch.from_numpy(np.concatenate(grid.edges)), torch.from_numpy(fine.solved)
        self.walls, self.logarithmic = chart.walls, chart.logarithmic
        heights = fine.u + log_volumes(chart, grid.points)
        self.theta.data = self.through(filled(grid, heights, fine.solved, heights) if chart.walls.any() else heights)
        self.change = self.through((coarse.on(grid) - fine.u).clip(-5, 5))
        return self

    def shape(self) -> dict[str, Any]:
        return {"cells": self.cells, "periodic": self.periodic, "walls": len(self.walls)}

    @cached_property
    def chart(self) -> Chart:
        return Chart(self.walls, self.logarithmic)

    @cached_property
    def grid(self) -> Grid:
        edges = self.edges.split([count + 1 for count in self.cells])
        return Grid(tuple(part.numpy() for part in edges), tuple(self.periodic))

    def through(self, values: np.ndarray) -> Tensor:
        """The θ of the spline through these values at the nodes."""
        values = values.reshape(self.grid.shape)
        for axis in range(self.grid.dim):
            values = np.moveaxis(self.grid.spline(values, axis).c, 0, axis)
        return torch.from_numpy(values.flatten())

    def on_axes(self, axes: Sequence[np.ndarray], theta: Tensor | None = None, slope: int | None = None) -> np.ndarray:
        """The spline, flattened, on the product of these coordinates; or its slope along one axis."""
        values = (self.theta if theta is None else theta).detach().numpy().reshape(self.sizes)
        for axis, (knots, nodes) in enumerate(zip(self._knots, axes, strict=True)):
            values = BSpline(knots, values, ORDER - 1, axis=axis)(nodes, nu=int(axis == slope))
        return values.ravel()

    def solution(self, grid: Grid, theta: Tensor | None = None) -> MeshSolution:
        """Evaluate U on any grid of the same box."""
        u = self.on_axes(grid.axes, theta) - log_volumes(self.chart, grid.points)
        return MeshSolution(grid, u - u.min(), self.solved.numpy()[self.grid.nearest(grid.points)], float(self.depth))

    def forward(self, x: Tensor) -> Tensor:
        return self.energy * self.at(self.chart.coordinates(x) if len(self.walls) else x)

    def at(self, s: Tensor, theta: Tensor | None = None) -> Tensor:
        """V/ε at (n, d) coordinates; or the spline of another θ, with no fence."""
        first, weights, fence = torch.zeros(len(s), dtype=torch.long), [], s.new_zeros(len(s))
        for axis, (column, (breaks, pieces)) in enumerate(zip(s.unbind(1), self._pieces, strict=True)):
            low, high = self.grid.bounds[axis].tolist()
            inside = low + (column - low).remainder(high - low) if self.periodic[axis] else column.clamp(low, high)
            if not self.periodic[axis] and theta is None:
                beyond = (column - inside) / (EDGE * (high - low))
                # Towards a wall at infinity V stays level, as p may rise there.
                beyond = beyond.clamp(
                    *(0 if log else side for log, side in zip(self._logs[axis], (-1e9, 1e9), strict=True))
                )
                fence = fence + beyond.square()
            interval = torch.bucketize(inside.detach().contiguous(), breaks[1:-1])
            t, (constant, linear, square, cube) = (inside - breaks[interval])[:, None], pieces[interval].unbind(1)
            first = first * self.sizes[axis] + interval
            weights.append(((cube * t + square) * t + linear) * t + constant)
        values = (self.theta if theta is None else theta)[first[:, None] + self._block]
        for weight in reversed(weights):
            values = (values.view(len(s), values.shape[1] // ORDER, ORDER) * weight[:, None]).sum(2)
        return values[:, 0] + fence

    @cached_property
    def _logs(self) -> list[list[bool]]:
        return self.logarithmic.tolist()

    @cached_property
    def _knots(self) -> list[np.ndarray]:
        lines = [Grid((edges,), (circle,)) for edges, circle in zip(self.grid.edges, self.periodic, strict=True)]
        return [line.spline(np.zeros(line.size), 0).t for line in lines]

    @cached_property
    @torch.inference_mode(False)
    def _block(self) -> Tensor:
        """The places in θ of the splines that are nonzero at a point, from the first of them."""
        return torch.from_numpy(np.ravel_multi_index(tuple(np.indices([ORDER] * len(self.sizes))), self.sizes).ravel())

    @cached_property
    @torch.inference_mode(False)
    def _pieces(self) -> list[tuple[Tensor, Tensor]]:
        """For each axis, the distinct knots, and the (intervals, powers, splines) polynomials that start at each."""
        found = []
        for knots in self._knots:
            breaks, shares = knots[ORDER - 1 : 1 - ORDER], (np.arange(ORDER) + 0.5) / ORDER
            gaps = np.diff(breaks)[:, None]
            values = BSpline.design_matrix((breaks[:-1, None] + gaps * shares).ravel(), knots, ORDER - 1).data
            powers = np.linalg.solve(np.vander(shares, increasing=True), values.reshape(-1, ORDER, ORDER))
            found.append(
                (torch.from_numpy(breaks.copy()), torch.from_numpy(powers / (gaps ** np.arange(ORDER))[..., None]))
            )
        return found
