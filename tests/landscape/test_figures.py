"""Figures, names and tables, on landscapes whose V is exact."""

import copy
import io
import pickle
import sys
import time
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from exact_landscapes import exact_landscape, switches
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from places import SAVED
from scipy.spatial.distance import cdist
from scipy.stats import norm

import invdist
from invdist import InputError, System
from invdist.checks import Check, Verdict
from invdist.density.histograms import Histogram
from invdist.estimate import Estimate
from invdist.landscape.figures.network import BOX, layout
from invdist.landscape.planes import default_axes
from invdist.landscape.projection import projection
from invdist.landscape.result_tables import PairEstimate, probability_text
from invdist.progress import ProgressBar, showing_progress
from invdist.report.page import report_page


@pytest.fixture(scope="module")
def hidden():
    """Two wells in six variables, of which the last is the switch."""
    return switches(1, 5)


@pytest.fixture(scope="module")
def cube():
    """Eight wells, at the corners of a cube."""
    return switches(3, 1, eps=0.05)


@pytest.fixture
def named(hidden):
    yield hidden.name_wells(["=off", "<b>$on_"]) or hidden
    hidden.name_wells([None, None])


def label_boxes(figure):
    FigureCanvasAgg(figure).draw()
    return {text.get_text(): Text.get_window_extent(text) for text in figure.axes[0].texts if text.get_text()}


def test_the_switch_is_found_among_its_followers(hidden):
    assert hidden.contrast.descriptions == ["s0 low, g0 low, g1 high", "s0 high, g0 high, g1 low"]
    assert default_axes(hidden) == ["g0", "s0"]


def test_a_projection_is_right_over_the_pass(hidden):
    view = projection(hidden)
    g, s = np.meshgrid(*view.ticks, indexing="ij")
    exact = s**4 / 4 - s**2 / 2 + 0.03 * s + (g - 0.5 * s) ** 2 / 2
    exact = (exact - exact.min()) / hidden.eps
    valley = (exact < 15) & (np.abs(g - 0.5 * s) < 0.3) & (np.abs(s) < 1.2)
    assert exact[valley].max() > 14 and view.top > 15 * hidden.eps
    assert np.abs(view.potential / hidden.eps - exact)[valley].max() < 0.5


@pytest.mark.parametrize("wells", [(0, 1), (1, 0)])
def test_the_path_of_least_action_is_the_one_that_an_exact_v_gives(hidden, monkeypatch, wells):
    traced, opposite = hidden.transition_path(*wells), hidden.transition_path(*wells[::-1])
    monkeypatch.setattr(hidden, "route", "simulation")
    path = hidden.transition_path(*wells)
    assert cdist(path, traced).min(1).max() < 0.03 and cdist(path, opposite).min(1).max() > 0.1


def test_draws_of_negligible_weight_leave_a_marginal_as_it_is():
    random, edges = np.random.default_rng(0), [np.linspace(-8, 8, 61)] * 2
    x = np.vstack([random.normal(size=(20_000, 2)), random.uniform(-8, 8, (3000, 2))])
    weights = np.concatenate([np.full(20_000, 1 / 20_000), np.exp(-random.uniform(20, 300, 3000))])
    clean, littered = (Histogram.of_draws(x[:n], weights[:n], edges, np.zeros(2)) for n in (20_000, None))
    clean, littered = (histogram.smoothed([False, False]) * (16 / 60) ** 2 for histogram in (clean, littered))
    exact = np.diff(norm.cdf(edges[0]))
    assert np.abs(littered - clean).sum() / 2 < 0.02 and np.abs(littered - np.outer(exact, exact)).sum() / 2 < 0.04


