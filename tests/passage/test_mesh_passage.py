"""Passage times, committors and sensitivities on a mesh, against quadrature."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, simpson
from scipy.optimize import brentq

import invdist
from invdist import System

X = np.linspace(-2.6, 2.6, 26_001)


def well(x, tilt=0.05):
    return x**4 / 4 - x**2 / 2 + tilt * x


def time_up(start, end, eps, tilt=0.05):
    """The mean time of dx = −well′ dt + sqrt(2ε) dW from one point up to another."""
    u = well(X, tilt) / eps
    below, x = cumulative_simpson(np.exp(-u), x=X, initial=0), np.linspace(start, end, 4001)
    return simpson(np.exp(well(x, tilt) / eps) * np.interp(x, X, below), x=x) / eps


def follower(eps, **settings):
    """y follows x, and so changes none of its times. The flux does not vanish."""
    equations = {"x": "x - x^3 - tilt", "y": "k*(sin(x) - y)"}
    return invdist.fit(System.from_equations(equations, parameters={"tilt": 0.05, "k": 1}, **settings), eps)


@pytest.fixture(scope="module")
def deep():
    return follower(0.005)


@pytest.fixture(scope="module")
def moderate():
    return follower(0.03, sigma=[[1, 0], [0.6, 0.8]])


def assert_holds(found, exact, precision):
    assert abs(found.value - exact) < 3 * found.error < 3 * precision * abs(exact)


@pytest.mark.parametrize("eps", [0.05, 0.002])
def test_a_time_in_one_variable_keeps_its_digits_at_any_barrier(eps):
    land = invdist.fit(System.from_equations({"x": "x - x^3 - 0.05"}), eps)
    bottom = land.wells()[0].position[0]
    assert_holds(land.passage_time(0, "x > 0.7"), time_up(bottom, 0.7, eps), 0.003)
    assert_holds(land.passage_time(0, "x > -0.7"), time_up(bottom, -0.7, eps), 0.005)


def test_times_over_a_barrier_of_60_eps(deep):
    assert_holds(deep.passage_time(0, 1), time_up(-1, 0.9, 0.005), 0.02)
    assert_holds(deep.passage_time(1, 0), time_up(-1, 0.9, 0.005, -0.05), 0.02)


def test_a_region_up_the_side_of_a_well_with_correlated_noise(moderate):
    assert_holds(moderate.passage_time(0, "x > -0.4"), time_up(moderate.wells()[0].position[0], -0.4, 0.03), 0.02)
    assert_holds(moderate.passage_time(0, "x > 1.3"), time_up(-1, 1.3, 0.03), 0.02)


def test_the_committor_is_that_of_the_leading_variable(moderate):
    inner = X[np.abs(X) < 0.8]
    exact = cumulative_simpson(np.exp(well(inner) / 0.03), x=inner, initial=0)
    x = np.array([-0.3, -0.1, 0.05, 0.2, 0.4])
    found = moderate.committor(np.stack([x, x + 0.1], 1), 0, 1)
    assert found == pytest.approx(np.interp(x, inner, exact / exact[-1]), abs=0.003)


def test_kramers_rate_with_noise_on_the_velocity_alone():
    system = System.from_equations({"x": "v", "v": "x - x^3 - v"}, sigma={"x": 0, "v": 1})
    rate = (np.sqrt(1.25) - 0.5) * np.sqrt(2) / (2 * np.pi) * np.exp(-0.25 / 0.01)
    # Kramers's formula is itself off by about 2ε.
    assert invdist.fit(system, 0.01).rates().value[0, 1] == pytest.approx(rate, rel=0.04)


def exact_slopes(quantity, eps):
    """To the tilt, to k and to ε."""
    tilt = (quantity(eps, 0.05 * np.exp(1e-4)) - quantity(eps, 0.05 * np.exp(-1e-4))) / 2e-4
    return [tilt, 0, (quantity(eps * np.exp(1e-4), 0.05) - quantity(eps * np.exp(-1e-4), 0.05)) / 2e-4]


def log_weight(eps, tilt):
    masses = cumulative_simpson(np.exp(-well(X, tilt) / eps), x=X, initial=0)
    return np.log(1 - np.interp(brentq(lambda x: x**3 - x + tilt, -0.5, 0.5), X, masses) / masses[-1])


@pytest.mark.parametrize(
    ("question", "quantity"),
    [
        (("passage_time", 0, 1), lambda eps, tilt: np.log(time_up(-1, 0.85, eps, tilt))),
        (("probability", 1), log_weight),
        (("mean", "x"), lambda eps, tilt: np.average(X, weights=np.exp(-well(X, tilt) / eps))),
    ],
)
def test_sensitivities_to_two_percent(moderate, question, quantity):
    found, exact = moderate.sensitivity(*question), exact_slopes(quantity, 0.03)
    values, errors = np.transpose([found[name] for name in ("tilt", "k", "eps")])
    assert values == pytest.approx(exact, abs=0.02 * np.abs(exact).max())
    assert (np.abs(values - exact) <= 3 * errors + 1e-9).all()


def test_a_barriers_sensitivity_with_noise_that_depends_on_the_state():
    """The drift is −D∇V + ε div D + a rotation, so that V is the same well plus y²/2 at any ε."""
    equations = {"x": "-(1 + x^2)*(x^3 - x + tilt) + 0.06*x + y", "y": "-y - (x^3 - x + tilt)"}
    system = System.from_equations(equations, parameters={"tilt": 0.05}, sigma={"x": "sqrt(1 + x^2)", "y": 1})
    land = invdist.fit(system, 0.03)
    bottom, top = land.wells()[0].position[0], land.barriers()[0].position[0]
    assert land.sensitivity("barrier", 0, 1)["tilt"].value == pytest.approx(0.05 * (top - bottom), rel=0.002)
