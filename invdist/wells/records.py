"""The wells of a landscape, the barriers between them, and the likeliest ways across."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from invdist.density.normalised import Density
from invdist.simulation.flow import Flow, evenly
from invdist.simulation.sde import SDE

LEG_POINTS = 100
LEG_STEPS, LEG_TOLERANCE = 300, 1e-4
ARRIVED = 3e-3  # The distance from a well, in widths of the box, at which a leg ends.
PATIENCE = 15  # Steps without a move, after which it ends where it rests.


@dataclass(frozen=True, eq=False)
class Well:
    """A well of V with its basin; from `attractors()`, an attractor of the drift with its own.

    Attributes:
        position: Where V is lowest in it.
        depth: V there, above the deepest well's.
        probability: That of its basin.
        kind: "point"; "cycle", which stands for any recurrent motion; or "set", a continuum of rest points.
        orbit: (k, d), the whole cycle or set; of a point, the position.
        interval: The probability's 90% interval.
        name: As given by `name_wells`, or empty.
    """

    position: np.ndarray
    depth: float
    probability: float
    kind: str
    orbit: np.ndarray = field(repr=False)
    interval: tuple[float, float] | None = None
    name: str = ""


@dataclass(frozen=True, eq=False)
class Barrier:
    """A saddle of V, as seen from one of its two wells.

    Attributes:
        source, target: The wells' numbers, as `wells()` lists them.
        position: The saddle.
        height: V at the saddle, above V in the source.
        interval: The height's 90% interval.
    """

    source: int
    target: int
    position: np.ndarray
    height: float
    interval: tuple[float, float] | None = None


def path_over(barrier: Barrier, wells: list[Well], density: Density, sde: SDE) -> Tensor:
    """Trace the path up along g + D∇V, backwards from the saddle, and down along g − D∇V, which is the drift."""
    saddle, box = torch.from_numpy(barrier.position), density.support
    downhill = Flow(sde.flux_drift, box)
    backwards = Flow(lambda x: sde.flux_drift(x) - 2 * sde.flux_velocity(x, density.gradient(x)), box, downhill.rate)
    up, down = (_leg(flow, saddle, wells[k]) for flow, k in ((backwards, barrier.source), (downhill, barrier.target)))
    return box.wrap(torch.cat([up.flip(0), down[1:]]))


def _leg(flow: Flow, saddle: Tensor, well: Well) -> Tensor:
    """Follow the flow from the saddle to the well. Its own saddle is a little off V's, so the start may be too."""
    box, orbit = flow.box, torch.from_numpy(well.orbit)

    def to_orbit(x: Tensor) -> Tensor:
        offsets = box.shortest(orbit - x[:, None])
        return offsets[torch.arange(len(x)), (offsets / box.widths).norm(dim=2).argmin(1)]

    towards = to_orbit(saddle[None])[0]
    fractions = torch.tensor([2e-3, -2e-3, 0.01, 0.03, 0.1, 0.2, 0.4], dtype=torch.float64)
    states = []
    for x, _ in flow.follow(box.clamp(saddle + fractions[:, None] * towards), LEG_STEPS, LEG_TOLERANCE):
        states.append(x)
        arrived = (to_orbit(x[:2]) / box.widths).norm(dim=1).min() < ARRIVED
        if arrived or (
            len(states) > PATIENCE and ((x - states[-PATIENCE]) / box.widths).norm(dim=1).max() < ARRIVED / 5
        ):
            break
    paths = torch.stack(states, 1)
    gaps = torch.stack([(to_orbit(path) / box.widths).norm(dim=1) for path in paths]).nan_to_num(math.inf)
    near = gaps.min() + 0.1 * float((towards / box.widths).norm())
    k = int((gaps.amin(1) <= near).nonzero()[0])
    path = paths[k, : int((gaps[k] <= gaps[k].min() + ARRIVED).nonzero()[0]) + 1]
    path = torch.cat([saddle[None], path, path[-1:] + to_orbit(path[-1:])])
    return evenly(torch.cat([path[:1], box.shortest(path.diff(dim=0))]).cumsum(0)[None], box.widths, LEG_POINTS)[0]
