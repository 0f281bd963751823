"""How a solved V changes with the drift and the diffusion, to first order: one linear solve serves every change."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from invdist.errors import FitError
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.least_squares.constraint import Constraint, Equation
from invdist.optimisers.levenberg import Linearisation
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.noise import StateNoise
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift

DAMPING = 1e-12  # As a share of tr(JᵀJ). More would mute V's response, and with it the error bars.


def tangents(constraint: Constraint, alternatives: Iterable[tuple[Drift, Tensor]]) -> Tensor:
    """(alternatives, parameters): the change of the network's parameters that each other drift and D calls for.

    A D that depends on the state is held as it is, and only the drift's part of the change is counted.
    """
    theta, network = constraint.equation.network.theta.data, constraint.equation.network
    constraint = constraint.tempered(theta)
    residuals, eps = constraint.residuals(theta), constraint.equation.eps * float(network.energy)
    solve = linearised(constraint, len(residuals))[1]
    posed = (_posed(constraint, drift, diffusion, eps, constraint.noise) for drift, diffusion in alternatives)
    return torch.stack([solve(other.residuals(theta) - residuals) for other in posed])


def linearised(constraint: Constraint, rows: int) -> tuple[Linearisation, Callable[[Tensor], Tensor]]:
    """The Jacobian, and the function from a change of the residuals to the change of the parameters that undoes it."""
    model = Linearisation(constraint, constraint.equation.network.theta.data, rows, torch.float64)
    solve = model.solver(DAMPING * float(model.gram.trace()))
    if solve is None:
        raise FitError("The fit diverged: V's response to a change of the drift is not finite. Try another seed.")
    return model, solve


def for_sde(constraint: Constraint, sde: SDE) -> Constraint:
    """The same points and weights, with the drift, the noise and the ε of another SDE."""
    posed = _posed(constraint, sde.drift, sde.diffusion, sde.eps, sde.noise)
    if sde.noise is None:
        return posed
    network, noise = constraint.equation.network, sde.noise

    def with_noise(points: Any) -> Any:
        if not len(points.z):
            return points
        x = _states(network, points.z)
        divergence = network.energy * noise.divergence(x) @ network.whitening
        return points._replace(diffusion=network.whiten_diffusion(noise.diffusion(x)), diffusion_divergence=divergence)

    edges = posed.edges
    if edges is not None:
        edges = edges._replace(diffusion=network.whiten_diffusion(noise.diffusion(_states(network, edges.x))))
    return replace(posed, points=with_noise(posed.points), sides=with_noise(posed.sides), edges=edges)


def _states(network: PotentialNetwork, z: Tensor) -> Tensor:
    return z @ torch.linalg.inv(network.whitening) + network.centre


def _posed(constraint: Constraint, drift: Drift, diffusion: Tensor, eps: float, noise: StateNoise | None) -> Constraint:
    network = constraint.equation.network

    def whitened(z: Tensor) -> Tensor:
        x = _states(network, z)
        return (drift(x) if noise is None else drift(x) - eps * noise.divergence(x)) @ network.whitening

    values, divergence = with_divergence(whitened, constraint.points.z)
    sides, edges = constraint.sides, constraint.edges
    on_sides = whitened(sides.z) if len(sides.z) else sides.drift
    return replace(
        constraint,
        equation=Equation(network, network.whiten_diffusion(diffusion), eps / float(network.energy)),
        points=constraint.points._replace(drift=values, divergence=divergence),
        sides=sides._replace(drift=on_sides),
        edges=None if edges is None else edges._replace(drift=whitened(edges.x)),
    )
