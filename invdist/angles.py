"""Means, spreads and distances of states, some of whose variables may be angles.

`periods` has each variable's period, or 0 for one that is no angle. It may be empty if there is none.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def embedded(x: Tensor, centre: Tensor | float, spread: Tensor, periods: Sequence[float]) -> Tensor:
    """(x − centre) / spread, with each angle laid on a circle: its sine in its column, and its cosine at the end."""
    if not any(periods):
        return (x - centre) / spread
    columns, cosines = list(((x - centre) / spread).unbind(-1)), []
    for i, period in enumerate(periods):
        if period:
            radius = period / (math.tau * spread[i])
            cosines.append(radius * ((columns[i] / radius).cos() - 1))
            columns[i] = radius * (columns[i] / radius).sin()
    return torch.stack(columns + cosines, -1)


def centre_and_spread(x: Tensor, periods: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Each variable's mean and standard deviation; for an angle, those of its points on the circle."""
    centre, spread = x.mean(0), x.std(0)
    for i, period in enumerate(periods):
        if period:
            points = (1j * math.tau * x[:, i] / period).exp()
            centre[i], spread[i] = (part * period / math.tau for part in (points.mean().angle(), points.std()))
    return centre, spread
