"""Least squares for a network of one hidden layer, by variable projection and Levenberg–Marquardt.

    minimise  Σ w² |[u, tanh(u W)] C − y|² + ridge |C's hidden rows|² + decay |W|²

C is solved for exactly at each W, so the iteration runs over W alone. All outputs share the hidden layer, which makes
the Gauss–Newton matrix an elementwise product of two small ones: its cost does not grow with the number of outputs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.networks.stored import tanh
from invdist.optimisers.gram import gram

CHUNK = 2048
ATTEMPTS = 6


class Samples(NamedTuple):
    """One column for each sample, so that every operation runs along contiguous memory."""

    inputs: Tensor  # (d + 1, n)
    weights: Tensor  # (1, n)
    targets: Tensor  # (d, n), times the weights.

    @classmethod
    def of(cls, inputs: Tensor, weights: Tensor, targets: Tensor, dtype: torch.dtype) -> "Samples":
        return cls(*(part.T.to(dtype).contiguous() for part in (inputs, weights, weights * targets)))

    def chunks(self) -> list["Samples"]:
        return [Samples(*parts) for parts in zip(*(part.split(CHUNK, -1) for part in self), strict=True)]

    def features(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted features, and the hidden units' values."""
        units = tanh(hidden.T.to(self.inputs) @ self.inputs)
        return torch.cat([self.inputs, units]).mul_(self.weights), units

    def scores(self, hidden: Tensor, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of squared residuals, and minus half its gradient in W and in C."""
        features, units = self.features(hidden)
        output = output.to(features)
        residual = torch.addmm(self.targets, output.T, features, alpha=-1)
        back = (1 - units.square_()).mul_(output[len(hidden) :] @ (residual * self.weights))
        in_hidden = self.inputs @ back.T
        return residual.double().square().sum(), in_hidden.double(), (features @ residual.T).double()


class LinearFit(NamedTuple):
    hidden: Tensor
    output: Tensor
    loss: float
    descent: Tensor  # Minus half the gradient in W.
    factor: Tensor  # Cholesky's, of the normal equations for C.


@dataclass
class Regression:
    """`sketch` stands in for the samples in the Gauss–Newton matrix, which need not be exact."""

    samples: Samples
    sketch: Samples
    ridge: float
    decay: float = 0.0

    def normal_equations(self, hidden: Tensor, samples: Samples) -> tuple[Tensor, Tensor]:
        size = sum(hidden.shape)
        moments = sum(gram([torch.cat([part.features(hidden)[0], part.targets]).T]) for part in samples.chunks())
        assert isinstance(moments, Tensor)
        matrix = moments[:size, :size]
        matrix.diagonal()[len(hidden) :].add_(self.ridge)
        return matrix, moments[:size, size:]

    def solve(self, hidden: Tensor) -> LinearFit:
        """The best C for this W."""
        matrix, right = self.normal_equations(hidden, self.samples)
        factor = cholesky(matrix)
        output = torch.cholesky_solve(right, factor)
        loss = self.ridge * output[len(hidden) :].square().sum() + self.decay * hidden.square().sum()
        descent = -self.decay * hidden
        for part in self.samples.chunks():
            squares, slope, _ = part.scores(hidden, output)
            loss, descent = loss + squares, descent + slope
        return LinearFit(hidden, output, float(loss), descent, factor)

    def curvature(self, solution: LinearFit, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The Gauss–Newton matrix in W with C projected out, and the features' fit to each weight's derivative."""
        (affine, width), hidden = solution.hidden.shape, solution.hidden
        features, units = self.sketch.features(hidden)
        factor = solution.factor
        if self.sketch is not self.samples:
            factor = cholesky(self.normal_equations(hidden, self.sketch)[0])
        basis = torch.linalg.solve_triangular(factor, features.double(), upper=False).to(dtype)
        slopes = ((1 - units.square()) * self.sketch.weights).to(dtype)
        derivatives = (self.sketch.inputs.to(dtype)[:, None] * slopes).flatten(0, 1)
        overlap = derivatives @ basis.T
        coupling = torch.linalg.solve_triangular(factor.T, overlap.T.double(), upper=True)
        # Projecting before the product, not after, is what lets single precision serve.
        matrix = gram([derivatives.addmm_(overlap, basis, alpha=-1).T])
        matrix.addmm_(coupling[affine:].T, coupling[affine:], alpha=self.ridge)
        outgoing = solution.output[affine:]
        matrix.view(affine, width, affine, width).mul_((outgoing @ outgoing.T)[:, None])
        matrix.diagonal().add_(self.decay)
        return matrix, coupling

    def improve(self, solution: LinearFit, damping: float, dtype: torch.dtype) -> tuple[LinearFit, float]:
        """One Levenberg–Marquardt iteration, and the damping for the next."""
        matrix, _ = self.curvature(solution, dtype)
        diagonal = matrix.diagonal().clone()
        for _ in range(ATTEMPTS):
            matrix.diagonal().copy_(diagonal + damping * solution.loss)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                half = torch.linalg.solve_triangular(factor, solution.descent.reshape(-1, 1), upper=False)
                step = torch.linalg.solve_triangular(factor.T, half, upper=True)
                trial = self.solve(solution.hidden + step.view_as(solution.hidden))
                if trial.loss < solution.loss:
                    predicted = float(half.square().sum() + damping * solution.loss * step.square().sum())
                    agreement = (solution.loss - trial.loss) / predicted
                    return trial, damping * max(1 / 3, 1 - (2 * agreement - 1) ** 3)
            damping *= 4
        return solution, min(damping, 1e3)

    def likeliest_ridge(self, solution: LinearFit) -> float:
        """MacKay's update of the ridge towards the greatest evidence, for residuals of unit variance."""
        affine, outgoing = len(solution.hidden), solution.output[len(solution.hidden) :]
        determined = (1 - self.ridge * torch.cholesky_inverse(solution.factor).diagonal()[affine:]).sum()
        ridge = float(outgoing.shape[1] * determined / outgoing.square().sum().clamp(min=1e-100))
        return min(max(ridge, self.ridge / 100), self.ridge * 10)

    def widened(self, hidden: Tensor, candidates: Tensor, count: int) -> Tensor:
        """W with `count` of the candidate units added, each in turn the one that lowers the loss most."""
        matrix, right = self.normal_equations(torch.cat([hidden, candidates], 1), self.samples)
        kept = sum(hidden.shape)
        floor = 100 * torch.finfo(self.samples.inputs.dtype).eps * matrix.diagonal().max()
        factor = cholesky(matrix[:kept, :kept])
        overlap = torch.linalg.solve_triangular(factor, matrix[:kept, kept:], upper=False)
        right = right[kept:] - overlap.T @ torch.linalg.solve_triangular(factor, right[:kept], upper=False)
        matrix = matrix[kept:, kept:] - overlap.T @ overlap
        chosen: list[int] = []
        for _ in range(count):
            lengths = matrix.diagonal().clamp(min=0) + floor
            gains = right.square().sum(1) / lengths
            gains[chosen] = -1
            chosen.append(best := int(gains.argmax()))
            column = matrix[:, best, None] / lengths[best]
            matrix, right = matrix - column * matrix[best], right - column * right[best]
        return torch.cat([hidden, candidates[:, chosen]], 1)


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of a matrix that rounding may have left slightly indefinite."""
    for shift in (0, 1e-15, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag(shift * matrix.diagonal()))
        if not failed:
            break
    return factor


def candidate_units(hidden: Tensor, places: Tensor, generator: torch.Generator) -> Tensor:
    """One new unit for each row of `places`, which are inputs u, with its steepest part near that place.

    Half point anywhere. The others vary units that exist, whose directions and sharpness the fit has already found.
    """
    count, dim = len(places), len(hidden) - 1

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64).to(hidden)

    slopes = normal(dim, count) / dim**0.5 * (0.7 * normal(count) - 0.5).exp()
    if hidden.shape[1]:
        one, other = hidden[:-1, torch.randint(hidden.shape[1], (2, count // 2), generator=generator)].unbind(1)
        slopes[:, : count // 2] = one * (0.4 * normal(count // 2)).exp() + 0.3 * other * normal(count // 2)
    return torch.cat([slopes, 0.5 * normal(1, count) - (places[:, :-1].T * slopes).sum(0, keepdim=True)])
