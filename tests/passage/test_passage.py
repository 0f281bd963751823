"""Passage times, rates and committors, against quadrature."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape
from scipy.integrate import cumulative_trapezoid, quad

import invdist
from conformance.line import Line
from invdist import System
from invdist.checks import Check, Verdict
from invdist.markov import chain

TILTED = System.from_equations({"x": "x - x^3 - 0.1"}, domain=(-2.5, 2.5))


def tilted(x):
    return (x**2 - 1) ** 2 / 4 + x / 10


def exact_time(p, eps, edge, start, end, diffusion=np.ones_like):
    """From start to end, with no way out beyond the edge: ∫ P(behind y) / (ε D p) dy."""
    x = np.linspace(edge, end, 20_001)
    on_the_way = (x - start) * (end - start) >= 0
    return np.trapezoid(
        (cumulative_trapezoid(p(x), x, initial=0) / (eps * diffusion(x) * p(x)))[on_the_way], x[on_the_way]
    )


def agrees(estimate, exact, within=0.1):
    return abs(estimate.value - exact) < min(within * exact, 3 * estimate.error) and estimate.error < within * exact


@pytest.fixture(scope="module")
def deep():
    return exact_landscape(TILTED, 0.012, tilted, [-1, 1], 0.12)


def test_times_over_barriers_of_13_and_30_eps(deep):
    for source, side in ((0, -1), (1, 1)):
        exact = exact_time(lambda x: np.exp(-tilted(x) / 0.012), 0.012, 2 * side, side, -0.9 * side)
        assert agrees(deep.passage_time(source, 1 - source), exact)
    rates, probabilities = deep.rates().value, np.array([well.probability for well in deep.wells()])
    np.testing.assert_allclose(rates.sum(1), 0, atol=1e-20)
    assert probabilities[0] * rates[0, 1] == pytest.approx(probabilities[1] * rates[1, 0], rel=0.05)
    assert deep.passage_caveats() == []


def test_the_committor(deep):
    def climb(end):
        return quad(lambda x: np.exp(tilted(x) / 0.012), -1, end)[0]

    x = np.array([-1.05, -0.05, 0.1, 0.2, 0.95])
    np.testing.assert_allclose(deep.committor(x, 0, 1), [max(climb(end), 0) / climb(0.95) for end in x], atol=0.02)


def test_the_error_bar_covers_a_wrong_barrier_and_splitting_mends_it():
    land = exact_landscape(TILTED, 0.04, lambda x: tilted(x) + 0.02 * (-8 * x**2).exp(), [-1, 1], 0.2)
    exact = exact_time(lambda x: np.exp(-tilted(x) / 0.04), 0.04, -2, -1, 0.85)
    value, error = land.passage_time(0, 1, method="landscape")
    assert 0.3 * exact < value - exact < 2 * error
    assert agrees(land.passage_time(0, 1), exact, within=0.15)


def test_noise_that_depends_on_the_state_and_a_well_on_a_wall():
    """f = −D V' + ε D', with D = 1 + x²."""
    drift = {"x": "(1 + x^2)*(x^2 - x) + 0.04*x"}
    system = System.from_equations(drift, sigma={"x": "sqrt(1 + x^2)"}, domain=(-1, 1.4), walls=True)
    land = exact_landscape(system, 0.02, lambda x: x**2 / 2 - x**3 / 3, [0, 1.4], 0.15)
    for wells, way in (((0, 1), (-1, 0, 1.38)), ((1, 0), (1.4, 1.4, 0.1))):
        exact = exact_time(lambda x: np.exp((x**3 / 3 - x**2 / 2) / 0.02), 0.02, *way, lambda x: 1 + x**2)
        assert agrees(land.passage_time(*wells), exact)


def test_three_wells_on_a_circle_that_is_driven_one_way():
    """With f = F − V' for V = −cos(3x)/3, jumps forwards are exp(F L/ε) times as likely, over a spacing L."""
    eps, force, spacing = 0.1, 0.05, 2 * math.pi / 3
    system = System.from_equations({"x": f"{force} - sin(3*x)"}, domain=(0, 2 * math.pi), periodic=["x"])
    ahead = spacing * (torch.arange(200).double() + 0.5) / 200

    def tilt(x):
        return -(3 * x).cos() / 3 - force * x

    def potential(x):
        return tilt(x) - eps * (tilt(x[:, None] + ahead) / eps).logsumexp(1)

    land = exact_landscape(system, eps, potential, [0, 2.1, 4.2, 6.28], 0.4)
    order = np.argsort([(well.position[0] + 1) % (2 * math.pi) for well in land.wells()])
    rates, errors = (part[np.ix_(order, order)] for part in land.rates())
    forwards = eps / (float((-potential(ahead) / eps).exp().sum()) * (spacing / 200) ** 2)
    for shift, exact in ((1, forwards), (2, forwards * math.exp(-force * spacing / eps))):
        pairs = (range(3), np.roll(range(3), -shift))
        assert (np.abs(rates[pairs] - exact) < 3 * errors[pairs]).all()
        assert (errors[pairs] < 0.1 * forwards).all()


