"""Files of every format open whole."""

import json

import numpy as np
import pytest
import scipy.stats
import torch
from places import SAVED

import invdist
from invdist.landscape.solution import Trait
from invdist.networks.stored import NETWORKS

VALUES = json.loads((SAVED / "values.json").read_text(encoding="utf-8"))


def flux_of_potential(land, x):
    """`land.flux`, before any walkers correct it."""
    x = torch.tensor(x, dtype=torch.float64)
    return (land.log_prob(x).exp()[:, None] * land.sde("").flux_velocity(x, land.density.gradient(x))).detach().numpy()


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.glob("*.npz")))
def test_a_file_gives_the_values_that_its_release_gave_and_can_be_saved_again(name, tmp_path):
    invdist.load(SAVED / name).save(tmp_path / name)
    for land in (invdist.load(SAVED / name), invdist.load(tmp_path / name)):
        x, *known = VALUES[name].values()
        flux = land.has_drift and flux_of_potential(land, x)
        high = land.has_error_bars and land.potential_interval(x)[1]
        for found, values in zip((land.log_prob(x), flux, high), known, strict=True):
            assert found is False if values is None else found.ravel() == pytest.approx(values, rel=1e-5, abs=1e-9)


def test_every_stored_class_is_in_a_file():
    found = set()
    for land in map(invdist.load, SAVED.glob("*.npz")):
        for network in (land.density.network, land.drift, land.state_noise and land.state_noise.sigma):
            found |= {type(part) for part in getattr(network, "modules", list)()}
    own = {kind for kind in NETWORKS.values() if kind.__module__.startswith("invdist.networks.")}
    assert {kind.__name__ for kind in own - found} == {"_PaperNetwork"}


@pytest.mark.parametrize("name", ["known", "noisy", "paper"])
def test_files_of_format_1_open(name):
    """Each is a fit of dx = −x dt + sqrt(0.2) dW."""
    land = invdist.load(SAVED / f"format1_{name}.npz")
    np.testing.assert_allclose(land.log_prob([0, 0.5]), scipy.stats.norm(0, 0.1**0.5).logpdf([0, 0.5]), atol=0.1)
    assert abs(land.flux(0.2)[0]) < 0.02
    assert land.wells()[0].probability == 1
    assert land.has_error_bars == (name == "noisy")


def test_files_of_format_2_open():
    cycle, angle, recorded = (
        invdist.load(SAVED / f"format2_{name}.npz") for name in ("simulation", "noise", "occupancy")
    )
    # Van der Pol's oscillator at ε = 0.05, whose law is symmetric under (x, y) -> (−x, −y).
    assert cycle.route == "simulation" and cycle.verdict.trusted and cycle.wells()[0].kind == "cycle"
    assert cycle.log_prob([2, -0.6]) == pytest.approx(cycle.log_prob([-2, 0.6]), abs=0.1)
    assert abs(cycle.sample(4000, seed=0)[:, 0].mean()) < 0.1 and np.isfinite(cycle.flux([2, -0.6])).all()
    # A Gamma law in x, with D = x, times von Mises's in an angle.
    exact = scipy.stats.gamma(5, scale=0.2).logpdf(1) + scipy.stats.vonmises(5).logpdf(0.5)
    assert angle.log_prob([[1, 0.5], [1, 0.5 + 2 * np.pi]]) == pytest.approx([exact, exact], abs=0.01)
    assert angle.diffusion_at([3, 0]) == pytest.approx(np.diag([3, 1]))
    # A recording of dx = −x dt + sqrt(1 + x²/4) dW.
    assert recorded.route == "occupancy" and recorded.has_error_bars and Trait.FITTED_TO_STATES in recorded.traits
    assert recorded.eps * recorded.diffusion_at([0, 1.5]).ravel() == pytest.approx([0.5, 0.78], rel=0.1)


def test_files_of_format_3_open():
    mesh, rare, linear = (invdist.load(SAVED / f"format3_{name}.npz") for name in ("mesh", "rare", "gaussian"))
    # dx = (x − x³ − 0.1) dt + sqrt(2ε) dW, at ε = 0.05 and 0.03.
    for land in (mesh, rare):
        assert land.verdict.trusted and land.has_rates and all(check.meaning for check in land.verdict.checks)
        low, high = land.barriers()[0].interval
        assert low - 1e-4 < 0.3574 < high + 1e-4 and land.potential([0.101]) == pytest.approx(0.3574, abs=0.01)
    assert mesh.well_labels() == ["left", "right"] and mesh.sensitivity("barrier", 0, 1)["a"].value > 0
    assert linear.route == "gaussian" and linear.potential([0, 0, 1]) == pytest.approx(0.5)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes((SAVED / "format1_known.npz").read_bytes()[:3000])
    np.savez(tmp_path / "pickled.npz", header=np.array([print], dtype=object))
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    for name, message in (
        ("cut", "damaged"),
        ("pickled.npz", "damaged"),
        ("newer.npz", "newer"),
        ("x", "no landscape"),
    ):
        with pytest.raises(invdist.InputError, match=message):
            invdist.load(tmp_path / name)
