"""The mesh route, against exact landscapes. f = −(D + Q)∇V + ε div(D + Q) has the landscape V."""

import numpy as np
import pytest
import scipy.stats
import torch
from scipy.integrate import quad

import invdist
from invdist import FitError, InputError, System, UntrustedWarning
from invdist.density.on_mesh import MeshDensity
from invdist.fitting import solve
from invdist.meshes.poles import has_pole
from invdist.meshes.solver import MeshSolver
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.solvers.mesh import checks, refinement
from invdist.solvers.supervision import Session

SLOPES = {"Vx": "x^3 - x + tilt + 0.3*y*cos(x)", "Vy": "y + 0.3*sin(x)"}


def quartic(x, tilt=0.0):
    return x**4 / 4 - x**2 / 2 + tilt * x


def twisted(x, y):
    return quartic(x, 0.02) + y**2 / 2 + 0.3 * y * np.sin(x)


def rotating(**settings):
    return System.from_equations({"x": "-Vx + 2*Vy", "y": "-Vy - 2*Vx"}, {"tilt": 0.02}, SLOPES, **settings)


def error(land, exact):
    """The paper's rRMSE."""
    x = land.box.uniform(20_000, torch.Generator().manual_seed(0))
    x = x[land.box.contains(x)].numpy()
    true = exact(*x.T) - exact(*x.T).min()
    x, true = x[true <= 20 * land.eps], true[true <= 20 * land.eps]
    found = land.potential(x)
    return np.linalg.norm(found - found.min() - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def land():
    return invdist.fit(rotating(domain=[-2, 2]), 0.05)


KINDS = {
    "hot": ({"x": "x - x^3"}, {}, 100, quartic),
    "heavy tail": ({"x": "1 - x"}, {"sigma": "x", "walls": "lower"}, 0.4, lambda x: 1.8 * np.log(x) + 1 / x),
    "jump": ({"x": "-sign(x - 0.3) - x"}, {}, 0.2, lambda x: abs(x - 0.3) + x**2 / 2),
    "walls": (
        {"x": "-1 - y/2 + x", "y": "0.3 - x/2 - y"},
        {"domain": [0, 1], "walls": True},
        0.1,
        lambda x, y: x + x * y / 2 - x**2 / 2 + y**2 / 2 - 0.3 * y,
    ),
    "angle, with noise on the velocity": (
        {"a": "v", "v": "-sin(a) - v/4"},
        {"periodic": ["a"], "sigma": {"a": 0, "v": 0.5}},
        0.1,
        lambda a, v: v**2 / 2 - np.cos(a),
    ),
    "inertia": (
        {"x": "v", "v": "x - x^3 - 0.1 - v/2"},
        {"domain": [-2.5, 2.5], "sigma": {"x": 0, "v": 0.5**0.5}},
        0.1,
        lambda x, v: quartic(x, 0.1) + v**2 / 2,
    ),
    "correlated noise": (
        {"x": "-x^3 - 0.1*sinh(y)", "y": "-1.1*x^3 - sinh(y)"},
        {"sigma": [[1, 0], [0.6, 0.8]]},
        0.05,
        lambda x, y: x**4 / 4 + np.cosh(y),
    ),
    "noise that vanishes on walls": (
        {"x": "0.15 - x", "y": "1 - y"},
        {"sigma": {"x": "sqrt(x)", "y": "sqrt(y)"}, "walls": "lower"},
        0.2,
        lambda x, y: x + y + 0.05 * np.log(x) - 0.8 * np.log(y),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_exact_landscapes(kind):
    equations, settings, eps, exact = KINDS[kind]
    land = invdist.fit(System.from_equations(equations, **settings), eps)
    assert land.route == "mesh" and land.verdict.trusted
    assert error(land, exact) < 1e-4


def test_a_slanted_wall():
    """Three amounts with a fixed total exchange in detailed balance. D⁻¹ f is then a gradient."""
    equations = {"a": "b - a", "b": "a - b + c - b", "c": "b - c"}
    sigma, initial = [[1, 0], [-1, 1], [0, -1]], {"a": 0.3, "b": 0.3, "c": 0.4}
    land = invdist.fit(System.from_equations(equations, sigma=sigma, initial=initial, walls="lower"), 0.05)
    assert len(land.box.cuts) == 1 and land.route == "mesh"
    assert error(land, lambda x, y: (x**2 + y**2 + (1 - x - y) ** 2) / 2) < 1e-4
    assert land.sample(20_000, 0).mean(0) == pytest.approx([1 / 3, 1 / 3], abs=0.005)


def test_three_angles():
    equations = {k: f"1 + sin({i} - {k}) + sin({j} - {k})" for k, i, j in ("abc", "bca", "cab")}
    land = invdist.fit(System.from_equations(equations, periodic=True), 0.4, effort=0.3)
    assert land.route == "mesh" and error(land, lambda a, b, c: -np.cos(a - b) - np.cos(b - c) - np.cos(a - c)) < 1e-3


def test_a_density_that_is_infinite_on_its_wall():
    land = invdist.fit(System.from_equations({"v": "0.5*(0.04 - v)"}, sigma="1.1*sqrt(v)", walls="lower"), 0.5)
    exact, x = scipy.stats.gamma(0.02 / 0.605, scale=1.21), np.array([1e-60, 1e-9, 0.01, 5])
    assert land.log_prob(x) == pytest.approx(exact.logpdf(x), abs=1e-6)
    assert land.expectation(lambda x: x[:, 0]).value == pytest.approx(0.04, rel=1e-6)
    assert scipy.stats.kstest(land.sample(5000, 0)[:, 0], exact.cdf).pvalue > 0.01


def test_a_heavy_tail_is_in_its_moments():
    land = invdist.fit(System.from_equations({"x": "-4*x/(1 + x^2)"}), 1)
    assert land.expectation(lambda x: x[:, 0] ** 2).value == pytest.approx(1, abs=1e-4)
    with pytest.warns(UntrustedWarning, match="tail"):
        land.expectation(lambda x: x[:, 0] ** 4)


def test_a_narrow_distant_well_is_weighed():
    land = invdist.fit(System.from_equations({"x": "-x - 20*(x - 5)/0.09*exp(-(x - 5)^2/0.18)"}), 0.5)

    def mass(*ends):
        return quad(lambda x: np.exp(-(x**2) + 40 * np.exp(-((x - 5) ** 2) / 0.18)), *ends)[0]

    ridge = land.barriers()[0].position[0]
    low, high = land.wells()[1].interval
    assert low < mass(-8, ridge) / (mass(-8, ridge) + mass(ridge, 7)) < high < 1.001 * low


def test_the_weights_of_wells_100_eps_deep():
    land = invdist.fit(rotating(domain=[-2, 2]), 0.003)
    x = np.linspace(-2, 2, 40_001)
    heights = quartic(x, 0.02) - 0.045 * np.sin(x) ** 2  # Along the valley, as y is Gaussian around it.
    masses, ridge = np.exp((heights.min() - heights) / 0.003), heights[abs(x) < 0.5].max()
    low, high = land.wells()[1].interval
    assert low < masses[x > 0].sum() / masses.sum() < high < 1.01 * low
    low, high = land.barriers()[0].interval
    assert low < ridge - heights.min() < high < low + 0.01 * 0.003


def test_queries_are_as_exact_as_the_mesh(land):
    x = np.linspace(-3, 3, 60_001)
    marginal = np.exp(-(quartic(x, 0.02) - 0.045 * np.sin(x) ** 2) / 0.05)
    total = marginal.sum() * 1e-4
    assert land.log_prob([0.3, 0.1]) == pytest.approx(
        -twisted(0.3, 0.1) / 0.05 - np.log(total * np.sqrt(0.1 * np.pi)), abs=1e-4
    )
    assert land.expectation(lambda x: x[:, 0]).value == pytest.approx(np.average(x, weights=marginal), abs=1e-4)
    found = land.expectation(lambda x: x[:, 0] > 0.87005)
    assert abs(found.value - np.average(x > 0.87005, weights=marginal)) < 3 * found.error < 1e-3
    bins = (marginal[13_000:47_000] + marginal[13_001:47_001]).reshape(20, -1).mean(1) / 2 / total
    assert land.marginal("x", bins=20, range=[(-1.7, 1.7)]).density == pytest.approx(bins, rel=1e-3)
    assert (
        scipy.stats.kstest(
            land.sample(20_000, 0)[:, 0], lambda y: np.interp(y, x, marginal.cumsum() / marginal.sum())
        ).pvalue
        > 0.01
    )


def test_it_is_saved_whole_and_differentiable(land, tmp_path):
    land.save(tmp_path / "land.npz")
    loaded, x = invdist.load(tmp_path / "land.npz"), torch.tensor([[0.3, 0.1]], dtype=torch.float64, requires_grad=True)
    assert isinstance(loaded.density, MeshDensity) and loaded.wells()[1].interval == land.wells()[1].interval
    (slopes,) = torch.autograd.grad(loaded.potential(x).sum(), x)
    assert slopes[0].tolist() == pytest.approx([-0.253 + 0.03 * np.cos(0.3), 0.1 + 0.3 * np.sin(0.3)], abs=1e-5)


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (lambda x, u: 0.15 * u, checks.LEVELS),  # Too cold.
        (lambda x, u: 0.3 * np.tanh(4 * x[:, 0]), checks.PLANES),  # One well too heavy.
        (lambda x, u: 2 * x[:, 1] * (x[:, 1] > 0.9), checks.PLANES),  # A tail too light.
    ],
)
def test_the_flux_checks_catch_planted_faults(land, fault, name):
    network = land.density.network
    spoilt = type(network)(**network.shape())
    spoilt.load_state_dict(network.state_dict())
    u = network.on_axes(network.grid.axes)
    spoilt.theta.data = network.through(u + fault(network.grid.points, u))
    density = MeshDensity.of(spoilt, land.density.support, land.density.bottom)
    assert name in [check.name for check in checks.flux_checks(density, land.sde("test"), 20) if not check.passed]


def test_a_mesh_that_is_too_coarse_is_not_trusted(monkeypatch):
    monkeypatch.setitem(refinement.NODES, 1, (12, 30, 30))
    with pytest.warns(UntrustedWarning, match="between two meshes"):
        land = invdist.fit(System.from_equations({"x": "-x + 3*sin(5*x)"}), 0.1, route="mesh")
    assert {checks.MESHES, checks.WEIGHTS} <= land.verdict.failed


def test_a_tail_that_a_pole_cuts_is_not_trusted():
    with pytest.warns(UntrustedWarning, match=checks.EDGE[1:]):
        invdist.fit(System.from_equations({"x": "-x + 0.01/(x + 2)^2"}, domain=[-1, 1]), 1, route="mesh")


def test_poles_are_told_from_steep_drifts():
    bounds = np.array([[0.0, 8.0]])
    assert has_pole(lambda x: 1 / (1.03 + x), bounds, 0, 0, -2) and not has_pole(np.exp, bounds, 0, 8, 40)


def test_an_interrupted_refinement_resumes_to_the_same_result(tmp_path, monkeypatch):
    system, options = System.from_equations({"x": "x - x^3"}, domain=[-2, 2]), Options(None, 0.1, 0, FastSettings())
    whole, refined = solve(system, options, Session()), MeshSolver.refined
    monkeypatch.setattr("invdist.solvers.supervision.CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(MeshSolver, "refined", lambda self, last, n: refined(self, last, n) if n < 2000 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solve(system, options, Session(tmp_path))
    monkeypatch.setattr(MeshSolver, "refined", lambda self, last, n: refined(self, last, n) if n > 2000 else 1 / 0)
    assert torch.equal(solve(system, options, Session(tmp_path)).density.network.theta, whole.density.network.theta)


def test_what_a_mesh_cannot_do_is_refused():
    with pytest.raises(InputError, match="at most 3 variables"):
        invdist.fit(System.from_equations({name: f"-{name}" for name in "abcd"}), 0.1, route="mesh")
    with pytest.raises(FitError, match="noise has a jump"):
        system = System.from_equations({"x": "-x", "y": "-y"}, sigma={"x": "2 + sign(x)", "y": 1}, domain=[-2, 2])
        invdist.fit(system, 0.1, route="mesh")


def test_a_python_drift():
    system = System(
        lambda x: np.stack([x[:, 0] - x[:, 0] ** 3 + x[:, 1], x[:, 0] - x[:, 0] ** 3 - x[:, 1]], 1), [(-2, 2)] * 2
    )
    land = invdist.fit(system, 0.05, route="mesh")
    assert error(land, lambda x, y: quartic(x) + y**2 / 2) < 1e-4


def test_a_fitted_drift():
    system = System.from_equations({"x": "x - x^3 - 0.1"}, domain=(-2.2, 2.2))
    land = invdist.fit(system, 0.1, mode="trajectory", route="mesh", data={"trajectories": 60})
    assert error(land, lambda x: quartic(x, 0.1)) < 5e-3
