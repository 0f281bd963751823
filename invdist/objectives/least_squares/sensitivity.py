"""How a solved V changes with the drift and the diffusion, to first order: one linear solve serves every change."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from invdist.errors import FitError
from invdist.objectives.least_squares.constraint import Constraint
from invdist.optimisers.levenberg import Linearisation
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.steps import Drift

DAMPING = 1e-12  # As a share of tr(JᵀJ). More would mute V's response, and with it the error bars.


def tangents(constraint: Constraint, alternatives: Iterable[tuple[Drift, Tensor]]) -> Tensor:
    """(alternatives, parameters): the change of the network's parameters that each other drift and D calls for.

    A D that depends on the state is held as it is, and only the drift's part of the change is counted.
    """
    theta = constraint.equation.network.theta.data
    residuals = constraint.residuals(theta)
    model = Linearisation(constraint, theta, len(residuals), torch.float64)
    solve = model.solver(DAMPING * float(model.gram.trace()))
    if solve is None:
        raise FitError("The fit diverged: V's response to the data is not finite. Try another seed.")
    return torch.stack([solve(_with(constraint, *other).residuals(theta) - residuals) for other in alternatives])


def _with(constraint: Constraint, drift: Drift, diffusion: Tensor) -> Constraint:
    network = constraint.equation.network
    unwhitening = torch.linalg.inv(network.whitening)
    noise, eps = constraint.noise, constraint.equation.eps * float(network.energy)

    def whitened(z: Tensor) -> Tensor:
        x = z @ unwhitening + network.centre
        return (drift(x) if noise is None else drift(x) - eps * noise.divergence(x)) @ network.whitening

    values, divergence = with_divergence(whitened, constraint.points.z)
    sides, edges = constraint.sides, constraint.edges
    on_sides = whitened(sides.z) if len(sides.z) else sides.drift
    return replace(
        constraint,
        equation=replace(constraint.equation, diffusion=network.whiten_diffusion(diffusion)),
        points=constraint.points._replace(drift=values, divergence=divergence),
        sides=sides._replace(drift=on_sides),
        edges=None if edges is None else edges._replace(drift=whitened(edges.x)),
    )
