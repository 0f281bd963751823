"""Find jumps in a model's coefficients. The residual is taken point by point, so it cannot see what happens at one."""

from collections.abc import Callable

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.seeds import stream
from invdist.simulation.sde import SDE

LINES, NODES = 32, 64
BISECTIONS = 36  # Any smooth change is then a hundred billion times smaller.
SMALLEST = 0.01  # As a share of the typical size. A jump of D shifts V by that share of ε.
JUMP_IN_DRIFT, JUMP_IN_NOISE = "jump in the drift", "jump in the noise"


def jump_checks(sde: SDE) -> list[Check]:
    """One that fails, if the drift or the noise jumps within the domain. Otherwise none."""
    parts = {JUMP_IN_DRIFT: lambda x: sde.drift(x) / sde.domain.widths}
    if sde.noise is not None:
        parts[JUMP_IN_NOISE] = lambda x: sde.diffusion_at(x).diagonal(dim1=1, dim2=2) / sde.domain.widths**2
    for name, function in parts.items():
        if (size := _largest_jump(function, sde.domain)) > SMALLEST:
            advice = "The equation alone does not fix V across it. Use the default route, or smooth it with tanh."
            return [
                Check.at_most(
                    name,
                    size,
                    SMALLEST,
                    advice,
                    meaning=f"The largest {name}, against its usual size,",
                )
            ]
    return []


def _largest_jump(function: Callable[[Tensor], Tensor], box: Box) -> float:
    """Find the largest jump along random lines through the box, as a share of that component's typical size."""
    ends = box.clamp(box.uniform(2 * LINES, stream(0, "jumps"))).view(2, LINES, 1, -1)
    lines = ends[0].lerp(ends[1], torch.linspace(0, 1, NODES + 1, dtype=ends.dtype)[:, None])
    left, right = lines[:, :-1].flatten(0, 1), lines[:, 1:].flatten(0, 1)
    at_left, at_right = function(left), function(right)
    size = at_left.abs().nanmedian(0).values.maximum(1e-3 * at_left.abs().nanmean(0))
    size = size + 1e-9 * size.max() + 1e-300  # A component that cancels to zero jumps by its rounding.

    def change(first: Tensor, second: Tensor) -> Tensor:
        return ((first - second).abs() / size).nan_to_num(0, 0, 0).amax(1, keepdim=True)

    for _ in range(BISECTIONS):
        if not (kept := change(at_left, at_right)[:, 0] > SMALLEST).any():
            return 0.0
        left, right, at_left, at_right = (part[kept] for part in (left, right, at_left, at_right))
        middle = (left + right) / 2
        at_middle = function(middle)
        earlier = change(at_left, at_middle) > change(at_middle, at_right)
        left, at_left = left.where(earlier, middle), at_left.where(earlier, at_middle)
        right, at_right = middle.where(earlier, right), at_middle.where(earlier, at_right)
    bounded = (torch.maximum(at_left.abs(), at_right.abs()) < 1e6 * size).all(1)  # A pole is no jump.
    return float((change(at_left, at_right)[:, 0] * bounded).max())
