"""The chemical Langevin equation of a model's reactions.

At system size Ω a one-way reaction of rate a fires Ωa times in unit time, and each firing moves the state by s/Ω. With
ε = 1/Ω, its column of σ is s sqrt(a/2). A net rate hides two such reactions, and has to be split into them.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.systems.expressions.graph import Graph, Node, as_linear, copied
from invdist.systems.expressions.parsed_model import Model, Reaction
from invdist.systems.expressions.parser import Expression
from invdist.systems.expressions.printer import listed
from invdist.systems.expressions.program import Program
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.trial_states import around, noise_free_path

_JITTER = 1e-5  # Around the noise-free path: enough to tip a net rate that is at equilibrium, and no other.
_OFTEN = 0.1  # The share of those states at which a rate may be negative and still be one-way.
_FALLING = (1, 2, 3, 4)  # X (X − 1) (X − 2)... counts the ways to pick molecules, and is no net rate.
_DEPTH = 6  # Of brackets that are opened in search of a net rate.


class _Bracketed(Graph):
    """A graph that keeps sums in their brackets, so that k1 (total − C) − k2 C still shows its two directions."""

    def __init__(self, dim: int, species: set[str]) -> None:
        super().__init__(dim)
        self._species = species

    def apply(self, operation: str, *arguments: int) -> int:
        if operation in ("brackets", "amount"):
            plain = len(as_linear(self.nodes[arguments[0]], arguments[0])[1]) == 0
            return arguments[0] if plain else self.add(Node(operation, arguments))
        index = super().apply(operation, *arguments)
        return self.apply("brackets", index) if operation == "sum" else index

    def named(self, name: str, index: int) -> int:
        """A species that a rule gives, as a total less the rest, is never opened."""
        return self.apply("amount", index) if name in self._species else index

    def opened(self, nodes: list[int], graph: Graph) -> list[int]:
        def unwrapped(index: int, arguments: tuple[int, ...]) -> int | None:
            return arguments[0] if self.nodes[index].operation in ("brackets", "amount") else None

        return copied(self, nodes, graph, range(self.dim), unwrapped)

    def at(self, nodes: list[int], x: Tensor) -> Tensor:
        graph = Graph(self.dim)
        return torch.cat([Program(graph.export([node]))(x) for node in self.opened(nodes, graph)], 1)

    def factors(self, index: int) -> tuple[float, list[int]]:
        """A product's constant and its other factors."""
        factors: list[int] = []
        constant, pending = 1.0, [index]
        while pending and len(pending) + len(factors) < 256:  # A high power of a product would never end.
            weight, index = self.factor(pending.pop())
            operation, arguments, _ = self.nodes[index]
            constant *= weight
            if operation == "mul" or (operation == "brackets" and len(self.terms(index)) == 1):
                pending += arguments
            else:
                factors.append(index)
        return constant, factors + pending

    def terms(self, index: int) -> list[tuple[int, float]]:
        """What stands in a pair of brackets, with weights."""
        (inside,) = self.nodes[index].arguments
        offset, terms = as_linear(self.nodes[inside], inside)
        return terms + [(self.constant(1.0), offset)] * (offset != 0)

    def splits(self, index: int, depth: int) -> Iterator[tuple[int, int]]:
        """Ways to write a node as one part less another, by opening brackets down to the depth."""
        constant, factors = self.factors(index)
        for k, factor in enumerate(factors):
            operation, arguments, _ = self.nodes[factor]
            if operation == "brackets" and not self.counts_molecules(factor, factors):
                sides: list[list[tuple[int, float]]] = [[], []]
                for term, weight in self.terms(factor):
                    for side, part in enumerate(self._first_split(term, depth - 1)):
                        sides[side ^ (weight < 0)].append((part, abs(weight)))
                pair = [self.linear(0.0, side) for side in sides]
            elif operation == "if" and depth > 1:
                branches = [self._first_split(branch, depth - 1) for branch in arguments[1:]]
                pair = [a if a == b else self.apply("if", arguments[0], a, b) for a, b in zip(*branches, strict=True)]
            else:
                continue
            if all(self.value(part) != 0 for part in pair):
                rest = [self.constant(abs(constant)), *factors[:k], *factors[k + 1 :]]
                first, second = (self.apply("mul", *rest, part) for part in pair)
                yield (first, second) if constant > 0 else (second, first)

    def _first_split(self, index: int, depth: int) -> tuple[int, int]:
        whole = (index, self.constant(0.0))
        return next(self.splits(index, depth), whole) if depth > 0 else whole

    def counts_molecules(self, factor: int, factors: list[int]) -> bool:
        if self.nodes[factor].operation != "brackets" or len(terms := self.terms(factor)) != 2:
            return False
        (variable, weight), (one, offset) = terms
        return self.value(one) == 1 and weight == 1 and -offset in _FALLING and variable in factors


