"""The elementary operations that a drift written as text is reduced to."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

Operation = Callable[..., Tensor]
COMPARISONS = ("lt", "gt", "le", "ge", "eq", "ne")
STEPWISE = (*COMPARISONS, "and", "or", "xor", "sign", "floor", "ceil")


# Named functions and partials, unlike lambdas, can be pickled, and so can the systems that hold them.
def _as_number(test: Operation, a: Tensor, b: Tensor) -> Tensor:
    return test(a, b).to(a.dtype)


def _sqrt(a: Tensor) -> Tensor:
    """The offset keeps the slope at 0 finite, so that x*sqrt(x) has slope 0 there and not 0 × ∞.

    The value there is exactly 0, or the noise would bring an extinct species back.
    """
    return (a + 1e-300).sqrt() - 1e-150


def _tanh(a: Tensor) -> Tensor:
    """Several times faster than torch.tanh on AMD processors."""
    return 2 * (2 * a).sigmoid() - 1


def _only_where(condition: Tensor, a: Tensor) -> Tensor:
    """A variable as one branch of an `if` sees it: no derivative flows back from where the branch is not taken."""
    return torch.where(condition != 0, a, a.detach())


def _if(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(condition != 0, a, b)


_UNARY: dict[str, Operation] = {
    name: getattr(torch, name)
    for name in [
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"),
        *("exp", "expm1", "log", "log1p", "log2", "log10", "erf", "erfc", "lgamma", "sigmoid"),
        *("abs", "sign", "floor", "ceil", "reciprocal"),
    ]
} | {"sqrt": _sqrt, "tanh": _tanh}
_BINARY: dict[str, Operation] = {
    "mul": torch.mul,
    "pow": torch.pow,
    "atan2": torch.atan2,
    "mod": torch.remainder,
    "rem": torch.fmod,
    "min": torch.minimum,
    "max": torch.maximum,
    **{name: partial(_as_number, getattr(torch, f"logical_{name}")) for name in ("and", "or", "xor")},
    **{name: partial(_as_number, getattr(torch, name)) for name in COMPARISONS},
    "only where": _only_where,
}

# Each operation's number of arguments, and its elementwise function.
OPERATIONS: dict[str, tuple[int, Operation]] = {
    **{name: (1, function) for name, function in _UNARY.items()},
    **{name: (2, function) for name, function in _BINARY.items()},
    "if": (3, _if),
}
