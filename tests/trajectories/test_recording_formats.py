"""What trackers, simulators and spreadsheets write: the right runs, or a call that gives them."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from places import RECORDINGS

import invdist
from invdist import InputError, Trajectories

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]

A = [[1.0, 5.0], [1.2, 5.1], [1.1, 5.3], [1.4, 5.2], [1.3, 5.5]]
B = [[8.0, 2.0], [7.9, 2.2], [8.2, 2.1], [8.1, 2.4], [8.3, 2.3]]
SCALARS = [[[x] for x, _ in A], [[x] for x, _ in B], [[4.0], [4.2], [4.1]]]
BOTH = [a + b for a, b in zip(A, B, strict=True)]
POSITION = ("POSITION_X", "POSITION_Y")


def assert_runs(data, runs, step=0.5, names=None):
    start, end, dt, index = (part.tolist() for part in data.pairs())
    assert start == [row for run in runs for row in run[:-1]] and end == [row for run in runs for row in run[1:]]
    assert index == [k for k, run in enumerate(runs) for _ in run[1:]]
    assert dt == pytest.approx(step if isinstance(step, list) else [step] * len(dt))
    assert names is None or data.names == names


def noted(data, pattern):
    return any(re.search(pattern, note) for note in data.notes)


def rows(form, runs=(A, B), by_frame=False):
    """A line for each state. `w` wanders as a tracker's other measures do, and `n` numbers the lines."""
    found = [(f, k, *state) for k, run in enumerate(runs) for f, state in enumerate(run)]
    return "".join(
        form.format(f=f, g=f + 1, k=k + 1, t=f / 2, x=x, y=y, n=n, w=round(math.sin(5 * n + 1), 3)) + "\n"
        for n, (f, k, x, y) in enumerate(sorted(found) if by_frame else found)
    )


