"""The noise-free flow of a field: following it, and finding where it rests."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from invdist.angles import embedded
from invdist.box import Box
from invdist.sampling.cells import representatives
from invdist.seeds import stream
from invdist.settings.compiled import is_worth_compiling
from invdist.simulation.derivatives import jacobian, jacobian_by_differences, newton, spectral_radii
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.simulation.tape import tape_of

TOLERANCE = 2e-5  # Local error of a step, in widths of the box.
FAR = 1e3  # A state this many widths away has escaped.
LONGEST_TURN = 0.04  # Of an angle in one step, in periods. A steady rotation has no error to limit its step.
FEW_TARGETS = 25  # Up to so many, torch takes distances from differences, which keeps their digits.
LONG = 400  # So many steps in torch take as long as compiled code takes to load.
LENIENCE = 20  # Of the stiff pair, which is an order lower, and would else need three times the steps for a cycle.


class Flow:
    """Lengths are in widths of the box and times in 1/rate, so that nothing depends on the user's units.

    Paths are continuous, so their angles run on past the period. Given the drift's `graph`, the steps are compiled.
    """

    def __init__(self, drift: Drift, box: Box, rate: float | None = None, graph: dict[str, Any] | None = None) -> None:
        self.drift, self.box, self.graph = drift, box, graph
        self.rate = rate or self._typical_rate()

    @classmethod
    def of(cls, sde: SDE, box: Box | None = None, rate: float | None = None) -> Self:
        """Follow an SDE's drift, by default on its region."""
        is_ito = sde.noise is None or not sde.noise.stratonovich
        return cls(sde.drift, box or sde.region, rate, sde.graph if is_ito else None)

    def _typical_rate(self) -> float:
        x = self.box.uniform(128, stream(0, "rate"))
        radii = spectral_radii(self.drift, x)
        speed = (self.drift(x) / self.box.widths).norm(dim=1).nanmedian()
        return float(radii.median() if len(radii) else 0) or float(speed.nan_to_num(0)) or 1.0

    def field(self, x: Tensor) -> Tensor:
        """The drift, slowed to a stop at the walls so that states slide along them."""
        return projected_on_walls(self.drift, self.box, 0.05 / self.rate)(x)

    def distance(self, x: Tensor, targets: Tensor) -> Tensor:
        """Measure the distance from each state to the nearest target."""
        points, marks = self.embedded(x), self.embedded(targets)
        if len(marks) <= FEW_TARGETS:
            return torch.cdist(points, marks).amin(1)
        lengths, parts = marks.square().sum(1), points.split(256)  # Each part's products stay in the cache.
        nearest = torch.cat([torch.addmm(lengths, part, marks.T, alpha=-2).amin(1) for part in parts])
        return (nearest + points.square().sum(1)).clamp(min=0).sqrt()

    def embedded(self, x: Tensor) -> Tensor:
        """Points whose plain distances are those of the states."""
        return embedded(x, self.box.centre, self.box.widths, self.box.periods)

    def escaped(self, x: Tensor) -> Tensor:
        return ~(self.embedded(x).abs() < FAR).all(1)

    def follow(self, x: Tensor, steps: int, tolerance: float = TOLERANCE) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the states and their times. Each state has its own adaptive step."""
        dt = x.new_full((len(x), 1), 0.05 / self.rate)
        time = torch.zeros_like(dt)
        centre, widths = self.box.centre, self.box.widths
        k1 = self.field(x)
        for _ in range(steps):
            moved, k4, miss = self._step(x, k1, dt)
            size = widths + self.box.shortest(x - centre).abs()
            error = (miss / size).abs().amax(1, keepdim=True) / tolerance
            if self.box.has_angles:
                turn = ((moved - x) / widths)[:, self.box.periodic].abs().amax(1, keepdim=True)
                error = error.maximum((turn / LONGEST_TURN) ** 3)
            accept = (error <= 1) & (size < 2 * FAR * widths).all(1, keepdim=True)
            x, k1, time = moved.where(accept, x), k4.where(accept, k1), time + dt * accept
            dt = (dt * (0.9 * error.nan_to_num(1e9) ** (-1 / 3)).clamp(0.2, 3)).clamp(max=1e6 / self.rate)
            yield x, time[:, 0]

    def _step(self, x: Tensor, k1: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new states, the field there, and the error, by Bogacki and Shampine's pair."""
        k2 = self.field(x + dt / 2 * k1)
        k3 = self.field(x + 0.75 * dt * k2)
        moved = x + dt / 9 * (2 * k1 + 3 * k2 + 4 * k3)
        k4 = self.field(moved)
        return moved, k4, dt / 72 * (6 * k2 - 5 * k1 + 8 * k3 - 9 * k4)

    def advance(self, x: Tensor, steps: int, tolerance: float = TOLERANCE) -> Tensor:
        if self._is_compiled(steps):
            return self._compiled(x, steps, 1, tolerance)[0][:, 0]
        for state, _ in self.follow(x, steps, tolerance):
            x = state
        return x

    def trace(self, x: Tensor, steps: int, tolerance: float = TOLERANCE) -> tuple[Tensor, Tensor]:
        """The paths (n, steps, d) and their times (n, steps)."""
        if self._is_compiled(steps):
            return self._compiled(x, steps, steps, tolerance)
        states, times = zip(*self.follow(x, steps, tolerance), strict=True)
        return torch.stack(states, 1), torch.stack(times, 1)

    def _is_compiled(self, steps: int) -> bool:
        is_costly = is_worth_compiling(self.box.dim) or steps > LONG or len(self.box.cuts) > 0
        return self.graph is not None and is_costly

    def _compiled(self, x: Tensor, steps: int, kept: int, tolerance: float) -> tuple[Tensor, Tensor]:
        from invdist.simulation.flow_kernel import follow  # Numba takes a while to import.

        paths, times = follow(self._field, np.array(x.numpy(), order="C"), steps, kept, tolerance, self.rate, 2 * FAR)
        return torch.from_numpy(paths), torch.from_numpy(times)

    @cached_property
    def _field(self) -> Any:
        from invdist.simulation.flow_kernel import Field

        assert self.graph is not None
        box, reach = self.box, 0.05 / self.rate if self.box.has_walls else 0.0
        turns = (LONGEST_TURN * box.widths).where(box.periodic, torch.inf)
        arrays = [np.array(part.numpy(), order="C") for part in (*box.limits, box.cuts, box.centre, box.widths, turns)]
        return Field._make([*tape_of(box.dim, self.graph), *arrays[:3], reach, *arrays[3:]])

    def rest_points(self, x: Tensor, iterations: int = 15, isolated: bool = False) -> tuple[Tensor, Tensor]:
        """Find the distinct zeros of the field that Newton's method reaches from x, and the Jacobians there.

        Unless they must be `isolated`, any state counts that is slow beside the flow's usual rate.
        """
        x, moves = newton(self.field, x, iterations, self.box)
        misses, limit = (moves, 1e-8) if isolated else (self.field(x), 1e-9 * self.rate)
        still = (misses / self.box.widths).abs().amax(1) < limit
        x = self.box.wrap(self.distinct(x[still & ~self.escaped(x)], 1e-4))
        slopes = jacobian(self.field, x)[1]
        finite = slopes.isfinite().all(2).all(1)
        return x[finite], slopes[finite]

    def distinct(self, x: Tensor, radius: float) -> Tensor:
        points = self.embedded(x)
        return x[representatives(torch.cdist(points, points) <= radius).unique()]


