"""Walls that nobody declared: planes where a variable's noise vanishes, and that its drift does not cross."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.systems.system import System

OFFSETS = torch.logspace(-9, 9, 145, dtype=torch.float64)  # From home, in any units that a model is likely to have.
HOMES = (0.5, 0.05, 2.5, 25.0, 1e3, 1e-4, -0.5, -2.5)  # Tried in turn, where the system names no state of its own.
SILENT = 1e-14  # As a share of the variance at typical states.
TRIALS = 64


def with_natural_walls(system: System, eps: float) -> Box:
    """The whole state space: the system's own walls, angles and cuts, and the planes that the process cannot cross.

    Open sides are infinite. Of the parts that such a plane leaves, this is the one with the initial state, or else the
    domain, or else the positive values.
    """
    sde, given = system.sde(eps), system.space
    lower, upper = given.limits
    ends = torch.stack([lower.where(~given.periodic, given.lower), upper.where(~given.periodic, given.upper)], 1)
    walls = given.walls.clone()
    if sde.noise is not None and (home := _home(system, sde)) is not None:
        for axis, side in (~walls & ~given.periodic[:, None]).nonzero().tolist():
            position = _silence(sde, home, axis, 2 * side - 1)
            if position is None or not _holds(sde, home, axis, position):
                continue
            ends[axis, side], walls[axis, side] = position, True
            divides = system.box is not None and given.lower[axis] < position < given.upper[axis]
            if divides and system.initial is None and _holds(sde, home, axis, position, mirrored=True):
                raise InputError(
                    f"The noise and the drift vanish at {system.names[axis]} = {position:.6g}, so the process never "
                    "gets across, and each side has a long run of its own. Give a domain on one side of it."
                )
    return replace(given, lower=ends[:, 0], upper=ends[:, 1], walls=walls)


def confined(box: Box, space: Box) -> Box:
    """The part of a box that lies in the state space, with a wall where it reaches one."""
    reached = space.walls & torch.stack([box.lower <= space.lower, box.upper >= space.upper], 1)
    lower, upper = space.lower.where(reached[:, 0], box.lower), space.upper.where(reached[:, 1], box.upper)
    return replace(box, lower=lower, upper=upper, walls=box.walls | reached)


def _home(system: System, sde: SDE) -> Tensor | None:
    """A state at which the model is defined, and as many variables as possible have noise."""
    states = [] if system.initial is None else [system.initial, system.initial + 1e-3]
    if (box := system.box) is not None:
        states = [x for x in states if box.contains(x)] + [box.lower + share * box.widths for share in (0.55, 0.3, 0.8)]
    x = sde.region.clamp(torch.stack(states + [torch.full((sde.dim,), h, dtype=torch.float64) for h in HOMES]))
    variances = sde.diffusion_at(x).diagonal(dim1=1, dim2=2)
    noisy = (variances > 1e-200).sum(1) * (variances + sde.drift(x)).isfinite().all(1)
    return x[noisy.argmax()] if noisy.any() else None


def _silence(sde: SDE, home: Tensor, axis: int, direction: int) -> float | None:
    """The first place from home along an axis where that variable's row of σ vanishes, turns round or is undefined."""
    assert sde.noise is not None
    along, unit, start = sde.noise.along, torch.eye(sde.dim, dtype=torch.float64)[axis], float(home[axis])
    at_home = along(home[None], unit)[0]

    def alive(positions: Tensor) -> Tensor:
        x = home.repeat(len(positions), 1)
        x[:, axis] = positions
        return along(x, unit) @ at_home > SILENT * at_home @ at_home

    # A noise that only touches zero is missed by any scan, so the usual places are tried exactly.
    usual = direction * (torch.tensor([0.0, 1.0, -1.0], dtype=torch.float64) - start)
    offsets = torch.cat([OFFSETS[:1] * 0, OFFSETS, usual[usual > 0]]).sort().values
    positions = start + direction * offsets
    for _ in range(10):  # Each pass narrows the bracket 32 times.
        dead = (~alive(positions)).nonzero()[:, 0]
        if not len(dead) or dead[0] == 0:
            return None
        last, first = float(positions[dead[0] - 1]), float(positions[dead[0]])
        positions = torch.linspace(last, first, 33, dtype=torch.float64)
    # A model's own number has few digits, which the threshold has blurred.
    tidy = round(first, 5 - math.floor(math.log10(abs(first - start))))
    return (first if alive(home.new_tensor([tidy]))[0] else tidy) + 0.0


def _holds(sde: SDE, home: Tensor, axis: int, position: float, mirrored: bool = False) -> bool:
    """Whether nothing carries the process through the plane, whatever the other variables are.

    `mirrored` asks the same from the plane's far side.
    """
    x = sde.region.clamp(home * (0.5 + torch.rand(TRIALS, sde.dim, generator=stream(0, "natural walls")).double()))
    gap = (float(home[axis]) - position) * (-1 if mirrored else 1)
    inside, close = x.clone(), x.clone()
    inside[:, axis], close[:, axis] = position + gap, position + 1e-10 * gap
    defined = (sde.diffusion_at(inside)[:, axis, axis] + sde.drift(inside)[:, axis]).isfinite()
    inside, close = inside[defined], close[defined]
    if not len(inside):
        return False
    silent = sde.diffusion_at(close)[:, axis, axis] <= 1e-4 * sde.diffusion_at(inside)[:, axis, axis]
    inwards = sde.drift(close)[:, axis] * math.copysign(1, gap) >= -1e-6 * sde.drift(inside)[:, axis].abs().mean()
    return bool((silent & inwards).all())
