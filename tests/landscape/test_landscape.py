"""What can be asked of a landscape, against closed forms; and its files."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
import torch
from exact_landscapes import exact_landscape

import invdist
from invdist.report.page import report_page

EPS = 0.1
CHAIN = -np.eye(10) + 1.5 * np.eye(10, k=1)
COVARIANCE = scipy.linalg.solve_continuous_lyapunov(CHAIN, -2 * EPS * np.eye(10))


@pytest.fixture(scope="module")
def linear():
    return invdist.fit(invdist.System(lambda x: x @ torch.from_numpy(CHAIN).T, domain=[(-40, 40)] * 10), eps=EPS)


@pytest.fixture(scope="module")
def wells():
    """V = (x² − 1)²/4 + x/10 + y²/2, with a rotation along its contours."""
    functions = {"slope": "x^3 - x + 0.1"}
    system = invdist.System.from_equations({"x": "-slope + y/2", "y": "-y - slope/2"}, {}, functions, domain=(-3, 3))
    return invdist.fit(system, eps=EPS, tolerance=3e-4)


def height(x):
    return (x**2 - 1) ** 2 / 4 + x / 10


def test_a_gaussian_is_normalised_and_sampled(linear):
    exact = scipy.stats.multivariate_normal(cov=COVARIANCE, seed=0)
    x = exact.rvs(500)
    assert np.abs(linear.log_prob(x) - exact.logpdf(x)).max() < 0.02
    sampled = np.cov(linear.sample(100_000, seed=0).T)
    assert np.linalg.norm(sampled - COVARIANCE) < 0.02 * np.linalg.norm(COVARIANCE)
    mean = linear.expectation(lambda x: x[:, 0] ** 2)
    assert abs(mean.value - COVARIANCE[0, 0]) < 4 * mean.error < 0.05 * COVARIANCE[0, 0]


def test_flux_and_entropy_production_of_a_linear_system(linear):
    rotation = CHAIN + EPS * np.linalg.inv(COVARIANCE)
    x = linear.sample(20, seed=1)
    np.testing.assert_allclose(linear.flux(x) / np.exp(linear.log_prob(x))[:, None], x @ rotation.T, atol=1e-4)
    exact = np.trace(rotation @ COVARIANCE @ rotation.T) / EPS
    assert linear.entropy_production().value == pytest.approx(exact, rel=0.02)


def test_a_gradient_system_produces_no_entropy():
    land = invdist.fit(invdist.System.from_equations({"x": "x - x^3"}, domain=(-3, 3)), eps=EPS)
    assert land.entropy_production().value < 1e-6


def test_marginals(linear):
    for axis, variance in (("x3", COVARIANCE[2, 2]), ("PC1", np.linalg.eigvalsh(COVARIANCE)[-1])):
        found = linear.marginal(axis, bins=30)
        exact = scipy.stats.norm(0, variance**0.5).pdf(found.centres[0])
        assert np.abs(found.density - exact).max() < 0.05 * exact.max()
    with pytest.raises(invdist.InputError, match="no axis"):
        linear.marginal("z")


@pytest.mark.parametrize("width", [8, 15, 30, 60])
def test_a_well_that_is_narrower_than_a_bin_stays_in_its_bin(width):
    system = invdist.System.from_equations({"x": "-x"}, domain=(-700, 700))
    land = exact_landscape(system, 1.0, lambda x: x**2 / 2, [[0]], 1.5)
    found = land.marginal("x", bins=21, range=(0.3 - 10.5 * width, 0.3 + 10.5 * width))
    exact = np.diff(scipy.stats.norm.cdf(np.linspace(*found.frame[0], 22))) / width
    assert (np.abs(found.density - exact) < 4 * found.error + 1e-7).all()
    assert np.abs(found.density - exact).sum() * width < 0.01


@pytest.mark.parametrize("route", ["mesh", "residual"])
@pytest.mark.parametrize("ends", [(-np.pi, np.pi), (-9, 12)])
def test_the_marginal_of_an_angle_wraps(route, ends):
    land = invdist.fit(invdist.System.from_equations({"x": "-sin(x - 4)"}, periodic=["x"]), 0.5, route=route)
    found = land.marginal("x", range=ends, bins=12)
    exact = np.diff(scipy.stats.vonmises(2, loc=4).cdf(np.linspace(*ends, 13))) * 12 / np.ptp(ends)
    assert (np.abs(found.density - exact) < 3 * found.error).all()


@pytest.mark.parametrize(("dim", "ends"), [(1, (-0.0101, 0.1)), (4, (0, 0.12)), (4, (0.01, 0.01001))])
def test_a_marginal_beside_a_wall_or_with_few_draws_has_honest_errors(dim, ends):
    equations = {"x": "-1"} | {f"y{k}": f"-y{k}" for k in range(1, dim)}
    system = invdist.System.from_equations(equations, domain=[(0, 1)] + [(-1, 1)] * (dim - 1), walls=True)
    land = exact_landscape(system, 0.01, lambda x, *y: x + sum(u**2 for u in y) / 2, [[0] * dim], 0.1)
    found = land.marginal("x", range=ends, bins=(bins := 11 if dim == 1 else 60))
    exact = np.diff(scipy.stats.expon(0, 0.01).cdf(np.linspace(*ends, bins + 1))) * bins / np.ptp(ends)
    assert (np.abs(found.density - exact) <= 5 * found.error + 1e-9).all()


def test_wells_barriers_and_weights(wells):
    left, saddle, right = np.sort(np.roots([1, 0, -1, 0.1]))
    masses = [
        scipy.integrate.quad(lambda x: np.exp(-height(x) / EPS), *ends)[0] for ends in ((-3, saddle), (saddle, 3))
    ]
    first, second = wells.wells()
    np.testing.assert_allclose([first.position, second.position], [[left, 0], [right, 0]], atol=1e-3)
    np.testing.assert_allclose([a.position for a in wells.attractors()], [[left, 0], [right, 0]], atol=1e-6)
    np.testing.assert_allclose(wells.drift_saddles(), [[saddle, 0]], atol=1e-6)
    assert second.depth == pytest.approx(height(right) - height(left), abs=1e-3)
    assert first.probability == pytest.approx(masses[0] / sum(masses), abs=0.01)
    assert (wells.sample(20_000, seed=0)[:, 0] < saddle).mean() == pytest.approx(masses[0] / sum(masses), abs=0.01)
    heights = [barrier.height for barrier in wells.barriers()]
    assert heights == pytest.approx([height(saddle) - height(left), height(saddle) - height(right)], abs=1e-3)


def test_the_transition_path_has_the_least_action(wells):
    """Freidlin and Wentzell's action of the best path is the barrier. The straight line's is 6% more."""
    path = wells.transition_path(0, 1)
    steps, (x, y) = np.diff(path, axis=0), (path[1:] + path[:-1]).T / 2
    drift = np.stack([-(x**3 - x + 0.1) + y / 2, -y - (x**3 - x + 0.1) / 2], 1)
    action = (np.linalg.norm(steps, axis=1) * np.linalg.norm(drift, axis=1) - (steps * drift).sum(1)).sum() / 2
    assert action == pytest.approx(wells.barriers()[0].height, rel=0.01)
    np.testing.assert_allclose(path[[0, -1]], [well.position for well in wells.wells()], atol=1e-6)


def test_arrays_and_tensors_keep_their_kind(wells):
    assert wells.potential(np.zeros((3, 4, 2))).shape == (3, 4)
    assert wells.flux(torch.zeros(5, 2)).dtype == torch.float32
    with pytest.raises(invdist.InputError, match="shape"):
        wells.potential([1, 2, 3])


def test_names_stay_text_in_the_report(wells, monkeypatch):
    monkeypatch.setattr(wells, "names", ("<script>a</script>", r"$\frac$"))
    page = report_page(
        "<b>title",
        wells,
        {"solver": "fast", "seed": 0, "fit_seconds": 1, "problems": [], "notes": ["<i>note"]},
        {"landscape": wells.plot().png()},
        "run <x>",
    )
    assert "&lt;script&gt;a" in page
    assert not any(tag in page for tag in ("<script>a", "<b>title", "<i>note", "<x>"))


def test_a_saved_landscape_comes_back_whole(wells, linear, tmp_path):
    wells.save(tmp_path / "wells")
    back, x = invdist.load(tmp_path / "wells"), wells.sample(50, seed=0)
    for query in ("potential", "log_prob", "flux"):
        np.testing.assert_array_equal(getattr(back, query)(x), getattr(wells, query)(x))
    np.testing.assert_array_equal(back.sample(50, seed=0), x)
    assert back.verdict == wells.verdict
    linear.save(tmp_path / "linear")
    assert invdist.load(tmp_path / "linear").potential(np.ones(10)) == linear.potential(np.ones(10))
    with pytest.raises(invdist.InvdistError, match="needs the drift"):
        invdist.load(tmp_path / "linear").flux(np.ones(10))
