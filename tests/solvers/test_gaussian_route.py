"""The Gaussian route against exact landscapes, its order in ε, and its checks against planted faults."""

import numpy as np
import pytest
import torch

import invdist
from invdist import FitError, System
from invdist.series.expansion import Expansion
from invdist.series.polynomials import series_of
from invdist.settings.options import Options
from invdist.solvers.gaussian.route import FLUX, OTHERS, Gaussian
from invdist.solvers.inputs import from_equations
from invdist.solvers.supervision import Session
from invdist.systems.expressions.program import Program

SLOPES = {"Vx": "x + 0.3*y^2 + x^3 + sin(x)^2", "Vy": "2*y + 0.6*x*y + y^3"}


def rotating(stiffness=1.0):
    equations = {"x": "-Vx + 2*Vy", "y": f"-{stiffness}*Vy - 2*Vx"}
    return System.from_equations(equations, functions=SLOPES, sigma=[1, stiffness**0.5], initial=[0, 0])


def rotating_potential(states):
    x, y = states.T
    return x**2 / 2 + 0.3 * x * y**2 + x**4 / 4 + x / 2 - (2 * x).sin() / 4 + y**2 + y**4 / 4


def route_of(system, eps):
    return Gaussian(from_equations(system, system.box, "known", eps, 0), Options(), Session())


