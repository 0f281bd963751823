"""mode=noisy through `fit`, on simulated recordings whose densities, noises and passage times are known."""

import os
import signal

import numpy as np
import pytest
import pytorch_lightning as pl
import scipy.signal
import scipy.stats
import torch

import invdist
from invdist import Trajectories
from invdist.errors import InputError, Interrupted
from invdist.fitting import solve
from invdist.report.marginal_panels import validation_states
from invdist.settings.options import Options
from invdist.solvers.inputs import Recorded, box_of_data
from invdist.solvers.recordings.noise_fit import fit_noise
from invdist.solvers.recordings.noisy_drift import fit_noisy_drift
from invdist.solvers.recordings.occupancy_checks import DISAGREEMENT, Histograms, disagreement_check
from invdist.solvers.supervision import Session
from invdist.solvers.task import Task
from invdist.trajectories.occupancy import Occupancy

pytestmark = pytest.mark.filterwarnings("ignore::invdist.errors.UntrustedWarning")


def euler(drift, variance, start, rows, step, substeps=4, skipped=0, confine=lambda x: x):
    """(runs, rows, d), of dx = drift dt + sqrt(2 variance) dW."""
    random, x, dt, states = np.random.default_rng(0), np.array(start, float), step / substeps, []
    for _ in range(skipped + rows):
        states.append(x)
        for _ in range(substeps):
            x = confine(x + dt * drift(x) + np.sqrt(2 * dt * variance(x)) * random.normal(size=x.shape))
    return np.stack(states[skipped:], 1)


def autoregression(rows, dim, carry=0.9):
    """Exact samples of dx = −x dt + sqrt(2) dW, at the step −log(carry)."""
    kicks = np.random.default_rng(0).normal(size=(rows + 100, dim)) * (1 - carry**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -carry], kicks, axis=0)[100:]


def fit(states, step, periodic=None, **options):
    return invdist.fit(Trajectories(states, step=step, periodic=periodic), mode="noisy", **options)


def failed(land, part=None):
    assert not any(np.isnan([check.value, check.limit]).any() for check in land.verdict.checks)
    return [check.name for check in land.verdict.checks if not check.passed and part in (None, check.part)]


def distance(land, x, density):
    return np.abs(np.exp(land.log_prob(x)) - density / np.trapezoid(density, x)).sum() * (x[1] - x[0]) / 2


def variance(x):
    return 0.11 * (1 + 0.4 * np.sin(1.5 * x))


GRID = np.linspace(-2.5, 2.5, 1001)
UNEVEN = np.exp(np.cumsum((GRID - GRID**3) / variance(GRID)) * 0.005) / variance(GRID)


@pytest.fixture(scope="module")
def uneven():
    return fit(euler(lambda x: x - x**3, variance, np.ones((20, 1)), 8000, 0.05, skipped=1000), 0.05)


def test_noise_that_depends_on_the_state(uneven):
    x = np.linspace(-1.25, 1.35, 27)
    np.testing.assert_allclose(uneven.eps * uneven.diffusion_at(x)[:, 0, 0], variance(x), rtol=0.1)
    assert uneven.route == "occupancy" and failed(uneven) == [] and distance(uneven, GRID, UNEVEN) < 0.05
    assert len(uneven.wells()) == 2 and 4 < uneven.verdict.depth < 12
    np.testing.assert_allclose(uneven.flux(x), 0, atol=1e-6)
    assert "no independent test" in validation_states(uneven).account


def test_error_bars_hold_the_truth(uneven):
    x = np.linspace(-1.2, 1.4, 27)
    lower, upper = uneven.potential_interval(x)
    true = -uneven.eps * np.log(np.interp(x, GRID, UNEVEN) / UNEVEN.max())
    assert np.mean((lower - 1e-3 <= true) & (true <= upper + 1e-3)) > 0.7 and (upper - lower).max() < 0.8 * uneven.eps
    left = min(uneven.wells(), key=lambda well: well.position[0])
    share = UNEVEN[uneven.barriers()[0].position[0] > GRID].sum() / UNEVEN.sum()
    assert left.interval[0] < share < left.interval[1] < left.interval[0] + 0.2


