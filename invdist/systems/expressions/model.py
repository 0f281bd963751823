"""A model as its file states it, whatever the format, and its reduction to a graph of operations."""

import graphlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.graph import Graph
from invdist.systems.expressions.operations import OPERATIONS
from invdist.systems.expressions.parser import STANDARD, Call, Dialect, Expression, parse

SBML_TIME = "the time symbol"
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_ARGUMENT_COUNTS = {name: count for name, (count, _) in OPERATIONS.items()} | {"heav": 1, "not": 1}
_SPELLINGS = {
    **{"ln": "log", "flr": "floor", "heaviside": "heav", "where": "if", "minimum": "min", "maximum": "max"},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_REFUSED = {
    **dict.fromkeys(
        ["t", "time", SBML_TIME], "is explicit time, and only a drift that does not depend on time is supported"
    ),
    **dict.fromkeys(["delay", "del_shft"], "is a delay, and delay equations are not supported"),
    **dict.fromkeys(["ran", "rand", "randn", "normal", "poisson"], "is random: give the noise as sigma and eps"),
}


@dataclass
class Model:
    """`helpers` maps a name to its arguments (none for a named quantity) and its body."""

    equations: dict[str, Expression] = field(default_factory=dict)
    parameters: dict[str, Expression] = field(default_factory=dict)
    helpers: dict[str, tuple[tuple[str, ...], Expression]] = field(default_factory=dict)
    initial: dict[str, Expression] = field(default_factory=dict)
    # The file's own domain, sigma and walls.
    settings: dict[str, Any] = field(default_factory=dict)
    dialect: Dialect = STANDARD
    # The variables as the file spells them, where its format ignores case.
    spellings: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.spellings.get(name, name) for name in self.equations)

    def claim(self, name: str, place: str) -> str:
        """Check that a name about to be defined is new."""
        if name in self.equations or name in self.parameters or name in self.helpers:
            raise InputError(f"{place}: {name} is defined twice.")
        return name

    def overridden(self, values: Mapping[str, Any] | None) -> "Model":
        if not isinstance(values, Mapping | None):
            raise InputError(f"parameters must map names to values, such as {{a: 2}}, not {values!r:.60}.")
        parameters = dict(self.parameters)
        for given, value in (values or {}).items():
            name = str(given).lower() if self.dialect.xpp else given
            if name not in parameters:
                raise InputError(f"The model has no parameter {given}.{suggestion(str(name), parameters)}")
            parameters[name] = parse(value, f"Parameter {given}", self.dialect)
        return replace(self, parameters=parameters)

    def recipe(self, outputs: Iterable[Expression] | None = None) -> dict[str, Any]:
        """The drift, or other functions of the state, as plain JSON for `Program`."""
        expressions = list(self.equations.values() if outputs is None else outputs)
        expansion = _Expansion(self, expressions)
        return expansion.graph.export([expansion.finite(expression) for expression in expressions])

    def expanded(self, expressions: Sequence[Expression]) -> tuple[Graph, list[int]]:
        """One graph for all the expressions, and the node of each."""
        expansion = _Expansion(self, expressions)
        return expansion.graph, [expansion.finite(expression) for expression in expressions]

    def parsed(self, value: Any, place: str) -> Expression:
        return value if isinstance(value, Expression) else parse(value, place, self.dialect)

    def numbers(self, setting: Any, title: str) -> Any:
        """A setting of any shape, with its expressions, such as 2*pi, worked out."""

        def worked_out(value: Any) -> Any:
            if not isinstance(value, str | Expression):
                return value
            expression = self.parsed(value, title)
            plain_number = len(expression.code) == 1 and isinstance(expression.code[0], float)
            return expression.code[0] if plain_number else _Expansion(self, [expression]).number(expression)

        return map_leaves(worked_out, setting)

    def initial_state(self) -> list[float] | None:
        """The file's starting state, with 0 for the variables that it leaves out."""
        for name, expression in self.initial.items():
            if name not in self.equations:
                raise InputError(f"{expression.place}: {name} is not a variable.{suggestion(name, self.equations)}")
        expansion = _Expansion(self, list(self.initial.values()))
        values = {name: expansion.number(expression) for name, expression in self.initial.items()}
        return [values.get(name, 0.0) for name in self.equations] if values else None


def map_leaves(function: Callable[[Any], Any], setting: Any) -> Any:
    """The same mappings and lists, with the function applied to all that they hold."""
    if isinstance(setting, Mapping):
        return {name: map_leaves(function, item) for name, item in setting.items()}
    if isinstance(setting, Sequence) and not isinstance(setting, str | bytes):
        return [map_leaves(function, item) for item in setting]
    return function(setting)


