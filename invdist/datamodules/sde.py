"""The paper's dataset (ii): states of the simulated SDE."""

import math

import torch
from torch import Tensor

from invdist.datamodules.time_step import natural_step, required_domain
from invdist.datamodules.uniform import UniformData
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.settings.data import DataSettings
from invdist.simulation.steps import euler_maruyama_step, noise_increment
from invdist.systems.system import System

SDE_BURN_IN = 1000  # Steps before a trajectory's first point
SDE_STRIDE = 100  # and between its points.
SDE_POINTS_EACH = 10
SDE_ROUNDS = 20


@torch.no_grad()
def sde_points(system: System, eps: float, data: DataSettings, seed: int) -> Tensor:
    """Dataset (ii). Further trajectories make up for the points that the distance filter leaves out."""
    box, generator = required_domain(system), stream(seed, "sde points")
    dt = data.sde_step or natural_step(system, seed)
    walkers = math.ceil(data.sde_points / SDE_POINTS_EACH)
    kept = torch.empty(0, box.dim, dtype=torch.float64)
    for _ in range(SDE_ROUNDS):
        x = box.uniform(walkers, generator)
        for step in range(1, SDE_BURN_IN + SDE_STRIDE * SDE_POINTS_EACH + 1):
            noise = noise_increment(walkers, system.sigma, 2 * eps * dt, generator)
            x = box.reflect(euler_maruyama_step(system.drift, x, dt, noise), system.diffusion)
            if step > SDE_BURN_IN and step % SDE_STRIDE == 0:
                distance = (x - x.clamp(box.lower, box.upper)).norm(dim=1)
                kept = torch.cat([kept, x[distance < (data.sde_distance or math.inf)]])
        if len(kept) >= data.sde_points:
            return kept[: data.sde_points]
    raise InputError(
        f"Only {len(kept)} of {data.sde_points} points of the SDE stayed finite and near the domain. "
        f"Lower data.sde_step (now {dt:.3g}), or widen the domain or data.sde_distance."
    )


class SDEData(UniformData):
    """Dataset (ii), mixed with as many points of dataset (i) as `data` asks for."""

    def __init__(self, system: System, eps: float, data: DataSettings, batch_size: int, seed: int) -> None:
        super().__init__(system, data.uniform_points, batch_size, seed, sde_points(system, eps, data, seed))


def point_data(system: System, eps: float, data: DataSettings, batch_size: int, seed: int) -> UniformData:
    """The dataset of known dynamics that the settings describe."""
    if data.sde_points:
        return SDEData(system, eps, data, batch_size, seed)
    return UniformData(system, data.uniform_points, batch_size, seed)
