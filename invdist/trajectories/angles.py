"""Variables that live on a circle."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from invdist.errors import InputError

Period = tuple[float, float]
Periods = dict[str, Period]
USUAL_PERIODS = ((-math.pi, math.pi), (0.0, 2 * math.pi), (-180.0, 180.0), (0.0, 360.0))
_WORDS = {"pi": math.pi, "2pi": 2 * math.pi}


def bound(value: Any) -> float:
    """A number, or a word such as "-pi" or "2*pi", as PLUMED and the command line give them."""
    word = str(value).strip().casefold().replace("*", "").replace("π", "pi")
    if word.lstrip("+-") in _WORDS:
        return _WORDS[word.lstrip("+-")] * (-1 if word.startswith("-") else 1)
    return float(value)


def checked_periods(periodic: Any, names: Sequence[str]) -> Periods:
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


def filled_period(values: np.ndarray) -> Period | None:
    """The usual period, in radians or degrees, that the values keep within and come near both ends of."""
    least, most = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    for lower, upper in USUAL_PERIODS:
        rounding, near = 1e-3 * (upper - lower), 0.1 * (upper - lower)
        if lower - rounding <= least < lower + near and upper - near < most <= upper + rounding:
            return lower, upper
    return None


def wrapped(states: np.ndarray, names: Sequence[str], periods: Periods) -> np.ndarray:
    """The states with each angle in its period. Values that lie there already keep every digit."""
    states = states.copy() if periods else states
    for name, (lower, upper) in periods.items():
        angle = states[:, names.index(name)]
        angle -= (upper - lower) * np.floor((angle - lower) / (upper - lower))
        angle[(angle < lower) | (angle >= upper)] = lower  # Only rounding leaves a value outside.
    return states