def test_barriers_have_intervals(uneven):
    true = -uneven.eps * np.log(UNEVEN)
    for barrier in uneven.barriers():
        side = GRID * uneven.wells()[barrier.source].position[0] > 0
        lower, upper = barrier.interval
        miss = barrier.height - (true[np.abs(GRID) < 0.5].max() - true[side].min())
        assert lower < barrier.height < upper and abs(miss) < upper - lower < 0.6 * uneven.eps


def test_saving_and_loading(uneven, tmp_path):
    uneven.save(tmp_path / "land.npz")
    loaded, x = invdist.load(tmp_path / "land.npz"), np.linspace(-3, 3, 13)
    for query in ("log_prob", "diffusion_at", "flux", "potential_interval"):
        np.testing.assert_array_equal(getattr(loaded, query)(x), getattr(uneven, query)(x))
    assert (
        loaded.verdict == uneven.verdict
        and loaded.route == "occupancy"
        and loaded.validation_states.shape == (20_000, 1)
    )


def test_a_density_that_misses_the_data_is_told_so(uneven):
    data = Trajectories(0.9 * autoregression(20_000, 1), step=0.1)
    histograms = Histograms(Occupancy.of(data, box_of_data(data, None, False), 0))
    check = disagreement_check(histograms, uneven.density, torch.zeros(1), 0)
    assert not check.passed and check.name == DISAGREEMENT and check.part == "density"


def test_a_measured_double_well():
    random, x, path = np.random.default_rng(0), 1.0, []
    for _ in range(5000):
        path.append(x)
        for _ in range(10):
            x += 0.01 * (x - x**3) + 0.003**0.5 * random.normal()
    land = fit((np.array(path) + 0.17 * random.normal(size=5000)).round(4)[:, None], 0.1)
    np.testing.assert_allclose(sorted(well.position[0] for well in land.wells()), [-1, 1], atol=0.15)
    assert land.eps == pytest.approx(0.15, rel=0.2) and land.state_noise is None
    assert all(barrier.height == pytest.approx(0.25, rel=0.25) for barrier in land.barriers())
    assert DISAGREEMENT not in failed(land) and any("x1: 0.17" in note for note in land.notes)


def test_a_shallow_well_counts_once_the_data_show_it():
    """Two Gaussians 2.6 deviations apart have a ridge of 0.19 between them."""
    random = np.random.default_rng(0)
    states = (random.normal(size=60_000) + random.choice([-1.3, 1.3], 60_000))[:, None]
    np.testing.assert_allclose([well.probability for well in fit(states, 1.0).wells()], 0.5, atol=0.05)
    assert len(fit(states[:1000], 1.0).wells()) == 1


def test_an_angle_with_a_flux():
    """f = c/p carries the constant flux c, and leaves p as it is."""
    x = np.linspace(-np.pi, np.pi, 201)
    runs = euler(
        lambda x: 0.5 * np.sin(x) + 0.3 * np.exp(np.cos(x)), lambda x: 0.5, np.zeros((10, 1)), 5000, 0.05, skipped=200
    )
    land, density = fit(runs, 0.05, {"x1": (-np.pi, np.pi)}), np.exp(-np.cos(x))
    assert distance(land, x, density) < 0.04 and land.eps == pytest.approx(0.5, rel=0.03) and failed(land) == []
    assert len(land.wells()) == 1 and abs(land.wells()[0].position[0]) > np.pi - 0.2
    np.testing.assert_allclose(land.potential(x + 2 * np.pi), land.potential(x), atol=1e-9)
    assert land.flux(x).mean() == pytest.approx(0.3 / np.trapezoid(density, x), rel=0.15)


def test_a_natural_bound_becomes_a_wall():
    land, x = fit(np.abs(autoregression(50_000, 1, 0.98)), 0.02), np.linspace(0, 5, 501)
    assert land.box.walls.tolist() == [[True, False]] and land.potential(-0.01) == np.inf
    assert distance(land, x, scipy.stats.norm.pdf(x)) < 0.04 and len(land.wells()) == 1


