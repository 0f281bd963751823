"""The simulation-led route: its parts against autograd and exact laws, whole fits, its verdict and its refusals."""

import math
import signal
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape
from torch import nn

import invdist
from invdist import InputError, System
from invdist.box import Box
from invdist.density.entropy import entropy_production
from invdist.density.normalised import normalised_on
from invdist.errors import Interrupted
from invdist.networks.jets import ThroughLayers
from invdist.networks.valley import ValleyNetwork
from invdist.objectives.simulation_led import SimulationLedDynamics
from invdist.progress import ProgressBar, showing_progress
from invdist.sampling.warped import WarpedMixture
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.simulation.equilibrium import equilibrium
from invdist.simulation.simulator import Simulator
from invdist.solvers.inputs import from_equations
from invdist.solvers.simulation import comparison, rounds
from invdist.solvers.simulation.long_run import long_run, with_validation
from invdist.solvers.simulation.plain_run import PlainRun
from invdist.solvers.simulation.rounds import Round, trained
from invdist.solvers.supervision import Session

RING = System.from_equations({"x": "-3*y + s*x", "y": "3*x + s*y"}, functions={"s": "1 - x^2 - y^2"}, domain=(-2, 2))


def ring_potential(x):
    return ((x**2).sum(1) - 1) ** 2 / 4


def unit_box(dim, periodic=()):
    ones, angles = torch.ones(dim, dtype=torch.float64), torch.tensor([k in periodic for k in range(dim)])
    return Box(0 * ones, ones, ~angles[:, None].expand(dim, 2), angles)


def subject(system, eps):
    return from_equations(system, system.box, "known", eps, 0)


def test_the_networks_derivatives_are_autograds():
    generator, network, box = stream(0), ValleyNetwork(3, 8, 3, 4), unit_box(3, periodic=[1])
    network.initialise(box.uniform(500, generator), box, 1.0, generator)
    network.double()
    u, b, s = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in [(5, 3), (5, 3), (5, 2, 3)])

    def value(point):
        return network.value(network.inputs(point[None]))[0]

    gradient = torch.stack([torch.autograd.functional.jacobian(value, point) for point in u])
    hessian = torch.stack([torch.autograd.functional.hessian(value, point) for point in u])
    operator, steep = network.operator(network.input_jet(u, b, s))
    assert torch.allclose(network.value_and_gradient(u)[1], gradient)
    assert torch.allclose(operator, (b * gradient).sum(1) - (s.mT @ s * hessian).sum((1, 2)))
    assert torch.allclose(steep, (s * gradient[:, None]).sum(2).square().sum(1))
    x = box.uniform(5, generator)
    assert torch.allclose(network(x), network(x + torch.tensor([0, 1, 0])))
    with torch.enable_grad():
        assert torch.autograd.gradcheck(
            ThroughLayers.apply, (network.input_jet(u, b, s), *network.layers), fast_mode=True
        )


@pytest.mark.parametrize("dim", [1, 3, 30])
def test_the_mixtures_draws_have_its_density(dim):
    """Weighed by the true Beta(1, 2) law over the mixture's, they give 1 and that law's mean."""
    generator, box = stream(0), unit_box(dim)
    mixture = WarpedMixture.fitted(1 - box.uniform(30_000, generator).sqrt(), box, generator)
    x = mixture.sample(30_000, generator)
    ratios = ((2 * (1 - x)).log().sum(1) - mixture.log_density(x)).exp()
    assert float(ratios.mean()) == pytest.approx(1, abs=0.03)
    assert float(ratios @ x[:, 0] / ratios.sum()) == pytest.approx(1 / 3, abs=0.01)


@pytest.fixture(scope="module")
def ring():
    return invdist.fit(RING, eps=0.02, route="simulation", effort=0.25)


def test_a_cycle_is_solved_into_its_tails_and_trusted(ring):
    x = RING.box.uniform(5000, stream(0)).numpy()
    x = x[ring_potential(x) < 20 * 0.02]
    assert np.linalg.norm(ring.potential(x) - ring_potential(x)) / np.linalg.norm(ring_potential(x)) < 0.02
    assert ring.route == "simulation" and ring.verdict.trusted and 10 <= ring.verdict.depth <= 20
    assert [well.kind for well in ring.wells()] == ["cycle"]
    assert all(math.isfinite(check.value) for check in ring.verdict.checks)


def test_its_samples_and_its_file_keep_the_exact_law(ring, tmp_path):
    """r² is normal, with mean 1 and variance 2ε. The check of the step lets its mean move by 3% of its deviation."""
    ring.save(tmp_path / "ring.npz")
    loaded = invdist.load(tmp_path / "ring.npz")
    x = loaded.sample(40_000, seed=0)
    assert (x**2).sum(1).mean() == pytest.approx(1, abs=0.03 * 0.2)
    assert (x**2).sum(1).var() == pytest.approx(0.04, abs=0.004)
    assert np.array_equal(loaded.log_prob(x[:9]), ring.log_prob(x[:9])) and loaded.route == "simulation"
    assert loaded.log_prob([1, 0]) == pytest.approx(-math.log(math.pi * math.sqrt(0.08 * math.pi)), abs=0.06)


