"""The Gaussian route's sensitivities of a mean: the series is solved again for each changed SDE."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.linear_noise import linear_noise
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity import simulated
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.simulation.sde import SDE
from invdist.solvers.gaussian.expansion import Expansion
from invdist.solvers.gaussian.network import GaussianPotential

DEGREE = 4  # It leaves an error of order ε² in a mean, which its difference from degree 3 bounds.
BATCHES, DRAWS = 8, 512
LONGEST_STEP, SHIFT = 0.005, 0.1  # In log θ; and in standard deviations, the most that a step moves the well.


def slopes(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    """Central differences, in which the same normal draws are carried to each changed density."""
    potential = land.density.network
    if question.function is None or not isinstance(potential, GaussianPotential):
        return simulated.slopes(land, changes, question)
    engines = (torch.quasirandom.SobolEngine(land.dim, scramble=True, seed=seed) for seed in range(BATCHES))
    normal = torch.special.ndtri(torch.stack([each.draw(DRAWS // 2, dtype=torch.float64) for each in engines]))
    normal, values, errors = torch.cat([normal, -normal], 1), [], []
    for name in changes.names:
        if name not in changes.kept.setdefault("refits", {}):
            changes.kept["refits"][name] = _refits(potential, changes, name)
        step, ends = changes.kept["refits"][name]
        means = torch.from_numpy(
            np.array([[_means(v, sde, normal, question.function) for v in fits] for sde, fits in ends])
        )
        rough, fine = (means[0] - means[1]) / (2 * step) if ends else torch.full((2, BATCHES), torch.nan)
        values.append(float(fine.mean()))
        # The last term is the central difference's own.
        errors.append(
            float((fine.var() / BATCHES + (fine - rough).mean() ** 2 + (step * fine.mean()) ** 2 / 100).sqrt())
        )
    return Estimate(np.array(values), np.array(errors))


def _refits(
    potential: GaussianPotential, changes: Changes, name: str
) -> tuple[float, list[tuple[SDE, list[GaussianPotential]]]]:
    """The step, and on either side the SDE with its V at two degrees; or none, if the step loses the well."""
    step, degree, ends = LONGEST_STEP, min(potential.degree, DEGREE), []
    if (moved := linear_noise(changes.sde(name, 1e-6), potential.mean, follow=False)) is not None:
        step = min(step, 1e-6 * SHIFT / max(float(moved.whitened(potential.mean).norm()), 1e-300))
    for sde in (changes.sde(name, step), changes.sde(name, -step)):
        if (linear := linear_noise(sde, potential.mean, follow=False)) is None:
            return step, []
        series = Expansion(sde, linear, degree, potential.bend.numpy())
        ends.append((sde, [series.potential(k) for k in (max(series.degree - 1, 2), series.degree)]))
    return step, ends


def _means(potential: GaussianPotential, sde: SDE, normal: Tensor, function: Callable[[Tensor], Tensor]) -> list[float]:
    """One for each batch of draws. A Cholesky factor carries them, since it changes smoothly with the parameters."""
    root = torch.linalg.inv(potential.whitening)
    w = normal.flatten(0, 1) @ (potential.whitening @ torch.linalg.cholesky(root @ root.T)).T
    x, stretch, _ = potential.states(w)
    log_weights = w.square().sum(1) / 2 - potential.height(w) + stretch.log().sum(1)
    inside = sde.region.clamp(x)
    weights = log_weights.where((inside == x).all(1), -torch.inf).view(BATCHES, -1).softmax(1)
    return (weights * function(inside).view_as(weights)).sum(1).tolist()
