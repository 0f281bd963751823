"""The user's sigma, domain, walls and periodic variables, in all the forms they take, as tensors and a box."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError, suggestion
from invdist.systems import limits

_SIDES = {
    **dict.fromkeys(["true", "both", "yes", "on"], (True, True)),
    **dict.fromkeys(["false", "none", "no", "off"], (False, False)),
    "lower": (True, False),
    "upper": (False, True),
}


@dataclass(frozen=True)
class Settings:
    """What is said of a system beside its equations, as `System.from_file` takes it. None means not given."""

    domain: Any = None
    sigma: Any = None
    walls: Any = None
    periodic: Any = None
    calculus: str | None = None
    initial: Any = None
    time: Any = None
    noise: str | None = None

    def __post_init__(self) -> None:
        for title, setting in vars(self).items():
            limits.check_size(setting, title)


def as_sigma(sigma: Any, names: Sequence[str]) -> Tensor:
    """(d, m), from a number, a diagonal (in order or by name) or a matrix. None means 1."""
    dim = len(names)
    if isinstance(sigma, Mapping):
        sigma = by_name(sigma, names, "sigma")
    given = as_numbers(1.0 if sigma is None else sigma, "sigma")
    if given.shape in [(), (dim,)]:
        given = given.expand(dim).diag()
    if given.ndim != 2 or len(given) != dim:
        raise InputError(f"sigma must be a number, {dim} numbers or a {dim}×m matrix, not {_shape(given)}.")
    if not given.any():
        raise InputError("sigma is zero, and a system with no noise has no invariant density.")
    return given


def as_box(domain: Any, walls: Any, names: Sequence[str]) -> Box:
    """From one interval for all variables, one for each, or a mapping by name."""
    dim = len(names)
    if isinstance(domain, Mapping):
        domain = by_name(domain, names, "domain")
    bounds = as_numbers(domain, "domain")
    if bounds.shape not in [(2,), (dim, 2)]:
        raise InputError(f"domain must be [low, high], or one such for each of {dim} variables, not {_shape(bounds)}.")
    lower, upper = bounds.expand(dim, 2).T.contiguous()
    for name, low, high in zip(names, lower.tolist(), upper.tolist(), strict=True):
        if low >= high:
            raise InputError(f"The domain of {name} is [{low:g}, {high:g}], but its lower end must come first.")
    return Box(lower, upper, as_walls(walls, names))


def as_walls(walls: Any, names: Sequence[str], bounded: bool = True) -> Tensor:
    """(d, 2) bool, from true, false, "lower" or "upper", for all variables, for each or by name.

    With no domain (`bounded` false) there is no upper side, and true means the lower one.
    """
    if isinstance(walls, Tensor | np.ndarray):
        walls = walls.tolist()
    if isinstance(walls, Mapping):
        walls = by_name(dict.fromkeys(names, False) | dict(walls), names, "walls")
    elif not isinstance(walls, list | tuple):
        walls = [walls] * len(names)
    if len(walls) != len(names):
        raise InputError(
            f"walls has {len(walls)} entries for {len(names)} variables. Name them: {{{names[0]}: lower}}."
        )
    rows = []
    for name, sides in zip(names, walls, strict=True):
        pair = isinstance(sides, list | tuple) and len(sides) == 2
        words = [str(side).lower() for side in (sides if pair else (sides, sides))]
        if not all(word in _SIDES for word in words):
            raise InputError(f"walls must be true, false, lower or upper, for all variables or by name, not {sides!r}.")
        lower, upper = _SIDES[words[0]][0], _SIDES[words[1]][1]
        if upper and not bounded and (pair or words[1] in ("upper", "both")):
            raise InputError(f"A wall above {name} needs a domain, to say where it stands.")
        rows.append([lower, upper and bounded])
    return torch.tensor(rows)


def as_numbers(values: Any, title: str) -> Tensor:
    try:
        array = np.array(values.tolist() if isinstance(values, Tensor) else values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{title} must be made of numbers, in rows of equal length, not {values!r:.80}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{title} must be made of finite numbers, not {values!r:.80}.")
    return torch.from_numpy(array)


def by_name(values: Mapping[str, Any], names: Sequence[str], title: str) -> list[Any]:
    for name in values:
        if name not in names:
            raise InputError(f"{title} names {name}, which is not a variable.{suggestion(str(name), names)}")
    if missing := [name for name in names if name not in values]:
        raise InputError(f"{title} has no entry for {', '.join(missing[:10])}.")
    return [values[name] for name in names]


def _shape(values: Tensor) -> str:
    return "a single number" if values.ndim == 0 else " × ".join(map(str, values.shape)) + " numbers"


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
            if len(axes):
                cuts.append(row)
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
