"""The paper's dataset (i): points drawn uniformly from the domain."""

import torch
from torch import Tensor

from invdist.datamodules.base import Batch, Shuffled, StepData
from invdist.datamodules.time_step import required_domain
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.systems.system import System


class UniformData(StepData):
    """A batch is (x, f(x)), in single precision with one point in each column.

    Args:
        system: Gives the domain and the drift.
        count: The number of points.
        batch_size: The points of one step.
        seed: Of the points and of their order.
        more: Points of another dataset to mix in.
    """

    def __init__(self, system: System, count: int, batch_size: int, seed: int, more: Tensor | None = None) -> None:
        super().__init__()
        self.batch_size, self.seed = batch_size, seed
        uniform = required_domain(system).uniform(count, stream(seed, "uniform points"))
        self.points = uniform if more is None else torch.cat([uniform, more])
        self.drift = system.drift(self.points).detach()
        if not self.drift.isfinite().all():
            where = self.points[~self.drift.isfinite().all(1)][0].tolist()
            raise InputError(f"The drift is not finite at {where}. Set data.sde_distance, or add walls.")
        self.shuffled = Shuffled((self.points, self.drift), batch_size, seed, "points")

    def batch(self, step: int) -> Batch:
        return self.shuffled.batch(step)
