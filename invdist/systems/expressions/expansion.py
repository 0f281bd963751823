"""Expressions written into a graph of operations, with the parameters and helpers that they use put in."""

import graphlib
import math
from collections.abc import Mapping, Sequence

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.graph import Graph
from invdist.systems.expressions.operations import OPERATIONS
from invdist.systems.expressions.parser import Call, Expression

TIME = "the time symbol"  # No model can take this name, as it can take t or time.
TIME_NAMES = ("t", "time", TIME)
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_ARGUMENT_COUNTS = {name: count for name, (count, _) in OPERATIONS.items()} | {"heav": 1, "not": 1}
_SPELLINGS = {
    **{"ln": "log", "flr": "floor", "heaviside": "heav", "where": "if", "minimum": "min", "maximum": "max"},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_REFUSED = {
    **dict.fromkeys(["delay", "del_shft"], "is a delay, and delay equations are not supported"),
    **dict.fromkeys(["ran", "rand", "randn", "normal", "poisson"], "is random: give the noise as sigma and eps"),
}


class Definitions:
    """The definitions that some expressions need, as nodes of a graph.

    Args:
        graph: An empty one, with a variable for each of the `variables`.
        variables: Their names. Time and wiener terms can be among them, and parameters that events change.
        parameters: The value of each, which must be constant.
        helpers: The arguments and the body of each.
        expressions: Those that will be evaluated.
        scaled: The parameters that are multiplied by the exponentials of the graph's last variables, in order.
    """

    def __init__(
        self,
        graph: Graph,
        variables: Sequence[str],
        parameters: Mapping[str, Expression],
        helpers: Mapping[str, tuple[tuple[str, ...], Expression]],
        expressions: Sequence[Expression],
        scaled: Sequence[str] = (),
    ) -> None:
        self._factors = {name: index for index, name in enumerate(scaled, len(variables))}
        self.graph, self.variables = graph, {name: index for index, name in enumerate(variables)}
        self.definitions = {name: ((), value) for name, value in parameters.items()} | dict(helpers)
        self.values = {name: index for name, index in self.variables.items() if name not in parameters}
        self.calls: dict[tuple[str, tuple[int, ...]], int] = {}
        # Parameters are worked out from each other's starting values, before any of them is let vary.
        self._define(list(parameters), parameters)
        self.values = {name: self.values[name] for name in parameters} | self.variables
        self.calls.clear()
        self.used = self._in_order([name for expression in expressions for name in self._uses(expression)])
        self._define(self.used, parameters)

    def _define(self, names: list[str], parameters: Mapping[str, Expression]) -> None:
        for name in self._in_order(list(names)):
            arguments, body = self.definitions[name]
            if name in self.values or arguments:
                continue
            if name in parameters:
                self.values[name] = index = self.evaluate(body, {}, 0)
                if math.isfinite(self._constant(index, body)) and name in self._factors:
                    self.values[name] = self.graph.apply("mul", index, self.graph.apply("exp", self._factors[name]))
            else:
                self.values[name] = self.graph.named(name, self.evaluate(body, {}, 0))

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

    def number(self, expression: Expression) -> float:
        return self._constant(self.finite(expression), expression)

    def _constant(self, index: int, expression: Expression) -> float:
        if (value := self.graph.nominal(index)) is None:
            raise InputError(f"{expression.place}: this must be a constant, but it depends on a variable or on time.")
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
        if name in self.definitions and self.definitions[name][0] == ("t",) and TIME in self.values:
            return self._call(Call(name, 1, builtin=False), (self.values[TIME],), place, 0)  # XPPAUT's name(t)=
        if name in self.definitions:
            raise InputError(f"{place}: {name} is a function, and needs its arguments.")
        if name in _CONSTANTS:
            return self.graph.constant(_CONSTANTS[name])
        if name in TIME_NAMES and TIME in self.values:
            return self.values[TIME]
        if name in _REFUSED:
            raise InputError(f"{place}: {name} {_REFUSED[name]}.")
        hint = " Write exp(1) for Euler's number." if name == "e" else suggestion(name, self.values | self.definitions)
        if name == "eps":
            hint = " The noise is already multiplied by sqrt(2 eps). If this is another eps, give it as a parameter."
        elif not hint.startswith((" Did", " Write")):
            hint += " If it is a parameter, give it a value."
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
