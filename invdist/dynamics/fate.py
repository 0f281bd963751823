"""Systems with no invariant density, told by following them. A message says what was seen, of which variable."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.integrate
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

NO_DISTRIBUTION = "The system has no invariant distribution"
REMEDY = "Check the signs in the drift, or confine it with a domain and walls=True."
SOLVER_STEPS = 1000  # An oscillator uses them up, and a path that settles or escapes takes a few hundred.
ESCAPED = 1e12  # Times the size of the start. Paths of some published models return from 1e4.
STAGE_GROWTH = 1.6  # Over four times the time. Free diffusion spreads twice as far, and anything confined not at all.


def followed(sde: SDE, start: Tensor) -> tuple[Tensor, bool]:
    """Where the noise-free path from `start` ends, by a solver for stiff equations, and whether that is at infinity."""
    box, size = sde.region, 1 + float(start.abs().max())
    lowest, highest = box.limits

    def drift(_time: float, y: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(y).clamp(lowest, highest)
        f = sde.drift(x[None])[0].detach()
        return f.where(((x > lowest) | (f > 0)) & ((x < highest) | (f < 0)), 0).numpy()

    solver = scipy.integrate.LSODA(drift, 0, start.numpy().copy(), 1e16, rtol=1e-4, atol=1e-10 * size)
    end = start
    with warnings.catch_warnings(action="ignore"):
        for _ in range(SOLVER_STEPS):
            if solver.status != "running" or solver.step() or not np.isfinite(solver.y).all():
                break
            end = torch.from_numpy(solver.y.copy())
            if (far := end.abs().where(~box.periodic, 0).max() / size) > ESCAPED:
                return end, True
            # At a blow-up in finite time the clock runs out of digits first.
            if (
                far > 1e3
                and solver.step_size < 1e-13 * solver.t
                and (end * torch.from_numpy(drift(0, solver.y))).sum() > 0
            ):
                return end, True
    return box.wrap(box.clamp(end[None]))[0], False


def refuse_escape(sde: SDE, names: Sequence[str], starts: Tensor, hint: str) -> None:
    for start in starts:
        end, escaped = followed(sde, start)
        if escaped:
            state = ", ".join(f"{value:.3g}" for value in start[:8].tolist()) + ", …" * (len(start) > 8)
            name = names[int(end.abs().argmax())]
            raise InputError(f"{NO_DISTRIBUTION}: {name} runs off to infinity from ({state}). {hint or REMEDY}")


def refuse_spreading(
    simulator: Simulator, names: Sequence[str], x: Tensor, steps: int, generator: torch.Generator, hint: str
) -> None:
    """Walkers that go on moving away from where they were, however long they are given, have no equilibrium."""
    origin, reaches, time = x, [], 0.0
    for stage in range(4):
        duration = 4**stage * steps * simulator.step - time
        x, time = simulator.run(x, duration, 1, generator)[0], time + duration
        reaches.append((x - origin).abs().nanmedian(0).values)
    growing = (torch.stack(reaches).log().diff(dim=0).exp() > STAGE_GROWTH).all(0) & ~simulator.sde.region.periodic
    if growing.any():
        k = int(growing.nonzero()[0])
        raise InputError(
            f"{NO_DISTRIBUTION} that could be found: {names[k]} spreads ever further, by {reaches[-2][k]:.3g} up to "
            f"t = {time / 4:.3g} and by {reaches[-1][k]:.3g} up to t = {time:.3g}. {hint or REMEDY}"
        )


def refuse_collapse(simulator: Simulator, names: Sequence[str], eliminated: Mapping[str, Tensor], x: Tensor) -> None:
    """A variable that has run down to a wall which it cannot leave, or that no noise reaches, has no density."""
    sde, box = simulator.sde, simulator.sde.region
    axes = torch.eye(box.dim, dtype=x.dtype)
    walls = [
        (names[k], sign * axes[k], -sign * side[k])
        for sign, side in zip((1, -1), box.limits, strict=True)
        for k in range(box.dim)
        if side[k].isfinite()
    ]
    walls += [(name, row[:-1], row[-1]) for name, row in eliminated.items() if (box.cuts == row).all(1).any()]
    for name, normal, offset in walls:
        gaps = x @ normal + offset
        on_wall = box.clamp(x - gaps[:, None] * normal / normal.square().sum())
        noise, noise_there = (sde.eps * sde.diffusion_at(y) @ normal @ normal for y in (x, on_wall))
        push, push_there = (sde.drift(y) @ normal for y in (x, on_wall))
        trapped = (noise_there <= 1e-6 * noise + 1e-100) & (push_there <= 1e-6 * push.abs() + 1e-100)
        arrived = gaps**2 <= (100 * simulator.step * noise).maximum((1e-9 * offset) ** 2 + 1e-40)
        if (trapped & arrived).double().mean() > 0.1:
            level = 0.0 if name in eliminated else float(-offset / normal.sum()) + 0.0
            raise InputError(
                f"{NO_DISTRIBUTION} with a density: {name} runs down to {level:g}, where neither the drift nor the "
                "noise can move it. Give it a supply or constant noise; if it dies out by chance, lower eps."
            )
    if (still := x.std(0) <= 1e-10 * x.abs().amax(0) + 1e-40).any():
        k = int(still.nonzero()[0])
        raise InputError(
            f"{NO_DISTRIBUTION} with a density: no noise reaches {names[k]}, which settles at {x[0, k]:.4g}. "
            "Give sigma an entry for it, or make it a parameter."
        )