def test_a_shallow_depth_gives_the_bulk_with_no_training():
    land = invdist.fit(RING, eps=0.02, route="network", depth=5, effort=0.25)
    x = RING.box.uniform(5000, stream(0)).numpy()
    x = x[ring_potential(x) < 5 * 0.02]
    assert land.verdict.trusted and land.verdict.depth >= 5 and not land.curves and not land.verdict.warnings
    assert np.std(land.potential(x) - ring_potential(x)) < 0.25 * 0.02
    assert [well.kind for well in land.wells()] == ["cycle"]
    value, error = land.entropy_production()
    assert abs(value - 9 / 0.02) < 3 * error < 0.1 * value


def test_the_roughness_of_a_learned_v_is_no_entropy_production():
    def rippled(x, y):
        return (x**2 + y**2) / 2 + 0.002 * (60 * x).sin()

    system = System.from_equations({"x": "-x + y/2", "y": "-y - x/2"}, domain=(-2, 2))
    density = exact_landscape(system, 0.1, rippled, [[0, 0]], 0.4).density
    value, error = entropy_production(density, system.sde(0.1), is_rough=True)
    assert abs(value - 0.5) < 0.02 < error < 0.1 and entropy_production(density, system.sde(0.1)).value > 0.55


def test_the_errors_allow_for_a_wall_that_the_drift_presses_against():
    system = System.from_equations({"x": "-1", "y": "-y"}, walls="lower", domain=(0, 3))
    land = invdist.fit(system, 0.2, route="simulation", depth=5, effort=0.2)
    answers = [land.expectation(lambda x: x[:, 0] < 0.02), land.entropy_production()]
    for (value, error), exact in zip(answers, [1 - math.exp(-0.1), 0], strict=True):
        assert abs(value - exact) < 3.5 * error


def test_a_depth_that_is_not_reached_is_spoken_of():
    system = System.from_equations({"x": "-x"}, domain=(-1, 1))
    assert "not to the depth of 50ε" in invdist.fit(system, 0.01, depth=50).verdict.warnings[0]
    with pytest.raises(InputError, match="solver.depth"):
        invdist.fit(system, 0.01, depth=-1)


def test_many_variables_at_a_wall_are_solved_by_projection():
    """Each is half of a normal."""
    system = System.from_equations({f"x{k}": f"-{1 + k / 4}*x{k}" for k in range(7)}, walls="lower")
    land = invdist.fit(system, 0.5, route="simulation", effort=0.15, retries=0)
    exact = np.sqrt(1 / (1 + np.arange(7) / 4) / np.pi)
    assert land.verdict.trusted and land.expectation(lambda x: x).value == pytest.approx(exact, rel=0.03)


def test_the_bulk_alone_follows_a_thin_curved_valley_and_is_saved(monkeypatch, tmp_path):
    """V = x²/2 + 25 (y − x²)²."""
    monkeypatch.setattr("invdist.solvers.simulation.plain_run.first_plan", lambda *_: rounds.BULK_ALONE)
    system = System.from_equations({"x": "-x + 100*x*(y - x^2)", "y": "-50*(y - x^2)"})
    land = invdist.fit(system, 0.125, route="simulation", effort=0.15, retries=0)
    land.save(tmp_path / "valley.npz")
    loaded = invdist.load(tmp_path / "valley.npz")
    x, y = (states := loaded.sample(20_000, seed=0)).T
    assert [x.var(), (y - x**2).std()] == pytest.approx([0.125, 0.05], rel=0.05)
    assert np.array_equal(loaded.log_prob(states[:9]), land.log_prob(states[:9]))


def test_a_heavy_tail_does_not_stretch_the_fitted_box():
    generator, plane = stream(0), System.from_equations({"x": "-x", "y": "-y"}).space
    x = torch.randn(400_000, 2, generator=generator, dtype=torch.float64)
    x[:3, 1] = torch.tensor([500.0, 80.0, -900.0])
    box = rounds._outer(x, plane)
    assert box.upper[0] > 12 and 4 < box.upper[1] < 7 and -7 < box.lower[1] < -4


class Given(nn.Module):
    def __init__(self, potential):
        super().__init__()
        self.forward = potential


@pytest.fixture(scope="module")
def ring_run():
    return long_run(subject(RING, 0.02), 0.1, 0)


@pytest.fixture(scope="module")
def ring_runs(ring_run):
    run, validation = with_validation(ring_run, 0)
    assert validation.simulator.step == run.simulator.step / 2
    return run, validation


def judged(potential, runs, tails=None):
    density = normalised_on(Given(potential), 0.02, RING.box, runs[0].states[::10])
    verdict = comparison.validated(density, *runs, tails, 0)
    return verdict.failed, verdict.depth


