"""Explicit time. A landscape needs autonomous equations, so inputs are frozen, at a given time or in the long run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.stiff_path import stiff_steps
from invdist.systems.expressions.expansion import TIME
from invdist.systems.expressions.graph import Graph, with_values
from invdist.systems.expressions.operations import COMPARISONS
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.parser import Expression
from invdist.systems.expressions.program import Program
from invdist.systems.reduction.events import FREEZE, Schedule, switch_times

_LADDER = torch.logspace(-6, 30, 721, dtype=torch.float64)  # Times, up to where 1/t is lost in rounding twice over.
_SETTLED = 1e-12  # Of all that a rate has changed: what it may still change over the last rungs.
_OSCILLATING = (
    "sin",
    "cos",
    "tan",
    "mod",
    "rem",
    "floor",
    "ceil",
)  # Samples of these can miss a narrow pulse for ever.
_EVALUATIONS = 100_000  # Of the drift, in following the inputs: some tens of seconds.


def as_time(time: Any, model: Model) -> float:
    """Infinite for the long run."""
    if time is None or str(time).strip().lower().lstrip("+.") in ("inf", "infinity", "∞"):
        return math.inf
    value = model.numbers(model.parsed(time, "time"), "time")
    if not value >= 0:
        raise InputError(f"time must be a number from 0 up, or inf for the long run, not {time!r:.40}.")
    return value


class Timeline:
    """What time does to a model, from 0 until it is frozen.

    Args:
        model: With the equations and the events.
        others: Expressions that are frozen with the drift, such as the entries of sigma.
        time: Infinite for the long run.
        start: The state at time 0.

    Attributes:
        model: The same, frozen.
        matters: Whether time changes anything. `notes` then say what was done.
        graph, nodes: The drift, not frozen. The graph's variables are the state, time, and what events change.
        jumping: The axes of the variables that events set.
    """

    def __init__(self, model: Model, others: Sequence[Expression], time: float, start: Tensor) -> None:
        self.model, self.notes, self.matters, self._start = model, [], False, start
        self.jumping: set[int] = set()
        expressions = [*model.equations.values(), *others]
        if not model.mentions_time(expressions):
            if time < math.inf:
                self.notes.append(f"The model does not depend on time, so time={time:g} changes nothing.")
            return
        expansion, dim = model.expansion(expressions), len(model.equations)
        self.graph, nodes = expansion.graph, [expansion.finite(expression) for expression in expressions]
        self.nodes, self._schedule = nodes[:dim], Schedule(model, time)
        self.jumping = {axis for stage in self._schedule.stages for axis in stage.jumps}
        values, explicit = self._schedule.stages[-1].values, dim in self.graph.variables(nodes)
        self.matters, self._end, moment = explicit or bool(model.events), time, time
        if time == math.inf:
            self._end, moment = _long_run(self.graph, nodes, start, values, expressions) if explicit else (0.0, 0.0)
            self._end = max(self._end, self._schedule.stages[-1].time)
        self.model = replace(model, frozen={TIME: moment} | dict(zip(model.inputs[1:], values, strict=False)))
        self.notes.append(self._note(time))

    def _note(self, time: float) -> str:
        if not self.matters:
            return "The model mentions time, but with these parameters its equations do not depend on it."
        settings = [f"{name} = {value:.6g}" for name, value in self.model.frozen.items() if name != TIME]
        after = f", with {', '.join(settings[:8])}" if settings else ""
        if time == math.inf:
            return f"This is the long run, after the model's inputs and timed events have settled{after}."
        return (
            f"Time is frozen at t = {time:g}{after}. This is the landscape that the system would reach if its inputs "
            "stayed as they are then, and not the distribution of the driven system."
        )

    def final_state(self, needed: bool) -> Tensor:
        """Where the noise-free model is when it is frozen, or when its inputs have settled.

        If that is only a hint, and not `needed`, less work is spent on it, and a failure gives the start.
        """
        try:
            return self._followed(_EVALUATIONS if needed else _EVALUATIONS // 20)
        except InputError:
            if needed:
                raise
            return self._start

    def _followed(self, budget: int) -> Tensor:
        program, x, stages = Program(self.graph.export(self.nodes)), self._start.numpy().copy(), self._schedule.stages
        spent, padding = 0, [0.0] * len(self.model.wieners)

        def rates(t: float, x: np.ndarray, values: list[float]) -> np.ndarray:
            nonlocal spent
            if (spent := spent + 1) > budget:
                raise self._lost()
            return program(torch.tensor([[*x, t, *values]], dtype=torch.float64))[0].numpy()

        for stage, end in zip(stages, [*(stage.time for stage in stages[1:]), self._end], strict=True):
            x, values = self._schedule.jumped(stage, x), [*stage.values, *padding]
            switches = switch_times(self.graph, self.nodes, len(x), values)[0]
            times = sorted({stage.time, end, *(t for t in switches if stage.time < t < end)})
            for a, b in zip(times, times[1:], strict=False):
                tolerance = 1e-11 * np.where(x != 0, np.abs(x), min(np.abs(x).max() or 1.0, 1.0))
                options = {"rtol": 1e-8, "atol": tolerance, "max_step": (b - a) / 50}
                *_, solver = stiff_steps(partial(rates, values=values), x, (a, b), **options)
                if solver.status == "failed" or not np.isfinite(x := solver.y).all():
                    raise self._lost()
        return torch.tensor(x)

    def _lost(self) -> InputError:
        return InputError(
            f"The model's inputs change its conserved totals, and it could not be followed until t = {self._end:g} to "
            "find them. Give an earlier time=, or switch the inputs off with parameters= and set initial=."
        )


def _long_run(
    graph: Graph, nodes: list[int], start: Tensor, values: list[float], expressions: Sequence[Expression]
) -> tuple[float, float]:
    """The time by which the nodes have settled, and the latest at which they can be evaluated."""
    dim = len(start)
    draws = torch.rand(8, dim, generator=stream(0, "long run"), dtype=torch.float64)
    states = torch.cat([draws[:4], start.where(start != 0, 1) * (0.5 + draws[4:])])
    inputs = torch.tensor(values + [1.0] * (graph.dim - dim - 1 - len(values)), dtype=torch.float64)

    def over_time(outputs: list[int]) -> Tensor:
        """(times, states, outputs)"""
        points = torch.cat([states, states[:, :1], inputs.expand(len(states), -1)], 1).repeat(len(_LADDER), 1)
        points[:, dim] = _LADDER.repeat_interleave(len(states))
        return Program(graph.export(outputs or [0]))(points).view(len(_LADDER), len(states), -1)

    rates = over_time(nodes)
    finite = rates.isfinite().all(2)
    rates, finite = rates[:, finite.any(0)], finite[:, finite.any(0)].all(1)
    last = int(finite.nonzero().max()) if finite.any() else 0  # exp(t)/(1 + exp(t)) overflows long after it settles.
    changes = (rates[: last + 1] - rates[last]).abs().nan_to_num(0, 0)
    moving = changes > _SETTLED * (changes.amax(0) + rates[last].abs())
    unsettled = moving[-4:].any(0).any(0)

    inner = graph.needed(nodes)
    tests = [index for index in inner if graph.nodes[index].operation in COMPARISONS]
    answers = over_time(tests)
    cyclic = [index for index in inner if graph.nodes[index].operation in _OSCILLATING]
    phases = over_time([graph.nodes[index].arguments[0] for index in cyclic])
    oscillating = {
        index for k, index in enumerate(cyclic) if ((phases[last] - phases[last - 4])[:, k].abs() > 1e-9).any()
    }
    late = Graph(graph.dim)
    held = {dim + k: value for k, value in enumerate([float(_LADDER[last]), *values])}
    limits = with_values(graph, nodes, late, held, lambda index, _: dim if index in oscillating else None)
    for expression, node, limit, changing in zip(expressions, nodes, limits, unsettled, strict=True):
        still_to_come = last < 4 or (answers[last] != answers[-1]).any()
        if changing or dim in late.variables([limit]) or (still_to_come and dim in graph.variables([node])):
            raise InputError(f"{expression.place}: this depends on explicit time, and does not settle. {FREEZE}")
    moved = moving.flatten(1).any(1).nonzero()
    settled = float(_LADDER[int(moved.max()) + 1]) if len(moved) else 0.0
    switches = switch_times(graph, nodes, dim, inputs.tolist())[0]  # A short pulse can fall between two rungs.
    return max([settled, *switches]), float(_LADDER[last])
