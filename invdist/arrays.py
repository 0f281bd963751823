"""Carry a user's arrays and functions over to the (n, d) double-precision tensors that the package works on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError

ROWS_AT_ONCE = 2**14


def on_states(function: Callable[[Tensor], Tensor], x: Any, dim: int) -> Any:
    """Apply a function of (n, d) tensors to states along the last axis: NumPy in, NumPy out; tensor in, tensor out."""
    try:
        states = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"States must be numbers of shape (n, {dim}), not {x!r:.60}.") from None
    if dim == 1 and states.ndim < 2:
        states = states[..., None]
    if states.shape[-1:] != (dim,):
        raise InputError(f"States must have shape (n, {dim}), not {tuple(states.shape)}.")
    rows = states.reshape(-1, dim).to("cpu", torch.float64)
    values = torch.cat([function(part) for part in rows.split(ROWS_AT_ONCE)])
    values = values.reshape(states.shape[:-1] + values.shape[1:])
    if not isinstance(x, Tensor):
        return values.detach().numpy()[()]
    return values.to(x) if x.is_floating_point() and values.is_floating_point() else values.to(x.device)


def values_of(function: Callable[[np.ndarray], Any], x: Tensor) -> Tensor:
    """Call a user's function of (n, d) arrays on a copy of the states, and take what it gives as numbers."""
    if not callable(function):
        raise InputError(f"Give a function of (n, d) arrays, such as lambda x: x[:, 0]**2, not {function!r:.40}.")
    values = function(x.numpy().copy())
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"The function must give an array of numbers, but gave {values!r:.40}.") from None
