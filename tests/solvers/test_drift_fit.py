"""The drift from noise-free trajectories, against the one that made them."""

import os
import signal

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from invdist import InputError, Trajectories
from invdist.errors import Interrupted
from invdist.networks.drift import DriftNetwork
from invdist.objectives.drift.flow import flow
from invdist.optimisers.variable_projection import Regression, Samples
from invdist.seeds import stream
from invdist.simulation.steps import rk4_step
from invdist.solvers.drift import fit_drift
from invdist.solvers.supervision import Session


def pendulum(x):
    return torch.stack([x[:, 1], -(2 * x[:, 0]).sin() - x[:, 0] - x[:, 1]], 1)


def uniform(count, seed, half=2.0):
    return half * (2 * torch.rand(count, 2, generator=stream(seed), dtype=torch.float64) - 1)


def runs(steps, count=150, noise=0.0):
    states, generator = [uniform(count, 0)], stream(1)
    for dt in steps:
        x = states[-1]
        for _ in range(10):
            x = rk4_step(pendulum, x, dt / 10)
        states.append(x + noise * dt**0.5 * torch.randn(x.shape, generator=generator, dtype=torch.float64))
    return torch.stack(states, 1)


def error(drift):
    x = uniform(500, 2, 1.5)
    return float((drift(x) - pendulum(x)).norm() / pendulum(x).norm())


@pytest.mark.parametrize("steps", [[0.02] * 60, [0.3] * 12, [0.02, 0.18] * 15], ids=["fine", "coarse", "uneven"])
def test_the_time_step_leaves_no_bias(steps):
    fit = fit_drift(Trajectories(runs(steps), time=np.cumsum([0, *steps])), Session(), 0)
    assert error(fit.drift) < 2e-4  # The midpoint rule alone errs by 2e-2 at the coarse step.
    assert all(check.passed for check in fit.checks)


def test_units_do_not_matter():
    states, scale = runs([0.05] * 30), torch.tensor([2.0**13, 2.0**-9])
    plain = fit_drift(Trajectories(states, step=0.05), Session(), 0, effort=0.2).drift
    scaled = fit_drift(Trajectories(states * scale, step=0.05 * 1024), Session(), 0, effort=0.2).drift
    x = uniform(50, 3)
    torch.testing.assert_close(scaled(x * scale) * 1024 / scale, plain(x))


def test_an_interrupted_fit_resumes_to_the_same_drift(tmp_path):
    class Interrupt(pl.Callback):
        def on_train_batch_start(self, trainer, objective, *_):
            if objective.steps_done == 1:
                os.kill(os.getpid(), signal.SIGINT)

    class Count(pl.Callback):
        def on_train_batch_start(self, trainer, objective, *_):
            steps.append(objective.steps_done)

    data, steps = Trajectories(runs([0.05] * 30), step=0.05), []
    whole = Session()
    expected = fit_drift(data, whole, 0).drift
    assert len(whole.curves["drift/loss"]) > 2
    assert "drift/width" not in whole.curves and whole.curves["drift width/width"]  # No loss, so in its own panel.
    with pytest.raises(Interrupted):
        fit_drift(data, Session(tmp_path, callbacks=[Interrupt()]), 0)
    for remaining in (range(2, len(whole.curves["drift/loss"])), []):  # The second time, from a fit that has finished.
        steps.clear()
        resumed = fit_drift(data, Session(tmp_path, callbacks=[Count()]), 0).drift
        assert steps == list(remaining)
        assert torch.equal(resumed.hidden, expected.hidden) and torch.equal(resumed.output, expected.output)
    rebuilt = DriftNetwork(**expected.shape())
    rebuilt.load_state_dict(expected.state_dict())
    assert error(rebuilt) == error(expected)


def test_noise_is_refused_and_rounding_is_not():
    with pytest.raises(InputError, match="mode=noisy"):
        fit_drift(Trajectories(runs([0.01] * 60, noise=0.02), step=0.01), Session(), 0)
    rounded = np.char.mod("%.5g", runs([0.002] * 60).numpy()).astype(float)
    assert error(fit_drift(Trajectories(rounded, step=0.002), Session(), 0).drift) < 1e-2


def test_checks_fail_on_data_that_cannot_give_the_drift():
    def failed(states):
        fit = fit_drift(Trajectories(states, step=0.05), Session(), 0, effort=0.3)
        return [check.name for check in fit.checks if not check.passed]

    assert failed(runs([0.05] * 100, count=2)) == ["trajectories"]
    assert failed(runs([0.05] * 20)[..., :1]) == ["held-out error of the drift"]  # A variable is missing.


def test_unusable_data():
    with pytest.raises(InputError, match="too few"):
        fit_drift(Trajectories(runs([0.1] * 3, count=3), step=0.1), Session(), 0)
    with pytest.raises(InputError, match="'x2' never changes"):
        fit_drift(Trajectories(runs([0.1] * 3) * torch.tensor([1, 0]), step=0.1), Session(), 0)


def test_flow_takes_substeps():
    decay = DriftNetwork(2, 0)
    decay.output[:2] = torch.tensor([[-1.0, 3.0], [-3.0, -1.0]])
    x = uniform(5, 0)
    exact = x @ torch.linalg.matrix_exp(decay.output[:2])
    torch.testing.assert_close(flow(decay, x, torch.ones(5, 1)), exact, rtol=0, atol=1e-4)


def test_gradient_and_gauss_newton_matrix_against_autograd():
    def normal(*shape):
        return torch.randn(*shape, generator=stream(0, *shape), dtype=torch.float64)

    inputs, weights, targets, hidden = normal(40, 3), normal(40, 1).abs(), normal(40, 2), normal(3, 4)
    samples = Samples.of(inputs, weights, targets, torch.float64)
    regression = Regression(samples, samples, ridge=0.09, decay=0.04)
    solution = regression.solve(hidden)

    def residuals(flat):
        w, c = flat[:12].view(3, 4), flat[12:].view(7, 2)
        misfit = weights * (torch.cat([inputs, (inputs @ w).tanh()], 1) @ c - targets)
        return torch.cat([misfit.flatten(), 0.3 * c[3:].flatten(), 0.2 * w.flatten()])

    flat = torch.cat([hidden.flatten(), solution.output.flatten()])
    jacobian = torch.autograd.functional.jacobian(residuals, flat)
    assert solution.loss == pytest.approx(float(residuals(flat).square().sum()))
    descent = torch.cat([solution.descent.flatten(), torch.zeros(14)])
    torch.testing.assert_close(-jacobian.T @ residuals(flat), descent)
    with_output_eliminated = (jacobian.T @ jacobian).inverse()[:12, :12].inverse()
    torch.testing.assert_close(regression.curvature(solution, torch.float64)[0], with_output_eliminated)
