"""The points of the paper's density baseline."""

from invdist.datamodules.base import Batch, Shuffled, StepData
from invdist.datamodules.uniform import UniformData
from invdist.simulation.derivatives import with_divergence
from invdist.systems.system import System


class DensityData(StepData):
    """A batch is (x, f(x), div f(x)) at the points of another dataset, then a batch of `others`, shuffled apart."""

    def __init__(self, data: UniformData, system: System, others: Batch) -> None:
        super().__init__()
        self.points, divergence = data.points, with_divergence(system.drift, data.points)[1]
        self.shuffled = Shuffled((data.points, data.drift, divergence), data.batch_size, data.seed, "points")
        self.others = Shuffled(others, data.batch_size, data.seed, "other points")

    def batch(self, step: int) -> Batch:
        return self.shuffled.batch(step) + self.others.batch(step)
