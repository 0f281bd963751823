"""The paper's dataset (iii): pairs of states along deterministic trajectories."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from invdist.datamodules.base import Batch, Shuffled, StepData
from invdist.datamodules.time_step import natural_step, required_domain
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.settings.data import DataSettings
from invdist.simulation.equilibrium import warmed_up
from invdist.simulation.runs import PILOT_WORK
from invdist.simulation.steps import rk4_step
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import draw, sparseness

PAIR_STRIDE = 10
WARMER = 2.5  # Times ε, so that a short simulation reaches further than a long one will.


@torch.no_grad()
def deterministic_trajectories(
    system: System, data: DataSettings, seed: int, further: Tensor | None = None
) -> Trajectories:
    """Dataset (iii): the states at steps 10m and 10m + 1. `further` starts, (n, d), join the uniform ones."""
    box, dt = required_domain(system), data.step or natural_step(system, seed)

    def advance(x: Tensor) -> Tensor:
        return rk4_step(lambda y: system.drift(box.clamp(y)), x, dt)

    x = box.uniform(data.trajectories, stream(seed, "trajectory starts"))
    x = x if further is None else torch.cat([x, further])
    starts, ends = [], []
    for _ in range(data.pairs):
        starts.append(x)
        x = advance(x)
        ends.append(x)
        for _ in range(PAIR_STRIDE - 1):
            x = advance(box.clamp(x))
        x = box.clamp(x)
    start, end = torch.stack(starts, 1).flatten(0, 1), torch.stack(ends, 1).flatten(0, 1)
    if not end.isfinite().all():
        raise InputError(
            f"The trajectories did not stay finite at data.step={dt:.3g}. "
            "Lower it, or check that the drift holds them near the domain."
        )
    free = (box.clamp(end) == end).all(1)  # A step that a wall stops does not show the drift.
    index = torch.arange(len(x)).repeat_interleave(data.pairs)[free]
    steps = torch.full((len(index),), dt, dtype=torch.float64)
    return Trajectories.from_pairs(start[free], end[free], steps, index, system.names)


def outlying_starts(system: System, eps: float, count: int, seed: int) -> Tensor:
    """Up to `count` states beyond the domain to which the noise carries the system, and so where its drift matters."""
    box, generator = required_domain(system), stream(seed, "outlying starts")
    sde = system.sde(WARMER * eps)
    simulator, x = warmed_up(sde, box.uniform(256, generator), PILOT_WORK, generator)
    x = simulator.run(x, 20 * simulator.step, 200, generator).flatten(0, 1)
    x = x[x.isfinite().all(1) & ~box.contains(x) & box.widened(2).contains(x)]
    return x[draw(sparseness(x, generator), count, generator)] if len(x) > count else x


def representative_points(states: Tensor, radius: float, seed: int) -> Tensor:
    """Keep a random remaining state, drop all within `radius` of it, and repeat until none remains."""
    # Stored in a tree's own order, neighbours are neighbours in memory too, and a query is several times faster.
    points = states.numpy()[KDTree(states.numpy(), balanced_tree=False).indices]
    tree = KDTree(points, leafsize=64, balanced_tree=False)
    remaining = np.ones(len(points), dtype=bool)
    kept = []
    for index in torch.randperm(len(points), generator=stream(seed, "representative points")).tolist():
        if remaining[index]:
            kept.append(index)
            remaining[tree.query_ball_point(points[index], radius, return_sorted=False)] = False
    return torch.from_numpy(points[kept])


class TrajectoryData(StepData):
    """Dataset (iii), or a user's trajectories. A batch is (x, (x(Δt) − x)/Δt, Δt, representative points)."""

    def __init__(self, trajectories: Trajectories, data: DataSettings, batch_size: int, seed: int) -> None:
        super().__init__()
        start, end, dt, _ = trajectories.pairs()
        self.drift = (end - start) / dt[:, None]  # Taken before rounding to single precision.
        states = torch.cat([start, end])
        radius = data.radius or float((states.amax(0) - states.amin(0)).norm()) / 70  # As Table 1's, roughly.
        self.points = representative_points(states, radius, seed)
        self.pairs = Shuffled((start, self.drift, dt), batch_size, seed, "pairs")
        self.representatives = Shuffled((self.points,), batch_size, seed, "representatives")

    def batch(self, step: int) -> Batch:
        return self.pairs.batch(step) + self.representatives.batch(step)
