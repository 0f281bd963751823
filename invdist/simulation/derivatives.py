"""Derivatives of a vector field, and Newton's method for its zeros."""

import torch
from torch import Tensor

from invdist.box import Box
from invdist.simulation.steps import Drift

CHUNK = 4096
LONGEST_MOVE, SETTLED = 0.1, 1e-10  # Of Newton's method, in widths of a box.


def jacobian(field: Drift, x: Tensor) -> tuple[Tensor, Tensor]:
    """The field (n, d) and its Jacobian (n, d, d)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = field(x)
        if not value.requires_grad:  # A constant field.
            return value, x.new_zeros(*x.shape, x.shape[1])
        rows = [
            torch.autograd.grad(component, x, retain_graph=True, materialize_grads=True)[0]
            for component in value.sum(0)
        ]
    return value.detach(), torch.stack(rows, 1)


def with_divergence(field: Drift, x: Tensor) -> tuple[Tensor, Tensor]:
    """The field (n, d) and its divergence (n,)."""
    values, divergences = [], []
    for chunk in x.split(CHUNK if x.shape[1] > 4 else 8 * CHUNK):
        value, slopes = jacobian(field, chunk)
        values.append(value)
        divergences.append(slopes.diagonal(dim1=1, dim2=2).sum(1))
    return torch.cat(values), torch.cat(divergences)


def spectral_radii(field: Drift, x: Tensor) -> Tensor:
    """The field's fastest rate at each point where it is finite."""
    slopes = jacobian(field, x)[1]
    return torch.linalg.eigvals(slopes[slopes.isfinite().all(2).all(1)]).abs().amax(1)


def jacobian_by_differences(field: Drift, x: Tensor, scale: Tensor) -> Tensor:
    """(n, d, d), to about six digits. One batch of n·d states is far quicker than d passes of autograd."""
    nudges = 1e-7 * (scale + x.abs())
    values = field(torch.cat([x[:, None], x[:, None] + nudges.diag_embed()], 1).flatten(0, 1))
    values = values.reshape(len(x), 1 + x.shape[1], x.shape[1])
    return ((values[:, 1:] - values[:, :1]) / nudges[:, :, None]).mT.nan_to_num(0, 0, 0)


def newton(field: Drift, x: Tensor, iterations: int, box: Box | None = None) -> tuple[Tensor, Tensor]:
    """Move each of (n, d) states towards a zero of the field, and give it with its last Newton step.

    With a finite box the steps are short and stay behind its walls, which suits starts that lie anywhere. Without one
    they are whole, and go on until each variable has all of its digits.
    """
    x, moves, moving = x.clone(), torch.zeros_like(x), torch.arange(len(x))
    units = x.new_ones(x.shape[1]) if box is None else box.widths
    for _ in range(iterations if len(x) else 0):
        here = x[moving]
        if box is None or box.dim <= 2:
            values, slopes = jacobian(field, here)
        else:
            values, slopes = field(here), jacobian_by_differences(field, here, units)
        move = torch.linalg.solve_ex(slopes * units / units[:, None], -values / units)[0]
        moves[moving], length = move * units, move.abs().amax(1, keepdim=True)
        if box is None:
            x[moving], going = here + move, (move.abs() > 1e-13 * here.abs()).any(1)
        else:
            shortened = (move * (LONGEST_MOVE / length).clamp(max=1)).nan_to_num(0, 0, 0)
            x[moving], going = box.clamp(here + units * shortened), length[:, 0] > SETTLED
        if not len(moving := moving[going]):
            break
    return x, moves
