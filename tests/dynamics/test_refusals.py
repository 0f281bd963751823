"""A model is refused if and only if it has no density, and no breakdown ends in a raw exception."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from places import MODELS
from scipy.integrate import quad
from scipy.stats import invgamma

import invdist
from invdist import FitError, InputError, System, UntrustedWarning
from invdist.dynamics.fate import followed
from invdist.dynamics.tails import PILED, refuse_flat_plain
from invdist.systems.reduction.laws import refuse_clocks


@pytest.fixture
def untrained(monkeypatch):
    for route in ("residual.route.Residual", "simulation.route.SimulationLed"):
        monkeypatch.setattr(f"invdist.solvers.{route}.fit", lambda *_: pytest.fail("A network was trained."))


def test_a_pit_in_a_flat_plain_is_refused(untrained):
    with pytest.raises(InputError, match="drift of x dies away.*walls"):
        invdist.fit(System.from_file(MODELS / "pit_in_a_flat_plain.yaml"), 1.0)


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "-y*(x*y - 1)", "y": "-x*(x*y - 1)"},  # p falls as 1/x along the hyperbola.
        {"x": "y + y^3", "y": "-y", "z": "tanh(x) - z"},
    ],
)
def test_an_endless_curve_of_rest_points_is_refused(untrained, equations):
    with pytest.raises(InputError, match="rests on a whole curve.*walls"):
        invdist.fit(System.from_equations(equations), 0.1)


def test_a_line_of_rest_points_that_the_noise_confines_has_a_density():
    land = invdist.fit(System.from_equations({"x": "-x*y^2", "y": "-y"}), 0.1)
    # The mean of x² is steady, so the drift takes from it what the noise adds.
    assert land.verdict.trusted and land.expectation(lambda x: x.prod(1) ** 2).value == pytest.approx(0.1, rel=0.01)


def test_an_epidemic_that_soon_dies_out_is_refused(untrained):
    with pytest.raises(InputError, match="I dies out by chance"):
        invdist.fit(System.from_file(MODELS / "epidemic_of_ninety.xml", noise="chemical"), 1.0)


def test_a_long_wait_for_a_tiny_supply_is_marked():
    def fitted(supply):
        return invdist.fit(System.from_equations({"x": f"{supply} + x*(1 - x)"}, sigma="sqrt(x)", walls="lower"), 0.01)

    with pytest.warns(UntrustedWarning, match="x has so small a supply"):
        (check,) = (check for check in fitted(1e-20).verdict.checks if not check.passed)
    # p ∝ x^(supply/ε − 1) exp((x − x²/2)/ε), whose pile has the integral ε/supply.
    bulk = quad(lambda x: np.exp((x - x**2 / 2) / 0.01) / x, 0.1, 3)[0]
    assert check.name == PILED and check.value == pytest.approx(1e18 / (1e18 + bulk), rel=0.05)
    assert fitted(1e-6).verdict.trusted


def test_noise_with_a_pole_has_a_density():
    land = invdist.fit(System.from_file(MODELS / "noise_with_a_pole.yaml"), 0.5)
    assert land.verdict.trusted and land.expectation(lambda x: x[:, 0] ** 2).value == pytest.approx(1, abs=2e-3)
    assert sorted(well.position[0] for well in land.wells()) == pytest.approx([-0.707, 0.707], abs=2e-3)


def test_a_route_that_breaks_hands_over(monkeypatch):
    monkeypatch.setattr("invdist.solvers.mesh.route.setting_of", Mock(side_effect=IndexError))
    assert invdist.fit(System.from_equations({"x": "-x", "y": "-y"}), 0.1).route == "gaussian"


def test_a_question_that_breaks_says_so_and_a_users_own_error_stays(monkeypatch):
    land = invdist.fit(System.from_equations({"x": "x - x^3 + 0.02"}), 0.05)
    with pytest.raises(ZeroDivisionError):
        land.passage_time(0, lambda x: 1 / 0)
    monkeypatch.setattr("invdist.passage.on_mesh.MeshPassages.rates", Mock(side_effect=IndexError))
    with pytest.raises(FitError, match="broke down .*splitting"):
        land.passage_time(0, 1)


def test_basins_take_an_array():
    land = invdist.fit(System.from_equations({"x": "x - x^3 + 0.02"}), 0.05)
    assert land.basins(np.array([[0.5], [-0.5]])).tolist() == land.basins([0.5, -0.5]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("drift", "settings", "density", "lowest"),
    [
        ("0.05*x", {"sigma": "1 + x^2"}, lambda x: np.exp(-0.25 / (1 + x**2)) / (1 + x**2) ** 2, -np.inf),
        ("0", {"sigma": "sqrt(1 + x^4)"}, lambda x: 1 / (1 + x**4), -np.inf),
        ("-0.05/x - x", {"walls": "lower"}, lambda x: np.exp(-5 * x**2) / np.sqrt(x), 0),
        ("-x", {"sigma": "1 + heav(x)"}, lambda x: np.exp(-5 * x**2 / (1 + 3 * (x > 0))) / (1 + 3 * (x > 0)), -np.inf),
    ],
)
def test_an_odd_line_with_a_density_is_solved(untrained, drift, settings, density, lowest):
    found = invdist.fit(System.from_equations({"x": drift}, **settings), 0.1).expectation(lambda x: x[:, 0] > 0.3)
    above = quad(density, 0.3, np.inf)[0]
    total = above + quad(density, 0, 0.3)[0] + (quad(density, lowest, 0)[0] if lowest else 0)
    assert abs(found.value - above / total) < 4 * found.error + 1e-6 < 0.005


def test_a_well_that_does_not_hold_for_ever_says_so():
    notes = invdist.fit(System.from_equations({"x": "-x + x^2/5"}), 0.1).notes
    assert any("nothing holds x back" in note for note in notes)


@pytest.mark.parametrize(("k", "eps"), [(0.2, 1.0), (-0.05, 0.1)])
def test_a_heavy_tail_is_not_taken_for_a_wall_that_absorbs(k, eps):
    land = invdist.fit(System.from_equations({"x": "1 - k*x"}, {"k": k}, sigma="x", walls="lower"), eps)
    exact = invgamma(1 + k / eps, scale=1 / eps).cdf(10)
    assert land.expectation(lambda x: x[:, 0] < 10).value == pytest.approx(exact, abs=2e-4)


def test_a_shallow_pit_in_a_plain_is_refused_before_any_mesh(untrained, monkeypatch):
    monkeypatch.setattr("invdist.solvers.mesh.route.Mesh.fit", lambda *_: pytest.fail("A mesh was solved."))
    with pytest.raises(InputError, match="drift of x dies away"):
        invdist.fit(System.from_equations({"x": "-x/(1 + x^2)", "y": "-y"}), 1.2)


def test_a_tail_that_falls_along_each_line_may_still_hold_too_much_of_the_plane(untrained):
    """p goes as r^(−1/ε), which has an integral only for ε < 1/2."""
    system = System.from_equations({"x": "-x/(1 + x^2 + y^2)", "y": "-y/(1 + x^2 + y^2)"})
    with pytest.raises(InputError, match="drift of x, y dies away"):
        invdist.fit(system, 0.6, route="network")
    refuse_flat_plain(system.sde(0.45), system.names, None)


def test_a_clock_is_refused_unless_a_wall_stops_it(untrained):
    equations = {"x": "sin(s) - x", "y": "x - y", "s": "1"}
    with pytest.raises(InputError, match=r"s runs off to infinity at a constant rate.*periodic"):
        invdist.fit(System.from_equations(equations, sigma=[1, 1, 0]), 0.1)
    stopped = System.from_equations(equations, sigma=[1, 1, 0], domain=(-3, 3), walls={"s": "upper"})
    refuse_clocks(stopped.graph, stopped.diffusion, stopped.space, stopped.names)


@pytest.mark.parametrize(
    ("drift", "escapes"), [("1 - 1e-9*x", False), ("1 - 1e-13*x", False), ("1", True), ("1/(1 + x^2)", True)]
)
def test_a_path_that_levels_off_very_late_does_not_escape(drift, escapes):
    sde = System.from_equations({"x": drift, "y": "1 - y"}).sde(0.1)
    assert followed(sde, torch.zeros(2, dtype=torch.float64))[1] == escapes
