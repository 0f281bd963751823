"""The implicit steps against exact answers, on models whose rates span four to six orders of magnitude."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch

from invdist import System
from invdist.seeds import stream
from invdist.simulation.simulator import FINISH, Simulator
from invdist.simulation.step_control import StepControl
from invdist.simulation.stiffness import implicit, is_stiff
from invdist.solvers.inputs import from_equations
from invdist.solvers.simulation.long_run import long_run

FOLLOWER = System.from_equations({"x": "-x + 0.5*y", "y": "1e5*(x - y)"}, sigma=[1, 200])


def simulator(system, eps, step, fastest, turn=1.0):
    ones = torch.ones(system.dim, dtype=torch.float64)
    return Simulator(system.sde(eps), StepControl(step, turn, 0 * ones, ones, fastest))


def states(simulator, start, walkers=1024, interval=2.0, count=60):
    x = torch.tensor([start], dtype=torch.float64).repeat(walkers, 1)
    return simulator.run(x, interval, count + 10, stream(0))[10:].flatten(0, 1)


def follower_covariance():
    return scipy.linalg.solve_continuous_lyapunov(np.array([[-1, 0.5], [1e5, -1e5]]), -2 * np.diag([1, 200.0**2]))


def test_a_linear_drift_keeps_its_covariance_at_any_step():
    x = states(simulator(FOLLOWER, 1, 2.0, 1e5), [0, 0])
    np.testing.assert_allclose(torch.cov(x.T), follower_covariance(), rtol=0.025)
    assert float((x[:, 0] - x[:, 1]).var()) == pytest.approx(0.4, rel=0.025)


def test_fast_fluctuations_drive_a_slow_variable_by_their_mean_square():
    """y is a standard normal. A J taken at the state itself would give x a mean of −1, and damping y one of 0."""
    system = System.from_equations({"x": "y^2 - x", "y": "-1e4*y"}, sigma=[0.3, 100])
    x = states(simulator(system, 1, 0.2, 1e4), [0, 0])
    assert float(x[:, 0].mean()) == pytest.approx(1, abs=0.03)


def test_a_fast_species_has_its_gamma_law():
    system = System.from_equations(
        {"x": "-x", "y": "1e4*(1 - y)"}, sigma={"x": "1", "y": "100*sqrt(y)"}, walls={"y": "lower"}
    )
    y = states(simulator(system, 0.05, 0.2, 1e4), [0, 1])[:, 1]
    assert (float(y.mean()), float(y.var())) == pytest.approx((1, 0.05), rel=0.02)
    assert float(((y - 1) ** 3).mean() / 0.05**1.5) == pytest.approx(2 * 0.05**0.5, rel=0.1)


def test_the_order_without_noise_is_two():
    system = System.from_equations({"x": "-y", "y": "1e4*(x^2 - y)"})
    times = (0, 2 + FINISH / 1e4)
    exact = scipy.integrate.solve_ivp(lambda _, x: system.drift(x), times, [1, 1], "Radau", rtol=1e-11, atol=1e-12)
    ends = [simulator(system, 0, h, 1e4).run(torch.ones(1, 2).double(), 2, 1, stream(0)) for h in (0.02, 0.01)]
    coarse, fine = (abs(float(end[0, 0, 0]) - exact.y[0, -1]) for end in ends)
    assert 1.8 < math.log2(coarse / fine) < 2.2


def test_the_jumps_of_a_relaxation_cycle_are_resolved():
    """In the limit of a fast x, van der Pol's y turns at ±2/3 and x lands at ±2."""
    system = System.from_equations({"x": "1e4*(x - x^3/3 - y)", "y": "x"})
    x = states(simulator(system, 1e-8, 0.1, 3e4), [2, -0.6], 64, 0.005, 800)
    assert x.amax(0).tolist() == pytest.approx([2, 2 / 3], abs=0.012)


def test_paths_depend_on_the_seed_and_not_on_the_threads(monkeypatch):
    runs = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        runs.append(states(simulator(FOLLOWER, 1, 0.5, 1e5), [0, 0], 300, count=20))
    assert torch.equal(*runs)


def test_a_variable_that_only_walls_hold_keeps_the_step_short():
    equations = {"x": "-0.01*x", "y": "-1e4*y", "z": "0"}
    system = System.from_equations(equations, domain={"x": (-99, 99), "y": (-1, 1), "z": (0, 1)}, walls={"z": True})
    x = torch.rand(256, 3, generator=stream(0)).double() * torch.tensor([1, 0.01, 1])
    z = states(implicit(Simulator.around(system.sde(1), x), x, stream(0))[0], [0, 0, 0.5], 256, 0.2)[:, 2]
    assert (float(z.mean()), float(z.var())) == pytest.approx((0.5, 1 / 12), rel=0.04)


def test_only_widely_spread_rates_are_stiff():
    x = torch.randn(16, 2, generator=stream(0)).double()
    assert is_stiff(FOLLOWER.sde(1), x) and not is_stiff(System.from_equations({"x": "-x", "y": "-50*y"}).sde(1), x)


def test_simulate_needs_no_step_for_a_stiff_model():
    """Explicit steps would number 10¹⁰."""
    x = FOLLOWER.simulate(eps=1, duration=400, step=1, paths=50, start=[0, 0], seed=0).states
    np.testing.assert_allclose(torch.cov(x.T), follower_covariance(), rtol=0.08)


def test_the_long_run_of_a_stiff_model_forgets_its_start():
    run = long_run(from_equations(FOLLOWER, None, "known", 1, 0), 0.1, 0)
    assert run.memory < 0.04
    np.testing.assert_allclose(torch.cov(run.states.T), follower_covariance(), rtol=0.03)
