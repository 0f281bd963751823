"""Files that invite a wrong reading, several files or tables at once, and the weights of a biased run."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from places import RECORDINGS

import invdist
from invdist import InputError, Trajectories
from invdist.trajectories import reading

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]


def shape(data):
    """The variables, and the number of transitions of each run."""
    return list(data.names), data.pairs()[3].unique(return_counts=True)[1].tolist()


def steps(data):
    start, end, _, _ = data.pairs()
    return (end - start).numpy()


def advised(function, *arguments, choice=0, **options):
    with pytest.raises(InputError) as refusal:
        function(*arguments, **options)
    calls = re.findall(r"^  (invdist\..*)$", str(refusal.value), re.M)
    return eval(calls[choice], {"invdist": invdist, "data": arguments[0]})


def walk(rows, dim=1, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, dim)).round(4)


def table(header, *columns, separator=","):
    return "".join(f"{line}\n" for line in [header, *(separator.join(map(str, r)) for r in zip(*columns, strict=True))])


@pytest.fixture
def file(tmp_path):
    def file(text, name="runs.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return file


@pytest.mark.parametrize(
    "name, options, names, runs, remark",
    [
        ("gmx_anaeig_proj.xvg", {}, ["vec 1", "vec 2"], [29], ""),
        ("gmx_anaeig_2d.xvg", {"step": 1}, [f"projection on eigenvector {k}" for k in (1, 2)], [29], ""),
        ("gmx_none_2d.xvg", {"step": 1}, ["x1", "x2"], [29], ""),
        ("id_of_track_quiet.txt", {}, ["cell row", "cell col"], [19] * 3, ""),
        ("hash_labels.csv", {}, ["x"], [9] * 3, "not comments"),
        ("lammps_images.lammpstrj", {}, ["x", "y", "z"], [29] * 3, "Unwrapped"),
        ("lammps_minimize_then_run.log", {}, ["Temp", "E_pair", "Press"], [29], "minimisation"),
        ("plumed_force2_only.colvar", {}, ["d1"], [29], "was biased"),
        ("plumed_killed_glued.colvar", {}, ["d1", "d2"], [28, 29], "line 31, which is cut"),
        ("coarse_clock_beside_frames.csv", {}, ["X", "Y"], [29] * 2, "'Frame #' is the clock"),
        ("merged_tracks.xlsx", {}, ["x", "y"], [14] * 2, ""),
        ("dlc_multi.csv", {"columns": ["body"]}, ["body_x", "body_y"], [29] * 2, ""),
        ("dlc_multi_one.csv", {}, ["body_x", "body_y"], [29] * 2, "landmarks"),
    ],
)
def test_cases(name, options, names, runs, remark):
    data = Trajectories.read(RECORDINGS / name, **options)
    assert shape(data) == (names, runs) and remark in " ".join(data.notes + data.cautions)


@pytest.mark.parametrize(
    "name, message",
    [("plumed_fes.dat", "a grid, not a recording"), ("formula_uncached.xlsx", "'y' has no saved values")],
)
def test_files_that_hold_no_recording(name, message):
    with pytest.raises(InputError, match=message):
        Trajectories.read(RECORDINGS / name)


def test_what_the_new_readings_leave_as_it_was(file):
    assert shape(Trajectories.read(RECORDINGS / "formula_uncached.xlsx", columns=["x"])) == (["x"], [29])
    both = Trajectories.read(RECORDINGS / "dlc_multi.csv", columns=["m1_body", "m2_body"])
    assert shape(both) == (["m1_body_x", "m1_body_y", "m2_body_x", "m2_body_y"], [29])
    commented = table("cell,time,x", ["1", "1", "#1", "#1", "1", "1"], range(6), walk(6)[:, 0])
    assert len(Trajectories.read(file(commented)).states) == 4


def test_animals_in_a_data_frame():
    frame = pd.read_csv(RECORDINGS / "dlc_multi.csv", header=[0, 1, 2, 3], index_col=0)
    data = Trajectories(frame, columns=["body"])
    np.testing.assert_array_equal(data.states[30:], frame["DLC_net"]["m2"]["body"][["x", "y"]])


def test_sets_of_an_xvg_file_with_no_labels_are_asked_about(file):
    x = walk(8, 2)
    path = file("\n".join(table("", range(8), values, separator=" ") for values in x.T), "proj.xvg")
    np.testing.assert_array_equal(advised(Trajectories.read, path).states, x)
    assert shape(advised(Trajectories.read, path, choice=1)) == (["x"], [7, 7])


def test_a_label_with_no_telling_name_is_asked_about_where_the_clock_runs_on(file):
    path = file((RECORDINGS / "id_of_track_quiet.txt").read_text().replace("ID of track", "Spur"))
    assert shape(advised(Trajectories.read, path)) == (["cell row", "cell col"], [19] * 3)


@pytest.mark.parametrize("label", ["track", "cell"])
def test_labels_that_stand_once_are_filled_down(file, label):
    text = table(f"{label},time,x", [1, *[""] * 5, 2, *[""] * 5], range(12), walk(12)[:, 0])
    assert shape(Trajectories.read(file(text))) == (["x"], [5, 5])


def test_wrapped_and_flagged_atoms_take_the_same_steps():
    wrapped, flagged = (Trajectories.read(RECORDINGS / f"lammps_{kind}.lammpstrj") for kind in ("wrapped", "images"))
    assert wrapped.periodic == dict.fromkeys("xyz", (0, 10)) and not flagged.periodic
    np.testing.assert_allclose(np.sort(steps(wrapped), 0), np.sort(steps(flagged), 0), atol=2e-3)


@pytest.mark.parametrize("columns", ["x y z ix iy iz", "xs ys zs", "x y z"])
def test_a_tilted_box(file, columns):
    edges, fractions = np.array([[4.0, 0, 0], [1, 5, 0], [-1, 2, 6]]), np.cumsum(0.1 * walk(60, 3), 0)
    inside, images = fractions % 1, fractions // 1
    values = inside if "xs" in columns else np.hstack([inside @ edges, images])[:, : len(columns.split())]
    box = "ITEM: BOX BOUNDS xy xz yz pp pp pp\n-1 5 1\n0 7 -1\n0 6 2\n"
    frames = (
        f"ITEM: TIMESTEP\n{t}\n{box}ITEM: ATOMS id {columns}\n1 {' '.join(map(str, x))}\n" for t, x in enumerate(values)
    )
    units = np.eye(3) if "xs" in columns else edges if "ix" in columns else np.diag(np.linalg.norm(edges, axis=1))
    np.testing.assert_allclose(
        steps(Trajectories.read(file("".join(frames)))), np.diff(fractions, axis=0) @ units, atol=1e-9
    )


def test_several_files_some_compressed(tmp_path):
    x = walk(30, 2)
    texts = [table("time,u,v", range(k, k + 5), *x[k : k + 5].T).encode() for k in range(0, 25, 5)]
    for name, pack, text in zip(
        ["1.csv", "2.csv.gz", "9.csv.bz2", "10.csv.xz"],
        [bytes, gzip.compress, bz2.compress, lzma.compress],
        texts,
        strict=False,
    ):
        (tmp_path / f"run{name}").write_bytes(pack(text))
    with zipfile.ZipFile(tmp_path / "run11.zip", "w") as archive:
        archive.writestr("run11.csv", texts[4])
    (tmp_path / "swapped.csv").write_text(table("v;time;u", x[25:, 1], range(25, 30), x[25:, 0], separator=";"))
    data = Trajectories.read([tmp_path / "run*", tmp_path / "swapped.csv"])
    assert shape(data) == (["u", "v"], [4] * 6) and data.source == "run1.csv and 5 more"
    np.testing.assert_array_equal(data.states, x)


def test_files_that_do_not_go_together(file, tmp_path, monkeypatch):
    x = walk(6, 3)
    first = file(table("time (ps),u,v", range(6), *x[:, :2].T), "a.csv")
    assert shape(advised(Trajectories.read, [first, file(table("time (ps),u,w", range(6), *x[:, 1:].T))])) == (
        ["u"],
        [5, 5],
    )
    assert shape(Trajectories.read([first, file(first.read_text())])) == (["u", "v"], [5])
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress(first.read_bytes())[:-12])
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"0" * 2000))
    monkeypatch.setattr(reading, "LIMIT_BYTES", 1000)
    for other, message in [
        (file(table("time (ns),u,v", range(6), *x[:, 1:].T), "b.csv"), r"'time \(ps\)'.*'time \(ns\)'"),
        (file("time (ps),u,v\n0,1,2\n1,oops,3\n2,3,3\n", "c.csv"), r"In .*c\.csv: Line 3"),
        (tmp_path / "none*.csv", "no file that matches"),
        (tmp_path / "cut.csv.gz", "Cannot unpack"),
        (tmp_path / "big.csv.gz", "larger than the limit"),
    ]:
        with pytest.raises(InputError, match=message):
            Trajectories.read([first, other])


@pytest.mark.parametrize("options", [{}, {"step": 0.5}, {"time": "time"}])
def test_a_list_of_data_frames(options):
    x = walk(12)[:, 0]
    frames = [pd.DataFrame({"time": np.arange(k, k + 6) / 2, "x": x[k : k + 6]}) for k in (0, 6)]
    data = Trajectories([*frames, frames[0][:1]], **options)
    assert shape(data) == (["x"], [5, 5]) and data.states[:, 0].tolist() == x.tolist()
    assert data.pairs()[2].tolist() == [0.5] * 10


def test_each_run_from_its_own_centre():
    x = 0.1 * walk(50, 2)
    x -= x.mean(0)
    runs = [x + [40, 3.1], x[::-1] + [-7, 1.0]]
    data = Trajectories(runs, step=1, centre=True, periodic={"x2": (-np.pi, np.pi)})
    np.testing.assert_allclose(data.states, np.concatenate([x, x[::-1]]), atol=1e-3)
    np.testing.assert_allclose(Trajectories(runs, step=1, centre="x1").states[:50], x + [0, 3.1], atol=1e-12)


def test_weights_follow_their_rows(file, tmp_path):
    x, order = np.array([1.0, 2, np.nan, 4, 5, 3]), [3, 0, 5, 1, 4, 2]
    data = Trajectories.read(file(table("time,x,w", order, x[order], np.arange(1, 7)[order])), weights="w")
    assert data.names == ("x",) and data.weights.tolist() == pytest.approx(np.array([1, 2, 4, 5, 6]) / 3.6)
    assert data.effective_size == pytest.approx(18**2 / 82)
    data.write(tmp_path / "again.csv")
    again = Trajectories.read(tmp_path / "again.csv")
    assert again.names == ("x",) and again.weights.tolist() == pytest.approx(data.weights.tolist())
    ragged = Trajectories([walk(2), walk(3)], step=1, weights=[[1, 1], [2, 2, 4]])
    assert ragged.weights.tolist() == pytest.approx([0.5, 0.5, 1, 1, 2])


def colvar(file, x, name="COLVAR", **biases):
    return file(table(" ".join(["#! FIELDS time d", *biases]), range(len(x)), x, *biases.values(), separator=" "), name)


def test_which_bias_kT_undoes(file):
    x = walk(2000)[:, 0]
    others = {"pot.bias": x**4, "uwall.bias": (x > 2) * 1.0, "metad.bias": np.arange(2000) / 50 + x, "metad.rbias": x}
    data = Trajectories.read(colvar(file, x, **others, **{"restraint.bias": x**2 / 2}), kT=2.5)
    expected = np.exp((x + x**2 / 2) / 2.5)
    np.testing.assert_allclose(data.weights, expected / expected.mean())
    assert data.names == ("d",) and not data.cautions

    hidden = {"r.bias": x + walk(2000, seed=1)[:, 0]}  # It acts on a variable that is not in the file, too.
    assert not Trajectories.read(colvar(file, x, **hidden), kT=1).cautions
    growing = {"metad.bias": np.arange(2000) / 500 * np.exp(-(x**2))}
    assert "changes with time" in Trajectories.read(colvar(file, x, **growing), kT=1).cautions[0]
    windows = [colvar(file, x + k, f"window{k}", **{"restraint.bias": x**2 / 2}) for k in range(5)]
    assert "different biases" in Trajectories.read(windows, kT=1).cautions[0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": [1, -1, 1]}, "row 2 is -1"),
        ({"weights": [1, np.nan, 1]}, "row 2 is missing"),
        ({"weights": [1, 1]}, "each of the 3 rows"),
        ({"weights": [0, 0, 0]}, "Every weight is 0"),
        ({"weights": "w"}, "names 'w'"),
        ({"weights": [1, 1, 1], "kT": 1}, "Give one"),
        ({"kT": 0}, "positive"),
        ({"kT": 1}, "weights="),
        ({"centre": "y"}, "names 'y'"),
    ],
)
def test_wrong_options(options, message):
    for data in (walk(3), pd.DataFrame({"x": walk(3)[:, 0]})):
        with pytest.raises(InputError, match=message):
            Trajectories(data, step=1, **options)


def test_residues_of_a_ramachandran_plot_are_not_joined(file):
    lines = table('@ xaxis label "Phi"\n@ yaxis label "Psi"', *walk(20, 2).T, ["ALA-2", "GLY-3"] * 10, separator=" ")
    assert shape(advised(Trajectories.read, file(lines, "rama.xvg"), step=1)) == (["Phi", "Psi"], [9, 9])


def test_groups_of_a_data_frame_and_lists_of_mixed_kinds():
    frame = pd.DataFrame({"dish": [1] * 6 + [2] * 6, "time": range(12), "x": walk(12)[:, 0]})
    assert shape(Trajectories(frame.groupby("dish"), columns=["x"])) == (["x"], [5, 5])
    for parts, message in [([frame.to_numpy(), frame], "one kind"), ([frame.x, frame.time], "different names")]:
        with pytest.raises(InputError, match=message):
            Trajectories(parts, step=1)
