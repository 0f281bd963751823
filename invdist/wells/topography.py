"""Find the wells of V itself, and the passes between them: states descend to its minima, which are then flooded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import scipy.sparse.csgraph
import torch
from torch import Tensor

from invdist.arrays import on_states
from invdist.dynamics.attractors import Attractor
from invdist.markov.flooding import Flood
from invdist.simulation.flow import evenly
from invdist.wells.surface import EnergySurface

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
        usual = self.wiggle + self.growth * (levels - levels.min())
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

    surface: EnergySurface
    anchors: Tensor  # (k, d): the minima of V, and points along the valleys of cycles,
    owners: Tensor  # (k,): and the well of each.
    rims: Tensor | None = None  # The saddles, once they are known.

    def __call__(self, x: Any) -> Any:
        """Give the number of each state's well. In an array, a state with a missing value gets −1."""
        if isinstance(x, Tensor):
            return on_states(self._descended, x, self.anchors.shape[1])
        return on_states(lambda x: self._descended(x).where(~x.isnan().any(1), -1), x, self.anchors.shape[1])

    def _descended(self, x: Tensor) -> Tensor:
        if (self.owners == self.owners[0]).all():
            return self.owners[:1].repeat(len(x))
        if self._line is not None:
            return self._line[1][torch.bucketize(x[:, 0].contiguous(), self._line[0])]
        if (far := ~self.arrived(x)).any():
            x = x.index_put((far,), self.surface.descend(x[far], DESCENT_STEPS, self.arrived))
        return self.nearest(x)

    def nearest(self, x: Tensor) -> Tensor:
        return self.owners[self.surface.distances(x, self.anchors).argmin(1)]

    def arrived(self, x: Tensor) -> Tensor:
        """Whether each state is so near an anchor that no ridge can lie between them."""
        return (self.surface.distances(x, self.anchors) < self._radii).any(1)

    @cached_property
    def _line(self) -> tuple[Tensor, Tensor] | None:
        """The saddles in order and the wells between them, if this is a line on which the two take turns."""
        if self.rims is None or self.anchors.shape[1] > 1 or self.surface.box.has_angles:
            return None
        rims, (places, order) = self.rims[:, 0].sort().values, self.anchors[:, 0].sort()
        stretches, owners = torch.stack([torch.bucketize(places, rims), self.owners[order]]).unique_consecutive(dim=1)
        return (rims, owners) if stretches.tolist() == list(range(len(rims) + 1)) else None

    @cached_property
    def _radii(self) -> Tensor:
        gaps = self.surface.distances(self.anchors, self.anchors)
        gaps = gaps.masked_fill(self.owners == self.owners[:, None], torch.inf).amin(1)
        if self.rims is None or not len(self.rims):
            return 0.1 * gaps  # A well about to vanish has its pass much closer than half way to the next.
        return (0.5 * self.surface.distances(self.anchors, self.rims).amin(1)).minimum(0.25 * gaps)


class Topography(NamedTuple):
    bottoms: Tensor  # (wells, d)
    passes: list[Pass]
    basins: Basins
    attractor_wells: list[int]  # The well of each attractor.


