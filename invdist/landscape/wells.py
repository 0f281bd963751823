"""The wells of a landscape, the barriers between them, and the likeliest ways across."""

import heapq
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.flow import Flow
from invdist.dynamics.portrait import Portrait
from invdist.errors import InputError
from invdist.landscape.density import Density, Particles
from invdist.simulation.steps import Drift

LEG_POINTS = 100
LEG_STEPS = 300


@dataclass(frozen=True, eq=False)
class Well:
    """An attractor of the drift, with its basin."""

    position: np.ndarray  # On a cycle, the point where V is lowest.
    depth: float  # V there, above the deepest well's.
    probability: float
    kind: str  # "point"; "cycle", which stands for any recurrent motion; or "set", a continuum of rest points.
    orbit: np.ndarray = field(repr=False)  # (k, d), the whole attractor.
    interval: tuple[float, float] | None = None  # The probability's 90% interval, if there are error bars.


@dataclass(frozen=True, eq=False)
class Barrier:
    """A saddle of the drift, as seen from one of its two wells. Wells are numbered as `wells()` lists them."""

    source: int
    target: int
    position: np.ndarray
    height: float  # V at the saddle, above V in the source.


def find_wells(
    density: Density, portrait: Portrait, particles: Particles, labels: Tensor, intervals: Tensor | None
) -> tuple[list[Well], list[Barrier]]:
    """`labels` are the particles' basins. The likeliest well comes first."""
    attractors = portrait.attractors
    mass = torch.zeros(len(attractors), dtype=torch.float64).index_add(0, labels, particles.weights)
    positions = torch.stack([a.orbit[density.potential(a.orbit).argmin()] for a in attractors])
    levels = density.potential(positions)
    order = mass.argsort(descending=True, stable=True).tolist()
    wells = [
        Well(
            positions[k].numpy(),
            float(levels[k] - levels.min()),
            float(mass[k] / mass.sum()),
            attractors[k].kind,
            attractors[k].orbit.numpy(),
            None if intervals is None else (float(intervals[0, k]), float(intervals[1, k])),
        )
        for k in order
    ]
    barriers = [
        Barrier(
            order.index(i), order.index(j), s.position.numpy(), float(density.potential(s.position[None]) - levels[i])
        )
        for s in portrait.saddles
        for i, j in (s.ends, s.ends[::-1])
    ]
    return wells, sorted(barriers, key=lambda barrier: (barrier.source, barrier.height))


def lowest_route(barriers: list[Barrier], source: int, target: int) -> list[Barrier]:
    """The chain of barriers with the least climb in all, by Dijkstra's method."""
    queue: list[tuple[float, int, tuple[int, ...]]] = [(0.0, source, ())]
    reached = set()
    while queue:
        climb, well, route = heapq.heappop(queue)
        if well == target:
            return [barriers[k] for k in route]
        if well not in reached:
            reached.add(well)
            for k, barrier in enumerate(barriers):
                if barrier.source == well:
                    heapq.heappush(queue, (climb + max(barrier.height, 0), barrier.target, (*route, k)))
    raise InputError(f"No chain of saddles was found from well {source} to well {target}. See barriers().")


def path_over(barrier: Barrier, wells: list[Well], density: Density, drift: Drift, diffusion: Tensor) -> Tensor:
    """Up along f + 2D∇V, traced backwards from the saddle, and down along f."""
    saddle, box = torch.from_numpy(barrier.position), density.support
    downhill = Flow(drift, box)
    backwards = Flow(lambda x: -drift(x) - 2 * density.gradient(x) @ diffusion, box, downhill.rate)
    up, down = (_leg(flow, saddle, wells[k]) for flow, k in ((backwards, barrier.source), (downhill, barrier.target)))
    return torch.cat([up.flip(0), down[1:]])


def _leg(flow: Flow, saddle: Tensor, well: Well) -> Tensor:
    """From the saddle to the well. With noise, V's own saddle is a little off the drift's, so the start may be too."""
    orbit = torch.from_numpy(well.orbit)
    towards = orbit[flow.distance(orbit, saddle[None]).argmin()] - saddle
    fractions = torch.tensor([2e-3, -2e-3, 0.01, 0.03, 0.1, 0.2, 0.4], dtype=torch.float64)
    paths = flow.trace(flow.box.clamp(saddle + fractions[:, None] * towards), LEG_STEPS)[0]
    gaps = flow.distance(paths.flatten(0, 1), orbit).view(paths.shape[:2]).nan_to_num(math.inf)
    near = gaps.min() + 0.1 * float((towards / flow.box.widths).norm())
    k = int((gaps.amin(1) <= near).nonzero()[0])
    path = paths[k, : int((gaps[k] <= gaps[k].min() + 3e-3).nonzero()[0]) + 1]
    end = orbit[flow.distance(orbit, path[-1:]).argmin()]
    return flow.evenly(torch.cat([saddle[None], path, end[None]]), LEG_POINTS)
