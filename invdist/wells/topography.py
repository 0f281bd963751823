"""Find the wells of V itself, and the passes between them.

States descend to the minima of V. Minima are then joined in the order in which a rising flood would join them, unless
the shallower one is deep enough to count as a well (its persistence: Chazal, Guibas, Oudot and Skraba, 2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import scipy.sparse.csgraph
import torch
from torch import Tensor

from invdist.dynamics.attractors import Attractor
from invdist.simulation.flow import evenly
from invdist.wells.terrain import Terrain

DESCENT_STEPS = 50  # Enough to tell the basin. Newton's method does the rest.
SAME = 0.02  # States closer than this, in spreads for each variable, stand for one minimum or saddle.
ORBIT_STARTS = 48  # On each cycle: enough to fall into every dip along its valley.
NEIGHBOURS = 7  # Each minimum or well is tried against so many of the nearest, so up to eight wells try every pair.
MOST_STRINGS = 160
NODES = 33
# Where V has error bars, a dip of so many standard errors is a well. In ε, none shallower than the second is.
SIGNIFICANT, FAINTEST = 4.0, 0.1


class Resolution(NamedTuple):
    """How deep, in ε, a dip of V must be to count as a well."""

    wiggle: float  # At the bottom of the landscape,
    growth: float  # and more by this share of its own level, as V's error grows up the sides.
    ceiling: float = math.inf  # Above this level V is not to be believed, unless the drift has an attractor there.
    backed: float = 1e-3  # Between two dips that each hold an attractor of the drift.
    scatter: Callable[[Tensor], Tensor] | None = None  # The standard error of V/ε at some states, if it is known.

    def depths(self, minima: Tensor, levels: Tensor) -> Tensor:
        usual = self.wiggle + self.growth * levels.clamp(min=0)
        return usual if self.scatter is None else usual.fmin((SIGNIFICANT * self.scatter(minima)).clamp(min=FAINTEST))


SOLVED = Resolution(0.05, 0.01)  # For a V that solves its equation, and is good to far better than this.
LEARNED = Resolution(0.6, 0.1)  # One that was learned from samples wiggles by tenths of ε, and more in its tails.


class Pass(NamedTuple):
    position: Tensor
    level: float
    ends: tuple[int, int]  # The wells on its two sides.


@dataclass(frozen=True, eq=False)
class Basins:
    """Which well a state belongs to: the one that steepest descent takes it to."""

    terrain: Terrain
    anchors: Tensor  # (k, d): the minima of V, and points along the valleys of cycles,
    owners: Tensor  # (k,): and the well of each.
    rims: Tensor | None = None  # The saddles, once they are known.

    def __call__(self, x: Tensor) -> Tensor:
        if (self.owners == self.owners[0]).all():
            return self.owners[:1].repeat(len(x))
        if (far := ~self.arrived(x)).any():
            x = x.index_put((far,), self.terrain.descend(x[far], DESCENT_STEPS, self.arrived))
        return self.nearest(x)

    def nearest(self, x: Tensor) -> Tensor:
        return self.owners[self.terrain.distances(x, self.anchors).argmin(1)]

    def arrived(self, x: Tensor) -> Tensor:
        """Whether each state is so near an anchor that no ridge can lie between them."""
        return (self.terrain.distances(x, self.anchors) < self._radii).any(1)

    @cached_property
    def _radii(self) -> Tensor:
        gaps = self.terrain.distances(self.anchors, self.anchors)
        gaps = gaps.masked_fill(self.owners == self.owners[:, None], torch.inf).amin(1)
        if self.rims is None or not len(self.rims):
            return 0.1 * gaps  # A well about to vanish has its pass much closer than half way to the next.
        return (0.5 * self.terrain.distances(self.anchors, self.rims).amin(1)).minimum(0.25 * gaps)


class Topography(NamedTuple):
    bottoms: Tensor  # (wells, d)
    passes: list[Pass]
    basins: Basins
    homes: list[int]  # The well of each attractor.


class Flood:
    """Groups of minima. Each is known by its lowest, as they are numbered from the lowest up."""

    def __init__(self, minima: Tensor, levels: Tensor, resolution: Resolution) -> None:
        self.levels, self.depths, self.resolution = levels.tolist(), resolution.depths(minima, levels), resolution
        self.parents = list(range(len(levels)))
        self.backers: list[set[int]] = [set() for _ in self.parents]  # The attractors in each group.

    def root(self, k: int) -> int:
        while self.parents[k] != k:
            k = self.parents[k]
        return k

    def roots(self) -> Tensor:
        return torch.tensor([self.root(k) for k in range(len(self.parents))])

    def join(self, first: int, second: int) -> None:
        deep, shallow = sorted((self.root(first), self.root(second)))
        self.parents[shallow] = deep
        self.backers[deep] |= self.backers[shallow]

    def rise(self, links: list[tuple[float, int, int]]) -> None:
        """Join the groups that are no wells of their own, given the levels at which pairs of minima connect."""
        for level, first, second in sorted(links):
            deep, shallow = sorted((self.root(first), self.root(second)))
            needed = float(self.depths[shallow])
            if self.backers[deep] and self.backers[shallow] and not self.backers[deep] & self.backers[shallow]:
                needed = min(needed, self.resolution.backed)
            if level - self.levels[shallow] < needed:
                self.join(deep, shallow)


def find_minima(terrain: Terrain, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct minima that the starts descend to, the lowest first, and the number of each start's."""
    x, found = terrain.descend(starts, DESCENT_STEPS), torch.arange(len(starts))
    for polished in (False, True):
        x = terrain.settle(x)[0] if polished else x
        order = terrain.height(x).argsort(stable=True)
        kept, owners = terrain.distinct(x[order], SAME * terrain.box.dim**0.5).unique(return_inverse=True)
        x, found = x[order][kept], owners[order.argsort()][found]
    return terrain.box.wrap(x), found


