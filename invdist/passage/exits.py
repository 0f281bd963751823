"""The exits of a well, each with a coordinate to split along.

On the likeliest path to a saddle, the gradient of the log of the committor is parallel to the path's momentum. So the
planes normal to the momentum are close to the committor's level sets. They ignore the variables that only follow, and
they turn with a curved path. The coordinate is the number of those planes that a state has passed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.angles import embedded
from invdist.box import Box
from invdist.compiling import compiled
from invdist.passage.action import NODES, Paths, least_action
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.flow import evenly
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift

CLIMB = 1.5  # In ε: the most that V rises from one plane to the next. About one walker in five then gets there.
STRIDE = 2.0  # The furthest that it lies, in standard deviations of the local motion.
MOST_LEVELS = 80
BEYOND = 2  # Planes past the saddle, one standard deviation apart. From the last, one walker in forty turns back.
DISTANCE_LEVELS = 24  # Of an exit with no known saddle.


class PathGuess(NamedTuple):
    """(k, d) states from a well's bottom to a saddle or a region. Angles run on past a period."""

    source: int
    target: int
    states: Tensor
    ends_on_saddle: bool = True


@dataclass(frozen=True, eq=False)
class Exit:
    """One path out of a well.

    Attributes:
        target: The well that it leads to.
        levels: The coordinate runs from 0 in the well to this, where a walker has left.
        action: Up to the saddle, in ε; infinite if it is unknown.
        rate: Of the fastest motion that matters on the way.
        slowest: The rate at which paths part at the saddle; infinite if there is none.
    """

    target: int
    levels: int
    action: float
    rate: float
    slowest: float

    def progress(self, x: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PathExit(Exit):
    box: Box
    path: Tensor  # (NODES, d), from the well to the saddle.
    normals: Tensor  # (d, levels), scaled so that each plane's value is 0 on it, and 1 at the next on the path.
    offsets: Tensor

    def progress(self, x: Tensor) -> Tensor:
        relative = self.box.shortest(x - self.path[NODES // 2]) if self.box.has_angles else x
        return torch.from_numpy(_planes_passed((relative @ self.normals).numpy(), self.offsets.numpy()))


@dataclass(frozen=True, eq=False)
class DistanceExit(Exit):
    """Where no saddle point is known, as between cycles, the coordinate is the share of the distance covered."""

    box: Box
    scale: Tensor
    origin: Tensor  # (k, d) states on the source's attractor,
    away: Tensor  # and on the target's.

    def progress(self, x: Tensor) -> Tensor:
        near, far = (distances(self.box, self.scale, x, orbit).amin(1) for orbit in (self.origin, self.away))
        return (self.levels / 0.85 * near / (near + far)).clamp(max=self.levels)


@compiled
def _planes_passed(products: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each plane counts by the share of the way to the next. Behind the first, the count goes on below 0."""
    counts = np.zeros(len(products))
    for n in range(len(products)):
        total = min(products[n, 0] + offsets[0], 0.0)
        for k in range(len(offsets)):
            total += min(max(products[n, k] + offsets[k], 0.0), 1.0)
        counts[n] = total
    return counts


def distances(box: Box, scale: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(len(x), len(y)), in units of the scale."""
    first, second = (embedded(part, y[0], scale, box.periods) for part in (x, y))
    squares = torch.addmm(second.square().sum(1), first, second.T, alpha=-2) + first.square().sum(1, keepdim=True)
    return squares.clamp_(min=0).sqrt_()


def exits_along(sde: SDE, drift: Drift, guesses: list[PathGuess], scale: Tensor) -> list[PathExit]:
    """Make an exit of each guess. Its path is the better of those found from the guess and from a straight line."""
    if not guesses:
        return []
    starts = [
        evenly(states[None], scale, NODES) for guess in guesses for states in (guess.states, guess.states[[0, -1]])
    ]
    found = least_action(sde, drift, torch.cat(starts), scale)
    best = 2 * torch.arange(len(guesses)) + found.actions.sum(1).nan_to_num(torch.inf).view(-1, 2).argmin(1)
    return [
        _exit(sde, drift, guess, Paths(*(part[k] for part in found)), scale)
        for guess, k in zip(guesses, best, strict=True)
    ]


def _exit(sde: SDE, drift: Drift, guess: PathGuess, path: Paths, scale: Tensor) -> PathExit:
    x, rises = path.nodes, path.actions / sde.eps
    slopes = jacobian_by_differences(drift, x[-1:], scale)[0]
    values, left = torch.linalg.eig(slopes.T)
    unstable = float(values.real.max()) if guess.ends_on_saddle else 0.0
    momenta = path.momenta.clone()
    if unstable > 0:  # The momentum vanishes at the saddle, along the left unstable eigenvector.
        normal = left[:, values.real.argmax()].real
        momenta[-2:] = normal * (normal @ (x[-1] - x[-4])).sign()
    momenta[:2] = momenta[2]  # It vanishes in the well too, where its direction is lost in the links' error.
    noise = sde.eps * sde.diffusion_at((x[1:] + x[:-1]) / 2).nan_to_num(0)
    action = float(rises.sum())
    # In a parabolic well, V falls at twice the rate times its height. A barrier's steepest part is about half-way up.
    heights = action if guess.ends_on_saddle else 4 * (rises.cumsum(0) - rises / 2).clamp(min=action / 5)
    rate = max(2.5 * float((rises / path.durations / (heights + 1e-9)).max()), unstable)
    spreads = (torch.einsum("ki,kij,kj->k", momenta, noise, momenta) / rate).sqrt()
    spreads = spreads.maximum(0.1 * (momenta * scale).norm(dim=1))  # The noise may only arrive through the drift.
    normals = momenta / spreads.clamp(min=1e-300)[:, None]
    lengths = rises / CLIMB + (normals * x.diff(dim=0)).sum(1).clamp(min=1e-6) / STRIDE
    travelled = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    count = min(max(round(float(travelled[-1])), 1), MOST_LEVELS)
    marks = torch.linspace(0, 1, count + 1, dtype=x.dtype) * travelled[-1]
    links = (torch.searchsorted(travelled, marks) - 1).clamp(0, NODES - 2)
    places = x[links].lerp(x[links + 1], ((marks - travelled[links]) / lengths[links])[:, None])
    planes = normals[links]
    gaps = (planes[:-1] * places.diff(dim=0)).sum(1).clamp(min=0.05)
    heights = (planes * (places - x[NODES // 2] * sde.region.has_angles)).sum(1)
    beyond = torch.arange(BEYOND if guess.ends_on_saddle else 1)
    width = (rate / unstable) ** 0.5 if unstable > rate / 10 else 1.0
    planes = torch.cat([planes[:-1] / gaps[:, None], (planes[-1] / width).expand(len(beyond), -1)])
    offsets = -torch.cat([heights[:-1] / gaps, heights[-1] / width + beyond])
    slowest = unstable if unstable > 0 else torch.inf
    return PathExit(guess.target, len(planes), action, rate, slowest, sde.region, x, planes.T.contiguous(), offsets)
