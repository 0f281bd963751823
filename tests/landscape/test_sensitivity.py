"""Sensitivities against closed forms, on the routes that solve for them and by simulation; and what is said of them."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape

import invdist
from conformance.line import Line
from invdist import InputError, System, UntrustedWarning
from invdist.estimate import Estimate
from invdist.landscape.sensitivity import network_tangent, rates, simulated
from invdist.landscape.sensitivity.result import CANNOT_MATTER, LOST, Sensitivities
from invdist.landscape.solution import Trait
from invdist.objectives.posing import constraint_of
from invdist.simulation.simulator import Simulator

X = np.linspace(-3, 3, 60_001)
VALUES, EPS = {"a": 1.0, "tilt": 0.05, "c": 0.4}, 0.04


def closed_form(eps, a, tilt, c):
    """The left well's log P and barrier, E[x], and log T out of it. The drift is ax − x³ + tilt, and D is 1 + cx²."""
    diffusion, step = 1 + c * X**2, X[1] - X[0]
    slope = (a * X - X**3 + tilt) / eps / diffusion
    u = np.log(diffusion) - step * (slope.cumsum() - slope / 2)
    p = np.exp(u.min() - u)
    top = np.where(np.abs(X) < 0.5, u, -np.inf).argmax()
    time = step**2 * (p.cumsum() / (eps * diffusion * p))[np.abs(X) < 0.9].sum()
    barrier = eps * (u[top] - u[:top].min())
    return np.array([np.log(p[:top].sum() / p.sum()), barrier, p @ X / p.sum(), np.log(time)])


def exact_slopes(quantity, eps=EPS, values=VALUES):
    values, row = {"eps": eps, **values}, ["probability", "barrier", "mean", "passage_time"].index(quantity)
    ends = {n: [closed_form(**values | {n: v * math.exp(h)})[row] for h in (0.002, -0.002)] for n, v in values.items()}
    return {name: (raised - lowered) / 0.004 for name, (raised, lowered) in ends.items()}


def assert_close(found, exact, share):
    """Within a share of the largest, and within the error bars."""
    largest = max(map(abs, exact.values()))
    for name, value in exact.items():
        assert abs(found[name].value - value) <= min(share * largest, 4 * found[name].error + 1e-3 * largest), name


def with_known_v(system, eps, potential, centres):
    fields = {"traits": Trait.ROUGH_GRADIENT, "definition": system.definition}
    return exact_landscape(system, eps, potential, centres, 1.5 * eps**0.5, **fields)


def double_well(tilt=0.15, eps=0.025):
    """With a follower y, so weakly driven that V can leave that out."""
    equations = {"x": "a*x - x^3 + tilt", "y": "gain*x - y"}
    system = System.from_equations(equations, {"a": 1, "tilt": tilt, "gain": 0.01, "idle": 3}, domain=(-2.5, 2.5))
    centres = [[x, 0] for x in np.linspace(-1.2, 1.2, 7)]
    return with_known_v(system, eps, lambda x, y: x**4 / 4 - x**2 / 2 - tilt * x + y**2 / 2, centres)


def test_a_weights_slope_keeps_the_biases_of_the_two_rates_that_cancel_in_it():
    found = double_well(tilt=0.002, eps=0.04).sensitivity("probability", 1)["eps"]
    exact = exact_slopes("probability", 0.04, {"a": 1, "tilt": 0.002, "c": 0})["eps"]
    # Each rate's slope is about the barrier over ε, and is biased by up to 1% of that.
    assert abs(found.value - exact) < 3 * found.error and found.error > 0.01 * 0.25 / 0.04 / 2**0.5


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(rates, "SLOPES_BUDGET", 6e9)


@pytest.fixture(scope="module")
def noisy_switch(tmp_path_factory):
    """By the residual route, and opened from its file."""
    system = System.from_equations({"x": "a*x - x^3 + tilt"}, VALUES, sigma=["sqrt(1 + c*x^2)"], domain=(-2.5, 2.5))
    path = tmp_path_factory.mktemp("switch") / "landscape.npz"
    invdist.fit(system, EPS, route="residual").save(path)
    return invdist.load(path)


@pytest.mark.parametrize("question", [("probability", 1), ("barrier", 1, 0), ("mean", "x")])
def test_the_linearised_equation_gives_the_closed_form(noisy_switch, question):
    assert_close(noisy_switch.sensitivity(*question), exact_slopes(question[0]), 0.01)


def test_a_heavy_balance_of_the_basins_does_not_mute_the_linearised_equation(noisy_switch, monkeypatch):
    """Wells that are thousands of ε deep give such a one."""

    def heavy(*arguments):
        constraint = constraint_of(*arguments)
        return replace(constraint, edge_weights=1e9 * constraint.edge_weights)

    monkeypatch.setattr(network_tangent, "constraint_of", heavy)
    monkeypatch.setattr(noisy_switch, "_changes", {}, raising=False)
    assert_close(noisy_switch.sensitivity("mean", "x"), exact_slopes("mean"), 0.01)


