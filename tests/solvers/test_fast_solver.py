"""The default solver against exact solutions."""

import numpy as np
import pytest
import torch

import invdist
from invdist.dynamics.domain import MARGIN, explore
from invdist.optimisers import levenberg
from invdist.optimisers.levenberg import LevenbergMarquardt, Linearisation
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.fast import FastSettings
from invdist.solvers.residual.training import solve_fast
from invdist.solvers.supervision import Session

QUICK = {"tolerance": 1e-3, "retries": 0}


def rrmse(land, exact, x):
    true = exact(x) - exact(x).min()
    x, true = x[true <= 20 * land.eps], true[true <= 20 * land.eps]
    error = land.potential(x) - land.potential(x).min() - true
    return np.linalg.norm(error) / np.linalg.norm(true)


def uniform(lower, upper, count=20_000):
    return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))


@pytest.mark.parametrize(("length", "rate"), [(1e4, 1), (1, 1e3)])
def test_a_limit_cycle_in_any_units(length, rate):
    system = invdist.System.from_equations(
        {"u": "r*L*(-y + s*u/L)", "y": "r*(u/L + s*y)"},
        {"L": length, "r": rate},
        {"s": "0.2*(1 - (u/L)^2 - y^2)"},
        domain=[(-2 * length, 2 * length), (-2, 2)],
        sigma=[length, 1],
    )
    land = invdist.fit(system, eps=0.02 * rate, **QUICK)
    x = uniform([-2 * length, -2], [2 * length, 2])
    assert rrmse(land, lambda x: rate * 0.05 * ((x[:, 0] / length) ** 2 + x[:, 1] ** 2 - 1) ** 2, x) < 2e-3
    assert [well.kind for well in land.wells()] == ["cycle"]
    assert land.verdict.trusted


def test_noise_on_the_velocity_alone():
    equations = {"x": "v", "v": "x - x^3 - 0.1 - v/2"}
    system = invdist.System.from_equations(equations, domain=(-2.5, 2.5), sigma=[[0], [0.5**0.5]])
    land = invdist.fit(system, eps=0.1, **QUICK)
    x = uniform([-2.5] * 2, [2.5] * 2)
    assert rrmse(land, lambda x: (x[:, 0] ** 2 - 1) ** 2 / 4 + 0.1 * x[:, 0] + x[:, 1] ** 2 / 2, x) < 2e-3
    assert land.entropy_production().value == np.inf


def test_deep_wells_get_their_weights():
    """The barrier is 60 eps, so the residual alone cannot see the tilt."""
    land = invdist.fit(
        invdist.System.from_equations({"x": "x - x^3 - 0.004"}, domain=(-2, 2)), eps=0.004, route="residual"
    )
    assert land.potential(1.0) - land.potential(-1.0) == pytest.approx(0.008, rel=0.01)
    assert land.verdict.trusted


def test_a_wall_that_the_drift_presses_on():
    system = invdist.System.from_equations({"x": "-1 - x"}, domain=(0, 3), walls=True)
    land = invdist.fit(system, eps=0.1, route="residual")
    assert rrmse(land, lambda x: x[:, 0] + x[:, 0] ** 2 / 2, np.linspace(0, 3, 500)[:, None]) < 1e-3
    assert land.potential(-0.1) == np.inf


@pytest.mark.parametrize("eps", [1e-4, 100])
def test_a_domain_is_found_at_any_scale(eps):
    land = invdist.fit(invdist.System.from_equations({"x": "5 - x"}), eps=eps)
    x = 5 + eps**0.5 * np.linspace(-5, 5, 101)[:, None]
    assert rrmse(land, lambda x: (x[:, 0] - 5) ** 2 / 2, x) < 1e-3
    assert land.domain[0, 0] < x.min() and x.max() < land.domain[0, 1] < 5 + 20 * eps**0.5
    assert "Chosen from the dynamics" in land.notes[0]


@pytest.mark.parametrize("equations", [{"x": "x"}, {"x": "1"}, {"x": "y", "y": "-x"}, {"x": "-x", "y": "y^3 - y"}])
@pytest.mark.parametrize("domain", [None, (-3, 3)])
def test_a_system_with_no_invariant_distribution_is_refused(equations, domain):
    with pytest.raises(invdist.InputError, match="no invariant"):
        invdist.fit(invdist.System.from_equations(equations, domain=domain), eps=0.1)


def test_mini_batches_solve_it_too(monkeypatch):
    monkeypatch.setattr(dimensions, "DENSE_PARAMETERS", 0)
    system = invdist.System.from_equations({f"x{i}": f"-x{i} - x{i}^3/5" for i in range(4)}, domain=(-3, 3))
    land = invdist.fit(system, eps=0.1, iterations=200, retries=0)
    x = np.vstack([np.zeros(4), land.sample(2000, seed=0)])
    assert rrmse(land, lambda x: (x**2 / 2 + x**4 / 20).sum(1), x) < 5e-3


def test_the_seed_decides_the_result():
    system = invdist.System.from_equations({"x": "-x - x^3"}, domain=(-2, 2))
    first, again, other = (invdist.fit(system, eps=0.1, seed=seed, **QUICK).potential(1.0) for seed in (1, 1, 2))
    assert first == again != other


@pytest.fixture(scope="module")
def constraint():
    """With every kind of residual: a wall, open sides, anchors and two basins."""
    system = invdist.System.from_equations({"x": "x - x^3 + y", "y": "-y"}, domain=(-1.5, 1.5), walls={"y": "lower"})
    with torch.no_grad():
        sde, portrait = explore(system, 0.1, system.box, MARGIN, 0)
        settings = FastSettings(width=4, points=60, pseudo_steps=3, iterations=1)
        return solve_fast(sde, portrait, settings, 0, Session()).constraint()


def test_the_whole_jacobian_matches_autograd(constraint):
    theta = constraint.equation.network.theta.data
    assert len(constraint.sides.z) and len(constraint.anchors.z) and constraint.edges is not None
    expected = torch.func.jacfwd(constraint.residuals)(theta)
    torch.testing.assert_close(torch.cat(list(constraint.jacobian(theta, torch.float64))), expected)


def test_primal_dual_and_chunked_steps_agree(constraint, monkeypatch):
    theta = constraint.equation.network.theta.data
    residuals, matrix = constraint.residuals(theta), torch.cat(list(constraint.jacobian(theta, torch.float64)))
    expected = -torch.linalg.solve(matrix.T @ matrix + 1e-3 * torch.eye(len(theta)).double(), matrix.T @ residuals)
    monkeypatch.setattr(levenberg, "KEPT_ENTRIES", 0)
    for rows in (1, len(residuals)):  # The count of rows only chooses the space.
        step = Linearisation(constraint, theta, rows, torch.float64).solver(1e-3)(residuals)
        torch.testing.assert_close(step, expected, rtol=1e-5, atol=1e-8)


def test_levenberg_marquardt_descends_rosenbrocks_valley():
    class Rosenbrock:
        def residuals(self, theta):
            return torch.stack([10 * (theta[1] - theta[0] ** 2), 1 - theta[0]])

        def jacobian(self, theta, dtype):
            yield torch.func.jacfwd(self.residuals)(theta).to(dtype)

    theta = -1 - torch.rand(2, generator=stream(0), dtype=torch.float64)
    LevenbergMarquardt(theta).minimise(Rosenbrock(), 30)
    torch.testing.assert_close(theta, torch.ones(2, dtype=torch.float64))
