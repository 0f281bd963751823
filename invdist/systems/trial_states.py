"""States at which to try a system before anything is known of its landscape."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.seeds import stream
from invdist.simulation.steps import Drift
from invdist.simulation.stiff_path import stiff_steps

_STEPS = 400  # Of the noise-free path: enough for sizes, and a fraction of a second.
_END = 1e12  # Later than any model's slowest time. Steps grow geometrically once the path is at rest.
_EVER = 1e30  # For a path that ends when it rests: 10¹⁷ molecules may have to be used up first.


def trial_points(space: Box, count: int) -> Tensor:
    """Uniform in the domain; or where a variable has none, from 0 to 2 or next to its wall."""
    lower = space.lower.where(space.lower.isfinite(), (space.upper - 2).clamp(max=0))
    upper = space.upper.where(space.upper.isfinite(), lower + 2)
    generator = stream(0, "trial points")
    x = replace(space, lower=lower, upper=upper).uniform(count, generator)
    if not len(space.cuts):
        return x
    # Points behind a cut are drawn in towards the others, so that none lies exactly where an amount is 0.
    edge, shares = space.clamp(x), torch.rand(count, 1, generator=generator, dtype=torch.float64)
    return x.where(~space.behind_cuts(x)[:, None], space.clamp(edge.lerp(edge.mean(0), shares)))


def scattered_states(space: Box, near: Tensor, count: int) -> Tensor:
    """States from a millionth to a million times the size of those `near`; half are positive, as amounts are."""
    generator = stream(0, "scattered states")
    draws = torch.randn(count, space.dim, generator=generator, dtype=torch.float64)
    draws[::2] = draws[::2].abs()
    sizes = near.abs().mean(0)
    return space.clamp(draws * sizes.where(sizes > 0, 1) * torch.logspace(-6, 6, count, dtype=torch.float64)[:, None])


def noise_free_steps(
    drift: Drift, start: Tensor, precision: float = 1e-4, end: float | None = None
) -> Iterator[tuple[float, Tensor]]:
    """The time and the state after each step of a stiff solver, until it fails, or until the `end`.

    `precision` is relative, and holds down to a hundred thousandth of a variable's starting value. With no `end` the
    path goes on until its rates cancel to rounding, after which rounding would only move its conserved totals.
    """
    size = float(start.abs().max()) or 1.0

    def rates(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return drift(torch.tensor(x)).numpy()

    def jacobian(_: float, x: np.ndarray) -> np.ndarray:
        steps = 1e-7 * np.maximum(np.abs(x), 1e-9 * size)
        values = rates(np.vstack([x, x + np.diag(steps)]))
        return np.nan_to_num((values[1:] - values[0]).T / steps)

    tolerance = 1e-5 * precision * start.abs().where(start != 0, min(size, 1.0)).numpy()

    steps_from = partial(stiff_steps, lambda _, x: rates(x[None])[0], rtol=precision, atol=tolerance, jac=jacobian)
    steps, origin, checked = steps_from(start.numpy(), (0, end or _EVER)), 0.0, 0.0
    while (solver := next(steps, None)) is not None:
        time, x = origin + solver.t, solver.y
        yield time, torch.tensor(x)
        if end is not None:
            continue
        if time > 2 * checked:
            checked, gross = time, np.abs(jacobian(0, x)) @ (1e-11 * np.abs(x) + 1e-3 * tolerance)
            if not (np.abs(rates(x[None])[0]) > gross).any():
                return
        if solver.t > 0 and (solver.status == "failed" or solver.step_size < 1e-12 * solver.t):  # Lost in rounding.
            steps, origin = steps_from(x, (0, _EVER), first_step=1 / (np.abs(jacobian(0, x)).max() or 1)), time


def noise_free_path(drift: Drift, start: Tensor, confine: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """The states after each of a limited number of steps, up to where the path rests, fails or leaves its walls."""
    path, size = [start], float(start.abs().max()) or 1.0
    for _, x in islice(noise_free_steps(drift, start, end=_END), _STEPS - 1):
        if not (x.abs() < 1e9 * max(size, 1.0)).all():  # It runs away, and only its start says anything.
            return start[None]
        path.append(x if confine is None else confine(x))
        if ((path[-1] - x).abs() > 1e-3 * (x.abs() + size)).any():
            break
    return torch.stack(path)


def around(path: Tensor, spread: float, count: int = 256) -> Tensor:
    """States of the path's later half, each variable changed by about the share `spread` of its size."""
    generator = stream(0, "typical states")
    x = path[torch.randint(len(path) // 2, len(path), (count,), generator=generator)]
    return x * (spread * torch.randn(x.shape, generator=generator, dtype=torch.float64)).exp()


def typical_states(drift: Drift, space: Box, initial: Tensor | None) -> Tensor:
    """States around where the noise-free system goes, and all round each circle."""
    trials = trial_points(space, 256)
    path = noise_free_path(drift, trials[0] if initial is None else space.clamp(initial), space.clamp)
    x, sizes = around(path, 0.3), path.abs().amax(0)
    # A variable that comes to rest at 0 shows no size there, and is given a tenth of the one it had.
    resting = x.abs().mean(0) <= 1e-6 * sizes
    spread = 0.1 * sizes.where(sizes > 0, trials.abs().mean(0)) * trials.flip(0) / trials.abs().mean(0)
    x = space.clamp(x + resting * spread)
    return x.where(~space.periodic & (x >= space.lower) & (x <= space.upper), trials)
