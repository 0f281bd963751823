"""Systems with no invariant density, told by following them. A message says what was seen, of which variable."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.domain import NO_DISTRIBUTION, REMEDY
from invdist.dynamics.faces import variance_across
from invdist.errors import InputError
from invdist.simulation.derivatives import jacobian
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.simulation.stiff_path import stiff_steps

SOLVER_STEPS = 1000  # An oscillator uses them up, and a path that settles or escapes takes a few hundred.
ESCAPED = 110  # In u: 1e48 times the start. Published models return from 1e15, and a sixth power would soon overflow.
STILL_GROWING = 20  # In u: 2e8 times the start.
STAGES = 5
STAGE_GROWTH = 1.6  # Over four times the time. Free diffusion spreads twice as far, and anything confined not at all.


def followed(sde: SDE, start: Tensor) -> tuple[Tensor, bool]:
    """Where the noise-free path from `start` ends, by a solver for stiff equations, and whether that is at infinity.

    It is followed in u = asinh(x / size), and slowed down where it is fast. An excursion of twenty orders of magnitude
    then takes few steps, and is not mistaken for a blow-up.
    """
    box, size = sde.region, 1 + float(start.abs().max())
    lowest, highest = box.limits

    def state(u: np.ndarray) -> Tensor:
        return (size * torch.from_numpy(u).clamp(-ESCAPED - 1, ESCAPED + 1).sinh()).clamp(lowest, highest)

    def velocity(u: np.ndarray) -> np.ndarray:
        x = state(u)
        f = sde.drift(x.view(-1, sde.dim)).view_as(x).detach().numpy()
        return np.where(((x > lowest).numpy() | (f > 0)) & ((x < highest).numpy() | (f < 0)), f, 0) / np.hypot(size, x)

    def slowed(_time: float, u: np.ndarray) -> np.ndarray:
        return (v := velocity(u)) / np.hypot(1, np.linalg.norm(v / fastest, axis=-1, keepdims=True))

    def slopes(time: float, u: np.ndarray) -> np.ndarray:
        """Take all the differences in one batch, where the solver would ask for one state at a time."""
        nudges = 1.5e-8 * np.abs(u) + 1e-13
        values = slowed(time, np.vstack([u, u + np.diag(nudges)]))
        return (values[1:] - values[0]).T / nudges

    u = (start / size).asinh().numpy()
    with warnings.catch_warnings(action="ignore"):
        fastest = 100 * float(np.linalg.norm(velocity(u))) or 1.0
        straight, is_rising = ~box.periodic.numpy(), False
        for solver in islice(stiff_steps(slowed, u, (0, 1e30), rtol=1e-4, atol=1e-11, jac=slopes), SOLVER_STEPS):
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                break
            before, u = np.abs(u * straight).max(), solver.y.copy()
            far = np.abs(u * straight).max()
            # An excursion rises in a moment. What has been rising for an age will go on, unless it is seen to level.
            is_rising = far > max(before, STILL_GROWING) and solver.t * fastest > 1e8
            is_rising = is_rising and far - before > 1e-3 * math.log(solver.t / solver.t_old)
            if far > ESCAPED or is_rising and far > 2 * STILL_GROWING:
                return state(u), True
    return (state(u), True) if is_rising else (box.wrap(box.clamp(state(u)[None]))[0], False)


def first_escape(sde: SDE, names: Sequence[str], starts: Tensor) -> str:
    """A clause on the first of these starts from which the noise-free path goes to infinity, or else nothing."""
    for start in starts:
        end, escaped = followed(sde, start)
        if escaped:
            state = ", ".join(f"{value:.3g}" for value in start[:8].tolist()) + ", …" * (len(start) > 8)
            return f"{names[int(end.abs().argmax())]} runs off to infinity from ({state})"
    return ""


def refuse_spreading(
    simulator: Simulator, names: Sequence[str], x: Tensor, steps: int, generator: torch.Generator, hint: str
) -> None:
    """Walkers that go on moving away from where they were, however long they are given, have no equilibrium."""
    origin, reaches, time, growing = x, list[Tensor](), 0.0, ~simulator.sde.region.periodic
    for stage in range(STAGES):
        duration = 4**stage * steps * simulator.step - time
        x, time = simulator.run(x, duration, 1, generator)[0], time + duration
        reaches.append((x - origin).abs().nanmedian(0).values)
        if stage and not (growing := growing & (reaches[-1] > STAGE_GROWTH * reaches[-2])).any():
            return
    growing &= reaches[-1] > 5 * origin.abs().amax(0)  # Less may be a slow variable that has only begun to move.
    if growing.any():
        k = int(growing.nonzero()[0])
        raise InputError(
            f"{NO_DISTRIBUTION} that could be found: {names[k]} spreads ever further, by {reaches[-2][k]:.3g} up to "
            f"t = {time / 4:.3g} and by {reaches[-1][k]:.3g} up to t = {time:.3g}. {hint or REMEDY}"
        )


def refuse_run_down(sde: SDE, names: Sequence[str], eliminated: Mapping[str, Tensor], initial: Tensor) -> None:
    """The noise-free path may settle on a wall that attracts it, and where the noise dies away."""
    end, escaped = followed(sde, initial)
    slopes = jacobian(sde.drift, end[None])[1][0]
    if escaped or not slopes.isfinite().all():
        return
    rates = torch.linalg.eigvals(slopes)
    if rates.real.max() <= 1e-9 * rates.abs().max():
        size = initial.abs().maximum(end.abs()).max()
        # Compared with a state off the walls, since at the end itself there is no noise left to compare with.
        inside = sde.region.clamp((end + 0.01 * size * (end - sde.region.limits[0] < 0.01 * size))[None])
        _refuse_trapped(sde, names, eliminated, end[None], inside, lambda _: 1e-9 * size)


def refuse_collapse(simulator: Simulator, names: Sequence[str], eliminated: Mapping[str, Tensor], x: Tensor) -> None:
    """Walkers may end on a wall that they cannot leave, or settle in a variable that no noise reaches."""
    _refuse_trapped(simulator.sde, names, eliminated, x, x, lambda noise: (100 * simulator.step * noise).sqrt() + 1e-20)
    if (still := x.std(0) <= 1e-10 * x.abs().amax(0) + 1e-40).any():
        k = int(still.nonzero()[0])
        raise InputError(
            f"{NO_DISTRIBUTION} with a density: no noise reaches {names[k]}, which settles at {x[0, k]:.4g}. "
            "Give sigma an entry for it, or make it a parameter."
        )
    sizes, axes = torch.linalg.eigh(torch.corrcoef(x.T).view(x.shape[1], -1))
    if len(x) > 2 * x.shape[1] and sizes[0] < 1e-13 and not simulator.sde.has_full_noise(x):
        tied = ", ".join(names[k] for k in (axes[:, 0].abs() > 1e-3).nonzero()[:8, 0])
        raise InputError(
            f"{NO_DISTRIBUTION} with a density: the noise does not spread in every direction, and {tied} stay tied "
            "together. Give sigma an entry of its own for each variable."
        )


def named_walls(
    box: Box, names: Sequence[str], eliminated: Mapping[str, Tensor]
) -> list[tuple[str, float, Tensor, Tensor]]:
    """List each wall a·x + b ≥ 0 as the variable that it bounds, that variable's value there, a and b."""
    axes, sides = torch.eye(box.dim, dtype=torch.float64), zip((1, -1), box.limits, strict=True)
    walls = [
        (names[k], float(end[k]) + 0.0, sign * axes[k], -sign * end[k]) for sign, end in sides for k in range(box.dim)
    ]
    # An eliminated variable says more than the free one that shares its wall.
    shared = [(name, 0.0, row[:-1], row[-1]) for name, row in eliminated.items() if _is_wall(box, row)]
    return [wall for wall in shared + walls if wall[3].isfinite()]


