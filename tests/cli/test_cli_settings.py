"""The configs, the precedence of settings, and the refusals that come before torch is imported."""

import subprocess
import sys
from dataclasses import asdict

import pytest
import yaml
from hydra import compose, initialize_config_dir

from invdist import InputError
from invdist.cli.folder import RunFolder
from invdist.cli.settings import complete_settings, given_settings, options_from, register_defaults
from invdist.settings.fast import FastSettings
from invdist.settings.files import CONF, built_in, choices
from invdist.settings.methods import SOLVERS, modes
from invdist.settings.options import Options
from invdist.settings.recipe import PaperSettings

BUILT_INS = sorted({path.stem for path in (CONF / "system").glob("*.yaml")} - {"file", "data", "snapshots"})


def settings(*overrides):
    register_defaults()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return complete_settings(given_settings(compose("config", list(overrides))))


def test_the_defaults_are_those_of_the_python_interface():
    assert options_from(settings("system=double_well")) == Options(mode="known", eps=0.1)


@pytest.mark.parametrize("name", BUILT_INS)
def test_a_built_in_needs_no_other_setting_and_its_saved_settings_read_back(name):
    saved = settings(f"system={name}", "solver=paper")
    assert saved["system"]["name"] == name
    assert saved["eps"] == saved["system"]["eps"] > 0
    assert complete_settings(yaml.safe_load(yaml.safe_dump(saved))) == saved


def test_published_values_beat_the_defaults_and_the_command_line_beats_both():
    published = settings("system=example3", "solver=paper")
    assert published["solver"]["width"] == 100 != PaperSettings().width
    assert published["data"]["trajectories"] == 10_000
    assert published["solver"]["depth"] == PaperSettings().depth
    changed = settings("system=example3", "solver=paper", "solver.width=7", "data.trajectories=1e3", "eps=0.3")
    assert (changed["solver"]["width"], changed["data"]["trajectories"], changed["eps"]) == (7, 1000, 0.3)


def test_an_experiment_lies_between_the_published_values_and_the_command_line(tmp_path):
    (tmp_path / "experiment").mkdir()
    text = "# @package _global_\nmode: trajectory\nresamples: 8\nsolver: {width: 50}"
    (tmp_path / "experiment" / "mine.yaml").write_text(text)
    mine = [f"hydra.searchpath=['file://{tmp_path}']", "experiment=mine", "system=example3"]
    preset, changed = settings(*mine, "solver=paper"), settings(*mine, "mode=noisy", "solver.width=9")
    assert (preset["mode"], preset["solver"]["width"], preset["solver"]["learning_rate"]) == ("trajectory", 50, 0.005)
    assert (changed["mode"], changed["solver"]["width"], changed["resamples"]) == ("noisy", 9, 8)


def test_each_mode_and_solver_has_its_file_with_every_setting():
    assert {built_in("mode", name)["method"]["name"] for name in choices("mode")} == {None, *modes()}
    for name, kind in SOLVERS.items():
        assert built_in("solver", name) == {"name": name, **asdict(kind())}


def test_a_run_saved_before_a_reader_gained_a_key_is_the_same_run(tmp_path):
    now = settings("system=data", "system.path=a.csv", "eps=1")
    folder = RunFolder(tmp_path)
    folder.claim({**now, "system": {key: value for key, value in now["system"].items() if key != "every"}}, "")
    folder.claim(now, "")
    with pytest.raises(InputError, match="system.every"):
        folder.claim(settings("system=data", "system.path=a.csv", "eps=1", "system.every=3"), "")


