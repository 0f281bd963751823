"""Landscapes from states with noisy velocities, against those of known drifts."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import torch

import invdist
from invdist.networks.kernel_drift import ConfinedDrift
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.simulation.sde import SDE
from invdist.solvers.problem import Problem
from invdist.solvers.snapshots import checks
from invdist.solvers.snapshots.method import default_eps
from invdist.solvers.snapshots.on_lattice import COARSER, DRIFTING, OnLattice
from invdist.solvers.snapshots.patches import box_around, cover_of, isolated_cells, with_margin
from invdist.solvers.snapshots.projection import UNMIXED
from invdist.solvers.snapshots.regression import fit_velocities
from invdist.solvers.supervision import Session

EYE = torch.eye(2, dtype=torch.float64)


def potential(x):
    return (x[:, 0] ** 2 - 1) ** 2 / 4 + x[:, 1] ** 2 / 2


def drift(x):
    """Down `potential` and around it, which leaves it the landscape at any eps."""
    along, across = x[:, 0] ** 3 - x[:, 0], x[:, 1]
    return (torch.stack if torch.is_tensor(x) else np.stack)([-along + across, -across - along], 1)


def cells(count, noise=0.5):
    random = np.random.default_rng(0)
    x = random.uniform(-1.8, 1.8, (count, 2))
    speed = np.sqrt((drift(x) ** 2).sum(1).mean())
    return x, drift(x) + noise * speed * random.normal(size=x.shape) / np.sqrt(2)


def regression(x, v):
    return fit_velocities(torch.as_tensor(x), torch.as_tensor(v), Session(), seed=0, effort=0.125)


def error_of(fitted, x):
    return np.linalg.norm(fitted(torch.from_numpy(x)).numpy() - drift(x)) / np.linalg.norm(drift(x))


def failed(found):
    return {check.name for check in found if not check.passed}


@pytest.fixture(scope="module")
def fit():
    return regression(*cells(1000))


def test_the_drift_is_far_better_than_its_velocities_and_resamples_show_its_error(fit):
    x = cells(1000)[0]
    error = error_of(fit.drift, x)
    assert error < 0.08
    assert 0.5 < checks.scatter_check(fit.drift, fit.resample(12, 0), torch.from_numpy(x)).value / error < 1.5
    assert not failed(checks.prediction_checks(fit.data, fit.weights, fit.blind))


def test_the_smoothness_follows_the_noise():
    x, v = cells(600, noise=0.001)
    assert error_of(regression(x, v).drift, x) < 0.002


def test_outliers_are_set_aside():
    x, v = cells(1000)
    v[::10] += 50
    found = regression(x, v)
    assert error_of(found.drift, x) < 0.09 and abs(int((found.weights < 0.5).sum()) - 100) < 5


def test_held_out_velocities_reach_neither_the_smoothness_nor_the_drift_that_they_judge(fit):
    x, v = cells(1000)
    v[np.isin(x[:, 0], fit.data.x[fit.data.held_out, 0])] *= -1
    other = regression(x, v)
    assert torch.equal(other.blind(fit.data.x), fit.blind(fit.data.x))
    assert checks.UNEXPLAINED in failed(checks.prediction_checks(other.data, other.weights, other.blind))


def test_each_planted_fault_fails_its_check(fit):
    x, v = cells(400)
    shuffled = regression(x, v[::-1].copy())
    assert checks.UNEXPLAINED in failed(checks.prediction_checks(shuffled.data, shuffled.weights, shuffled.blind))
    assert failed([checks.scatter_check(shuffled.drift, shuffled.resample(8, 0), shuffled.data.x)]) == {checks.SCATTER}
    assert failed(checks.prediction_checks(fit.data, fit.weights, lambda x: 0.5 * fit.blind(x))) == {checks.NEIGHBOURS}
    many = fit.weights * (torch.arange(1000) % 3 > 0)
    assert failed(checks.prediction_checks(fit.data, many, fit.blind)) == {checks.OUTLIERS}

    x = fit.data.x
    layout, parted = cover_of(x, stream(0)), x + 6 * (x > 0) * EYE[0]
    assert not failed(checks.extent_checks(layout, x, x))
    assert failed(checks.extent_checks(layout, x, 2 * x)) == {checks.BEYOND}
    assert failed(checks.extent_checks(cover_of(parted, stream(0)), parted, parted)) == {checks.APART}


def test_only_a_drift_that_leads_out_of_the_cells_gets_a_wall_at_their_edge(fit):
    layout = cover_of(fit.data.x, stream(0))
    assert with_margin(layout, fit.drift, stream(0)) is not layout.cell_region
    assert with_margin(layout, lambda x: x, stream(0)) is layout.cell_region
    confined, x = ConfinedDrift.of(fit.drift, layout.cell_region, 0.1 * EYE), fit.data.x
    assert (confined(x) - fit.drift(x)).norm() < 0.01 * fit.drift(x).norm()
    far = 3 * x[x.norm(dim=1) > 1.2].requires_grad_()
    (slope,) = torch.autograd.grad(layout.cell_region(far).sum(), far)
    assert torch.allclose(confined(far), 0.2 * slope, rtol=1e-3, atol=1e-3) and ((confined(far) * far).sum(1) < 0).all()


def test_a_stray_state_is_found():
    x = torch.from_numpy(cells(300)[0])
    x[7] = 1e6
    assert isolated_cells(x, stream(0)).nonzero().tolist() == [[7]]


def test_the_default_eps_has_the_units_of_length_squared_over_time(fit):
    x = fit.data.x
    usual = default_eps(x, fit.drift, EYE)
    assert default_eps(10 * x, lambda y: 1000 * fit.drift(y / 10), EYE) == pytest.approx(1e4 * usual)
    assert default_eps(x, fit.drift, 100 * EYE) == pytest.approx(usual / 100)


@pytest.fixture(scope="module")
def land():
    return invdist.fit(invdist.Snapshots(*cells(4000)), 0.1, resamples=8)


def test_a_rotating_double_well_is_recovered(land):
    x = cells(4000)[0]
    x = x[potential(x) <= 1]
    assert np.linalg.norm(land.potential(x) - potential(x)) < 0.1 * np.linalg.norm(potential(x))
    assert land.verdict.trusted and sorted(round(well.position[0]) for well in land.wells()) == [-1, 1]
    assert all(well.interval[0] < well.probability < well.interval[1] for well in land.wells())
    assert len(land.validation_states) == 4000


def test_a_saved_landscape_keeps_its_drift_and_its_cells(land, tmp_path):
    land.save(tmp_path / "cells.npz")
    loaded, x = invdist.load(tmp_path / "cells.npz"), cells(50)[0]
    assert np.array_equal(loaded.flux(x), land.flux(x)) and loaded.verdict == land.verdict
    assert torch.equal(loaded.validation_states, land.validation_states)


@pytest.fixture(scope="module")
def fork():
    """Cells on a line flow apart from 0.2, out of either end. The exact drift is x − 0.2."""
    anndata, random = pytest.importorskip("anndata"), np.random.default_rng(0)
    x = random.uniform(-1, 1, (1500, 1))
    adata = anndata.AnnData(obsm={"X_line": x, "velocity_line": x - 0.2 + 0.05 * random.normal(size=x.shape)})
    return adata, invdist.fit(invdist.Snapshots.read(adata, basis="line"), 0.03, resamples=0)


def test_cells_that_flow_out_of_the_data_end_at_its_edges_with_the_exact_fates(fork):
    adata, land = fork
    assert [well.position[0] for well in land.wells()] == pytest.approx([-1, 1], abs=0.1)
    land.name_wells(["left", "right"])
    columns, x = land.annotate(adata), adata.obsm["X_line"][:, 0]
    exact = scipy.special.ndtr((x - 0.2) / np.sqrt(0.03))
    assert np.abs(adata.obs["invdist_fate_right"] - exact).max() < 0.03
    assert np.allclose(columns["fate_left"] + columns["fate_right"], 1)
    assert (adata.obs["invdist_well"] == np.where(x > 0.2, "right", "left")).mean() > 0.99
    inner = np.abs(x) < 0.9
    assert np.ptp((adata.obs["invdist_V"] + (x - 0.2) ** 2 / 2)[inner]) < 0.015


def test_the_lattice_gives_a_rotating_flow_its_landscape_and_its_checks_see_a_wrong_one(fit):
    x = fit.data.x
    layout = cover_of(x, stream(0))
    exact = torch.nn.Module()
    exact.forward = drift
    confined = ConfinedDrift.of(exact, layout.cell_region, 0.1 * EYE)
    box = box_around(layout, 16)
    problem = Problem(("x", "y"), "snapshots", SDE(confined, EYE, 0.1, box, box), box, 0, states=x)
    route = OnLattice(problem, Options(solver=FastSettings(effort=0.5)), Session())
    candidate, low = route.fit(0), x[potential(x) < 0.5]
    assert (candidate.density.potential(low) - potential(low)).abs().max() < 0.01
    assert route.checks(candidate).trusted
    candidate.density.network.theta.data *= 0.6
    wrong = replace(candidate, density=replace(candidate.density))
    assert route.checks(wrong).failed == {COARSER, DRIFTING}


def test_simulated_fates_agree_with_those_of_a_grid(land, monkeypatch):
    x = cells(300)[0]
    solved = land.fates(x)
    monkeypatch.setattr("invdist.passage.fates._suits_a_lattice", lambda _: False)
    monkeypatch.setitem(vars(land), "mesh_passages", None)
    monkeypatch.setattr("invdist.passage.classifier.MOST_BATCHES", 1)
    monkeypatch.setattr("invdist.passage.classifier.TRAINING_STEPS", 400)
    simulated = land.fates(x)
    error, claimed = (np.sqrt(np.mean(part**2)) for part in (simulated.value - solved.value, simulated.error))
    assert error < 0.05 and 0.3 < claimed / error < 3 and solved.error.max() < 0.02


@pytest.mark.filterwarnings("ignore::invdist.UntrustedWarning")
def test_in_more_variables_a_lineage_gets_its_potential_at_every_cell():
    random = np.random.default_rng(0)
    x = np.column_stack([random.uniform(0, 4, 600), random.normal(0, 0.4, (600, 3))])
    v = np.column_stack([np.ones(600), -2 * x[:, 1:]]) + 0.1 * random.normal(size=x.shape)
    land = invdist.fit(invdist.Snapshots(x, v), 0.1, effort=0.125)
    exact = -x[:, 0] + (x[:, 1:] ** 2).sum(1)
    assert land.route == "projection" and len(land.wells()) == 1 and land.wells()[0].position[0] > 3.8
    assert (land.potential(x) - exact).std() < 0.05 * exact.std()
    assert land.verdict.failed <= {checks.BEYOND}  # So few cells mark their edge loosely. The simulation agrees with V.


def test_in_more_variables_wells_that_no_path_leaves_are_not_trusted():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    with pytest.warns(invdist.UntrustedWarning):
        land = invdist.fit(invdist.Snapshots(x, x * [1, -1, -1]), 0.03, effort=0.05)
    assert UNMIXED in land.verdict.failed and [well.interval for well in land.wells()] == [None, None]


def test_the_command_line_writes_a_row_for_each_cell(cli, undrawn, tmp_path):
    x = np.random.default_rng(0).normal(size=300)
    np.savetxt(tmp_path / "in.csv", np.column_stack([x, -x]), delimiter=",", header="a,b", comments="")
    settings = ["system=snapshots", "system.path=in.csv", "system.columns=[a]", "system.velocities=[b]"]
    status, output, _ = cli(*settings, "resamples=0", "hydra.run.dir=run")
    assert status == 0 and "eps was set to" in output and "held-out cells" in output
    rows = list(csv.DictReader((tmp_path / "run" / "cells.csv").open()))
    near = np.abs(x) < 0.7
    assert np.array([float(row["V"]) for row in rows])[near] == pytest.approx(x[near] ** 2 / 2, abs=0.01)
    assert "does not take snapshots" in cli(*settings, "mode=noisy")[2]
