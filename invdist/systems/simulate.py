"""`System.simulate`: its arguments checked, and its paths as a recording."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.runs import recorded_runs
from invdist.simulation.sde import SDE
from invdist.systems import limits
from invdist.systems.arguments import as_numbers, by_name
from invdist.trajectories.trajectories import Trajectories


def checked_eps(eps: Any) -> float:
    """0 is allowed, for paths with no noise."""
    if isinstance(eps, bool) or not isinstance(eps, Real) or not 0 <= float(eps) < math.inf:
        raise InputError(f"eps, the strength of the noise, must be a number that is not negative, not {eps!r:.40}.")
    return float(eps)


def recorded(
    sde: SDE, names: Sequence[str], initial: Tensor | None, duration: Any, step: Any, paths: Any, seed: Any, start: Any
) -> Trajectories:
    for title, value in [("duration", duration), ("step", step)]:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{title} must be a positive number, not {value!r:.40}.")
    for title, value, least in [("paths", paths, 1), ("seed", seed, 0)]:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{title} must be a whole number, at least {least}, not {value!r:.40}.")
    count = duration / step * (1 + 1e-12)  # 0.3 / 0.1 is just under 3.
    if count < 1:
        raise InputError(f"step, the time between records, is {step:g}: longer than the duration of {duration:g}.")
    if (size := count * paths * sde.dim) > limits.RECORDED_NUMBERS:
        raise InputError(
            f"The recording would hold {size:.2g} numbers, above the limit of {limits.RECORDED_NUMBERS:.2g}. "
            "Record with a longer step, which is no less accurate, or take fewer paths."
        )
    space = sde.region
    starts = _starts(start, initial, space, names, int(paths))
    runs = recorded_runs(sde, starts, float(step), int(count), int(seed))
    periods = {names[k]: (float(space.lower[k]), float(space.upper[k])) for k in space.periodic.nonzero()[:, 0]}
    return Trajectories(runs.numpy(), step=float(step), names=names, periodic=periods or None)


def _starts(start: Any, initial: Tensor | None, space: Box, names: Sequence[str], paths: int) -> Tensor:
    default = space.clamp(space.centre.nan_to_num(1, 1, 1) if initial is None else initial)
    if isinstance(start, Mapping):
        start = by_name(dict(zip(names, default.tolist(), strict=True)) | {**start}, names, "start")
    x = default if start is None else as_numbers(start, "start")
    if x.shape not in [(), (space.dim,), (paths, space.dim)]:
        raise InputError(f"start must be one state of {', '.join(names[:10])}, or a row for each of the {paths} paths.")
    x = x.expand(paths, space.dim).clone()
    if not torch.allclose(space.clamp(x), x, rtol=1e-9, atol=0):
        raise InputError("start lies behind a wall, or makes an eliminated variable negative.")
    return x
