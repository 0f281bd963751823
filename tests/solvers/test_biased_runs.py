"""Runs under a known steady bias, reweighted to the density without it."""

import json

import numpy as np
import pytest

import invdist
from invdist import InputError, Trajectories

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRID = np.linspace(-2.5, 2.5, 5001)
FILLED = 0.9  # The share of U that the bias takes away.


def potential(x):
    """In kT. The rarer well holds 0.04%, behind a barrier of 19."""
    return 15 * (x**2 - 1) ** 2 + 4 * x


TOP = GRID[np.where(np.abs(GRID) < 0.7, potential(GRID), 0).argmax()]
RARE = np.exp(-potential(GRID[GRID > TOP])).sum() / np.exp(-potential(GRID)).sum()


@pytest.fixture(scope="module")
def runs():
    """(runs, rows), by Metropolis's method, which has no error of its step."""
    random, x, states = np.random.default_rng(0), np.ones(10), []
    for _ in range(6200):
        trial = x + 0.4 * random.normal(size=10)
        x = np.where(np.log(random.random(10)) < (1 - FILLED) * (potential(x) - potential(trial)), trial, x)
        states.append(x)
    return np.array(states[200::2]).T


def test_a_file_is_reweighted_by_its_bias(runs, tmp_path):
    for k, x in enumerate(runs):
        rows = np.column_stack([np.arange(len(x)), x, -2.5 * FILLED * potential(x)])
        np.savetxt(tmp_path / f"COLVAR.{k}", rows, header="#! FIELDS time d external.bias", comments="")
    data = Trajectories.read(tmp_path / "COLVAR.*", kT=2.5)
    invdist.fit(data).save(tmp_path / "land.npz")
    land = invdist.load(tmp_path / "land.npz")
    assert land.verdict.trusted and land.eps == 2.5 and f"size of {data.effective_size:.0f}" in land.notes[0]
    lower, upper = land.wells()[1].interval
    assert lower < RARE < upper < 2 * lower
    height = potential(TOP) - potential(GRID).min()
    assert land.barriers()[0].height / 2.5 == pytest.approx(height, abs=0.3)
    for query in (lambda: land.passage_time(0, 1), land.rates, lambda: land.flux(0.0), lambda: land.diffusion_at(0.0)):
        with pytest.raises(InputError, match="reweighted run gives only p"):
            query()


def test_many_variables(runs):
    states = np.concatenate([runs[..., None], np.random.default_rng(1).normal(size=(*runs.shape, 3))], 2)
    land = invdist.fit(Trajectories(states, step=1, weights=np.exp(-0.4 * potential(runs))), resamples=8)
    density = np.exp(-0.5 * potential(GRID))
    assert land.wells()[1].probability == pytest.approx(density[GRID > TOP].sum() / density.sum(), rel=0.25)


def test_weights_that_a_few_stretches_carry(runs):
    weights = np.where(np.arange(runs.size) < runs.size // 5, 50.0, 1.0)
    land = invdist.fit(Trajectories(runs.reshape(-1, 1), step=1, weights=weights), resamples=0)
    assert "concentration of the weights" in land.verdict.failed
    with pytest.raises(InputError, match="effective sample size of 1"):
        invdist.fit(Trajectories(runs.reshape(-1, 1), step=1, weights=1e9 ** (np.arange(runs.size) == 7)))
    with pytest.raises(InputError, match="Use mode=noisy"):
        invdist.fit(Trajectories(runs.reshape(-1, 1), step=1, weights=weights), eps=1, mode="trajectory")


def test_several_files_on_the_command_line(runs, cli, undrawn, tmp_path):
    for k, x in enumerate(runs[:3]):
        rows = np.column_stack([np.arange(len(x)), x, -FILLED * potential(x)])
        np.savetxt(tmp_path / f"run {k}.gz", rows, header="#! FIELDS time d external.bias", comments="")
    for folder, path, rows in (("a", "run*.gz", 9000), ("b", "[run 0.gz,run 2.gz]", 6000)):
        status, out, _ = cli("system=data", f"system.path={path}", "system.kT=1", f"hydra.run.dir={folder}")
        metrics = json.loads((tmp_path / folder / "metrics.json").read_text())
        assert status == 0 and "no passage times" in out
        assert metrics["input"]["rows"] == rows and metrics["problems"] == []
    (tmp_path / "run 1.gz").unlink()
    (tmp_path / "a" / "landscape.npz").unlink()
    status, _, err = cli("resume=a")
    assert status != 0 and "has changed" in err
