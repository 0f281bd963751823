"""The check that a drift conserves nothing on which the noise acts. It needs only values, so it serves any drift."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.derivatives import jacobian
from invdist.simulation.steps import Drift
from invdist.systems.laws import written_sum
from invdist.systems.typical import around, noise_free_path, scattered_states

_CANCELLED = 1e-7  # Of the sum of its terms' sizes: what may be left of c·f. Slopes by differences get its root.


def refuse_free_diffusion(
    drift: Drift, x: Tensor, diffusion: Tensor, space: Box, names: Sequence[str], remedy: str
) -> None:
    """Nothing holds a conserved quantity back, so with noise on it and no walls around it, it spreads for ever.

    The first of the states `x` starts a path. The drift at the others, which must be finite, suggests the laws.
    """
    with torch.no_grad():
        held, witnesses = space.walls.all(1) | space.periodic, None
        for weights in conserved_quantities(drift(x[1:])):
            if not is_noisy(weights, diffusion) or held[weights != 0].all():
                continue
            if witnesses is None:
                path = noise_free_path(drift, x[0], space.clamp)
                witnesses = torch.cat([path, space.clamp(around(path, 0.3)), scattered_states(space, x[1:], 4096)])
            if _holds(weights, drift, witnesses, x[1:5]):
                raise InputError(
                    f"The drift conserves {written_sum(weights.numpy(), names)}, so the noise spreads it without "
                    f"bound and there is no invariant density. {remedy}, or give a domain with walls on both sides."
                )


def is_noisy(weights: Tensor, diffusion: Tensor) -> bool:
    return bool(weights @ diffusion @ weights > 1e-12 * (weights.abs() @ diffusion.abs() @ weights.abs()))


def _holds(weights: Tensor, drift: Drift, witnesses: Tensor, few: Tensor) -> bool:
    """At states of all sizes, and along each axis by itself: an ill-conditioned drift passes the first test alone."""
    values = drift(witnesses)[:, weights != 0] * weights[weights != 0]
    if (values.sum(1).abs() > _CANCELLED * values.abs().sum(1)).any():
        return False
    slopes = jacobian(drift, few)[1] * weights[:, None]
    return not (slopes.sum(1).abs() > _CANCELLED**0.5 * slopes.abs().sum(1)).any()


def conserved_quantities(drifts: Tensor) -> Tensor:
    """Rows c with c·f = 0 for every row f of `drifts`, in echelon form so that each involves few variables."""
    values = drifts.numpy()
    scales = np.abs(values).mean(0)
    scales[scales == 0] = 1
    values = values / scales
    values /= np.maximum(np.abs(values).max(1, keepdims=True), 1e-300)
    _, triangle, order = scipy.linalg.qr(values, mode="economic", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-12 * abs(triangle[0, 0])).sum())
    dependent = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    rows = np.vstack([dependent, np.eye(len(order) - rank)])[order.argsort()].T
    return torch.from_numpy(np.where(np.abs(rows) > 1e-8, rows, 0) / scales)
