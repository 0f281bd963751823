"""Variables that live on a circle."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from invdist.errors import InputError

Periods = dict[str, tuple[float, float]]
_WORDS = {"pi": math.pi, "2pi": 2 * math.pi}


def bound(value: Any) -> float:
    """A number, or a word such as "-pi" or "2*pi", as PLUMED and the command line give them."""
    word = str(value).strip().casefold().replace("*", "").replace("π", "pi")
    if word.lstrip("+-") in _WORDS:
        return _WORDS[word.lstrip("+-")] * (-1 if word.startswith("-") else 1)
    return float(value)


def checked_periods(periodic: Any, names: Sequence[str]) -> Periods:
    if periodic is None:
        return {}
    if not isinstance(periodic, Mapping):
        example = f"periodic={{{names[0]!r}: (-180, 180)}}"
        raise InputError(f"periodic= must give each variable the ends of its period, as in {example}.")
    periods = {}
    for name, ends in periodic.items():
        if name not in names:
            raise InputError(f"periodic= names {name!r}, but the variables are {', '.join(map(repr, names[:12]))}.")
        try:
            lower, upper = map(bound, () if isinstance(ends, str) else ends)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not -math.inf < lower < upper < math.inf:
            raise InputError(f"The period of {name!r} must be a lower and a higher number, not {ends!r}.")
        periods[name] = (lower, upper)
    return periods


def wrapped(states: np.ndarray, names: Sequence[str], periods: Periods) -> np.ndarray:
    """The states with each angle in its period. Values that lie there already keep every digit."""
    states = states.copy() if periods else states
    for name, (lower, upper) in periods.items():
        angle = states[:, names.index(name)]
        angle -= (upper - lower) * np.floor((angle - lower) / (upper - lower))
        angle[(angle < lower) | (angle >= upper)] = lower  # Only rounding leaves a value outside.
    return states
