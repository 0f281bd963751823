"""Partially known dynamics: f is seen only through noise-free trajectories.

`PartiallyKnownDynamics`, of the default solver, minimises the paper's L_dyn alone, by Gauss–Newton; the drift that it
finds then goes to `KnownDynamics`. `PaperPartiallyKnownDynamics` is the published form, L_dyn + λ L_con by Adam.
"""

import math
from typing import Any

import torch
from torch import Tensor

from invdist.datamodules.base import Batch
from invdist.datamodules.drift_data import TransitionData
from invdist.errors import InputError
from invdist.networks.drift import DriftNetwork
from invdist.objectives.decomposition import Decomposition
from invdist.objectives.drift.flow import midpoint_defect
from invdist.objectives.drift.growing import DriftObjective
from invdist.optimisers.variable_projection import Regression, Samples, candidate_units
from invdist.seeds import stream
from invdist.trajectories.transitions import Transitions, draw

# The held-out errors at which a fit of effort 1 stops: at first, and once a quarter of its budget is spent.
STRICT, LENIENT = 1e-5, 1.6e-4
GAUSS_NEWTON_BUDGET = 5e11  # In multiplications for Gauss–Newton matrices, up to ten variables.
MAX_STEPS = 48
ITERATIONS = 6  # On each batch.
GROWTH = 1.3
STALLS = 4
RIDGE, DECAY = 1e-5, 1e-3  # As fractions of the squared error, so that they fade with it.
TRUSTED_ERROR = 1e-2
ROUNDING = 1e-4  # Five significant digits stay below this.


