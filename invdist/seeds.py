"""Independent random streams from one seed. Nothing uses torch's global stream, so a resumed run repeats exactly.

A purpose is part of what is saved: under another name its draws would change, and an older run could not resume.
"""

import hashlib

import torch
from torch import Tensor


def stream(seed: int, *purpose: str | int) -> torch.Generator:
    """The generator for one purpose, such as `stream(seed, "batch", step)`."""
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def first_to_ring(clocks: Tensor, rates: Tensor, count: int) -> Tensor:
    """Up to `count` different rows, the higher the rate the likelier, given a standard exponential clock for each."""
    return (clocks.to(rates) / rates).topk(min(count, len(rates)), largest=False).indices