def test_memory_spoils_the_dynamics_and_not_the_density():
    smoothed = scipy.signal.lfilter(np.ones(4) / 4, 1, autoregression(30_000, 1), axis=0)
    land, x = fit(smoothed, 0.1), np.linspace(-5, 5, 501)
    assert failed(land, "density") == [] and "memory in the noise" in failed(land, "dynamics")
    assert distance(land, x, scipy.stats.norm.pdf(x, scale=smoothed.std())) < 0.03 and not land.verdict.trusted


def test_drifting_or_biased_data_are_told_so():
    data = Trajectories(autoregression(10_000, 1) + np.linspace(0, 2, 10_000)[:, None], step=0.1)
    data.cautions.append("The column metad.bias grows.")
    land = invdist.fit(data, mode="noisy", resamples=0)
    assert {"drift of the data", "signs of a bias in the file"} <= set(failed(land, "density"))
    assert "metad.bias" in land.verdict.reasons[0] and not land.has_error_bars


@pytest.mark.parametrize("blank", [0, 0.25])
def test_data_that_rest_on_a_bound_have_no_probability_beyond_it(blank):
    random = np.random.default_rng(0)
    rain = np.where(autoregression(3000, 1, 0.3) > 0, random.gamma(0.7, 8, (3000, 1)), 0).round(1)
    land = fit(np.where(random.random((3000, 1)) < blank, np.nan, rain), 1.0, resamples=0)
    drawn = land.sample(20_000, seed=0)
    assert drawn.min() >= 0 and (drawn < 0.55).mean() == pytest.approx((rain < 0.55).mean(), abs=0.03)
    assert land.route == "occupancy" and "rest on a bound" in failed(land) and DISAGREEMENT not in failed(land)


def test_gaps_do_not_change_what_the_steps_pass_for():
    blank = np.random.default_rng(1).random((30_000, 1)) < 0.25
    white = Trajectories(np.where(blank, np.nan, autoregression(30_000, 1, 0.0) ** 2)[:3000], step=1)
    assert fit_noisy_drift(white, Session(), 0).fails("time step too coarse")
    assert failed(fit(np.where(blank, np.nan, autoregression(30_000, 1)), 0.1, resamples=0)) == []


def test_probability_beyond_a_crowded_end_of_the_data_is_seen():
    states = autoregression(20_000, 1, 0.5)
    clipped = Trajectories(states.clip(min=0), step=1)
    histograms = Histograms(Occupancy.of(clipped, box_of_data(clipped, None, False), 0))
    check = disagreement_check(histograms, fit(states, 1.0, resamples=0).density, torch.zeros(1), 0)
    assert check.value == pytest.approx(0.5, abs=0.05) and not check.passed


def test_beads_about_places_of_their_own():
    beads = autoregression(600, 18).T[..., None] + 30 * np.random.default_rng(0).normal(size=(18, 1, 1))
    with pytest.raises(InputError, match="from its own centre, with centre=True"):
        fit(beads, 0.1)
    land, x = invdist.fit(Trajectories(beads, step=0.1, centre=True), mode="noisy"), np.linspace(-5, 5, 501)
    assert distance(land, x, scipy.stats.norm.pdf(x)) < 0.04 and failed(land) == []


def test_a_ring_is_one_well():
    random = np.random.default_rng(0)
    points = (1 + 0.12 * random.normal(size=3000)) * np.exp(2j * np.pi * random.uniform(size=3000))
    (well,) = fit(np.column_stack([points.real, points.imag]), 1.0, resamples=0).wells()
    np.testing.assert_allclose(np.linalg.norm(well.orbit, axis=1), 1, atol=0.1)
    assert well.kind == "cycle"


