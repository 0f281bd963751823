"""The flat faces of a box, and how the noise behaves at those that are walls."""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.box import Box
from invdist.simulation.sde import SDE

HAIR = 1e-6  # In standard deviations: as close to a wall as the equation is taken, since σ may have no slope on it.
PROBES = 200
WITHIN_REACH = 10  # A zero of D that is more standard deviations away leaves V smooth enough for the tanh layers.


class Faces(NamedTuple):
    """Half-spaces a·x + b ≥ 0, scaled so that a·x + b is a distance in standard deviations."""

    rows: Tensor  # (k, d + 1), each (a, b)
    spread: Tensor  # (d,), the standard deviations

    @classmethod
    def of(cls, rows: Tensor, spread: Tensor) -> "Faces":
        return cls(rows / (rows[:, :-1] * spread).norm(dim=1, keepdim=True), spread)

    @classmethod
    def walls_of(cls, box: Box, spread: Tensor) -> "Faces":
        """The box's walls, straight and slanted."""
        axes = torch.eye(box.dim, dtype=torch.float64)
        lower, upper = torch.cat([axes, -box.lower[:, None]], 1), torch.cat([-axes, box.upper[:, None]], 1)
        return cls.of(torch.cat([lower[box.walls[:, 0]], upper[box.walls[:, 1]], box.cuts]), spread)

    def distances(self, x: Tensor) -> Tensor:
        """(n, k)"""
        return x @ self.rows[:, :-1].T + self.rows[:, -1]

    def placed(self, x: Tensor, face: Tensor | int, distance: Tensor | float) -> Tensor:
        """The states, moved straight to that distance from a face, which may be another for each."""
        rows = self.rows[face]
        shift = distance - (x * rows[..., :-1]).sum(-1) - rows[..., -1]
        return x + shift[:, None] * rows[..., :-1] * self.spread**2


def variance_across(sde: SDE, x: Tensor, normals: Tensor) -> Tensor:
    """n·Dn at each state."""
    normals = normals.expand_as(x)
    return (sde.diffusion_times(x, normals) * normals).sum(1)


def quiet_faces(sde: SDE, x: Tensor) -> Faces:
    """Where the noise across a wall dies out: on the wall, or by extrapolation a little behind it.

    `x` are states of the process. V goes like the logarithm of the distance from these faces.
    """
    walls = Faces.walls_of(sde.region, centre_and_spread(x, sde.region.periods)[1])
    found = [walls.rows[:0]]
    for k, row in enumerate(walls.rows if sde.noise is not None else []):
        nearest = x[walls.distances(x)[:, k].argsort()[:PROBES]]
        near, further = (variance_across(sde, walls.placed(nearest, k, h), row[:-1]) for h in (HAIR, 2 * HAIR))
        behind = float((HAIR * near / (further - near).clamp(min=0)).nanmedian()) - HAIR
        if behind + float(walls.distances(x)[:, k].median()) < WITHIN_REACH:
            found.append(torch.cat([row[:-1], row[-1:] + (behind if behind > HAIR else 0)])[None])
    return Faces(torch.cat(found), walls.spread)
