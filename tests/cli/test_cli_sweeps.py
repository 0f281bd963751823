"""Sweeps: their tables, their failed jobs, finishing them, and the parallel launchers."""

import csv
import itertools
import json
import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pytest

from invdist.cli import pipeline
from invdist.cli.folder import RunFolder, runs_under
from invdist.cli.sweep import THREAD_VARIABLES

TINY = ["system=double_well", "solver=paper", "solver.width=8", "solver.batch_size=64", "progress=false"]
SWEEP = ["-m", "hydra.sweep.dir=sweep", *TINY]


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def start(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    command = [sys.executable, "-m", "invdist.run", *arguments]
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)


def test_an_interrupted_sweep_with_a_failed_job_is_finished_and_summarised(cli, undrawn, tmp_path, monkeypatch):
    solved, solve = [], pipeline.solve

    def interrupt_the_second(source, options, session):
        solved.append(options.seed)
        if len(solved) == 2:
            signal.raise_signal(signal.SIGTERM)
        return solve(source, options, session)

    monkeypatch.setattr(pipeline, "solve", interrupt_the_second)
    status, out, _ = cli(*SWEEP, "solver.steps=10", "eps=-1,0.2", "seed=range(3)")
    assert status == 143 and "was stopped" in out and "has not started" in out
    status, out, _ = cli("resume=sweep")
    assert status == 1 and solved == [0, 1, 1, 2]
    assert out.count("failed: eps must be a positive") == 3 and "±" in out
    errors = [RunFolder(tmp_path / "sweep" / job).metrics()["rrmse"] for job in "345"]
    failed, good = summary(tmp_path / "sweep")
    assert (failed["eps"], failed["seeds"], failed["unfinished"], failed["rrmse_mean"]) == ("-1", "0", "3", "")
    assert (good["eps"], good["seeds"], good["trusted"]) == ("0.2", "3", "0/3")
    assert float(good["rrmse_mean"]) == pytest.approx(np.mean(errors))
    assert float(good["rrmse_std"]) == pytest.approx(np.std(errors, ddof=1))
    assert all((tmp_path / "sweep" / f"summary.{suffix}").exists() for suffix in ("md", "tex"))
    cli(*SWEEP, "solver.steps=10", "eps=-1,0.2", "seed=range(3)")  # The same folder again.
    assert solved == [0, 1, 1, 2]


@pytest.fixture
def planned(cli, tmp_path, monkeypatch):
    """Run a sweep whose jobs fit nothing. Gives the runs by their paths in it."""
    monkeypatch.setattr(pipeline, "run_pipeline", lambda folder, *_: folder.write_metrics({"trusted": True}))

    def sweep(*arguments):
        status, _, err = cli("-m", "hydra.sweep.dir=sweep", *arguments)
        assert status == 0, err
        runs = {run.path.relative_to(tmp_path / "sweep").as_posix(): run for run in runs_under(tmp_path / "sweep")}
        assert err.count(": finished\n") == len(runs)
        return runs

    return sweep


def test_each_job_resolves_its_own_interpolations(planned):
    runs = planned("system=double_well", "seed=1,2", "system.parameters.tilt=${seed}").values()
    assert [run.settings()["system"]["parameters"]["tilt"] for run in runs] == [1, 2]
    assert all("tilt=${seed}" in run.status()["command"] for run in runs)


@pytest.mark.parametrize(
    ("naming", "folders"),
    [
        ("subdir=${seed}", ["1", "2"]),
        ("subdir=${hydra.job.override_dirname}", ["seed=1,system=ring", "seed=2,system=ring"]),
        ("subdir=${system.name}_${hydra:job.num}", ["ring_0", "ring_1"]),
        ("dir=sweep/${seed}", ["1/0", "2/1"]),
    ],
)
def test_a_jobs_folder_can_be_named_by_its_settings(planned, naming, folders):
    runs = planned("system=ring", "seed=1,2", f"hydra.sweep.{naming}")
    assert {name: run.settings()["seed"] for name, run in runs.items()} == dict(zip(folders, [1, 2], strict=True))