@pytest.fixture
def read(tmp_path):
    def read(text, name="runs.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return Trajectories.read(tmp_path / name, **options)

    return read


def pasted(function, *arguments, choice=0, **options):
    """The result of a call that the refusal shows."""
    with pytest.raises(InputError) as refusal:
        function(*arguments, **options)
    calls = re.findall(r"^  (invdist\..*)$", str(refusal.value), re.M)
    return eval(calls[choice], {"invdist": invdist, "data": arguments[0]})


@pytest.mark.parametrize(
    "name, options, runs, step, names, note",
    [
        ("trackmate_unsorted.csv", {"step": 0.5}, [A, B], 0.5, POSITION, "Sorted"),
        ("trackmate_unsorted.csv", {"step": 0.5, "columns": POSITION}, [A, B], 0.5, POSITION, "Sorted"),
        ("trackpy_particles.csv", {"step": 0.5}, [A, B], 0.5, ("x", "y"), "'particle'"),
        ("trackpy_particles.csv", {"step": 0.5, "columns": ["x", "y"]}, [A, B], 0.5, ("x", "y"), "'particle'"),
        ("missing_frames.csv", {"step": 0.5}, [A], [0.5, 0.5, 2.5, 0.5], ("x", "y"), "missing frames"),
        ("missing_frames.csv", {"step": 0.5, "time": "frame"}, [A], [0.5, 0.5, 2.5, 0.5], ("x", "y"), None),
        ("clock_column.csv", {"step": 0.5}, [A], 0.5, ("x", "y"), "'seconds' is a clock"),
        ("COLVAR", {"step": 0.5}, [A], 0.5, ("d1", "d2"), None),
        ("COLVAR", {}, [A], 0.5, ("d1", "d2"), None),
        ("COLVAR", {"time": "x1", "columns": ["x2", "x3"]}, [A], 0.5, ("x2", "x3"), None),
        ("distances.xvg", {}, [A], 0.5, ("d1", "d2"), None),
        ("distances.xvg", {"step": 0.5}, [A], 0.5, ("d1", "d2"), None),
        ("deeplabcut.csv", {"step": 0.5}, [BOTH], 0.5, ("nose_x", "nose_y", "tail_x", "tail_y"), None),
        ("deeplabcut.csv", {"step": 0.5, "columns": "tail"}, [B], 0.5, ("tail_x", "tail_y"), None),
        ("deeplabcut.csv", {"columns": ["nose"], "likelihood": 0.992}, [A[2:]], 1, None, "2 row.* likelihood"),
        ("iso_dates.csv", {}, [A], 1, ("x", "y"), "days"),
        ("iso_dates.csv", {"time": "date"}, [A], 1, ("x", "y"), "days"),
        ("iso_timestamps.csv", {}, [A], 30, ("x", "y"), "seconds"),
        ("trackmate_spots.csv", {}, [A, B], 0.5, POSITION, "Sorted"),
        ("trackmate_spots.csv", {"columns": ["X", "Y"]}, [A, B], 0.5, ("X", "Y"), None),
        (
            "trackmate_spots.csv",
            {"time": "POSITION_T", "trajectory": "TRACK_ID", "columns": POSITION},
            [A, B],
            0.5,
            POSITION,
            None,
        ),
        ("runs_in_rows.txt", {"step": 0.5, "runs": "rows"}, SCALARS, 0.5, ("x",), None),
        ("runs_in_columns.csv", {"runs": "columns"}, SCALARS, 0.5, ("x",), None),
        ("runs_in_columns.csv", {}, [np.hstack([run[:3] for run in SCALARS]).tolist()], 0.5, None, "missing"),
        ("tracks.xlsx", {}, [A, B], 0.5, ("x", "y"), None),
        ("thin.csv", {"every": 3}, [[[10.0], [10.2], [10.4]], [[20.0], [20.2], [20.4]]], 1.5, ("x",), None),
    ],
)
def test_cases(name, options, runs, step, names, note):
    data = Trajectories.read(RECORDINGS / name, **options)
    assert_runs(data, runs, step, names)
    assert note is None or noted(data, note)
    assert data.source == name and data.cautions == []


@pytest.mark.parametrize("options", [{}, {"time": "x1"}])
def test_an_angle_steps_the_short_way_and_keeps_its_period_when_saved(tmp_path, options):
    data = Trajectories.read(RECORDINGS / "COLVAR_periodic", **options)
    data.write(tmp_path / "angles.csv")
    for found in (data, Trajectories.read(tmp_path / "angles.csv")):
        start, end, *_ = found.pairs()
        assert found.periodic == {"phi": (-math.pi, math.pi)}
        assert (end - start)[:, 0].tolist() == pytest.approx([0.2, 2 * math.pi - 6.2, 0.1, 6 - 2 * math.pi])


def test_angles_are_wrapped_and_found(read):
    data = Trajectories([350.0, 370, -20], step=1, names=["a"], periodic={"a": (0, 360)})
    assert data.states[:, 0].tolist() == [350, 10, 340] and data.pairs()[1][:, 0].tolist() == [370, -20]
    values = "0 170\n1 -175\n2 178\n3 160\n"
    assert read('@ yaxis label "Angle (degrees)"\n' + values, "a.xvg").periodic == {"Angle": (-180, 180)}
    assert read("t heading\n" + values).periodic == {"heading": (-180, 180)}
    assert read("t heading\n" + values, periodic={}).periodic == {}
    unsure = read("t q\n" + values)
    assert unsure.periodic == {} and noted(unsure, "periodic=")


EXPORTS = {
    "Imaris": "\nPosition\n ==================== \n"
    "Position X,Position Y,Position Z,Unit,Category,Collection,Time,TrackID,ID,\n"
    + rows("{x},{y},0.5,um,Spot,Position,{g},100000000{k},{n},", by_frame=True)
    + "3,3,0.5,um,Spot,Position,5,,10,\n",
    "SLEAP": "track,frame_idx,instance.score,head.x,head.y,head.score\n"
    + rows("track_{k},{f},{w},{x},{y},0.9{n}", by_frame=True),
    "MTrackJ": "Nr\tTID\tPID\tx [micron]\ty [micron]\tt [sec]\tI [val]\tLen [micron]\tD2S [micron]\n"
    + rows("{n}\t{k}\t{g}\t{x}\t{y}\t{t}\t{w}\t{w}\tNA"),
    "Manual Tracking": " ,Track n°,Slice n°,X,Y,Distance,Velocity,Pixel Value\n"
    + rows("{n},{k},{g},{x},{y},{w},{w},1{n}"),
    "CellProfiler": "ImageNumber,ObjectNumber,AreaShape_Area,Location_Center_X,Location_Center_Y,TrackObjects_Label_50,"
    "TrackObjects_ParentImageNumber_50\n" + rows("{g},{k},{w},{x},{y},{k},{f}", by_frame=True),
    "trackpy": ",y,x,mass,size,ecc,signal,raw_mass,ep,frame,particle\n"
    + rows("{n},{y},{x}" + ",{w}" * 6 + ",{f},{k}", by_frame=True),
    "scikit-image": "label,frame,centroid-0,centroid-1,area\n" + rows("{k},{f},{x},{y},{w}", by_frame=True),
    "Movebank": "event-id,timestamp,x,y,individual-local-identifier\n"
    + rows("{n},2024-01-0{g} 06:00:00.000,{x},{y},bird{k}"),
    "animals": "animal,minutes,x,y\n" + rows("m{k},{f},{x},{y}", by_frame=True),
}


@pytest.mark.parametrize("program", EXPORTS)
def test_other_trackers_are_read_by_the_roles_of_their_columns(read, tmp_path, program):
    assert_runs(read(EXPORTS[program], step=0.5), [A, B])
    bare = read(EXPORTS[program])
    assert_runs(bare, [A, B], 0.5 if program == "MTrackJ" else 1)
    if program != "Imaris":
        frame = pd.read_csv(tmp_path / "runs.csv", sep="\t" if program == "MTrackJ" else ",")
        assert_runs(Trajectories(frame, step=0.5), [A, B])


def test_ethovision_and_idtracker(read):
    preamble = '"Number of header lines:";"14"\n' + "".join(f'"Setting {i}";"{i}"\n' for i in range(11))
    header = '"Trial time";"Recording time";"X center";"Y center";"Area";"Velocity"\n"s";"s";"cm";"cm";"cm²";"cm/s"\n'
    assert_runs(read(preamble + header + rows("1{t};{t};{x};{y};{w};-", [A])), [A])
    text = "seconds,x1,y1,x2,y2\n" + "".join(f"{i / 2},{','.join(map(str, row))}\n" for i, row in enumerate(BOTH))
    assert_runs(read(text), [BOTH])
    assert_runs(read(text, runs="columns"), [A, B], names=("x", "y"))


def test_a_dividing_track_has_no_step_between_its_branches(read):
    data = read("ID,TRACK_ID,POSITION_X,POSITION_Y,FRAME\n" + rows("{n},0,{x},{y},{f}", [A]) + "9,0,7,7,4\n")
    assert_runs(data, [A[:4]], 1)
    assert noted(data, "two places")


def test_lammps_and_colvars(read):
    thermo = "   Step  c_a  v_b\n" + rows("  {f}00 {x} {y}", [A])
    assert_runs(read(f"LAMMPS (2 Aug 2023)\nunits lj\nrun 400\n{thermo}Loop time of 0.1 on 1\n1 2 3\n"), [A], 100)
    assert_runs(
        read("# Time-averaged data for fix 1\n# TimeStep c_a v_b\n" + rows("{f}00 {x} {y}", [A]), step=0.5), [A]
    )
    dump = "".join(
        f"ITEM: TIMESTEP\n{10 * f}\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp\n0 9\n0 9\n"
        f"ITEM: ATOMS id type x y\n1 1 {a[0]} {a[1]}\n2 1 {b[0]} {b[1]}\n"
        for f, (a, b) in enumerate(zip(A, B, strict=True))
    )
    assert_runs(read(dump, step=0.5), [A, B])
    data = read("#  step  d  v_d  e  E_harmonic1\n" + rows(" {f}00 {x} {w} {y} {w}", [A]), "out.colvars.traj", step=0.5)
    assert_runs(data, [A], names=("d", "e"))
    assert "E_harmonic1" in data.cautions[0]


def test_plumed_restarts(read):
    header, lines = "#! FIELDS time d1 d2\n", rows(" {t} {x} {y}", [A]).splitlines(keepends=True)
    assert_runs(read("".join([header, *lines[:3], header, *lines[3:]])), [A])
    assert_runs(read("".join([header, *lines[:3], header, *lines[2:], " 2.5 1."])), [A])
    assert_runs(read("".join([header, *lines[:3], header, *lines[2:]]), step=0.5), [A])
    assert_runs(read("".join([header, *lines, header, rows(" {t} {x} {y}", [B])])), [A, B])
    assert_runs(read("".join([header, *lines, "#! FIELDS time d2 d1\n", rows(" {t} {y} {x}", [B])])), [A, B])
    assert_runs(read("".join([header, *lines[:3], header, " 1.0 8.0 2.0\n 1.5 7.9 2.2\n"])), [A[:3], B[:2]])


@pytest.mark.parametrize(
    "fields, cells, biased",
    [
        ("metad.bias", "{f}", True),
        ("opes.bias opes.rct", "{w} {f}", True),
        ("r.bias r.force2", "{w} {w}", True),
        ("mine.bias", "{w}", True),
        ("ene pot.bias pot.ene_bias", "{w} {w} {w}", False),
        ("uwall.bias uwall.force2", "0 0", False),
    ],
)
def test_a_bias_is_no_variable_and_is_cautioned_against(read, fields, cells, biased):
    text = f"#! FIELDS time d1 d2 {fields}\n" + rows("{t} {x} {y} " + cells, [A])
    for data in (read(text), read(text, columns=["d1", "d2"])):
        assert_runs(data, [A], names=("d1", "d2"))
        assert bool(data.cautions) == biased


def test_an_xvg_file_must_be_against_time(read):
    with pytest.raises(InputError, match="plot against 'r"):
        read('@ xaxis label "r (nm)"\n' + rows("{t} {x}", [A]), "rdf.xvg")
    assert_runs(read(rows("{t} {x} {y}", [A]), "bare.xvg"), [A])


@pytest.mark.parametrize(
    "header, cells, options, step",
    [
        ("when", ["28/02/2024", "29/02/2024", "01/03/2024"], {}, 1),
        ("when", ["2/28/24 11:30 PM", "2/29/24 12:00 AM", "2/29/24 12:30 AM"], {}, 1800),
        ("when", ["01.02.2024", "02.02.2024", "03.02.2024"], {}, 1),
        ("when", ["01/02/2024", "01/03/2024", "01/04/2024"], {"dayfirst": True}, [29, 31]),
        ("when", ["01/02/2024", "01/03/2024", "01/04/2024"], {"dayfirst": False}, 1),
        ("when", ["30-Dec-2023", "31-Dec-2023", "01-Jan-2024"], {}, 1),
        ("month", ["2024-01", "2024-02", "2024-03"], {}, [31, 29]),
        ("month", ["2024-01", "2024-02", "2024-03"], {"step": 1}, 1),
        ("date", ["20240228", "20240229", "20240301"], {}, 1),
        ("date", ["2024-03-01", "2024-03-04", "2024-03-05"], {"step": 1}, 1),
        ("time", ["23:59:59.5", "00:00:00.0", "00:00:00.5"], {}, 0.5),
        ("time", ["59:59.5", "60:00.0", "60:00.5"], {}, 0.5),
        ("time", ["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:30+02:00"], {}, 1800),
        ("date,time", ["2024-01-01,12:00", "2024-01-02,00:00", "2024-01-03,00:00"], {}, [43200, 86400]),
        ("year,month", ["2023,11", "2023,12", "2024,1"], {"step": 1}, 1),
    ],
)
def test_dates_and_clock_times(read, header, cells, options, step):
    text = f"{header},x,y\n" + "".join(f"{cell},{x},{y}\n" for cell, (x, y) in zip(cells, A, strict=False))
    assert_runs(read(text, **options), [A[:3]], step, ("x", "y"))


def test_frames_with_dates_levels_and_an_index():
    days = pd.date_range("2024-02-27", periods=5)
    assert_runs(Trajectories(pd.DataFrame(A, index=days)), [A], 1)
    assert_runs(Trajectories(pd.DataFrame(A).assign(stamp=days.tz_localize("Europe/Paris"))), [A], 1)
    assert_runs(Trajectories(pd.DataFrame(A).assign(lap=pd.to_timedelta(range(5), unit="min"))), [A], 60)
    assert_runs(Trajectories(A, time=days), [A], 1)
    assert_runs(Trajectories(pd.concat([pd.DataFrame(A), pd.DataFrame(B)], keys=["a", "b"]), step=0.5), [A, B])
    linked = pd.read_csv(RECORDINGS / "trackpy_particles.csv").set_index("frame", drop=False)
    assert_runs(Trajectories(linked, step=0.5), [A, B])
    poses = pd.read_csv(RECORDINGS / "deeplabcut.csv", header=[0, 1, 2], index_col=0)
    assert_runs(Trajectories(poses, step=0.5, columns=["tail"]), [B])


def test_ages_logarithms_and_values_not_seen(read):
    text = "Age (yr BP),Ca\n10,1\n20,0\n30,4\n40,2\n50,ND\n"
    data = read(text, log=True, missing=[0, "ND"])
    assert_runs(data, [[[math.log(2)], [math.log(4)]]], 10, ("log_Ca",))
    with pytest.raises(InputError, match="0 at line 3, which has no logarithm.*missing=0"):
        read(text, log="Ca", missing="ND")
    aged = "age,x,y\n" + rows("{t},{x},{y}", [A])
    assert_runs(pasted(read, aged), [A])
    assert_runs(pasted(read, aged, choice=1), [A[::-1]])
    assert_runs(Trajectories([A, B], step=0.5, backwards=True), [A[::-1], B[::-1]])
    assert noted(read("t,x\n0,1.5\n1,-999\n2,2.5\n"), "missing=-999")


@pytest.mark.parametrize(
    "text, options, runs, step",
    [
        (rows("{x},{y}", [A]), {}, [A], 1),
        (rows("{t},{x},{y}", [A]), {}, [A], 0.5),
        (rows("{k},{t},{x},{y}"), {}, [A, B], 0.5),
        ("maus,x,y\n" + rows("{k},{x},{y}"), {"step": 0.5}, [A, B], 0.5),
        ("maus,x,y\n" + rows("m{k},{x},{y}", by_frame=True), {}, [A, B], 1),
        ("maus,t,x,y\n" + rows("{k},{t},{x},{y}", by_frame=True), {"columns": ["x", "y"]}, [A, B], 0.5),
        ("dish,track,t,x,y\n" + rows("d{k},1,{t},{x},{y}"), {}, [A, B], 0.5),
        ("cell,t,a,b,c,d\n" + rows("{k},{t},{x},{y},{w},{w}"), {}, SCALARS[:2], 0.5),
        ("day,x,y\n" + rows("0{g}/01/2024,{x},{y}", [A]), {}, [A], 1),
        (" ".join(["1.5", "2.5"] * 6) + "\n" + " ".join(["3.5"] * 12), {}, [[[1.5], [2.5]] * 6, [[3.5]] * 12], 1),
    ],
)
def test_the_call_that_a_refusal_shows_works(read, text, options, runs, step):
    assert_runs(pasted(read, text, **options), runs, step)


def test_many_body_parts_are_listed():
    parts = ("nose", "ear", "bodycentre", "tail")
    frame = pd.DataFrame(
        {
            f"{part}.{axis}": np.array(A if part == "bodycentre" else B)[:, j]
            for part in parts
            for j, axis in enumerate("xy")
        }
    )
    with pytest.raises(InputError, match="'nose', 'ear', 'bodycentre', 'tail'"):
        Trajectories(frame := frame.assign(frame_idx=range(5)))
    assert_runs(pasted(Trajectories, frame), [A], 1)


def test_variables_that_only_sound_like_clocks_or_labels_stay():
    rng = np.random.default_rng(0)
    counts = {name: rng.poisson(20, 60) for name in ("fish", "cell number", "days", "index")}
    others = {name: rng.normal(size=60) for name in ("reaction time", "step", "score", "x", "y", "area")}
    frame = pd.DataFrame({"time": np.tile(np.arange(20), 3), **counts, **others})
    assert Trajectories(frame).names == (*counts, *others)
    temperature = pd.DataFrame({"T": others["x"], "p": others["y"]})
    assert Trajectories(temperature, step=1, columns=["p"]).states[:, 0].tolist() == others["y"].tolist()


@pytest.mark.parametrize("name", ["Bild", "stamp", "sample_id"])
def test_a_clock_of_any_name_is_no_variable(name):
    rng = np.random.default_rng(0)
    clock = np.arange(40) + (rng.uniform(0, 0.9, 40) if name == "stamp" else 0)
    data = Trajectories(pd.DataFrame({name: clock, "v": rng.normal(size=40)}), step=1)
    assert data.names == ("v",)
    assert name == "sample_id" or noted(data, name)


@pytest.mark.parametrize(
    "text, options",
    [
        ("1.0 1.2 1.1 1.4 1.3\n8.0 7.9 8.2 8.1 8.3\n4.0 4.2 4.1\n", {"step": 0.5}),
        ("cell,0,0.5,1,1.5,2\na,1.0,1.2,1.1,1.4,1.3\nb,8.0,7.9,8.2,8.1,8.3\nc,4.0,4.2,4.1,,\n", {}),
        ("cell,0,0.5,1,1.5,2\n7,1.0,1.2,1.1,1.4,1.3\n3,8.0,7.9,8.2,8.1,8.3\n5,4.0,4.2,4.1,,\n", {}),
        ("id,t0,t1,t2,t3,t4\n7,1.0,1.2,1.1,1.4,1.3\n3,8.0,7.9,8.2,8.1,8.3\n5,4.0,4.2,4.1,,\n", {"step": 0.5}),
        (",0,1,2,3,4\n0,1.0,1.2,1.1,1.4,1.3\n1,8.0,7.9,8.2,8.1,8.3\n2,4.0,4.2,4.1,,\n", {"step": 0.5}),
        ("1,1.0,1.2,1.1,1.4,1.3\n2,8.0,7.9,8.2,8.1,8.3\n3,4.0,4.2,4.1,,\n", {"step": 0.5}),
    ],
)
def test_runs_in_rows(read, text, options):
    assert_runs(read(text, runs="rows", **options), SCALARS)


def test_runs_in_the_rows_or_columns_of_an_array():
    values = np.array([A, B])[..., 0]
    assert_runs(Trajectories(values, step=0.5, runs="rows"), SCALARS[:2])
    assert_runs(Trajectories(values.T, time=np.arange(5) / 2, runs="columns"), SCALARS[:2])
    assert_runs(Trajectories([np.ravel(run) for run in SCALARS], step=0.5, runs="rows"), SCALARS)


def test_thinning_spans_a_lost_value_but_no_break(read):
    assert_runs(Trajectories([0, np.nan, 2, 3, 4], step=1, every=2), [[[0], [2], [4]]], 2)
    assert read("5\n1\n2\n\n7\n4\n9\n6\n", step=1, every=2).pairs()[0].tolist() == [[5], [4]]


def test_an_open_document_sheet():
    starts, ends = Trajectories.read(RECORDINGS / "one_run.ods").pairs()[:2]
    assert [starts[0, 0], *ends[:, 0]] == [k * k % 7 + 0.5 for k in range(12)]


def test_sheets(tmp_path):
    path = RECORDINGS / "two_sheets.xlsx"
    assert_runs(pasted(Trajectories.read, path), [A], 1)
    assert_runs(Trajectories.read(path, sheet="clock times"), [B[:3]], 30)
    (tmp_path / "broken.xlsx").write_text("t,x\n0,1\n")
    with pytest.raises(InputError, match="as a spreadsheet"):
        Trajectories.read(tmp_path / "broken.xlsx")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"every": 0}, "every must"),
        ({"every": 9}, "Thin them less"),
        ({"runs": "both"}, "runs must"),
        ({"periodic": ["x"]}, "ends of its period"),
        ({"periodic": {"z": (0, 1)}}, "names 'z'"),
        ({"periodic": {"x": (1, 0)}}, "lower and a higher"),
        ({"likelihood": 0.5}, "no column rates"),
        ({"log": "z"}, "log= names 'z'"),
        ({"sheet": "a"}, "for spreadsheets"),
        ({"time": "seconds", "step": 1}, "Give one"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        Trajectories.read(RECORDINGS / "clock_column.csv", **options)


def test_columns_with_no_telling_names_are_known_by_their_values():
    rng = np.random.default_rng(0)
    runs, frames, walk = np.repeat([1, 2, 3], 20), np.tile(np.arange(20), 3), rng.normal(size=60)
    frame = pd.DataFrame({"track": runs, "Bild": frames, "spot": 100 + rng.permutation(60), "v": walk})
    shuffled = frame.sample(frac=1, random_state=0).sort_values("track", kind="stable")
    assert_runs(Trajectories(shuffled, step=0.5), walk.reshape(3, 20, 1).tolist(), names=("v",))
    unlabelled = pd.DataFrame({"Maus": runs, "v": walk})
    assert noted(Trajectories(unlabelled, step=1, columns=["v"]), "trajectory='Maus'")
    assert noted(Trajectories(unlabelled.assign(time=np.arange(60))), "trajectory='Maus'")


def test_a_zone_is_no_trajectory_and_a_slow_variable_no_clock():
    rng, time = np.random.default_rng(0), np.arange(60) / 10
    zoned = pd.DataFrame({"time": time, "v": rng.normal(size=60), "zone_id": rng.integers(3, size=60)})
    assert_runs(Trajectories(zoned), [zoned[["v"]].to_numpy().tolist()], 0.1)
    smooth = Trajectories({"time": time, "slow": np.exp(-time / 500), "phase": 0.3 + 2.5 * time, "u": np.cos(time)})
    assert smooth.names == ("slow", "phase", "u") and noted(smooth, "Kept 'phase'")


def test_detections_that_are_not_linked_are_not_joined(read):
    with pytest.raises(InputError, match="linked into tracks"):
        read("ImageNumber,ObjectNumber,Center_X,Center_Y\n" + rows("{g},{k},{x},{y}", by_frame=True), step=1)
