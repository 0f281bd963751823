"""Noisy recordings of a known system, for trying mode=noisy."""

import math

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.steps import Drift, heun_step, noise_increment
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories

RUN_LENGTH = 250
RESOLUTION = 0.15  # The integrator's step times the drift's rate of change.
MOST_SUBSTEPS = 200


@torch.no_grad()
def noisy_trajectories(
    system: System, eps: float, seed: int, transitions: int = 10**6, step: float = 0.01
) -> Trajectories:
    """Short runs of the stochastic system, started uniformly on its domain and recorded every `step`."""
    box, generator = system.box, stream(seed, "noisy runs")
    if box is None:
        raise InputError("Noisy runs start uniformly on the domain, and the system has none. Give it one.")
    sde = system.sde(eps, box)
    length = min(RUN_LENGTH, math.isqrt(transitions))
    x = box.uniform(math.ceil(transitions / length), generator)
    substeps = max(2, math.ceil(step * _rate(sde.drift, x[:1000], box.widths, generator) / RESOLUTION))
    if substeps > MOST_SUBSTEPS:
        raise InputError(f"noisy_step={step:g} is too coarse for this drift. Try {step / substeps:.1g}.")
    dt, states = step / substeps, [x]
    for _ in range(length):
        for _ in range(substeps):
            if sde.noise is not None:
                x = sde.step(x, dt, generator)
                continue
            noise = noise_increment(len(x), system.sigma, 2 * eps * dt, generator)
            x = heun_step(system.drift, x, dt, noise, lambda y: box.reflect(y, system.diffusion))
        states.append(x)
    if not x.isfinite().all():
        raise InputError("The noisy runs did not stay finite. Lower noisy_step, or check that the drift confines them.")
    ends = zip(system.names, box.periodic, box.lower.tolist(), box.upper.tolist(), strict=True)
    periodic = {name: (low, high) for name, angle, low, high in ends if angle}
    return Trajectories(torch.stack(states, 1), step=step, names=system.names, periodic=periodic)


def _rate(drift: Drift, x: Tensor, widths: Tensor, generator: torch.Generator) -> float:
    """The spectral radius of the drift's Jacobian at nearly the worst of these points, by power iteration."""
    base, direction = drift(x), torch.randn(x.shape, generator=generator, dtype=torch.float64)
    growth = []
    for _ in range(6):
        direction = direction / direction.norm(dim=1, keepdim=True).clamp(min=1e-100)
        direction = (drift(x + 1e-6 * widths * direction) - base) / (1e-6 * widths)
        growth.append(direction.norm(dim=1))
    return float(torch.stack(growth[2:]).log().mean(0).exp().nan_to_num(0.0).quantile(0.99))
