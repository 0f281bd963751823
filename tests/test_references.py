import math
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from invdist import InvdistError, System
from invdist.reference import converged, grid
from invdist.reference.catalogue import references
from invdist.reference.exact import solves
from invdist.reference.grid import grid_reference
from invdist.reference.mesh import Mesh
from invdist.reference.scheme import log_density
from invdist.reference.scoring import Reference
from invdist.reference.widening import widened
from invdist.systems.configs import build_system


@pytest.fixture(autouse=True)
def small_meshes_and_own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("INVDIST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(converged._SURVEY_CELLS, 2, 100)
    monkeypatch.setitem(converged._CELLS, 2, (100, 150, 225))
    monkeypatch.setattr(grid, "_PAPER_CELLS", 200)


def built_in(name, quasipotential=False, eps=None, **changes):
    config = yaml.safe_load((Path(__file__).parents[1] / f"conf/system/{name}.yaml").read_text()) | changes
    system = build_system(config)
    return system, references(config, system, eps or config["eps"], quasipotential)


def tilted(rotation=0.5, **settings):
    """f = −(D + Q)∇V with D = diag(1, 0.25), for the V below."""
    equations = {"x": "-Vx - q*y", "y": "q*Vx - y/4"}
    settings = {"domain": (-2.5, 2.5), "sigma": [1, 0.5]} | settings
    return System.from_equations(equations, {"q": rotation}, {"Vx": "x^3 - x + 0.05"}, **settings)


def tilted_potential(x):
    return (x[..., 0] ** 2 - 1) ** 2 / 4 + 0.05 * x[..., 0] + x[..., 1] ** 2 / 2


@pytest.mark.parametrize("stretch", [0, 3])
def test_the_scheme_converges_at_second_order(stretch):
    errors = []
    for cells in (60, 120, 240):
        mesh = Mesh(np.array([-2.6, -3.2]), np.array([2.6, 3.2]), cells, stretch)
        exact = np.exp(-tilted_potential(mesh.centres()) / 0.2)
        exact /= (exact * mesh.volumes()).sum()
        errors.append(np.abs(np.nan_to_num(np.exp(log_density(tilted(), 0.2, mesh, None))) - exact).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.05)


def test_extrapolation_beats_the_plain_scheme_between_the_cells_too(monkeypatch):
    monkeypatch.setitem(converged._CELLS, 2, (200, 300, 450))
    system = tilted()
    fine, plain = grid_reference(system, 0.1), grid_reference(system, 0.1, converged=False)
    assert fine.score(tilted_potential)[0] < 1e-4 < 1e-3 < plain.score(tilted_potential)[0]
    x = 2 * torch.rand(500, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64) - 1
    lowest = tilted_potential(torch.stack([torch.linspace(-1.1, -0.9, 2001).double(), torch.zeros(2001)], 1)).min()
    torch.testing.assert_close(fine.potential(x), tilted_potential(x) - lowest, rtol=0, atol=1e-5)

    line = torch.linspace(-3, 3, 60_000, dtype=torch.float64)
    weights = (-((line**2 - 1) ** 2 / 4 + 0.05 * line) / 0.1).exp()
    right = (weights[line > 0].sum() / weights.sum()).item()
    assert fine.probabilities(lambda x: x[:, 0] > 0).tolist() == pytest.approx([1 - right, right], abs=1e-3)
    normaliser = weights.sum() * (line[1] - line[0]) * math.sqrt(2 * math.pi * 0.1)
    torch.testing.assert_close(fine.density(x), (-tilted_potential(x) / 0.1).exp() / normaliser, rtol=1e-3, atol=0)


def test_walls_stay_where_they_are():
    # A rotation along a wall changes V, and a gradient's V is the same with walls anywhere.
    settings = {"domain": (0.2, 1.5), "walls": True}
    reference = grid_reference(tilted(0, **settings), 0.1)
    assert reference.score(tilted_potential)[0] < 1e-6
    assert reference.mesh.lower.tolist() == [0.2, 0.2]
    assert grid_reference(tilted(**settings), 0.1).score(tilted_potential)[0] > 0.05


def test_deep_wells_keep_their_weights_or_are_refused(monkeypatch):
    monkeypatch.setitem(converged._CELLS, 2, (240, 360, 540))
    system = tilted(0, domain=[(-1.6, 1.6), (-0.7, 0.7)])
    assert grid_reference(system, 0.008).score(tilted_potential)[0] < 2e-3  # barriers of 25ε and 37ε
    with pytest.raises(InvdistError, match="wells' weights"):
        grid_reference(system, 0.003)


def test_one_dimension_has_no_limit_on_barriers():
    system = System.from_equations({"x": "x - x^3 - 0.002"}, domain=(-2, 2))
    assert grid_reference(system, 0.001).score(lambda x: (x**2 - 1) ** 2 / 4 + 0.002 * x)[0] < 1e-5


def test_a_domain_that_cuts_the_density_is_widened_until_it_does_not():
    reference = grid_reference(System.from_equations({"x": "-x", "y": "-y"}, domain=(-1, 1)), 0.1)
    assert reference.density(torch.zeros(1, 2)).item() == pytest.approx(1 / (0.2 * math.pi), rel=1e-5)
    with pytest.raises(InvdistError, match="outside the domain"):
        grid_reference(System.from_equations({"x": "x"}, domain=(-1, 1)), 0.1)


@pytest.mark.parametrize(("rate", "lowest", "highest"), [("-x", -2, -2), ("1/(1 + x)", -0.95, -0.7), ("x^0.3", 0, 0)])
def test_widening_stops_short_of_poles_and_undefined_drifts(rate, lowest, highest):
    system = System.from_equations({"x": rate, "y": "-y"}, domain=(0, 8))
    box = widened(system, system.box)
    assert lowest <= box.lower[0] <= highest
    assert box.upper.tolist() == [10, 10]


def test_the_cache_tells_drifts_apart_and_survives_damage(tmp_path, monkeypatch):
    def height(rate, eps=0.1, sigma=1):
        system = System(lambda x: -rate * x, [(-2, 2)], sigma)
        return grid_reference(system, eps).potential(torch.ones(1, 1)).item()

    assert [height(1), height(2), height(2, sigma=2), height(2, eps=0.2)] == pytest.approx([0.5, 1, 0.25, 1])
    with monkeypatch.context() as patch:
        patch.setattr(grid, "converged_solution", None)
        assert height(2) == pytest.approx(1)
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert height(2) == pytest.approx(1)


def test_the_errors_are_the_papers():
    points = torch.tensor([[0.0], [1], [2]], dtype=torch.float64)
    rrmse, rmae = Reference(lambda x: x[:, 0], points, "").score(lambda x: x[:, 0] ** 2 + 7)
    assert (rrmse, rmae) == pytest.approx((2 / math.sqrt(5), 2 / 3))


@pytest.mark.parametrize("name", ["ring", "underdamped", "double_well", "linear", "mixture"])
def test_exact_references_solve_the_equation(name):
    system, found = built_in(name, eps=0.05)
    reference = found["converged"]
    assert "exact" in reference.description
    assert solves(reference._potential, system, system.box, 0.05)
    assert reference.values.min().item() == pytest.approx(0, abs=1e-12)
    assert reference.score(lambda x: 1.1 * reference.potential(x) + 3, quick=True) == pytest.approx((0.1, 0.1))
    assert name == "mixture" or reference.values.max().item() == pytest.approx(20 * 0.05, rel=0.01)


def test_a_formula_is_dropped_when_a_setting_makes_it_wrong():
    assert "grid" in built_in("double_well", sigma=2)[1]["converged"].description
    assert built_in("underdamped", sigma=[0, 1])[1] == {}
    assert built_in("example1", quasipotential=True, sigma=1)[1] == {}
    assert built_in("example1", quasipotential=True)[1]["converged"].values.max().item() == pytest.approx(1, rel=1e-3)


def test_the_mixtures_points_have_its_weights():
    points = built_in("mixture")[1]["converged"].points
    assert (points[:, ::2].sum(1) < points[:, 1::2].sum(1)).double().mean().item() == pytest.approx(0.6, abs=0.015)


def test_example3s_reference(monkeypatch):
    monkeypatch.setitem(converged._CELLS, 2, (200, 300, 450))
    system, found = built_in("example3", dim=4)
    reference, samples = found["converged"], found["density"].points
    # Stationarity of E[x xᵀ]: E[f xᵀ + x fᵀ] = −2εD.
    moments = system.drift(samples).T @ samples / len(samples)
    torch.testing.assert_close(moments + moments.T, -0.2 * system.diffusion, rtol=0, atol=0.025)
    # The ball must give what plain rejection from the domain gives, which is still affordable in four dimensions.
    uniform = reference.potential(system.box.uniform(200_000, torch.Generator().manual_seed(0)))
    levels = torch.tensor([0.1, 0.5, 0.9, 0.99], dtype=torch.float64)
    torch.testing.assert_close(
        reference.values.quantile(levels), uniform[uniform <= 2].quantile(levels), rtol=0.03, atol=0
    )
    assert found["paper"].score(reference.potential)[0] < 0.01

    large = built_in("example3", dim=50)[1]
    assert large["converged"] is large["density"]
    assert (large["density"].values.mean() / found["density"].values.mean()).item() == pytest.approx(50 / 4, rel=0.03)
