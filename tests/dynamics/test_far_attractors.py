"""An attractor far from the start is found and weighed, or the verdict fails."""

import pytest
import torch

import invdist
from invdist import System
from invdist.settings.options import Options
from invdist.solvers.gaussian.route import Gaussian
from invdist.solvers.inputs import from_equations
from invdist.solvers.pipeline import UNWEIGHED, best_landscape
from invdist.solvers.supervision import Session

FAR = {"x": "-x*(1 - x/5)*(1 - x/12)", "y": "-y"}


def test_all_of_p_lies_in_a_well_far_beyond_the_noise():
    land = invdist.fit(System.from_equations(FAR), 1e-4)
    assert land.verdict.trusted and land.expectation(lambda x: x[:, 0]).value == pytest.approx(12, abs=1e-3)


def test_a_well_that_needs_every_variable_high_is_found_from_the_corner():
    product = "*".join(f"h(x{k})" for k in range(12))
    equations = {f"x{k}": f"1 + 40*{product} - x{k}" for k in range(12)}
    land = invdist.fit(System.from_equations(equations, functions={"h(u)": "u^4/(81 + u^4)"}, walls="lower"), 0.01)
    assert land.verdict.trusted and land.wells()[0].position == pytest.approx(40.99, abs=0.01)
    assert any("also rests at x0 = 1" in note for note in land.notes)


def test_a_far_well_that_is_light_is_left_out_and_noted():
    land = invdist.fit(System.from_equations(FAR | {"x": "-x*(1 - x/9)*(1 - x/12)", "z": "-z"}, initial=0), 1e-4)
    assert land.verdict.trusted and land.wells()[0].position == pytest.approx(0, abs=1e-3)
    assert any("also rests at x = 12" in note for note in land.notes)


def test_what_one_route_saw_reaches_the_next(monkeypatch):
    monkeypatch.setattr("invdist.solvers.problem.Problem._far_attractors", lambda *_: [])
    problem = from_equations(System.from_equations(FAR), None, "known", 1e-4, 0)
    assert len(problem.search.portrait.attractors) == 1
    problem.sightings.append(torch.tensor([[12.0, 0.0]], dtype=torch.float64))
    assert sorted(round(float(each.orbit[0, 0])) for each in problem.search.portrait.attractors) == [0, 12]


def test_a_route_that_leaves_out_what_was_seen_is_not_trusted(monkeypatch):
    problem = from_equations(System.from_equations(FAR, initial=0), None, "known", 1e-4, 0)
    problem.sightings.append(torch.tensor([[12.0, 0.0]], dtype=torch.float64))
    monkeypatch.setattr(Gaussian, "other_ends", torch.zeros(0, 2))
    assert best_landscape([("gaussian", Gaussian(problem, Options(), Session()))]).verdict.failed == {UNWEIGHED}


def test_a_narrow_far_well_is_found_from_the_roots_along_a_line():
    land = invdist.fit(System.from_equations({"x": "-x - 600*(x - 30)*exp(-(x - 30)^2/2)"}), 0.1)
    assert land.wells()[0].position == pytest.approx(29.95, abs=0.01)
