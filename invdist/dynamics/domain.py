"""Find where a system lives: a domain if the user gave none, and the region around it on which V is solved for."""

import math
from dataclasses import replace

import scipy.optimize
import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.collocation_points import draw_collocation_points, reach
from invdist.dynamics.natural_walls import confined, with_natural_walls
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait, spread_starts
from invdist.dynamics.search import searched
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian
from invdist.simulation.sde import SDE
from invdist.systems.system import System

MARGIN = 1.5  # The region's width, in widths of the domain.
LOOKOUT = 4  # How much further than that attractors are looked for.
STARTS = 384
SCALES = torch.logspace(-9, 9, 73, dtype=torch.float64)
NO_DISTRIBUTION = "The system has no invariant distribution"
REMEDY = "Check the signs in the drift, or confine it with a domain and walls=True."


def explore(
    system: System, eps: float, domain: Box, margin: float, seed: int, thorough: bool = True, seen: Tensor | None = None
) -> tuple[SDE, PhasePortrait]:
    """The process on a region that holds the domain with a margin, and every attractor that was found around it.

    `seen` are states at which the drift is already known to rest.
    """
    space = with_natural_walls(system, eps)
    domain = confined(domain, space)
    sde = system.sde(eps, domain, confined(domain.widened(margin), space))
    generator = stream(seed, "survey")
    for second_look in (False, True):
        starts = [spread_starts(sde.region, STARTS, generator)]
        starts.append(space.clamp(confined(sde.region.widened(LOOKOUT), space).uniform(STARTS // 4, generator)))
        if system.initial is not None:
            starts.append(domain.clamp(system.initial[None]))
        starts += [] if seen is None else [seen]
        portrait = find_phase_portrait(sde, torch.cat(starts))
        if thorough and not len(portrait.escaping[domain.contains(portrait.escaping)]):
            portrait = searched(sde, portrait, torch.cat(starts), stream(seed, "search"))
        if (escaping := portrait.escaping[domain.contains(portrait.escaping)]).numel():
            raise InputError(f"{NO_DISTRIBUTION}: it runs off to infinity from {_shown(escaping[0])}. {REMEDY}")
        if not (domain.has_walls or domain.periodic.all()) and _never_contracts(sde, portrait, torch.cat(starts)):
            raise InputError(
                f"{NO_DISTRIBUTION}: its drift has no damping, so the noise heats it without end. {REMEDY}"
            )
        orbits = torch.cat([attractor.orbit for attractor in portrait.attractors])
        if second_look or sde.region.widened(0.9).contains(orbits).all():
            break
        sde = replace(sde, region=confined(domain.including(orbits).widened(margin), space))
    if sde.noise is not None and (typical := sde.diffusion_at(orbits).mean(0)).isfinite().all():
        sde = replace(sde, diffusion=typical)
    return sde, portrait


def _never_contracts(sde: SDE, portrait: PhasePortrait, x: Tensor) -> bool:
    """Tell whether div f is nowhere negative, as its mean must be. A point attractor may hide that in a kink."""
    slopes = jacobian(sde.drift, x)[1] * sde.region.widths / sde.region.widths[:, None]
    contracts = slopes.diagonal(dim1=1, dim2=2).sum(1) < -1e-9 * slopes.abs().amax((1, 2))
    return not contracts.any() and any(attractor.kind != "point" for attractor in portrait.attractors)


def find_domain(system: System, eps: float, seed: int) -> Box:
    """The box that walkers fill when the noise is strong enough to carry them as high as V matters."""
    space = with_natural_walls(system, eps)
    refuse_unrolled_angles(system, space)
    box = first_box(system, space, eps, stream(seed, "scales"))
    for _ in range(4):
        sde, portrait = explore(system, eps, box, MARGIN, seed, thorough=False)
        sde = replace(sde, region=confined(sde.region.widened(3), space))
        walked = draw_collocation_points(sde, portrait, 16_000, reach(system.dim) * eps, stream(seed, "extent")).walked
        if sde.region.widened(0.8).contains(walked).double().mean() > 0.998:
            landmarks = [a.orbit for a in portrait.attractors] + [s.position[None] for s in portrait.saddles]
            x = torch.cat([walked.quantile(torch.tensor([2e-4, 1 - 2e-4], dtype=walked.dtype), dim=0), *landmarks])
            return rounded(space, x.amin(0), x.amax(0))
        box = sde.region
    raise InputError(f"{NO_DISTRIBUTION} that could be found: the noise carries it ever further. {REMEDY}")


def refuse_unrolled_angles(system: System, space: Box) -> None:
    """Each period of such a drift is as good as the next, and a search would spend minutes on counting their wells."""
    if system.noise is not None or len(space.cuts):
        return
    for name, period in system.apparent_periods().items():
        axis = system.names.index(name)
        if not (space.walls[axis].any() or space.periodic[axis]) and system.diffusion[axis, axis] > 0:
            turn = "2π" if math.isclose(period, math.tau, rel_tol=1e-6) else f"{period:.6g}"
            raise InputError(
                f"{NO_DISTRIBUTION} on the line: the drift has period {turn} in {name}, so nothing holds {name} back. "
                f"If it is an angle, give periodic=[{name}] and one period as its domain."
            )


def first_box(system: System, space: Box, eps: float, generator: torch.Generator) -> Box:
    """The least scale from which on the drift, on average, pulls inwards far harder than the noise pushes out."""
    lower, upper = _bounds(space)
    free = ~(upper - lower).isfinite()
    if not free.any():
        return space.spanning(lower, upper)
    origin = lower.where(lower.isfinite(), upper.where(upper.isfinite(), 0))
    inwards = lower.isfinite().double() - upper.isfinite().double()  # ±1 for a variable with one wall, and else 0.
    noise = system.diffusion.diagonal()
    unit = (eps * noise.where(noise > 0, noise.max())).sqrt()
    directions = torch.randn(64, system.dim, generator=generator, dtype=torch.float64)
    directions = torch.cat([directions, -directions])
    directions = (inwards * directions.abs()).where(inwards != 0, directions)
    u = SCALES[:, None, None] * directions
    x = origin + unit * u
    if not free.all():
        x = x.where(free, lower + (upper - lower) * torch.rand(directions.shape, generator=generator, dtype=x.dtype))
    velocity = system.sde(eps).drift(space.clamp(x.flatten(0, 1))).view_as(u) / unit
    u, velocity = u[..., free], velocity.nan_to_num(0, 1e150, -1e150)[..., free]
    pulls, mean, scatter = -(u * velocity).mean((1, 2)) > 3, velocity.mean(1), velocity.std(1).norm(dim=1)
    # Far from an attractor the drift is nearly the same everywhere. So it may be next to one that lies on a wall.
    holds = pulls & (mean.norm(dim=1) < 3 * scatter)
    if not holds.any():
        holds = pulls & (mean.where(mean * inwards[free] >= 0, 0).norm(dim=1) <= 3 * scatter)
    if not holds.any():
        raise InputError(f"{NO_DISTRIBUTION}: at no distance does the drift hold it against the noise. {REMEDY}")
    last = int(holds.nonzero()[-1])
    first = int(torch.cat([torch.tensor([-1]), (~holds[:last]).nonzero()[:, 0]])[-1]) + 1
    half_width = 3 * SCALES[first] * unit
    return space.spanning(
        lower.where(lower.isfinite(), origin - half_width), upper.where(upper.isfinite(), origin + half_width)
    )


def _bounds(space: Box) -> tuple[Tensor, Tensor]:
    """How far each variable can go, between the straight walls and the slanted ones."""
    ends = torch.stack([space.lower, space.upper], 1)
    limits, cuts = ends.clone().numpy(), space.cuts.numpy()
    for axis, side in ends.isinf().nonzero().tolist() if len(cuts) else []:
        cost = (1 - 2 * side) * torch.eye(space.dim)[axis].numpy()
        if (found := scipy.optimize.linprog(cost, -cuts[:, :-1], cuts[:, -1], bounds=limits)).success:
            ends[axis, side] = found.x[axis]
    return ends[:, 0], ends[:, 1]


def rounded(space: Box, lower: Tensor, upper: Tensor) -> Box:
    """Round the bounds out to the walls, and on the open sides to two digits of the width."""
    lower, upper = space.lower.where(space.walls[:, 0], lower), space.upper.where(space.walls[:, 1], upper)
    digit = 10 ** ((upper - lower).log10().floor() - 1)
    lower, upper = (lower / digit).floor() * digit, (upper / digit).ceil() * digit
    return space.spanning(space.lower.where(space.walls[:, 0], lower), space.upper.where(space.walls[:, 1], upper))


def _shown(state: Tensor) -> str:
    return f"({', '.join(f'{value:.3g}' for value in state[:8].tolist())}{', …' * (len(state) > 8)})"
