"""mode=noisy: the drift and the noise from recordings of the noisy system, and then V."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from invdist.checks import Check
from invdist.datamodules.noisy_runs import noisy_trajectories
from invdist.datamodules.transitions import NoisyData
from invdist.landscape.landscape import Landscape
from invdist.networks.drift import DriftNetwork
from invdist.objectives.drift.resampling import Resampler
from invdist.objectives.drift.residuals import Residuals
from invdist.objectives.noisy import FINAL_STEPS, MAX_STEPS, TransitionLikelihood
from invdist.seeds import stream
from invdist.simulation.steps import Drift
from invdist.solvers.fast import fast_settings, solve_surveyed
from invdist.solvers.inputs import Recorded
from invdist.solvers.loop import Session, train
from invdist.solvers.task import Task
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories
from invdist.verdict.subject import SurveyedSDE


@dataclass(frozen=True)
class NoisyFit:
    drift: DriftNetwork
    noise: Tensor  # εD
    measurement_noise: Tensor  # Each variable's standard deviation; zero where none was detected.
    checks: list[Check]
    _resampler: Resampler

    def resample(self, count: int, seed: int) -> list[tuple[DriftNetwork, Tensor]]:
        """The drift and εD that `count` bootstrap samples of whole trajectories would give."""
        return [self._resampler.draw(stream(seed, "resample", i)) for i in range(count)]


def fit_noisy_drift(trajectories: Trajectories, session: Session, seed: int, effort: float = 1.0) -> NoisyFit:
    data = NoisyData(trajectories, seed)
    objective = TransitionLikelihood(data, seed, effort)
    train(objective, data, session, "noisy_drift", math.ceil(MAX_STEPS * max(effort, 1)) + FINAL_STEPS)
    residuals = Residuals(objective.best, data.transitions, data.follows)
    regression = objective.regression(residuals, data.everything)
    resampler = Resampler(regression, residuals, data.group)
    return NoisyFit(objective.best, residuals.noise(), residuals.measurement_noise, residuals.checks(), resampler)


def from_noisy_data(data: Recorded, eps: float | None, effort: float, seed: int, session: Session) -> SurveyedSDE:
    """The data show only the product εD. What is given of ε and σ is kept; with neither, D's mean diagonal is 1."""
    fitted = fit_noisy_drift(data.trajectories, session, seed, effort)
    given, checks = data.diffusion, list(fitted.checks)
    scale = fitted.noise.diagonal().clamp(min=1e-300).sqrt()
    scale = scale.outer(scale)

    def strength(noise: Tensor) -> float:
        if given is None:
            return float(noise.diagonal().mean())
        noisy = given.diagonal() > 0
        return float((noise.diagonal() / given.diagonal())[noisy].mean())

    level = strength(fitted.noise) if eps is None else eps

    def diffusion(noise: Tensor) -> Tensor:
        return noise / level if given is None else given if eps is not None else given * strength(noise) / level

    notes = (
        []
        if eps is not None
        else [
            f"The data give eps = {level:.4g}" + (", with D scaled to a mean diagonal of 1." if given is None else ".")
        ]
    )
    if given is not None:
        counted = (given.diagonal() > 0).double()
        mismatch = ((level * given - fitted.noise) / scale * counted.outer(counted)).abs().max()
        advice = "The data show other noise than was given. Leave out sigma, and it is learned from them."
        checks.append(Check.at_most("mismatch of the given noise", mismatch, 0.1, advice))
    if fitted.measurement_noise.any():
        sizes = ", ".join(
            f"{n}: {s:.2g}" for n, s in zip(data.trajectories.names, fitted.measurement_noise, strict=True)
        )
        notes.append(f"Measurement noise was found and allowed for. Its standard deviations are {sizes}.")

    def resample(count: int) -> list[tuple[Drift, Tensor]]:
        return [(drift, diffusion(noise)) for drift, noise in fitted.resample(count, seed)]

    problem = data.problem("noisy", fitted.drift, diffusion(fitted.noise), level, seed)
    return replace(problem, checks=checks, notes=notes, resample=resample)


def noisy(task: Task) -> Landscape:
    source, options = task.source, task.options
    if isinstance(source, System):  # What is fitted to a system's own recordings sees neither its drift nor its D.
        runs = noisy_trajectories(source, task.eps, options.seed, options.transitions, options.noisy_step)
        source = Recorded(runs, None, task.box, True)
    problem = from_noisy_data(source, options.eps, fast_settings(task).effort, options.seed, task.session)
    return solve_surveyed(problem, task)
