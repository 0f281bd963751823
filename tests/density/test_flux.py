"""The flux where V's slopes are rough: walkers correct it, give its error and check it."""

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape

import invdist
from invdist import System, UntrustedWarning
from invdist.density.flux import FLUX_MISS, WalkersFlux
from invdist.landscape.solution import Trait

EPS = 0.1
# y and z turn, and x is pressed against its wall. J/p is (0, −z, y).
SYSTEM = System.from_equations(
    {"x": "-1", "y": "-y - z", "z": "y - z"}, domain=[(0, 2), (-2, 2), (-2, 2)], walls={"x": "lower"}
)


def rough_landscape():
    """V is right to a tenth of ε, but its slope at the wall is half of the true one."""

    def potential(x, y, z):
        return x + (y**2 + z**2) / 2 + 0.01 * torch.exp(-x / 0.02) + 0.004 * torch.sin(40 * y)

    return exact_landscape(SYSTEM, EPS, potential, [0.1, 0, 0], 0.35, traits=Trait.ROUGH_GRADIENT)


def test_no_flux_crosses_a_wall_and_the_error_covers_the_rest():
    land = rough_landscape()
    x = land.sample(4000, seed=0)
    p = np.exp(land.log_prob(x))[:, None]
    misses = land.flux(x) / p - np.stack([0 * x[:, 0], -x[:, 2], x[:, 1]], 1)
    assert np.abs(land.flux(x * [0, 1, 1])[:, 0]).max() < 1e-9
    assert (misses.std(0) < 2 * (errors := (land.flux_error(x) / p).mean(0))).all() and errors.max() < 0.3


def test_walkers_contradict_a_flux_that_was_left_wrong(monkeypatch):
    monkeypatch.setattr(WalkersFlux, "_correct", lambda self, _: self.gains.neg_())
    with pytest.warns(UntrustedWarning, match=FLUX_MISS[1:]):
        rough_landscape().flux([0.1, 0, 0])


def test_a_meshs_flux_lies_within_its_error():
    equations = {"y": "-y - y^3 - z", "z": "y + y^3 - z"}
    land = invdist.fit(System.from_equations(equations), EPS)
    x = land.sample(500, seed=0)
    exact = np.exp(land.log_prob(x))[:, None] * np.stack([-x[:, 1], x[:, 0] + x[:, 0] ** 3], 1)
    assert np.linalg.norm(land.flux(x) - exact) < 2 * np.linalg.norm(land.flux_error(x)) < 0.01 * np.linalg.norm(exact)
