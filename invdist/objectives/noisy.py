"""Fit the drift and εD to trajectories of the stochastic system, by the likelihood of their transitions.

A transition's residual is r = x₁ − x₀ − dt (f(x₀) + f(x₁)) / 2. Up to a relative error of dt², it has mean 0 given the
past, and covariance 2εD dt. The fit makes r uncorrelated with the network's derivatives at x₀: the score equations
of the Gaussian likelihood, without the bias of order dt that Euler's mean has. Measurement noise in x₀ enters r, so
where there is some, the derivatives are taken one state earlier.
"""

import math
from typing import Any

import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.datamodules.drift_data import NoisyData
from invdist.networks.drift import DriftNetwork
from invdist.objectives.drift.growing import DriftObjective
from invdist.objectives.drift.residuals import Residuals
from invdist.optimisers.variable_projection import Regression, Samples, candidate_units
from invdist.seeds import stream
from invdist.trajectories.transitions import Transitions, draw

ITERATIONS = 4
AFFINE_PASSES = 4
BEYOND_CHANCE = 3.0  # The held-out gain in log likelihood for which the affine map is given up.
GROWTH = 1.5
DECAY = 0.1  # The precision of the hidden weights' prior.
SKETCH = 12_000
MAX_STEPS = 24
FINAL_STEPS = 3
FIT_BUDGET = (
    6e9  # Hidden units times transitions times iterations, after which a fit of effort 1 settles for what it has.
)


class TransitionLikelihood(DriftObjective):
    """Grows the network from an affine map while held-out trajectories gain, then refits the best on all the data."""

    def __init__(self, data: NoisyData, seed: int, effort: float, measured: bool = True) -> None:
        (centre, spread), (_, at_end) = (centre_and_spread(x, data.periods) for x in data.transitions[:2])
        super().__init__(DriftNetwork.zero(centre, spread.maximum(at_end), data.periods))
        self.data, self.seed, self.effort, self.measured = data, seed, effort, measured
        self.progress = {"damping": 1.0, "ridge": 1.0, "widen": False, "stalls": 0, "work": 0.0}
        self.progress |= {"gain": 0.0, "best_ridge": 1.0, "final": 0}

    def regression(self, residuals: Residuals, used: Tensor) -> Regression:
        """The least-squares problem that the network of these residuals solves once it is the estimate."""
        network, dt = residuals.network, residuals.transitions.dt
        assert isinstance(network, DriftNetwork)
        places, values, usable = residuals.instruments()
        weights = dt.sqrt() * (used.to(dt.device) & usable)[:, None]
        targets = (values + residuals.values / dt) @ residuals.whitening
        inputs = network.inputs(places)
        samples = sketch = Samples.of(inputs, weights, targets, torch.float32 if len(dt) > SKETCH else torch.float64)
        if len(dt) > SKETCH:  # The outskirts are oversampled, since a few transitions there hold whole units in place.
            chance = (SKETCH * self.data.sparseness / self.data.sparseness.sum()).clamp(max=1)
            rows = torch.rand(len(dt), generator=stream(self.seed, "sketch", self.steps_done)) < chance
            scale = chance[rows, None].rsqrt().to(dt)
            sketch = Samples.of(inputs[rows], weights[rows] * scale, targets[rows], torch.float32)
        return Regression(samples, sketch, self.progress["ridge"], DECAY)

    def training_step(self, transitions: Transitions, _: int) -> dict[str, Any]:
        if self.steps_done == 0:
            self._settle_affine_map(transitions)
        network, progress, data = self.network, self.progress, self.data
        before = Residuals(network, transitions, data.follows.to(self.device), self.measured)
        regression = self.regression(before, data.everything if progress["final"] else ~data.held_out)
        hidden = network.hidden
        if progress["widen"]:
            generator, dim = stream(self.seed, "noisy drift", self.steps_done), len(network.centre)
            added = min(max(math.ceil(GROWTH * network.width), 2 + 2 * dim), self._widest()) - network.width
            places = network.inputs(transitions.start[draw(data.sparseness, 40 + 2 * added, generator)])
            hidden = regression.widened(hidden, candidate_units(hidden, places, generator), added)
        solution = regression.solve(hidden)
        if width := hidden.shape[1]:
            # The damping is relative to the loss, which here is mostly noise and grows with the data.
            damping = min(progress["damping"], 100.0) / solution.loss
            for _ in range(ITERATIONS):
                solution, damping = regression.improve(solution, damping, torch.float32)
            progress["damping"] = damping * solution.loss
            progress["ridge"] = regression.likeliest_ridge(solution)
        self.network = network.with_weights(solution.hidden, solution.output @ before.whitening.inverse())
        progress["work"] += ITERATIONS * width * len(transitions.dt) * (1 + len(network.centre) / 10)
        self._judge(before)
        return {"loss": before.loss(), "held_out_gain": progress["gain"], "width": width}

    def _settle_affine_map(self, transitions: Transitions) -> None:
        """Each pass leaves about dt |∇f| / 2 of the error. What was left would pass for a gain of the hidden units."""
        for _ in range(AFFINE_PASSES):
            residuals = Residuals(self.network, transitions, self.data.follows.to(self.device), self.measured)
            solution = self.regression(residuals, ~self.data.held_out).solve(self.network.hidden)
            self.network = self.network.with_weights(solution.hidden, solution.output @ residuals.whitening.inverse())

    def _widest(self) -> int:
        dim = len(self.network.centre)
        return max(4, min(len(self.data.group) // 20, 1600 // (dim + 1), 160))

    def _judge(self, before: Residuals) -> None:
        progress = self.progress
        if progress["final"]:
            self.best, progress["final"] = self.network, progress["final"] + 1
            self.finished = progress["final"] > FINAL_STEPS
            return
        gain = before.gain(self.best, self.network, self.data.held_out.to(self.device))
        # The first two steps fit the affine map, and learn the scale of the noise.
        if gain > (0 if self.best.width else BEYOND_CHANCE) or self.steps_done < 2:
            self.best, progress["best_ridge"] = self.network, progress["ridge"]
            progress["gain"] += gain * (self.steps_done >= 2)
        clear = gain > max(1.0, 0.02 * self.network.hidden.numel())
        progress["stalls"] = 0 if clear or self.steps_done < 2 else progress["stalls"] + 1
        # A wider network gets a second step before it is widened again.
        progress["widen"] = self.steps_done > 0 and not progress["widen"] and self.network.width < self._widest()
        late = self.steps_done + 1 >= math.ceil(MAX_STEPS * max(self.effort, 1))
        if progress["stalls"] >= 4 or progress["work"] > FIT_BUDGET * self.effort or late:
            self.network = self.best
            progress |= {"final": 1, "widen": False, "ridge": progress["best_ridge"]}
