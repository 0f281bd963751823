"""exp, log and normal draws as plain arithmetic, which the compiler vectorises. A call to libm would stop that."""

import math
from typing import Any

import numpy as np

from invdist.compiling import inlined

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # The first has room for an exact product.
_WHOLE = 2.0**52  # Added to a whole number, it leaves that in the low bits. AVX2 has no other way to convert one.
_WHOLE_BITS = np.float64(_WHOLE).view(np.uint64)
_EXP = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH = tuple(2 / k for k in range(17, 0, -2))
_SHORT_ATANH = tuple(map(np.float32, _ATANH[-4:]))
_SIN = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_COS = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))


@inlined
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def exp(x: float) -> float:
    """To a relative 1e-14."""
    bounded = min(max(x, -708.0), 709.0)
    power = np.floor(bounded * (1 / math.log(2)) + 0.5)
    value = _polynomial(_EXP, bounded - power * _LN2_HIGH - power * _LN2_LOW)
    value *= np.uint64(np.float64(power + (_WHOLE + 1023)).view(np.uint64) << np.uint64(52)).view(np.float64)
    return value if x == bounded else 0.0 if x < 0 else x * np.inf


@inlined
def log(x: float) -> float:
    """With x = m 2ᵉ and m near 1, log m = 2 atanh((m − 1)/(m + 1))."""
    biased = np.float64(x * math.sqrt(2)).view(np.uint64) >> np.uint64(52)
    power = np.uint64(biased | _WHOLE_BITS).view(np.float64) - (_WHOLE + 1023)
    m = np.uint64(np.float64(x).view(np.uint64) - ((biased - np.uint64(1023)) << np.uint64(52))).view(np.float64)
    s = (m - 1) / (m + 1)
    value = s * _polynomial(_ATANH, s * s) + power * math.log(2)
    return value if 0 < x < np.inf else -np.inf if x == 0 else x if x > 0 else np.nan


@inlined
def next_bits(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """64 random bits and the next state, by Blackman and Vigna's xoroshiro128++."""
    bits, b = _rotated(a + b, 17) + a, b ^ a
    return bits, _rotated(a, 49) ^ b ^ (b << np.uint64(21)), _rotated(b, 28)


@inlined
def _rotated(bits: Any, places: int) -> Any:
    return (bits << np.uint64(places)) | (bits >> np.uint64(64 - places))


@inlined
def normal_pair(first: Any, second: Any) -> tuple[Any, Any]:
    """Box and Muller's two normals from two int32, in single precision. They reach 6.6 standard deviations."""
    single = np.float32
    uniform = (abs(single(first)) + single(0.5)) * single(2.0**-31)
    power = np.int32(np.int32(single(uniform * single(2**0.5)).view(np.int32) >> 23) - 127)
    m = np.int32(single(uniform).view(np.int32) - np.int32(power << 23)).view(np.float32)
    s = (m - single(1)) / (m + single(1))
    radius = np.sqrt(abs(single(2) * (s * _polynomial(_SHORT_ATANH, s * s) + single(power) * single(math.log(2)))))
    half_angle = single(second) * single(math.pi * 2.0**-32)
    sin, cos = half_angle * _polynomial(_SIN, half_angle * half_angle), _polynomial(_COS, half_angle * half_angle)
    return radius * (cos * cos - sin * sin), radius * (sin + sin) * cos
