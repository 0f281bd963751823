"""Fast evaluation of a graph of operations.

A tensor operation costs microseconds however small it is, so all nodes of one kind and one depth are computed
together, as the rows of one block. A gene network's hundreds of Hill terms then take a handful of operations, and
the sums that make the equations are one matrix product. Where no derivative is wanted, the simulator's compiled tape
is quicker still.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invdist.settings.compiled import is_worth_compiling
from invdist.simulation.tape import Tape, tape_of
from invdist.systems.expressions.graph import Node, as_linear
from invdist.systems.expressions.operations import OPERATIONS


class Program:
    """The function (n, dim) -> (n, outputs) that `Graph.export` describes."""

    def __init__(self, exported: Mapping[str, Any]) -> None:
        self.exported, dim = exported, exported["dim"]
        nodes = [Node("variable")] * dim + [Node(name, tuple(a), tuple(n)) for name, a, n in exported["nodes"]]
        sums = [as_linear(nodes[index], index) for index in exported["outputs"]]
        operands = {argument for node in nodes for argument in node.arguments}

        depths = [0] * dim
        groups = defaultdict(list)
        for index, node in enumerate(nodes[dim:], dim):
            depths.append(1 + max((depths[argument] for argument in node.arguments), default=0))
            if node.operation != "linear" or index in operands:
                groups[depths[index], node.operation, len(node.arguments)].append(index)

        self._sizes = [dim]
        self._places = {index: (0, index) for index in range(dim)}
        self._steps = []
        for (_, operation, count), members in sorted(groups.items()):
            if operation != "linear" and count != OPERATIONS[operation][0]:
                raise ValueError(f"{operation} with {count} arguments")
            # In the order of their operands, the rows can mostly be used as they lie.
            members.sort(key=lambda index: [self._places[argument] for argument in nodes[index].arguments])
            rows = [self._rows([nodes[index].arguments[k] for index in members]) for k in range(count)]
            numbers = torch.tensor([nodes[index].numbers for index in members], dtype=torch.float64)
            function = _Linear(numbers) if operation == "linear" else OPERATIONS[operation][1]
            self._steps.append((function, rows))
            self._places |= {index: (len(self._sizes), row) for row, index in enumerate(members)}
            self._sizes.append(len(members))

        terms = sorted({index for _, terms in sums for index, _ in terms} or {0}, key=self._places.__getitem__)
        column = {index: k for k, index in enumerate(terms)}
        self._terms = self._rows(terms)
        self._offsets = torch.tensor([offset for offset, _ in sums], dtype=torch.float64)
        self._weights = torch.zeros(len(terms), len(sums), dtype=torch.float64)
        for output, (_, weighted) in enumerate(sums):
            for index, weight in weighted:
                self._weights[column[index], output] = weight
        # Points at a time, so that the blocks of a large model stay in the processor's cache.
        self._chunk = max(512, 2**18 // sum(self._sizes))

    @cached_property
    def _tape(self) -> Tape:
        return tape_of(self._sizes[0], self.exported)

    def __call__(self, x: Tensor) -> Tensor:
        is_plain = x.is_cpu and x.dtype == torch.float64 and not (x.requires_grad and torch.is_grad_enabled())
        if is_plain and is_worth_compiling(self._sizes[0]):
            from invdist.simulation.interpreter import values_at  # Numba takes a while to import.

            return torch.from_numpy(values_at(*self._tape, x.detach().contiguous().numpy()))
        if len(x) > self._chunk:
            return torch.cat([self(part) for part in x.split(self._chunk)])
        blocks = [x.T.contiguous()]
        for function, operands in self._steps:
            # A block of constants has no operands, and needs only the number of points.
            blocks.append(function(*[rows(blocks) for rows in operands] or blocks[:1]))
        return torch.addmm(self._offsets, self._terms(blocks).T, self._weights)

    def _rows(self, indices: Sequence[int]) -> "_Rows":
        return _Rows([self._places[index] for index in indices], self._sizes)


class _Rows:
    """Gathers the (block, row) places into one tensor, with as little copying as their layout allows."""

    def __init__(self, places: list[tuple[int, int]], sizes: list[int]) -> None:
        distinct = sorted(set(places))
        by_block = defaultdict(list)
        for block, row in distinct:
            by_block[block].append(row)
        self._order = None
        if len(by_block) == 1:
            by_block[places[0][0]] = [row for _, row in places]
        elif places != distinct:
            position = {place: k for k, place in enumerate(distinct)}
            self._order = torch.tensor([position[place] for place in places])
        self._parts = [(block, _selector(rows, sizes[block])) for block, rows in by_block.items()]

    def __call__(self, blocks: list[Tensor]) -> Tensor:
        parts = []
        for index, rows in self._parts:
            block = blocks[index]
            parts.append(block if rows is None else block[rows] if type(rows) is slice else block.index_select(0, rows))
        joined = parts[0] if len(parts) == 1 else torch.cat(parts)
        return joined if self._order is None else joined.index_select(0, self._order)


def _selector(rows: list[int], size: int) -> Any:
    if rows != list(range(rows[0], rows[0] + len(rows))):
        return torch.tensor(rows)
    return None if len(rows) == size else slice(rows[0], rows[-1] + 1)


class _Linear:
    """offset + Σ weight × term for each row. As a matrix product it would spread a NaN from one row to all."""

    def __init__(self, numbers: Tensor) -> None:
        self._offset, *weights = numbers.T[:, :, None].contiguous()
        self._weights = [None if (weight == 1).all() else weight for weight in weights]

    def __call__(self, *terms: Tensor) -> Tensor:
        if not self._weights:
            return self._offset.expand(-1, terms[0].shape[1])
        total = self._offset
        for weight, term in zip(self._weights, terms, strict=True):
            total = total + (term if weight is None else term * weight)
        return total
