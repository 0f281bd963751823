"""What `invdist.fit` accepts and refuses before it trains, and a mode added as docs/extending.md says."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from places import ROOT, SAVED

import invdist
from invdist import InputError, System
from invdist.settings import files, memory, methods
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::invdist.UntrustedWarning")
X = np.linspace(-1, 1, 9)[:, None]


def decay():
    return System.from_equations({"x": "-2*x"}, domain=(-2, 2))  # V = x²


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"width": 100_000}, "solver.width=100000"),
        ({"pseudo_steps": 10**9}, "solver.pseudo_steps"),
        ({"solver": "paper", "width": 100_000}, "solver.width=100000"),
        ({"solver": "paper", "depth": 10**6}, "solver.depth=1000000"),
        ({"solver": "paper", "data": {"uniform_points": 10**10}}, "data.uniform_points"),
        ({"solver": "paper", "data": {"sde_points": 10**10}}, "data.sde_points"),
        ({"mode": "trajectory", "data": {"trajectories": 10**9}}, "data.trajectories"),
        ({"mode": "trajectory", "data": {"pairs": 10**9}}, "data.pairs=1000000000"),
        ({"mode": "noisy", "transitions": 10**11}, "transitions"),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_the_memory_it_needs(monkeypatch, settings, named):
    monkeypatch.setattr(memory, "memory_limit", lambda: 6e9)
    with pytest.raises(InputError, match=f"{named}.* needs at least .* GB of memory, and there are 6.0 GB"):
        invdist.fit(decay(), eps=0.1, **settings)


def test_the_memory_needed_grows_with_the_variables(cli, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 6e9)
    status, _, err = cli("system=linear", "mode=noisy", "transitions=1e8")
    assert status == 1 and "transitions=100000000 needs at least 18.4 GB" in err


def test_a_very_wide_network_is_warned_of(cli, monkeypatch):
    with pytest.warns(memory.CostWarning, match="solver.width=2000 will be very slow"):
        Options(solver=FastSettings(width=2000))
    monkeypatch.setattr("invdist.cli.pipeline.run_pipeline", lambda *_: 1 / 0)
    assert cli("-m", "solver.width=2000")[2].count("will be very slow") == 1


def test_an_accelerator_is_checked_first(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for accelerator, message in (("mps", "must be auto, cpu or cuda"), ("cuda", "no CUDA device")):
        with pytest.raises(InputError, match=message):
            invdist.fit(decay(), eps=0.1, accelerator=accelerator)


def test_a_fit_in_inference_mode_on_the_chosen_device():
    with torch.inference_mode():
        system = System.from_equations({"x": "x - x^3"})
        land = invdist.fit(system, eps=0.1, accelerator="cpu", effort=0.2)
        assert land.potential(X) == pytest.approx((X[:, 0] ** 2 - 1) ** 2 / 4, abs=2e-3)


def test_the_documented_mode_needs_a_module_a_config_and_a_line(cli, undrawn, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    module, config, line = re.findall(r"```\w+\n(.*?)```", page.partition("## A mode")[2], re.DOTALL)[:3]
    conf = shutil.copytree(files.CONF, tmp_path / "conf")
    (conf / "mode" / "heated.yaml").write_text(config, encoding="utf-8")
    (tmp_path / "heated.py").write_text(module, encoding="utf-8")
    monkeypatch.setattr("invdist.solvers.__path__", [*invdist.solvers.__path__, str(tmp_path)])
    for name in ("invdist.settings.files.CONF", "invdist.cli.main.CONF"):
        monkeypatch.setattr(name, conf)
    for key, method in eval(f"{{{line}}}", vars(methods)).items():
        monkeypatch.setitem(methods.METHODS, key, method)

    arguments = ["system=double_well", "mode=heated", "method.factor=3", "solver.effort=0.2", "hydra.run.dir=run"]
    assert cli(*arguments)[0] == 0
    land = invdist.load("run")
    assert (land.mode, land.eps) == ("heated", pytest.approx(0.3))
    assert np.ptp(land.potential(X) - (X[:, 0] ** 2 - 1) ** 2 / 4 - 0.1 * X[:, 0]) < 2e-3
    assert Options("heated").method == {"factor": 2.0}


def test_absurd_requests_are_refused_at_once(tmp_path):
    saved = SAVED / "format1_known.npz"
    land, arrays = invdist.load(saved), dict(np.load(saved))
    arrays["potential/theta"][3] = np.nan
    np.savez(tmp_path / "spoilt.npz", **arrays)
    for request, message in [
        (lambda: land.sample(10**12), "GB of memory"),
        (lambda: land.marginal(0, bins=10**10), "GB of memory"),
        (lambda: land.sample(2, seed="a"), "seed must be a whole number"),
        (lambda: invdist.fit(decay(), 0.1, points=10**12), "solver.points.*GB of memory"),
        (lambda: invdist.fit(decay(), 1e300), "too extreme"),
        (lambda: invdist.load(tmp_path / "spoilt.npz"), "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            request()
    assert len(land.sample(1e3)) == 1000


def test_a_fit_leaves_warning_filters_and_loggers_alone():
    program = """
import logging, warnings, numpy, torch, invdist
def state():
    names = ("", "pytorch_lightning", "lightning_fabric", "py.warnings")
    return [*warnings.filters], [(log.level, log.propagate, [*log.handlers]) for log in map(logging.getLogger, names)]
before = state()
invdist.fit(invdist.System.from_equations({"x": "-x"}, domain=(-2, 2)), 0.1, effort=0.1).sample(3)
assert state() == before, (state(), before)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