def _is_wall(box: Box, row: Tensor) -> bool:
    if len(axes := row[:-1].nonzero()[:, 0]) != 1:
        return bool((box.cuts == row).all(1).any())
    return bool(box.limits[int(row[axes] < 0)][axes].isclose(-row[-1] / row[axes]))


def _refuse_trapped(
    sde: SDE,
    names: Sequence[str],
    eliminated: Mapping[str, Tensor],
    x: Tensor,
    typical: Tensor,
    close: Callable[[Tensor], Tensor],
) -> None:
    """`close` gives the distance at which a state has reached a wall, from the εD across that wall."""
    box = sde.region
    for name, level, normal, offset in named_walls(box, names, eliminated):
        gaps = x @ normal + offset
        on_wall = box.clamp(x - gaps[:, None] * normal / normal.square().sum())
        noise, noise_there = (sde.eps * variance_across(sde, y, normal) for y in (typical, on_wall))
        push, push_there = (sde.drift(y) @ normal for y in (typical, on_wall))
        trapped = (noise_there <= 1e-6 * noise + 1e-100) & (push_there <= 1e-6 * push.abs() + 1e-100)
        if (trapped & (gaps <= close(noise) + 1e-9 * offset.abs())).double().mean() > 0.1:
            raise InputError(
                f"{NO_DISTRIBUTION} that numbers can hold: {name} runs down to {level:g}, where the drift and the "
                "noise are nothing, or under a millionth of their usual size. Clamp it there to solve the rest, or "
                "give it more supply or constant noise; if it dies out by chance, lower eps."
            )