def test_the_score_of_a_parameter_in_the_noise_gives_the_closed_form(noisy_switch, tmp_path, monkeypatch):
    monkeypatch.setattr(noisy_switch, "route", "simulation")
    found = noisy_switch.sensitivity("passage_time", 1, 0)
    assert_close(found, exact_slopes("passage_time"), 0.1)
    noisy_switch.save(tmp_path / "again.npz")
    monkeypatch.setattr(rates, "Lineages", None)  # What was simulated is saved too.
    assert invdist.load(tmp_path / "again.npz").sensitivity("passage_time", 1, 0) == found


def test_simulation_gives_every_quantity_and_exact_zeros():
    land = double_well()
    for question in [("passage_time", 1, 0), ("probability", 1), ("barrier", 1, 0), ("mean", "x")]:
        found = land.sensitivity(*question)
        exact = exact_slopes(question[0], eps=0.025, values={"a": 1, "tilt": 0.15, "c": 0})
        assert_close(found, {name: exact[name] for name in ("a", "tilt", "eps")}, 0.1)
        assert found["idle"] == (0, 0) and found.marks["idle"] == CANNOT_MATTER
        assert (found["gain"] == (0, 0)) == (question[0] != "barrier")


def test_a_simulated_mean_allows_for_the_ridge_of_a_shallow_well():
    found = double_well(0.08, 0.1).sensitivity("mean", "x", parameters=["a", "eps"])
    exact = exact_slopes("mean", eps=0.1, values={"a": 1, "tilt": 0.08, "c": 0})
    assert all(abs(found[name].value - exact[name]) < 2 * found[name].error < 0.15 for name in ("a", "eps"))


def test_a_force_that_the_noise_cannot_stand_in_for_is_rerun():
    """Kramers's problem. The speed's factor acts on x, which has no noise. With it, P ∝ exp(−friction·V/(ε speed))."""
    equations = {"x": "speed*v", "v": "x - x^3 + 0.15 - friction*v"}
    system = System.from_equations(equations, {"speed": 1, "friction": 1}, sigma=[0, 1], domain=(-2.5, 2.5))
    centres = [[x, 0] for x in np.linspace(-1.2, 1.2, 7)]
    land = with_known_v(system, 0.04, lambda x, v: x**4 / 4 - x**2 / 2 - 0.15 * x + v**2 / 2, centres)
    slope = exact_slopes("probability", 0.04, {"a": 1, "tilt": 0.15, "c": 0})["eps"]
    assert_close(land.sensitivity("probability", 1), {"speed": slope, "friction": -slope, "eps": slope}, 0.3)
    assert land._changes[None].kept["rates", simulated.PRECISION].scored == ["friction", "eps"]


def test_the_terms_of_a_linear_system_move_its_mean_and_variance():
    system = System.from_equations({"x": "2 - 4*x", "y": "3*x - y"}, domain=(-2, 4))
    covariance = 0.01 * np.array([[1 / 4, 3 / 20], [3 / 20, 29 / 20]])
    (xx, xy), (_, yy) = 0.01 * np.linalg.inv(covariance) / 2

    def potential(x, y):
        return xx * (x - 0.5) ** 2 + 2 * xy * (x - 0.5) * (y - 1.5) + yy * (y - 1.5) ** 2

    land = with_known_v(system, 0.01, potential, [[0.5, 1.5]])
    found = land.sensitivity("mean", "y", parameters="terms")
    exact = {"supply of x": 1.5, "decay of x": -1.5, "x activates y": 1.5, "decay of y": -1.5, "eps": 0}
    assert_close(found, exact, 0.02)
    assert found.keys() == exact.keys() and found.marks == {"eps": LOST}
    assert land.sensitivity("mean", "x", parameters=["decay of y"]) == {"decay of y": (0, 0)}
    variance = land.sensitivity("mean", lambda x: (x[:, 0] - 0.5) ** 2, parameters=["eps"])
    assert_close(variance, {"eps": 0.01 / 4}, 0.08)
    assert "terms" in land.sensitivity("probability", 0).notes[0]


def test_a_well_that_is_about_to_vanish_is_marked():
    """The barriers are 4ε high, but 4% less of a, or more of b, removes them."""
    system = System.from_equations({"x": "(a - b)*x - c*x^3"}, {"a": 1.04, "b": 1, "c": 1}, domain=(-0.5, 0.5))
    land = with_known_v(system, 1e-4, lambda x: x**4 / 4 - 0.02 * x**2, [[x] for x in np.linspace(-0.25, 0.25, 25)])
    with pytest.warns(UntrustedWarning, match="well 1 is about to vanish"):
        found = land.sensitivity("passage_time", 1, 0)
    assert [name for name, mark in found.marks.items() if "vanish" in mark] == ["a", "b"]


