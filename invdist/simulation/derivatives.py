"""Derivatives of a vector field."""

import torch
from torch import Tensor

from invdist.simulation.steps import Drift

CHUNK = 4096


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
