"""Levenberg–Marquardt with geodesic acceleration (Transtrum and Sethna, 2012)."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from invdist.optimisers.gram import gram

KEPT_ENTRIES = 50_000_000  # A larger Jacobian is built again in chunks whenever it is needed.
SINGLE_PRECISION = 5e-8  # Damping above this share of tr(JᵀJ) hides single precision's rounding.
PROBE = 0.1  # The finite-difference step of the acceleration.
TRIALS = 8


class LeastSquares(Protocol):
    def residuals(self, theta: Tensor) -> Tensor: ...

    def jacobian(self, theta: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        """In blocks of rows."""


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises |residuals|² over one flat parameter. Its only state is the damping μ."""

    def __init__(self, theta: Tensor, damping: float = 1e-2) -> None:
        super().__init__([theta], {"damping": damping, "trace": 0.0})

    @torch.no_grad()
    def minimise(self, problem: LeastSquares, iterations: int) -> Tensor:
        """Take up to so many steps, and return the residuals after them."""
        group = self.param_groups[0]
        theta = group["params"][0]
        residuals = problem.residuals(theta)
        for _ in range(iterations):
            single = group["damping"] > SINGLE_PRECISION * group["trace"]
            model = Linearisation(problem, theta.data, len(residuals), torch.float32 if single else torch.float64)
            group["trace"] = float(model.gram.trace())
            for _ in range(TRIALS):
                trial = _propose(problem, model, theta.data, residuals, group["damping"])
                if trial is not None and (after := problem.residuals(trial)).norm() < residuals.norm():
                    theta.data, residuals = trial, after
                    group["damping"] = max(group["damping"] / 3, 1e-16 * group["trace"])
                    break
                group["damping"] = min(group["damping"] * 2.5, 1e6)
        return residuals

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class Linearisation:
    """J at one θ, and its Gram matrix in the smaller of the spaces of parameters and of residuals."""

    def __init__(self, problem: LeastSquares, theta: Tensor, rows: int, dtype: torch.dtype) -> None:
        self.dual = rows < len(theta)
        self._build = lambda: problem.jacobian(theta, dtype)
        self._kept: list[Tensor] | None = None
        if self.dual:
            self._kept = [torch.cat(list(self._build()))]
            self.gram = gram([self._kept[0].T])
            return
        if rows * len(theta) <= KEPT_ENTRIES:
            self._kept = list(self._build())
        self.gram = gram(self._blocks())

    def _blocks(self) -> Iterable[Tensor]:
        return self._kept or self._build()

    def times(self, step: Tensor) -> Tensor:
        return torch.cat([block @ step.to(block.dtype) for block in self._blocks()]).double()

    def transposed_times(self, residuals: Tensor) -> Tensor:
        total, start = residuals.new_zeros(()), 0
        for block in self._blocks():
            total = total + residuals[start : start + len(block)].to(block.dtype) @ block
            start += len(block)
        return total.double()

    def solver(self, damping: float) -> Callable[[Tensor], Tensor] | None:
        """r ↦ −(JᵀJ + μI)⁻¹Jᵀr, which equals −Jᵀ(JJᵀ + μI)⁻¹r; None if rounding has spoilt the matrix."""
        damped = self.gram.clone()
        damped.diagonal().add_(damping)
        factor, failed = torch.linalg.cholesky_ex(damped.T)  # LAPACK's own layout, which saves a copy.
        if failed:
            return None

        def inverse(v: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

        if self.dual:
            return lambda r: -self.transposed_times(inverse(r))
        return lambda r: -inverse(self.transposed_times(r))


def _propose(
    problem: LeastSquares, model: Linearisation, theta: Tensor, residuals: Tensor, damping: float
) -> Tensor | None:
    solve = model.solver(damping)
    if solve is None:
        return None
    velocity = solve(residuals)
    curvature = 2 / PROBE * ((problem.residuals(theta + PROBE * velocity) - residuals) / PROBE - model.times(velocity))
    acceleration = solve(curvature)
    return theta + velocity + acceleration / 2 if acceleration.norm() < 1.5 * velocity.norm() else None
