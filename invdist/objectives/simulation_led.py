"""Known dynamics where the residual alone does not pin V: simulation chooses the solution, the equation sharpens it.

With U = V/ε, and ε taken into D, the loss is contrast + weight × (residual or projection):

- Contrast tells simulated states from the draws of a known density q, by the log odds log(exp(−U)/q). This is Gutmann
  and Hyvärinen's noise-contrastive estimation. It sees the level of one well against another, and is only noisy.
- The residual is the paper's r = ∇U·g − div g, relative to the size of its terms. It is precise, and blind to levels.
- Projection is the mean of |g|² in the metric of D⁻¹, which the true U minimises (Zhao, Zhang and Li's EPR-Net). It
  needs no second derivatives, and takes the residual's place in many dimensions.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, softplus

from invdist.datamodules.simulated import STEPS_AT_ONCE, ContrastBatch, EquationTerms
from invdist.networks.valley import ValleyNetwork
from invdist.objectives.base import Objective

RATE = 6e-3  # Twice SOAP's published default, as the rounds are short.
STEEPEST = 10.0  # A longer gradient is shortened to this.
OUTLIER = 0.01  # A relative residual above this counts linearly.
# The residual's weight where states are plentiful. Its small errors add up along a slow variable, and theirs do not.
IN_THE_BULK = 0.06
HOLE = 3.0  # Log odds of a noise sample that are too high to be the mixture's fault.


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Round them to 0. The gradients of saturated units are that small, and would cost a quarter of the time."""
    were_flushed = not torch.tensor(1e-30) * 1e-10
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(were_flushed)


class SimulationLedDynamics(Objective):
    """One round of training, by SOAP (Vyas and others, 2024), with a rate that falls to zero over `steps`.

    Args:
        equation: "residual", "projection" or "none".
        weights: Of that term, at the start and from half-way on. A high one would hold a poor start in place.
    """

    shorter = "solver.depth=5 shortens it if the bulk is enough, and so does a lower solver.effort."

    def __init__(self, network: ValleyNetwork, equation: str, weights: tuple[float, float], steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.equation, self.weights, self.steps = network, equation, weights, steps
        self.log_normaliser = nn.Parameter(torch.zeros(()), requires_grad=False)

    def configure_optimizers(self) -> Any:
        from pytorch_optimizer import SOAP  # The package is slow to import.

        return SOAP(self.network.layers, RATE, betas=(0.95, 0.99), weight_decay=0.0, precondition_frequency=20)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Leave a step to take, since another release may have made this round longer."""
        self.steps = max(self.steps, checkpoint["state_dict"]["_extra_state"]["steps"] + 1)

    @torch.no_grad()
    def current_potential(self, x: Tensor) -> Tensor:
        return self.network(x.to(self.device)).cpu()

    @_without_denormals()
    def training_step(self, batch: tuple[ContrastBatch, EquationTerms | None]) -> dict[str, Tensor]:
        (optimizer,), totals, (contrast, at) = self.trainer.optimizers, torch.zeros(2, device=self.device), batch
        # No weight enters the inputs, so they are computed for all of the optimiser's steps at once.
        contrasts = list(zip(*map(_for_each_step, (self.network.inputs(contrast.u), contrast.offset)), strict=True))
        if at is not None:
            coefficients = [EquationTerms(*parts) for parts in zip(*map(_for_each_step, at), strict=True)]
        if at is not None and self.equation == "residual":
            jets = self.network.input_jet(at.u, at.velocity, at.s).chunk(STEPS_AT_ONCE, 1)
        if self.steps_done == 0:
            with torch.no_grad():
                self.log_normaliser.sub_(self.log_odds(*contrasts[0]).chunk(2)[0].median())
        first, last = self.weights
        weight, layers = first * (last / first) ** min(1, 2 * self.steps_done / self.steps), [*self.network.layers]
        for k in range(STEPS_AT_ONCE):
            done = self.steps_done + (k + 1) / STEPS_AT_ONCE
            optimizer.param_groups[0]["lr"] = RATE * min(done, 1, (1 - done / self.steps) / 0.7 + 1e-3)
            terms = [self.contrast(*contrasts[k]), totals.new_zeros(())]
            if self.equation == "residual":
                terms[1] = self.residual(jets[k].contiguous(), coefficients[k])
            elif self.equation == "projection":
                terms[1] = self.projection(coefficients[k])
            gradients = torch.autograd.grad(terms[0] + weight * terms[1], layers)
            if math.isfinite(size := math.hypot(*(float(gradient.norm()) for gradient in gradients))):
                for layer, gradient in zip(layers, gradients, strict=True):
                    layer.grad = gradient * (STEEPEST / size) if size > STEEPEST else gradient
                optimizer.step()
            totals += torch.stack(terms).detach() / STEPS_AT_ONCE
        equation = {} if self.equation == "none" else {self.equation: totals[1]}
        return {"loss": totals[0] + weight * totals[1], "contrast": totals[0], **equation}

    def log_odds(self, inputs: Tensor, offset: Tensor) -> Tensor:
        return offset + self.log_normaliser - self.network.value(inputs)

    def contrast(self, inputs: Tensor, offset: Tensor) -> Tensor:
        states, noise = self.log_odds(inputs, offset).chunk(2)
        # The logistic loss barely minds a hole in U that few noise samples fall into, though it may hold most of p.
        # Nor would it keep the residual from flattening a steep flank that no walker climbs.
        holes = (noise - HOLE).clamp(0, 30).square().mean()
        return softplus(torch.cat([-states, noise])).mean() / math.log(2) + holes

    def residual(self, jet: Tensor, at: EquationTerms) -> Tensor:
        operator, steep = self.network.operator(jet)
        # The size is differentiated too. Held fixed, it would let a flat U, fed through the edge, pass for a solution.
        size = (steep * (steep + at.speed) + 1e-20).sqrt()
        # For the same reason, what keeps it above 0 at a minimum or a saddle must not be added high up a slope.
        least = size.detach().kthvalue(1 + len(size) // 10).values * (1 + OUTLIER - at.rarity) + at.divergence.abs()
        relative = (operator + steep - at.divergence) / (size + least)
        losses = huber_loss(relative, torch.zeros_like(relative), "none", OUTLIER) / OUTLIER
        return ((IN_THE_BULK + at.rarity) * losses).mean()

    def projection(self, at: EquationTerms) -> Tensor:
        """Less the part that U does not change, and over the mean of ∇U·D∇U, so that it has no unit of time."""
        gradient = self.network.value_and_gradient(at.u)[1]
        along = gradient @ at.s[0].T if len(at.s) == 1 else (at.s * gradient[:, None]).sum(2)
        steep, work = along.square().sum(1).mean(), (at.drift * gradient).sum(1).mean()
        return 1 + (steep + 2 * work) / steep.detach().maximum(-work.detach())


def _for_each_step(part: Tensor) -> tuple[Tensor, ...]:
    """Deal the rows out. A single row holds for every step."""
    return part.chunk(STEPS_AT_ONCE) if len(part) > 1 else (part,) * STEPS_AT_ONCE
