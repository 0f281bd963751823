"""Slopes where a fixed step or a plain mean fails: far from the origin, for rare wells, at cusps and across jumps."""

import math

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import invdist
from conformance.line import Line
from invdist import System


def slope(quantity, line, name):
    return (quantity(line.scaled(name, 1e-4)) - quantity(line.scaled(name, -1e-4))) / 2e-4


def is_right(found, exact, share):
    return abs(found.value - exact) < min(4 * found.error, share * abs(exact))


@pytest.mark.parametrize("c", [30, 300])
def test_a_parameter_that_only_shifts_the_wells_changes_no_time(c):
    land = invdist.fit(System.from_equations({"x": "(x - c) - (x - c)^3 + b"}, {"c": c, "b": 0.05}), 0.05)
    found = land.sensitivity("passage_time", 0, 1)
    assert abs(found["c"].value) < min(3 * found["c"].error, 0.1) and list(found)[-1] == "c"


@pytest.mark.parametrize(("b", "eps", "exact"), [(0.28, 0.01, -52.82), (0.25, 0.01, -47.83), (0.1, 0.002, -99.45)])
def test_a_well_of_any_rarity_has_its_slope(b, eps, exact):
    land = invdist.fit(System.from_equations({"x": "x - x^3 + b"}, {"b": b}), eps)
    assert land.sensitivity("probability", 1)["b"].value == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("others", [{}, {"y": "-y"}])
def test_a_threshold_moves_a_cusp(others):
    land = invdist.fit(System.from_equations({"x": "1 + 2*heav(x - K) - x"} | others, {"K": 2.05}), 0.05)
    line = Line((1.0,), 1.0, 1.0, 0.0, 0.05, drop=2.0, c=2.05)
    assert land.verdict.trusted and land.wells()[1].probability == pytest.approx(0.1192, abs=2e-4)
    (barrier,) = (each for each in land.barriers() if each.source == 0)
    assert abs(barrier.height - 1.05**2 / 2) < min(2 * np.ptp(barrier.interval), 0.002)
    assert is_right(land.sensitivity("barrier", 0, 1)["K"], 2.1525, 0.02)
    assert is_right(land.sensitivity("probability", 1)["K"], -72.2, 0.002)
    of_time = slope(lambda line: math.log(line.time(1, 3)), line, "c")
    assert is_right(land.sensitivity("passage_time", 0, 1)["K"], of_time, 0.02)


def test_the_mean_of_a_function_that_jumps_has_a_slope():
    land = invdist.fit(System.from_equations({"x": "a - x", "y": "x - y", "z": "-z", "w": "-w"}, {"a": 1}), 0.01)
    assert is_right(land.sensitivity("mean", lambda x: x[:, 0] > 1.3)["a"], norm.pdf(3) / 0.1, 0.05)
    never = land.sensitivity("mean", lambda x: x[:, 0] > 30)["a"]
    assert never.error > 0


def test_a_rare_well_that_the_mesh_resolves_has_a_narrow_interval():
    """The switch of Huang, Guo, May and Enver (2007), with one gene's self-activation raised."""
    equations = {"x": "1.4*h(x) + 1 - h(y) - x", "y": "h(y) + 1 - h(x) - y"}
    system = System.from_equations(equations, functions={"h(u)": "u^4/(0.0625 + u^4)"}, domain=(0, 3), walls="lower")
    rarest = invdist.fit(system, 0.02).wells()[-1]
    assert rarest.probability < 1e-6 and rarest.interval == pytest.approx([rarest.probability] * 2, rel=0.01)


@pytest.fixture(scope="module")
def narrow():
    return invdist.fit(System.from_equations({"x": "a - x", "y": "x - 2*y", "z": "y - z"}, {"a": 1}), 0.01)


@pytest.mark.parametrize("function", [lambda x: expit(200 * (x - 1.4)), lambda x: (x - 1) ** 2, lambda x: abs(x - 1)])
def test_a_narrow_well_gives_the_slopes_of_a_steep_tail_and_those_that_are_zero(narrow, function):
    u = np.linspace(-12, 12, 40_001)
    exact = np.trapezoid(norm.pdf(u) * u / 0.1 * function(1 + 0.1 * u), u)
    found = narrow.sensitivity("mean", lambda x: function(x[:, 0]))["a"]
    assert abs(found.value - exact) < 3 * found.error < 2e-4


def test_the_series_owns_up_to_a_kink_that_it_cannot_see():
    system = System.from_equations({"x": "-x - b*abs(x - 0.01)", "y": "x - y", "z": "y - z"}, {"b": 0.005})
    found, u = invdist.fit(system, 0.01, route="gaussian").sensitivity("mean", "x")["b"], np.linspace(-1, 1, 20_001)
    exact = -0.005 * np.trapezoid(norm.pdf(u, 0, 0.1) * abs(u - 0.01), u)  # To first order in b.
    assert abs(found.value - exact) < 2 * found.error < 5e-3


def test_a_wall_in_the_tail_has_its_slope():
    system = System.from_equations({"x": "-x"}, {"L": 0.25}, domain={"x": ["-L", 1]}, walls={"x": "lower"})
    hazard = norm.pdf(2.5) / norm.cdf(2.5)
    found = invdist.fit(system, 0.01).sensitivity("mean", "x", parameters=["L"])["L"]
    assert is_right(found, -0.25 * hazard * (2.5 + hazard), 0.1)


def test_slopes_that_a_cut_tail_would_move_warn():
    """With ν = 1/ε − 1, the mean of x² is 1/(ν − 2)."""
    system = System.from_equations({"x": "-x/(1 + x^2)"})
    with pytest.warns(invdist.UntrustedWarning, match="tail .* could move these slopes"):
        invdist.fit(system, 1 / 3.3).sensitivity("mean", lambda x: x[:, 0] ** 2)
    found = invdist.fit(system, 1 / 6).sensitivity("mean", lambda x: x[:, 0] ** 2)
    assert is_right(found["eps"], 6 / 3**2, 0.02) and not any("tail" in note for note in found.notes)
