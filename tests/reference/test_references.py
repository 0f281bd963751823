import math

import numpy as np
import pytest
import torch
import yaml
from places import ROOT

from invdist import InvdistError, System
from invdist.reference import grid
from invdist.reference.by_mesh import MeshReference
from invdist.reference.catalogue import references
from invdist.reference.exact import solves
from invdist.reference.grid import grid_reference
from invdist.reference.mesh import EvenMesh
from invdist.reference.scheme import log_density
from invdist.reference.scoring import Reference
from invdist.systems.configs import build_system


@pytest.fixture(autouse=True)
def small_meshes_and_own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("INVDIST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(grid, "_PAPER_CELLS", 200)


def built_in(name, quasipotential=False, eps=None, by_mesh=True, **changes):
    config = yaml.safe_load((ROOT / f"conf/system/{name}.yaml").read_text()) | changes
    system = build_system(config)
    return system, references(config, system, eps or config["eps"], quasipotential, by_mesh)


def tilted(rotation=0.5, **settings):
    """f = −(D + Q)∇V with D = diag(1, 0.25), for the V below."""
    equations = {"x": "-Vx - q*y", "y": "q*Vx - y/4"}
    settings = {"domain": (-2.5, 2.5), "sigma": [1, 0.5]} | settings
    return System.from_equations(equations, {"q": rotation}, {"Vx": "x^3 - x + 0.05"}, **settings)


def tilted_potential(x):
    return (x[..., 0] ** 2 - 1) ** 2 / 4 + 0.05 * x[..., 0] + x[..., 1] ** 2 / 2


def test_the_scheme_converges_at_second_order():
    errors = []
    for cells in (60, 120, 240):
        mesh = EvenMesh(np.array([-2.6, -3.2]), np.array([2.6, 3.2]), cells)
        exact = np.exp(-tilted_potential(mesh.centres()) / 0.2)
        exact /= (exact * mesh.volumes()).sum()
        errors.append(np.abs(np.nan_to_num(np.exp(log_density(tilted(), 0.2, mesh, None))) - exact).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.05)


def test_the_mesh_beats_the_papers_scheme():
    fine, plain = MeshReference(tilted(), 0.1), grid_reference(tilted(), 0.1)
    assert fine.score(tilted_potential)[0] < 1e-5 < 1e-3 < plain.score(tilted_potential)[0]
    assert fine.values.max().item() == pytest.approx(2, rel=1e-3)


def test_the_papers_scheme_refuses_wells_whose_weights_it_would_lose():
    with pytest.raises(InvdistError, match="wells' weights"):
        grid_reference(tilted(0, domain=[(-1.6, 1.6), (-0.7, 0.7)]), 0.003)


def test_a_system_with_no_density_has_no_reference():
    with pytest.raises(InvdistError, match="no reference"):
        MeshReference(System.from_equations({"x": "x"}, domain=(-1, 1)), 0.1)


def test_a_mesh_is_not_scored_against_itself():
    config = yaml.safe_load((ROOT / "conf/system/example1.yaml").read_text())
    assert list(references(config, build_system(config), 0.1, by_mesh=False)) == ["paper"]


def test_the_cache_tells_drifts_apart_and_survives_damage(tmp_path, monkeypatch):
    def height(rate, eps=0.1, sigma=1):
        system = System(lambda x: -rate * x, [(-2, 2)], sigma)
        return grid_reference(system, eps).potential(torch.ones(1, 1)).item()

    assert [height(1), height(2), height(2, sigma=2), height(2, eps=0.2)] == pytest.approx([0.5, 1, 0.25, 1], rel=0.02)
    with monkeypatch.context() as patch:
        patch.setattr(grid, "_paper_solution", None)
        assert height(2) == pytest.approx(1, rel=0.02)
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert height(2) == pytest.approx(1, rel=0.02)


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
    assert "mesh" in built_in("double_well", sigma=2)[1]["converged"].description
    assert built_in("underdamped", sigma=[0, 1], by_mesh=False)[1] == {}
    assert built_in("example1", quasipotential=True, sigma=1)[1] == {}
    assert built_in("example1", quasipotential=True)[1]["converged"].values.max().item() == pytest.approx(1, rel=1e-3)


def test_the_mixtures_points_have_its_weights():
    points = built_in("mixture")[1]["converged"].points
    assert (points[:, ::2].sum(1) < points[:, 1::2].sum(1)).double().mean().item() == pytest.approx(0.6, abs=0.015)


def test_example3s_reference():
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