def survey(
    terrain: Terrain,
    starts: Tensor,
    attractors: list[Attractor],
    routes: list[Tensor],
    resolution: Resolution,
    generator: torch.Generator,
) -> Topography:
    """The wells and passes of V.

    Args:
        terrain: V.
        starts: States all over the landscape, some in each well.
        attractors: Those of the drift. A cycle makes one well of the minima along it.
        routes: Paths (k, d) that may lead over a pass, such as those through the drift's saddles.
        resolution: What counts as a well.
        generator: For nudges, and the bends of the paths that are tried.
    """
    orbits = [a.orbit[:: max(1, len(a.orbit) // ORBIT_STARTS)] for a in attractors]
    # By symmetry, an attractor may lie exactly on a ridge of V.
    minima, found = find_minima(terrain, terrain.nudged(torch.cat([*orbits, starts]), generator))
    credible = (terrain.height(minima) <= resolution.ceiling) & ~terrain.on_open_side(minima)
    on_orbits = found[: sum(map(len, orbits))]
    credible[on_orbits] = credible[0] = True
    minima, reached = minima[credible], (credible.cumsum(0) - 1)[on_orbits].split([len(orbit) for orbit in orbits])

    flood = Flood(minima, terrain.height(minima), resolution)
    points = {int(ends[0]) for a, ends in zip(attractors, reached, strict=True) if a.kind == "point"}
    for k, (attractor, ends) in enumerate(zip(attractors, reached, strict=True)):
        own = sorted(set(ends.tolist()) - points)  # A cycle that the noise has erased drains into the points' wells.
        for end in own or ends[:1].tolist():
            flood.backers[flood.root(end)].add(k)
            if attractor.kind == "cycle" and own:
                flood.join(own[0], end)
    # Straight lines overrate a barrier, so what they join is joined; that leaves few pairs for the strings.
    pairs = _neighbours(terrain.distances(minima, minima))
    tops = terrain.height(_lines(terrain, minima[pairs[:, 0]], minima[pairs[:, 1]])).amax(1) if len(pairs) else pairs
    flood.rise([(top, *pair) for top, pair in zip(tops.tolist(), pairs.tolist(), strict=True)])

    passes = _passes(Basins(terrain, minima, flood.roots()), routes, generator)
    flood.rise([(found.level, *found.ends) for found in passes])
    lowest, owners = flood.roots().unique(return_inverse=True)
    passes = [found._replace(ends=(int(owners[found.ends[0]]), int(owners[found.ends[1]]))) for found in passes]
    homes = [int(owners[ends].mode().values) for ends in reached]
    # A state near a cycle is in its well, however far along the valley the next minimum is.
    valleys = [(o[owners[e] == home], home) for o, e, home in zip(orbits, reached, homes, strict=True) if len(o) > 1]
    anchors = torch.cat([minima, *(orbit for orbit, _ in valleys)])
    owners = torch.cat([owners, *(torch.full((len(orbit),), home) for orbit, home in valleys)])
    between = _apart(terrain, [found for found in passes if found.ends[0] != found.ends[1]], resolution.wiggle)
    rims = torch.cat([minima[:0], *(found.position[None] for found in between)])
    return Topography(minima[lowest], between, Basins(terrain, anchors, owners, rims), homes)


def _apart(terrain: Terrain, passes: list[Pass], wiggle: float) -> list[Pass]:
    """Two saddles between the same wells are one pass, if V is level between them to within its error."""
    kept: list[Pass] = []
    for found in sorted(passes, key=lambda found: found.level):
        lower = [other for other in kept if sorted(other.ends) == sorted(found.ends)]
        between = [terrain.height(_lines(terrain, other.position[None], found.position[None])) for other in lower]
        if all(u.max() > found.level + wiggle or u.min() < u[0, 0] - wiggle for u in between):
            kept.append(found)
    return kept


def _neighbours(distances: Tensor) -> Tensor:
    """(pairs, 2): a spanning tree, so that nothing is left apart, and then near neighbours, the nearest first."""
    tree = torch.from_numpy(scipy.sparse.csgraph.minimum_spanning_tree(distances.numpy() + 1e-6).toarray() > 0)
    near = distances.argsort(1).argsort(1) <= NEIGHBOURS
    tree, near = tree | tree.T, near | near.T
    pairs = (tree | near).triu(1).nonzero()
    return pairs[distances.masked_fill(tree, 0)[pairs[:, 0], pairs[:, 1]].argsort(stable=True)]


def _lines(terrain: Terrain, start: Tensor, end: Tensor, turn: Tensor | float = 0.0) -> Tensor:
    """(pairs, nodes, d): the short way, or that plus a `turn` round some circle."""
    along = torch.linspace(0, 1, NODES, dtype=start.dtype)[:, None]
    return start[:, None] + along * (terrain.box.shortest(end - start) + turn)[:, None]


def _passes(basins: Basins, routes: list[Tensor], generator: torch.Generator) -> list[Pass]:
    """The saddles at the tops of strings between the groups of minima. Their `ends` are the groups' roots."""
    terrain, groups = basins.terrain, basins.owners.unique()
    if len(groups) < 2:
        return []
    strings = terrain.relax(_first_strings(basins, routes, generator))
    heights = terrain.height(strings)
    peaks = (heights[:, 1:-1] > heights[:, :-2]) & (heights[:, 1:-1] >= heights[:, 2:]) & heights[:, 1:-1].isfinite()
    if not peaks.any():
        return []
    order = heights[:, 1:-1][peaks].argsort(stable=True)
    tops, steps = strings[:, 1:-1][peaks][order], ((strings[:, 2:] - strings[:, :-2]) / 2)[peaks][order]
    radius = SAME * terrain.box.dim**0.5
    kept = terrain.distinct(tops, radius).unique()
    tops, steps = tops[kept], steps[kept]
    saddles, exact, directions = terrain.settle(tops, climbing=True)
    nudges = directions * terrain.spread * (steps / terrain.spread).norm(dim=1, keepdim=True) / 2
    # Where V is too rough for Newton's method, or it leads elsewhere, the top of the string has to do.
    x, nudges = torch.cat([saddles[exact], tops]), torch.cat([nudges[exact], steps])
    ends = basins(torch.cat([x + nudges, x - nudges])).view(2, -1).T.sort(1).values.tolist()
    levels, distances, exact_count = terrain.height(x).tolist(), terrain.distances(x, x), int(exact.sum())
    chosen: list[int] = []
    for k, (first, second) in enumerate(ends):
        same = [j for j in chosen if ends[j] == ends[k]]
        if k < exact_count:
            known = any(distances[k, j] < radius for j in same)
        else:
            known = any(levels[j] < levels[k] + 1 for j in same)  # A string's nodes may straddle the top by about ε.
        if first != second and not known:
            chosen.append(k)
    passes = [Pass(terrain.box.wrap(x[k]), levels[k], (ends[k][0], ends[k][1])) for k in chosen]
    # On a rough ridge both descents can stall on one side. A well with no pass gets its lowest string's top.
    joined = basins.nearest(strings[:, [0, -1]].flatten(0, 1)).view(-1, 2).sort(1).values.tolist()
    summits, nodes = heights.max(1)
    for k in summits.argsort().tolist():
        first, second = joined[k]
        has_passes = {first, second} <= {end for found in passes for end in found.ends}
        if first != second and not has_passes and 0 < nodes[k] < NODES - 1 and summits[k].isfinite():
            passes.append(Pass(terrain.box.wrap(strings[k, nodes[k]]), float(summits[k]), (first, second)))
    return passes


def _first_strings(basins: Basins, routes: list[Tensor], generator: torch.Generator) -> Tensor:
    """Between the nearest minima of neighbouring groups: bent to either side, and the long way round each circle."""
    terrain, box = basins.terrain, basins.terrain.box
    members = [basins.anchors[basins.owners == group] for group in basins.owners.unique()]
    between = [[terrain.distances(first, second) for second in members] for first in members]
    ranked = _neighbours(torch.tensor([[float(gaps.min()) for gaps in row] for row in between]))
    pairs = ranked[: max(MOST_STRINGS // 2, len(members))].tolist()
    nearest = [divmod(int(between[i][j].argmin()), len(members[j])) for i, j in pairs]
    start = torch.stack([members[i][k] for (i, _), (k, _) in zip(pairs, nearest, strict=True)])
    end = torch.stack([members[j][k] for (_, j), (_, k) in zip(pairs, nearest, strict=True)])
    lines = _lines(terrain, start, end)
    strings = [lines]
    if box.dim > 1:  # A straight string can balance on a ridge between two mirrored passes.
        side = torch.nn.functional.normalize(torch.randn(start.shape, generator=generator, dtype=start.dtype), dim=1)
        side *= 0.1 * terrain.spread * terrain.offsets(start, end).norm(dim=1, keepdim=True)
        bend = torch.linspace(0, torch.pi, NODES, dtype=start.dtype).sin()[:, None] * side[:, None]
        strings = [lines + bend, lines - bend]
    for period in torch.diag(box.widths)[box.periodic]:
        strings.append(_lines(terrain, start, end, -period * box.shortest(end - start).sign()))
    for route in routes:
        unwrapped = torch.cat([route[:1], box.shortest(route.diff(dim=0))]).cumsum(0)
        strings.append(evenly(unwrapped[None], terrain.spread, NODES))
    return torch.cat(strings)
