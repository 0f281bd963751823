"""Timed events, run through in order. Events that the state triggers are refused."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.expressions.graph import Graph, as_linear, with_values
from invdist.systems.expressions.operations import COMPARISONS
from invdist.systems.expressions.parsed_model import Event, Model
from invdist.systems.expressions.parser import Expression
from invdist.systems.expressions.program import Program

FREEZE = "Freeze it at a moment of your choice with time=, as in time=0 (system.time=0 on the command line)."
_SCAN = 20_000  # Times at which a trigger is tried, when those at which it turns cannot be solved for.


@dataclass
class Period:
    """From `time` on, the parameters that events change have these `values`.

    The variables in `jumps` are set at its start, each by an output of the schedule's program at the given inputs.
    """

    time: float
    values: list[float]
    jumps: dict[int, tuple[int, list[float]]] = field(default_factory=dict)


class Schedule:
    """The `stages` between a model's events, from time 0 to `end`, which may be infinite."""

    def __init__(self, model: Model, end: float) -> None:
        self._model, self._dim, self._events = model, len(model.equations), model.events
        starts = [Expression((name,), f"The value of {name}") for name in model.inputs[1:]]
        at_start = replace(model, events=[]).expansion(starts)
        self.stages = [Period(0.0, [at_start.number(start) for start in starts])]
        if not self._events:
            return
        parts = [part for e in self._events for part in (e.trigger, e.delay, e.priority, *e.assignments.values())]
        expansion = model.expansion(parts)
        self._graph, self._nodes = expansion.graph, [expansion.finite(part) for part in parts]
        # Each event's outputs are its trigger, delay and priority, and then its assignments.
        self._first = np.cumsum([0, *(3 + len(event.assignments) for event in self._events)])[:-1].tolist()
        for event, first in zip(self._events, self._first, strict=True):
            self._refuse_if_of_state(event, self._nodes[first:])
        self._program = Program(self._graph.export(self._nodes))
        self._run(end)

    def _refuse_if_of_state(self, event: Event, nodes: list[int]) -> None:
        names, source = self._model.names, event.trigger.place.partition(", event ")[0]
        delayed = self._graph.value(nodes[1]) != 0
        settings = [
            node
            for node, name in zip(nodes[3:], event.assignments, strict=False)
            if delayed or name not in self._model.equations
        ]
        for kind, parts in [("that the state triggers", nodes[:3]), ("that set values from the state", settings)]:
            if axes := sorted(axis for axis in self._graph.variables(parts) if axis < self._dim):
                raise InputError(
                    f"{source}: invdist does not support events ({event.name}) {kind}, as this one depends on "
                    f"{names[axes[0]]}. Leaving it out would give the landscape of another model."
                )

    def _outputs(self, times: Sequence[float], values: list[float], x: np.ndarray | None = None) -> np.ndarray:
        state = np.ones(self._dim) if x is None else x
        points = torch.tensor([*state, 0.0, *values], dtype=torch.float64).repeat(len(times), 1)
        points[:, self._dim] = torch.tensor(times, dtype=torch.float64)
        return self._program(points).numpy()

    def _run(self, end: float) -> None:
        now, on = 0.0, np.array([event.initially_true for event in self._events])
        waiting: list[tuple[float, float, int, list[float]]] = []  # (when, −priority, event, inputs when triggered)
        while True:
            values = self.stages[-1].values
            outputs = self._outputs([now], values)[0]
            was, on = on, outputs[self._first] != 0
            waiting = [item for item in waiting if on[item[2]] or self._events[item[2]].persistent]
            for k in (on & ~was).nonzero()[0]:
                waiting.append((now + outputs[self._first[k] + 1], -outputs[self._first[k] + 2], k, [now, *values]))
            waiting.sort()
            if waiting and waiting[0][0] <= now:
                self._fire(now, *waiting.pop(0)[2:], end)
                continue
            now = min([self._next_turn(now, end, on), *(item[0] for item in waiting)])
            if now > end or now == math.inf:
                return

    def _next_turn(self, now: float, end: float, on: np.ndarray) -> float:
        """The first time after now at which a trigger changes."""
        values, triggers = self.stages[-1].values, [self._nodes[first] for first in self._first]
        switches, solved = switch_times(self._graph, triggers, self._dim, values)
        if not solved and end == math.inf:
            solvable = [switch_times(self._graph, [trigger], self._dim, values)[1] for trigger in triggers]
            raise _endless(self._events[solvable.index(False)])
        near = [time for t in switches for time in (t, t + 1e-12 * abs(t) + 1e-100)]
        times = sorted(t for t in [*near, *([] if solved else np.linspace(0, end, _SCAN).tolist())] if t > now)
        turned = ((self._outputs(times, values)[:, self._first] != 0) != on).any(1) if times else np.zeros(0)
        return times[turned.argmax()] if turned.any() else math.inf

    def _fire(self, now: float, index: int, inputs: list[float], end: float) -> None:
        event, stage = self._events[index], Period(now, list(self.stages[-1].values))
        if len(self.stages) > limits.EVENTS:
            if end == math.inf:
                raise _endless(event)
            raise InputError(f"{event.trigger.place}: more than {limits.EVENTS} events fire. Give an earlier time=.")
        inputs = inputs if event.values_from_trigger_time else [now, *stage.values]
        outputs = self._outputs(inputs[:1], inputs[1:])[0]
        for output, name in enumerate(event.assignments, self._first[index] + 3):
            if name in self._model.equations:
                stage.jumps[list(self._model.equations).index(name)] = (output, inputs)
            else:
                stage.values[self._model.inputs.index(name) - 1] = float(outputs[output])
        self.stages.append(stage)

    def jumped(self, stage: Period, x: np.ndarray) -> np.ndarray:
        """The state just after the stage begins, from the one just before."""
        after = x.copy()
        for axis, (output, inputs) in stage.jumps.items():
            after[axis] = self._outputs(inputs[:1], inputs[1:], x)[0, output]
        return after


def _endless(event: Event) -> InputError:
    return InputError(f"{event.trigger.place}: this timed event may recur for ever, with no long run. {FREEZE}")


def switch_times(graph: Graph, nodes: Sequence[int], clock: int, values: Sequence[float]) -> tuple[list[float], bool]:
    """When the nodes' comparisons of time turn, and whether those are the only times at which the nodes change.

    `clock` is the variable that is time, and `values` are those of the variables after it.
    """
    held, times, solved = Graph(graph.dim), [], set()
    nodes = with_values(graph, nodes, held, dict(enumerate(values, clock + 1)))
    for index in held.needed(nodes):
        operation, arguments, _ = held.nodes[index]
        if operation in COMPARISONS:
            gap = held.linear(0.0, zip(arguments, (1.0, -1.0), strict=True))
            offset, terms = as_linear(held.nodes[gap], gap)
            if [node for node, _ in terms] == [clock]:
                times.append(-offset / terms[0][1])
                solved.add(index)
    rest = Graph(graph.dim)
    nodes = with_values(held, nodes, rest, {}, lambda index, _: 0 if index in solved else None)
    return times, clock not in rest.variables(nodes)
