"""Fit U = V/ε to where a stationary recording spends its time, by a penalised likelihood.

    minimise  − mean over the states of log (K p)  +  λ/2 ∫ w |∇³U|²,   p = exp(−U) / Z

U is a spline, and K blurs by the measurement noise, if there is any. The penalty leaves a Gaussian free, so few data
give one parabola. λ falls step by step, and the one is kept that best predicts blocks of time that were held out.
The weight w is small where the data end abruptly, so that a cliff there does not roughen all the rest.
"""

import itertools
import math
from functools import reduce
from typing import Any

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from invdist.datamodules.time_blocks import WORTHWHILE, OccupancyCounts, fold_weights, typical_gain
from invdist.objectives.base import Objective
from invdist.optimisers.variable_projection import cholesky

STIFFEST, SOFTENING, MAX_STEPS = 1.0, 10**-0.5, 24  # λ runs from a parabola down to what the knots can resolve.
PATIENCE = 4  # Steps without a gain. Two decades of λ get past the dip between one well and two.
NEWTON_ROUNDS, ITERATIONS = 6, 12
CONVERGED = 1e-3  # A round that gains less than this has left far less, since Newton's method squares the error.
OUTLYING = 1e-4  # The share of held-out states that may be anywhere, so that a few outliers do not choose λ.
LEVELLING = 1e-3  # States' worth, with which an empty cell asks a regression for the nearest value.
YIELDING = 1e-4  # w at a cliff, which U climbs within one interval, about five times shorter than its other features.


