"""Group the minima of a landscape into wells, by raising a flood until they join.

A minimum is a well of its own if the flood must rise far enough above it before it spills into a deeper one. That
height is its persistence (Chazal, Guibas, Oudot and Skraba, 2013). The landscape may be a function or a graph.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

Link = tuple[float, int, int]  # The level at which two minima connect, and their numbers.
# From the lowest minimum of the shallower lake, the attractors in it and those in the deeper one, to a depth.
LeastDepth = Callable[[int, set[int], set[int]], float]


class Flood:
    """The wells that some minima form.

    Args:
        levels: The height of each minimum.
        attractors: For each, its kind and the minima that its orbit descends to. Those of a cycle form one well.

    Attributes:
        spill: The highest level at which a well, or a lake with an attractor in it, has spilt into a deeper one.
    """

    def __init__(self, levels: np.ndarray, attractors: Sequence[tuple[str, Iterable[int]]] = ()) -> None:
        self.levels, self.spill, self._wells = levels, -np.inf, DisjointSet(range(len(levels)))
        self._held: list[set[int]] = [set() for _ in levels]
        reached = [(kind, Counter(ends)) for kind, ends in attractors]
        points = {min(ends) for kind, ends in reached if kind == "point"}
        for k, (kind, ends) in enumerate(reached):
            own = sorted(ends.keys() - points)  # A cycle that the noise has erased drains into points.
            # If more of it drains into one of those than stays apart, its other dips belong there too.
            own += [end for end, count in ends.most_common(1) if count > sum(ends[dip] for dip in own)] if own else []
            for end in own or sorted(ends)[:1]:
                self._held[end].add(k)
                if kind == "cycle" and own:
                    self._wells.merge(own[0], end)

    def rise(self, links: Iterable[Link], least_depth: LeastDepth) -> "Flood":
        """Let each lake that is too shallow when it spills drain into the well on the other side."""
        bottoms, lakes = self.bottoms().tolist(), DisjointSet(range(len(self.levels)))
        held = {bottom: set[int]() for bottom in bottoms}
        for minimum, bottom in enumerate(bottoms):
            lakes.merge(bottom, minimum)
            held[bottom] |= self._held[minimum]
        lowest = {lakes[bottom]: bottom for bottom in held}
        for level, first, second in sorted(links):
            deep, shallow = sorted((lowest[lakes[first]], lowest[lakes[second]]), key=self._rank)
            beyond = first if lakes.connected(first, deep) else second
            if not lakes.merge(deep, shallow):
                continue
            is_well = level - self.levels[shallow] >= least_depth(shallow, held[shallow], held[deep])
            if not is_well:
                self._wells.merge(shallow, beyond)
            if is_well or held[shallow]:
                self.spill = max(self.spill, level)
            lowest[lakes[deep]] = deep
            held[deep] |= held[shallow]
        return self

    def bottoms(self) -> np.ndarray:
        """Give, for each minimum, the lowest one of its well."""
        bottoms = np.zeros(len(self.levels), int)
        for well in self._wells.subsets():
            bottoms[list(well)] = min(well, key=self._rank)
        return bottoms

    def _rank(self, minimum: int) -> tuple[float, int]:
        return self.levels[minimum], minimum