def test_eight_wells_lie_apart_on_oblique_axes(cube):
    assert len(set(cube.contrast.descriptions)) == 8 and default_axes(cube) == ["LD1", "LD2"]
    view = projection(cube)
    places = view.project(np.array([well.position for well in cube.wells()]))
    assert all((ticks[0] < u).all() and (u < ticks[-1]).all() for u, ticks in zip(places.T, view.ticks, strict=True))
    assert min(np.linalg.norm(a - b) for a, b in combinations(places / np.ptp(places, axis=0), 2)) > 0.2


@pytest.mark.parametrize("kind", ["map", "surface", "network", "states"])
def test_every_well_is_labelled_and_no_label_is_overdrawn(cube, kind):
    # Over two of the switches, the wells fall on each other in pairs.
    figure = cube.plot(*(("s0", "s1") if kind in ("map", "surface") else ()), kind=kind, figsize=(4.5, 4), paths=False)
    boxes = label_boxes(figure)
    assert kind == "states" or len(boxes) == 8
    assert not any(a.overlaps(b) for a, b in combinations(boxes.values(), 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes.values())


def test_no_link_of_a_network_passes_through_a_box():
    links = [(a, b) for a, b in combinations(range(8), 2) if (a ^ b).bit_count() == 1] + [(0, 7), (1, 6)]
    places = layout(8, links)
    for a, b in links:
        line = np.linspace(places[a], places[b], 200)
        assert not (np.abs(line[:, None] - np.delete(places, [a, b], 0)) < BOX / 2).all(2).any()


def test_plots_draw_on_given_axes_and_save_as_vectors(named):
    figure = Figure(layout="constrained")
    left, right = figure.subplots(1, 2)
    assert named.plot("s0", "g0", ax=left) is left and (left.get_xlabel(), left.get_ylabel()) == ("s0", "g0")
    assert named.plot(kind="surface", ax=right).name == "3d"
    there, back = (line.get_xydata() for line in left.lines if "→" in line.get_label())
    assert there[0, 0] < -0.9 < 0.9 < there[-1, 0] and back[0] == pytest.approx(there[-1], abs=1e-3)
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml")):
        figure.savefig(file := io.BytesIO(), format=suffix)
        assert file.getvalue().startswith(start)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda land: land.plot("S0", "g1"), "Did you mean s0"),
        (lambda land: land.plot(kind="surfce"), "Did you mean surface"),
        (lambda land: land.plot("s0", "s0"), "different axes"),
        (lambda land: land.plot("s0", kind="surface"), "two axes"),
        (lambda land: land.plot(range=(0, 1)), "range must"),
        (lambda land: land.plot(paths=("=of", 1)), "Did you mean =off"),
        (lambda land: land.transition_path("=of", 1), "Did you mean =off"),
        (lambda land: land.name_wells({2: "third"}), "numbers 0 to 1"),
        (lambda land: land.name_wells({1: "=off"}), "Two wells"),
        (lambda land: land.name_wells({0: "1"}), "taken for its number"),
    ],
)
def test_a_slip_gets_a_suggestion(named, ask, message):
    with pytest.raises(InputError, match=message):
        ask(named)
    assert named.well_labels() == ["=off", "<b>$on_"]


def test_names_serve_as_numbers_and_are_saved(named, tmp_path):
    np.testing.assert_array_equal(named.transition_path(1, "=off"), named.transition_path(1, 0))
    land = invdist.load(SAVED / "format1_known.npz")
    land.name_wells({0: "rest"})
    with pytest.warns(UserWarning, match="no table was written"):
        land.save(tmp_path / "x.csv")
    assert invdist.load(tmp_path / "x.csv").well_number("rest") == 0


