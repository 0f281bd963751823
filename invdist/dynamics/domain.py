"""Find where a system lives: a domain if the user gave none, and the region around it on which V is solved for."""

from dataclasses import replace

import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.cloud import draw_cloud, reach
from invdist.dynamics.portrait import Portrait, spread_starts, survey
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


def explore(system: System, eps: float, domain: Box, margin: float, seed: int) -> tuple[SDE, Portrait]:
    """The process on a region that holds the domain with a margin, and every attractor that was found around it."""
    sde = system.sde(eps, domain, domain.widened(margin))
    generator = stream(seed, "survey")
    for second_look in (False, True):
        starts = [spread_starts(sde.region, STARTS, generator)]
        starts.append(sde.region.widened(LOOKOUT).uniform(STARTS // 4, generator))
        if system.initial is not None:
            starts.append(domain.clamp(system.initial[None]))
        portrait = survey(sde, torch.cat(starts))
        if (escaping := portrait.escaping[domain.contains(portrait.escaping)]).numel():
            raise InputError(f"{NO_DISTRIBUTION}: it runs off to infinity from {_shown(escaping[0])}. {REMEDY}")
        if not domain.has_walls and _never_contracts(sde, portrait, torch.cat(starts)):
            raise InputError(
                f"{NO_DISTRIBUTION}: its drift has no damping, so the noise heats it without end. {REMEDY}"
            )
        orbits = torch.cat([attractor.orbit for attractor in portrait.attractors])
        if second_look or sde.region.widened(0.9).contains(orbits).all():
            break
        sde = replace(sde, region=domain.including(orbits).widened(margin))
    return sde, portrait


def _never_contracts(sde: SDE, portrait: Portrait, x: Tensor) -> bool:
    """Under an invariant density the mean of div f is negative. A point attractor may have it all in one kink."""
    slopes = jacobian(sde.drift, x)[1] * sde.region.widths / sde.region.widths[:, None]
    contracts = slopes.diagonal(dim1=1, dim2=2).sum(1) < -1e-9 * slopes.abs().amax((1, 2))
    return not contracts.any() and any(attractor.kind != "point" for attractor in portrait.attractors)


def find_domain(system: System, eps: float, seed: int) -> Box:
    """The box that walkers fill when the noise is strong enough to carry them as high as V matters."""
    box = _first_box(system, eps, stream(seed, "scales"))
    for _ in range(4):
        sde, portrait = explore(system, eps, box, MARGIN, seed)
        sde = replace(sde, region=sde.region.widened(3))
        walked = draw_cloud(sde, portrait, 16_000, reach(system.dim) * eps, stream(seed, "extent")).walked
        if sde.region.widened(0.8).contains(walked).double().mean() > 0.998:
            landmarks = [a.orbit for a in portrait.attractors] + [s.position[None] for s in portrait.saddles]
            x = torch.cat([walked.quantile(torch.tensor([2e-4, 1 - 2e-4], dtype=walked.dtype), dim=0), *landmarks])
            return _rounded(Box(x.amin(0).where(~system.walls[:, 0], 0), x.amax(0), system.walls))
        box = sde.region
    raise InputError(f"{NO_DISTRIBUTION} that could be found: the noise carries it ever further. {REMEDY}")


def _first_box(system: System, eps: float, generator: torch.Generator) -> Box:
    """The least scale from which on the drift, on average, pulls inwards far harder than the noise pushes out."""
    noise = system.diffusion.diagonal()
    unit = (eps * noise.where(noise > 0, noise.max())).sqrt()
    directions = torch.randn(64, system.dim, generator=generator, dtype=torch.float64)
    directions = torch.cat([directions, -directions])
    directions = directions.abs().where(system.walls[:, 0], directions)
    u = SCALES[:, None, None] * directions
    velocity = (system.drift((unit * u).flatten(0, 1)).view_as(u) / unit).nan_to_num(0, 1e150, -1e150)
    # Far from an attractor the drift is nearly the same everywhere.
    centred = velocity.mean(1).norm(dim=1) < 3 * velocity.std(1).norm(dim=1)
    holds = (-(u * velocity).mean((1, 2)) > 3) & centred
    if not holds.any():
        raise InputError(f"{NO_DISTRIBUTION}: at no distance does the drift hold it against the noise. {REMEDY}")
    last = int(holds.nonzero()[-1])
    first = int(torch.cat([torch.tensor([-1]), (~holds[:last]).nonzero()[:, 0]])[-1]) + 1
    half_width = 3 * SCALES[first] * unit
    return Box((-half_width).where(~system.walls[:, 0], 0), half_width, system.walls)


def _rounded(box: Box) -> Box:
    """Outwards, to two digits of the width."""
    digit = 10 ** (box.widths.log10().floor() - 1)
    return Box((box.lower / digit).floor() * digit, (box.upper / digit).ceil() * digit, box.walls)


def _shown(state: Tensor) -> str:
    return f"({', '.join(f'{value:.3g}' for value in state[:8].tolist())}{', …' * (len(state) > 8)})"
