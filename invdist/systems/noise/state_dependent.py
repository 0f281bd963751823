"""State-dependent noise: from expressions, from its saved expression graph, or from a Python function."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.noise import StateNoise
from invdist.systems import limits
from invdist.systems.arguments import as_sigma
from invdist.systems.expressions.graph import Graph, Node, copied, imported
from invdist.systems.expressions.program import Program
from invdist.systems.expressions.slopes import slopes_along
from invdist.systems.noise.python_sigma import PythonSigma
from invdist.systems.trial_states import scattered_states, trial_points

_NONE = 1e-250  # The root of 0 is taken to be 1e-150, so D is never exactly 0.
Entries = Mapping[tuple[int, int], int]  # The nodes of a sparse matrix, by row and column.


class SigmaProgram:
    """σ(x), (n, d) -> (n, d, m), from the expression graph that `StateNoise` describes."""

    def __init__(self, exported: dict[str, Any], rows: int | None = None) -> None:
        self._program, self._shape = Program(exported), (rows or exported["dim"], exported["columns"])
        self._places = torch.tensor([row * exported["columns"] + column for row, column in exported["entries"]])

    def __call__(self, x: Tensor) -> Tensor:
        matrix = x.new_zeros(len(x), self._shape[0] * self._shape[1])
        return matrix.index_add(1, self._places, self._program(x)).view(len(x), *self._shape)

    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        """Compute direction·σ from the entries alone, as in many variables the whole matrix is mostly zeros."""
        weights, columns = direction[..., self._places // self._shape[1]], self._places % self._shape[1]
        terms = (self._program(x) * weights).where(weights != 0, 0)
        return x.new_zeros(len(x), self._shape[1]).index_add(1, columns, terms)


@dataclass(frozen=True, eq=False)
class SquaredNoise(StateNoise):
    """Noise whose D is computed by itself. Where σ is a root that vanishes at a wall, only D has finite slopes there.

    Attributes:
        square: (n, d) -> D, (n, d, d).
        straight: Whether each column of σ keeps its direction. Stratonovich's term is then half of div D.
        slope: (n, d) -> div D, (n, d), where that could be written out.
    """

    square: Callable[[Tensor], Tensor] | None = None
    straight: bool = False
    slope: Program | None = None

    @property
    def divergence_graph(self) -> dict[str, Any] | None:
        return None if self.slope is None else dict(self.slope.exported)

    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        return self.sigma.along(x, direction) if isinstance(self.sigma, SigmaProgram) else super().along(x, direction)

    def applied(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self.square.along(x, vectors) if isinstance(self.square, SigmaProgram) else super().applied(x, vectors)

    def divergence(self, x: Tensor) -> Tensor:
        return super().divergence(x) if self.slope is None else self.slope(x)

    def diffusion(self, x: Tensor) -> Tensor:
        return super().diffusion(x) if self.square is None else self.square(x)

    def _along_columns(self, x: Tensor) -> Tensor:
        return self.divergence(x) / 2 if self.straight else super()._along_columns(x)


def sigma_from_graph(graph: Graph, entries: Entries, columns: int) -> Tensor | dict[str, Any]:
    """The matrix if it is constant, and otherwise its expression graph."""
    entries = {place: node for place, node in entries.items() if graph.value(node) != 0}
    if not graph.variables(entries.values()):
        matrix = torch.zeros(graph.dim, columns, dtype=torch.float64)
        for place, node in entries.items():
            matrix[place] = graph.value(node) or 0.0
        return as_sigma(matrix, [""] * graph.dim)
    return guarded_sigma(graph, entries, columns)


def guarded_sigma(graph: Graph, entries: Entries, columns: int) -> dict[str, Any]:
    """σ's expression graph, in which the root of a negative number is 0."""
    safe = Graph(graph.dim)

    def guarded(index: int, arguments: tuple[int, ...]) -> int | None:
        operation, zero = graph.nodes[index].operation, safe.constant(0.0)
        if operation == "sqrt":  # Not max(a, 0), whose slope on the wall itself is halved.
            return safe.apply("sqrt", safe.add(Node("if", (safe.apply("ge", arguments[0], zero), arguments[0], zero))))
        if operation == "pow" and (safe.value(arguments[1]) or 0) % 1:
            return safe.apply("pow", safe.apply("max", arguments[0], safe.constant(1e-100)), arguments[1])
        return None

    nodes = copied(graph, list(entries.values()), safe, range(graph.dim), guarded)
    return _exported(safe, dict(zip(entries, nodes, strict=True)), columns)


def _exported(graph: Graph, entries: Entries, columns: int) -> dict[str, Any]:
    return graph.export(list(entries.values())) | {"entries": [list(place) for place in entries], "columns": columns}


