"""A σ(x) written in Python, for torch or for NumPy, with the two derivatives that the equation for V needs."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.systems.python_drift import call, first_call

_STEP = 1e-4  # Of each variable's scale: the fourth root of the rounding error, as suits a second difference.
_INSET = 1e-10  # Of each variable's scale: off a wall by this much, a root that vanishes on it has finite slopes.


class PythonSigma:
    """(n, d) -> (n, d, m). The user's function is never asked about a state behind a wall.

    Args:
        function: (n, d) -> (n, d) for a diagonal, or (n, d, m).
        space: For its walls.
        states: Typical ones, where the function is tried.
    """

    def __init__(self, function: Callable[[Any], Any], space: Box, states: Tensor) -> None:
        self._function, self._space = function, space
        self._scales = states.abs().mean(0).minimum(space.widths).clamp(min=1e-100)
        points = self._inside(states[: space.dim + 7], _STEP)
        self._takes_tensors, value = first_call(function, points, "sigma")
        if value.shape[:2] != points.shape or value.ndim > 3:
            raise InputError(
                f"sigma must map (n, {space.dim}) to (n, {space.dim}) or (n, {space.dim}, m), but gave "
                f"{tuple(value.shape)} for {tuple(points.shape)}."
            )
        self.is_diagonal = value.ndim == 2
        self._has_autograd = self._takes_tensors and self._autograd_is_right(points)

    def __call__(self, x: Tensor) -> Tensor:
        if not self._has_autograd:
            return _Differenced.apply(x, self._matrix, self)
        return self._matrix(x - x.detach() + self._inside(x.detach(), _INSET))

    def square(self, x: Tensor) -> Tensor:
        """D. It is differenced itself, since it is smooth at a wall where σ is not."""
        if not self._has_autograd:
            return _Differenced.apply(x, self._squared, self)
        sigma = self(x)
        return sigma @ sigma.mT

    def _matrix(self, x: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # NumPy's, on being handed a tensor
            value = call(self._function, x if x.requires_grad else self._inside(x, 0), self._takes_tensors)
        return value.diag_embed() if self.is_diagonal else value

    def _squared(self, x: Tensor) -> Tensor:
        sigma = self._matrix(x)
        return sigma @ sigma.mT

    def _inside(self, x: Tensor, margin: float) -> Tensor:
        lower, upper = self._space.limits
        return self._space.clamp(x).clamp(lower + margin * self._scales, upper - margin * self._scales)

    def slopes(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """(d, n, ...): the derivative along each axis, by differences that stay within the walls."""
        shifts = (_STEP * self._scales).diag()[:, None]
        centre = x - x.detach() + self._inside(x.detach(), _STEP)
        values = _Differenced.apply(torch.cat([centre + shifts, centre - shifts]).flatten(0, 1), function, self)
        ahead, behind = values.unflatten(0, (2, x.shape[1], len(x)))
        return (ahead - behind) / (2 * _STEP * self._scales[:, None, None, None])

    def _autograd_is_right(self, points: Tensor) -> bool:
        """A function that leaves torch for part of its work has a derivative that is silently incomplete."""
        try:
            with torch.inference_mode(False), torch.enable_grad():
                x = points.clone().requires_grad_()
                value = self._matrix(x)
                weights = torch.linspace(1, 2, value[0].numel(), dtype=torch.float64).view_as(value[0])
                (automatic,) = torch.autograd.grad((value * weights).sum(), x)
        except Exception:  # the user's code, which has been seen to work without autograd
            return False
        numerical = (self.slopes(self._matrix, points) * weights).sum((2, 3)).T
        wrong = (automatic - numerical).abs() > 1e-3 * numerical.abs().nan_to_num().amax(0) + 1e-8
        return bool(wrong.any(1).double().mean() < 0.2)  # Differences are no judge at a kink.


class _Differenced(torch.autograd.Function):
    """A function whose derivative is a difference of its own values, and so is differentiable in turn."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Callable[[Tensor], Tensor], owner: PythonSigma) -> Tensor:
        context.save_for_backward(x)
        context.function, context.owner = function, owner
        return function(x.detach())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        slopes = context.owner.slopes(context.function, *context.saved_tensors)
        return (slopes * gradients[0]).sum((2, 3)).T, None, None
