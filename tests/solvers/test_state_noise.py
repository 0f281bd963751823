"""The residual route with noise that depends on the state, angles and slanted walls, against exact answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn

import invdist
from invdist.box import Box
from invdist.dynamics.domain import MARGIN, explore, find_domain
from invdist.dynamics.natural_walls import with_natural_walls
from invdist.reference.grid import fits_a_grid
from invdist.sampling.truncated import Mixture
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.solvers.inputs import from_equations
from invdist.solvers.residual import training as residual
from invdist.solvers.supervision import Session
from invdist.verdict import equation_checks as verdict
from invdist.verdict.assessment import assess

System = invdist.System.from_equations
QUICK = {"tolerance": 1e-3, "width": 10, "retries": 0, "route": "residual"}
CIRCLE = {"domain": (0, math.tau), "periodic": ["x"]}


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    """Most of a small fit's time goes into drawing its points."""
    monkeypatch.setattr("invdist.objectives.posing.POOL", 12_000)


def solved(system, eps):
    """V without its verdict, on NumPy's states."""
    with torch.no_grad():
        sde, portrait = explore(system, eps, system.box or find_domain(system, eps, 0), MARGIN, 0)
        network = residual.solve_fast(sde, portrait, FastSettings(**QUICK), 0, Session()).network
    return lambda x: network(torch.from_numpy(x)).numpy()


def rrmse(potential, exact, x, eps):
    true = exact(*x.T) - exact(*x.T).min()
    x, true = x[true <= 20 * eps], true[true <= 20 * eps]
    return np.std(potential(x) - true) / np.sqrt(np.mean(true**2))


def uniform(lower, upper, dim=2):
    return np.random.default_rng(0).uniform(lower, upper, (4000, dim))


def test_a_beta_density_between_walls_that_nobody_declared():
    land = invdist.fit(System({"x": "0.15*(1 - x) - 5*x"}, sigma={"x": "sqrt(x*(1 - x))"}), eps=0.1, **QUICK)
    exact = scipy.stats.beta(1.5, 50)
    x = exact.ppf(np.linspace(1e-4, 1 - 1e-4, 200))
    assert land.log_prob(x) == pytest.approx(exact.logpdf(x), abs=5e-3)
    assert land.domain.tolist() == [[0, 1]] and land.verdict.trusted


def test_predator_and_prey_with_multiplicative_noise_and_no_domain():
    """V = x − log x + y − 0.7 log y, with D = diag(x², y²) and Q₁₂ = xy."""
    system = System({"x": "x*(2 - x - y)", "y": "y*(x - y - 0.2)"}, sigma={"x": "x", "y": "y"})
    exact = lambda x, y: x - np.log(x) + y - 0.7 * np.log(y)  # noqa: E731
    assert rrmse(solved(system, 0.1), exact, uniform(0.01, 5), 0.1) < 1e-3


def test_two_wells_on_a_circle_with_noise_that_varies_round_it():
    """The barrier of 12ε leaves the wells' levels to the balance, and one well lies on the seam."""
    drift = "-(1 + cos(x)/2)*(sin(2*x) + 0.05*sin(x)) - 0.08*sin(x)/2"
    potential = solved(System({"x": drift}, sigma={"x": "sqrt(1 + cos(x)/2)"}, **CIRCLE), 0.08)
    assert rrmse(potential, lambda x: -np.cos(2 * x) / 2 - 0.05 * np.cos(x), uniform(-7, 7, 1), 0.08) < 1e-3


def test_a_tilted_angle_has_a_density_on_the_circle_and_none_on_the_line():
    land = invdist.fit(System({"x": "0.5 - sin(x)"}, **CIRCLE), eps=0.5, **QUICK)
    assert np.exp(land.log_prob([0.456, 4.059, 0.456 - math.tau])) == pytest.approx([0.4645, 0.02159, 0.4645], rel=5e-3)
    # The mean velocity is 0.1756, and the entropy produced is that times the tilt, over ε.
    assert land.entropy_production().value == pytest.approx(0.1756, rel=0.01)
    assert land.verdict.trusted
    with pytest.raises(invdist.InputError, match="period 2π in x"):
        find_domain(System({"x": "0.5 - sin(x)"}), 0.5, 0)