def test_the_verdict_passes_the_truth_and_fails_a_tilt_and_a_wrong_width(ring_runs):
    failed, depth = judged(ring_potential, ring_runs)
    assert not failed and depth >= 6
    assert judged(lambda x: ring_potential(x) + 0.004 * x[:, 0], ring_runs)[0] == {comparison.PAIRS}
    assert comparison.LEVELS in judged(lambda x: 1.3 * ring_potential(x), ring_runs)[0]


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (lambda run: replace(run, memory=0.5), "the simulation's memory of its start"),
        (lambda run: replace(run, lost=0.1), "share of the paths that were lost"),
        (lambda run: replace(run, records=run.records[:40]), "scatter of that simulation"),
    ],
)
def test_the_verdict_doubts_a_poor_simulation(ring_runs, fault, name):
    assert name in judged(ring_potential, [fault(run) for run in ring_runs])[0]


def test_the_verdict_finds_a_hole_that_the_sampling_misses(ring_runs):
    def holed(x):
        return ring_potential(x) * (1 - (-(x - 1.7).square().sum(1) / 0.05).exp())

    assert comparison.HOLE in judged(holed, ring_runs)[0]


def test_the_verdict_vouches_only_up_to_where_the_tails_go_wrong(ring_runs):
    failed, depth = judged(lambda x: ring_potential(x) + 3 * (ring_potential(x) - 4 * 0.02).clamp(min=0), ring_runs)
    assert not failed and depth == 4


def test_the_verdict_finds_probability_that_enters_through_the_edge(ring_runs, monkeypatch):
    """V is right as far as any path goes, and falls again towards one side of the box."""

    def leaking(x):
        return ring_potential(x).minimum(0.02 * (6 + 400 * (2 - x[:, 0])))

    monkeypatch.setattr(comparison, "SWEEPS", 30)
    tails = WarpedMixture.fitted(RING.box.uniform(5000, stream(0)), RING.box, stream(0))
    assert comparison.INFLOW in judged(leaking, ring_runs, tails)[0]
    assert not judged(ring_potential, ring_runs, tails)[0]


def test_walkers_that_stay_in_their_wells_show_it():
    sde, x = System.from_equations({"x": "x - x^3"}).sde(0.01), torch.linspace(-1.5, 1.5, 128).double()[:, None]
    assert equilibrium(Simulator.around(sde, x), x, 1e7, stream(0)).memory > 0.9
    assert equilibrium(Simulator.around(replace(sde, eps=0.3), x), x, 1e7, stream(0)).memory < 0.04


def test_an_interrupted_fit_resumes_where_it_stopped(ring_run, tmp_path, monkeypatch):
    plan, x = (Round("none", (1, 1), 6, 0, 5000),), RING.box.uniform(9, stream(0))
    whole = trained(ring_run, plan, 1, 0, Session(), "fit")[0]
    steps, step = [], SimulationLedDynamics.training_step

    def counted(self, batch):
        steps.append(self.steps_done)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)
        return step(self, batch)

    monkeypatch.setattr(SimulationLedDynamics, "training_step", counted)
    with pytest.raises(Interrupted):
        trained(ring_run, plan, 1, 0, Session(tmp_path), "fit")
    resumed = trained(ring_run, plan, 1, 0, Session(tmp_path), "fit")[0]
    assert steps == [0, 1, 2, 3, 4, 5] and torch.allclose(resumed(x), whole(x), atol=1e-5)


def test_a_fit_from_the_last_one_trains_one_short_round_and_is_as_right(ring):
    land = invdist.fit(RING, eps=0.025, route="simulation", effort=0.25, start=ring)
    x = RING.box.uniform(5000, stream(0)).numpy()
    x = x[ring_potential(x) < 20 * 0.025]
    assert np.linalg.norm(land.potential(x) - ring_potential(x)) / np.linalg.norm(ring_potential(x)) < 0.02
    assert land.verdict.trusted and len(land.curves) < len(ring.curves) / 3


def test_a_run_that_is_stuck_says_so_before_the_training(ring_run, monkeypatch, capsys):
    monkeypatch.setattr("invdist.solvers.simulation.plain_run.with_validation", lambda run, _: (run, run))
    for memory in (0.01, 0.9):
        with showing_progress(True):
            route = PlainRun(FastSettings(), 0, Session(), replace(ring_run, memory=memory))
        assert ("will not be trusted" in capsys.readouterr().err) == (memory == 0.9) != rounds.has_tails(route.rounds)


def test_a_long_stage_says_once_how_long_it_expects_to_take(monkeypatch, capsys):
    clock = iter([0, 1, 10, 20])
    monkeypatch.setattr("invdist.progress.time", SimpleNamespace(monotonic=lambda: next(clock)))
    with showing_progress(True), ProgressBar("splitting") as bar:
        for done in (0.001, 0.05, 0.1):
            bar.expect(done, "Lower the effort.")
    assert capsys.readouterr().err == "splitting: up to about 3 min more. Lower the effort.\n"
