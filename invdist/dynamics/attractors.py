"""Find the attractors of a flow: points, cycles, and sets that are neither."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invdist.simulation.derivatives import jacobian
from invdist.simulation.flow import Flow, evenly

ARRIVED = 2e-3  # In widths of the box.
NEUTRAL = 1e-6  # A rate below this share of the fastest one counts as zero.
ROUNDS = 8
ORBIT_POINTS = 400
TOLERANCE_ON_ORBITS = 5e-6
# In extents of a cycle: where paths meet; how close two cycles can be told apart; and how far they surely are two.
TOUCHING, RESOLVED, NEAR = 0.005, 0.008, 0.05
MOST_TRIALS = 3  # Of close cycles that prove to be one, as the turns of a slow spiral all do.
MOST_ROTATIONS = 8  # More cycles than this on a torus are taken for one family, none of which attracts.


@dataclass(frozen=True, eq=False)
class Attractor:
    kind: str  # "point"; "cycle", which stands for any recurrent motion; or "set", a continuum of rest points.
    orbit: Tensor  # (k, d), with its angles inside their periods.
    rate: float  # Of the slowest relaxation towards it, or of the motion around it.
    jacobian: Tensor | None = None  # Of a point.
    is_strange: bool = False  # Whether paths on it have been seen to part and meet again.


def find_attractors(flow: Flow, starts: Tensor) -> tuple[list[Attractor], Tensor]:
    """The attractors that the starts lead to, and a mask of the starts that run off to infinity instead."""
    found: list[Attractor] = []
    x = starts.clone()
    moving = flow.field(x).isfinite().all(1)
    for _ in range(ROUNDS):
        if not moving.any():
            break
        x[moving] = flow.advance(x[moving], 80)
        moving &= ~flow.escaped(x)
        for point, slopes in zip(*flow.rest_points(flow.distinct(x[moving], 0.02)[:64], 8), strict=True):
            rates = torch.linalg.eigvals(slopes)
            stable = rates.real.max() < -NEUTRAL * max(flow.rate, float(rates.abs().max()))
            if stable and distances(flow, point[None], found).min() > ARRIVED:
                found.append(Attractor("point", point[None], -float(rates.real.max()), slopes))
        moving &= distances(flow, x, found).amin(1) > ARRIVED
    if moving.any():
        found += _other_attractors(flow, flow.distinct(x[moving], 0.01)[:64], found)
    return found, flow.escaped(x)


def distances(flow: Flow, x: Tensor, attractors: list[Attractor]) -> Tensor:
    """(n, attractors); infinite when there are none."""
    columns = [flow.distance(x, attractor.orbit) for attractor in attractors]
    return torch.stack(columns or [x.new_full((len(x),), torch.inf)], 1)


def basins(flow: Flow, x: Tensor, attractors: list[Attractor]) -> Tensor:
    """The index of the attractor that each state flows to; the nearest, for one that has not arrived in time."""
    labels = torch.zeros(len(x), dtype=torch.long)
    if len(attractors) == 1:
        return labels
    gaps = torch.stack([distances(flow, a.orbit, attractors).amin(0) for a in attractors]).fill_diagonal_(torch.inf)
    near = (0.05 * gaps.amin(1)).clamp(min=ARRIVED)
    waiting = torch.arange(len(x))
    for _ in range(30):
        x = flow.advance(x, 15, tolerance=2e-4)
        distance, labels[waiting] = distances(flow, x, attractors).min(1)
        left = distance > near[labels[waiting]]
        x, waiting = x[left], waiting[left]
        if not len(x):
            break
    return labels


def is_still_creeping(flow: Flow, one: Attractor, attractors: list[Attractor]) -> bool:
    """Tell whether it may be only a slow path: one that seems to rest, or that never turns beside a stable point."""
    if one.kind != "cycle" or not any(other.kind == "point" for other in attractors):
        return one.kind == "set"
    return bool(flow.distance(one.orbit[:1], one.orbit[-1:]) > 0.7 * _extent(flow, one.orbit))


def _other_attractors(flow: Flow, x: Tensor, points: list[Attractor]) -> list[Attractor]:
    """Classify the states that never came to a stable point, by where they go next."""
    half = 450 if flow.box.dim > 1 or flow.box.has_angles else 50  # A line has no cycles to wait for.
    paths, times = flow.trace(x, 2 * half, TOLERANCE_ON_ORBITS)
    widths = flow.box.widths
    found = _Cycles(flow)
    resting = []
    for path, time in zip(paths[~flow.escaped(paths[:, -1])], times[~flow.escaped(paths[:, -1])], strict=True):
        early, late = path[:half], path[half:]
        extent = _extent(flow, late)
        closest = distances(flow, late, points).min()
        if closest < ARRIVED or closest < 0.9 * distances(flow, early, points).min():
            continue  # It is spiralling or creeping into a known point.
        if extent < ARRIVED:
            if (flow.field(late[-1:]) / widths).norm() < ARRIVED * flow.rate:  # At a pole it is stuck, not at rest.
                resting.append(flow.box.wrap(late[-1]))
        elif (late.diff(dim=0) / widths).norm(dim=1).sum() > 2 * extent:
            orbit, period = _one_turn(flow, late, time[half:], extent)
            found.add(Attractor("cycle", _resampled(flow, orbit), 1 / period), late, extent)
    cycles = list(found.seen)
    if flow.box.has_angles and len(cycles) > MOST_ROTATIONS:
        cycles = [Attractor("cycle", torch.cat([cycle.orbit for cycle in cycles])[:: len(cycles)], cycles[0].rate)]
    if resting:
        x = torch.stack(resting)
        # A start that lay on a saddle's stable manifold, such as a wall, rests there too.
        slopes = jacobian(flow.field, x)[1].nan_to_num(0, 0, 0)
        x = x[torch.linalg.eigvals(slopes).real.amax(1) < 1e-2 * flow.rate]
        # So does one that creeps past a saddle whose rate is slow beside the flow's usual one.
        isolated, slopes = flow.rest_points(x, isolated=True)
        saddles = isolated[torch.linalg.eigvals(slopes).real.amax(1) > NEUTRAL * flow.rate]
        x = x[flow.distance(x, saddles) > NEAR] if len(saddles) else x
        if len(x):
            cycles.append(Attractor("set", x, flow.rate / 10))
    return cycles


class _Cycles:
    """The distinct ones among the cycles that paths end on."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.trials = flow, MOST_TRIALS
        self.seen: dict[Attractor, Tensor] = {}  # Each, with the late states of the paths on it.

    def add(self, new: Attractor, path: Tensor, extent: float) -> None:
        """Add it, unless it is known. Paths that part and meet again lie on one strange attractor."""
        flow, seen = self.flow, self.seen
        gaps = {old: float(flow.distance(new.orbit, old.orbit).median()) for old in seen}
        nearest = sorted(seen, key=gaps.__getitem__)[:1]
        same = [old for old in nearest if gaps[old] <= NEAR * extent and not self._are_two(new, old, gaps[old], extent)]
        far = [] if flow.box.has_angles else [old for old in seen if gaps[old] > NEAR * extent]
        if met := [old for old in far if flow.distance(path, seen[old]).min() < TOUCHING * extent]:
            orbits = [_resampled(flow, path), *(old.orbit for old in same + met)]
            widest = max(orbits, key=lambda orbit: _extent(flow, orbit))
            seen[replace(new, orbit=widest, is_strange=True)] = torch.cat([*map(seen.pop, same + met), path])
        else:
            owner = same[0] if same else new
            seen[owner] = torch.cat([seen.get(owner, path[:0])[-8 * len(path) :], path])

    def _are_two(self, new: Attractor, old: Attractor, gap: float, extent: float) -> bool:
        """Tell whether paths stay on each of two close cycles, while one from between them is drawn to either."""
        flow, start = self.flow, new.orbit[:1]
        if gap < RESOLVED * extent or old.is_strange or not self.trials:
            return False
        offsets = flow.box.shortest(old.orbit - start)
        across = offsets[(offsets / flow.box.widths).norm(dim=1).argmin()]
        starts = start + start.new_tensor([[0], [1], [0.4]]) * across
        paths = flow.trace(starts, 900, TOLERANCE_ON_ORBITS)[0][:, -300:]
        left = torch.stack([distances(flow, path, [new, old]).median(0).values for path in paths])
        are_two = bool(max(left[0, 0], left[1, 1], left[2].min()) < gap / 4)
        self.trials -= not are_two
        return are_two


