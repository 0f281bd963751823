"""A graph of operations as a list of instructions on numbered registers, for the compiled kernel to interpret.

One kernel serves every model, so nothing is compiled for a new one, and no code is generated from a user's file.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# The kernel knows an operation by its place here.
OPCODES = (
    *("affine", "accumulate", "mul", "reciprocal", "sqrt", "exp", "log", "tanh", "sigmoid", "cosh", "pow"),
    *("abs", "min", "max", "if", "only where", "lt", "gt", "le", "ge", "eq", "ne", "and", "or", "xor"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "asinh", "acosh", "atanh", "expm1", "log1p", "log2"),
    *("log10", "erf", "erfc", "lgamma", "sign", "floor", "ceil", "atan2", "mod", "rem"),
)
# What one costs beside a product, roughly: the kernel has vector code for the first few, and calls libm for the rest.
_COSTS = {"reciprocal": 2, "sqrt": 2, "exp": 6, "log": 6, "tanh": 8, "sigmoid": 8, "cosh": 8, "pow": 14}
_LIBM_COST = 60


class Tape(NamedTuple):
    """The first `dim` registers hold the state."""

    codes: np.ndarray  # (n, 5): the operation, its result's register, and three of operands.
    numbers: np.ndarray  # (n, 3): "affine" is k₀ + k₁a + k₂b, and "accumulate" adds k₀c + k₁a + k₂b.
    outputs: np.ndarray  # Registers.
    registers: int

    def cost(self) -> int:
        first_slow = OPCODES.index("sin")
        return sum(_LIBM_COST if op >= first_slow else _COSTS.get(OPCODES[op], 1) for op in self.codes[:, 0].tolist())


def tape_of(dim: int, *graphs: Mapping[str, Any]) -> Tape:
    """One tape for the outputs of all these `Graph.export`s, which computes what they share only once."""
    nodes: dict[tuple[str, tuple[int, ...], tuple[float, ...]], int] = {}
    outputs = []
    for graph in graphs:
        places = list(range(dim))
        for operation, arguments, numbers in graph["nodes"]:
            node = (operation, tuple(places[k] for k in arguments), tuple(numbers))
            places.append(nodes.setdefault(node, dim + len(nodes)))
        outputs += [places[k] for k in graph["outputs"]]
    last_use = {argument: index for (_, arguments, _), index in nodes.items() for argument in arguments}
    kept = {*range(dim), *outputs}

    # A register is used again once its value is dead, which keeps a large model in the processor's cache.
    register, free, count = {k: k for k in range(dim)}, list[int](), dim
    codes, constants = [], []
    for (operation, arguments, numbers), index in nodes.items():
        register[index], count = (free.pop(), count) if free else (count, count + 1)
        for name, operands, weights in _instructions(operation, [register[k] for k in arguments], numbers):
            codes.append([OPCODES.index(name), register[index], *(operands + operands[:1] * 3 + [0] * 3)[:3]])
            constants.append([*weights, 0.0, 0.0, 0.0][:3])
        free += [register[k] for k in set(arguments) - kept if last_use[k] == index]
    return Tape(
        np.array(codes, np.uint32).reshape(-1, 5),
        np.array(constants, np.float64).reshape(-1, 3),
        np.array([register[k] for k in outputs], np.uint32),
        count,
    )


def _instructions(
    operation: str, operands: list[int], numbers: tuple[float, ...]
) -> list[tuple[str, list[int], list[float]]]:
    if operation != "linear":
        return [(operation, operands, [])]
    offset, *weights = numbers
    steps = [("affine", operands[:2], [offset, *weights[:2]])]
    for k in range(2, len(operands), 3):
        a, b, c = [*weights[k : k + 3], 0.0, 0.0][:3]
        steps.append(("accumulate", operands[k : k + 3], [c, a, b]))
    return steps


def added(first: Mapping[str, Any], second: Mapping[str, Any], weight: float) -> dict[str, Any]:
    """Export the graph whose outputs are the first's, plus the second's times a weight."""
    dim, shift = first["dim"], len(first["nodes"])

    def moved(indices: list[int]) -> list[int]:
        return [index if index < dim else index + shift for index in indices]

    nodes = [*first["nodes"], *([name, moved(arguments), numbers] for name, arguments, numbers in second["nodes"])]
    sums = [
        ["linear", pair, [0.0, 1.0, weight]] for pair in zip(first["outputs"], moved(second["outputs"]), strict=True)
    ]
    return {"dim": dim, "nodes": nodes + sums, "outputs": [dim + len(nodes) + k for k in range(len(sums))]}
