"""Kinetic laws that are a forward rate less a backward one, told from their form.

The laws are read with their parameters as symbols, so that the reading does not turn on a value: X (X − B) is a net
rate whatever B is, and k (1 − X) has a rate constant even if k = 1.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.systems.expressions.graph import Graph, Node, as_linear, copied
from invdist.systems.expressions.parsed_model import Model, Reaction
from invdist.systems.expressions.parser import Expression
from invdist.systems.expressions.program import Program
from invdist.systems.trial_states import around

_OFTEN = 0.1  # The share of the visited states at which a rate may be negative and still be one-way.
_DEPTH = 6  # Of brackets that are opened in search of a net rate.


class _Bracketed(Graph):
    """A graph that keeps sums in their brackets, so that k1 (total − C) − k2 C still shows its two directions."""

    def __init__(self, dim: int, factors: int, species: set[str]) -> None:
        super().__init__(dim, factors)
        self._species = species

    def apply(self, operation: str, *arguments: int) -> int:
        if operation in ("brackets", "amount"):
            return arguments[0] if self.value(arguments[0]) is not None else self.add(Node(operation, arguments))
        if operation != "sum":
            return super().apply(operation, *arguments)
        return self._factored(super().apply("sum", *(term for part in arguments for term in self._spread(part))))

    def _spread(self, index: int) -> list[int]:
        """List a node's terms. Brackets with no rate constant before them only show the order of the additions."""
        weight, inner = self.factor(index)
        if abs(weight) != 1 or self.nodes[inner].operation != "brackets":
            return [index]
        return [self.linear(0.0, [(term, weight)]) for term in self.terms(inner)]

    def _factored(self, index: int) -> int:
        """Put a sum in brackets. A difference first gives up its common factors, so that its spelling plays no part."""
        offset, pairs = as_linear(self.nodes[index], index)
        terms = [self.product(self.linear(0.0, [pair])) for pair in pairs] + [(offset, [])] * (offset != 0)
        for factor, _ in Counter(factor for _, factors in terms for factor in set(factors)).most_common():
            sharing = [(constant, factors) for constant, factors in terms if factor in factors]
            is_grouping = self.nominal(factor) is not None or self.nodes[factor].operation == "brackets"
            if len({constant > 0 for constant, _ in sharing}) == 2 and (len(sharing) == len(terms) or is_grouping):
                size = max(sharing, key=lambda term: (sum(self.nominal(k) is None for k in term[1]), term[1]))[0]
                rests = [
                    (float(f"{c / abs(size):.14g}"), list((Counter(k) - Counter([factor])).elements()))
                    for c, k in sharing
                ]
                inner = self.apply("sum", *map(self._multiplied, rests))
                others = [self._multiplied(term) for term in terms if factor not in term[1]]
                grouped = self._multiplied((abs(size), [factor, inner]))
                return self.apply("sum", grouped, *others) if others else grouped
        return self._falling(terms) or self.apply("brackets", index)

    def _falling(self, terms: list[tuple[float, list[int]]]) -> int | None:
        """Write (X − 1)(X − 2)... as that product, if these terms are it multiplied out."""
        variables, degree = {k for _, factors in terms for k in factors}, len(terms) - 1
        if len(variables) != 1 or degree < 2 or sorted(len(factors) for _, factors in terms) != list(range(len(terms))):
            return None
        constants, roots = [c for c, _ in sorted(terms, key=lambda term: -len(term[1]))], np.arange(1.0, degree + 1)
        if not np.allclose(constants, constants[0] * np.poly(roots), rtol=1e-9, atol=0):
            return None
        return self._multiplied(
            (constants[0], [self.apply("sum", *variables, self.constant(-k)) for k in roots.tolist()])
        )

    def _multiplied(self, term: tuple[float, list[int]]) -> int:
        return self.apply("mul", self.constant(1.0), self.constant(term[0]), *term[1])

    def named(self, name: str, index: int) -> int:
        """A species that a rule gives, as a total less the rest, is never opened."""
        return self.apply("amount", index) if name in self._species else index

    def _evaluated(self, node: Node, values: Sequence[Any]) -> float:
        return values[0] if node.operation in ("brackets", "amount") else super()._evaluated(node, values)

    def _shielded(self, branch: int, condition: int) -> int:
        return branch  # The copy that `opened` makes is shielded.

    def opened(self, nodes: list[int], graph: Graph, variables: Sequence[int]) -> list[int]:
        def unwrapped(index: int, arguments: tuple[int, ...]) -> int | None:
            return arguments[0] if self.nodes[index].operation in ("brackets", "amount") else None

        return copied(self, nodes, graph, variables, unwrapped)

    def product(self, index: int) -> tuple[float, list[int]]:
        """A product's constant and its other factors. Those that hold only parameters are made positive."""
        factors: list[int] = []
        constant, pending = 1.0, [index]
        while pending and len(pending) + len(factors) < 256:  # A high power of a product would never end.
            weight, index = self.factor(pending.pop())
            operation, arguments, _ = self.nodes[index]
            constant *= weight
            if operation == "mul" or (operation == "brackets" and len(self.terms(index)) == 1):
                pending += arguments
            elif (self.nominal(index) or 0) < 0:
                constant = -constant
                factors.append(self.apply("neg", index))
            else:
                factors.append(index)
        return constant, factors + pending

    def terms(self, index: int) -> list[int]:
        """What stands in a pair of brackets, with signs."""
        (inside,) = self.nodes[index].arguments
        offset, terms = as_linear(self.nodes[inside], inside)
        return [self.linear(0.0, [term]) for term in terms] + ([self.constant(offset)] if offset else [])


