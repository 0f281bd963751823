"""The checks of coverage, of sampling and of recordings each fail on the fault that they are for, and only then."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import torch
from exact_landscapes import exact_landscape
from torch import nn

import invdist
from invdist import System, Trajectories
from invdist.density.error_bars import ErrorBars
from invdist.seeds import stream
from invdist.solvers.inputs import box_of_data, from_equations
from invdist.solvers.recordings.motion_checks import motion_checks
from invdist.solvers.recordings.occupancy_checks import Histograms, stationarity_checks
from invdist.trajectories.occupancy import Occupancy
from invdist.verdict.coverage import Coverage, scatter_check
from invdist.verdict.equation_checks import OUTSIDE, normalisation_check, plateau_check, simulation_checks

pytestmark = pytest.mark.filterwarnings("ignore::invdist.UntrustedWarning")


def bowl(domain=(-6, 6), centre=0.0, width=1.2):
    """dx = −x dt + sqrt(2) dW."""
    return exact_landscape(System.from_equations({"x": "-x"}, domain=domain), 1.0, lambda x: x**2 / 2, [centre], width)


def recording(rows, carry=0.9, runs=1):
    """Exact samples of that process, at the step −log(carry)."""
    kicks = np.random.default_rng(0).normal(size=(runs, rows + 200, 1)) * (1 - carry**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -carry], kicks, axis=1)[:, 200:]


def occupancy(states):
    data = Trajectories(states, step=-np.log(0.9))
    return Occupancy.of(data, box_of_data(data, None, False), 0)


def failed(checks):
    return {check.name for check in checks if not check.passed}


def test_a_density_that_reaches_beyond_its_data():
    coverage, land = Coverage(Trajectories(recording(5000), step=0.1), 0, None), bowl()
    within = land.density.sample(1000, stream(0)) / 2
    assert not failed([*coverage.checks(within), coverage.edge_check(within, land.box)])
    assert failed(coverage.checks(within + 4)) == {"unvisited share of the landscape"}
    assert failed([coverage.edge_check(6 * within, land.box)]) == {"share of the landscape at the data's edge"}


class Parabola(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.ones(1, dtype=torch.float64), requires_grad=False)

    def forward(self, x):
        return self.theta * x[:, 0] ** 2 / 2


@pytest.mark.parametrize(("scatter", "names"), [(0.01, set()), (0.1, {"scatter of V between resamples"})])
def test_resamples_that_disagree(scatter, names):
    density, tangents = bowl().density, scatter * torch.linspace(-1.7, 1.7, 12).double()[:, None]
    bars = ErrorBars(Parabola(), density.bottom, tangents)
    assert failed([scatter_check(density, bars, density.sample(200, stream(0)))]) == names


def test_a_proposal_that_misses_the_density():
    assert normalisation_check(bowl().density).passed
    assert failed([normalisation_check(bowl(centre=3, width=0.25).density)]) == {"standard error of log Z"}


@pytest.mark.parametrize(
    ("drift", "domain", "names"),
    [
        ("-x", (-6, 6), set()),
        ("-x", (-1.5, 1.5), {OUTSIDE}),
        ("-x + 12*(1 + tanh(9*(x - 8)))", (-6, 6), {"attractors beyond the edge"}),
    ],
)
def test_a_support_that_leaves_out_probability_or_an_attractor(drift, domain, names):
    system = System.from_equations({"x": drift}, domain=(-30, 30))
    sde, portrait, *_ = from_equations(system, system.box, "known", 1.0, 0).search
    assert failed(simulation_checks(bowl(domain).density, sde, portrait, stream(0))) == names


def test_recordings_that_are_too_short_or_do_not_mix():
    assert not failed(stationarity_checks(Histograms(occupancy(recording(20_000, runs=4)))))
    brief = failed(stationarity_checks(Histograms(occupancy(recording(400, carry=0.98)))))
    assert brief >= {"scatter of p between blocks of time", "correlation time over the recording's length"}
    apart = recording(20_000, runs=4) + np.arange(4)[:, None, None]
    assert "share of the variance between runs" in failed(stationarity_checks(Histograms(occupancy(apart))))


@pytest.mark.parametrize(("pace", "names"), [(1, set()), (0.25, {"disagreement of the motion with the data"})])
def test_a_process_with_the_right_density_and_the_wrong_clock(pace, names):
    land = bowl()
    sde = replace(land.sde("A test"), drift=lambda x: -pace * x, diffusion=pace * torch.eye(1).double(), graph=None)
    assert failed(motion_checks(land.density, sde, occupancy(recording(20_000)), torch.zeros(1), 0)) == names


def test_a_given_noise_that_the_data_do_not_have():
    data = Trajectories(recording(20_000), step=-np.log(0.9))
    lands = [invdist.fit(data, 1.0, mode="noisy", sigma=sigma, resamples=0) for sigma in (1.0, 1.3)]
    assert ["mismatch of the given noise" in land.verdict.failed for land in lands] == [False, True]


def test_a_recording_that_is_mostly_jitter():
    states = recording(30_000, carry=0.98) + 1.3 * np.random.default_rng(1).normal(size=(1, 30_000, 1))
    land = invdist.fit(Trajectories(states, step=0.02), mode="noisy", resamples=0)
    assert "jitter between rows" in land.verdict.failed and land.verdict.density_trusted


@pytest.mark.parametrize("level", [10.0, 1000.0])
def test_a_plateau_along_one_variable_is_found(level):
    system = System.from_equations({name: f"-{name}" for name in "xyzw"}, domain=(-9, 9))

    def potential(x, *others):
        return -torch.logaddexp(-(x**2) / 2, 0 * x - level) + sum(y**2 for y in others) / 2

    density = exact_landscape(system, 1.0, potential, [0] * 4, 1.2).density
    portrait = SimpleNamespace(slowest_rate=1.0)
    assert plateau_check(density, system.sde(1.0), portrait, stream(0)).passed == (level > 100)
