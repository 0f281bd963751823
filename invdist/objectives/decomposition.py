"""What the paper's objectives share: the constraint's loss on f_θ = −D∇V_θ + g_θ, and Adam's schedule."""

from typing import Any

import torch
from torch import Tensor, nn

from invdist.datamodules.base import Batch
from invdist.networks.decomposition import PaperDrift
from invdist.objectives.base import Objective
from invdist.settings.recipe import PaperSettings

BETAS = (0.99, 0.99)  # The wells' relative depth barely shows in the loss, and settles far sooner with long momentum.


class AdamObjective(Objective):
    """Trains `potential`, and whatever else the subclass holds, in single precision."""

    def __init__(self, settings: PaperSettings) -> None:
        super().__init__()
        self.settings: Any = settings  # With no None left: see `for_mode`.

    def potential(self) -> nn.Module:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=BETAS, fused=True)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # A function of the step, and no scheduler with a state, so that a resumed run repeats exactly.
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        for optimizer in self.trainer.optimizers:
            optimizer.param_groups[0]["lr"] = first * (last / first) ** (self.steps_done / self.settings.steps)

    @torch.no_grad()
    def current_potential(self, x: Tensor) -> Tensor:
        return self.potential()(x.to(self.device, torch.float32)).cpu().double()


class Decomposition(AdamObjective):
    """What the objectives on f_θ = −D∇V_θ + g_θ share."""

    def __init__(self, model: PaperDrift, eps: float, settings: PaperSettings) -> None:
        super().__init__(settings)
        self.model, self.eps = model, eps

    def potential(self) -> nn.Module:
        return self.model.potential

    def constraint_loss(self, gradient: Tensor, g: Tensor, divergence: Tensor) -> Tensor:
        """The mean of (∇V·g − ε div g)²."""
        return ((gradient * g).sum(0) - self.eps * divergence).square().mean()
