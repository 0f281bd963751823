"""Fixed functions of the whitened state z that the potential reads besides z itself, with their derivatives.

Each takes D as (d, d), as (n, d, d), or as None where the Laplacian is not wanted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

ON_THE_WALL = 1e-12  # Keeps V finite on a wall. It is well above the rounding of a distance of order one.


class Jet(NamedTuple):
    """Some functions of z with their derivatives."""

    value: Tensor  # (n, k)
    gradient: Tensor  # (n, d, k)
    laplacian: Tensor  # (n, k) or (1, k): tr(D ∇²)


def around_wells(z: Tensor, centres: Tensor, curvatures: Tensor, diffusion: Tensor | None) -> Jet:
    """One quadratic for each well, which ridge functions imitate poorly."""
    offsets = z - centres[:, None]
    gradients = offsets @ curvatures
    value = (offsets * gradients).sum(2).T / 2
    if diffusion is None:
        laplacian = value[:0]
    elif diffusion.ndim == 2:
        laplacian = (curvatures * diffusion).sum((1, 2))[None]
    else:
        laplacian = diffusion.flatten(1) @ curvatures.flatten(1).T
    return Jet(value, gradients.permute(1, 2, 0), laplacian)


def on_circles(z: Tensor, axes: list[int], frequencies: Tensor, diffusion: Tensor | None) -> Jet:
    """sin(ωz)/ω for each angle, and then (1 − cos ωz)/ω. Near z = 0 the first is z."""
    phase = z[:, axes] * frequencies
    sin, cos = phase.sin(), phase.cos()
    value = torch.cat([sin / frequencies, (1 - cos) / frequencies], 1)
    directions = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)[:, axes * 2]
    laplacian = value[:0]
    if diffusion is not None:
        variances = diffusion.diagonal(dim1=-2, dim2=-1)[..., axes * 2]
        laplacian = variances * torch.cat([-sin * frequencies, cos * frequencies], 1)
    return Jet(value, directions * torch.cat([cos, sin], 1)[:, None], laplacian)


def near_walls(z: Tensor, faces: Tensor, diffusion: Tensor | None) -> Jet:
    """log(a·z + b) for each row (a, b) of `faces`. Where D vanishes at a wall, p is a power of the distance."""
    distance = (z @ faces[:, :-1].T + faces[:, -1]).clamp(min=0) + ON_THE_WALL
    gradient = faces[:, :-1].T / distance[:, None]
    laplacian = distance[:0] if diffusion is None else -((diffusion @ gradient) * gradient).sum(1)
    return Jet(distance.log(), gradient, laplacian)


def joined(jets: list[Jet], dtype: torch.dtype) -> Jet:
    """Side by side, in the given precision."""
    rows = max(len(jet.laplacian) for jet in jets)
    full = [jet._replace(laplacian=jet.laplacian.expand(rows, -1)) for jet in jets]
    return Jet(*(torch.cat([part.to(dtype) for part in parts], -1) for parts in zip(*full, strict=True)))
