"""When the fast solver leaves the residual route for the simulation-led one, without waiting for its verdict."""

import dataclasses
from typing import Any

import pytorch_lightning as pl
import torch

from invdist.dynamics.portrait import Portrait
from invdist.settings.fast import FastSettings
from invdist.simulation.sde import SDE
from invdist.simulation.stiffness import is_stiff

SHARED_SETTINGS = ("effort", "retries", "route")
# The relative residual above which the polish is given up, after so many of its steps. After seven, the fits that go on
# to pass stand at 0.001 to 0.011, and van der Pol's, the Brusselator's and the repressilator's at 0.017 to 0.020.
HOPELESS = {2: 0.04, 7: 0.014}
MANY = 12  # Variables, beyond which even finding that out takes minutes.
UNSURVEYABLE = 1e4  # The fastest rate over the slowest. The survey follows a start for about 1,500 steps.


def route(settings: FastSettings) -> str:
    """A setting that only the residual route has asks for that route."""
    shared = FastSettings(**{name: getattr(settings, name) for name in SHARED_SETTINGS})
    tuned = dataclasses.astuple(settings) != dataclasses.astuple(shared)
    return "residual" if settings.route == "auto" and tuned else settings.route


def beyond_the_residual(sde: SDE, portrait: Portrait) -> bool:
    """Several wells in many variables that lean on walls: its small network cannot bend each variable in each well."""
    if sde.dim <= MANY or len(portrait.attractors) == 1:
        return False
    lower, upper = sde.region.limits
    for attractor, covariance in zip(portrait.attractors, portrait.covariances, strict=True):
        gaps = torch.minimum(attractor.orbit - lower, upper - attractor.orbit).amin(0)
        if covariance is None or (gaps < 3 * (sde.eps * covariance.diagonal()).sqrt()).any():
            return True
    return False


def too_stiff_to_survey(sde: SDE, portrait: Portrait) -> bool:
    """The survey's explicit steps then chatter on the spot, which it takes for cycles."""
    orbits = [attractor.orbit for attractor in portrait.attractors if attractor.kind != "point"]
    return bool(orbits) and is_stiff(sde, torch.cat(orbits), UNSURVEYABLE)


class LeaveEarly(pl.Callback):
    """Ends a `KnownDynamics` fit that is `hopeless`. It reads only what checkpoints hold, so a resumed run agrees."""

    hopeless = False

    def on_train_start(self, trainer: pl.Trainer, objective: Any) -> None:
        self._judge(objective, objective.steps_done)

    def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, *_: Any) -> None:
        self._judge(objective, objective.steps_done + 1)

    def _judge(self, objective: Any, steps: int) -> None:
        limit = HOPELESS.get(steps - len(objective.plan.schedule))
        # Steps on mini-batches are far smaller, and those limits say nothing of them.
        self.hopeless = bool(limit and objective.plan.points is None and min(objective.errors) > limit)
        objective.finished |= self.hopeless
