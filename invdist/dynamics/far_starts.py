"""Check that every start leads to one rest point. It shares no box, starts or stepper with the search."""

from collections.abc import Sequence

import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.far_points import far_rest_points
from invdist.dynamics.linear_noise import LinearNoise
from invdist.dynamics.search import where_the_drift_bends
from invdist.simulation.derivatives import jacobian, newton
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE

JACOBIAN_BUDGET, FEWEST_STARTS, MOST_STARTS = 2e6, 24, 384  # The starts times d³.
STEPS = 1500  # A lightly damped path from far away takes several hundred.
TOLERANCE = 0.01  # Of a step, as a share of the distance that is left.
FARTHEST = 1e3  # In sizes of each variable.


def starts_around(sde: SDE, linear: LinearNoise, domain: Box | None, generator: torch.Generator) -> Tensor:
    """Draw starts from three deviations to a thousand sizes away, all over the domain, and at far points and pits."""
    count, space = min(max(int(JACOBIAN_BUDGET / sde.dim**3), FEWEST_STARTS), MOST_STARTS) // 3, sde.region
    shares = torch.rand(2, count, sde.dim, generator=generator, dtype=torch.float64)
    normal = torch.randn(2 * count, sde.dim, generator=generator, dtype=torch.float64)
    shares[0] = shares[0, :, :1]  # Half are equally far in all the variables.
    near, far = 3 * linear.spread, FARTHEST * _sizes(linear)
    x = linear.mean + normal * near * (far / near) ** shares.flatten(0, 1)
    box = domain or space.spanning(*(linear.mean + 10 * torch.stack([-near, near])).clamp(*space.limits))
    probes = min(2**16, 2**21 // sde.dim)
    bends = where_the_drift_bends(Flow(sde.drift, box, 1.0), probes, generator)[: count // 2]
    x = inside(torch.cat([x, box.uniform(count, generator), bends]), space, linear.mean, generator)
    return torch.cat([far_rest_points(sde, linear.mean, _sizes(linear)), x])


def _sizes(linear: LinearNoise) -> Tensor:
    """Estimate each variable's size. One that rests at about 0 shows none of its own, and is given at least 1."""
    return linear.mean.abs().where(linear.mean.abs() > linear.spread, linear.spread.clamp(min=1))


def inside(x: Tensor, space: Box, centre: Tensor, generator: torch.Generator) -> Tensor:
    """States behind a wall are brought to between it and the centre, and often very near it, as amounts can be."""
    gaps = 1e-4 ** torch.rand(x.shape, generator=generator, dtype=torch.float64)
    walled = x.clamp(*space.limits)
    x = x.where(walled == x, walled.lerp(centre, gaps))
    if not len(space.cuts):
        return x
    room = space.slack(centre[None])
    reach = (room / (room - space.slack(x)).clamp(min=1e-300)).amin(1, keepdim=True)
    return x.where(reach > 1, centre + (x - centre) * reach * (1 - gaps[:, :1]))


def other_ends(sde: SDE, linear: LinearNoise, x: Tensor, known: Sequence[LinearNoise] = ()) -> Tensor:
    """Find where the starts end that come to no `known` rest point, nor this; only the first, if some rest or escape.

    The steps are linearly implicit Euler's, of one and of two halves, whose difference is their error.
    """
    space, spread, one = sde.region, linear.spread, torch.eye(sde.dim, dtype=torch.float64)
    x = x[sde.drift(x).isfinite().all(1)]
    if _is_free_of_walls(sde, linear) and (linear.misses(sde.drift, linear.whitened(x)) < 1e-9).all():
        return x[:0]  # A linear drift has one rest point.
    fastest, slowest = float(linear.eigenvalues.abs().max()), -float(linear.eigenvalues.real.max())
    dt = x.new_full((len(x), 1), 0.1 / fastest)

    def is_away(x: Tensor) -> Tensor:
        return torch.stack([each.whitened(x).square().sum(1) > 4 for each in (linear, *known)]).all(0)

    def velocity(x: Tensor) -> Tensor:
        """Compute the drift in standard deviations, sliding along the walls."""
        rates, (lower, upper) = sde.drift(space.clamp(x)) / spread, space.limits
        return rates.where(((x > lower) | (rates > 0)) & ((x < upper) | (rates < 0)), 0)

    def stepped(x: Tensor, slopes: Tensor, dt: Tensor, count: int) -> Tensor:
        factors = torch.linalg.lu_factor_ex(one - dt[:, :, None] / count * slopes)[:2]
        for _ in range(count):
            x = x + spread * torch.linalg.lu_solve(*factors, (dt / count * velocity(x))[:, :, None])[:, :, 0]
        return x

    for _ in range(STEPS):
        away = is_away(x)
        x, dt = x[away], dt[away]
        lost = (dt[:, 0] > 1e9 / slowest) | (x.abs() > FARTHEST**4 * _sizes(linear)).any(1)  # At rest, or escaped.
        if lost.any() or not len(x):
            return x[lost]
        with torch.enable_grad():
            copies = x.repeat_interleave(sde.dim, 0).requires_grad_()
            (slopes,) = torch.autograd.grad((velocity(copies).view(-1, sde.dim, sde.dim) * one).sum(), copies)
        slopes = (slopes * spread).view(-1, sde.dim, sde.dim).nan_to_num(0, 0, 0)
        rough, fine = stepped(x, slopes, dt, 1), stepped(x, slopes, dt, 2)
        size = spread + (x - linear.mean).abs()
        if sde.noise is not None:  # An amount next to a wall may yet grow, and must not be rounded onto it.
            size = size.minimum(torch.minimum(x - space.limits[0], space.limits[1] - x) + 1e-3 * spread)
        error = (((fine - rough) / size).abs().amax(1, keepdim=True) / TOLERANCE).nan_to_num(1e9)
        better, walled = 2 * fine - rough, space.clamp(fine)
        is_clear = ((space.clamp(better) == better) & (walled == fine)).all(1, keepdim=True)
        x = better.where(is_clear, walled).where(error <= 1, x)
        dt = dt * (0.9 / error.sqrt()).clamp(0.1, 4)
    return x[is_away(x)]


def _is_free_of_walls(sde: SDE, linear: LinearNoise) -> bool:
    """Tell whether the linearised drift never presses on a wall, as that of first-order reactions does not."""
    space, (lower, upper) = sde.region, sde.region.limits
    if not space.has_walls or len(space.cuts) or not (lower.isfinite() & upper.isinf()).all():
        return not space.has_walls
    slopes = jacobian(sde.drift, linear.mean[None])[1][0].fill_diagonal_(0)
    return bool((slopes >= 0).all() and (sde.drift(lower[None]) >= 0).all())


def attracting(sde: SDE, linear: LinearNoise, ends: Tensor) -> Tensor:
    """Keep those ends that are other stable rest points inside the walls, and not escapes or unfinished paths."""
    x, moves = newton(sde.drift, ends, 8)
    near = ((x - ends).abs() + 1e3 * moves.abs() <= TOLERANCE * (linear.spread + (ends - linear.mean).abs())).all(1)
    x = x[near & (sde.region.clamp(x) == x).all(1)]
    return x[torch.linalg.eigvals(jacobian(sde.drift, x)[1].nan_to_num(0, 0, 0)).real.amax(1) < 0]