class Rates:
    """A model's kinetic laws. `visited` are states along its noise-free path."""

    def __init__(self, model: Model, visited: Tensor) -> None:
        self._model, self._dim = model, len(model.equations)
        self._axes = {name: axis for axis, name in enumerate(model.parameters, self._dim)}
        names = [Expression((reaction.name,), reaction.place) for reaction in model.reactions]
        symbolic = replace(model, scaled=list(model.parameters))
        graph, rates = symbolic.expanded(names, partial(_Bracketed, species=model.species))
        assert isinstance(graph, _Bracketed)
        self._graph, self._rates = graph, {r.name: rate for r, rate in zip(model.reactions, rates, strict=True)}
        values = model.values()
        self._sizes = {self._axes[name]: values.get(name, 1.0) for name in model.sizes & self._axes.keys()}
        self._visited = torch.cat([visited, visited.new_zeros(len(visited), len(self._axes))], 1)
        self._present = self._visited.clone()  # The same, with some of every species.
        self._present[:, : self._dim] = visited.abs().clamp(min=1e-6 * float(visited.abs().max()) or 1.0)

    def written_into(self, graph: Graph, nodes: list[int]) -> list[int]:
        """The nodes in a graph of the model's variables and of its own `scaled` parameters."""
        scaled = {name: axis for axis, name in enumerate(self._model.scaled, self._dim)}
        factors = [scaled.get(name, graph.constant(0.0)) for name in self._axes]
        return self._graph.opened(nodes, graph, [*range(self._dim), *factors])

    def one_way(self, reaction: Reaction, signs: dict[int, float]) -> tuple[list[int], bool]:
        """The forward rate, and the backward one if there is one; and whether a difference in it was left whole.

        `signs` are those of the change that the reaction makes in each variable.
        """
        graph, rate = self._graph, self._rates[reaction.name]
        reads, factors = graph.variables([rate]), graph.product(rate)[1]
        reactants, products = ([k for k, sign in signs.items() if sign * side > 0 and k in reads] for side in (-1, 1))
        held = {self._axes[name] for name in [*reaction.reactants, *reaction.products] if name in self._axes}
        counting = any(self._counts_molecules(factor, factors, held) for factor in factors)
        net = self._at([rate], self._visited)
        negative = _is_often_negative(net) and not counting
        for remainders in (False, True):
            for forward, backward in (
                pair for d in range(1, _DEPTH) for pair in self._splits(rate, d, remainders, held)
            ):
                if not counting and _is_often_negative(self._at([forward, backward], self._visited)):
                    continue
                if not (self._needs(forward, reactants) and self._needs(backward, products)):
                    continue
                # Files often call a net rate irreversible. One that runs backwards with no reactants is net anyway.
                evident = reactants and not self._needs(backward, reactants) and (products or max(signs.values()) < 0)
                plausible = reaction.reversible or (not remainders and (reaction.reversible is None or products))
                if negative or evident or (plausible and self._can_be_negative(rate)):
                    return [forward, backward], False
        if not negative:
            has_difference = any(self._splits(rate, _DEPTH, True, held)) or any(map(self._is_net_constant, factors))
            return [rate], has_difference or bool(counting and reaction.reversible)
        far = torch.cat([around(self._visited[:, : self._dim], 1.0), self._visited[:, self._dim :]], 1)
        if not (net > 0).any() and _is_often_negative(self._at([rate], far), 0.999):
            return [graph.apply("neg", rate)], False  # It only ever runs backwards.
        raise InputError(
            f"{reaction.place}: its rate can be negative, and cannot be split into a forward and a backward rate, "
            "which noise=chemical needs. Write it as two one-way reactions."
        )

    def _splits(
        self, index: int, depth: int, remainders: bool, held: set[int], top: bool = True
    ) -> Iterator[tuple[int, int]]:
        """Ways to write a node as one part less another, by opening brackets down to the depth.

        Args:
            remainders: Whether to open what looks like the rest of a total too.
            held: The axes of the constant species that take part in the reaction.
            top: Whether the node is the whole rate.
        """
        graph = self._graph
        constant, factors = graph.product(index)

        def parts(node: int) -> tuple[int, int]:
            zero = graph.constant(0.0)
            whole = (zero, graph.apply("neg", node)) if graph.product(node)[0] < 0 else (node, zero)
            return next(self._splits(node, depth - 1, remainders, held, False), whole) if depth > 1 else whole

        for k, factor in enumerate(factors):
            operation, arguments, _ = graph.nodes[factor]
            if graph.nominal(factor) is not None and graph.variables([factor]).isdisjoint(held):
                continue
            rest = graph.apply(
                "mul", graph.constant(1.0), graph.constant(abs(constant)), *factors[:k], *factors[k + 1 :]
            )
            if operation == "brackets" and not self._counts_molecules(factor, factors, held):
                is_whole = self._is_remainder(factor, held) and not self._is_crowding(factor, rest)
                if not remainders and is_whole and not (top and self._is_size(rest)):
                    continue
                sides = zip(*map(parts, graph.terms(factor)), strict=True)
                pair = [graph.linear(0.0, [(part, 1.0) for part in side]) for side in sides]
            elif operation == "if" and depth > 1:
                branches = zip(*map(parts, arguments[1:]), strict=True)
                pair = [a if a == b else graph.apply("if", arguments[0], a, b) for a, b in branches]
            else:
                continue
            if all(graph.value(part) != 0 for part in pair):
                first, second = (graph.apply("mul", rest, part) for part in pair)
                yield (first, second) if constant > 0 else (second, first)

    def _is_remainder(self, brackets: int, held: set[int]) -> bool:
        """As 1 − X/K and total − X are. In ks − kd X each side has a rate constant of its own."""
        graph, terms = self._graph, self._graph.terms(brackets)
        added = [term for term in terms if graph.product(term)[0] > 0]
        taken = [graph.product(term)[1] for term in terms if term not in added]
        if not taken or any(graph.nominal(term) is None for term in added) or graph.variables(added) & held:
            return False
        has_constants = all(any(graph.nominal(factor) is not None for factor in factors) for factors in taken)
        return not (graph.variables(added) and has_constants)

    def _is_net_constant(self, factor: int) -> bool:
        """As b − d is, which may be one rate constant or births less deaths. In 1 − f it is plainly a share."""
        graph = self._graph
        if graph.nodes[factor].operation != "brackets" or graph.nominal(factor) is None:
            return False
        terms = graph.terms(factor)
        return len({graph.product(term)[0] > 0 for term in terms}) == 2 and all(graph.variables([t]) for t in terms)

    def _is_crowding(self, brackets: int, rest: int) -> bool:
        """As in r X (1 − X/K), which is births less deaths. In b X (N − X) the first part grows with a total, N."""
        graph, terms = self._graph, self._graph.terms(brackets)
        added, taken = ([term for term in terms if graph.product(term)[0] * side > 0] for side in (1, -1))
        if len(added) != 1 or len(taken) != 1 or not (own := set(graph.product(rest)[1]) & graph.variables(taken)):
            return False
        x = self._present[:1].repeat(2, 1)
        x[1, [axis for axis in graph.variables(added) if axis >= self._dim]] = 1.0
        before, after = self._at([graph.apply("mul", rest, added[0])], x)[:, 0].tolist()
        return min(own) < self._dim and math.isclose(before, after, rel_tol=1e-9)

    def _is_size(self, index: int) -> bool:
        """Whether the node is 1, or a product of compartments' sizes."""
        axes = self._graph.variables([index])
        return axes <= self._sizes.keys() and math.isclose(
            self._graph.nominal(index) or 0, math.prod(self._sizes[axis] for axis in axes)
        )

    def _counts_molecules(self, factor: int, factors: list[int], held: set[int]) -> bool:
        """Whether it is part of X (X − 1) (X − 2)..., which counts the ways to pick molecules."""
        graph = self._graph

        def shifted(node: int) -> tuple[int, float]:
            terms = graph.terms(node) if graph.nodes[node].operation == "brackets" else []
            shifts = [term for term in terms if graph.nominal(term) is not None]
            if len(terms) != 2 or len(shifts) != 1 or graph.variables(shifts) & held:
                return node, 0.0
            return terms[terms[0] == shifts[0]], -(graph.nominal(shifts[0]) or 0)

        (variable, count), others = shifted(factor), set(map(shifted, factors))
        return 0 < count < len(factors) and count % 1 == 0 and all((variable, k) in others for k in range(int(count)))

    def _at(self, nodes: list[int], x: Tensor) -> Tensor:
        graph = Graph(self._graph.dim)
        return torch.cat([Program(graph.export([n]))(x) for n in self._graph.opened(nodes, graph, range(graph.dim))], 1)

    def _can_be_negative(self, rate: int) -> bool:
        """With any amounts and rate constants. V − V X/(K + X) cannot, and is one rate that X represses."""
        draws = 6 * torch.randn(self._present.shape, generator=stream(0, "net rates"), dtype=torch.float64)
        x = torch.cat([(self._present * draws.exp())[:, : self._dim], draws[:, self._dim :] / 6], 1)
        values = self._at([rate], x).nan_to_num(0, 0, 0)
        return bool((values < -1e-9 * self._at([rate], self._present).abs().nan_to_num(0, 0, 0).max()).any())

    def _needs(self, rate: int, axes: list[int]) -> bool:
        """Whether the rate vanishes when these species do. That is asked of no rate if there are none."""
        if not axes:
            return True
        present = self._present[:8]
        without = present.index_fill(1, torch.tensor(axes), 1e-60)  # Not 0, since rates are often written with B/A.
        return not (self._at([rate], without).abs() > 1e-12 * self._at([rate], present).abs()).any()


def _is_often_negative(values: Tensor, share: float = _OFTEN) -> bool:
    return bool(((values < 0).double().mean(0) > share).any())
