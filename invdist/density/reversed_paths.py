"""The error of a V at any state, in any dimension, from the residual r of its equation.

The true density is p E[exp ∫ r/ε dt], over the time-reversed paths from that state into the bulk (Feynman–Kac). So to
first order, V's error there is the mean of ∫ r dt.
"""

from dataclasses import replace

import torch
from torch import Tensor

from invdist.box import Box
from invdist.density.normalised import Density
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.sde import SDE, diffusion_on, times

STEPS = 160


def residual_integrals(
    density: Density,
    sde: SDE,
    x: Tensor,
    duration: float,
    spread: Tensor,
    generator: torch.Generator,
    looks: int = 40,
    eps: float | None = None,
    through_walls: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute ∫ r dt along one path from each state, a mask of the paths that left the support, and their durations.

    A path has only so many steps, so where the drift is stiff it ends before `duration`.

    Args:
        spread: Each variable's unit of length.
        looks: At the residual, along each path.
        eps: In place of the SDE's; 0 for a quasipotential.
        through_walls: Whether to count the flux g·n through a wall too, whenever a path is reflected.
    """
    eps, every = sde.eps if eps is None else eps, STEPS // looks

    def g(x: Tensor) -> Tensor:
        return sde.flux_velocity(x, density.gradient(x))

    def backwards(x: Tensor) -> Tensor:
        """The reversed process's drift, −f − 2D∇V + 2ε div D."""
        velocity = -sde.drift(x) - times(2 * density.gradient(x), diffusion_on(sde, x))
        return velocity if sde.noise is None else velocity + 2 * sde.eps * sde.noise.divergence(x)

    def drift(y: Tensor) -> Tensor:
        return velocity if y is x else backwards(y)

    remaining = x.new_full((len(x), 1), duration)
    dt, left, leaked = remaining * 1e-4, torch.zeros(len(x), dtype=torch.bool), x.new_zeros(len(x))
    visited, steps = [], []
    for _ in range(STEPS):
        velocity = backwards(x)
        # A path's step follows the stiffness and the speed where it is.
        shift = 1e-4 * velocity / (velocity / spread).norm(dim=1, keepdim=True).clamp(min=1e-300)
        rate = ((backwards(x + shift) - velocity) / spread).norm(dim=1) / 1e-4 + 2 * (velocity / spread).norm(dim=1)
        dt = (0.7 / rate[:, None]).nan_to_num(0).minimum(3 * dt).minimum(remaining).clamp(max=2 * duration / STEPS)
        visited.append(x)
        steps.append(dt[:, 0])
        moved = sde.step(x, dt, generator, eps, drift)
        if through_walls and sde.region.has_walls:
            leaked -= _flux_through_walls(density, sde, x, velocity, dt, generator)
        left |= ~within_sides(density.support, moved)
        x, remaining = moved.where(~left[:, None], x), (remaining - dt) * ~left[:, None]

    points = torch.cat(visited[every // 2 :: every])
    flux_velocity, divergence = with_divergence(g, points)
    residual = (density.gradient(points) * flux_velocity).sum(1) - eps * divergence
    spans = torch.stack(steps).view(-1, every, len(x)).sum(1)
    return (residual.view_as(spans) * spans).where(spans > 0, 0).sum(0) + leaked, left, spans.sum(0)


def within_sides(support: Box, x: Tensor) -> Tensor:
    """A path that is reflected into a corner may stay a rounding error behind a slanted wall, and has not left."""
    return replace(support, cuts=support.cuts[:0]).contains(x)


def _flux_through_walls(
    density: Density, sde: SDE, x: Tensor, velocity: Tensor, dt: Tensor, generator: torch.Generator
) -> Tensor:
    """g·n dℓ, for the reflection D n dℓ that Euler's step from x would need."""
    sigma = sde.sigma if sde.noise is None else sde.noise.sigma(x)
    normal = torch.randn(len(x), sigma.shape[-1], 1, generator=generator).double()
    free = x + dt * velocity + (2 * sde.eps * dt).sqrt() * (sigma @ normal)[:, :, 0]
    wall, widths, flux = sde.region.clamp(free), density.support.widths, x.new_zeros(len(x))
    if (hit := (wall != free).any(1) & free.isfinite().all(1)).any():
        wall, noise = wall[hit], sde.diffusion_at(x[hit]).nan_to_num(0)
        pushed = (sde.region.reflect(free[hit], noise) - free[hit]) / widths
        inverse = torch.linalg.pinv(noise / widths.outer(widths), rtol=1e-8, hermitian=True)
        flux[hit] = (sde.flux_velocity(wall, density.gradient(wall)) * times(pushed, inverse) / widths).sum(1)
    return flux.nan_to_num(0, 0, 0)
