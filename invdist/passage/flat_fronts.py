"""The plane, if there is one, that every path crosses as it first meets a region.

A half-space has one, and so has a slab with anything behind it. The chance that a bridge touches a plane is known.
"""

import torch
from torch import Tensor

from invdist.passage.regions import Region
from invdist.seeds import stream
from invdist.simulation.sde import SDE

ASIDE, ACROSS = 0.25, 2.0  # In spreads of a well: how far apart the front is sought, and how far to either side.
LOOKS, BISECTIONS = 16, 44
PROBES, REACHES = 4096, (-6, 6)  # The latter are powers of 2, in those spreads.
THICKNESS = 1e-8  # Of the layer on each side of the plane that is tried, as a share of the distance from the entry.


def flat_front(region: Region, sde: SDE, entry: Tensor, normal: Tensor, spread: Tensor, marks: Tensor) -> Tensor | None:
    """Find the (a, b) of a plane a·x + b = 0 that the region lines on its positive side, and nowhere reaches past.

    Args:
        region: It takes a state behind a wall to be on it.
        entry, normal: A state near the front, and roughly the direction into the region there.
        marks: (k, d) states that decide it: the wells, which must lie before it or in the region, and any in that.
    """
    if sde.region.has_angles or (unit := _fitted(region.after(lambda u: entry + spread * u), normal * spread)) is None:
        return None
    generator = stream(0, "flat front")
    reaches = 2 ** torch.linspace(*REACHES, PROBES, dtype=torch.float64)[:, None]
    u = reaches * torch.randn(PROBES, sde.dim, generator=generator, dtype=torch.float64) / sde.dim**0.5

    def depths(u: Tensor) -> Tensor:
        return (u @ unit[:-1] + unit[-1]) / (THICKNESS * (1 + u.norm(dim=1)))

    on_plane = u - (u @ unit[:-1] + unit[-1])[:, None] * unit[:-1]
    layer = THICKNESS * (1 + on_plane.norm(dim=1, keepdim=True)) * unit[:-1]
    x = torch.cat([marks, sde.region.clamp(entry + spread * torch.cat([u, on_plane - layer, on_plane + layer]))])
    inside, depth = region(x), depths((x - entry) / spread)
    lining = (depth > -0.25) & ((depth < 2) | (torch.arange(len(x)) < len(marks)))
    if (inside & (depth < -0.5)).any() or (lining & ~inside).any():
        return None
    return torch.cat([unit[:-1] / spread, (unit[-1] - unit[:-1] @ (entry / spread))[None]])


def _fitted(region: Region, normal: Tensor) -> Tensor | None:
    """Lay a plane with a unit normal through d points of the region's front, close to the origin."""
    axes = torch.linalg.qr(normal[:, None], mode="complete")[0].T
    inwards = axes[0] * (axes[0] @ normal).sign()
    starts = torch.cat([0 * axes[:1], ASIDE * axes[1:]]) - ACROSS * inwards
    shares = region.first_entry(starts, starts + 2 * ACROSS * inwards, LOOKS, BISECTIONS)
    if region(starts).any() or not shares.isfinite().all():
        return None
    depths = ACROSS * (2 * shares - 1)
    tilted = inwards - (depths[1:] - depths[0]) / ASIDE @ axes[1:]
    return torch.cat([tilted, -depths[:1]]) / tilted.norm()
