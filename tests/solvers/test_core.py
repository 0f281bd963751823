"""What a route gets from the core, and what routes that were written for a release may still do."""

import dataclasses
import re

import numpy as np
import pytest
import torch
from places import ROOT

import invdist
from conformance.cases import Case
from conformance.judging import RIGHT, findings
from invdist import System
from invdist.estimate import Estimate
from invdist.landscape.intervals import set_barrier_errors, widen_probabilities
from invdist.settings.routes import ROUTES, SENSITIVITIES
from invdist.solvers.mesh.route import Mesh

TILTED = System.from_equations({"x": "x - x^3 - b"}, {"b": 0.05})


@pytest.fixture
def documented(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    module, line = re.findall(r"```\w+\n(.*?)```", page.partition("## A route")[2], re.DOTALL)[:2]
    (tmp_path / "polynomial").mkdir()
    (tmp_path / "polynomial" / "route.py").write_text(module, encoding="utf-8")
    monkeypatch.setattr("invdist.solvers.__path__", [*invdist.solvers.__path__, str(tmp_path)])
    monkeypatch.setitem(ROUTES, *eval(f"{{{line}}}").popitem())


def test_the_documented_route_gets_every_answer_with_no_more_code(documented, monkeypatch):
    monkeypatch.setattr("invdist.landscape.sensitivity.rates.SLOPES_BUDGET", 3e9)
    slow = {"time to a region", "slopes to a region", "slopes of a mean", "slopes of a tail"}
    found = list(findings(dataclasses.replace(Case.of(27), reloaded=True), "polynomial", skipped=slow))
    assert len(found) == 16 and {(each.route, each.outcome) for each in found} == {("polynomial", RIGHT)}


def test_the_documented_route_is_drawn_and_says_when_it_fails(documented):
    assert invdist.fit(TILTED, 0.05, route="polynomial").plot().png().startswith(b"\x89PNG")
    with pytest.warns(invdist.UntrustedWarning, match="Flux of the polynomial"):
        invdist.fit(System.from_equations({"x": "-x + sin(9*x)"}), 0.1, route="polynomial")


@pytest.mark.parametrize(
    ("system", "failure"),
    [
        (System.from_equations({"x": "1 + 0*x"}, domain=(0, 6), periodic=["x"]), "Jump of p at the end of a period"),
        (System.from_equations({"x": "x^3 - x"}, domain=(-0.9, 0.9)), "Probability at the open edge"),
    ],
)
def test_a_formula_that_solves_the_equation_but_not_on_its_state_space_is_not_trusted(documented, system, failure):
    with pytest.warns(invdist.UntrustedWarning, match=failure):
        assert not invdist.fit(system, 0.1, route="polynomial").verdict.trusted


class Released(Mesh):
    def finish(self, land):
        assert self.problem.refusal is None and self.problem.survey.portrait.attractors
        widen_probabilities(land, torch.ones(2, dtype=torch.float64))
        set_barrier_errors(land, torch.ones(2, dtype=torch.float64))
        land.verdict = dataclasses.replace(land.verdict, warnings=["Amended."])


def ones(land, changes, question):
    return Estimate(np.ones(len(changes.names)), np.zeros(len(changes.names)))


def test_a_route_may_still_set_its_own_intervals_and_slopes(monkeypatch, tmp_path):
    monkeypatch.setitem(ROUTES, "released", f"{__name__}:Released")
    monkeypatch.setitem(SENSITIVITIES, "released", f"{__name__}:ones")
    invdist.fit(TILTED, 0.05, route="released").save(tmp_path / "saved")
    land = invdist.load(tmp_path / "saved")
    assert np.ptp(torch.tensor(land.wells()[0].interval).logit().numpy()) == pytest.approx(2 * 1.645, rel=1e-3)
    assert np.ptp(land.barriers()[0].interval) == pytest.approx(2 * 0.05) and land.verdict.warnings == ["Amended."]
    assert land.sensitivity("mean", "x")["b"] == (1, 0) and TILTED.lasting is TILTED


def test_a_landscape_is_frozen_but_for_its_labels():
    land = invdist.fit(TILTED, 0.05)
    with pytest.raises(dataclasses.FrozenInstanceError, match="replace"):
        land.verdict = None
    time = land.passage_time(0, 1)
    relabelled = dataclasses.replace(land, route="other", mode="other", arrays={})
    assert relabelled.passage_time(0, 1) == time
