"""A drift and its noise as nodes of one graph, in which variables can be replaced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from invdist.systems.expressions.graph import Graph, copied
from invdist.systems.reduction.laws import conservation_laws


@dataclass(frozen=True)
class Formulas:
    """`sigma` holds the nonzero entries, by row and column, of the noise that the model itself sets."""

    graph: Graph
    drift: list[int]
    sigma: dict[tuple[int, int], int] = field(default_factory=dict)

    def export(self) -> dict[str, Any]:
        return self.graph.export(self.drift)

    def laws(self) -> np.ndarray:
        """What the drift and the noise both conserve."""
        entries = {(row, -1): node for row, node in enumerate(self.drift)} | self.sigma
        return conservation_laws(self.graph, entries, len(self.drift))

    def laws_of_what_is_read(self) -> np.ndarray:
        """The drift's laws that need no placeholder, which is a variable that no rate depends on."""
        unread = set(range(len(self.drift))) - self.graph.variables(self.drift)
        return Formulas(self.graph, self.drift, {(axis, axis): 0 for axis in unread}).laws()

    def with_constants(self, values: Mapping[int, float]) -> "Formulas":
        """With some variables held at values: they keep their places, and have no drift and no noise."""
        graph = Graph(self.graph.dim)
        variables = [graph.constant(values[axis]) if axis in values else axis for axis in range(graph.dim)]
        drift, sigma = self._copied(graph, variables)
        drift = [graph.constant(0.0) if axis in values else node for axis, node in enumerate(drift)]
        return Formulas(graph, drift, {place: node for place, node in sigma.items() if place[0] not in values})

    def restricted(self, free: Sequence[int], lift: np.ndarray) -> "Formulas":
        """Of the free variables alone, given a row (a, b) of a·x + b for each of the original ones."""
        graph, rows = Graph(len(free)), {axis: row for row, axis in enumerate(free)}
        drift, sigma = self._copied(graph, [graph.linear(row[-1], enumerate(row[:-1])) for row in lift.tolist()])
        sigma = {(rows[axis], column): node for (axis, column), node in sigma.items() if axis in rows}
        return Formulas(graph, [drift[axis] for axis in free], sigma)

    def _copied(self, graph: Graph, variables: list[int]) -> tuple[list[int], dict[tuple[int, int], int]]:
        nodes = copied(self.graph, [*self.drift, *self.sigma.values()], graph, variables)
        entries = zip(self.sigma, nodes[len(self.drift) :], strict=True)
        return nodes[: len(self.drift)], {place: node for place, node in entries if graph.value(node) != 0}

    def absent(self, zeros: set[int]) -> set[int]:
        """Those of the variables that are 0 which stay so for ever, as nothing makes them."""
        while zeros:
            graph = Graph(self.graph.dim)
            drift, sigma = self._copied(graph, [graph.constant(0.0) if k in zeros else k for k in range(graph.dim)])
            made = {axis for axis in zeros if graph.value(drift[axis]) != 0} | zeros & {row for row, _ in sigma}
            if not made:
                break
            zeros = zeros - made
        return zeros

    def unreached(self, noisy: set[int]) -> set[int]:
        """The variables that depend on none of the noisy ones, however indirectly."""
        rest = {axis: self.graph.variables([node]) for axis, node in enumerate(self.drift) if axis not in noisy}
        while reached := [axis for axis, reads in rest.items() if not reads <= rest.keys()]:
            rest = {axis: reads for axis, reads in rest.items() if axis not in reached}
        return set(rest)
