"""The expression graph, with constants folded and equal subexpressions shared, and its rewriting."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch

from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.expressions.operations import OPERATIONS, STEPWISE

_LARGEST_PRODUCT_POWER = 64
_NEVER_UNDEFINED = {"variable", "linear", "mul", "sin", "cos", "tanh", "abs", "min", "max", "if", "only where"}
# Given a node's old index and its new arguments: its replacement, or None to copy it.
Rule = Callable[[int, tuple[int, ...]], int | None]


class Node(NamedTuple):
    """`arguments` are indices of earlier nodes. A "linear" node is numbers[0] + Σ numbers[1 + k] × arguments[k]."""

    operation: str
    arguments: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()


class Graph:
    """Its first `dim` nodes are the variables. Every method takes and returns indices of nodes.

    The last `factors` of the variables are logarithms of factors on parameters, whose nominal value is 0.
    """

    def __init__(self, dim: int, factors: int = 0) -> None:
        self.dim, self.factors = dim, factors
        self.nodes = [Node("variable")] * dim
        self._index: dict[Node, int] = {}
        self._nominal = dict.fromkeys(range(dim - factors, dim), 0.0)

    def constant(self, value: float) -> int:
        return self.add(Node("linear", (), (value,)))

    def value(self, index: int) -> float | None:
        """The node's value if it is constant."""
        node = self.nodes[index]
        return node.numbers[0] if node.operation == "linear" and not node.arguments else None

    def nominal(self, index: int) -> float | None:
        """The node's value with every factor at 1, if it depends on nothing but the factors."""
        return self._nominal.get(index, self.value(index))

    def apply(self, operation: str, *arguments: int) -> int:
        match operation, arguments:
            case "sum", _:
                return self.linear(0.0, [(index, 1.0) for index in arguments])
            case "neg", (a,):
                return self.linear(0.0, [(a, -1.0)])
            case "not", (a,):
                return self.apply("eq", a, self.constant(0.0))
            case "heav", (a,):
                return self.apply("ge", a, self.constant(0.0))
            case "div", (a, b):
                return self._divide(a, b)
            case "xpp mod", (a, b):  # C's remainder, plus the divisor where that is negative.
                if (self.nominal(b) or 0) > 0:
                    return self.apply("mod", a, b)
                rest = self.apply("rem", a, b)
                return self.apply("sum", rest, self.apply("mul", b, self.apply("lt", rest, self.constant(0.0))))
            case "min" | "max" | "mul", (_, _, _, *_):
                return reduce(lambda a, b: self.apply(operation, a, b), arguments)
            case "if", (condition, a, b) if self.nominal(condition) is not None:
                return a if self.nominal(condition) else b
        # A switch among parameters has no derivative, so it stays as it is set.
        values = [self.nominal(index) if operation in STEPWISE else self.value(index) for index in arguments]
        if None not in values:
            if operation == "sqrt" and values == [0.0]:
                return arguments[0]
            return self.constant(self._evaluated(Node(operation), values))
        match operation, arguments:
            case "mul", (a, b):
                return self._multiply(a, b)
            case "pow", (a, b):
                return self._power(a, b)
            case "if", (condition, a, b):
                arguments = (condition, self._shielded(a, condition), self._shielded(b, self.apply("not", condition)))
        return self.add(Node(operation, arguments))

    def named(self, name: str, index: int) -> int:
        """The node that stands for a named quantity. Only a graph that keeps the shape of the text minds the name."""
        return index

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs depend on, in order of evaluation."""
        found = set(outputs)
        pending = list(found)
        while pending:
            new = set(self.nodes[pending.pop()].arguments) - found
            found |= new
            pending += new
        return sorted(found)

    def variables(self, outputs: Iterable[int]) -> set[int]:
        """The variables that the outputs depend on."""
        return {index for index in self.needed(outputs) if index < self.dim}

    def is_finite(self, index: int) -> bool:
        return all(math.isfinite(number) for k in self.needed([index]) for number in self.nodes[k].numbers)

    def add(self, node: Node) -> int:
        """The node as it is, with nothing folded."""
        if node not in self._index:
            if len(self.nodes) > limits.OPERATIONS:
                raise InputError(f"The model is larger than the limit of {limits.OPERATIONS} operations.")
            values = [self.nominal(index) for index in node.arguments] if self.factors else []
            if values and None not in values:
                if not math.isfinite(nominal := self._evaluated(node, values)):
                    return self.constant(nominal)
                self._nominal[len(self.nodes)] = nominal
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return self._index[node]

    def _evaluated(self, node: Node, values: Sequence[Any]) -> float:
        if node.operation == "linear":
            return node.numbers[0] + sum(weight * value for weight, value in zip(node.numbers[1:], values, strict=True))
        return float(OPERATIONS[node.operation][1](*torch.tensor(values, dtype=torch.float64)))

    def linear(self, offset: float, terms: Iterable[tuple[int, float]]) -> int:
        weights: dict[int, float] = {}
        for index, weight in terms:
            inner_offset, inner_terms = as_linear(self.nodes[index], index)
            offset += weight * inner_offset
            for inner, inner_weight in inner_terms:
                weights[inner] = weights.get(inner, 0.0) + weight * inner_weight
        kept = tuple(sorted(index for index, weight in weights.items() if weight != 0))
        if offset == 0 and len(kept) == 1 and weights[kept[0]] == 1:
            return kept[0]
        return self.add(Node("linear", kept, (offset, *(weights[index] for index in kept))))

    def linear_in_factors(self, nominal: float, slopes: Mapping[int, float]) -> int:
        """A number that changes by a slope times (factor − 1), for the logarithm of a factor at each of these axes."""
        return self.linear(nominal, [(self.apply("expm1", axis), slope) for axis, slope in slopes.items() if slope])

    def factor(self, index: int) -> tuple[float, int]:
        """Split off a constant factor, so that terms which differ only by one are computed once."""
        offset, terms = as_linear(self.nodes[index], index)
        return (terms[0][1], terms[0][0]) if offset == 0 and len(terms) == 1 else (1.0, index)

    def _multiply(self, a: int, b: int) -> int:
        for factor, other in [(self.value(a), b), (self.value(b), a)]:
            if factor is not None:
                return self.linear(0.0, [(other, factor)])
        (factor_a, a), (factor_b, b) = self.factor(a), self.factor(b)
        return self.linear(0.0, [(self._product(a, b), factor_a * factor_b)])

    def _product(self, a: int, b: int) -> int:
        return self.add(Node("mul", (min(a, b), max(a, b))))

    def _divide(self, a: int, b: int) -> int:
        numerator, denominator = self.value(a), self.value(b)
        if numerator is not None and denominator:
            return self.constant(numerator / denominator)  # exactly rounded: 49/49 is 1, and 49 × (1/49) is not
        return self.apply("mul", a, self.apply("reciprocal", b))

    def _power(self, base: int, exponent: int) -> int:
        power = self.value(exponent)
        if power is None and (nominal := self.nominal(exponent)) is not None:
            # xⁿ becomes xⁿ |x|^Δn, which has a derivative in n where x is 0 or negative too.
            size = self.apply("log", self.linear(1e-300, [(self.apply("abs", base), 1.0)]))
            change = self.apply("exp", self.apply("mul", self.linear(-nominal, [(exponent, 1.0)]), size))
            return self.apply("mul", self.apply("pow", base, self.constant(nominal)), change)
        if power is None or abs(power) > _LARGEST_PRODUCT_POWER or not (2 * power).is_integer():
            return self.add(Node("pow", (base, exponent)))
        if power < 0:
            return self.apply("reciprocal", self._power(base, self.constant(-power)))
        if power in (0, 0.5, 1):
            return self.apply("sqrt", base) if power == 0.5 else base if power else self.constant(1.0)
        rest = power % 1 or power % 2 or power / 2
        return self._product(self._power(base, self.constant(power - rest)), self._power(base, self.constant(rest)))

    def _shielded(self, branch: int, condition: int) -> int:
        """A copy of the branch whose NaNs, such as those of log(x) at x < 0, cannot reach the derivative."""
        needed = self.needed([branch])
        if all(self.nodes[index].operation in _NEVER_UNDEFINED for index in needed):
            return branch
        copies: dict[int, int] = {}
        for index in needed:
            node = self.nodes[index]
            if index < self.dim:
                copies[index] = self.add(Node("only where", (condition, index)))
            else:
                copies[index] = self.add(node._replace(arguments=tuple(copies[k] for k in node.arguments)))
        return copies[branch]

    def export(self, outputs: Sequence[int]) -> dict[str, Any]:
        """Plain JSON of what the outputs need."""
        kept = [index for index in self.needed(outputs) if index >= self.dim]
        new = {old: new for new, old in enumerate([*range(self.dim), *kept])}
        nodes = [self.nodes[index] for index in kept]
        return {
            "dim": self.dim,
            "nodes": [[node.operation, [new[k] for k in node.arguments], list(node.numbers)] for node in nodes],
            "outputs": [new[index] for index in outputs],
        }


def as_linear(node: Node, index: int) -> tuple[float, list[tuple[int, float]]]:
    """Any node as an offset and weighted terms."""
    if node.operation != "linear":
        return 0.0, [(index, 1.0)]
    return node.numbers[0], list(zip(node.arguments, node.numbers[1:], strict=True))


def copied(
    source: Graph, outputs: Sequence[int], target: Graph, variables: Sequence[int], rule: Rule | None = None
) -> list[int]:
    """The outputs as nodes of `target`, whose nodes `variables` stand for those of `source`. Constants are folded."""
    new = dict(enumerate(variables))
    for index in source.needed(outputs):
        if index >= source.dim:
            node = source.nodes[index]
            arguments = tuple(new[argument] for argument in node.arguments)
            replacement = rule(index, arguments) if rule else None
            new[index] = _rebuilt(target, node, arguments) if replacement is None else replacement
    return [new[index] for index in outputs]


def with_values(
    source: Graph, outputs: Sequence[int], target: Graph, values: Mapping[int, float], rule: Rule | None = None
) -> list[int]:
    """As `copied`, with some variables made constant. The others keep their numbers."""
    variables = [target.constant(values[index]) if index in values else index for index in range(source.dim)]
    return copied(source, outputs, target, variables, rule)


def _rebuilt(graph: Graph, node: Node, arguments: tuple[int, ...]) -> int:
    if node.operation == "linear":
        return graph.linear(node.numbers[0], zip(arguments, node.numbers[1:], strict=True))
    if node.operation == "only where":  # Its `if` puts it back, if that is still needed.
        return arguments[1]
    return graph.apply(node.operation, *arguments)


def imported(exported: Mapping[str, Any]) -> tuple[Graph, list[int]]:
    """The graph and outputs that `Graph.export` wrote."""
    graph = Graph(exported["dim"])
    new = list(range(graph.dim))
    for operation, arguments, numbers in exported["nodes"]:
        new.append(graph.add(Node(operation, tuple(new[k] for k in arguments), tuple(numbers))))
    return graph, [new[index] for index in exported["outputs"]]
