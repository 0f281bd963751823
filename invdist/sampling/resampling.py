"""Systematic resampling: evenly spaced marks through the weights, which repeats each row as seldom as can be."""

import torch
from torch import Tensor


def evenly_weighted(weights: Tensor, count: int, offset: Tensor | float = 0.5) -> Tensor:
    """`count` rows in proportion to their weights, in order. With a uniform `offset` the counts are unbiased."""
    marks = (torch.arange(count, dtype=torch.float64) + offset) / count
    return torch.searchsorted((weights / weights.sum()).cumsum(0), marks).clamp(max=len(weights) - 1)


def resampled(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The same, unbiased and in random order."""
    rows = evenly_weighted(weights, count, torch.rand((), generator=generator, dtype=torch.float64))
    return rows[torch.randperm(count, generator=generator)]


def allotted(shares: Tensor, count: int, generator: torch.Generator) -> list[int]:
    """How often each row is chosen."""
    return evenly_weighted(shares, count, 1 - torch.rand((), generator=generator)).bincount(None, len(shares)).tolist()
