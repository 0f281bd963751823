"""Fates and committors agree with quadratures and with plain simulations, whichever engine gives them."""

import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import invdist
from invdist import System
from invdist.checks import Check, Verdict


@pytest.fixture(scope="module")
def line():
    return invdist.fit(System.from_equations({"x": "x - x^3 - 0.1"}), 0.05)


def test_paths_that_swing_beyond_every_grid_are_followed():
    land, starts = invdist.fit(System.from_equations({"x": "y", "y": "x - x^3 - y"}), 0.02), [[3.0, 0], [3.5, 0]]
    random, (x, y), ends = np.random.default_rng(0), np.repeat(starts, 2000, 0).T, np.zeros(4000)
    for _ in range(4000):
        kicks = np.sqrt(2 * 0.02 * 0.004) * random.normal(size=(2, len(x)))
        y = y + 0.004 * (x - x * x * x - y) + kicks[1]
        x = x + 0.004 * y + kicks[0]
        ends = np.where((ends == 0) & (np.hypot(np.abs(x) - 1, y) < 0.15), np.sign(x), ends)
    simulated, right = (ends > 0).reshape(2, -1).mean(1), int(land.wells()[1].position[0] > 0)
    assert land.committor(starts, 1 - right, right, precision=0.02) == pytest.approx(simulated, abs=0.07)
    assert land.fates(starts).value[:, right] == pytest.approx(simulated, abs=0.05)


def test_a_very_far_state_leaves_the_others_their_answers(line):
    assert line.committor([-3, 1e5, 3], 0, 1)[[0, 2]] == pytest.approx([0, 1], abs=1e-6)


def test_shots_show_a_bias_that_both_halves_of_the_classifier_share(line, monkeypatch):
    x = np.linspace(-0.3, 0.5, 100)
    solved = line.fates(x).value
    shifted = torch.from_numpy(np.stack([line.fates(x + 0.1).value, np.full(solved.shape, 1e-4)]))
    monkeypatch.setitem(vars(line), "mesh_passages", None)
    monkeypatch.setattr("invdist.passage.fates._suits_a_lattice", lambda _: False)
    monkeypatch.setattr("invdist.passage.fates.regressed_fates", lambda *_: shifted)
    value, error = line.fates(x)
    assert np.abs(value - solved).max() > 0.1 and 0.5 < (np.abs(value - solved) / error).max() < 2


def test_a_lone_state_is_not_left_to_the_classifier(line, monkeypatch):
    x = np.append(0.3, np.linspace(-0.7, -0.5, 99))
    solved = line.fates(x).value
    guessed = torch.from_numpy(np.stack([np.vstack([[0, 1], solved[1:]]), np.full(solved.shape, 1e-4)]))
    monkeypatch.setitem(vars(line), "mesh_passages", None)
    monkeypatch.setattr("invdist.passage.fates._suits_a_lattice", lambda _: False)
    monkeypatch.setattr("invdist.passage.fates.regressed_fates", lambda *_: guessed)
    assert solved[0, 0] > 0.1 and line.fates(x).value[0] == pytest.approx(solved[0], abs=0.05)


@pytest.mark.parametrize("engine", ["mesh", "lattice", "shots"])
def test_a_committor_follows_paths_through_a_shallow_third_well(engine, monkeypatch):
    """The middle well's barrier is 1.1ε, so a path's chances there depend on the side from which it came."""
    land = invdist.fit(System.from_equations({"x": "-x*(x^2 - 0.25)*(x^2 - 1.5)"}), 0.02)
    left, right = land.basins([-1.2, 1.2]).tolist()
    land._kinetics("auto")
    if engine != "mesh":
        monkeypatch.setitem(vars(land), "mesh_passages", None)
        monkeypatch.setattr("invdist.passage.fates._suits_a_lattice", lambda _: engine == "lattice")

    def resistance(end):
        return quad(lambda x: np.exp((x**6 / 6 - 1.75 * x**4 / 4 + 0.375 * x**2 / 2) / 0.02), -1.15, end)[0]

    x = [-0.5, -0.3, -0.1, 0.3]
    exact = [resistance(end) / resistance(1.15) for end in x]
    assert land.committor(x, left, right) == pytest.approx(exact, abs=0.015 if engine == "shots" else 0.001)


