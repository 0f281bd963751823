"""Means, spreads and distances of states, some of whose variables may be angles."""

import math

import torch
from torch import Tensor

from invdist.box import Box


def centre_and_spread(box: Box, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's mean and standard deviation; for an angle, those of its points on the circle, along chords."""
    centre, spread = x.mean(0), x.std(0)
    if not box.has_angles:
        return centre, spread
    radius = box.widths.where(box.periodic, 1) / math.tau
    cos, sin = (x / radius).cos(), (x / radius).sin()
    direction = box.wrap(radius * sin.mean(0).atan2(cos.mean(0)))
    chords = radius * (cos.var(0) + sin.var(0)).sqrt()
    return direction.where(box.periodic, centre), chords.where(box.periodic, spread)


def embedded(box: Box, x: Tensor, centre: Tensor | float, unit: Tensor) -> Tensor:
    """(x − centre)/unit, with each angle bent into a circle in two columns, so that near states are near points."""
    z = (x - centre) / unit
    if not box.has_angles:
        return z
    radius = (box.widths / unit)[box.periodic] / math.tau
    phase = z[..., box.periodic] / radius
    return torch.cat([z[..., ~box.periodic], radius * phase.sin(), radius * (1 - phase.cos())], -1)
