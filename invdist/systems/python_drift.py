"""A drift written in Python, for torch or for NumPy, as one differentiable function of tensors."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.systems.arguments import Settings, as_numbers
from invdist.systems.expressions.parsed_model import map_leaves

_STEP = 2e-6  # of each variable's scale: near the best for a central difference in double precision
_LARGEST_GUESS = 64


class PythonDrift:
    """`points` are where the function is tried, and `scales` the sizes of the variables if they are known."""

    def __init__(self, function: Callable[[Any], Any], points: Tensor, scales: Tensor | None) -> None:
        self.function, self.scales = function, scales
        self.takes_tensors, value = first_call(function, points)
        if value.shape != points.shape:
            raise InputError(
                f"The drift must map (n, {points.shape[1]}) to (n, {points.shape[1]}), but gave {tuple(value.shape)} "
                f"for {tuple(points.shape)}. Take the variables as x[:, 0], x[:, 1]... and stack along axis 1."
            )
        self.has_autograd = self.takes_tensors and self._autograd_is_right(points)
        if not self.has_autograd:
            # NumPy's functions accept tensors too, but are safer and quicker on arrays.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                self.takes_tensors = call(function, points, False).shape != points.shape

    def __call__(self, x: Tensor) -> Tensor:
        if self.has_autograd:
            return self.function(x.clone()).double()
        fixed = x.detach()
        value = self._evaluate(fixed)
        if not (x.requires_grad and torch.is_grad_enabled()):
            return value
        # The added term is zero, and its derivative is the Jacobian.
        return value + torch.einsum("nij,nj->ni", self._jacobian(fixed, value), x - fixed)

    def _evaluate(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return call(self.function, x, self.takes_tensors)

    def _jacobian(self, x: Tensor, value: Tensor) -> Tensor:
        scales = x.abs().maximum(x.abs().mean(0)) if self.scales is None else self.scales.expand_as(x)
        steps = _STEP * scales.where(scales > 0, 1.0)
        columns = []
        for axis, step in enumerate(steps.T[:, :, None]):
            shift = step * (torch.arange(x.shape[1]) == axis)
            ahead, behind = (self._evaluate(x + shift) - value) / step, (value - self._evaluate(x - shift)) / step
            # One-sided where the drift is not defined beyond a wall.
            columns.append(torch.stack([ahead, behind]).nanmean(0))
        return torch.stack(columns, 2)

    def _autograd_is_right(self, points: Tensor) -> bool:
        """A function that leaves torch for part of its work has a derivative that is silently incomplete."""
        x = points.clone().requires_grad_()
        weights = torch.linspace(1, 2, x.shape[1], dtype=torch.float64)
        try:
            with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
                (automatic,) = torch.autograd.grad((self.function(x.clone()) * weights).sum(), x)
        except Exception:  # the user's code, which has been seen to work without autograd
            return False
        numerical = weights @ self._jacobian(points, self._evaluate(points))
        wrong = (automatic - numerical).abs() > 1e-3 * numerical.abs().nan_to_num().amax(0) + 1e-8
        # Differences are no judge at a kink, or of a function in single precision.
        return bool(wrong.any(1).double().mean() < 0.2) or self.function(points.clone()).dtype != torch.float64


def infer_dimension(function: Callable[[Any], Any]) -> int:
    """The one number of variables that the function accepts and returns."""
    accepted = []
    for dim in range(1, _LARGEST_GUESS + 1):
        points = torch.linspace(0.5, 1.5, (dim + 3) * dim, dtype=torch.float64).reshape(-1, dim)
        try:
            if first_call(function, points)[1].shape == points.shape:
                accepted.append(dim)
        except InputError:
            continue
        if len(accepted) > 1:
            break
    if len(accepted) != 1:
        raise InputError(
            "Cannot tell how many variables the drift has. Give their names, or one interval for each in the domain."
        )
    return accepted[0]


def first_call(function: Callable[[Any], Any], points: Tensor, title: str = "The drift") -> tuple[bool, Tensor]:
    """Whether the function works on tensors, and its value."""
    failures = []
    for takes_tensors in (True, False):
        try:
            with warnings.catch_warnings(action="ignore"):
                return takes_tensors, call(function, points, takes_tensors).detach()
        except Exception as error:  # the user's code can raise anything
            failures.append(f"{type(error).__name__}: {error}")
    on_arrays = "" if failures[0] == failures[1] else f", and on an array ({failures[1]:.200})"
    raise InputError(
        f"{title} failed on a float64 tensor of shape {tuple(points.shape)} ({failures[0]:.200}){on_arrays}. "
        "It must take one argument, with a state in each row, and return a row for each."
    )


def call(function: Callable[[Any], Any], x: Tensor, takes_tensors: bool) -> Tensor:
    # A copy, since the function may write to its argument.
    with np.errstate(all="ignore"):
        value = function(x.clone() if takes_tensors else x.numpy().copy())
    return value.double() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=np.float64))


def numbered_names(dim: int) -> list[str]:
    return [f"x{k + 1}" for k in range(dim)]


def names_of(drift: Callable[[Any], Any], settings: Settings, names: Sequence[str] | None) -> Sequence[str]:
    """Those given; or those that the settings have, or as many as the function takes."""
    if names is not None:
        listed = list(names) if hasattr(names, "__iter__") and not isinstance(names, str) else [names]
        if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
            raise InputError(f"names must be distinct strings, not {names!r:.80}.")
        return [str(name) for name in listed]
    for title, axes in [("domain", 2), ("sigma", 1), ("initial", 1)]:
        given = getattr(settings, title)
        if isinstance(given, Mapping):
            return list(given)
        shape = as_numbers(map_leaves(_placeholder, given), title).shape
        if len(shape) >= axes:
            return numbered_names(shape[0])
    return numbered_names(infer_dimension(drift))


def _placeholder(entry: Any) -> Any:
    return 0 if isinstance(entry, str | None) or callable(entry) else entry
