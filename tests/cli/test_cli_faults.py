"""A run loses nothing, and claims nothing, when signals, files or other processes get in its way."""

import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from places import SAVED

import invdist
from invdist.cli import pipeline
from invdist.cli.folder import RunFolder
from invdist.solvers import loop

pytestmark = pytest.mark.usefixtures("undrawn")
TINY = ["system=double_well", "solver=paper", "solver.steps=40", "solver.width=8", "solver.batch_size=64"]
X = np.linspace(-1.5, 1.5, 31)[:, None]


@pytest.fixture
def cut(tmp_path):
    """A run of TINY that was stopped after 15 steps."""
    return Path(shutil.copytree(SAVED / "format2_paper_run", tmp_path / "cut"))


def state(folder):
    return RunFolder(folder).status()["state"]


def saved_steps(folder):
    return torch.load(folder / "checkpoints" / "known.ckpt")["state_dict"]["_extra_state"]["steps"]


def after_step(monkeypatch, step, action):
    """Act once the loop has looked for signals, which is the worst moment for one."""
    original = loop._Supervised.on_train_batch_end

    def hook(self, trainer, objective, *rest):
        original(self, trainer, objective, *rest)
        if objective.steps_done == step:
            action()

    monkeypatch.setattr(loop._Supervised, "on_train_batch_end", hook)


@pytest.mark.parametrize(
    ("arguments", "job"), [(["hydra.run.dir=a"], "a"), (["-m", "seed=0,1", "hydra.sweep.dir=a"], "a/0")]
)
def test_a_sigterm_between_two_steps_leaves_a_checkpoint(cli, tmp_path, monkeypatch, arguments, job):
    after_step(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGTERM))
    status, out, err = cli(*TINY, *arguments)
    assert status == 143 and "resume=a" in out + err
    assert (state(tmp_path / job), saved_steps(tmp_path / job)) == ("interrupted", 4)


def test_an_exit_from_within_is_no_success(cli, tmp_path, monkeypatch):
    after_step(monkeypatch, 3, sys.exit)
    status, _, err = cli(*TINY, "hydra.run.dir=a")
    assert status == 1 and "sys.exit" in err and state(tmp_path / "a") == "failed"


def test_a_launcher_gets_its_signal_once_the_checkpoint_is_written(cli, tmp_path, monkeypatch):
    after_step(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGUSR2))
    previous = signal.signal(signal.SIGUSR2, lambda *_: sys.exit(100 + saved_steps(tmp_path / "a")))
    try:
        with pytest.raises(SystemExit, match="104"):
            cli(*TINY, "hydra.run.dir=a")
    finally:
        signal.signal(signal.SIGUSR2, previous)
    assert state(tmp_path / "a") == "interrupted"


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:1000], lambda b: b[:500] + b"altered!" + b[508:]])
def test_a_damaged_checkpoint_is_named_and_its_stage_done_again(cli, cut, monkeypatch, damage):
    checkpoint = cut / "checkpoints" / "known.ckpt"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    after_step(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGINT))
    status, _, err = cli("resume=cut")
    assert status == 130 and "known.ckpt was damaged" in err and saved_steps(cut) == 2


def test_another_fits_checkpoint_is_named(cli, cut):
    torch.save({"state_dict": {}}, cut / "checkpoints" / "known.ckpt")
    status, _, err = cli("resume=cut")
    assert status == 1 and "known.ckpt is no checkpoint of this fit" in err


def test_a_checkpoint_that_cannot_be_written_is_reported_and_keeps_the_last(cli, cut, monkeypatch):
    fsync = os.fsync

    def refuse(_descriptor):
        monkeypatch.setattr("os.fsync", fsync)
        raise PermissionError(13, "Permission denied")

    def stop():
        monkeypatch.setattr("os.fsync", refuse)
        signal.raise_signal(signal.SIGTERM)

    after_step(monkeypatch, 17, stop)
    status, _, err = cli(f"resume={cut}")
    assert status == 143 and f"No checkpoint could be written to {cut / 'checkpoints'}" in err
    assert saved_steps(cut) == 15 and len(list((cut / "checkpoints").iterdir())) == 1


def test_lost_results_are_not_counted_and_are_made_again(cli, cut, monkeypatch):
    cli("resume=cut")
    expected = invdist.load(cut).potential(X)
    monkeypatch.delattr("invdist.solvers.supervision.Supervisor._record")  # No step is trained again.
    for lose in (Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-50])):
        lose(cut / "landscape.npz")
        assert "has lost its landscape.npz" in cli("summarise=cut")[1]
        status, out, _ = cli("resume=cut")
        assert status == 0 and "made again" in out and np.array_equal(invdist.load(cut).potential(X), expected)
    (cut / "metrics.json").unlink()
    assert cli("resume=cut")[0] == 0 and json.loads((cut / "metrics.json").read_text())["rrmse"] > 0


def test_a_folder_is_held_by_one_process_until_that_dies(cli, cut, monkeypatch):
    program = (
        "import pathlib, sys; from invdist.cli.folder import RunFolder\n"
        "with RunFolder(pathlib.Path('cut')).locked(): print(flush=True); sys.stdin.read()"
    )
    before = (cut / "status.json").read_text()
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        attempts = [cli("resume=cut"), cli(*TINY, "hydra.run.dir=cut"), cli("resume=.")]
        holder.kill()
    assert all(status == 1 and "another" in err for status, _, err in attempts)
    assert (cut / "status.json").read_text() == before
    intruders = []

    def intrude():
        with pytest.raises(invdist.InputError, match="in use") as refusal, RunFolder(cut).locked():
            pass
        intruders.append(refusal)
        signal.raise_signal(signal.SIGINT)

    after_step(monkeypatch, 16, intrude)
    assert cli("resume=cut")[0] == 130 and intruders


def test_a_verdict_is_printed_in_any_encoding(cli, cut, monkeypatch):
    RunFolder(cut).write_metrics({"notes": [], "problems": [], "fit_seconds": 1, "trusted": False, "reasons": ["2ε."]})
    RunFolder(cut).update(state="finished")
    monkeypatch.setattr(sys, "stdout", narrow := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli(f"resume={cut.rename(cut.with_name('ε1'))}")[0] == 0
    assert b"NOT TRUSTED. 2?." in narrow.buffer.getvalue()


def test_running_out_of_memory_gets_one_line(cli, monkeypatch):
    monkeypatch.setattr(pipeline, "solve", lambda *_: torch.empty(2**55))
    status, _, err = cli(*TINY)
    assert status == 1 and err.startswith("Error: The fit ran out of memory") and len(err.splitlines()) == 1


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_that_cannot_lock_gives_a_warning(cli, cut, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="cannot lock"):
        assert cli("resume=cut")[0] == 0
    assert state(cut) == "finished"
