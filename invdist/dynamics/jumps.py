"""Find jumps in a model's coefficients. The residual is taken point by point, so it cannot see what happens at one."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from invdist.checks import Check
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.sde import SDE

LINES, NODES = 32, 64
BISECTIONS = 36  # Any smooth change is then a hundred billion times smaller.
SMALLEST = 0.01  # As a share of the typical size. A jump of D shifts V by that share of ε.
ACROSS_JUMPS = 0.25  # The longest step of a passage, times the `jump_rate`.
JUMP_IN_DRIFT, JUMP_IN_NOISE = "jump in the drift", "jump in the noise"


def jump_checks(sde: SDE) -> list[Check]:
    """Give a failed check for the drift and one for the noise, if it jumps within the domain."""
    parts = {JUMP_IN_DRIFT: lambda x: sde.drift(x) / sde.domain.widths}
    if sde.noise is not None:
        parts[JUMP_IN_NOISE] = lambda x: sde.diffusion_at(x).diagonal(dim1=1, dim2=2) / sde.domain.widths**2
    starts, ends = sde.domain.clamp(sde.domain.uniform(2 * LINES, stream(0, "jumps"))).chunk(2)
    advice = "The equation alone does not fix V across it. Use the default route, or smooth it with tanh."
    return [
        Check.at_most(name, size, SMALLEST, advice, f"The largest {name}, against its usual size,")
        for name, function in parts.items()
        if (size := largest_jump(function, starts, ends)) > SMALLEST
    ]


def largest_jump(function: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor) -> float:
    """Find the largest jump of an (n, k) function along these lines, as a share of that component's typical size."""
    lines = starts[:, None].lerp(ends[:, None], torch.linspace(0, 1, NODES + 1, dtype=ends.dtype)[:, None])
    return float(jumps_along(function, *_segments(lines))[1].nan_to_num(0, 0).max())


def jump_rate(sde: SDE, starts: Tensor, ends: Tensor, pieces: int = 32) -> float:
    """Find the greatest Δf·D⁻¹Δf/2ε among the drift's jumps on these lines, or 0.

    Near a jump, paths are decided in the inverse of that time, so a simulation's steps must be shorter.
    """
    shares = torch.linspace(0, 1, pieces + 1, dtype=ends.dtype)[:, None]
    lines = sde.region.clamp((starts[:, None] + shares * sde.region.shortest(ends - starts)[:, None]).flatten(0, 1))
    starts, ends = _segments(lines.view(len(starts), pieces + 1, -1))
    places, sizes = jumps_along(sde.drift, starts, ends)
    if not (rows := sizes.isfinite() & (sizes > SMALLEST)).any():
        return 0.0
    behind, ahead = (starts[rows].lerp(ends[rows], places[rows, None] + side * 1e-3) for side in (-1, 1))
    diffusion = sde.diffusion_at(ahead)
    spreads = diffusion.diagonal(dim1=1, dim2=2).sqrt()
    jumps = ((sde.drift(ahead) - sde.drift(behind)) / spreads).nan_to_num(0, 0, 0)
    correlations = (diffusion / spreads[:, None] / spreads[..., None]).nan_to_num(0, 0, 0)
    rates = torch.einsum("ni,nij,nj->n", jumps, torch.linalg.pinv(correlations, rtol=1e-9, hermitian=True), jumps)
    return float(rates.maximum(jumps.square().amax(1)).max()) / (2 * sde.eps)  # A singular D hides some jumps.


def step_across_jumps(step: float, rate: float) -> float:
    """Shorten a step as a jump with this rate needs, but no more than a hundredfold."""
    return max(step / 100, step / max(1, step * rate / ACROSS_JUMPS))


def onto_jump(drift: Callable[[Tensor], Tensor], x: Tensor, reach: Tensor) -> Tensor:
    """Move each state to the drift's largest jump between x − reach and x + reach, or to NaN if there is none."""
    starts, ends = _pieces(x, reach)
    places, sizes = jumps_along(drift, starts, ends)
    largest, piece = sizes.view(len(x), -1).max(1, keepdim=True)
    found = starts.lerp(ends, places[:, None]).view(len(x), -1, x.shape[1])[torch.arange(len(x)), piece[:, 0]]
    return found.where((largest > SMALLEST) & largest.isfinite(), torch.nan)


def saddle_at_jump(drift: Callable[[Tensor], Tensor], near: Tensor, reach: Tensor, scale: Tensor) -> Tensor:
    """Find the state on a threshold where the drifts of its two sides balance: Filippov's pseudo-equilibrium.

    The drift has no zero there, but its mean from x − reach to x + reach has one. If none is found, give `near`.
    """

    def mean_drift(x: Tensor) -> Tensor:
        return mean_along(drift, *_pieces(x, reach)).view(len(x), -1, len(scale)).mean(1)

    x, move = near[None], near
    for iteration in range(8):
        if (x := onto_jump(drift, x, reach)).isnan().any():
            return near
        reach = reach / (1.5 if iteration else 1)
        move = torch.linalg.solve_ex(jacobian_by_differences(mean_drift, x, scale)[0], -mean_drift(x)[0])[0]
        found, x = x[0], x + move
    return found if (move / scale).norm() < (reach / scale).norm() else near


def _pieces(x: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    return _segments(x[:, None] + torch.linspace(-1, 1, 18, dtype=x.dtype)[:, None] * reach)


def _segments(lines: Tensor) -> tuple[Tensor, Tensor]:
    """List the starts and the ends of the links of (n, nodes, d) lines."""
    return lines[:, :-1].flatten(0, 1), lines[:, 1:].flatten(0, 1)


def jumps_along(function: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Bisect short segments for the place of a jump, as a share of their length, and for its relative size.

    The size is 0 where there is none, and infinite at a pole.
    """
    at_left, at_right = function(starts), function(ends)
    size = at_left.abs().nanmedian(0).values.maximum(1e-3 * at_left.abs().nanmean(0))
    size = size + 1e-9 * size.max() + 1e-300  # A component that cancels to zero jumps by its rounding.

    def change(first: Tensor, second: Tensor) -> Tensor:
        return ((first - second).abs() / size).nan_to_num(0, 0, 0).amax(1, keepdim=True)

    (places, sizes), rows = starts.new_zeros(2, len(starts)), torch.arange(len(starts))
    for halving in range(1, BISECTIONS + 1):
        kept = change(at_left, at_right)[:, 0] > SMALLEST
        rows, at_left, at_right = rows[kept], at_left[kept], at_right[kept]
        if not len(rows):
            break
        at_middle = function(starts[rows].lerp(ends[rows], places[rows, None] + 0.5**halving))
        earlier = change(at_left, at_middle) > change(at_middle, at_right)
        places[rows] += ~earlier[:, 0] * 0.5**halving
        at_left, at_right = at_left.where(earlier, at_middle), at_middle.where(earlier, at_right)
    bounded = (torch.maximum(at_left.abs(), at_right.abs()) < 1e6 * size).all(1)
    sizes[rows] = change(at_left, at_right)[:, 0].where(bounded, torch.inf)
    return places.where(sizes > SMALLEST, 0.5), sizes


def mean_along(function: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor) -> Tensor:
    """Average an (n, k) function over short segments, by Gauss's rule to either side of any jump."""
    places = jumps_along(function, starts, ends)[0][:, None]
    return sum(
        (high - low) * weight / 2 * function(starts.lerp(ends, low + (high - low) * (1 + node) / 2))
        for low, high in ((0 * places, places), (places, 1 + 0 * places))
        for node, weight in zip(*np.polynomial.legendre.leggauss(2), strict=True)
    )  # type: ignore[return-value]
