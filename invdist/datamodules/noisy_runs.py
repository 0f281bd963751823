"""Noisy recordings of a known system, for trying mode=noisy."""

import math

import torch

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.simulator import Simulator
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories

RUN_LENGTH = 250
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
    simulator = Simulator.around(sde, x).halved()  # The fit resolves errors of 1%, which is what a whole step makes.
    if step > MOST_SUBSTEPS * simulator.step:
        raise InputError(f"noisy_step={step:g} is too coarse for this drift. Try {simulator.step:.1g}.")
    states = torch.cat([x[None], simulator.run(x, step, length, generator)])
    if not states.isfinite().all():
        raise InputError("The noisy runs did not stay finite. Lower noisy_step, or check that the drift confines them.")
    ends = zip(system.names, box.periodic, box.lower.tolist(), box.upper.tolist(), strict=True)
    periodic = {name: (low, high) for name, angle, low, high in ends if angle}
    return Trajectories(states.transpose(0, 1), step=step, names=system.names, periodic=periodic)
