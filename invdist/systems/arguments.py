"""The user's sigma, domain and walls, in all the forms they take, as tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError, suggestion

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
