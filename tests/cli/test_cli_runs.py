"""Whole runs: their files, their failures, and resuming them."""

import json
import shlex
import shutil
import signal

import numpy as np
import pytest
import yaml
from places import SAVED
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import invdist
from invdist.cli import monitor, pipeline

TINY = [
    "system=double_well",
    "solver=paper",
    "solver.steps=40",
    "solver.width=8",
    "solver.batch_size=64",
    "progress=false",
]
X = np.linspace(-1.5, 1.5, 31)[:, None]


def read(folder, name="metrics.json"):
    return json.loads((folder / name).read_text())


def signal_at_step(monkeypatch, number, step):
    def send(_monitor, stage):
        if stage.steps_done == step:
            signal.raise_signal(number)

    monkeypatch.setattr(monitor.ErrorMonitor, "__call__", send)


def test_a_run_writes_its_files_and_ends_with_the_verdict(cli, tmp_path):
    status, out, err = cli("system=double_well", "solver.route=network")
    (folder,) = (tmp_path / "outputs").iterdir()
    metrics = read(folder)
    assert status == 0 and out.splitlines()[-1].startswith("Verdict: trusted") and len(out.splitlines()) <= 6
    assert "%|" in err and "GPU" not in err
    assert metrics["format"] == 1 and metrics["trusted"] and metrics["problems"] == []
    assert metrics["rrmse"] < 1e-3 and metrics["rmae"] < 1e-3 and metrics["fit_seconds"] > 0
    exact = (X[:, 0] ** 2 - 1) ** 2 / 4 + 0.1 * X[:, 0]
    assert np.ptp(invdist.load(folder).potential(X) - exact) < 2e-3
    assert yaml.safe_load((folder / "config.yaml").read_text())["solver"]["effort"] == 1
    assert list(folder.glob("checkpoints/*.ckpt")) and (folder / "figures" / "comparison.png").exists()
    assert "python -m invdist.run system=double_well" in (folder / "report.html").read_text()
    assert (metrics["version"], metrics["route"], metrics["depth"]) == (invdist.__version__, "residual", 20)
    assert metrics["wall_seconds"] > metrics["fit_seconds"] + metrics["verdict_seconds"]
    assert "residual route" in out and f"{metrics['wall_seconds']:.1f} s in all" in out
    events = EventAccumulator(str(folder / "tensorboard" / "double_well-known-fast-eps0.1-seed0")).Reload()
    assert any(tag.endswith("/loss") for tag in events.Tags()["scalars"]) and "landscape" in events.Tags()["images"]
    assert events.Scalars("error/rrmse")[0].value > 10 * events.Scalars("final/rrmse")[0].value
    losses, logarithms = ([e.value for e in events.Scalars(f"potential/{tag}")] for tag in ("loss", "log10 loss"))
    assert logarithms == pytest.approx(np.log10(losses), abs=1e-5)
    for check in invdist.load(folder).verdict.checks:
        assert events.Scalars(f"checks/{check.name}")[0].value == pytest.approx(check.value)
    view = [HParamsPluginData.FromString(content) for content in events.PluginTagToContent("hparams").values()]
    row = view[1].session_start_info.hparams
    assert [row[name].string_value for name in ("system", "mode", "verdict")] == ["double_well", "known", "trusted"]
    assert (row["eps"].number_value, row["seed"].number_value) == (0.1, 0)
    assert [column.name.tag for column in view[0].experiment.metric_infos][:2] == ["final/rrmse", "final/trusted"]


