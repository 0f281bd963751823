"""The paper's networks against autograd, its datasets against their definitions, and its objectives end to end."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from torch.func import grad, hessian, jacrev, vmap

import invdist
from invdist.datamodules.sde import sde_points
from invdist.datamodules.trajectory import deterministic_trajectories, representative_points
from invdist.networks.decomposition import DensityPotential, PaperDrift
from invdist.seeds import stream
from invdist.settings.data import DataSettings
from invdist.settings.recipe import PaperSettings

pytestmark = pytest.mark.filterwarnings("ignore::invdist.UntrustedWarning")
SPIRAL = invdist.System.from_equations({"x": "-x + y", "y": "-y - x"}, domain=(-2, 2))  # V = (x² + y²)/2


def normal(*shape):
    return torch.randn(shape, generator=stream(sum(shape)), dtype=torch.float64)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_closed_forms_match_autograd(depth):
    x, sigma = normal(9, 3), normal(3, 2)
    model, density = PaperDrift(3, 6, depth), DensityPotential(3, 6, depth)
    model.initialise(x, x, sigma @ sigma.T, PaperSettings().for_mode("known"), stream(0))
    density.network.initialise(x, 5.0, 1.0, stream(1))
    torch.testing.assert_close(model.potential.gradient(x.T).T, vmap(grad(lambda p: model.potential(p[None])[0]))(x))
    slopes = vmap(jacrev(lambda p: model.residual(p[:, None])[:, 0]))(x)
    torch.testing.assert_close(model.residual.with_divergence(x.T)[1], vmap(torch.trace)(slopes))

    def p(point):
        return density.density(point[:, None])[0]

    def operator(point):
        return (hessian(p)(point) * (sigma @ sigma.T)).sum() - jacrev(lambda y: y.sin() * p(y))(point).trace()

    torch.testing.assert_close(density.fokker_planck(x.T, x.T.sin(), x.cos().sum(1), sigma), vmap(operator)(x))


def test_the_fused_activation_has_the_plain_ones_gradients():
    x, model = normal(9, 3), PaperDrift(3, 6, 2)
    model.initialise(x, x, torch.eye(3), PaperSettings().for_mode("known"), stream(0))
    gradients = []
    for training in (True, False):
        loss = model.train(training).field(x.T).square().sum() + model.residual.with_divergence(x.T)[1].square().sum()
        gradients.append(torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True))
    torch.testing.assert_close(*gradients)


def test_representative_points_are_apart_and_cover_all():
    states = normal(5000, 3)
    tree = KDTree(representative_points(states, 0.5, 0))
    assert tree.query(tree.data, 2)[0][:, 1].min() > 0.5 >= tree.query(states)[0].max()


def test_the_datasets_follow_the_dynamics():
    points = sde_points(SPIRAL, 0.1, DataSettings(sde_points=5000, sde_step=0.01), 0)
    np.testing.assert_allclose(np.cov(points.T), 0.1 * np.eye(2), atol=0.01)
    start, end, _, _ = deterministic_trajectories(SPIRAL, DataSettings(trajectories=3, pairs=4, step=0.01), 0).pairs()
    np.testing.assert_allclose(end.norm(dim=1) / start.norm(dim=1), np.exp(-0.01))
    np.testing.assert_allclose(start[1].norm() / start[0].norm(), np.exp(-0.1))


@pytest.mark.parametrize(
    ("mode", "settings", "limit"),
    [
        ("known", {}, 0.05),
        ("trajectory", {}, 0.05),
        ("quasipotential", {}, 0.05),
        ("density", {}, 0.2),
        ("density", {"density_loss": "penalty"}, 0.2),
    ],
)
def test_each_objective_finds_a_spirals_potential(mode, settings, limit):
    data = {"uniform_points": 1000, "trajectories": 200, "pairs": 10, "step": 0.02}
    sizes = {"width": 12, "steps": 1500, "batch_size": 500}
    land = invdist.fit(SPIRAL, eps=0.3, mode=mode, solver="paper", data=data, **sizes, **settings)
    x = 0.4 * normal(500, 2)
    exact = x.square().sum(1) / 2
    assert (land.potential(x) - exact).norm() < limit * exact.norm()
