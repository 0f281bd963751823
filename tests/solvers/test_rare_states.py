"""The rare-event engine and the fit of deep wells, against quadrature and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape
from scipy.integrate import cumulative_trapezoid
from scipy.stats import truncnorm

import invdist
from invdist import InputError, System
from invdist.box import Box
from invdist.markov import chain
from invdist.passage import from_wells
from invdist.passage.action import least_action
from invdist.passage.engine import Splitting
from invdist.passage.metastable import sets_of_portrait
from invdist.passage.upstream import upstream_sets
from invdist.sampling import truncated
from invdist.sampling.truncated import Mixture
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.solvers.inputs import from_equations
from invdist.solvers.pipeline import best_landscape
from invdist.solvers.simulation import rare_states
from invdist.solvers.simulation.route import SimulationLed
from invdist.solvers.supervision import Session

EPS = 0.025
# y and z follow x, and act on nothing.
CASCADE = System.from_equations(
    {"x": "x - x^3 - 0.1", "y": "1/(1 + exp(-3*x)) - y", "z": "y - z"},
    domain=[(-2, 2), (0, 2), (0, 2)],
    walls={"y": "lower", "z": "lower"},
)
GRID = np.linspace(-2.5, 2.5, 50_001)


def tilted(x):
    return (x**2 - 1) ** 2 / 4 + x / 10


def exact_time(potential, eps, start, end):
    x = np.linspace(-4 if end > start else 4, end, 40_001)
    p, on_the_way = np.exp(-potential(x) / eps).clip(1e-300), (x - start) * (end - start) >= 0
    return np.trapezoid((cumulative_trapezoid(p, x, initial=0) / (eps * p))[on_the_way], x[on_the_way])


def share(mask):
    p = np.exp(-tilted(GRID) / EPS)
    return p[mask].sum() / p.sum()


def sets_of(system, eps):
    problem = from_equations(system, system.box, "known", eps, 0)
    return sets_of_portrait(problem.sde, problem.search.portrait)


def test_the_least_action_is_the_barrier_on_a_curved_path_with_rotation():
    """f = −(I + Q)∇V, for V = (x² − 1)²/4 + (y − x²/2)². The momentum is ∇V."""
    slopes = {"gx": "x^3 - x - 2*x*(y - x^2/2)", "gy": "2*y - x^2"}
    sde = System.from_equations({"x": "-gx - 0.8*gy", "y": "-gy + 0.8*gx"}, functions=slopes).sde(0.01)
    guess = torch.tensor([[[-1.0, 0.5], [0.0, 0.0]]], dtype=torch.float64)
    path = least_action(sde, sde.drift, guess, torch.ones(2, dtype=torch.float64))
    assert float(path.actions.sum()) == pytest.approx(0.25, rel=0.01)
    x, y = path.nodes[0, 16:18].mean(0).tolist()
    assert path.momenta[0, 16].tolist() == pytest.approx([x**3 - x - 2 * x * (y - x**2 / 2), 2 * y - x**2], abs=0.03)


def test_a_cut_off_gaussian_is_recovered_from_its_moments():
    box = Box(torch.zeros(1).double(), torch.full((1,), 20.0).double(), torch.tensor([[True, False]]))
    law, x = truncnorm(-0.2, np.inf, 0.1, 0.5), torch.linspace(0, 2, 9).double()[:, None]
    moments = torch.tensor([[law.mean()]]), torch.tensor([[[law.var()]]])
    mixture = Mixture.matching(*moments, torch.ones(1).double(), box)
    np.testing.assert_allclose(mixture.log_density(x), law.logpdf(x[:, 0]), atol=0.05)
    assert torch.allclose(mixture.log_density(x), mixture.log_components(x)[:, 0])


def test_only_the_variables_that_drive_a_passage_are_upstream():
    assert upstream_sets(sets_of(CASCADE, EPS)).sde.dim == 1
    assert upstream_sets(sets_of(System.from_equations({"x": "x - x^3 + y/5", "y": "x/5 - y"}), EPS)) is None


def test_rates_on_a_circle_with_noise_that_varies():
    """f = −DV′ + εD′, for V = −cos(2x)/4 − cos(x)/20 and D = 1 + cos(x)/2. Both ways round lead to the other well."""
    drift, eps = "-(1 + cos(x)/2)*(sin(2*x)/2 + sin(x)/20) - 0.025*sin(x)", 0.05
    system = System.from_equations(
        {"x": drift}, sigma={"x": "sqrt(1 + cos(x)/2)"}, periodic=["x"], domain=(-1, math.tau - 1)
    )
    sets = sets_of(system, eps)
    rates = Splitting(sets, stream(0)).run(0.06, 3e9).rates(stream(1))[..., :2]
    x = np.linspace(0, math.pi, 2001)
    p = np.exp((np.cos(2 * x) / 4 + np.cos(x) / 20) / eps)
    exact = np.trapezoid(cumulative_trapezoid(p, x, initial=0) / (eps * (1 + np.cos(x) / 2) * p), x)
    first = int(sets.anchors[:, 0].cos().argmax())
    times = chain.mean_times(rates)[:, first, 1 - first]
    assert [len(one.exits) for one in sets.sets] == [2, 2]
    assert abs(times[0] - exact) < 3 * times[1:].std() < 0.3 * exact


@pytest.fixture(scope="module")
def route():
    options = Options("known", EPS, solver=FastSettings(effort=0.3))
    found = SimulationLed(from_equations(CASCADE, CASCADE.box, "known", EPS, 0), options, Session())
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(rare_states, "CONSIDERED", 60_000)
        patch.setattr(rare_states, "STATES", 60_000)
        found.candidate = found.fit(0)
        yield found


@pytest.fixture(scope="module")
def land(route, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "fit", lambda _: route.candidate)
        fitted = best_landscape([("simulation", route)])
    fitted.save(path := tmp_path_factory.mktemp("rare") / "landscape.npz")
    return invdist.load(path)


def test_every_query_tells_the_same_of_a_rare_well(land):
    exact, rare = share(GRID > 0.1), land.wells()[1]
    assert land.verdict.trusted and land.has_rates and exact < 1e-3
    assert rare.probability == pytest.approx(exact, rel=0.2) and rare.interval[1] < 1.5 * rare.interval[0]
    mean, error = land.expectation(lambda x: x[:, 0] > 0.1)
    assert mean == pytest.approx(rare.probability, rel=0.05) and abs(mean - exact) < 3 * error < 0.5 * exact
    marginal = land.marginal("x", bins=30, range=[(-1.5, 1.5)])
    assert 0.1 * marginal.density[16:].sum() == pytest.approx(rare.probability, rel=0.05)
    assert (land.sample(100_000, seed=0)[:, 0] > 0.1).mean() == pytest.approx(rare.probability, rel=0.4)
    for wells, way in (((0, 1), (-1.05, 0.85)), ((1, 0), (0.95, -0.95))):
        time = land.passage_time(*wells)
        assert abs(time.value - exact_time(tilted, EPS, *way)) < 3 * time.error < 0.2 * time.value
    assert land.passage_caveats() == []


def test_a_marginal_reaches_over_the_saddle(land):
    marginal = land.marginal("x", bins=24, range=[(-1.2, 1.2)])
    exact = [share(abs(GRID - centre) < 0.05) / 0.1 for centre in marginal.centres[0]]
    assert np.ptp(np.log(exact)) > 13 and np.abs(np.log(marginal.density / exact)).max() < 0.5
    assert land.marginal("x").frame[0, 1] > land.wells()[1].position[0]


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        (lambda x: (10 * x).sigmoid(), rare_states.WEIGHTS),  # The rare well is e times too rare.
        (lambda x: 2 * (-4 * x**2).exp(), rare_states.PASSES),
    ],
)
def test_the_verdict_sees_a_wrong_rare_well_and_a_wrong_pass(route, fault, check):
    network = route.candidate.density.network
    spoilt = replace(route.candidate.density, network=lambda x: network(x) + EPS * fault(x[:, 0]))
    assert check in route.checks(replace(route.candidate, density=spoilt)).failed


def test_the_verdict_sees_a_well_that_was_never_left(route, monkeypatch):
    escapes = route.sampler.reweighing.escapes[0]
    monkeypatch.setattr(escapes, "arrivals", 0 * escapes.arrivals)
    monkeypatch.setattr(escapes, "unfinished", 1.0)
    assert {"relative error of the wells' weights", "escapes that reached no well"} <= route.checks(
        route.candidate
    ).failed


def test_the_verdict_sees_a_well_that_has_not_settled(route, monkeypatch):
    monkeypatch.setattr(route.sampler.sets.sets[0], "is_settled", False)
    assert route.checks(route.candidate).failed == {"wells too slow to settle"}


def test_rates_that_disagree_with_the_weights_are_doubted(land, monkeypatch):
    rates = land.arrays["passage/auto/rates"].clone()
    rates[:, 1] *= 3
    monkeypatch.setitem(land.arrays, "passage/auto/rates", rates)
    assert "one of them is wrong" in land.passage_caveats()[0]


def test_the_search_finds_a_narrow_pit_in_four_variables():
    pull = {"G": "400*exp(-((x - 1.3)^2 + (y + 1)^2 + z^2 + (w - 1)^2)/0.02)"}
    equations = {"x": "-x - G*(x - 1.3)", "y": "-y - G*(y + 1)", "z": "-z - G*z", "w": "-w - G*(w - 1)"}
    system = System.from_equations(equations, functions=pull, domain=(-3, 3))
    attractors = from_equations(system, system.box, "known", 0.1, 0).search.portrait.attractors
    assert sorted(round(float(attractor.orbit[0, 0]), 1) for attractor in attractors) == [0, 1.3]


@pytest.fixture(scope="module")
def bowl():
    system = System.from_equations({"x": "-x", "y": "-2*y", "z": "x - z"}, sigma=[1, 1, 1], domain=(-3, 3))
    covariance = np.array([[1, 0, 0.5], [0, 0.5, 0], [0.5, 0, 1.5]])
    precision = torch.from_numpy(np.linalg.inv(covariance))

    def potential(*x):
        return ((torch.stack(x, 1) @ precision) * torch.stack(x, 1)).sum(1) / 2

    return exact_landscape(system, 0.1, potential, [0, 0, 0], 0.45)


def test_the_time_to_a_region_on_two_sides_of_a_single_well(bowl, monkeypatch):
    """Each side is reached at half the rate of both."""
    monkeypatch.setattr(from_wells, "PRECISION", 0.05)
    time = bowl.passage_time(0, "x > 1.4 or x < -1.4")
    assert abs(time.value - exact_time(lambda x: x**2 / 2, 0.1, 0, 1.4) / 2) < 3 * time.error < 0.2 * time.value


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("x >", "condition"),
        ("q > 1", "q"),
        ("x + 1", "true or false"),
        ("1 < x < 2", "chains comparisons"),
        ("x < 1", "already holds"),
        ("x > 2 and x < 1", "no state"),
        (lambda x: x, "true or false"),
    ],
)
def test_a_condition_that_cannot_serve_is_refused(bowl, condition, message):
    with pytest.raises(InputError, match=message):
        bowl.passage_time(0, condition)


def test_what_no_draw_has_met_is_not_certain(bowl):
    value, error = bowl.expectation(lambda x: x[:, 0] > 3.5)
    assert value == 0 < error


def test_a_mean_that_a_cut_tail_could_move_says_so():
    """p ∝ (1 + x²)⁻² has E[x²] = 1, of which a tenth lies beyond 12."""
    system = System.from_equations({"x": "-4*x/(1 + x^2)"}, domain=(-12, 12))
    land = exact_landscape(system, 1, lambda x: 2 * (x**2).log1p(), [0, 0], [[[0.7]], [[5]]])
    with pytest.warns(invdist.UntrustedWarning, match="tail"):
        value, error = land.expectation(lambda x: x[:, 0] ** 2)
    assert 0.05 < 1 - value < 1.5 * error < 0.3


def test_caveats_compute_nothing():
    land = exact_landscape(System.from_equations({"x": "x - x^3 - 0.1"}, domain=(-3, 3)), 0.3, tilted, [-1, 1], 0.6)
    assert "too shallow" in land.passage_caveats()[0] and not land.has_rates


def test_the_density_of_components_that_lean_on_walls_leaves_none_out(monkeypatch):
    generator, box = stream(0), Box(torch.zeros(6).double(), torch.full((6,), 9.0).double(), torch.ones(6, 2).bool())
    roots = torch.randn(40, 6, 6, generator=generator).double() * torch.rand(40, 1, 1, generator=generator)
    means = torch.rand(40, 6, generator=generator).double() ** 2 + 0.05
    mixture = Mixture.matching(
        means, 0.05 * roots @ roots.mT + 1e-3 * torch.eye(6), torch.full((40,), 0.025).double(), box
    )
    x = mixture.sample(2000, generator)
    pruned = mixture.log_density(x)
    with torch.enable_grad():  # That is computed in torch, and the rest by compiled code.
        gaps = (pruned - mixture.log_density(x.clone().requires_grad_())).abs()
    assert gaps.median() < 1e-9 and gaps.max() < 0.05  # Torch's Φ has only two digits left at 1e-14.
    monkeypatch.setattr(truncated, "NEGLIGIBLE", math.inf)
    assert ((pruned - mixture.log_density(x)).abs() < 1e-3).double().mean() > 0.995


def test_an_angles_marginal_may_start_anywhere():
    system = System.from_equations({"a": "-sin(a)", "y": "-y", "z": "-z"}, domain=(-math.pi, math.pi), periodic=["a"])
    land = exact_landscape(system, 0.3, lambda a, y, z: (y**2 + z**2) / 2 - a.cos(), [0, 0, 0], 0.7)
    density = land.marginal("a", bins=20, range=[(0, math.tau)]).density
    assert density.sum() * math.tau / 20 == pytest.approx(1, abs=0.01) and density[0] == pytest.approx(
        density[-1], rel=0.05
    )


def test_the_least_action_is_not_cheapened_by_a_slow_variable():
    """f = −D∇V, for V = (x² − 1)²/4 + (y − x)²/2, where x has a hundred-thousandth of the noise of y."""
    system = System.from_equations({"x": "1e-5*(y - x^3)", "y": "x - y"}, sigma=[1e-5**0.5, 1])
    sde, guess = system.sde(0.01), torch.tensor([[[-1.0, -1.0], [0.0, 0.0]]], dtype=torch.float64)
    path = least_action(sde, sde.drift, guess, torch.ones(2, dtype=torch.float64))
    assert float(path.actions.sum()) == pytest.approx(0.25, rel=0.06)


def test_a_time_to_a_region_behind_a_well_uses_the_fits_rates(land):
    time = land.passage_time(0, "x > 1.2")
    assert abs(time.value - exact_time(tilted, EPS, -1.05, 1.2)) < 3 * time.error < 0.25 * time.value


def test_splitting_that_cannot_reach_a_usable_error_stops_early(monkeypatch):
    run = Splitting(upstream_sets(sets_of(CASCADE, EPS)), stream(0))
    monkeypatch.setattr(run, "errors", lambda: torch.full((2,), 5.0, dtype=torch.float64))
    run.run(0.03, 3e9)
    assert 1e9 < sum(one.work for one in run.escapes) < 3e9


def test_wells_that_splitting_cannot_afford_are_not_weighed_and_the_verdict_says_so(monkeypatch):
    for name, value in {"AFFORDABLE": 1e-5, "CONSIDERED": 10_000, "STATES": 10_000}.items():
        monkeypatch.setattr(rare_states, name, value)
    with pytest.warns(invdist.UntrustedWarning):
        land = invdist.fit(System.from_equations({"x": "x - x^3 - 0.1"}), EPS, route="simulation", effort=0.1)
    assert "relative error of the wells' weights" in land.verdict.failed
    assert all(well.interval[0] < 0.01 and well.interval[1] > 0.99 for well in land.wells())
