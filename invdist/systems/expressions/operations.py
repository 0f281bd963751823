"""The elementary operations that a drift written as text is reduced to."""

from collections.abc import Callable

import torch
from torch import Tensor

Operation = Callable[..., Tensor]


def _numeric(test: Operation) -> Operation:
    return lambda a, b: test(a, b).to(a.dtype)


_UNARY: dict[str, Operation] = {
    name: getattr(torch, name)
    for name in [
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"),
        *("exp", "expm1", "log", "log1p", "log2", "log10", "erf", "erfc", "lgamma", "sigmoid"),
        *("abs", "sign", "floor", "ceil", "reciprocal"),
    ]
} | {
    # The offset keeps the slope at 0 finite, so that x*sqrt(x) has slope 0 there and not 0 × ∞.
    "sqrt": lambda a: (a + 1e-300).sqrt(),
    "tanh": lambda a: 2 * (2 * a).sigmoid() - 1,  # several times faster than torch.tanh on AMD processors
}
_BINARY: dict[str, Operation] = {
    "mul": torch.mul,
    "pow": torch.pow,
    "atan2": torch.atan2,
    "mod": torch.remainder,
    "rem": torch.fmod,
    "min": torch.minimum,
    "max": torch.maximum,
    "and": _numeric(torch.logical_and),
    "or": _numeric(torch.logical_or),
    "xor": _numeric(torch.logical_xor),
    **{name: _numeric(getattr(torch, name)) for name in ("lt", "gt", "le", "ge", "eq", "ne")},
    # A variable as one branch of an `if` sees it: no derivative flows back from where the branch is not taken.
    "only where": lambda condition, a: torch.where(condition != 0, a, a.detach()),
}

# Each operation's number of arguments, and its elementwise function.
OPERATIONS: dict[str, tuple[int, Operation]] = {
    **{name: (1, function) for name, function in _UNARY.items()},
    **{name: (2, function) for name, function in _BINARY.items()},
    "if": (3, lambda condition, a, b: torch.where(condition != 0, a, b)),
}
