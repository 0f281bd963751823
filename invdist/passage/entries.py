"""Where a region lies: some states in each of its parts, and the points at which paths from a well will enter it."""

import torch
from torch import Tensor

from invdist.box import Box
from invdist.density.normalised import Density
from invdist.errors import InputError
from invdist.passage.regions import Region
from invdist.seeds import stream
from invdist.wells.records import Well

SEARCHED, KEPT = 2**16, 2048  # Uniform states in which a region is sought, and those in it that are kept.
CLIMBERS, CLIMBS = 256, 24  # States that climb each margin, and their steps.
RADII = 2 ** torch.arange(-3, 8, dtype=torch.float64)  # Of the search, in the well's standard deviations.
LOOKS = 8  # Along a ray, from one radius to the next.
AIMED_AT, STARTS, MOST_ENTRIES = 32, 24, 6
MOVES, ROUNDS = (1.0, 0.3, 0.1), 12


def states_in(region: Region, density: Density, wells: list[Well], source: int) -> Tensor:
    """Find states in all parts of a region, the likeliest first.

    Raises:
        InputError: If it already holds in the source, or nowhere.
    """
    support, orbits = density.support, [torch.from_numpy(well.orbit) for well in wells]
    anywhere = [box.clamp(box.uniform(SEARCHED, stream(0, "region"))) for box in (support, support.widened(4))]
    on_walls = support.clamp(support.centre + 3 * (anywhere[0][:KEPT] - support.centre))
    x = support.wrap(torch.cat([*orbits, density.particles.x, *anywhere, on_walls]))
    inside = x[region(x)]
    if region(orbits[source]).any():
        raise InputError(f"The condition already holds in well {source}. Give a region that lies outside it.")
    climbed = _climbed(region, support, x[:: len(x) // CLIMBERS]) if region.margins else x[:0]
    if not len(x := torch.cat([climbed, inside])):
        advice = "write it as a distance, such as 'abs(x - 1) < 1e-6'" if region.margins else "give it as text"
        raise InputError(
            "The condition holds at no state in or near the domain. Check its numbers, and the walls. If it is very "
            f"small or thin, {advice}."
        )
    likeliest = density.potential(x[:: 1 + len(x) // SEARCHED]).argsort()[:AIMED_AT] * (1 + len(x) // SEARCHED)
    x = torch.cat([climbed, x[likeliest], x[:: 1 + len(x) // KEPT]])
    return x[density.potential(x).argsort()]


def doubts_of_parts(region: Region, inside: Tensor) -> list[str]:
    """Say so if some part of a condition holds at none of the states that were found in the region."""
    if region.margins is None or (region.margins(inside) > 0).any(0).all():
        return []
    return [
        "A part of the condition holds at no state that was found, and plays no part in this time. If it is a thin "
        "one, write it as a distance, such as 'abs(x - 1) < 1e-6'."
    ]


def _climbed(region: Region, box: Box, x: Tensor) -> Tensor:
    """Take Newton's steps up each margin, and give the states at which they first meet its part."""
    assert region.margins is not None
    whole, found = region.after(lambda x: box.wrap(box.clamp(x))), [x[:0]]
    for part in range(region.margins(x[:1]).shape[1]):
        own, going = Region(whole.holds, lambda x, k=part: whole.margins(x)[:, k : k + 1]), x  # type: ignore[misc]
        for _ in range(CLIMBS):
            values, slopes = (each[:, 0] for each in own.margin_slopes(going))
            along = slopes * box.widths**2
            step = -(values.clamp(max=0) / (slopes * along).sum(1)).nan_to_num(0, 0, 0)[:, None] * along
            step = step / (step / box.widths).norm(dim=1, keepdim=True).clamp(min=1)
            met = (shares := own.met(going, going + 2 * step, LOOKS)).isfinite()
            found.append(going[met] + 2 * shares[met, None] * step[met])
            if not len(going := box.clamp(going + 1.1 * step)[~met]):
                break
    x = box.wrap(box.clamp(torch.cat(found)))
    return x[region(x)]


def entry_points(region: Region, box: Box, bottom: Tensor, covariance: Tensor, inside: Tensor) -> Tensor:
    """(k, d): the region's nearest points to a well, in that well's own metric; one for each of its separate sides.

    They are found along rays, as Hasofer and Lind's design points are. `inside` are any states known to lie in it.
    """
    sizes = covariance.diagonal().sqrt()
    correlation = covariance / sizes.outer(sizes) + 1e-9 * torch.eye(len(sizes))
    region = region.after(lambda offsets: box.wrap(box.clamp(bottom + offsets * sizes)))

    def unit(normals: Tensor) -> Tensor:
        return normals / ((normals @ correlation) * normals).sum(-1, keepdim=True).sqrt().clamp(min=1e-300)

    def reach(normals: Tensor, near: Tensor, far: Tensor) -> Tensor:
        """The radius at which each ray enters between these two, or infinity."""
        rays = normals @ correlation
        return near + (far - near) * region.first_entry(near[:, None] * rays, far[:, None] * rays, LOOKS)

    axes = torch.cat([torch.eye(len(sizes)), -torch.eye(len(sizes))]).double()
    offsets = box.shortest(inside - bottom) / sizes
    towards = torch.linalg.solve(correlation, offsets.T).T
    known, order = (towards * offsets).sum(1).sqrt().sort()
    aimed = torch.cat(
        [torch.arange(min(AIMED_AT, len(order))), torch.arange(0, len(order), 1 + len(order) // AIMED_AT)]
    )
    normals, rungs = unit(torch.cat([axes, towards[order[aimed]]])), torch.cat([RADII[:1] * 0, RADII])
    ladders = (ends.repeat(len(normals)) for ends in (rungs[:-1], rungs[1:]))
    radii = reach(normals.repeat_interleave(len(RADII), 0), *ladders).view(len(normals), -1).amin(1)
    radii[len(axes) :] = radii[len(axes) :].minimum(known[aimed])
    normals, radii = _apart(normals, radii, correlation)
    normals, radii = normals[:STARTS], radii[:STARTS]
    moves = torch.cat([axes[:1] * 0, *(size * axes for size in MOVES)])
    for _ in range(ROUNDS):
        trials, far = unit(normals[:, None] + moves), radii.repeat_interleave(len(moves))
        found, best = reach(trials.flatten(0, 1), far / 4, far).view(len(radii), -1).min(1)
        normals = trials[torch.arange(len(radii)), best].where((found < radii)[:, None], normals)
        normals, radii = _apart(normals, found.minimum(radii), correlation)
    return box.clamp(bottom + (radii[:, None] * normals @ correlation)[:MOST_ENTRIES] * sizes)


def _apart(normals: Tensor, radii: Tensor, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Keep the rays that enter, the shortest first, and of those in about the same direction only that one."""
    order = radii.argsort()[: int(radii.isfinite().sum())]
    order = order[~(normals[order] @ correlation @ normals[order].T > 0.9).tril(-1).any(1)]
    return normals[order], radii[order]
