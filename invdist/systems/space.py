"""The space that a state moves in, from the user's domain, walls and periodic variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError, suggestion
from invdist.systems.arguments import as_box, as_walls


def periodic_names(periodic: Any, names: Sequence[str]) -> list[str]:
    """From a name, a list of names, a mapping from names to intervals, or true for all variables."""
    word = str(periodic).lower()
    if periodic is None or (word in ("true", "false") and periodic not in names):
        return list(names) if word == "true" else []
    listed = list(periodic) if hasattr(periodic, "__iter__") and not isinstance(periodic, str) else [periodic]
    for name in listed:
        if not isinstance(name, str) or name not in names:
            raise InputError(f"periodic names {name!r:.40}, which is not a variable.{suggestion(str(name), names)}")
    return listed


def as_space(domain: Any, walls: Any, periodic: Any, names: Sequence[str]) -> tuple[Box, bool]:
    """The space, and whether it is a whole domain. If it is not, it is infinite on its open sides."""
    angles = periodic_names(periodic, names)
    circles = {name: periodic[name] if isinstance(periodic, Mapping) else (0, 2 * math.pi) for name in angles}
    is_angle = torch.tensor([name in circles for name in names])
    if isinstance(domain, Mapping) and angles:
        circles, domain = circles | {name: domain[name] for name in angles if name in domain}, circles | dict(domain)
        domain = domain if domain.keys() - circles.keys() else None
    elif not isinstance(periodic, Mapping) and domain is not None:
        circles = {}
    sides = as_walls(False if walls is None else walls, names, bounded=domain is not None)
    if isinstance(walls, Mapping) and (both := [name for name in angles if sides[names.index(name)].any()]):
        raise InputError(f"{both[0]} is periodic, so it cannot have a wall.")
    sides = sides & ~is_angle[:, None]
    if domain is None:
        upper = torch.full((len(names),), torch.inf, dtype=torch.float64)
        lower = (-upper).where(~sides[:, 0], 0)
    else:
        box = as_box(domain, False, names)
        lower, upper = box.lower.clone(), box.upper.clone()
    for name, interval in circles.items():
        circle = as_box(interval, False, [name])
        axis = names.index(name)
        if not math.isclose(upper[axis] - lower[axis], circle.widths[0], rel_tol=1e-6):  # Any period of it will do.
            lower[axis], upper[axis] = circle.lower[0], circle.upper[0]
    return Box(lower, upper, sides, is_angle), domain is not None or bool(is_angle.all())


def confined(box: Box, bounds: Tensor) -> Box:
    """The box, with each row (a, b) keeping a·x + b ≥ 0: as a wall where one can stand there, and else as a cut."""
    lower, upper, walls, cuts = box.lower.clone(), box.upper.clone(), box.walls.clone(), []
    for row in bounds:
        if len(axes := row[:-1].nonzero()) != 1:
            cuts += [row] * (len(axes) > 1)
            continue
        axis = int(axes)
        edge, side = float(-row[-1] / row[axis]) + 0.0, int(row[axis] < 0)
        ends = (lower, upper)[side]
        if lower[axis] < edge < upper[axis] or math.isclose(ends[axis], edge, rel_tol=1e-12):
            ends[axis], walls[axis, side] = edge, True
        elif not walls[axis, side] or (edge <= lower[axis] if side else edge >= upper[axis]):
            cuts.append(row)
    if any(_least(-row, lower, upper) >= 0 for row in cuts):
        raise InputError("In all of the domain some amount is negative. Check the domain, and the totals in initial=.")
    cuts = [row for row in cuts if _least(row, *Box(lower, upper, walls).limits) < 0]  # Walls imply the others.
    return Box(lower, upper, walls, box.periodic, torch.stack(cuts).unique(dim=0) if cuts else torch.empty(0))


def _least(row: Tensor, lower: Tensor, upper: Tensor) -> float:
    """Of a·x + b between the bounds, which may be infinite."""
    return float((row[:-1] * lower.where(row[:-1] > 0, upper)).nansum() + row[-1])


def within(box: Box, space: Box, bounds: Tensor) -> Box:
    """The box, with the circles of the space, and confined by the bounds."""
    if space.has_angles:
        kept = ~space.periodic
        lower, upper = box.lower.where(kept, space.lower), box.upper.where(kept, space.upper)
        box = Box(lower, upper, box.walls & kept[:, None], box.periodic | space.periodic, box.cuts)
    return confined(box, torch.cat([bounds, box.cuts])) if len(bounds) else box
