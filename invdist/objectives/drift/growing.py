"""What the two fits of a drift share: a network that grows, and the best one so far."""

from typing import Any

from invdist.networks.drift import DriftNetwork
from invdist.objectives.base import Objective


class DriftObjective(Objective):
    """`network`, `best` and `progress` are the whole state, so a resumed fit repeats exactly."""

    def __init__(self, network: DriftNetwork) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        self.best = network
        self.progress: dict[str, Any] = {}

    def configure_optimizers(self) -> None:
        return None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.progress
        checkpoint["shapes"] = [self.network.shape(), self.best.shape()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.progress = checkpoint["progress"]
        self.network, self.best = (DriftNetwork(**shape) for shape in checkpoint["shapes"])