def noise_from_graph(exported: dict[str, Any], stratonovich: bool = False) -> StateNoise:
    graph, nodes = imported(exported)
    columns = defaultdict(list)
    for (row, column), node in zip(exported["entries"], nodes, strict=True):
        columns[column].append((row, *graph.factor(node)))
    straight = all(len({node for _, _, node in column}) == 1 for column in columns.values())
    entries = _square(graph, list(columns.values()))
    square = None if entries is None else SigmaProgram(_exported(graph, entries, graph.dim))
    slope = None if entries is None else _divergence(graph, entries)
    return SquaredNoise(SigmaProgram(exported), stratonovich, exported, square, straight, slope)


def _divergence(graph: Graph, entries: Entries) -> Program | None:
    """Write out Σⱼ ∂ⱼDᵢⱼ, unless D uses a rare function or grows too large."""
    terms: list[list[int]] = [[] for _ in range(graph.dim)]
    for axis in range(graph.dim):
        column = {row: node for (row, j), node in entries.items() if j == axis}
        if (
            len(graph.nodes) > limits.OPERATIONS / 10
            or (found := slopes_along(graph, [*column.values()], axis)) is None
        ):
            return None
        for row, slope in zip(column, found, strict=True):
            terms[row].append(slope)
    return Program(graph.export([graph.apply("sum", *row) for row in terms]))


def _square(graph: Graph, columns: Sequence[list[tuple[int, float, int]]]) -> Entries | None:
    """σσᵀ with roots cancelled, from each column's (row, factor, node); or None if it is too large to write out."""
    if len(graph.nodes) + sum(len(column) ** 2 for column in columns) > limits.OPERATIONS / 10:
        return None

    def squared(index: int) -> int:
        factor, index = graph.factor(index)
        operation, arguments, _ = graph.nodes[index]
        if operation == "sqrt":
            square = arguments[0]
        elif operation in ("mul", "reciprocal") and any(
            graph.nodes[k].operation == "sqrt" for k in graph.needed([index])
        ):
            square = graph.apply(operation, *map(squared, arguments))
        else:
            square = graph.apply("mul", index, index)
        return graph.linear(0.0, [(square, factor**2)])

    terms = defaultdict(list)
    for column in columns:
        for (i, first, a), (j, second, b) in product(column, column):
            terms[i, j].append((squared(a) if a == b else graph.apply("mul", a, b), first * second))
    return {place: graph.linear(0.0, sum_) for place, sum_ in terms.items()}


def state_noise(
    sigma: dict[str, Any] | Callable[[Any], Any], stratonovich: bool, space: Box, states: Tensor
) -> tuple[StateNoise | None, Tensor]:
    """The noise of a graph or a function, or None if it is constant after all; and a σ typical of the `states`."""
    others = torch.cat([trial_points(space, 256), scattered_states(space, states, 512)])
    if isinstance(sigma, dict):
        noise = noise_from_graph(sigma, stratonovich)
    else:
        function = PythonSigma(sigma, space, states)
        values = function(torch.cat([states, others]))
        if (values == values[0]).all():
            return None, as_sigma(values[0], [""] * space.dim)
        noise = SquaredNoise(function, stratonovich, None, function.square, function.is_diagonal)
    with torch.no_grad():
        diffusion = _mean_diffusion(noise, states)
        if (silent := diffusion.diagonal() < _NONE).any():
            diffusion = diffusion + _mean_diffusion(noise, others[:256]) * silent.outer(silent)
        if diffusion.max() < _NONE:
            diffusion = _mean_diffusion(noise, others)
    if diffusion.max() < _NONE:
        raise InputError("sigma is zero or undefined wherever it was tried. Check its signs, and the domain and walls.")
    # In each variable's own units, so that those of any size keep their precision.
    scales = diffusion.diagonal().sqrt()
    values, vectors = torch.linalg.eigh((diffusion / scales.outer(scales)).nan_to_num(0, 0, 0))
    return noise, scales[:, None] * (vectors * values.clamp(min=0).sqrt()) @ vectors.T


@torch.no_grad()
def missing_walls(noise: StateNoise, space: Box, states: Tensor) -> list[int]:
    """The axes along which the state may go below 0, although their noise exists only above it."""
    x, missing = states[:8].abs(), []
    for axis in (~space.walls[:, 0] & ~space.periodic).nonzero()[:, 0].tolist():
        mirrored = x.index_copy(1, torch.tensor([axis]), -x[:, axis, None])
        unit = torch.eye(space.dim, dtype=torch.float64)[axis]
        above, below = (noise.along(side, unit).square().sum(1) > _NONE for side in (x, mirrored))
        if above.any() and not below.any() and not space.behind_cuts(mirrored).all():
            missing.append(axis)
    return missing


def _mean_diffusion(noise: StateNoise, x: Tensor) -> Tensor:
    """With each variable's largest tenth of values cut down to the rest, as a pole would otherwise decide the mean."""
    sigma = noise.sigma(x).nan_to_num(0, 0, 0)
    sizes = sigma.norm(dim=2)
    caps = sizes.where(sizes > 0, torch.nan).nanquantile(0.9, dim=0)
    sigma = sigma * (caps / sizes).nan_to_num(1).clamp(max=1)[:, :, None]
    return torch.einsum("nik,njk->ij", sigma, sigma) / len(x)