def _resampled(flow: Flow, path: Tensor) -> Tensor:
    return flow.box.wrap(evenly(path[None], flow.box.widths, ORBIT_POINTS)[0])


def _extent(flow: Flow, path: Tensor) -> float:
    """The diagonal of the box around a path. That of a rotation is its circle's, however often it winds round."""
    if not flow.box.has_angles:
        return float(((path.amax(0) - path.amin(0)) / flow.box.widths).norm())
    points = flow.embedded(path)
    return float((points.amax(0) - points.amin(0)).norm())


def _one_turn(flow: Flow, path: Tensor, time: Tensor, extent: float) -> tuple[Tensor, float]:
    """The path's last full turn and its duration; all of it if it never closes."""
    gap = flow.distance(path, path[-1:]).flip(0)
    strides = (path.diff(dim=0) / flow.box.widths).norm(dim=1).flip(0)
    returned = (gap.cummax(0).values > 0.4 * extent)[:-1] & (gap[:-1] <= strides.clamp(min=strides[0]))
    length = int(returned.nonzero()[0]) + 1 if returned.any() else len(path)
    start = path[-length:][:1]
    if flow.box.has_angles:
        start = path[-1] + flow.box.shortest(start - path[-1])
    turn = torch.cat([path[-length:], start]) if returned.any() else path
    return turn, float(time[-1] - time[-length])
