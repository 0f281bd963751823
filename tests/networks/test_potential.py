"""The closed forms of the fast solver's network, against autograd."""

import pytest
import torch
from torch.func import grad, hessian, jacrev, vmap

from invdist.networks.potential import PotentialNetwork
from invdist.optimisers.gram import gram
from invdist.seeds import stream


def random_case(dim, wells, angles=(), logs=0):
    generator = stream(dim, "test")

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    network = PotentialNetwork(dim, 5, wells, angles, logs)
    network.theta.data = 0.5 * normal(len(network.theta))
    network.well_centres = normal(wells, dim)
    roots, sigma = normal(wells, dim, dim), normal(dim, max(1, dim - 1))
    network.well_curvatures = 0.1 * roots @ roots.mT
    if angles or logs:
        network.frequencies = 0.5 + normal(len(angles)).abs()
        network.faces = torch.cat([0.2 * normal(logs, dim), 3 + normal(logs, 1).abs()], 1)
    return network, normal(7, dim), sigma @ sigma.T, normal


def by_autograd(network, theta, z, diffusion):
    def value(point):
        return network.value(theta, point[None])[0]

    return value(z), grad(value)(z), (hessian(value)(z) * diffusion).sum()


@pytest.mark.parametrize(("dim", "wells"), [(1, 0), (2, 0), (4, 0), (3, 2)])
def test_derivatives_and_jacobian_match_autograd(dim, wells):
    network, z, diffusion, normal = random_case(dim, wells)
    theta = network.theta.data
    expected = vmap(lambda point: by_autograd(network, theta, point, diffusion))(z)
    torch.testing.assert_close(network.derivatives(theta, z, diffusion), expected)
    torch.testing.assert_close(network.value_and_gradient(theta, z), expected[:2])

    def operator(theta, point, alpha, b, kappa):
        value, gradient, laplacian = by_autograd(network, theta, point, diffusion)
        return alpha * value + b @ gradient - kappa * laplacian

    coefficients = normal(7), normal(7, dim), normal(7)
    rows = torch.stack([grad(operator)(theta, *row) for row in zip(z, *coefficients, strict=True)])
    torch.testing.assert_close(network.jacobian(theta, z, diffusion, *coefficients), rows)


@pytest.mark.parametrize(("dim", "wells", "angles", "logs"), [(1, 0, [0], 0), (1, 0, [], 2), (4, 2, [1, 3], 2)])
def test_angles_logarithms_and_a_diffusion_for_each_point_match_autograd(dim, wells, angles, logs):
    network, z, _, normal = random_case(dim, wells, angles, logs)
    theta, sigma = network.theta.data, normal(7, dim, dim)
    diffusion, (alpha, b, kappa) = sigma @ sigma.mT, (normal(7), normal(7, dim), normal(7))

    def expected(theta):
        return vmap(lambda point, local: by_autograd(network, theta, point, local))(z, diffusion)

    def operator(theta):
        value, gradient, laplacian = expected(theta)
        return alpha * value + (b * gradient).sum(1) - kappa * laplacian

    torch.testing.assert_close(network.derivatives(theta, z, diffusion), expected(theta))
    torch.testing.assert_close(network.value_and_gradient(theta, z), expected(theta)[:2])
    torch.testing.assert_close(network.jacobian(theta, z, diffusion, alpha, b, kappa), jacrev(operator)(theta))


def test_the_potential_repeats_with_its_angles_and_is_rebuilt_from_its_shape():
    network, z, _, _ = random_case(3, 0, [1], 0)
    rebuilt = PotentialNetwork(**network.shape())
    rebuilt.load_state_dict(network.state_dict())
    turned = z + torch.tensor([0, 1, 0]).double() * 2 * torch.pi / network.frequencies
    torch.testing.assert_close(rebuilt.value(rebuilt.theta, turned), network.value(network.theta, z))


def test_a_plain_network_keeps_the_keys_that_saved_files_have():
    network = PotentialNetwork(2, 5)
    assert network.shape() == {"dim": 2, "width": 5, "wells": 0}
    assert set(network.state_dict()) == {"theta", "centre", "whitening", "energy", "well_centres", "well_curvatures"}


def test_widening_leaves_the_potential_as_it_is():
    network, z, _, _ = random_case(3, 2)
    before = network.value(network.theta, z)
    network.widen(9, stream(0))
    assert network.shape()["width"] == 9
    torch.testing.assert_close(network.value(network.theta, z), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("columns", [0, 3, 192, 450])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_symmetric_product_is_the_full_one(dtype, columns, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    matrix = torch.randn(60, columns, generator=stream(0), dtype=dtype)
    blocks = [matrix[:20], matrix[20:].T.contiguous().T]
    torch.testing.assert_close(gram(blocks).to(dtype), matrix.T @ matrix, atol=1e-4, rtol=1e-5)
