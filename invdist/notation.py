"""Numbers as a reader would write them: no more digits than are known, and no rounding errors."""

import math
from collections.abc import Sequence

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """With so many significant digits, as 0.0123, 12300 or 1.23 × 10⁻⁶."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "−∞" if value < 0 else "∞"
    mantissa, _, exponent = f"{value + 0.0:.{digits - 1}e}".partition("e")
    if -4 <= int(exponent) < max(5, digits):
        return f"{float(f'{mantissa}e{exponent}'):.{max(digits, 5)}g}".replace("-", "−")
    return f"{float(mantissa):.{digits}g}".replace("-", "−") + _times_ten(int(exponent))


def rounded(value: float, resolution: float) -> str:
    """To the decimal place of `resolution`, below which a value is a zero."""
    if not (math.isfinite(value) and 0 < resolution < math.inf):
        return number(value)
    return number(round(value, -math.floor(math.log10(resolution))), 10 if abs(value) < 1e5 else 6)


def with_error(value: float, error: float) -> str:
    """As 152 ± 4 or (1.52 ± 0.04) × 10⁸. An error that is not below its value is an order of magnitude."""
    if not (math.isfinite(value) and error > 0):
        return number(value)
    if not error < abs(value):
        return f"roughly {number(value, 1)}"
    exponent = math.floor(math.log10(abs(value)))
    exponent = 0 if -3 <= exponent < 5 else exponent
    value, error = value / 10.0**exponent, error / 10.0**exponent
    places = min(-math.floor(math.log10(error / 3)), 6)  # Two digits of an error that starts with 1 or 2.
    pair = "\u00a0±\u00a0".join(f"{round(part, places):.{max(places, 0)}f}" for part in (value, error))
    return (f"({pair}){_times_ten(exponent)}" if exponent else pair).replace("-", "−")


def ticks(low: float, high: float, most: int) -> list[float]:
    """Round values between the two, or a hair outside, as a wall is from the nearest draw."""
    rough = (high - low) / most
    if not 0 < rough < math.inf:
        return []
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= rough * (1 - 1e-9))
    return [k * step for k in range(math.ceil(low / step - 0.005), math.floor(high / step + 0.005) + 1)]


def _times_ten(exponent: int) -> str:
    return "\u00a0×\u00a010" + str(exponent).translate(_RAISED)


def state(names: Sequence[str], values: Sequence[float]) -> str:
    """Write the first few variables of a state, as "x = 1, y = 0.25"."""
    return ", ".join(f"{name} = {value:.3g}" for name, value in zip(names[:6], values, strict=False))