def worst_error(potential, exact, depth):
    """Of V on a shell about `depth` ε up, as a share of that."""
    normal = torch.randn(200, potential.dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = potential.states(torch.cat([0 * normal[:1], (2 * depth) ** 0.5 * normal / normal.norm(dim=1, keepdim=True)]))[0]
    errors = potential(x) - exact(x)
    return float((errors - errors[0]).abs().max() / potential.eps / depth)


def test_taylor_series_of_every_kind_of_operation():
    text = "exp(x)*tanh(y)/(1 + x^2) + x^y + sqrt(y)*erf(x) + atan2(x, y) + lgamma(y) + asin(x) + log(y)^2.3"
    text += " + if(x > 0, abs(x - y), 1) + max(x, y)*mod(7*y, x)"
    graph, series = System.from_equations({"x": text, "y": "-y"}).graph, series_of(2, 6)
    inputs = series.padded(np.array([[0.4, 1, 0], [1.7, 0, 1]]))
    terms, step = series.of_graph(graph, list(inputs), 6)[0], np.array([0.003, -0.002])
    value = sum(term * step[list(each)].prod() for term, (each, _) in zip(terms, series.terms, strict=True))
    assert value == pytest.approx(Program(graph)(torch.tensor(inputs[:, 0] + step)[None])[0, 0].item(), abs=1e-12)


@pytest.mark.parametrize("stiffness", [1.0, 1e6])
def test_each_degree_gains_a_root_of_eps(stiffness):
    def errors(eps):
        route = route_of(rotating(stiffness), eps)
        series = Expansion(route.problem.sde, route.linear, 4, np.zeros(2))
        return np.array([worst_error(series.potential(degree), rotating_potential, 5) for degree in (2, 3, 4)])

    np.testing.assert_allclose(np.log10(errors(1e-3) / errors(1e-5)), [1, 2, 3], atol=0.1)


@pytest.mark.parametrize(
    ("equations", "settings", "eps", "exact"),
    [
        ({"x": "1 - x"}, {"sigma": "sqrt((1 + x)/2)"}, 0.03, lambda x: 2 * x - 3.97 * (1 + x).log()),
        ({"x": "x*(1 - x)"}, {"sigma": "x", "calculus": "stratonovich"}, 0.01, lambda x: x - 0.99 * x.log()),
    ],
)
def test_skewed_wells_with_noise_of_their_own(equations, settings, eps, exact):
    land = invdist.fit(System.from_equations(equations, walls="lower", **settings), eps, route="gaussian")
    assert land.verdict.trusted and land.verdict.depth == 20
    assert worst_error(land.density.network, lambda x: exact(x[:, 0]), 20) < 1e-5


def test_a_stiff_network_has_its_poisson_law_and_its_sensitivities(network, tmp_path):
    reactions = [("> A", "supply"), ("A >", "A"), ("A = B", "1e6*(A - B/2)"), ("B = C", "k*B - C")]
    system = network({"A": 0, "B": 0, "C": 0}, reactions, parameters={"supply": 1, "k": 3}, noise="chemical")
    invdist.fit(system, 0.01).save(tmp_path / "land.npz")
    land, means = invdist.load(tmp_path / "land.npz"), np.array([1, 2, 6])
    assert (land.route, land.verdict.trusted, land.verdict.depth, len(land.wells())) == ("gaussian", True, 20, 1)
    # The Langevin equation of a linear network has the first two moments of the reactions themselves.
    np.testing.assert_allclose(land.expectation(lambda x: x).value, means, rtol=2e-4)
    np.testing.assert_allclose(land.expectation(lambda x: (x - means) ** 2).value, 0.01 * means, rtol=0.005)
    found = land.sensitivity("mean", "C")
    for name, exact in {"supply": 6, "k": 6, "in_C": 0, "eps": 0}.items():
        assert abs(found[name].value - exact) < max(4 * found[name].error, 1e-6) < 0.02


def test_a_python_drift_in_many_variables_gets_the_plain_gaussian():
    matrix = torch.eye(60).double().roll(1, 0) / 2 - torch.eye(60)
    land = invdist.fit(System(lambda x: x @ matrix.T, (-5, 5), names=[f"x{k}" for k in range(60)]), 0.1)
    x = torch.from_numpy(land.sample(50))
    assert land.route == "gaussian" and land.verdict.trusted
    np.testing.assert_allclose(land.potential(x), -((x @ matrix) * x).sum(1) / 2, rtol=1e-8)


@pytest.mark.parametrize(("stiffness", "fault"), [(1.0, "mean"), (1e6, "spread"), (1e6, "truncation")])
def test_the_flux_measures_a_planted_error(stiffness, fault):
    route = route_of(rotating(stiffness), 0.008)
    potential = route.expansion.potential(2 if fault == "truncation" else 8)
    if fault == "mean":
        potential.mean[0] += 0.2 * potential.spread[0]
    elif fault == "spread":
        potential.spread[0] *= 1.03
    verdict = route.checks(route.candidate(potential))
    assert verdict.failed == {FLUX}
    assert 0.7 < verdict.checks[0].value / worst_error(potential, rotating_potential, verdict.depth) < 2


def test_a_wall_that_turns_the_flux_limits_the_depth():
    """The Gaussian solves the equation everywhere, but its flux crosses the wall."""

    def verdict(wall):
        equations = {"x": "-x + 3*y", "y": "-y - 3*x"}
        system = System.from_equations(equations, domain={"x": (wall, 9), "y": (-9, 9)}, walls={"x": "lower"})
        route = route_of(system, 1.0)
        return route.checks(route.fit(0))

    near, middling, far = map(verdict, (-1.5, -5, -12))
    assert near.failed == {FLUX} and middling.trusted and 5 <= middling.depth < far.depth == 20


@pytest.mark.parametrize(
    ("x", "y", "settings"),
    [
        ("-x*(x - 40)*(x - 50)/2000", "-1e5*(y - x)", {}),  # A far well.
        ("-x*(x^2 + y^2 - 9)*(x^2 + y^2 - 16)/144 - y", "-y*(x^2 + y^2 - 9)*(x^2 + y^2 - 16)/144 + x", {}),  # A cycle.
        ("-x + x^3/1e4", "-y", {}),  # An escape.
        (
            "-x - 200*(x - 2)*exp(-((x - 2)^2 + y^2 + z^2)/0.02)",  # A pit that is as deep as the well.
            "-y - 200*y*exp(-((x - 2)^2 + y^2 + z^2)/0.02)",
            {"domain": (-3, 3)},
        ),
    ],
)
def test_it_is_never_trusted_beside_another_attractor(x, y, settings):
    z = "-z - 200*z*exp(-((x - 2)^2 + y^2 + z^2)/0.02)" if settings else "-z"
    route = route_of(System.from_equations({"x": x, "y": y, "z": z}, initial=0, **settings), 1e-3)
    assert not route.suits() and route.checks(route.fit(0)).failed == {OTHERS}


def test_without_a_stable_rest_point_it_says_so():
    cycle = System.from_equations({"x": "y", "y": "(1 - x^2)*y - x"}, initial=[1, 1])
    with pytest.raises(FitError, match="needs a stable rest point"):
        invdist.fit(cycle, 0.01, route="gaussian")


def test_a_network_too_large_for_a_series_is_skewed_as_counts_are():
    """Each species has p ∝ (1 + x)^(4/ε − 1) exp(−2x/ε), whose mean is 1 and whose third cumulant is ε²."""
    names, eps = [f"x{k}" for k in range(70)], 2e-3
    equations, sigma = {x: f"1 - {x}" for x in names}, {x: f"sqrt((1 + {x})/2)" for x in names}
    system = System.from_equations(equations, sigma=sigma, walls="lower", initial=[1.0] * len(names))
    land = invdist.fit(system, eps, route="gaussian")
    x = np.ones((2, len(names)))
    x[:, 0] += np.array([-5, 5]) * eps**0.5
    exact = 2 * x[:, 0] / eps - (4 / eps - 1) * np.log1p(x[:, 0])
    assert land.verdict.trusted and land.density.network.degree == 2
    assert np.diff(land.potential(x))[0] / eps == pytest.approx(np.diff(exact)[0], abs=0.15) and np.diff(exact) < -1
    assert np.mean(land.expectation(lambda x: x).value) == pytest.approx(1, abs=0.003 * eps**0.5)


def test_a_variable_that_is_slower_than_rounding_keeps_its_variance():
    """Each has a Poisson law's variance, though the rates lie fifteen powers of ten apart."""
    equations = {"a": "1e7*(1 - a)", "b": "2 - b", "c": "1e-8*(3*a - c)"}
    system = System.from_equations(equations, sigma=[1e7**0.5, 2**0.5, 3e-8**0.5], initial=[1, 2, 3])
    land = invdist.fit(system, 1e-3)
    variances = land.expectation(lambda x: (x - [1, 2, 3]) ** 2).value
    assert land.route == "gaussian" and variances == pytest.approx([1e-3, 2e-3, 3e-3], rel=0.02)
