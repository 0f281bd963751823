"""The quick, fixed part of the generated suite, and that the suite sees an answer that is wrong."""

from dataclasses import replace

import numpy as np
import pytest

import invdist
from conformance import judging
from conformance.cases import Case
from conformance.judging import CRASHED, DECLINED, RIGHT, WRONG, findings
from conformance.line import Line
from conformance.networks import case_of
from conformance.questions import Questions

SLOW = {"slopes of a tail", "slopes to a region"}
SIMULATED = SLOW | {"time to a region", "slopes of a time"}  # Each takes up to a minute where there is no mesh.


@pytest.mark.parametrize(
    ("seed", "route", "skipped"),
    [
        (14, "mesh", set()),  # A threshold.
        (35, "mesh", SLOW),  # Three wells, and uneven noise.
        (37, "mesh", set()),  # A wall.
        (38, "mesh", SLOW),  # It rotates.
        (25, "mesh", SLOW),  # Reactions.
        (51, "gaussian", SIMULATED - {"slopes of a tail"}),  # A far well.
        (17, "gaussian", SIMULATED - {"slopes of a tail"}),
        (33, "gaussian", SIMULATED),  # Reactions.
        (30, "residual", SIMULATED),
    ],
)
def test_no_answer_is_wrong_and_trusted(seed, route, skipped):
    found = list(findings(case_of(seed), route, skipped=skipped))
    assert len(found) >= 5 and [each for each in found if each.outcome != RIGHT] == []


def test_a_coarse_mesh_knows_the_error_of_its_times_where_the_next_agrees_with_it():
    case = case_of(202354148)  # Three wells in three variables.
    times = Questions(case, invdist.fit(case.system(), case.line.eps, route="mesh")).times()
    assert all(min(a.known) - 2.5 * a.error < a.value < max(a.known) + 2.5 * a.error for a in times)


def test_a_path_crosses_at_the_drifts_saddle_where_the_noise_moves_that_of_v():
    case = case_of(796439231)  # Reactions, whose V has its saddle nearly two widths away.
    gaps = Questions(case, invdist.fit(case.system(), case.line.eps, route="mesh")).path()
    assert max(gap.value for gap in gaps) < 0.5


def test_the_series_gives_the_slopes_of_a_mean_under_uneven_noise():
    line = Line((0.005,), 1.0, 1.0521, 0.143, 0.0235, swell=0.9361)
    followers = np.array([1.515, 1.926, 1.826, 2.074]), np.array([0.264, 0.035, -0.141, 0.085]), np.zeros((5, 5))
    case = Case(0, "followers", line, *followers, np.eye(5), np.zeros(5), 1.0, True, False)
    assert {each.outcome for each in findings(case, "gaussian", skipped=SIMULATED)} == {RIGHT}


def test_the_landscape_of_a_slightly_different_system_is_found_wrong(monkeypatch):
    case, fitted = Case.of(27), judging._fitted
    other = replace(case, line=case.line.scaled("k", 0.2))
    monkeypatch.setattr(judging, "_fitted", lambda _, route: fitted(other, route))
    wrong = {each.question for each in findings(case, "auto", skipped=SLOW) if each.outcome == WRONG}
    assert wrong >= {"weights", "barriers", "times", "time to a region", "means", "slopes of a time"}


def test_a_raw_exception_fails_and_an_error_with_a_remedy_does_not(monkeypatch):
    assert [each.outcome for each in findings(Case.of(27), "lattice")] == [DECLINED]
    monkeypatch.setattr(judging, "_fitted", lambda *_: [][0])
    assert [each.outcome for each in findings(Case.of(27), "auto")] == [CRASHED]
