"""The inputs of a network that is fitted to recorded states, some of whose variables may be angles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def embedded(x: Tensor, centre: Tensor, spread: Tensor, periods: Sequence[float]) -> Tensor:
    """(x − centre) / spread, with each angle laid on a circle: its sine in its own column, and its cosine at the end.

    `periods` has 0 for a variable that is no angle, or is empty if there is none.
    """
    if not any(periods):
        return (x - centre) / spread
    columns, cosines = list(((x - centre) / spread).unbind(-1)), []
    for i, period in enumerate(periods):
        if period:
            radius = period / (2 * math.pi * spread[i])
            cosines.append(radius * ((columns[i] / radius).cos() - 1))
            columns[i] = radius * (columns[i] / radius).sin()
    return torch.stack(columns + cosines, -1)


def centre_and_spread(states: Tensor, periods: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Each variable's mean and standard deviation; for an angle, those of its points on the circle."""
    centre, spread = states.mean(0), states.std(0)
    for i, period in enumerate(periods):
        if period:
            mean = (2j * math.pi * states[:, i] / period).exp().mean()
            centre[i], spread[i] = (
                part * period / (2 * math.pi) for part in (mean.angle(), (1 - mean.abs() ** 2).sqrt())
            )
    return centre, spread
