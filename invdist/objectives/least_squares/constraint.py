"""The paper's constraint with g := f̃ + D∇V, as one weighted least-squares problem in the network's coordinates.

f̃ = f − ε div D is the drift itself where the noise is constant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.collocation import Points, SidePoints
from invdist.dynamics.balance import BorderRule
from invdist.networks.potential import PotentialNetwork
from invdist.simulation.noise import StateNoise
from invdist.simulation.sde import times

BLOCK_ENTRIES = 1_500_000  # Of the Jacobian, few enough to stay in the cache while they are multiplied.
BLOCK_ROWS = 512


@dataclass(frozen=True, eq=False)
class Equation:
    network: PotentialNetwork
    diffusion: Tensor  # Only a typical value, if the points bring their own.
    eps: float

    def diffusion_on(self, points: Points | SidePoints) -> Tensor:
        return self.diffusion if points.diffusion is None else points.diffusion

    def evaluate(self, theta: Tensor, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and r = ∇V·g − ε div g, where div g = div f̃ + tr(D∇²V) + div D·∇V."""
        rows = max(BLOCK_ROWS, 200_000 // (self.network.dim * self.network.width))
        blocks = (points.take(slice(start, start + rows)) for start in range(0, len(points.z), rows))
        parts = [self.network.derivatives(theta, block.z, self.diffusion_on(block)) for block in blocks]
        value, gradient, laplacian = (torch.cat(part) for part in zip(*parts, strict=True))
        g = points.drift + times(gradient, self.diffusion_on(points))
        divergence = points.divergence + laplacian
        if points.diffusion_divergence is not None:
            divergence = divergence + (points.diffusion_divergence * gradient).sum(1)
        return value, gradient, (gradient * g).sum(1) - self.eps * divergence

    def side_residual(self, theta: Tensor, sides: SidePoints) -> tuple[Tensor, Tensor, Tensor]:
        """V, the residual, and its derivative with respect to n·D∇V.

        On a wall the residual is g·n. On an open side it is the inward part of f + 2D∇V, the velocity at which the
        equation carries information: where that points in, V is being set by probability from outside.
        """
        value, gradient = self.network.value_and_gradient(theta, sides.z)
        factor = 2.0 - sides.wall.to(value.dtype)
        drift = sides.drift
        if sides.diffusion_divergence is not None:  # That velocity, in coordinates which make the noise even.
            drift = drift - self.eps / 2 * sides.diffusion_divergence * ~sides.wall[:, None]
        outward = ((drift + times(factor[:, None] * gradient, self.diffusion_on(sides))) * sides.normal).sum(1)
        active = sides.wall | (outward < 0)
        return value, outward * active, factor * active

    def net_flux(self, theta: Tensor, edges: BorderRule) -> Tensor:
        return edges.terms(*self.network.value_and_gradient(theta, edges.x), self.diffusion, self.eps).sum(0)


class Anchors(NamedTuple):
    """Values that V is held to, loosely, where the equation is not imposed."""

    z: Tensor
    values: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Constraint:
    """The residuals r + (V − V_prev)/τ inside, those of the sides and the anchors, and the basins' net fluxes."""

    equation: Equation
    points: Points
    weights: Tensor
    previous: Tensor
    inverse_step: float  # 1/τ
    sides: SidePoints
    side_weights: Tensor
    anchors: Anchors
    edges: BorderRule | None = None
    edge_weights: Tensor | None = None
    noise: StateNoise | None = None  # For posing the same problem with another drift.

    def residuals(self, theta: Tensor) -> Tensor:
        value, _, residual = self.equation.evaluate(theta, self.points)
        parts = [self.weights * (residual + self.inverse_step * (value - self.previous))]
        if len(self.sides.z):
            parts.append(self.side_weights * self.equation.side_residual(theta, self.sides)[1])
        parts.append(self.anchors.weights * (self.equation.network.value(theta, self.anchors.z) - self.anchors.values))
        if self.edges is not None and self.edge_weights is not None:
            parts.append(self.edge_weights * self.equation.net_flux(theta, self.edges))
        return torch.cat(parts)

    def jacobian(self, theta: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        network, diffusion, eps = self.equation.network, self.equation.diffusion_on(self.points), self.equation.eps
        on_sides = self.equation.diffusion_on(self.sides)
        # δr = (f̃ + 2D∇V − ε div D)·∇δV − ε tr(D∇²δV)
        velocity = self.points.drift + times(2 * network.value_and_gradient(theta, self.points.z)[1], diffusion)
        if self.points.diffusion_divergence is not None:
            velocity = velocity - eps * self.points.diffusion_divergence
        nothing = torch.zeros_like(self.side_weights)
        z = torch.cat([self.points.z, self.sides.z, self.anchors.z])
        alpha = torch.cat([self.weights * self.inverse_step, nothing, self.anchors.weights])
        factors = self.side_weights * self.equation.side_residual(theta, self.sides)[2]
        across = times(factors[:, None] * self.sides.normal, on_sides)
        b = torch.cat([self.weights[:, None] * velocity, across, 0 * self.anchors.z])
        kappa = torch.cat([self.weights * eps, nothing, 0 * self.anchors.weights])
        rows = max(BLOCK_ROWS, BLOCK_ENTRIES // len(theta))
        balance = self._balance_rows(theta).to(dtype)
        if diffusion.ndim == 3:  # The other rows have no second derivative, and so no use for D.
            diffusion = torch.cat([diffusion, diffusion.new_zeros(len(z) - len(diffusion), *diffusion.shape[1:])])
        for start in range(0, len(z), rows):
            here, *coefficients = (part[start : start + rows] for part in (z, alpha, b, kappa))
            local = diffusion if diffusion.ndim == 2 else diffusion[start : start + rows]
            block = network.jacobian(theta.to(dtype), here, local, *coefficients)
            yield torch.cat([block, balance]) if len(balance) and start + rows >= len(z) else block

    def tempered(self, theta: Tensor) -> "Constraint":
        """Cap the weight of each basin's balance at that of all the other rows, which a deep well's would drown."""
        if self.edges is None or self.edge_weights is None:
            return self
        block = next(replace(self, edges=None).jacobian(theta, torch.float64))
        others = block.norm() * (len(self.weights) / len(block)) ** 0.5
        shares = (others / self._balance_rows(theta).norm(dim=1)).clamp(max=1)
        return replace(self, edge_weights=self.edge_weights * shares)

    def _balance_rows(self, theta: Tensor) -> Tensor:
        """Each is a sum over many points, for which one backward pass is the cheapest way."""
        if self.edges is None or self.edge_weights is None:
            return theta.new_zeros(0, len(theta))
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            fluxes = self.edge_weights * self.equation.net_flux(theta, self.edges)
            return torch.stack([torch.autograd.grad(flux, theta, retain_graph=True)[0] for flux in fluxes])


class FastSolution(NamedTuple):
    network: PotentialNetwork
    support: Box  # Where V was solved for.
    constraint: Callable[[], Constraint]  # Poses once more the problem that it solves.