class PartiallyKnownDynamics(DriftObjective):
    """Each step regresses f on the velocities that its own flow calls for, and widens it once the error stalls."""

    def __init__(self, data: TransitionData, seed: int, effort: float) -> None:
        super().__init__(DriftNetwork.zero(data.centre, data.spread, data.periods))
        self.data, self.seed, self.effort = data, seed, effort
        self.progress = {"damping": 1.0, "error": math.inf, "best": math.inf, "widen": True, "stalls": 0, "work": 0.0}

    def training_step(self, batch: Transitions, _: int) -> dict[str, Any]:
        network, progress = self.network, self.progress
        generator = stream(self.seed, "drift", self.steps_done)
        dim, speed = len(network.centre), self.data.speed.to(self.device)
        width = max(math.ceil(GROWTH * network.width), 8 + 3 * dim) if progress["widen"] else network.width
        width = max(network.width, min(width, self._widest()))

        middle, defect, weights = self._defects(batch)
        errors = (weights * defect).square().sum(1)
        level = _robust_mean(errors)
        # The worse a transition is predicted, the likelier it is to be used; but no outlier may rule the fit.
        # A stall may come from rounding in the data, which more of them average out.
        count = max(1500, 2 * width * (dim + 1)) * (1 + 2 * progress["stalls"])
        rows = draw(1 + (errors / level).clamp(max=100), count, generator)
        weights = weights / (1 + errors[:, None] / (1000 * level)).sqrt()
        inputs, targets = network.inputs(middle[rows]), network(middle[rows]) / speed + defect[rows]
        samples = Samples.of(inputs, weights[rows] / len(rows) ** 0.5, targets, torch.float64)
        regression = Regression(samples, samples, RIDGE * min(level, 1e-2) + 1e-15, DECAY * min(level, 1e-2))

        hidden = network.hidden
        if added := width - network.width:
            places = inputs[torch.multinomial(errors[rows].cpu() + 1e-300, 100 + 6 * added, True, generator=generator)]
            hidden = regression.widened(hidden, candidate_units(hidden, places, generator), added)
        solution = regression.solve(hidden)
        precision = torch.float32 if hidden.numel() > 400 and dim > 3 else torch.float64
        progress["damping"] = min(progress["damping"], 10.0)
        for _ in range(ITERATIONS):
            solution, progress["damping"] = regression.improve(solution, progress["damping"], precision)
        self.network = network.with_weights(solution.hidden, solution.output * speed)
        progress["work"] += ITERATIONS * len(rows) * hidden.numel() ** 2
        error = self._judge()
        return {"loss": torch.tensor(solution.loss), "held_out_error": error, "width": width}

    def _widest(self) -> int:
        dim = len(self.network.centre)
        return max(4, min(len(self.data.kept) // 12, int(2400 * self.effort**0.25) // (dim + 1), 200))

    def _defects(self, transitions: Transitions) -> tuple[Tensor, Tensor, Tensor]:
        """Where each transition tests the drift, its error there in typical speeds, and a relative error's weight."""
        speed = self.data.speed.to(self.device)
        middle, defect = midpoint_defect(self.network, transitions)
        weights = (0.1 + (transitions.velocity / speed).square().mean(1, keepdim=True)).rsqrt()
        return middle, defect / speed, weights / len(speed) ** 0.5

    def _judge(self) -> float:
        """Measure the held-out error, and decide whether to widen or to stop."""
        progress, dim = self.progress, len(self.network.centre)
        held_out = self.data.held_out.to(self.device)
        _, defect, weights = self._defects(held_out)
        error = _robust_mean((weights * defect).square().sum(1)) ** 0.5
        progress["widen"] = error > 0.75 * progress["error"]
        progress["error"] = error
        progress["stalls"] += 1
        if error < 0.93 * progress["best"]:
            progress["best"], progress["stalls"], self.best = error, 0, self.network
        spent = progress["work"] / GAUSS_NEWTON_BUDGET / (self.effort * max(1, dim / 10)) ** 2
        target = STRICT * (LENIENT / STRICT) ** min(1, 4 * spent) / self.effort**2.5
        self.finished = error < target or progress["stalls"] >= STALLS or spent > 1
        if progress["stalls"] >= 2 and progress["best"] > TRUSTED_ERROR:
            self._refuse_noise(held_out, defect, weights)
        return error

    def _refuse_noise(self, held_out: Transitions, defect: Tensor, weights: Tensor) -> None:
        """A poor fit errs alike on successive transitions. Noise does not."""
        following = self._defects(self.data.after_held_out.to(self.device))[1]
        jitter = (following - defect) / 2**0.5
        size, rough = ((weights * part).norm(dim=1).median() for part in (defect, jitter))
        shift = (jitter * held_out.dt).abs().median(0).values * self.data.speed.to(self.device)
        beyond_rounding = (shift > ROUNDING * held_out.start.abs().mean(0)).any()
        # Over steps too coarse to follow, a poor fit's errors look random too, so it takes more to be sure.
        change = (self.network(held_out.end) - self.network(held_out.start)) / self.data.speed.to(self.device)
        coarse = (weights * change).norm(dim=1).median() > 0.3
        if rough > 0.7 * size and rough > TRUSTED_ERROR * (15 if coarse else 1) and beyond_rounding:
            raise InputError(
                f"These trajectories look noisy: {min(rough, 1):.0%} of a typical step is random. mode=trajectory is "
                "for noise-free ones; use mode=noisy. If they are free of noise, record them at shorter steps."
            )


def _robust_mean(squares: Tensor) -> float:
    """The mean with the worst hundredth capped, since a few transitions always lie beyond all the others."""
    return float(squares.clamp(max=squares.quantile(0.99)).mean()) + 1e-30


class PaperPartiallyKnownDynamics(Decomposition):
    """L_dyn compares one Runge–Kutta step of f_θ with each pair; L_con is taken at the representative points."""

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        x, velocity, dt, representatives = batch
        # The midpoint rule's (I[f_θ; x] − x(Δt))/Δt, with x cancelled by hand: single precision would lose digits.
        dynamics = (self.model.field(x + dt / 2 * self.model.field(x)) - velocity).square().mean()
        gradient = self.model.potential.gradient(representatives)
        constraint = self.constraint_loss(gradient, *self.model.residual.with_divergence(representatives))
        loss = dynamics + self.settings.lambda_trajectory * constraint
        return {"loss": loss, "dynamics": dynamics, "constraint": constraint}