@pytest.mark.parametrize(("number", "exit_status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_run_resumes_to_the_same_result(cli, undrawn, tmp_path, monkeypatch, number, exit_status):
    assert cli(*TINY, "hydra.run.dir=whole")[0] == 0
    with monkeypatch.context() as patch:
        signal_at_step(patch, number, 15)
        status, _, err = cli(*TINY, "hydra.run.dir=cut short (é)")
    cut = tmp_path / "cut short (é)"
    assert status == exit_status and list(cut.glob("checkpoints/*.ckpt")) and not (cut / "landscape.npz").exists()
    refused, _, refusal = cli(*TINY, "eps=0.2", f"resume={cut}")
    assert refused == 1 and "eps=0.1, not 0.2" in refusal
    signal_at_step(monkeypatch, number, 5)  # Which a run that started again would reach.
    assert cli(shlex.split(err)[-1])[0] == 0
    assert np.array_equal(invdist.load(cut).potential(X), invdist.load(tmp_path / "whole").potential(X))


def test_a_signal_after_the_fit_does_not_cost_the_fit(cli, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(invdist.Landscape, "plot", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        assert cli(*TINY, "hydra.run.dir=run")[0] == 143
    monkeypatch.delattr(pipeline, "solve")
    status, out, _ = cli("resume=run")
    assert status == 0 and "NOT TRUSTED" in out.splitlines()[-1] and not read(tmp_path / "run")["trusted"]
    assert "Not trusted" in (tmp_path / "run" / "report.html").read_text()


def test_failures_after_the_fit_are_reported_and_keep_the_landscape(cli, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no room")

    monkeypatch.setattr(monitor, "references", fail)
    monkeypatch.setattr(invdist.Landscape, "plot", fail)
    monkeypatch.setattr(pipeline, "report_page", fail)
    status, out, _ = cli(*TINY, "hydra.run.dir=run")
    assert status == 0 and out.count("no room") == 3 == len(read(tmp_path / "run")["problems"])
    assert "rrmse" not in read(tmp_path / "run") and np.isfinite(invdist.load(tmp_path / "run").potential(X)).all()


def test_a_model_without_a_domain_is_scored_and_a_changed_file_is_noticed(cli, undrawn, tmp_path):
    model = tmp_path / "decay.ode"
    model.write_text("par a=1\nx'=-a*x\ndone\n")
    given = ["system.path=decay.ode", "system.parameters.a=3", "eps=0.2", "solver.route=network"]  # A mesh scores it.
    status, _, _ = cli("system=file", *given, "hydra.run.dir=run")
    assert status == 0 and read(tmp_path / "run")["rrmse"] < 1e-3
    assert invdist.load(tmp_path / "run").potential(np.array([[0.5]])) == pytest.approx(3 * 0.5**2 / 2, rel=1e-3)
    model.write_text("par a=1\nx'=-2*a*x\ndone\n")
    status, _, err = cli("resume=run")
    assert status == 1 and "has changed" in err


@pytest.mark.parametrize(("body", "message"), [("x[:, :1]", "must map (n, 2) to (n, 2)"), ("x * float('nan')", "NaN")])
def test_a_faulty_drift_gets_a_message(cli, tmp_path, body, message):
    (tmp_path / "model.py").write_text(f"def drift(x):\n    return {body}\n")
    status, _, err = cli("system=file", "system.path=model.py:drift", "system.domain=[[-1,1],[-1,1]]", "eps=0.1")
    assert status == 1 and err.startswith("Error: ") and message in err


def test_a_saved_config_is_only_data(cli, tmp_path, monkeypatch):
    signal_at_step(monkeypatch, signal.SIGINT, 1)
    cli(*TINY, "hydra.run.dir=run")
    config = yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())
    config["solver"] = {"name": "paper", "_target_": "os.mkdir", "path": "made"}
    (tmp_path / "run" / "config.yaml").write_text(yaml.safe_dump(config))
    status, _, err = cli("resume=run")
    assert status == 1 and "no setting solver._target_" in err and not (tmp_path / "made").exists()


def test_interrupted_runs_of_each_format_are_finished(cli, undrawn, tmp_path):
    for name in ("format1_fast", "format1_paper", "format2_paper", "format3_paper"):
        shutil.copytree(SAVED / f"{name}_run", tmp_path / name)
    assert cli("resume=format1_fast")[0] == cli("resume=format2_paper")[0] == cli("resume=format3_paper")[0] == 0
    assert cli(*TINY, "hydra.run.dir=format1_paper")[0] == cli("system=double_well", "resume=format1_fast")[0] == 0
    assert "route=auto, not residual" in cli("system=double_well", "solver.route=residual", "resume=format1_fast")[2]
    assert read(tmp_path / "format1_fast")["rrmse"] < 1e-4 and read(tmp_path / "format1_fast")["trusted"]
    assert read(tmp_path / "format1_fast", "status.json")["format"] == 4
    cli(*TINY, "hydra.run.dir=whole")
    for name in ("format1_paper", "format2_paper", "format3_paper"):
        assert invdist.load(name).potential(X) == pytest.approx(invdist.load("whole").potential(X), abs=1e-3)
    # A run that had started again would have logged its first steps too.
    cuts = (("format1_fast", "potential", 8), ("format1_paper", "known", 15), ("format2_paper", "known", 15))
    for name, stage, cut in cuts:
        (log,) = (tmp_path / name / "tensorboard").iterdir()
        assert EventAccumulator(str(log)).Reload().Scalars(f"{stage}/loss")[0].step == cut + 1


@pytest.mark.parametrize("name", ["format3_mesh_run", "format4_mesh_run"])
def test_an_interrupted_refinement_of_each_format_is_finished(cli, undrawn, tmp_path, name):
    shutil.copytree(SAVED / name, tmp_path / "run")
    assert cli("resume=run")[0] == 0 and read(tmp_path / "run")["rrmse"] < 1e-6 and read(tmp_path / "run")["trusted"]
    (log,) = (tmp_path / "run" / "tensorboard").iterdir()
    assert EventAccumulator(str(log)).Reload().Scalars("mesh/loss")[0].step == 2


def test_a_model_file_needs_eps_only_if_it_sets_none(cli, undrawn, tmp_path, monkeypatch):
    (tmp_path / "plain.ode").write_text("x'=-x\ndone\n")
    status, _, err = cli("system=file", "system.path=plain.ode")
    assert status == 1 and "eps=0.1" in err and len(err.splitlines()) == 1
    system = invdist.System.from_file("plain.ode", domain=(-3, 3))
    system.default_eps = 1.0
    monkeypatch.setattr(pipeline, "build_system", lambda _: system)
    assert cli("system=file", "system.path=plain.ode", *TINY[1:], "hydra.run.dir=run")[0] == 0
    assert read(tmp_path / "run")["eps"] == 1 and "rrmse" in read(tmp_path / "run")


def test_a_finished_run_takes_names_axes_and_a_format(cli, tmp_path):
    folder = shutil.copytree(SAVED / "format1_fast_run", tmp_path / "run")
    assert cli("resume=run", "passage_times=false", "well_names={1:right}", "axes=x", "figure_format=svg")[0] == 0
    metrics = read(folder)
    assert metrics["problems"] == [] and [well["name"] for well in metrics["wells"]] == [None, "right"]
    assert [barrier["height"] for barrier in metrics["barriers"]] == pytest.approx([0.3574, 0.1577], abs=2e-3)
    assert invdist.load(folder).well_number("right") == 1 and ",right," in (folder / "wells.csv").read_text()
    assert (folder / "figures" / "network.svg").exists() and "“right”" in (folder / "report.html").read_text()


@pytest.mark.parametrize(("slip", "message"), [("axes=[X]", "Did you mean x"), ("well_names=[1,2]", "its number")])
def test_a_slip_in_names_or_axes_is_found_before_the_fit(cli, monkeypatch, slip, message):
    monkeypatch.delattr(pipeline, "solve")
    status, _, err = cli("system=double_well", slip)
    assert status == 1 and message in err