def find_minima(surface: EnergySurface, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct minima that the starts descend to, the lowest first, and the number of each start's."""
    x, found = surface.descend(starts, DESCENT_STEPS), torch.arange(len(starts))
    for polished in (False, True):
        x = surface.settle(x)[0] if polished else x
        order = surface.height(x).argsort(stable=True)
        kept, owners = surface.distinct(x[order], SAME * surface.box.dim**0.5).unique(return_inverse=True)
        x, found = x[order][kept], owners[order.argsort()][found]
    return surface.box.wrap(x), found


def find_topography(
    surface: EnergySurface,
    starts: Tensor,
    attractors: list[Attractor],
    routes: list[Tensor],
    resolution: Resolution,
    generator: torch.Generator,
) -> Topography:
    """The wells and passes of V.

    Args:
        surface: V.
        starts: States all over the landscape, some in each well.
        attractors: Those of the drift. A cycle makes one well of the minima along it.
        routes: Paths (k, d) that may lead over a pass, such as those through the drift's saddles.
        resolution: What counts as a well.
        generator: For nudges, and the bends of the paths that are tried.
    """
    orbits = [a.orbit[:: max(1, len(a.orbit) // ORBIT_STARTS)] for a in attractors]
    # By symmetry, an attractor may lie exactly on a ridge of V.
    minima, found = find_minima(surface, surface.nudged(torch.cat([*orbits, starts]), generator))
    credible = (surface.height(minima) <= resolution.ceiling) & ~surface.on_open_side(minima)
    on_orbits = found[: sum(map(len, orbits))]
    credible[on_orbits] = credible[0] = True
    minima, reached = minima[credible], (credible.cumsum(0) - 1)[on_orbits].split([len(orbit) for orbit in orbits])

    levels = surface.height(minima)
    depths = resolution.depths(minima, levels).tolist()

    def least_depth(minimum: int, own: set[int], others: set[int]) -> float:
        return min(depths[minimum], resolution.backed) if own and others and not own & others else depths[minimum]

    flood = Flood(levels.numpy(), [(a.kind, ends.tolist()) for a, ends in zip(attractors, reached, strict=True)])
    # Straight lines overrate a barrier, so what they join is joined; that leaves few pairs for the strings.
    pairs = _neighbours(surface.distances(minima, minima))
    tops = _tops(surface.height(_lines(surface, minima[pairs[:, 0]], minima[pairs[:, 1]]))) if len(pairs) else pairs
    flood.rise([(top, *pair) for top, pair in zip(tops.tolist(), pairs.tolist(), strict=True)], least_depth)

    passes = _passes(Basins(surface, minima, torch.from_numpy(flood.bottoms())), routes, generator)
    flood.rise([(found.level, *found.ends) for found in passes], least_depth)
    lowest, owners = torch.from_numpy(flood.bottoms()).unique(return_inverse=True)
    passes = [found._replace(ends=(int(owners[found.ends[0]]), int(owners[found.ends[1]]))) for found in passes]
    attractor_wells = [int(owners[ends].mode().values) for ends in reached]
    # A state near a cycle is in its well, however far along the valley the next minimum is.
    valleys = [
        (o[owners[e] == well], well) for o, e, well in zip(orbits, reached, attractor_wells, strict=True) if len(o) > 1
    ]
    anchors = torch.cat([minima, *(orbit for orbit, _ in valleys)])
    owners = torch.cat([owners, *(torch.full((len(orbit),), well) for orbit, well in valleys)])
    between = _apart(surface, [found for found in passes if found.ends[0] != found.ends[1]], resolution.wiggle)
    rims = torch.cat([minima[:0], *(found.position[None] for found in between)])
    return Topography(minima[lowest], between, Basins(surface, anchors, owners, rims), attractor_wells)


def _tops(heights: Tensor) -> Tensor:
    """Find the top of each line. One that dips may pass through a third well, and counts as so much higher."""
    rims = heights.cummax(1).values.minimum(heights.flip(1).cummax(1).values.flip(1))
    return heights.amax(1) + (rims - heights).nan_to_num(0).amax(1)


def _apart(surface: EnergySurface, passes: list[Pass], wiggle: float) -> list[Pass]:
    """Two saddles between the same wells are one pass, if V is level between them to within its error."""
    kept: list[Pass] = []
    for found in sorted(passes, key=lambda found: found.level):
        lower = [other for other in kept if sorted(other.ends) == sorted(found.ends)]
        between = [surface.height(_lines(surface, other.position[None], found.position[None])) for other in lower]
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


def _lines(surface: EnergySurface, start: Tensor, end: Tensor, turn: Tensor | float = 0.0) -> Tensor:
    """(pairs, nodes, d): the short way, or that plus a `turn` round some circle."""
    along = torch.linspace(0, 1, NODES, dtype=start.dtype)[:, None]
    return start[:, None] + along * (surface.box.shortest(end - start) + turn)[:, None]


def _passes(basins: Basins, routes: list[Tensor], generator: torch.Generator) -> list[Pass]:
    """The saddles at the tops of strings between the groups of minima. Their `ends` are the groups' roots."""
    surface, groups = basins.surface, basins.owners.unique()
    if len(groups) < 2:
        return []
    strings = surface.relax(_first_strings(basins, routes, generator))
    heights = surface.height(strings)
    peaks = (heights[:, 1:-1] > heights[:, :-2]) & (heights[:, 1:-1] >= heights[:, 2:]) & heights[:, 1:-1].isfinite()
    if not peaks.any():
        return []
    order = heights[:, 1:-1][peaks].argsort(stable=True)
    tops, steps = strings[:, 1:-1][peaks][order], ((strings[:, 2:] - strings[:, :-2]) / 2)[peaks][order]
    radius = SAME * surface.box.dim**0.5
    kept = surface.distinct(tops, radius).unique()
    tops, steps = tops[kept], steps[kept]
    saddles, exact, directions = surface.settle(tops, climbing=True)
    nudges = directions * surface.spread * (steps / surface.spread).norm(dim=1, keepdim=True) / 2
    # Where V is too rough or sharp for Newton's method, or it leads elsewhere, the crest near the string has to do.
    reaches = NODES / 4 * (steps / surface.spread).norm(dim=1)
    settled = exact & (surface.offsets(tops, saddles).norm(dim=1) < reaches)
    if not settled.all():
        tops[~settled] = surface.along_crests(tops[~settled], steps[~settled])
    # A string's own nodes tell the wells best, as a descent from beside a very flat saddle can leap back over it.
    sides, nudges = torch.cat([saddles[exact], tops]), torch.cat([nudges[exact], steps])
    ends = basins(torch.cat([sides + nudges, sides - nudges])).view(2, -1).T.sort(1).values.tolist()
    x, exact_count = torch.cat([saddles[exact], saddles.where(settled[:, None], tops)]), int(exact.sum())
    levels, distances, chosen = surface.height(x).tolist(), surface.distances(x, x), list[int]()
    for k, (first, second) in enumerate(ends):
        same = [j for j in chosen if ends[j] == ends[k]]
        if k < exact_count or settled[k - exact_count]:
            known = any(distances[k, j] < radius for j in same)
        else:  # On a rough ridge, the tops of nearby strings differ by about ε.
            known = any(levels[j] < levels[k] + 1 and distances[k, j] < reaches[k - exact_count] for j in same)
        if first != second and not known:
            chosen.append(k)
    passes = [Pass(surface.box.wrap(x[k]), levels[k], (ends[k][0], ends[k][1])) for k in chosen]
    # On a rough ridge both descents can stall on one side. A well with no pass gets its lowest string's top.
    joined = basins.nearest(strings[:, [0, -1]].flatten(0, 1)).view(-1, 2).sort(1).values.tolist()
    summits, nodes = heights.max(1)
    for k in summits.argsort().tolist():
        first, second = joined[k]
        has_passes = {first, second} <= {end for found in passes for end in found.ends}
        if first != second and not has_passes and 0 < nodes[k] < NODES - 1 and summits[k].isfinite():
            passes.append(Pass(surface.box.wrap(strings[k, nodes[k]]), float(summits[k]), (first, second)))
    return passes


def _first_strings(basins: Basins, routes: list[Tensor], generator: torch.Generator) -> Tensor:
    """Lay strings between neighbouring groups' nearest minima: bent to either side, and round each circle."""
    surface, box = basins.surface, basins.surface.box
    members = [basins.anchors[basins.owners == group] for group in basins.owners.unique()]
    between = [[surface.distances(first, second) for second in members] for first in members]
    ranked = _neighbours(torch.tensor([[float(gaps.min()) for gaps in row] for row in between]))
    pairs = ranked[: max(MOST_STRINGS // 2, len(members))].tolist()
    nearest = [divmod(int(between[i][j].argmin()), len(members[j])) for i, j in pairs]
    start = torch.stack([members[i][k] for (i, _), (k, _) in zip(pairs, nearest, strict=True)])
    end = torch.stack([members[j][k] for (_, j), (_, k) in zip(pairs, nearest, strict=True)])
    lines = _lines(surface, start, end)
    strings = [lines]
    if box.dim > 1:  # A straight string can balance on a ridge between two mirrored passes.
        side = torch.nn.functional.normalize(torch.randn(start.shape, generator=generator, dtype=start.dtype), dim=1)
        side *= 0.1 * surface.spread * surface.offsets(start, end).norm(dim=1, keepdim=True)
        bend = torch.linspace(0, torch.pi, NODES, dtype=start.dtype).sin()[:, None] * side[:, None]
        strings = [lines + bend, lines - bend]
    for period in torch.diag(box.widths)[box.periodic]:
        strings.append(_lines(surface, start, end, -period * box.shortest(end - start).sign()))
    for route in routes:
        unwrapped = torch.cat([route[:1], box.shortest(route.diff(dim=0))]).cumsum(0)
        strings.append(evenly(unwrapped[None], surface.spread, NODES))
    return torch.cat(strings)