@pytest.mark.parametrize(
    ("preset", "system", "modes", "levels"),
    [
        ("table2", "example1", ["known", "density"], [0.2, 0.1, 0.05]),
        ("table3", "example2", ["known"], [0.3, 0.2, 0.1]),
        ("figure1", "example1", ["known", "density"], [0.1, 0.05]),
        ("figure2", "example1", ["trajectory"], [0.2, 0.1, 0.05]),
        ("figure3", "example1", ["quasipotential"], [0.1]),
        ("figure4", "example2", ["known"], [0.1]),
        ("figure5", "example3", ["trajectory"], [0.1]),
    ],
)
def test_a_preset_holds_the_papers_cases(preset, system, modes, levels):
    swept = built_in("experiment", preset)["hydra"]["sweeper"]["params"]
    assert swept["mode"].split(",") == modes and swept["seed"] == "range(10)"
    job = settings(f"experiment={preset}", f"mode={modes[-1]}")
    assert [float(eps) for eps in str(swept.get("eps", job["eps"])).split(",")] == levels
    width = {"example1": 50, "example2": 80, "example3": 100}[system]
    assert (job["system"]["name"], job["solver"]["name"], job["solver"]["width"]) == (system, "paper", width)


def test_the_fast_solver_gets_the_published_data_but_no_tuning():
    fast = settings("system=example3")
    assert fast["solver"] == {"name": "fast", **asdict(FastSettings())}
    assert fast["data"]["trajectories"] == 10_000


@pytest.mark.parametrize("mode", ["density", "quasipotential"])
def test_the_papers_modes_bring_its_solver(mode):
    solver = options_from(settings("system=example1", f"mode={mode}", "solver.steps=9")).solver
    assert isinstance(solver, PaperSettings) and solver.steps == 9


def test_data_default_to_trajectories_and_need_no_eps_when_noisy():
    assert settings("system=data", "system.path=a.csv", "eps=1")["mode"] == "trajectory"
    assert settings("system=data", "system.path=a.csv", "mode=noisy")["eps"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("eps=0", "eps must be a positive"),
        ("eps=.nan", "eps must be a positive"),
        ("seed=1.5", "seed must be a whole number"),
        ("system=exampel1", "Did you mean system=example1?"),
        ("system=null", "must be a string"),
        ("sed=1", "no setting sed"),
        ("+sed=1", "Did you mean seed?"),
        ("-m sed=1,2", "no setting sed"),
        ("solver.widht=3", "Did you mean solver.width?"),
        ("solver.balance=maybe", "true or false"),
        ("solver=fast mode=density", "solver=paper"),
        ("system=double_well system.parameters.tlit=1", "no setting system.parameters.tlit"),
        ("system=file eps=1", "system.path=PATH"),
        ("system=data system.path=a.csv", "eps=0.1"),
        ("system=data system.path=a.csv eps=1 mode=known", "needs equations"),
        ("mode=knwon", "Did you mean mode=known?"),
        ("+method.depth=3", "no setting method.depth"),
        ("-m system=glob(none*)", "no jobs"),
        ("-m eps=-1,-2 hydra.sweep.subdir=same", "Two jobs would share"),
        ("solver.width=1e7", "solver.width=10000000 needs at least 2,400,000.0 GB"),
        ("mode=noisy transitions=1e13", "transitions=10000000000000 needs at least"),
        ("accelerator=mps", "accelerator must be"),
        ("eps=1,2", "--multirun"),
        ("eps=[1", "Cannot read eps=[1"),
        ("resume=nowhere", "existing folder"),
        ("resume=.", "no run in"),
        ("summarise=.", "no runs in"),
    ],
)
def test_a_wrong_setting_gets_a_short_message_and_leaves_nothing(cli, tmp_path, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (1, "")
    assert err.startswith("Error: ") and message in err and len(err.splitlines()) <= 4
    assert not list(tmp_path.glob("outputs/*"))


def test_a_config_that_a_built_in_would_hide_is_refused(cli, tmp_path):
    (tmp_path / "mine" / "system").mkdir(parents=True)
    (tmp_path / "mine" / "system" / "ring.yaml").write_text("name: ring")
    status, _, err = cli("system=ring", "--config-dir", "mine")
    assert status == 1 and "Rename it" in err


@pytest.mark.parametrize(
    ("argument", "status", "text"), [("--help", 0, "mode:         auto, density, known"), ("eps=-1", 1, "Error")]
)
def test_help_and_refusals_do_not_import_torch(tmp_path, argument, status, text):
    command = [sys.executable, "-X", "importtime", "-m", "invdist.run", argument]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == status and text in result.stdout + result.stderr
    assert "hydra" in imported and not {"torch", "numba"} & imported
    assert status or "solver.effort=1.0" in result.stdout
