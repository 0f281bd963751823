"""Mean times, committors and weights of a small chain, from (..., wells, wells) rates with a zero diagonal.

Rates may differ by thirty orders of magnitude. Removing one well at a time needs no subtraction, and so loses no
digits (Grassmann, Taksar and Heyman, 1985).
"""

import torch
from torch import Tensor

DRAWS = 400  # Of rates, that scatter as their errors do.


def normal_draws(generator: torch.Generator, *shape: int) -> Tensor:
    """(1 + DRAWS, *shape): zeros for an estimate itself, and then standard normal numbers for its draws."""
    normal = torch.randn(1 + DRAWS, *shape, generator=generator, dtype=torch.float64)
    return normal.index_fill(0, torch.tensor(0), 0)


def _reduced(rates: Tensor, kept: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Compute, from each well, the chance that each kept well is reached first, and the mean time to it."""
    total = rates.sum(-1)
    chances, times = (rates / total[..., None]).nan_to_num(0), 1 / total
    for k in (k for k in range(rates.shape[-1]) if k not in kept):
        chances[..., k, k] = 0
        onward = chances[..., k, :].sum(-1)
        row, wait = (chances[..., k, :] / onward[..., None]).nan_to_num(0), times[..., k] / onward
        entering = chances[..., :, k].clone()
        chances += entering[..., None] * row[..., None, :]
        times += (entering * wait[..., None]).where(entering > 0, 0)
        chances[..., :, k] = 0
        chances[..., k, :], times[..., k] = row, wait
    return chances, times


def mean_times(rates: Tensor) -> Tensor:
    """(..., source, target); infinite where the target may never be reached."""
    times = torch.stack([_reduced(rates, (target,))[1] for target in range(rates.shape[-1])], -1)
    return times.masked_fill(torch.eye(rates.shape[-1], dtype=torch.bool), 0)


def rates_between(rates: Tensor, kept: tuple[int, ...]) -> Tensor:
    """Compute the rates of the chain that is only seen in the kept wells, in their order."""
    chances, times = _reduced(rates, kept)
    reduced = (chances / times[..., None]).nan_to_num(0)[..., kept, :][..., kept]
    return reduced * (1 - torch.eye(len(kept)))


def committors(rates: Tensor, ends: tuple[int, ...]) -> Tensor:
    """Compute the (..., wells, ends) chances of reaching each of some wells before the others of them."""
    chances = _reduced(rates, ends)[0][..., ends]
    chances[..., ends, :] = torch.eye(len(ends), dtype=rates.dtype)
    return chances


def stationary(rates: Tensor) -> Tensor:
    """The chain's stationary probabilities. A trace of every jump is added, so that it has only one set of them."""
    rates = rates + 1e-12 * (float(rates[rates > 0].min()) if rates.any() else 1.0)
    for k in range(rates.shape[-1] - 1, 0, -1):
        rates[..., :k, k] /= rates[..., k, :k].sum(-1, keepdim=True)
        rates[..., :k, :k] += rates[..., :k, k, None] * rates[..., k, None, :k]
    weights = torch.ones_like(rates[..., 0])
    for k in range(1, rates.shape[-1]):
        weights[..., k] = (weights[..., :k] * rates[..., :k, k]).sum(-1)
        weights[..., : k + 1] /= weights[..., : k + 1].amax(-1, keepdim=True)  # Their ratios may span any range.
    return weights / weights.sum(-1, keepdim=True)