def test_a_committor_says_when_a_third_wells_rates_are_less_sure_than_its_precision(monkeypatch):
    land = invdist.fit(System.from_equations({"x": "-x*(x^2 - 1)*(x^2 - 3)"}), 0.04)
    left, right = land.basins([-1.7, 1.7]).tolist()
    rates = land._kinetics("auto").rates
    rates[1:] *= (0.2 * torch.randn(rates[1:].shape, generator=torch.Generator().manual_seed(0))).exp()
    monkeypatch.setitem(vars(land), "mesh_passages", None)
    monkeypatch.setattr("invdist.passage.fates._suits_a_lattice", lambda _: False)
    with pytest.warns(invdist.UntrustedWarning, match=r"errors of up to 0\.0[67]"):
        assert land.committor(0.0, left, right, precision=np.float64(0.005)) == pytest.approx(0.5, abs=0.01)


def gated(size):
    """While y is high, a threshold at x = 0 parts the paths, with drifts of 3 and −2 times the size.

    The committor is 3/5 on it, and falls by e over each ε/(2 size) to its left.
    """
    land = invdist.fit(
        System.from_equations({"x": f"x - x^3 + {size}*heav(y - 2)*if(x > 0, 3, -2)", "y": "-0.3*y"}), 0.02
    )
    return land, land.basins([[-1, 0], [1, 0]]).tolist(), 0.6 * np.exp(-1)


def test_shots_resolve_a_threshold_that_only_far_states_meet():
    land, (left, right), exact = gated(1)
    assert land.committor([-0.01, 3], left, right) == pytest.approx(exact, abs=0.015)
    value, error = (part[right] for part in land.fates([-0.01, 3]))
    assert abs(value - exact) < 3 * error < 0.04


def test_a_threshold_too_strong_to_resolve_widens_the_error():
    land, (left, right), exact = gated(6)
    value, error = (part[right] for part in land.fates([-0.01 / 6, 3]))
    assert abs(value - exact) < 2 * error
    with pytest.warns(invdist.UntrustedWarning, match="too large to resolve"):
        land.committor([-0.01 / 6, 3], left, right, precision=0.01)


def test_the_fates_of_an_untrusted_landscape_warn(line, monkeypatch):
    monkeypatch.setitem(vars(line), "verdict", Verdict([Check.at_most("planted", 2, 1, "", "")], 0.0))
    with pytest.warns(invdist.UntrustedWarning, match="planted"):
        line.fates([0.1])


def test_no_states_have_no_fates(line):
    assert line.fates(np.empty((0, 1))).value.shape == (0, 2)


def test_a_landscape_can_be_pickled_after_it_has_simulated(line):
    before = line.committor([-30, 0.1], 0, 1)
    assert pickle.loads(pickle.dumps(line)).committor([-30, 0.1], 0, 1) == pytest.approx(before)


def test_a_coarse_mesh_knows_its_error_where_the_next_agrees_with_it_by_chance():
    land = invdist.fit(System.from_equations({"x": "x - x^3 - 0.1", "y": "-y", "z": "-2*z"}), 0.05)
    x = np.linspace(-0.3, 0.5, 81)
    found = land.fates(np.c_[x, 0 * x, 0 * x])

    def resistance(end):
        return quad(lambda x: np.exp((x**4 / 4 - x**2 / 2 + 0.1 * x) / 0.05), -0.95, end)[0]

    # The shallow core begins between these two places.
    most, least = (np.array([resistance(end) for end in x]) / resistance(edge) for edge in (0.7, 0.95))
    value, error = found.value[:, 1], found.error[:, 1]
    assert ((least - 2 * error < value) & (value < most + 2 * error)).all() and error.max() < 0.05
