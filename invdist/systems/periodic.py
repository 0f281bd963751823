"""Whether a drift repeats itself in a variable, and how one that is written for a single period is made to."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.noise import StateNoise
from invdist.simulation.steps import Drift
from invdist.systems.expressions.graph import Graph, copied, imported

_TOLERANCE = 2e-3  # Of a function's range. It lets 6.28 stand for 2π in a sine.
_DIPS = 12  # Shifts that are looked at closely. Higher harmonics make dips before the true period.


def seams(drift: Drift, noise: StateNoise | None, space: Box, x: Tensor, names: Sequence[str]) -> list[int]:
    """The periodic axes along which the drift or D is written for one period only, and has to be repeated.

    It must then be the same at both ends. If it has another period of its own, the domain is taken for a mistake.
    """
    functions = {"drift": drift} | ({"noise": noise.diffusion} if noise else {})
    found = set()
    for axis in space.periodic.nonzero()[:, 0].tolist():
        name, period = names[axis], float(space.widths[axis])
        ends = x.index_fill(1, torch.tensor(axis), float(space.lower[axis]))
        for title, function in functions.items():
            if _mismatch(function, x, axis, period) <= _TOLERANCE:
                continue
            own = _least_period(function, x[:8], axis)
            if own or _mismatch(function, ends, axis, period) > _TOLERANCE:
                remedy = f"Its period is {own:.7g}" if own else f"Write it with sin, cos or mod of {name}"
                raise InputError(
                    f"{name} is periodic, with a domain {period:.7g} long, but the {title} does not repeat after "
                    f"that. {remedy}, and make the domain of {name} one period."
                )
            found.add(axis)
    return sorted(found)


def wrapped_variables(graph: Graph, space: Box, axes: Sequence[int]) -> list[int]:
    """A node for each variable of the space, in which those along the axes are brought into their period."""
    nodes = list(range(space.dim))
    for axis in axes:
        lower, period = float(space.lower[axis]), graph.constant(float(space.widths[axis]))
        nodes[axis] = graph.linear(lower, [(graph.apply("mod", graph.linear(-lower, [(axis, 1.0)]), period), 1.0)])
    return nodes


def repeated(formula: Any, space: Box, axes: Sequence[int]) -> Any:
    """An expression graph or a Python function, with its values on the domain repeated along the axes."""
    if callable(formula):
        return partial(_on_one_period, formula, space)
    if not isinstance(formula, dict) or "nodes" not in formula:
        return formula
    graph = Graph(space.dim)
    return formula | graph.export(copied(*imported(formula), graph, wrapped_variables(graph, space, axes)))


def _on_one_period(function: Callable[[Any], Any], space: Box, x: Any) -> Any:
    return function(space.wrap(x) if isinstance(x, Tensor) else space.wrap(torch.from_numpy(x)).numpy())


def apparent_periods(drift: Drift, x: Tensor) -> dict[int, float]:
    """The least period along each axis that has one, between 1e-3 and 1e4, judged from the states `x`."""
    periods = {axis: _least_period(drift, x, axis) for axis in range(x.shape[1])}
    return {axis: period for axis, period in periods.items() if period}


@torch.no_grad()
def _mismatch(function: Callable[[Tensor], Tensor], x: Tensor, axis: int, shift: float) -> float:
    """The mean change under the shift, as a share of what the variable changes on the way."""
    unit = torch.eye(x.shape[1], dtype=torch.float64)[axis]
    here, there, *between = (function(x + share * shift * unit).flatten(1) for share in (0, 1, 0.23, 0.41, 0.67))
    spread = torch.stack([here, there, *between]).std(0).nanmean(0)
    change = (there - here).abs().nanmean(0)
    return float((change / (4 * spread + 1e-9 * here.abs().nanmean(0))).nan_to_num(0).max())


@torch.no_grad()
def _least_period(function: Callable[[Tensor], Tensor], x: Tensor, axis: int) -> float | None:
    """A period is a shift at which the difference from the unshifted values falls back to zero."""
    unit = torch.eye(x.shape[1], dtype=torch.float64)[axis]
    x = x + unit * torch.linspace(-3.1, 4.7, len(x), dtype=torch.float64)[:, None]
    here = function(x).flatten()

    def changes(shifts: Tensor) -> Tensor:
        return (function((x + shifts[:, None, None] * unit).flatten(0, 1)).reshape(len(shifts), -1) - here).abs()

    # What repeats is no larger far away than near by, which rules out most variables at little cost.
    near, far = changes(torch.logspace(-3, 4, 32, dtype=torch.float64)), changes(torch.tensor([1e7, -1e7]).double())
    scales = near.amax(0)
    if not scales.any() or not (far <= 10 * scales + 1e-6 * scales.max()).all():
        return None
    weights = (scales > 1e-9 * scales.max()) / scales.clamp(min=1e-300)
    shifts = torch.logspace(-3, 4, 2048, dtype=torch.float64)
    errors = changes(shifts) @ weights
    dips = (
        (errors[1:-1] < errors[:-2]) & (errors[1:-1] <= errors[2:]) & (errors[1:-1] < 0.2 * errors.cummax(0)[0][1:-1])
    )
    for k in dips.nonzero()[:_DIPS, 0].tolist():
        low, high = float(shifts[k]), float(shifts[k + 2])
        for _ in range(12):  # Each pass narrows the interval eightfold.
            grid = torch.linspace(low, high, 17, dtype=torch.float64)
            best = int((changes(grid) @ weights).argmin().clamp(1, 15))
            low, high = float(grid[best - 1]), float(grid[best + 1])
        period = (low + high) / 2
        if (changes(torch.tensor([period, -3 * period], dtype=torch.float64)) @ weights).max() < 1e-6 * errors.max():
            return next((p for p in (2 * math.pi, math.pi) if math.isclose(p, period)), float(f"{period:.10g}"))
    return None
