"""A model is refused if and only if it has no density, and no breakdown ends in a raw exception."""

from unittest.mock import Mock

import numpy as np
import pytest
from places import MODELS

import invdist
from invdist import FitError, InputError, System


@pytest.fixture
def untrained(monkeypatch):
    for route in ("residual.route.Residual", "simulation.route.SimulationLed"):
        monkeypatch.setattr(f"invdist.solvers.{route}.fit", lambda *_: pytest.fail("A network was trained."))


def test_a_pit_in_a_flat_plain_is_refused(untrained):
    with pytest.raises(InputError, match="drift of x dies away.*walls"):
        invdist.fit(System.from_file(MODELS / "pit_in_a_flat_plain.yaml"), 1.0)


def test_an_epidemic_that_soon_dies_out_is_refused(untrained):
    with pytest.raises(InputError, match="I dies out by chance"):
        invdist.fit(System.from_file(MODELS / "epidemic_of_ninety.xml", noise="chemical"), 1.0)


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