def test_the_result_is_ranked_and_shows_as_a_table_and_as_bars(tmp_path):
    slopes = {"$a$": Estimate(1.0, 0.1), "b": Estimate(-5.0, 0.2), "c": Estimate(0.1, 0.3)}
    found = Sensitivities(slopes, "log T(0 → 1)", {"c": LOST}, {}, [])
    assert list(found) == list(found.to_pandas()["parameter"]) == ["b", "$a$", "c"]
    assert "−5.00 ± 0.20" in repr(found) and LOST in found._repr_html_()
    (axes,) = found.plot(top=2).axes
    assert [bar.get_width() for bar in axes.patches] == [-5, 1] and axes.figure.png()
    with found.export(tmp_path).open() as file:
        assert [float(row["error"]) for row in csv.DictReader(file)] == [0.2, 0.1, 0.3]


@pytest.mark.parametrize(
    ("arguments", "parameters", "message"),
    [
        (("passage_tim", 0, 1), None, "Did you mean passage_time"),
        (("barrier", 0), None, "Give two wells"),
        (("mean", "xx"), None, "Did you mean x"),
        (("probability", 0), ["til"], "Did you mean tilt"),
        (("probability", 7), None, "well"),
    ],
)
def test_a_wrong_question_is_refused(noisy_switch, arguments, parameters, message):
    with pytest.raises(InputError, match=message):
        noisy_switch.sensitivity(*arguments, parameters=parameters)


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ({"graph": None}, "Write it as equations"),
        ({"traits": Trait.FITTED_DRIFT}, "from data"),
        ({}, r"load\(path, system\)"),
    ],
)
def test_a_landscape_without_parameters_says_what_to_do(noisy_switch, fields, remedy):
    with pytest.raises(InputError, match=remedy):
        replace(noisy_switch, definition=None, **fields).sensitivity("probability", 1)


@pytest.mark.parametrize("calculus", ["constant", "ito", "stratonovich"])
def test_the_kicks_are_all_that_moves_a_free_walker(calculus):
    noise = {} if calculus == "constant" else {"sigma": ["1 + 0.3*sin(x)"], "calculus": calculus}
    sde, x = System.from_equations({"x": "0*x"}, **noise).sde(0.1), torch.linspace(-1, 1, 100).double()[:, None]
    simulator = Simulator.around(sde, x)
    records, kicks = simulator.run_with_kicks(x, 3 * simulator.step, 4, torch.Generator().manual_seed(0))
    assert torch.allclose(records, x + kicks.cumsum(0)) and kicks.std() > 0


def test_the_command_line_adds_sensitivities_to_a_finished_run(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("invdist.cli.pipeline._draw", lambda *_: {})
    run = ["system=double_well", "passage_times=false", "hydra.run.dir=run"]
    status, _, err = cli(*run[:2], "sensitivity_parameters=[til]")
    assert status == 1 and "Did you mean tilt" in err
    assert "Did you mean barrier" in cli(*run, "sensitivity=barier:0:1")[2]
    assert cli(*run)[0] == 0
    assert cli("resume=run", "sensitivity=[barrier:0:1,mean:nothing]")[0] == 0
    metrics, land = json.loads((tmp_path / "run/metrics.json").read_text()), invdist.load(tmp_path / "run")
    with (tmp_path / "run/sensitivities.csv").open(encoding="utf-8-sig") as file:
        saved = {row["parameter"]: float(row["sensitivity"]) for row in csv.DictReader(file)}
    over = next(b for b in land.barriers() if b.source == 0).position - land.wells()[0].position
    assert abs(saved["tilt"]) == pytest.approx(abs(float(land.about["parameters"]["tilt"]) * over[0]), rel=0.01)
    assert len(metrics["sensitivities"]) == 1 and any("no variable nothing" in text for text in metrics["problems"])
    assert 'alt="sensitivity_0"' in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_the_score_of_a_climb_has_no_bias_of_first_order():
    """A factor on the whole drift shows it most, as it changes the curvature all along the way."""
    line = Line((-1.0, 0.0, 1.0), 0.5, 1.0, 0.01, 0.018)
    system = System.from_equations({"x": "-k*(0.5*(x^3 - x) + 0.01)"}, {"k": 1}, domain=(-3, 3))
    land = with_known_v(system, line.eps, lambda x: x**4 / 8 - x**2 / 4 + 0.01 * x, np.linspace(-1.1, 1.2, 9))
    exact = math.log(line.scaled("k", 1e-4).time(-0.95, 0.9) / line.time(-0.95, 0.9)) / 1e-4
    assert_close(land.sensitivity("passage_time", 0, 1), {"k": exact, "eps": -1 - exact}, 0.03)
