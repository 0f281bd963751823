"""How far the error in V can move a rate. What matters is V on a ridge against V in the well below it."""

import torch
from torch import Tensor

from invdist.density.reversed_paths import residual_integrals
from invdist.passage.crossings import Crossings
from invdist.passage.shots import Shooter

PATHS = 192
DESCENTS = 1.5  # How long the paths are followed, in usual descents: nearly all are then in a well.


def on_borders(found: Crossings, wells: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws from the crossings, as many from each border, and a (wells, wells, draws) matrix that averages them.

    Two wells with no border between them get the mean over the first one's borders.
    """
    faces, traffic = found.faces(wells), found.traffic(wells)
    shares = (found.weights / traffic.flatten()[faces]).nan_to_num(0)
    count = max(PATHS, 12 * len(faces.unique()))
    chosen = torch.multinomial(shares, count, replacement=True, generator=generator)
    means = torch.nn.functional.one_hot(faces[chosen], wells**2).T.double().view(wells, wells, count)
    means = torch.nn.functional.normalize(means + means.transpose(0, 1), p=1, dim=2)
    overall = torch.nn.functional.normalize((traffic[:, :, None] * means).sum(1), p=1, dim=1, eps=1e-300)
    return found.start[chosen], means.where(means.any(2, keepdim=True), overall[:, None])


def error_of_equation(shooter: Shooter, x: Tensor, means: Tensor, generator: torch.Generator) -> Tensor:
    """(wells, wells): the error in the log of each rate that the residual of V's equation implies."""
    sde, surface, duration = shooter.simulator.sde, shooter.cores.surface, DESCENTS * shooter.descent
    found = residual_integrals(surface.density, sde, x, duration, surface.spread, generator, 16, through_walls=True)
    integral = (found[0] / sde.eps).nan_to_num(1e3, 1e3, 1e3)
    mean = means @ integral
    variance = (means.square() * (integral - mean[:, :, None]).square()).sum(2)
    return (mean.square() + variance).sqrt()