class OccupancyLikelihood(Objective):
    """One λ a step. `network` holds the best fit so far.

    Args:
        data: The counts, with the spline that they were made for.
    """

    thetas: Tensor  # At the latest λ: the fit to all the blocks, and then each fold's.
    scores: Tensor  # (steps, blocks): the held-out log likelihood for one state.
    best_step: Tensor
    bases: Tensor  # (derivatives, axes, splines, cells)
    volumes: Tensor
    kernels: Tensor
    prior: Tensor
    roughness: Tensor  # The matrix of ∫ w |∇³U|².

    def __init__(self, data: OccupancyCounts) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.blurred = data.network, bool(data.blur.any())
        centres, widths = (data.edges[:, 1:] + data.edges[:, :-1]) / 2, data.edges.diff()
        bases = [[self.network.basis(axis, z, k).T for axis, z in enumerate(centres)] for k in range(4)]
        fixed = {
            "bases": torch.stack([torch.nn.utils.rnn.pad_sequence(row, batch_first=True) for row in bases]),
            "volumes": reduce(lambda a, b: a[..., None] * b, widths),
            "prior": data.prior,
            "kernels": torch.stack(list(map(_kernel, data.edges, data.blur.tolist(), self.network.periodic))),
        }
        for name, value in fixed.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("thetas", self.network.theta.repeat(1 + len(fold_weights()), 1))
        self.register_buffer("scores", data.counts.new_zeros(MAX_STEPS, len(data.counts)))
        self.register_buffer("best_step", torch.tensor(0))
        weights = self.volumes.where(~data.cliffs(), YIELDING * self.volumes)
        self.register_buffer("roughness", self._roughness(weights), persistent=False)

    @property
    def held_out_scores(self) -> Tensor:
        """The best fit's log likelihood for one state, in each block that the first fold holds out."""
        return self.scores[self.best_step][fold_weights()[0] == 0] + self.network.axes.slogdet()[1]

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, counts: Tensor, _: int) -> dict[str, Any]:
        step, folds, theta = self.steps_done, fold_weights().to(counts), self.thetas[:1]
        penalty, whole = self._penalty(step), _shares(counts.sum(0, keepdim=True))
        loss = self._loss(theta, whole, penalty)
        for _ in range(NEWTON_ROUNDS):
            factor = self._curvature(theta, penalty)
            theta, before = self._descend(theta, whole, penalty, factor, ITERATIONS // 2), loss
            if before - (loss := self._loss(theta, whole, penalty)) < CONVERGED:
                break
        starts = self.thetas[1:] + theta - self.thetas[:1]
        others = self._descend(starts, _shares(torch.tensordot(folds, counts, 1)), penalty, factor, ITERATIONS)
        self.thetas = torch.cat([theta, others])

        predicted = (self._observed(others) / self.volumes + OUTLYING / self.volumes.sum()).log()
        self.scores[step] = (_shares(counts) * predicted[folds.argmin(0)]).flatten(1).sum(1)
        if step == 0 or typical_gain(self.scores[step], self.scores[self.best_step]) > WORTHWHILE / counts.sum():
            self.network.theta.data = theta[0].clone()
            self.best_step.fill_(step)
        self.finished = step - max(int(self.best_step), PATIENCE + 2) >= PATIENCE
        return {"loss": loss, "held_out": self.scores[step].mean()}

    def tangents(self, counts: Tensor, weights: Tensor) -> Tensor:
        """(resamples, parameters): how θ changes when it is refitted with the blocks weighted so."""
        penalty, theta = self._penalty(int(self.best_step)), self.network.theta[None]
        shares, factor = _shares(torch.tensordot(weights, counts, 1)), self._curvature(theta, penalty)
        return self._descend(theta.expand(len(shares), -1), shares, penalty, factor, 2 * ITERATIONS) - theta

    def regression(self, counts: Tensor, sums: Tensor) -> Tensor:
        """The θ of the smoothing spline through values that have these (blocks, *cells) counts and sums.

        Away from the data it levels off at the nearest value. λ is chosen on the blocks of one fold.
        """
        held_out, bases = fold_weights()[0] == 0, self._bases(None)
        (count, total), (unseen, unseen_total) = ((counts[k].sum(0), sums[k].sum(0)) for k in (~held_out, held_out))
        nearest = tuple(distance_transform_edt(count == 0, return_distances=False, return_indices=True))
        weights = (count + LEVELLING) / count.sum()
        gram = self._gram([(weights, None)])
        pulls = _along_axes((weights * total[nearest] / count[nearest])[None], [basis.T for basis in bases]).view(-1, 1)

        def error(theta: Tensor) -> float:
            values = _along_axes(theta.view(1, *self.network.sizes), bases)[0]
            return float((values * (unseen * values - 2 * unseen_total)).sum())

        penalties = (self._penalty(step) for step in range(0, MAX_STEPS, 3))
        return min((torch.cholesky_solve(pulls, cholesky(gram + penalty))[:, 0] for penalty in penalties), key=error)

    def _penalty(self, step: int) -> Tensor:
        return STIFFEST * SOFTENING**step * self.roughness

    def _masses(self, thetas: Tensor) -> Tensor:
        """(k, *cells): the probability of each cell."""
        u = _along_axes(thetas.view(-1, *self.network.sizes), self._bases(None))
        return (self.volumes.log() - u).flatten(1).softmax(1).view_as(u)

    def _observed(self, thetas: Tensor) -> Tensor:
        masses = self._masses(thetas)
        return _along_axes(masses, list(self.kernels)) if self.blurred else masses

    def _loss(self, thetas: Tensor, shares: Tensor, penalty: Tensor) -> Tensor:
        shares = (1 - self.prior.sum()) * shares + self.prior
        pulls = thetas.detach() @ penalty  # Written so, the gradient needs no second product with the matrix.
        return (pulls * (thetas - thetas.detach() / 2)).sum() - (shares * (self._observed(thetas) + 1e-200).log()).sum()

    def _descend(self, thetas: Tensor, shares: Tensor, penalty: Tensor, factor: Tensor, iterations: int) -> Tensor:
        """L-BFGS on several fits at once, in coordinates where its first step is Newton's."""
        steps = torch.zeros_like(thetas, requires_grad=True)
        optimiser = torch.optim.LBFGS(
            [steps], max_iter=iterations, tolerance_change=1e-7, line_search_fn="strong_wolfe"
        )

        def moved() -> Tensor:
            return thetas + torch.linalg.solve_triangular(factor, steps, upper=False, left=False)

        def closure() -> Tensor:
            loss = self._loss(moved(), shares, penalty)
            steps.grad = torch.autograd.grad(loss, steps)[0].contiguous()
            return loss.detach()

        optimiser.step(closure)
        return moved().detach()

    def _curvature(self, theta: Tensor, penalty: Tensor) -> Tensor:
        """Cholesky's factor of the Hessian, but for the blur and for the normaliser's term of rank one."""
        # A little mass everywhere keeps the steps short where p has all but vanished.
        hessian = self._gram([(self._masses(theta)[0] + 1e-6 / self.volumes.numel(), None)]).add_(penalty)
        hessian.diagonal().mul_(1 + 1e-12)  # Rounding in the penalty would leave its free directions indefinite.
        factor, failed = torch.linalg.cholesky_ex(hessian)
        return cholesky(hessian) if failed else factor

    def _roughness(self, weights: Tensor) -> Tensor:
        """|∇³U|² sums over the ways of sharing three derivatives among the axes, each as often as it occurs."""
        shared = [orders for orders in itertools.product(range(4), repeat=weights.ndim) if sum(orders) == 3]
        return self._gram([(6 / math.prod(map(math.factorial, orders)) * weights, orders) for orders in shared])

    def _bases(self, orders: tuple[int, ...] | None) -> list[Tensor]:
        sizes = self.network.sizes
        return [self.bases[orders[axis] if orders else 0, axis, :size] for axis, size in enumerate(sizes)]

    def _gram(self, terms: list[tuple[Tensor, tuple[int, ...] | None]]) -> Tensor:
        """The sum of Bᵀ diag(weights) B over terms (weights, orders of B's derivative), taken one axis at a time.

        Only splines that overlap are paired, which saves nearly all the work.
        """
        sizes, total = self.network.sizes, torch.tensor(0.0)
        pairs = [(basis @ basis.T).nonzero().T for basis in self._bases(None)]
        for weights, orders in terms:
            products = [(basis[i] * basis[j]).T for basis, (i, j) in zip(self._bases(orders), pairs, strict=True)]
            total = total + _along_axes(weights[None], products)
        places = pairs[0]
        for size, pair in zip(sizes[1:], pairs[1:], strict=True):
            places = (places[:, :, None] * size + pair[:, None]).flatten(1)
        return total.new_zeros(math.prod(sizes), math.prod(sizes)).index_put_(tuple(places), total.flatten())


def _along_axes(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis of `values` but the first by its own matrix."""
    for matrix in matrices:
        values = values.movedim(1, -1) @ matrix
    return values


def _shares(counts: Tensor) -> Tensor:
    return counts / counts.sum(list(range(1, counts.ndim)), keepdim=True)


def _kernel(edges: Tensor, blur: float, periodic: bool) -> Tensor:
    """(cells, cells): the chance that a state in one cell is measured in another."""
    centres, period = (edges[1:] + edges[:-1]) / 2, float(edges[-1] - edges[0])
    turns = torch.tensor([-period, 0, period] if periodic else [0.0], dtype=torch.float64)[:, None, None]
    chances = torch.special.ndtr((edges + turns - centres[:, None]) / max(blur, 1e-100)).diff().sum(0)
    return chances / chances.sum(1, keepdim=True)