def test_a_drift_that_presses_on_a_slanted_wall():
    system = System({"x": "0.8 - x", "y": "(0.6 - y)/4"}, sigma=[1, 0.5], domain=(0, 1), walls=True)
    system = system.with_box(replace(system.box, cuts=torch.tensor([[-1.0, -1, 1]]).double()))
    x = uniform(0, 1)
    assert rrmse(solved(system, 0.02), lambda x, y: ((x - 0.8) ** 2 + (y - 0.6) ** 2) / 2, x[x.sum(1) < 1], 0.02) < 1e-3
    assert not fits_a_grid(system)


def test_a_steady_pull_to_a_wall_finds_its_domain():
    potential = solved(System({"x": "-0.1"}, walls="lower"), 0.005)
    assert rrmse(potential, lambda x: 0.1 * x, uniform(0, 0.9, 1), 0.005) < 1e-3


def test_no_drift_between_walls_is_flat_and_trusted():
    land = invdist.fit(System({"x": "0"}, domain=(0, 1), walls=True), eps=0.1, **QUICK)
    assert land.log_prob(np.linspace(0, 1, 11)) == pytest.approx(0, abs=2e-3)
    assert land.verdict.trusted


def test_a_rotation_is_a_cycle_with_its_period():
    system = System({"x": "1.25 - sin(x)"}, **CIRCLE)
    (cycle,) = explore(system, 0.1, system.box, MARGIN, 0)[1].attractors
    assert cycle.kind == "cycle" and cycle.rate == pytest.approx(0.75 / math.tau, rel=0.1)
    assert cycle.orbit.sort(0).values.diff(dim=0).max() < 0.05 and not fits_a_grid(system)


@pytest.mark.parametrize(
    ("drift", "sigma", "ends"),
    [
        ("x*(1 - x)", "x", [0, math.inf]),
        ("-x", "sqrt(4 - x^2)", [-2, 2]),
        ("20 - x", "sqrt(x - 7.5)", [7.5, math.inf]),
        ("-1 - x", "x", [-math.inf, math.inf]),  # The drift carries it through the zero of the noise.
        ("-x", "1 + x^2", [-math.inf, math.inf]),
    ],
)
def test_walls_are_found_where_the_noise_vanishes_and_the_drift_holds(drift, sigma, ends):
    system = System({"x": drift}, sigma={"x": sigma})
    space = with_natural_walls(system, 0.1)
    assert [float(space.lower), float(space.upper)] == ends and not fits_a_grid(system)


def test_a_domain_that_such_a_wall_divides_is_refused():
    with pytest.raises(invdist.InputError, match="never gets across"):
        with_natural_walls(System({"x": "x - x^3"}, sigma={"x": "x"}, domain=(-2, 2)), 0.1)


def test_a_gaussian_on_the_seam_is_drawn_whole():
    one = torch.ones(1, dtype=torch.float64)
    circle = Box(0 * one, math.tau * one, torch.zeros(1, 2, dtype=torch.bool), torch.tensor([True]))
    mixture = Mixture(0.1 * one[None], 0.3 * one[None, None], one, circle)
    x = mixture.sample(4096, stream(0))
    assert (x > math.pi).double().mean() == pytest.approx(scipy.stats.norm.cdf(-1 / 3), abs=1e-3)
    assert mixture.log_density(x).numpy() == pytest.approx(
        scipy.stats.norm(0, 0.3).logpdf(circle.shortest(x - 0.1)[:, 0])
    )


class Given(nn.Module):
    def __init__(self, potential):
        super().__init__()
        self.forward = lambda x: potential(x[:, 0].clamp(min=1e-12))


@pytest.mark.parametrize(
    ("drift", "potential", "fault"),
    [
        ("0.3 - x", lambda x: x - 0.3 * x.log(), verdict.RESIDUAL),  # It leaves out ε div D.
        ("x*(0.8 - x)", lambda x: x * (x / 2 - 0.8) + 0.1 * x.log(), verdict.COLLAPSE),  # Exact, but not integrable.
        ("0.3 - x", lambda x: x - 0.2 * x.log() - 0.25 * (1 + 1e-4 / x).log(), verdict.FROM_WALL),
    ],
)
def test_the_verdict_sees_the_faults_of_such_noise(drift, potential, fault, monkeypatch):
    monkeypatch.setattr("invdist.solvers.problem.refuse_absorption", lambda *_: None)  # It would come first.
    system = System({"x": drift}, sigma={"x": "sqrt(x)"}, domain=(0, 3), walls="lower")
    problem = from_equations(system, system.box, "known", 0.1, 0)
    checks = assess(problem, Given(potential), problem.search.sde.region, 0).verdict.checks
    assert fault in {check.name for check in checks if not check.passed}
    assert not any(math.isnan(check.value) for check in checks)
