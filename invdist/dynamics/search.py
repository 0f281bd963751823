"""Find more starts for `find_phase_portrait`: in small basins, and between the attractors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.dynamics.attractors import distances
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait, saddles_among, spread_starts
from invdist.settings import dimensions
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.simulation.step_control import StepControl

SEARCH_BUDGET = 1e9  # Of following the starts, in the simulator's products: a third of a second.
STEPS = 160
FEWEST_STARTS, MOST_STARTS = 512, 2**15
CLIMBS = 8  # Rounds of moving the probes towards where the drift bends most.
NEWTON_WORK = 3e7  # In guesses times d³.
FOLLOWED = 96  # Of the states that arrive at no known attractor, so many are followed to their ends.


def search_size(sde: SDE) -> int:
    """The number of starts. A basin with three times their share of the region is found with a chance of 95%."""
    cost = Simulator(sde, StepControl(1.0, 1.0, sde.region.centre, sde.region.widths)).cost
    return min(max(int(SEARCH_BUDGET / cost / STEPS), FEWEST_STARTS), MOST_STARTS)


def searched(sde: SDE, portrait: PhasePortrait, starts: Tensor, generator: torch.Generator) -> PhasePortrait:
    """Keep the portrait that was found from `starts`, unless many more starts find stable points that it lacks."""
    flow, x = portrait.flow, _unexplained_states(sde, portrait, generator)
    points = _stable_points(flow, flow.advance(x, 40)) if len(x) else x
    points = points[_gaps(portrait, points) > 0.005]
    if not len(points):
        return portrait
    return find_phase_portrait(sde, torch.cat([points, starts]))


def _unexplained_states(sde: SDE, portrait: PhasePortrait, generator: torch.Generator) -> Tensor:
    """States that may lie in the basins of attractors which the portrait lacks; mostly none."""
    flow, count = portrait.flow, search_size(sde)
    sharp = where_the_drift_bends(flow, min(sde.dim**2, 4) * count, generator)
    x = torch.cat([sharp, spread_starts(sde.region, count, generator)])
    resting = _stable_points(flow, x[: affordable(sde.dim) // 2])
    if sde.dim <= dimensions.QUADRATURE:  # So many starts of Newton's method fill a plane.
        return flow.distinct(resting[_gaps(portrait, resting) > 0.005], 0.02)[:FOLLOWED]
    quiet = Simulator.around(replace(sde, eps=0.0), x)
    quiet = Simulator(quiet.sde, quiet.control._replace(step=2 * quiet.step, scale=sde.region.widths / 8))
    for _ in range(4):
        x = quiet.run(x, STEPS // 2 * quiet.step, 1, generator)[0]
        x = x[x.isfinite().all(1)]
        x = x[_gaps(portrait, x) > 0.02]
        if not len(x):
            break
    x = torch.cat([resting, x])
    return flow.distinct(x[_gaps(portrait, x) > 0.005][: 16 * FOLLOWED], 0.02)[:FOLLOWED]


def with_more_saddles(portrait: PhasePortrait, generator: torch.Generator) -> PhasePortrait:
    """Seek more saddles by Newton's method, from random states in the box between each two attractors."""
    flow, bottoms = portrait.flow, torch.stack([attractor.orbit[0] for attractor in portrait.attractors])
    count = affordable(flow.box.dim)
    first, second = bottoms[torch.randint(len(bottoms), (2, count), generator=generator)]
    common, own = torch.rand(2, count, flow.box.dim, generator=generator, dtype=torch.float64)
    x = first + common[:, :1].lerp(own, common[:, -1:]) * flow.box.shortest(second - first)
    x = x + 0.03 * flow.box.widths * torch.randn(x.shape, generator=generator) / flow.box.dim**0.5
    x, slopes = flow.rest_points(flow.box.clamp(x), 20, isolated=True)
    if portrait.saddles:
        new = flow.distance(x, torch.stack([saddle.position for saddle in portrait.saddles])) > 1e-3
        x, slopes = x[new], slopes[new]
    return replace(portrait, saddles=portrait.saddles + saddles_among(flow, portrait.attractors, x, slopes, False)[0])


def _stable_points(flow: Flow, x: Tensor) -> Tensor:
    points, slopes = flow.rest_points(x, 20, isolated=True)
    return points[torch.linalg.eigvals(slopes).real.amax(1) < -1e-4 * flow.rate]


def affordable(dim: int) -> int:
    """Count the starts of Newton's method that a search can afford."""
    return min(max(int(NEWTON_WORK / dim**3), 32), 2048)


def _gaps(portrait: PhasePortrait, x: Tensor) -> Tensor:
    return torch.cat([distances(portrait.flow, part, portrait.attractors).amin(1) for part in x.split(4096)])


def where_the_drift_bends(flow: Flow, count: int, generator: torch.Generator) -> Tensor:
    """A narrow pit shows in the drift's second differences much further out than its basin reaches."""
    box = flow.box
    x, radius = box.uniform(count, generator), max(count ** (-1 / box.dim), 0.01)
    for climb in range(CLIMBS):
        nudge = 0.005 * box.widths * torch.randn(x.shape, generator=generator).sign()
        here, ahead, behind = (flow.drift(box.clamp(y)) / box.widths for y in (x, x + nudge, x - nudge))
        bend = (ahead + behind - 2 * here).norm(dim=1).nan_to_num(0, 0, 0)
        relative = (bend / (ahead - behind).norm(dim=1)).nan_to_num(0, 0, 0)
        # The relative bend finds the pit's rim on any background, and the absolute one leads on into it.
        best = x[(relative if climb < CLIMBS // 2 else bend).topk(64).indices].repeat(math.ceil(count / 512), 1)
        steps = radius * box.widths * torch.randn(best.shape, generator=generator) / box.dim**0.5
        x, radius = (best + steps).clamp(box.lower, box.upper), radius / 1.3
    return box.clamp(x[:256])