def test_the_jobs_of_a_sweep_share_its_default_folder(cli, planned, tmp_path):
    assert cli("-m", "seed=0,1")[0] == 0
    (folder,) = (tmp_path / "outputs").iterdir()
    assert [(run.path.parent, run.is_finished) for run in runs_under(folder)] == [(folder, True)] * 2


def test_a_glob_sweeps_the_matching_configs(planned):
    runs = planned("system=glob(example*,exclude=example2)").values()
    assert [run.settings()["system"]["name"] for run in runs] == ["example1", "example3"]


def test_systems_modes_and_noise_levels_compose(planned):
    runs = planned("system=example1,double_well", "mode=null,trajectory", "eps=0.2,0.1").values()
    jobs = [(run.settings()["system"]["name"], run.settings()["mode"], run.settings()["eps"]) for run in runs]
    assert jobs == list(itertools.product(["example1", "double_well"], ["known", "trajectory"], [0.2, 0.1]))


def test_a_preset_sweeps_its_modes_unless_the_command_line_chooses(planned):
    jobs = [run.settings() for run in planned("experiment=figure1", "seed=0", "eps=0.3").values()]
    assert [(job["mode"], job["eps"]) for job in jobs] == [("known", 0.3), ("density", 0.3)]


def test_any_folder_is_grouped_by_what_varied_and_no_more(cli, tmp_path):
    def write(name, system, a, seed, rrmse):
        run = RunFolder(tmp_path / name)
        config = {"name": system, "domain": [0, len(system)], "parameters": {"a": a}}
        run.claim({"system": config, "seed": seed, "eps": 0.1, "solver": {"name": "fast"}, "data": {}}, "")
        run.write_metrics({"rrmse": rrmse, "trusted": rrmse < 2})
        run.update(state="finished")

    write("a", "ring", 1, 0, 1.0)
    write("b/again", "ring", 1, 0, 1.0)
    write("b/c/d", "ring", 1, 1, 3.0)
    write("e", "ring", 2, 0, 5.0)
    write("f", "linear", 2, 0, 7.0)
    write("g", "linear", 2, 1, 9.0)
    (tmp_path / "g" / "metrics.json").write_text("{")
    status, out, _ = cli("summarise=.")
    assert status == 0 and "count once" in out and "g is unreadable" in out
    rows = summary(tmp_path)
    assert list(rows[0])[:3] == ["system", "system.parameters.a", "seeds"]
    assert sorted((row["rrmse_mean"], row["trusted"]) for row in rows) == [
        ("2.0", "1/2"),
        ("5.0", "0/1"),
        ("7.0", "0/1"),
    ]


def test_joblib_workers_leave_checkpoints_on_sigterm(tmp_path):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start(tmp_path, *SWEEP, "solver.steps=100000", "seed=0,1,2", *launcher)

    def training(job):
        return any(b"/loss" in events.read_bytes() for events in tmp_path.glob(f"sweep/{job}/tensorboard/*/events*"))

    deadline = time.monotonic() + 300
    while not (training(0) and training(1)) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.2)
    process.terminate()
    _, err = process.communicate()
    assert process.returncode == 143 and "Traceback" not in err
    runs = runs_under(tmp_path / "sweep")
    assert [run.status()["state"] for run in runs] == ["interrupted", "interrupted", "waiting"]
    assert [run.has_work for run in runs] == [True, True, False]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_parallel_sweep_shares_out_the_threads(tmp_path, launcher):
    process = start(tmp_path, *SWEEP, "solver.steps=10", "eps=0.1,-1", f"hydra/launcher={launcher}")
    _, err = process.communicate()
    assert process.returncode == 1 and "Traceback" not in err
    assert [(row["seeds"], row["unfinished"]) for row in summary(tmp_path / "sweep")] == [("1", "0"), ("0", "1")]
    metrics = json.loads((tmp_path / "sweep" / "0" / "metrics.json").read_text())
    assert metrics["threads"] == max(1, joblib.cpu_count() // 2)
