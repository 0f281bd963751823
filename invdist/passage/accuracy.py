"""How far the error in V can move a rate. What matters is V on a ridge against V in the well below it."""

import math

import torch
from torch import Tensor

from invdist.density.error_bars import ErrorBars
from invdist.passage.crossings import Crossings
from invdist.passage.shots import Shooter
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.sde import SDE

PATHS = 192
LOOKS = 16  # At the residual, along each path.
MOST_STEPS = 1500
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
    """(wells, wells): the error in the log of each rate that the residual of V's equation implies.

    The true density is p E[exp ∫ r/ε dt], over the time-reversed paths from a state down into the wells (Feynman–Kac).
    """
    sde, terrain = shooter.simulator.sde, shooter.cores.terrain
    density, duration = terrain.density, DESCENTS * shooter.descent
    steps = LOOKS * math.ceil(min(duration / (2 * shooter.simulator.step), MOST_STEPS) / LOOKS)
    dt = min(duration / steps, 4 * shooter.simulator.step)

    def g(x: Tensor) -> Tensor:
        return sde.flux_velocity(x, density.gradient(x))

    def backwards(x: Tensor) -> Tensor:
        x = terrain.box.wrap(terrain.inside(x))
        return sde.drift(x) - 2 * g(x)

    looks, integral = [], x.new_zeros(len(x))
    for step in range(steps):
        if step % (steps // LOOKS) == steps // LOOKS // 2:
            looks.append(x)
        sigma = sde.sigma if sde.noise is None else sde.noise.sigma(x)
        kick = (2 * sde.eps * dt) ** 0.5 * (
            sigma @ torch.randn(len(x), sigma.shape[-1], 1, generator=generator).double()
        )
        free = x + dt * backwards(x + dt / 2 * backwards(x) + kick[:, :, 0] / 2) + kick[:, :, 0]
        x = sde.region.reflect(free, sde.diffusion if sde.noise is None else sde.diffusion_at(x))
        if (bounced := (x != free).any(1) & x.isfinite().all(1)).any():
            wall = terrain.inside(free[bounced])
            integral[bounced] -= (g(wall) * _pushes(sde, wall, (x - free)[bounced])).sum(1) / sde.eps
        x = terrain.box.wrap(terrain.inside(x))
    points = torch.cat(looks)
    velocity, divergence = with_divergence(g, points)
    residual = (density.gradient(points) * velocity).sum(1) / sde.eps - divergence
    integral = (integral + steps * dt * residual.view(LOOKS, -1).mean(0)).nan_to_num(1e3, 1e3, 1e3)
    mean = means @ integral
    variance = (means.square() * (integral - mean[:, :, None]).square()).sum(2)
    return (mean.square() + variance).sqrt()


def _pushes(sde: SDE, x: Tensor, displacements: Tensor) -> Tensor:
    """n dℓ, of reflections that moved the states by D n dℓ. A flux g·n through a wall is a residual too."""
    widths = sde.region.widths
    inverse = torch.linalg.pinv(sde.diffusion_at(x).nan_to_num(0) / widths.outer(widths), rtol=1e-8, hermitian=True)
    return (inverse @ (displacements / widths)[:, :, None])[:, :, 0] / widths


def changes_by_data(shooter: Shooter, bars: ErrorBars, x: Tensor, means: Tensor) -> Tensor:
    """(resamples, wells, wells): the change that each resample of the data makes to the log of each rate."""
    states = shooter.cores.states[:, ::4]
    in_wells = bars.changes(states.flatten(0, 1)).view(-1, *states.shape[:2]).mean(2)
    changes = in_wells[:, :, None] - torch.einsum("ijn,rn->rij", means, bars.changes(x))
    return (changes - changes.mean(0)) / shooter.simulator.sde.eps