def test_from_a_point_to_the_cycle_around_it():
    """The radius is a process of its own, with density r exp(−V/ε)."""
    functions = {"r2": "x^2 + y^2", "s": "-(r2 - 1)*(r2 - 3)/4"}
    system = System.from_equations({"x": "s*x - y", "y": "s*y + x"}, {}, functions, domain=(-2.3, 2.3))

    def radial(r2):
        return (r2**3 / 3 - 2 * r2**2 + 3 * r2) / 8

    land = exact_landscape(system, 0.025, lambda x, y: radial(x**2 + y**2), [[0, 0], [0, 0]], [[[1.3]], [[0.25]]])
    assert [well.kind for well in land.wells()] == ["cycle", "point"]
    for wells, way in (((1, 0), (1e-6, 1e-6, 1.66)), ((0, 1), (2.3, 1.73, 0.22))):
        assert agrees(land.passage_time(*wells), exact_time(lambda r: r * np.exp(-radial(r**2) / 0.025), 0.025, *way))


def test_shallow_wells_and_distrusted_dynamics_are_spoken_of():
    verdict = Verdict([Check("the drift's error", 2, 1, False, "", part="dynamics")])
    land = exact_landscape(TILTED, 0.3, tilted, [-1, 1], 0.6, verdict=verdict)
    with pytest.warns(invdist.UntrustedWarning, match="dynamics are not trusted.*Well 1 is too shallow"):
        land.passage_time(1, 0, method="landscape")


def test_a_saved_landscape_gives_times_and_keeps_them(tmp_path):
    invdist.fit(TILTED, eps=0.03, tolerance=1e-3).save(tmp_path / "fitted")
    land = invdist.load(tmp_path / "fitted")
    assert agrees(land.passage_time(0, 1), exact_time(lambda x: np.exp(-tilted(x) / 0.03), 0.03, -2, -1, 0.85))
    land.save(tmp_path / "timed")
    back = replace(invdist.load(tmp_path / "timed"), drift=None)  # So that nothing can be computed again.
    assert back.passage_time(0, 1) == land.passage_time(0, 1)


def test_a_chain_keeps_its_digits():
    fast, slow = 1.0, 1e-25
    rates = torch.tensor([[0, fast, 0], [fast, 0, slow], [0, 3 * slow, 0]], dtype=torch.float64)
    times = chain.mean_times(rates)
    assert [times[0, 1], times[0, 2], times[2, 0]] == pytest.approx([1, 2 / slow, 1 / (3 * slow)], rel=1e-12)
    assert chain.committors(rates, (0, 2))[:, 1].tolist() == pytest.approx([0, slow, 1], rel=1e-12, abs=0)


def test_bad_questions_are_refused(deep):
    for wells in ((0, 0), (0, 2), (-1, 0), (0.5, 1), ("a", 1)):
        with pytest.raises(invdist.InputError, match="two different wells|There is no well"):
            deep.passage_time(*wells)
    with pytest.raises(invdist.InputError, match="Did you mean splitting"):
        deep.rates(method="spliting")
    single = exact_landscape(System.from_equations({"x": "-x"}, domain=(-3, 3)), 0.1, lambda x: x**2 / 2, [0], 0.4)
    assert single.rates().value.tolist() == [[0]]


def test_steps_shorten_for_a_jump_of_the_drift_at_the_saddle():
    line = Line((-1.0,), 1.0, 1.0, 0.0, 0.07, drop=2.0)
    system = System.from_equations({"x": "sign(x) - x"}, domain=(-3, 3))
    land = exact_landscape(system, line.eps, lambda x: x**2 / 2 - x.abs(), np.linspace(-1.2, 1.2, 7), 0.3)
    x = np.array([-0.05, 0.03, 0.1])
    right = int(land.basins(1.0))
    exact = [line.committor(place, -0.85, 0.85) for place in x]
    assert land.committor(x[:, None], 1 - right, right) == pytest.approx(exact, abs=0.02)


def test_shots_from_the_very_threshold_do_not_all_take_one_sides_drift():
    system = System.from_equations({"x": "sign(x) - x", "y": "-y", "z": "-z"}, domain=(-3, 3))
    centres = [[x, 0, 0] for x in np.linspace(-1.2, 1.2, 7)]
    land = exact_landscape(system, 0.07, lambda x, y, z: (x**2 + y**2 + z**2) / 2 - x.abs(), centres, 0.3)
    left, right = land.basins([[-1, 0, 0], [1, 0, 0]]).tolist()
    found = land.committor([[-1e-6, 0, 0], [1e-6, 0, 0]], left, right, precision=0.004)
    assert found == pytest.approx([0.5, 0.5], abs=0.012)


def test_a_threshold_that_is_oblique_to_every_axis_shortens_the_steps_as_much():
    def potential(*x):
        return sum(each**2 for each in x) / 2 - (sum(x) / 2).abs()

    system = System.from_equations({name: f"sign(w + x + y + z)/2 - {name}" for name in "wxyz"}, domain=(-3, 3))
    land = exact_landscape(system, 0.07, potential, np.outer(np.linspace(-0.6, 0.6, 7), np.ones(4)), 0.3)
    exact = Line((-1.0,), 1.0, 1.0, 0.0, 0.07, drop=2.0).committor(0.05, -0.85, 0.85)
    left, right = land.basins([[-0.5] * 4, [0.5] * 4]).tolist()
    assert land.committor([[0.025] * 4], left, right, precision=0.002) == pytest.approx([exact], abs=0.005)
    assert land._shooter.simulator.step == pytest.approx(0.07 / (2 * 2**2), rel=0.01)  # ε/2|Δf|², as along an axis.
