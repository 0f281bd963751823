"""Copies of a graph with its variables replaced, or with some of its operations changed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from invdist.systems.expressions.graph import Graph, Node

# Given a node's old index and its new arguments: its replacement, or None to copy it.
Rule = Callable[[int, tuple[int, ...]], int | None]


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
