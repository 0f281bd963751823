"""The space that a state moves in, from the user's domain, walls and periodic variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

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
        lower[names.index(name)], upper[names.index(name)] = circle.lower[0], circle.upper[0]
    return Box(lower, upper, sides, is_angle), domain is not None or bool(is_angle.all())


def within(box: Box, space: Box) -> Box:
    """The box, with the circles and the cuts of the space."""
    if not space.has_angles and not len(space.cuts):
        return box
    kept = ~space.periodic
    return replace(
        box,
        lower=box.lower.where(kept, space.lower),
        upper=box.upper.where(kept, space.upper),
        walls=box.walls & kept[:, None],
        periodic=box.periodic | space.periodic,
        cuts=box.cuts if len(box.cuts) else space.cuts,
    )