def test_many_variables_with_memory():
    states = scipy.signal.lfilter(np.ones(3) / 3, 1, autoregression(12_000, 5, 0.7), axis=0)
    spread = states.std()
    states[:, 0] += np.where(np.arange(12_000) // 50 % 4, 2.5, -2.5)
    land = fit(states, 0.1, resamples=8)
    np.testing.assert_allclose([well.probability for well in land.wells()], [0.75, 0.25], atol=0.02)
    peak = np.log(0.75) - 5 * np.log(spread * (2 * np.pi) ** 0.5)
    assert land.log_prob([2.5, 0, 0, 0, 0]) == pytest.approx(peak, abs=0.15) and failed(land, "density") == []


def test_short_runs_from_scattered_starts_are_fitted_by_their_drift():
    starts = np.random.default_rng(1).uniform(-2, 2, (2000, 1))
    land = fit(euler(lambda x: x - x**3, variance, starts, 100, 0.01, substeps=2), 0.01)
    assert land.route != "occupancy" and distance(land, GRID, UNEVEN) < 0.08 and land.has_error_bars
    assert all(b.interval[0] < b.height - 0.01 * land.eps < b.interval[1] for b in land.barriers()) and land.barriers()
    x = np.linspace(-1.4, 1.4, 15)
    np.testing.assert_allclose(land.eps * land.diffusion_at(x)[:, 0, 0], variance(x), rtol=0.1)


def test_a_given_sigma_cannot_depend_on_the_state():
    with pytest.raises(InputError, match="leave out the constant sigma"):
        fit(autoregression(500, 1), 0.1, sigma=1.0, noise="state")


def test_an_interrupted_fit_resumes_where_it_stopped(tmp_path):
    class Watch(pl.Callback):
        def __init__(self, stop=None):
            self.stop, self.seen = stop, []

        def on_train_batch_start(self, trainer, objective, *_):
            self.seen.append((type(objective).__name__, objective.steps_done))
            if self.seen[-1] == self.stop:
                os.kill(os.getpid(), signal.SIGINT)

    data, options = Trajectories(np.sinh(autoregression(4000, 1)), step=0.1), Options("noisy", resamples=4)
    with pytest.raises(Interrupted):
        solve(data, options, Session(tmp_path, callbacks=[Watch(("OccupancyLikelihood", 3))]))
    resumed = solve(data, options, Session(tmp_path, callbacks=[watch := Watch()]))
    assert watch.seen[0] == ("OccupancyLikelihood", 4)
    finished = solve(data, options, Session(tmp_path, callbacks=[watch := Watch()]))
    whole, x = solve(data, options, Session()), np.linspace(-3, 3, 7)
    assert watch.seen == [] and whole.state_noise is not None
    for land in (resumed, finished):
        np.testing.assert_allclose(land.potential_interval(x), whole.potential_interval(x), atol=1e-9)
        np.testing.assert_allclose(land.diffusion_at(x), whole.diffusion_at(x), rtol=1e-9)


def test_tracks_that_are_mostly_measurement_noise_give_a_finite_noise():
    random = np.random.default_rng(0)
    sizes = np.geomspace(0.02, 1, 12)[:, None, None]
    runs = 50 * random.normal(size=(12, 1, 2)) + sizes * (0.3 * random.normal(size=(12, 150, 2)).cumsum(1))
    data = Trajectories(runs + sizes * random.normal(size=runs.shape), step=1.0)
    recorded = Recorded(data, None, box_of_data(data, None, False), False)
    fitted = fit_noisy_drift(data, Session(), 0)
    noise = fit_noise(fitted.residuals, fitted.data, recorded, Task(recorded, Options("noisy"), Session()))
    assert 0 < noise.eps < 1 and noise.sigma(data.states).isfinite().all()


def test_the_error_of_a_mean_is_the_scatter_of_the_data():
    rows, carry = 20_000, 0.9
    value, error = fit(autoregression(rows, 1, carry), -np.log(carry)).expectation(lambda x: np.c_[x, x**2])
    scatter = np.sqrt(np.array([(1 + carry) / (1 - carry), 2 * (1 + carry**2) / (1 - carry**2)]) / rows)
    assert error == pytest.approx(scatter, rel=0.4) and (np.abs(value - [0, 1]) < 3 * error).all()
