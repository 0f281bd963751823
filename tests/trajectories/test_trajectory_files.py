"""Trajectories from arrays, frames and files: the right transitions, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from invdist import InputError, Trajectories
from invdist.trajectories import reading

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "run,t,x,y\na,0,1.5,-2\na,0.5,2.5,-3\na,1,3.5,-4.25\nb,0,7,8\nb,0.5,9,10\n"
START, END = [[1.5, -2], [2.5, -3], [7, 8]], [[2.5, -3], [3.5, -4.25], [9, 10]]
RUNS = [np.array([[1.5, -2], [2.5, -3], [3.5, -4.25]]), np.array([[7.0, 8], [9, 10]])]
ROWS, TIMES, LABELS = np.concatenate(RUNS), np.array([0, 0.5, 1, 0, 0.5]), np.array([4, 4, 4, 2, 2])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
    return Trajectories.read(tmp_path / "runs.csv", **options)


def assert_clean(data):
    assert [part.tolist() for part in data.pairs()] == [START, END, [0.5] * 3, [0, 0, 1]]


@pytest.mark.parametrize(
    "text, encoding",
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (EUROPEAN, "cp1252"),
        ("sep=;\n" + EUROPEAN, "utf-8"),
        (EUROPEAN.replace(";", " "), "utf-8"),
        (CLEAN.replace(",", "   "), "utf-8"),
        (CLEAN.replace(",", ", "), "utf-8"),
        (CLEAN.replace("\n", ",,\n") + "\n,,,\n", "utf-8"),
        ("".join('"' + '","'.join(line.split(";")) + '"\n' for line in EUROPEAN.split()), "utf-8"),
        (CLEAN.replace("run,t,", "Track ID,Time (s),").replace("-", "\u2212"), "utf-8"),
        ("# " + CLEAN, "utf-8"),
    ],
)
def test_other_spellings_give_the_same_and_say_nothing(tmp_path, text, encoding):
    data = read(tmp_path, text, encoding)
    assert_clean(data)
    assert data.names == ("x", "y") and data.notes == []


@pytest.mark.parametrize(
    "text, note",
    [
        ("Experiment 3, day 2\n\n" + CLEAN, "above the data.*line 1"),
        (CLEAN.replace("y\n", "y\n,s,m,m\n"), "above the data.*line 2"),
        (CLEAN.replace("b,0,", "\n,,,\nb,0,"), "2 empty row.*line 5"),
        (CLEAN.replace("b,0,", '# a 5" lens\nb,0,'), "comment.*line 5"),
        (CLEAN.replace("b,0,", "run,t,x,y\nb,0,"), "repeated header.*line 5"),
        (CLEAN.replace("a,0.5", "A,0.5"), "spelling"),
        (CLEAN + "Total,2,23.5,8.75\n", "alone.*line 7"),
        (CLEAN.replace("a,", "").replace("b,", "").replace("run,", ""), "2 trajectories.*line 5"),
        (CLEAN.replace("b,0,7,8\n", "") + "b,0,7,8\n", "Sorted.*line 6"),
        (CLEAN.replace("\n", ",fine\n"), "text 'fine'"),
        ("".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.split())), "row numbers"),
    ],
)
def test_what_is_skipped_is_announced(tmp_path, text, note):
    with pytest.warns(UserWarning, match=note):
        data = read(tmp_path, text)
    assert_clean(data)
    assert len(data.notes) == 1


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        ("t,x\n", "no rows of numbers"),
        (CLEAN.replace("1.5", "1.5 mm"), "Line 2: '1.5 mm' in column 'x'"),
        (CLEAN.replace("2.5", "inf"), "infinite value at line 3"),
        (CLEAN.replace("2.5,", ""), "Line 3 has 3 value"),
        (CLEAN.replace("2.5", "2,5"), "Line 3 has 5 value"),
        (CLEAN.replace("a,1,", "a,0.5,"), "line 3 and line 4"),
        (CLEAN.replace("a,1,", ",1,"), "Line 4 has no value"),
        (CLEAN.replace(",y", ",x"), "Two columns"),
        (CLEAN.replace(",t,", ",when,"), "time=.*step="),
        (EUROPEAN.replace("2,5", "2.500"), "both points .*line 3"),
        ("t\tx\n0\t999\n1\t1,002\n", "line 3 may mark decimals or thousands"),
        ("t,x\n0,1,5\n1,2,5\n", "decimal commas"),
        ("t,x\n2024-01-01,1\n2024-02-30,2\n", "Line 3: '2024-02-30'"),
        ("t,T,x\n0,1,2\n1,2,3\n", "could be the time"),
        pytest.param("1," * 10**5, "Line 1 has over", id="long line"),
    ],
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_columns_can_be_named(tmp_path):
    data = read(tmp_path, CLEAN.replace("run,t", "cell,hour"), time="HOUR", trajectory="cell", columns=["y", "x"])
    assert data.names == ("y", "x") and data.pairs()[0].flip(1).tolist() == START


def test_no_transition_crosses_a_gap(tmp_path):
    data = read(tmp_path, "t,x\n0,0\n1,1\n2,\n3,3\n4,4\n500,5\n501,6\n510,7\n")
    assert [data.pairs()[i].flatten().tolist() for i in (0, 2)] == [[0, 3, 5, 6], [1, 1, 1, 9]]
    assert "line 4" in data.notes[0] and "line 7" in data.notes[1]


def test_without_times_an_empty_row_is_a_break(tmp_path):
    data = read(tmp_path, "1.5 -2\n2.5 -3\n3.5 -4.25\n\n7 8\n9 10\n", step=0.5)
    assert data.pairs()[1].tolist() == END and data.names == ("x1", "x2")


def test_rounded_times_are_evened_and_uneven_ones_are_not():
    states, times = np.arange(900.0), np.arange(900) / 30
    for rounded in (times.round(3), times.astype(np.float32), np.char.mod("%.5g", times).astype(float)):
        assert np.allclose(Trajectories(states, time=rounded).pairs()[2], 1 / 30, rtol=2e-5, atol=0)
    uneven = np.random.default_rng(0).choice([0.033, 0.034], 900).cumsum().round(3)
    assert np.array_equal(Trajectories(states, time=uneven).pairs()[2], np.diff(uneven))


def test_arrays_and_frames(tmp_path):
    frame = pd.DataFrame({"track": list("aaabb"), "Time": TIMES, "x": ROWS[:, 0], "y": ROWS[:, 1]})
    assert_clean(Trajectories(RUNS, step=0.5))
    assert_clean(Trajectories(RUNS, time=[TIMES[:3], TIMES[3:]]))
    assert_clean(Trajectories(torch.tensor(ROWS), time=TIMES, trajectory=LABELS))
    assert_clean(Trajectories(frame))
    assert_clean(Trajectories(frame.sort_values("Time", kind="stable").set_index(["track", "Time"])))
    assert Trajectories(np.zeros((4, 6, 3)), time=np.arange(6)).pairs()[3].tolist() == sorted([0, 1, 2, 3] * 5)
    pd.DataFrame(RUNS[0]).to_csv(tmp_path / "bare.csv")
    assert Trajectories.read(tmp_path / "bare.csv", step=1).states.tolist() == RUNS[0].tolist()


@pytest.mark.parametrize(
    "states, options, message",
    [
        (ROWS, {}, "no times"),
        (ROWS, {"step": 0}, "positive"),
        (ROWS, {"step": 1, "time": TIMES}, "Give one"),
        (ROWS, {"time": TIMES[1:]}, "one value for each"),
        (ROWS, {"step": 1, "names": ["x"]}, "2 different names"),
        (ROWS + 1j, {"step": 1}, "complex"),
        (np.zeros((2, 5000)), {"step": 1}, "Each row must be one state"),
        ([ROWS, ROWS[:, :1]], {"step": 1}, "same number"),
        ("runs.csv", {}, "Trajectories.read"),
    ],
)
def test_wrong_arrays(states, options, message):
    with pytest.raises(InputError, match=message):
        Trajectories(states, **options)


def test_numpy_files(tmp_path, monkeypatch):
    path = tmp_path / "runs.npz"
    for runs, named in [
        ([], {"states": ROWS, "t": TIMES, "id": LABELS, "names": ["x", "y"]}),
        ([], {"x": ROWS[:, 0], "y": ROWS[:, 1], "time": TIMES, "run": LABELS}),
        (RUNS, {"dt": 0.5}),
    ]:
        np.savez_compressed(path, *runs, **named)
        assert_clean(Trajectories.read(path))
    np.save(tmp_path / "rows.npy", np.column_stack([TIMES, ROWS]))
    assert_clean(Trajectories.read(tmp_path / "rows.npy", time="x1"))

    np.savez(path, x=ROWS, y=ROWS)
    with pytest.raises(InputError, match="variables or trajectories"):
        Trajectories.read(path, step=1)
    np.savez(path, np.array(RUNS, dtype=object))
    with pytest.raises(InputError, match="Python objects"):
        Trajectories.read(path, step=1)
    monkeypatch.setattr(reading, "LIMIT_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        Trajectories.read(tmp_path / "rows.npy", step=1)


@pytest.mark.parametrize("timed", [False, True])
def test_separate_pairs_round_trip(tmp_path, timed):
    start, end = np.random.default_rng(0).normal(size=(2, 12, 2))
    time = np.tile(np.arange(4) * 0.1, 3) if timed else None
    data = Trajectories.from_pairs(start, end, 0.01, np.repeat([0, 1, 2], 4), ["time", "y"], time)
    data.write(tmp_path / "pairs.csv")
    with warnings.catch_warnings(action="error" if timed else "ignore"):
        back = Trajectories.read(tmp_path / "pairs.csv", time="times")
    short = back.pairs()[2] < 0.05
    assert back.names == data.names and int((~short).sum()) == 9 * timed
    for written, found in zip(data.pairs(), back.pairs(), strict=True):
        torch.testing.assert_close(found[short], written, rtol=1e-13, atol=0)
