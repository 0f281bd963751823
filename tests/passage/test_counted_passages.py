"""Passage times counted in a recording, against processes whose times are known exactly."""

import math

import numpy as np
import pytest
import scipy.signal
import torch
from places import SAVED

import invdist
from invdist import InputError, Trajectories
from invdist.errors import UntrustedWarning
from invdist.passage.recorded import CountedPassages, stored_recording

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STAYS = (300.0, 100.0)  # In steps.


def telegraph(rows, seed=0):
    """0 or 1, with geometric stays."""
    lengths = np.random.default_rng(seed).geometric(1 / np.array(STAYS), (rows // 100, 2)).ravel()
    return np.repeat(np.arange(len(lengths)) % 2, lengths)[:rows].astype(float)


def counted(data):
    return CountedPassages.of(stored_recording(data), lambda x: x[:, 0].round().long(), 2)


def test_the_error_bars_hold_the_time_as_often_as_they_should():
    found = [counted(Trajectories(telegraph(20_000, seed), step=0.5)).count(0, 1) for seed in range(100)]
    misses = np.array([(each.time - 150) / each.error for each in found])
    assert 0.82 <= np.mean(np.abs(misses) < 1.645) <= 0.97 and abs(np.mean([each.time for each in found]) - 150) < 8


def test_runs_shorter_than_a_stay_and_gaps_leave_the_time_as_it_is():
    x = telegraph(400_000)
    whole = counted(Trajectories(x, step=1)).count(0, 1)
    shuffled = np.random.default_rng(1).permutation(x.reshape(-1, 100, 1))
    gapped = np.where(np.random.default_rng(1).random(len(x)) < 0.1, np.nan, x)
    for states in (shuffled, gapped):
        assert counted(Trajectories(states, step=1)).count(0, 1).time == pytest.approx(whole.time, rel=0.04)
    rates, errors = counted(Trajectories(x, step=1)).rates()
    assert (rates - torch.tensor([[-1 / 300, 1 / 300], [0.01, -0.01]])).abs().le(3 * errors).all()


def test_a_recording_with_memory_gives_its_times_after_loading(tmp_path):
    noise = 0.5 * np.random.default_rng(1).normal(size=60_000)
    x = scipy.signal.lfilter(np.ones(4) / 4, 1, noise) + scipy.signal.lfilter([0.3], [1, -0.7], 2 * telegraph(60_000))
    invdist.fit(Trajectories(x, step=1, names=["x"]), mode="noisy", resamples=0).save(tmp_path / "land.npz")
    land = invdist.load(tmp_path / "land.npz")
    assert "memory in the noise" in land.verdict.failed and land.has_rates and land.passage_caveats() == []
    for source, target in ((0, 1), (1, 0), (0, "x > 1.5"), (1, lambda states: states[:, 0] < 0.5)):
        time, error = land.passage_time(source, target)
        assert abs(time - STAYS[source]) < 3 * error < 0.5 * time
    assert land.rates().value[0, 1] == pytest.approx(1 / land.passage_times().value[0, 1])
    with pytest.warns(UntrustedWarning, match="No passage from well 0 to the region"):
        assert land.passage_time(0, f"x > {x.max() + 0.01}", method="counted").value == math.inf


def test_a_diffusion_is_compared_with_its_fitted_dynamics():
    system = invdist.System.from_equations({"x": "x - x^3"}, domain=(-1.5, 1.5))
    land = invdist.fit(system.simulate(eps=0.1, duration=10_000, step=0.05, paths=1, seed=0), mode="noisy")
    x = np.linspace(-3, 3, 6001)
    p = np.exp(-(x**4 / 4 - x**2 / 2) / 0.1)
    exact = (np.cumsum(p) / (0.1 * p))[np.abs(x) < 0.82].sum() * 1e-6  # Between the cores' inner ends.
    time, error = land.passage_time(0, 1)
    assert abs(time - exact) < 3 * error < 0.5 * exact and land.passage_caveats() == []
    assert any("The fitted dynamics give" in note for note in land.notes)

    land.arrays["recording/lapses"] = 3 * land.arrays["recording/lapses"]  # As if the dynamics were too fast.
    del land._recording
    with pytest.warns(UntrustedWarning, match="They disagree"):
        assert land.passage_time(0, 1).value == pytest.approx(3 * time)


def test_a_landscape_with_no_recording_counts_nothing():
    land = invdist.load(SAVED / "format2_occupancy.npz")
    with pytest.raises(InputError, match="holds none"):
        land.passage_times(method="counted")