def chemical_formulas(model: Model, start: Tensor) -> tuple[Formulas, list[str]]:
    """The drift with a column of σ for each one-way reaction, and notes on how the rates were read."""
    if not model.reactions:
        raise InputError(
            "noise=chemical needs the reactions of an SBML model, and this model has none. Give its noise as sigma, "
            "with a column of stoichiometry × sqrt(rate/2) for each one-way reaction."
        )
    dim, axes = len(model.equations), {name: axis for axis, name in enumerate(model.equations)}
    changes = [change for reaction in model.reactions for change in reaction.changes.values()]
    graph, nodes = model.expanded([*model.equations.values(), *changes])
    drift, steps = nodes[:dim], iter(nodes[dim:])
    names = [Expression((reaction.name,), reaction.place) for reaction in model.reactions]
    written, rates = model.expanded(names, partial(_Bracketed, species=model.species))
    assert isinstance(written, _Bracketed)
    floor = torch.tensor([0.0 if name in model.species else -math.inf for name in model.equations]).double()
    floor[sorted(set(range(dim)) - graph.variables(drift))] = -math.inf  # Placeholders, which may go negative.
    states = around(noise_free_path(Program(graph.export(drift)), start, floor.maximum), _JITTER)

    sigma: dict[tuple[int, int], int] = {}
    split, column = [], 0
    for reaction, rate in zip(model.reactions, rates, strict=True):
        step = {axes[name]: next(steps) for name in reaction.changes}
        signs = {axis: graph.value(node) or 0.0 for axis, node in step.items()}
        parts = _one_way_rates(written, rate, reaction, signs, states)
        if len(parts) == 2:
            split.append(reaction.name)
        for direction, part in zip((1.0, -1.0), written.opened(parts, graph), strict=False):
            if graph.value(part) != 0:
                root = graph.linear(0.0, [(graph.apply("sqrt", part), direction * math.sqrt(0.5))])
                sigma |= {(axis, column): graph.apply("mul", node, root) for axis, node in step.items()}
                column += 1
    notes = [f"The noise is that of {column} one-way reactions, by the chemical Langevin equation at size 1/eps."]
    if split:
        notes.append(f"These rates were read as forward less backward, with noise from both: {listed(split)}.")
    return Formulas(graph, drift, sigma), notes


def _one_way_rates(graph: _Bracketed, rate: int, reaction: Reaction, signs: dict[int, float], x: Tensor) -> list[int]:
    """The forward rate, and the backward one if there is one. `x` are states that the model visits."""
    if (value := graph.value(rate)) is not None:
        return [graph.constant(abs(value))]
    reads, factors = graph.variables([rate]), graph.factors(rate)[1]
    reactants, products = ([k for k, sign in signs.items() if sign * side > 0 and k in reads] for side in (-1, 1))
    counting = any(graph.counts_molecules(factor, factors) for factor in factors)
    net = graph.at([rate], x)
    negative = _is_often_negative(net) and not counting
    for depth in range(1, _DEPTH):
        for forward, backward in graph.splits(rate, depth):
            if not counting and _is_often_negative(graph.at([forward, backward], x)):
                continue
            if not (_needs(graph, forward, reactants, x) and _needs(graph, backward, products, x)):
                continue
            # Files often call a net rate irreversible. One that can run from its products alone is net all the same.
            evident = reactants and products and not _needs(graph, backward, reactants, x)
            if reaction.reversible or negative or evident:
                return [forward, backward]
    if not negative:
        return [rate]
    if not (net > 0).any() and _is_often_negative(graph.at([rate], around(x, 1.0)), 0.999):
        return [graph.apply("neg", rate)]  # It only ever runs backwards.
    raise InputError(
        f"{reaction.place}: its rate can be negative, and cannot be split into a forward and a backward rate, which "
        "noise=chemical needs. Write it as two one-way reactions."
    )


def _is_often_negative(values: Tensor, share: float = _OFTEN) -> bool:
    return bool(((values < 0).double().mean(0) > share).any())


def _needs(graph: _Bracketed, rate: int, axes: list[int], x: Tensor) -> bool:
    """Whether the rate vanishes when these species do. That is asked of no rate if there are none."""
    if not axes:
        return True
    present = x[:8].abs().clamp(min=1e-6 * float(x.abs().max()) or 1.0)
    without = present.index_fill(1, torch.tensor(axes), 1e-60)  # Not 0, since rates are often written with B/A.
    return not (graph.at([rate], without).abs() > 1e-12 * graph.at([rate], present).abs()).any()