class StiffFlow(Flow):
    """By Shampine and Reichelt's Rosenbrock pair, whose steps need not resolve the fastest rate."""

    def _is_compiled(self, steps: int) -> bool:
        return False

    def _step(self, x: Tensor, k1: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slopes = jacobian_by_differences(self.field, x, 1e-3 * self.box.widths)
        inverse = torch.linalg.inv_ex(torch.eye(x.shape[1]) - dt[:, :, None] / (2 + 2**0.5) * slopes)[0]

        def solved(b: Tensor) -> Tensor:
            return (inverse @ b[:, :, None])[:, :, 0]

        first = solved(k1)
        half_way = self.field(x + dt / 2 * first)
        second = solved(half_way - first) + first
        end = self.field(moved := x + dt * second)
        third = solved(end - (6 + 2**0.5) * (second - half_way) - 2 * (first - k1))
        return moved, end, dt / 6 * (first - 2 * second + third) / LENIENCE


def evenly(paths: Tensor, spread: Tensor, count: int) -> Tensor:
    """`count` points at equal distances along each of (k, nodes, d) paths."""
    lengths = (paths.diff(dim=1) / spread).norm(dim=2)
    travelled = torch.nn.functional.pad(lengths.cumsum(1), (1, 0))
    wanted = travelled[:, -1:] * torch.linspace(0, 1, count, dtype=paths.dtype)
    piece = (torch.searchsorted(travelled, wanted) - 1).clamp(0, lengths.shape[1] - 1)
    fraction = ((wanted - travelled.gather(1, piece)) / lengths.gather(1, piece)).nan_to_num(0, 0, 0).clamp(0, 1)
    rows = torch.arange(len(paths))[:, None]
    return paths[rows, piece].lerp(paths[rows, piece + 1], fraction[:, :, None])


def projected_on_walls(drift: Drift, box: Box, reach: float) -> Drift:
    """The drift, slowed to a stop over the last `reach` of time before a wall."""
    if not box.has_walls:
        return drift
    return lambda x: (box.clamp(x + reach * drift(box.clamp(x))) - x) / reach
