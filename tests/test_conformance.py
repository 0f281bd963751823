"""The quick, fixed part of the generated suite, and that the suite sees an answer that is wrong."""

from dataclasses import replace

import pytest

from conformance import judging
from conformance.cases import Case
from conformance.judging import CRASHED, DECLINED, FAILURES, RIGHT, WRONG, findings

# By seed and route: the questions that are known to be answered wrongly.
EXPECTED_FAILURES = {(17, "gaussian"): {"slopes of a mean"}}  # 0.4% off, with an error bar of 0.1%.


@pytest.mark.parametrize(
    ("seed", "route"),
    [*((seed, "mesh") for seed in (14, 21, 23, 37, 38)), (3, "gaussian"), (17, "gaussian"), (36, "residual")],
)
def test_no_answer_is_wrong_and_trusted(seed, route):
    simulated = {"time to a region", "slopes of a time"} if route != "mesh" else set()  # Each takes a minute.
    found = list(findings(Case.of(seed), route, skipped=simulated))
    failures = {each.question: each.detail for each in found if each.outcome in FAILURES}
    assert failures.keys() == EXPECTED_FAILURES.get((seed, route), set()), failures
    assert len(found) >= 5 and {each.outcome for each in found if each.question not in failures} == {RIGHT}


def test_the_landscape_of_a_slightly_different_system_is_found_wrong(monkeypatch):
    case, fitted = Case.of(27), judging._fitted
    other = replace(case, line=case.line.scaled("k", 0.2))
    monkeypatch.setattr(judging, "_fitted", lambda _, route: fitted(other, route))
    wrong = {each.question for each in findings(case, "auto") if each.outcome == WRONG}
    assert wrong >= {"weights", "barriers", "times", "time to a region", "means", "slopes of a time"}


def test_a_raw_exception_fails_and_an_error_with_a_remedy_does_not(monkeypatch):
    assert [each.outcome for each in findings(Case.of(27), "lattice")] == [DECLINED]
    monkeypatch.setattr(judging, "_fitted", lambda *_: [][0])
    assert [each.outcome for each in findings(Case.of(27), "auto")] == [CRASHED]