class _Expansion:
    """Writes expressions into a graph, with the parameters and helpers that they use put in."""

    def __init__(self, model: Model, expressions: Sequence[Expression]) -> None:
        if not 0 < len(model.equations) <= limits.VARIABLES:
            count = len(model.equations)
            raise InputError(f"A model needs 1 to {limits.VARIABLES} differential equations, and this has {count}.")
        self.graph = Graph(len(model.equations))
        self.definitions = {name: ((), value) for name, value in model.parameters.items()} | model.helpers
        self.values = {name: index for index, name in enumerate(model.equations)}
        self.calls: dict[tuple[str, tuple[int, ...]], int] = {}
        used = [name for expression in expressions for name in self._uses(expression)]
        for name in self._in_order([*used, *model.parameters]):
            arguments, body = self.definitions[name]
            if name in model.parameters:
                self.values[name] = self.graph.constant(self.number(body, finite=False))
            elif not arguments:
                self.values[name] = self.evaluate(body, {}, 0)

    def _uses(self, expression: Expression, bound: Sequence[str] = ()) -> list[str]:
        used: list[str] = []
        for item in expression.code:
            if isinstance(item, str) and item not in bound and item in self.definitions:
                used.append(item)
            elif isinstance(item, Call) and self._is_helper(item):
                used.append(item.name)
        return used

    def _is_helper(self, call: Call) -> bool:
        return not call.builtin and call.name in self.definitions and bool(self.definitions[call.name][0])

    def _in_order(self, pending: list[str]) -> list[str]:
        """These definitions and all that they need, each after those it needs."""
        uses: dict[str, list[str]] = {}
        while pending:
            if (name := pending.pop()) not in uses:
                arguments, body = self.definitions[name]
                uses[name] = self._uses(body, arguments)
                pending += uses[name]
        try:
            return list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            place = self.definitions[cycle[0]][1].place
            raise InputError(f"{place}: the definition is circular ({' needs '.join(cycle[:12])}).") from None

    def finite(self, expression: Expression) -> int:
        index = self.evaluate(expression, {}, 0)
        if not self.graph.is_finite(index):
            used = self._in_order(self._uses(expression))
            unset = [name for name in used if math.isnan(self.graph.value(self.values.get(name, 0)) or 0)]
            cause = f"{unset[0]} has no value" if unset else "a constant in it is infinite or undefined"
            raise InputError(f"{expression.place}: {cause}. Check the parameters.")
        return index

    def number(self, expression: Expression, finite: bool = True) -> float:
        value = self.graph.value(self.finite(expression) if finite else self.evaluate(expression, {}, 0))
        if value is None:
            raise InputError(f"{expression.place}: this must be a constant, but it depends on a variable.")
        return value

    def evaluate(self, expression: Expression, local: Mapping[str, int], depth: int) -> int:
        if depth > limits.NESTING:
            raise InputError(f"{expression.place}: functions are nested beyond the limit of {limits.NESTING} levels.")
        stack: list[int] = []
        for item in expression.code:
            if isinstance(item, Call):
                arguments = tuple(stack[len(stack) - item.count :])
                del stack[len(stack) - item.count :]
                stack.append(self._call(item, arguments, expression.place, depth))
            elif isinstance(item, str):
                stack.append(local[item] if item in local else self._look_up(item, expression.place))
            else:
                stack.append(self.graph.constant(item))
        return stack[0]

    def _look_up(self, name: str, place: str) -> int:
        if name in self.values:
            return self.values[name]
        if name in self.definitions:
            raise InputError(f"{place}: {name} is a function, and needs its arguments.")
        if name in _CONSTANTS:
            return self.graph.constant(_CONSTANTS[name])
        if name in _REFUSED:
            raise InputError(f"{place}: {name} {_REFUSED[name]}.")
        hint = " Write exp(1) for Euler's number." if name == "e" else suggestion(name, self.values | self.definitions)
        raise InputError(f"{place}: {name} is not defined.{hint}")

    def _call(self, call: Call, arguments: tuple[int, ...], place: str, depth: int) -> int:
        if call.builtin:
            return self.graph.apply(call.name, *arguments)
        if self._is_helper(call):
            names, body = self.definitions[call.name]
            _check_count(call, len(names), place)
            if (key := (call.name, arguments)) not in self.calls:
                self.calls[key] = self.evaluate(body, dict(zip(names, arguments, strict=True)), depth + 1)
            return self.calls[key]
        name = _SPELLINGS.get(call.name, call.name)
        if name in _ARGUMENT_COUNTS:
            if name not in ("min", "max") or call.count < 2:
                _check_count(call, _ARGUMENT_COUNTS[name], place)
            return self.graph.apply(name, *arguments)
        if name in self.values or name in self.definitions:
            raise InputError(f"{place}: {name} is not a function. Write {name}*(...) to multiply; delays are refused.")
        if name in _REFUSED:
            raise InputError(f"{place}: {name} {_REFUSED[name]}.")
        helpers = [helper for helper, (names, _) in self.definitions.items() if names]
        raise InputError(f"{place}: there is no function {name}.{suggestion(name, [*helpers, *_ARGUMENT_COUNTS])}")


def _check_count(call: Call, count: int, place: str) -> None:
    if call.count != count:
        raise InputError(f"{place}: {call.name} takes {count} argument{'s' * (count > 1)}, not {call.count}.")
