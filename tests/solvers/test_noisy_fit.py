"""The drift and the noise from noisy trajectories, against exactly sampled linear systems and a double well."""

import os
import signal

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from invdist import System, Trajectories
from invdist.datamodules.noisy_runs import noisy_trajectories
from invdist.errors import Interrupted
from invdist.solvers.recordings.noisy_drift import fit_noisy_drift
from invdist.solvers.supervision import Session

A = np.array([[-1.0, 2.0], [-0.5, -1.5]])
NOISE = np.array([[0.1, 0.03], [0.03, 0.2]])
POINTS = torch.tensor([[0.5, 0.0], [0.0, 0.5], [-0.4, 0.3]], dtype=torch.float64)


class Steps(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, objective, *_):
        self.seen.append(objective.steps_done)


def linear_runs(count, length, dt, seed=0, matrix=A, noise=NOISE):
    random, carry = np.random.default_rng(seed), expm(matrix * dt)
    stationary = solve_continuous_lyapunov(matrix, -2 * noise)
    kicks = random.multivariate_normal([0, 0], stationary - carry @ stationary @ carry.T, (length, count))
    states = [random.uniform(-1, 1, (count, 2))]
    for kick in kicks:
        states.append(states[-1] @ carry.T + kick)
    return np.stack(states, 1)


def fit(states, dt, **options):
    return fit_noisy_drift(Trajectories(states, step=dt), Session(**options), 0)


def failed(result):
    return [check.name for check in result.checks if not check.passed]


def errors(result, matrix=A, noise=NOISE):
    drift = POINTS.numpy() @ matrix.T
    return (
        np.linalg.norm(result.drift(POINTS).numpy() - drift) / np.linalg.norm(drift),
        np.linalg.norm(result.noise.numpy() - noise) / np.linalg.norm(noise),
    )


@pytest.mark.parametrize("count, length", [(2000, 20), (1, 40_000)], ids=["short runs", "one long run"])
def test_a_coarse_step_leaves_little_bias(count, length):
    result = fit(linear_runs(count, length, 0.2), 0.2)
    assert max(errors(result)) < 0.05  # Euler's likelihood errs by 15% and 25% here.
    assert failed(result) == [] and not result.measurement_noise.any()


def test_measurement_noise_is_estimated_and_allowed_for():
    states = linear_runs(400, 200, 0.05)
    blur = np.random.default_rng(1).normal(size=states.shape) * [0.05, 0.08]
    result = fit(states + blur, 0.05)
    np.testing.assert_allclose(result.measurement_noise, [0.05, 0.08], rtol=0.05)
    assert max(errors(result)) < 0.05 and failed(result) == []  # Ignoring it would put both off by half.
    assert "measurement noise" in failed(fit(states[:100] + 3 * blur[:100], 0.05))


def test_noise_on_one_variable_only():
    matrix, noise = np.array([[0.0, 1.0], [-1.0, -1.0]]), np.diag([0.0, 0.2])
    result = fit(linear_runs(200, 200, 0.05, matrix=matrix, noise=noise), 0.05)
    assert max(errors(result, matrix, noise)) < 0.06 and failed(result) == []
    assert torch.linalg.matrix_rank(result.noise, rtol=1e-12) == 1


def test_what_the_model_does_not_cover_fails_its_check():
    states = linear_runs(50, 200, 0.05)
    assert "noise depends on the state" in failed(fit(np.exp(states), 0.05))
    assert "memory in the noise" in failed(fit((states[:, 1:] + states[:, :-1]) / 2, 0.05))
    assert "time step too coarse" in failed(fit(linear_runs(50, 100, 2.0), 2.0))
    assert "jumps" in failed(fit(linear_runs(50, 200, 0.002).reshape(-1, 2), 0.002))


def test_resamples_spread_as_independent_datasets_do():
    def summary(drift, noise):
        return torch.cat([drift(POINTS).flatten(), noise.diagonal()])

    truth = summary(lambda x: x @ torch.tensor(A).T, torch.tensor(NOISE))
    scores = []
    for seed in range(12):
        result = fit(linear_runs(100, 30, 0.05, seed), 0.05)
        spread = torch.stack([summary(*sample) for sample in result.resample(40, 0)]).std(0)
        scores.append((summary(result.drift, result.noise) - truth) / spread)
    assert 0.75 < torch.stack(scores).square().mean().sqrt() < 1.3


def test_a_double_well_and_resuming(tmp_path):
    class Interrupt(pl.Callback):
        def on_train_batch_start(self, trainer, objective, *_):
            if objective.steps_done == 3:
                os.kill(os.getpid(), signal.SIGINT)

    system = System(lambda x: x - x**3, domain=[(-2, 2)])
    data = noisy_trajectories(system, 0.1, 0, transitions=100_000, step=0.05)
    result = fit_noisy_drift(data, Session(), 0)
    x = torch.linspace(-1.5, 1.5, 31, dtype=torch.float64)[:, None]
    misfit = (result.drift(x) - system.drift(x)).square().mean().sqrt()
    spread = torch.stack([drift(x) for drift, _ in result.resample(30, 0)]).var(0).mean().sqrt()
    assert misfit < 0.05 and spread / 3 < misfit < 2 * spread
    assert float(result.noise) == pytest.approx(0.1, rel=0.02) and failed(result) == []

    with pytest.raises(Interrupted):
        fit_noisy_drift(data, Session(tmp_path, callbacks=[Interrupt()]), 0)
    assert torch.equal(
        fit_noisy_drift(data, Session(tmp_path, callbacks=[steps := Steps()]), 0).drift(x), result.drift(x)
    )
    assert steps.seen[0] == 4
