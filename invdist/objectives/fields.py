"""Fit the noise D(x) and the flux g(x) to transitions, as ridge regressions whose smoothness held-out data choose."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from invdist.networks.fields import NoiseNetwork, SmoothField
from invdist.objectives.base import Objective

FOLDS = 5
RIDGES = tuple(10.0**k for k in range(-3, 5))  # In transitions' worth: from all but free to all but zero.
STEEPNESS = (1.0, 10.0, 1e3, 1e6)  # The ridge's factor from one scale of bumps to the next finer.
BEYOND_CHANCE = 5.0  # The held-out gain in log likelihood for which a constant is given up.
MAX_STEPS = 12
SETTLED = 0.01  # A change in the log of the variance, far below its sampling error.
WILDEST = 30.0  # A squared residual counts for at most so many variances, lest one tracking error make a hot spot.
FAINTEST = 0.1  # A noise below this share of the measured variance is barely seen, and must not get wild steps.
LONGEST_STEP = 1.0  # In the log of a variance. Scoring is linear in the variance, and overshoots beyond that.
CHUNK = 8192

Rows = Callable[[slice], tuple[Tensor, Tensor, Tensor]]  # Some rows' states, targets and weights.


class FieldObjective(Objective):
    """What both fits share. Its buffers are the whole state."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None


class NoiseLikelihood(FieldObjective):
    """Fisher scoring of the Gaussian likelihood of residuals r, whose covariance is 2 dt σσᵀ + 2R.

    Args:
        network: σ, scaled so that σσᵀ is εD. It starts as the constant noise.
        blur: The measurement noise's standard deviations, of which R is made.
        insist: Whether any gain on held-out data will do, and not only one beyond chance.
    """

    blur: Tensor

    def __init__(self, network: NoiseNetwork, blur: Tensor, insist: bool) -> None:
        super().__init__()
        self.network, self.least_gain = network, 0.0 if insist else BEYOND_CHANCE
        self.register_buffer("blur", blur)

    def training_step(self, batch: tuple[Tensor, ...], _: int) -> dict[str, Any]:
        (states, residuals, dt, fold), field = batch, self.network.field
        first, second = torch.tensor([(i, i) for i in range(states.shape[1])] + self.network.pairs).T
        # A variable with next to no noise of its own has nothing to fit.
        noisy = 2 * dt.mean() * self.network.sizes**2 > 0.01 * residuals.square().mean(0)
        noisy = noisy[first] & noisy[second]

        def rows(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            x, r, sigma = states[part], residuals[part], self.network(states[part])
            own = 2 * dt[part] * (sigma[:, first] * sigma[:, second]).sum(2)
            expected = own + 2 * self.blur[first] ** 2 * (first == second).to(x)
            r = r.clamp(*(sign * (WILDEST * expected[:, : x.shape[1]]).sqrt() for sign in (-1, 1)))
            scale = own.maximum(FAINTEST * expected)
            surprise = (r[:, first] * r[:, second] - expected) / (scale[:, first] * scale[:, second]).sqrt()
            weights = (own / expected)[:, : x.shape[1]][:, noisy[: x.shape[1]]].square().mean(1)
            return x, (field(x) + surprise).where(noisy, 0), weights

        weights, loss = held_out_ridge(field, rows, fold, self.least_gain, keep_constant=True)
        change = field.features(states[:: 1 + len(states) // CHUNK]) @ (weights - field.weights)
        field.weights = field.weights.lerp(weights, (LONGEST_STEP / change.abs().amax(0)).clamp(max=1))
        self.finished = bool(change.square().mean(0).max() < SETTLED**2)
        return {"loss": loss}


class FluxRegression(FieldObjective):
    """g = J/p is the mean velocity of the transitions whose midpoint is at x. Detailed balance makes it zero.

    Args:
        field: With one output for each variable.
    """

    def __init__(self, field: SmoothField) -> None:
        super().__init__()
        self.field = field

    def training_step(self, batch: tuple[Tensor, ...], _: int) -> dict[str, Any]:
        (start, end, dt, fold), usual = batch, batch[2].mean()

        def rows(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            return (start[part] + end[part]) / 2, (end[part] - start[part]) / dt[part], dt[part, 0] / usual

        self.field.weights, loss = held_out_ridge(self.field, rows, fold, BEYOND_CHANCE, keep_constant=False)
        return {"loss": loss}


def held_out_ridge(
    field: SmoothField, rows: Rows, fold: Tensor, least_gain: float, keep_constant: bool
) -> tuple[Tensor, Tensor]:
    """The field's weights by weighted least squares, each output with the ridge that best predicts held-out folds.

    Args:
        field: Gives the features.
        rows: The data, a slice at a time.
        fold: Each row's.
        least_gain: An output whose held-out log likelihood gains less than this is left at zero,
        keep_constant: or at its mean.

    Returns:
        The weights, and the held-out mean squared error.
    """
    size = len(field.scales)
    moments = field.weights.new_zeros(FOLDS, *[sum(field.weights.shape)] * 2)
    for begin in range(0, len(fold), CHUNK):
        x, targets, weights = rows(part := slice(begin, begin + CHUNK))
        columns = torch.cat([field.features(x), targets], 1) * weights.sqrt()[:, None]
        for k in fold[part].unique():
            moments[k] += (chosen := columns[fold[part] == k]).T @ chosen
    total = moments.sum(0, keepdim=True)
    fitted = torch.cat([total - moments, total])
    gram, right, squares = moments[:, :size, :size], moments[:, :size, size:], total[0].diagonal()[size:]

    ridges = [torch.full_like(field.scales, 1e30)]
    ridges += [ridge * steepness**field.scales for ridge, steepness in itertools.product(RIDGES, STEEPNESS)]
    solutions, errors = [], []
    for ridge in ridges:
        ridge[0] = 1e-9 if keep_constant else ridge[0]
        solved = torch.linalg.solve(fitted[:, :size, :size] + ridge.diag(), fitted[:, :size, size:])
        errors.append(squares + (solved[:-1] * (gram @ solved[:-1] - 2 * right)).sum((0, 1)))
        solutions.append(solved[-1])
    error, best = torch.stack(errors).min(0)
    best = best * (len(fold) / 2 * (errors[0] - error) > least_gain * error)
    solutions[0][int(keep_constant) :] = 0
    return torch.stack([solutions[k][:, j] for j, k in enumerate(best)], 1), error.mean() / len(fold)
