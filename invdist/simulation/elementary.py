"""exp, log and normal draws as plain arithmetic, which the compiler vectorises. A call to libm would stop that."""

import math
from typing import Any

import numba
import numpy as np

# Products may be fused, but NaN and infinity keep their meaning: they are how a lost walker is known.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}
inlined = numba.njit(forceinline=True, **_OPTIONS)

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # The first has room for an exact product.
_EXP = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH = tuple(2 / k for k in range(17, 0, -2))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(5, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(6, -1, -1))


def compiled(function: Any) -> Any:
    """Compiled at its first call, and kept on disk if there is a folder that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


@inlined
def _polynomial(coefficients: Any, x: float) -> float:
    total = 0.0
    for k in range(len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def exp(x: float) -> float:
    """To a relative 1e-14."""
    bounded = min(max(x, -708.0), 709.0)
    power = np.floor(bounded * (1 / math.log(2)) + 0.5)
    value = _polynomial(_EXP, bounded - power * _LN2_HIGH - power * _LN2_LOW)
    value *= np.int64((np.int64(power) + 1023) << 52).view(np.float64)
    return value if x == bounded else 0.0 if x < 0 else x * np.inf


@inlined
def log(x: float) -> float:
    """With x = m 2ᵉ and m near 1, log m = 2 atanh((m − 1)/(m + 1))."""
    power = (np.float64(x * math.sqrt(2)).view(np.int64) >> 52) - 1023
    m = np.int64(np.float64(x).view(np.int64) - (power << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    value = s * _polynomial(_ATANH, s * s) + power * math.log(2)
    return value if 0 < x < np.inf else -np.inf if x == 0 else x if x > 0 else np.nan


@inlined
def normal_pair(counter: Any) -> tuple[float, float]:
    """Box and Muller's two normals, from SplitMix64's hash of a counter (Steele, Lea and Flood, 2014)."""
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    radius = math.sqrt(-2 * log((np.int64(bits >> np.uint64(24)) + 0.5) * 2.0**-40))
    half_angle = ((np.int64(bits & np.uint64(2**24 - 1)) + 0.5) * 2.0**-24 - 0.5) * math.pi
    sin, cos = half_angle * _polynomial(_SIN, half_angle**2), _polynomial(_COS, half_angle**2)
    return radius * (cos * cos - sin * sin), radius * 2 * sin * cos
