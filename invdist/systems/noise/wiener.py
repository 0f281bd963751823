"""The noise of a model whose equations have white-noise terms in them, as XPPAUT's `wiener`."""

import math

from invdist.errors import InputError
from invdist.systems.expressions.graph import Graph
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.reduction.formulas import Formulas


def wiener_formulas(model: Model) -> Formulas:
    """x' = f + B w is dx = f dt + B dW, so that σ = B/√2 at ε = 1. Each wiener term gives a column."""
    expressions = list(model.equations.values())
    expansion = model.expansion(expressions)
    graph, drift = expansion.graph, [expansion.finite(expression) for expression in expressions]
    terms = [expansion.variables[name] for name in model.wieners]
    sigma = {}
    for row, node in enumerate(drift):
        for column, term in enumerate(terms):
            factor = _factor(graph, node, term)
            if factor is None or not graph.variables([factor]).isdisjoint(terms):
                raise InputError(
                    f"{expressions[row].place}: the noise {model.wieners[column]} stands inside a function or a power, "
                    "where white noise has no meaning. It can only be added, times a factor."
                )
            sigma[row, column] = graph.linear(0.0, [(factor, math.sqrt(0.5))])
    graph, nodes = model.of_state(expansion, [*drift, *sigma.values()])
    entries = zip(sigma, nodes[len(drift) :], strict=True)
    return Formulas(graph, nodes[: len(drift)], {place: node for place, node in entries if graph.value(node) != 0})


def _factor(graph: Graph, output: int, variable: int) -> int | None:
    """What multiplies the variable in the output; or None if the output is not linear in it."""
    factors, zero = {variable: graph.constant(1.0)}, graph.constant(0.0)
    for index in graph.needed([output]):
        operation, arguments, numbers = graph.nodes[index]
        if factors.keys().isdisjoint(arguments):
            continue
        inner = [factors.get(argument, zero) for argument in arguments]
        if operation == "linear":
            factors[index] = graph.linear(0.0, zip(inner, numbers[1:], strict=True))
        elif operation == "mul" and zero in inner:
            factors[index] = graph.apply(
                "mul", *((inner[0], arguments[1]) if inner[1] == zero else (arguments[0], inner[1]))
            )
        elif operation in ("if", "only where") and inner[0] == zero:
            factors[index] = graph.apply("if", arguments[0], *inner[1:]) if operation == "if" else inner[1]
        else:
            return None
    return factors.get(output, zero)
