"""A number with its error bar."""

from typing import Any, NamedTuple

NINETY_PERCENT = 1.645  # Half the width of that interval, in standard errors.


class Estimate(NamedTuple):
    """An estimate and its standard error."""

    value: Any  # A number, or an array for an array's average.
    error: Any