def test_the_export_holds_the_results(named, tmp_path):
    files = named.export(tmp_path / "new", passages=False)
    tables = {path.stem: pd.read_csv(path) for path in files}
    assert set(tables) == {"wells", "barriers", "passages", "paths", "landscape"}
    roots = np.sort(np.roots([1, 0, -1, 0.03]))
    levels = roots**4 / 4 - roots**2 / 2 + 0.03 * roots
    assert list(tables["wells"].name) == ["'=off", "<b>$on_"]
    assert list(tables["wells"].s0) == pytest.approx(roots[::2], abs=1e-3)
    assert list(tables["barriers"].height) == pytest.approx(levels[1] - levels[::2], abs=1e-4)
    assert list(tables["paths"].groupby("source").V.max()) == pytest.approx([levels[1] - levels[0]] * 2, abs=2e-3)
    grid = tables["landscape"]
    cell = np.prod([np.diff(np.unique(grid[name])).mean() for name in ("g0", "s0")])
    assert grid.density.sum() * cell == pytest.approx(1, abs=0.02)


def test_an_export_that_cannot_be_written_says_where_and_loses_nothing(hidden, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "wells.csv").write_text("earlier")
    with pytest.raises(InputError, match="wells.csv is not a folder"):
        hidden.export(tmp_path / "wells.csv")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match=f"{tmp_path}.*No space"):
        hidden.export(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_variable_may_be_named_as_a_column_is():
    system = System.from_equations({"depth": "1 - depth"}, domain=(-2, 4))
    frame = exact_landscape(system, 0.1, lambda x: (x - 1) ** 2 / 2, [1], 0.4).wells().to_pandas()
    assert (frame.depth[0], frame.variable_depth[0]) == pytest.approx((0, 1), abs=1e-4)


def test_results_show_as_tables_and_stay_lists_and_tuples(named):
    wells = named.wells()
    assert isinstance(wells, list) and wells + [] == wells and len(repr(wells)) < 500
    assert type(pickle.loads(pickle.dumps(wells))) is type(copy.deepcopy(named.barriers())) is list
    assert "&lt;b&gt;$on_" in named._repr_html_() and "<b>$" not in named.barriers()._repr_html_()
    value, error = times = PairEstimate.of(
        named, "time", Estimate(np.array([[0, 100.0], [5, 0]]), np.full((2, 2), 1.0))
    )
    assert isinstance(times, Estimate) and times.value is value and "100.0 ± 1.0" in repr(times)
    assert list(pickle.loads(pickle.dumps(times)).to_pandas().iloc[0, -2:]) == pytest.approx([98.37, 101.66], abs=0.01)
    verdict = Verdict([Check.at_most("fine", 0, 1, "Needless advice."), Check.at_most("poor", 2, 1, "Try this.")])
    assert "Try this." in verdict._repr_html_() and "Needless" not in repr(verdict) + verdict.to_pandas().to_string()
    assert probability_text(1 - 1.25e-8).startswith("1 − 1.") and probability_text(0.99912) == "0.99912"


def test_the_report_opens_with_the_findings_and_a_doubtful_rate(named):
    metrics = {"solver": "fast", "seed": 0, "fit_seconds": 1, "problems": [], "notes": []}
    metrics |= {"passage_times": [{"source": 0, "target": 1, "time": 5e6, "error": 2e5}], "passage_caveats": ["Rough."]}
    page = report_page("title", named, metrics, {}, "run")
    opening = page[page.index("<body>") : page.index("<h2>")]
    for text in ("in doubt", "Rough.", "2 wells", "“=off” (s0 low", "&lt;b&gt;$on_", "barrier of 14ε", "5.00"):
        assert text in opening
    assert metrics["problems"] == []


@pytest.mark.parametrize(
    ("is_terminal", "wanted", "shows"), [(True, None, True), (True, False, False), (False, None, False)]
)
def test_a_silent_stage_shows_its_clock_in_a_terminal(monkeypatch, is_terminal, wanted, shows):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("invdist.progress.TICK", 0.01)
    with showing_progress(wanted), ProgressBar("waiting"):
        for _ in range(500 if shows else 10):
            time.sleep(0.01 if "waiting" not in screen.getvalue() else 0)
    assert ("waiting [00:0" in screen.getvalue()) == shows
