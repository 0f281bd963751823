"""Find stable rest points far from where a system is being studied. With weak noise, nothing else leads there."""

from collections.abc import Callable

import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.jumps import jumps_along
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.search import affordable
from invdist.sampling.cells import representatives
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.sde import SDE

CORNERS = (3.0, 30.0, 1000.0)  # Their distances, in sizes of each variable.
LADDER = torch.logspace(-1, 4, 321, dtype=torch.float64)  # Likewise, of the states that are tried along a line.
MOST_STARTS, ITERATIONS, BISECTIONS = 768, 40, 10
SAME = 1e-3  # Two rest points are one if they lie this close, beside the sizes and their distance from the centre.


def far_rest_points(
    sde: SDE, centre: Tensor, sizes: Tensor, is_new: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Find (k, d) stable rest points, inside the walls and behind no pole, by Newton's method.

    It starts from far corners, where rate laws are saturated and the drift is nearly linear, and from the roots along
    the lines to those corners and along each axis. `is_new` picks the points that are of interest.
    """
    space, dim, generator = sde.region, sde.dim, stream(0, "far points")
    one, count = torch.eye(dim, dtype=torch.float64), min(4 * affordable(dim), MOST_STARTS)
    signs = torch.cat([one.sum(0, True), 2 * one - 1, torch.randn(32, dim, generator=generator).sign()])
    signs = torch.stack([signs, -signs], 1).flatten(0, 1) * ~space.periodic
    corners = centre + sizes * (signs[:, None] * sizes.new_tensor(CORNERS)[:, None]).flatten(0, 1)
    rays = torch.cat([signs[:2], one, -one, signs[2:]])[:count] * ~space.periodic
    if dim <= dimensions.QUADRATURE:  # The random ones only repeat the others.
        rays, corners = rays.unique(dim=0), corners.unique(dim=0)
    lines = space.clamp((centre + sizes * rays[:, None] * LADDER[:, None]).flatten(0, 1))
    outwards = ((sde.drift(lines) / sizes).view(len(rays), len(LADDER), dim) * rays[:, None]).sum(2)
    turns, lines = (outwards[:, :-1] > 0) & (outwards[:, 1:] < 0), lines.view(len(rays), -1, dim)
    near, far = lines[:, :-1][turns][: count // 2], lines[:, 1:][turns][: count // 2]
    for _ in range(BISECTIONS):  # Newton's method would leap out of a narrow well.
        ahead = (sde.drift(middle := (near + far) / 2) * (far - near) / sizes**2).sum(1, True) > 0
        near, far = middle.where(ahead, near), far.where(ahead, middle)
    x = _rested(sde, torch.cat([far, space.clamp(corners[: count // 2])]), centre, sizes)
    offsets = ((x - centre) / sizes).asinh()
    x = x[representatives(torch.cdist(offsets, offsets) <= SAME).unique()] if len(x) else x
    x = x[is_new(space.wrap(x))] if is_new and len(x) else x
    return space.wrap(x[[k for k, point in enumerate(x) if not is_behind_pole(sde, centre, point)]])


def with_distant_wells(sde: SDE, box: Box) -> Box:
    """Widen the box to the stable points that lie beyond it."""
    points = far_rest_points(sde, box.centre, box.widths)
    return box if box.contains(points).all() else confined(box.including(points).widened(1.2), sde.region)


def _rested(sde: SDE, x: Tensor, centre: Tensor, sizes: Tensor) -> Tensor:
    """Take whole steps of Newton's method, and give the ends that are stable rest points."""
    found = [x[:0]]
    for _ in range(ITERATIONS):
        slopes = jacobian_by_differences(sde.drift, x, sizes) * sizes / sizes[:, None]
        moves = torch.linalg.solve_ex(slopes, -sde.drift(x) / sizes)[0]
        arrived = moves.abs().amax(1) < 1e-9 * (1 + ((x - centre) / sizes).abs().amax(1))
        rates = torch.linalg.eigvals(slopes[arrived])
        found.append(x[arrived][rates.real.amax(1) < -1e-6 * rates.abs().amax(1)])
        x = x + moves * sizes
        if not len(x := sde.region.clamp(x[~arrived & (((x - centre) / sizes).abs() < 10 * LADDER[-1]).all(1)])):
            break
    return torch.cat(found)


def is_behind_pole(sde: SDE, start: Tensor, end: Tensor) -> bool:
    """A rate law such as x/(K + x) has roots beyond its pole, where the process never comes."""
    line = start.lerp(end, torch.cat([LADDER[:1] * 0, LADDER / LADDER[-1]])[:, None])
    return bool(jumps_along(sde.drift, line[:-1], line[1:])[1].isinf().any() or sde.drift(line).isnan().any())
