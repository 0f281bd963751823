"""The derivatives of a graph's nodes, as further nodes. A sparse model's then cost about as much as its values."""

from collections.abc import Sequence

from invdist.systems.expressions.graph import Graph, Node
from invdist.systems.expressions.operations import STEPWISE


def slopes_along(graph: Graph, outputs: Sequence[int], axis: int) -> list[int] | None:
    """Differentiate some nodes by one variable; or give None if they use an operation that has no rule here."""
    zero = graph.constant(0.0)
    slopes = {axis: graph.constant(1.0)}
    for index in graph.needed(outputs):
        node = graph.nodes[index]
        inner = [slopes.get(argument, zero) for argument in node.arguments]
        if node.operation in STEPWISE or all(slope == zero for slope in inner):
            continue
        if (slope := _chained(graph, index, inner)) is None:
            return None
        slopes[index] = slope
    return [slopes.get(index, zero) for index in outputs]


def _chained(graph: Graph, index: int, inner: list[int]) -> int | None:
    """Apply the chain rule to a node whose arguments have these slopes."""
    (operation, arguments, numbers), apply = graph.nodes[index], graph.apply
    a, b = arguments[0], arguments[-1]
    match operation:
        case "linear":
            return graph.linear(0.0, zip(inner, numbers[1:], strict=True))
        case "mul":
            return apply("sum", apply("mul", inner[0], b), apply("mul", a, inner[1]))
        case "if":  # Its branches are shielded already.
            return graph.add(Node("if", (a, *inner[1:])))
        case "only where":
            return inner[1]
        case "min" | "max":
            return graph.add(Node("if", (apply("le" if operation == "min" else "ge", a, b), *inner)))
        case "pow" if (power := graph.value(b)) is not None:
            outer = graph.linear(0.0, [(apply("pow", a, graph.constant(power - 1)), power)])
        case "reciprocal":
            outer = apply("neg", apply("mul", index, index))
        case "sqrt":
            outer = apply("reciprocal", graph.linear(2e-150, [(index, 2.0)]))
        case "exp":
            outer = index
        case "log":
            outer = apply("reciprocal", a)
        case "tanh":
            outer = graph.linear(1.0, [(apply("mul", index, index), -1.0)])
        case "sigmoid":
            outer = apply("mul", index, graph.linear(1.0, [(index, -1.0)]))
        case "abs":
            outer = apply("sign", a)
        case "sin":
            outer = apply("cos", a)
        case "cos":
            outer = apply("neg", apply("sin", a))
        case _:
            return None
    return apply("mul", outer, inner[0])
