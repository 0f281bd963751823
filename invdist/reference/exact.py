"""References in closed form."""

import math

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InvdistError
from invdist.reference.mesh import EvenMesh
from invdist.reference.scoring import REGION_HEIGHT, SAMPLES, Potential, Reference, by_rejection, uniform_in_ball
from invdist.seeds import stream
from invdist.systems.builders import GaussianMixture
from invdist.systems.system import System


def solves(potential: Potential, system: System, box: Box, eps: float) -> bool:
    """Whether ∇V·g = ε div g, with g = f + D∇V. A changed sigma or parameter can make a formula wrong."""
    x = box.uniform(64, stream(0, "formula check")).requires_grad_()
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(potential(x).sum(), x, create_graph=True)
        drift = system.drift(x)
        g = drift + slope @ system.diffusion
        divergence = sum(torch.autograd.grad(g[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(box.dim))
    residual = (slope * g).sum(1) - eps * divergence
    return bool(residual.norm() <= 1e-9 * (slope * drift).norm())


def formula_reference(potential: Potential, box: Box, height: float, description: str) -> Reference:
    """Scored on the part of the domain where V is at most `height` above its minimum."""
    if box.dim <= 2:
        mesh = EvenMesh(box.lower.numpy(), box.upper.numpy(), 500 if box.dim == 2 else 10_000)
        points = torch.from_numpy(mesh.centres()).reshape(-1, box.dim)
    else:
        points = box.uniform(50 * SAMPLES, stream(0, "scoring points"))
    values = potential(points)
    minimiser = _minimiser(potential, points[values.argmin()], box)
    lowest = potential(minimiser)
    points = torch.cat([minimiser, points[values - lowest <= height]])
    if len(points) < 100:
        raise InvdistError("There is no reference: the region that is scored is too small a part of the domain.")
    return Reference(lambda x: potential(x) - lowest, points, description)


def _minimiser(potential: Potential, start: Tensor, box: Box) -> Tensor:
    def value_and_slope(position: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(position[None], requires_grad=True)
        with torch.enable_grad():
            value = potential(x).sum()
            return value.item(), torch.autograd.grad(value, x)[0][0].numpy()

    bounds = scipy.optimize.Bounds(box.lower.numpy(), box.upper.numpy())
    result = scipy.optimize.minimize(value_and_slope, start.numpy(), jac=True, bounds=bounds, tol=1e-14)
    return torch.from_numpy(result.x)[None]


def gaussian_references(matrix: Tensor, diffusion: Tensor, box: Box, eps: float) -> dict[str, Reference]:
    """For f = A x, whose covariance solves A C + C Aᵀ + 2εD = 0."""
    covariance = torch.from_numpy(scipy.linalg.solve_continuous_lyapunov(matrix.numpy(), -2 * eps * diffusion.numpy()))
    root, singular = torch.linalg.cholesky_ex(covariance)
    if singular:
        raise InvdistError("There is no reference: the noise does not reach every variable.")
    whiten, origin = root.inverse(), torch.zeros(1, box.dim, dtype=torch.float64)

    def potential(x: Tensor) -> Tensor:
        return eps / 2 * (x @ whiten.T).square().sum(1)

    def in_region(count: int, generator: torch.Generator) -> Tensor:
        x = math.sqrt(2 * REGION_HEIGHT) * uniform_in_ball(count, box.dim, generator) @ root.T
        return x[box.contains(x)]

    region = torch.cat([origin, by_rejection(in_region)])
    normal = torch.randn(SAMPLES, box.dim, generator=stream(0, "scoring points"), dtype=torch.float64)
    return {
        "converged": Reference(potential, region, "the exact Gaussian, on uniform points where V ≤ 20 eps"),
        "density": Reference(potential, torch.cat([origin, normal @ root.T]), "the exact Gaussian, on its own samples"),
    }


def mixture_reference(mixture: GaussianMixture, box: Box, eps: float) -> Reference:
    """V is the same at every ε, where the density is the mixture to the power temperature / ε."""
    power = mixture.temperature / eps

    def potential(x: Tensor) -> Tensor:
        return -mixture.temperature * mixture.log_components(x).logsumexp(1)

    def propose(count: int, generator: torch.Generator) -> Tensor:
        # From the sum of the components' powers, each a Gaussian. At ε = temperature nothing is rejected.
        weights = (power * mixture.log_heights + mixture.dim / 2 * mixture.variances.log()).softmax(0)
        chosen = weights.multinomial(count, replacement=True, generator=generator)
        normal = torch.randn(count, mixture.dim, generator=generator, dtype=torch.float64)
        x = mixture.means[chosen] + (mixture.variances[chosen, None] / power).sqrt() * normal
        logs = mixture.log_components(x)
        ratios = (power * logs.logsumexp(1) - (power * logs).logsumexp(1)).exp()
        return x[torch.rand(count, generator=generator) * ratios.max() <= ratios]

    minimisers = torch.cat([_minimiser(potential, mean, box) for mean in mixture.means])
    lowest = potential(minimisers).min()
    points = torch.cat([minimisers, by_rejection(propose)])
    return Reference(lambda x: potential(x) - lowest, points, "the exact mixture, on samples of its own density")
