"""The linear noise approximation: the Gaussian around a stable rest point, whose covariance has AC + CAᵀ + 2εD = 0."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from invdist.box import Box
from invdist.simulation.derivatives import jacobian, newton
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.systems.trial_states import noise_free_steps

SOLVER_STEPS = 800  # A path that settles takes a few hundred. Newton's method finishes one that still spirals in.
ROUNDING = 1e-13  # A rate or a variance below this share of the largest cannot be told from 0.
SURE = 1e6  # A condition number that leaves most of the digits.


@dataclass(frozen=True, eq=False)
class LinearNoise:
    """In the coordinates z = whitening (x − mean)/spread the density is the standard normal, and dz = slopes z dt + ...

    Attributes:
        mean, spread: The rest point, and each variable's standard deviation.
        slopes: The drift's Jacobian in z. It is in real Schur form, transposed.
    """

    mean: Tensor
    spread: Tensor
    whitening: Tensor
    slopes: Tensor

    @cached_property
    def root(self) -> Tensor:
        """x = mean + root z."""
        return self.spread[:, None] * torch.linalg.inv(self.whitening)

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.T

    @property
    def eigenvalues(self) -> Tensor:
        return torch.linalg.eigvals(self.slopes)

    def whitened(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.spread) @ self.whitening.T

    def wall_distance(self, space: Box) -> float:
        """Measure the distance from the rest point to the nearest wall, in standard deviations across that wall."""
        (lower, upper), across = space.limits, (space.cuts[:, :-1] @ self.root).norm(dim=1)
        gaps = torch.minimum(self.mean - lower, upper - self.mean) / self.spread
        return float(torch.cat([gaps, space.slack(self.mean) / across]).min())

    def misses(self, drift: Drift, z: Tensor) -> Tensor:
        """The relative error of the linearised drift at these points."""
        pulls, rates = z @ self.slopes.T, (drift(self.mean + z @ self.root.T) / self.spread) @ self.whitening.T
        return ((rates - pulls).norm(dim=1) / pulls.norm(dim=1)).nan_to_num(torch.inf)


def linear_noise(sde: SDE, start: Tensor, follow: bool = True) -> LinearNoise | None:
    """Linearise around the rest point that the drift leads to from `start`, or next to it if not `follow`.

    None if there is none inside the walls, if it does not attract, or if the noise leaves a direction without width.
    """
    x = start
    for _, x in islice(noise_free_steps(sde.drift, start), SOLVER_STEPS if follow else 0):
        if not x.isfinite().all():
            return None
    (x,), (move,) = newton(sde.drift, x[None], 30)
    if not x.isfinite().all() or (sde.region.clamp(x[None])[0] != x).any():
        return None
    found = _around(x, jacobian(sde.drift, x[None])[1][0].numpy(), sde.eps * sde.diffusion_at(x[None])[0].numpy())
    return found if found is not None and (move.abs() < 1e-4 * found.spread).all() else None


def _attracts(slopes: np.ndarray) -> bool:
    """Tell whether every rate is damped, beyond rounding.

    A slow rate that is lost beside the fast ones shows in the inverse, unless rounding the entries could make that
    singular. Bauer's condition number tells which, whatever the units.
    """
    rates = np.linalg.eigvals(slopes)
    if (is_lost := np.abs(rates) <= ROUNDING * np.abs(rates).max()).any():
        inverse = torch.linalg.inv_ex(torch.from_numpy(slopes))[0].numpy()
        if not np.isfinite(inverse).all() or np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(slopes))).max() > SURE:
            return False
        times = sorted(np.linalg.eigvals(inverse), key=abs)[-is_lost.sum() :]
        return all(time.real < -abs(time) / SURE for time in times) and bool((rates[~is_lost].real < 0).all())
    return bool(rates.real.max() < -ROUNDING * np.abs(rates).max())


def _stationary_covariance(slopes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Solve Lyapunov's equation, and then again for what that leaves, which a very slow variable needs."""
    covariance = scipy.linalg.solve_continuous_lyapunov(slopes, -2 * noise)
    left = slopes @ covariance + covariance @ slopes.T + 2 * noise
    return covariance - scipy.linalg.solve_continuous_lyapunov(slopes, left) if np.isfinite(left).all() else covariance


def _around(x: Tensor, slopes: np.ndarray, noise: np.ndarray) -> LinearNoise | None:
    if not (np.isfinite(slopes).all() and np.isfinite(noise).all()):
        return None
    if not _attracts(slopes):
        return None
    # Each pass is in the units that the last one found, so that variables of any sizes keep their digits.
    spread = scipy.linalg.matrix_balance(slopes, permute=False, separate=True)[1][0]
    for _ in range(2):
        scaled = _stationary_covariance(slopes * spread / spread[:, None], noise / np.outer(spread, spread))
        if not (scaled.diagonal() > 1e-200).all():
            return None
        spread, correlation = spread * np.sqrt(scaled.diagonal()), scaled / np.sqrt(np.outer(*[scaled.diagonal()] * 2))
    variances, axes = np.linalg.eigh((correlation + correlation.T) / 2)
    if variances[0] < ROUNDING * variances[-1]:
        return None
    whitening, root = (axes / np.sqrt(variances)).T, axes * np.sqrt(variances)
    triangle, turn = scipy.linalg.schur((whitening @ (slopes * spread / spread[:, None]) @ root).T)
    return LinearNoise(x, *(torch.from_numpy(part.copy()) for part in (spread, turn.T @ whitening, triangle.T)))
