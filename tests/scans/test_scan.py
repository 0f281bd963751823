"""Scans and sweeps: wells are followed through their births and deaths, and a failed value loses nothing."""

import csv

import numpy as np
import pytest

import invdist
from invdist import InputError, System, UntrustedWarning
from invdist.cli.folder import RunFolder
from invdist.scans import scanning
from invdist.scans.tracking import FollowedWells

TILTED = System.from_equations({"x": "x - k*x^3 + tilt"}, {"k": 1, "tilt": 0}, domain=(-2.5, 2.5))


def run(*places, periodic=False):
    """The metrics of a run with wells at these places, the likeliest first."""
    wells = [{"kind": "point", "position": [x], "probability": 0.6 / 2**k} for k, x in enumerate(places)]
    return {"variables": ["x"], "domain": [[-3, 3]], "periodic": [periodic], "wells": wells, "trusted": True}


def letters(*runs):
    return ["".join(row[0]) for row in FollowedWells([[each] for each in runs]).letters]


def test_wells_keep_their_letters():
    assert letters(run(1, -1), run(-1.1, 1.1)) == ["AB", "BA"]
    assert letters(run(-2, 0), run(0.1, 2)) == ["AB", "BC"]  # One dies as another is born.
    assert letters(run(-2.5), run(0), run(2.5)) == ["A", "A", "A"]
    assert letters(run(1, -1), run(1), run(1, -1.1), run(1), run(1, 2.8)) == ["AB", "A", "AB", "A", "AC"]
    assert letters(run(2.9, 0, periodic=True), run(0.5, -2.9, periodic=True)) == ["AB", "BA"]


@pytest.fixture(scope="module")
def tilts():
    return invdist.scan(TILTED, "tilt", [-0.5, 0.2, -0.2, 0.5], eps=0.02)


def test_a_scan_gives_the_places_barriers_and_times_between_two_folds(tilts):
    table = tilts.to_pandas()
    assert list(zip(table["tilt"], table["name"], strict=True)) == [
        *[(-0.5, "A"), (0.2, "B"), (0.2, "A"), (-0.2, "A"), (-0.2, "B"), (0.5, "B")]
    ]
    assert np.allclose(table["x"] - table["x"] ** 3 + table["tilt"], 0, atol=2e-3)
    left, top, _ = np.sort(np.roots([-1, 0, 1, 0.2]))
    height = np.diff(np.polyval([1 / 4, 0, -1 / 2, -0.2, 0], [left, top]))[0]
    kramers = 2 * np.pi / np.sqrt((3 * left**2 - 1) * (1 - 3 * top**2)) * np.exp(height / 0.02)
    assert table["barrier_to_B"][2] == pytest.approx(height, rel=0.01)
    assert table["time_to_B"][2] == pytest.approx(kramers, rel=0.25)
    assert "vanishes between tilt = 0.2 and 0.5" in tilts.notes[0]
    assert "appears between tilt = -0.5 and -0.2" in tilts.notes[1]
    assert tilts.landscapes[1].well_labels() == ["B", "A"]


def test_a_scan_is_drawn_and_exported(tilts, tmp_path):
    figure = tilts.plot()
    (line,) = [line for line in figure.axes[0].lines if line.get_label() == "B"]
    assert np.isnan(line.get_ydata()).tolist() == [True, False, False, False] and figure.png()
    assert [axes.get_title() for axes in figure.axes[1:4]] == ["Probability", "Barrier", "Mean passage time"]
    assert [len(path.read_text().splitlines()) - 1 for path in tilts.export(tmp_path)] == [6, 6, 4, 4]


def test_a_failure_or_an_interruption_loses_no_other_value(tilts, monkeypatch):
    outcomes = iter([tilts.landscapes[0], ZeroDivisionError("planted"), tilts.landscapes[0], KeyboardInterrupt()])
    starts = []

    def fit(system, eps, start, **_):
        starts.append(start)
        if isinstance(outcome := next(outcomes), BaseException):
            raise outcome
        return outcome

    monkeypatch.setattr(scanning, "fit", fit)
    with pytest.warns(UntrustedWarning, match="eps = 2 failed: ZeroDivisionError: planted"):
        scan = invdist.scan(TILTED, "eps", [1, 2, 3, 4, 5])
    assert [land is not None for land in scan.landscapes] == [True, False, True, False, False]
    assert list(scan.failures) == [2, 4, 5] and starts == [None, *[tilts.landscapes[0]] * 3]
    assert len(scan.to_pandas()) == 5 and scan.plot().png()


@pytest.mark.parametrize(
    ("system", "name", "values", "message"),
    [
        (TILTED, "til", [1], "Did you mean tilt"),
        (TILTED, "x", [1], "clamped"),
        (TILTED, "eps", [1], "leave eps= out"),
        (TILTED, "k", [1, np.nan], "finite numbers"),
        (TILTED, "k", [1, 1], "more than once"),
        (System(lambda x: -x, names=["x"]), "k", [1], "a function that makes the System"),
    ],
)
def test_a_wrong_scan_is_refused(system, name, values, message):
    with pytest.raises(InputError, match=message):
        invdist.scan(system, name, values, eps=0.1)


def test_a_sweep_follows_a_well_whose_number_changes(cli, tmp_path):
    for k, (likely, time) in enumerate([(1.0, 50.0), (-1.1, 70.0)]):
        folder, pair = RunFolder(tmp_path / str(k)), {"source": 0, "target": 1}
        folder.claim({"system": {"name": "ring"}, "seed": 0, "eps": 1 + k, "solver": {"name": "fast"}, "data": {}}, "")
        barriers = [pair | {"height": height, "position": [0]} for height in (time, 2 * time)]
        folder.write_metrics(
            run(likely, -likely) | {"barriers": barriers, "passage_times": [pair | {"time": time, "error": 1}]}
        )
        folder.update(state="finished")
    assert cli("summarise=.")[0] == 0 and (tmp_path / "summary.png").exists()
    with (tmp_path / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    names = ["probability_A", "position_A_x", "barrier_A_to_B", "time_B_to_A"]
    cells = [[row[f"{name}_mean"] for row in rows] for name in names]
    assert cells == [["0.6", "0.3"], ["1.0", "1.1"], ["50.0", ""], ["", "70.0"]]
