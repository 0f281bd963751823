"""First guesses of U, which find the box and start Newton's method. Across a jump, the chain's is also the last."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.spatial import KDTree

from invdist.errors import FitError
from invdist.markov.generator import FLOOR
from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import coefficients, mean_drift
from invdist.meshes.finite_volumes import scharfetter_gummel
from invdist.meshes.grid import Grid
from invdist.simulation.sde import SDE

MOST_PINS = 300
TUBE = 10.0  # A cycle's own deviation, in those of the first guess across it.


def by_chain(sde: SDE, chart: Chart, grid: Grid, pins: list[int], jumps: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Compute U from the stationary law of the finite-volume chain, and whether the model is defined at each node.

    `pins` are nodes in the wells that are known. With `jumps`, the drift is averaged around each edge.
    """
    model = coefficients(sde, chart, grid.points)
    nodes = np.flatnonzero(model.finite)
    if len(nodes) < 2:
        raise FitError("The drift is not finite anywhere on the mesh. Give a domain.")

    def on_edges(axis: int, behind: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drift, diffusion = model.drift[:, axis], model.diffusion[:, axis, axis]
        drift = (drift[behind] + drift[ahead]) / 2
        if jumps:
            exact = mean_drift(sde, chart, *grid.around_edges(axis, behind), axis)
            drift = np.where(np.isfinite(exact), exact, drift)
        return drift, (diffusion[behind] + diffusion[ahead]) / 2

    generator = scharfetter_gummel(grid, model.finite, on_edges)
    held = np.union1d(generator.traps(bias=0.5), np.searchsorted(nodes, pins).clip(max=len(nodes) - 1)).astype(int)
    if len(held) > MOST_PINS:
        raise FitError("The drift has too many attractors for a mesh. Give a smaller domain, with walls.")
    masses = generator.stationary(held)
    u = np.log(grid.volumes[nodes] / (masses / masses.max()).clip(FLOOR))
    return np.where(model.finite, u[np.cumsum(model.finite) - 1], u.max()), model.finite


class Tubes:
    """A parabola around each attractor: the linearised process's at a point, and a steep one along a cycle.

    It serves where the damping is so weak that the chain's own diffusion heats the process without end.
    """

    def __init__(self, sde: SDE, chart: Chart, orbits: list[np.ndarray]) -> None:
        self.orbits, self.covariances = orbits, []
        for orbit in orbits:
            covariance = np.atleast_2d(np.cov(orbit.T, ddof=0)) / TUBE**2
            if len(orbit) == 1:
                nudges = 1e-6 * np.diag(np.abs(orbit[0]) + 1e-3)
                drift, diffusion = coefficients(sde, chart, np.vstack([orbit, orbit + nudges]))
                slopes = np.nan_to_num((drift[1:] - drift[0]).T / nudges.diagonal())
                covariance = solve_continuous_lyapunov(slopes, -2 * np.nan_to_num(diffusion[0]))
            if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] <= 0:
                raise FitError("No box was found that holds the probability. Give a domain with walls.")
            self.covariances.append(covariance)

    def bounds(self, top: float) -> np.ndarray:
        reaches = [np.sqrt(2 * top * covariance.diagonal()) for covariance in self.covariances]
        s = np.vstack(
            [orbit + sign * reach for orbit, reach in zip(self.orbits, reaches, strict=True) for sign in (-1, 1)]
        )
        return np.stack([s.min(0), s.max(0)], 1)

    def heights(self, grid: Grid) -> np.ndarray:
        squares = []
        for orbit, covariance in zip(self.orbits, self.covariances, strict=True):
            whitening = np.linalg.cholesky(np.linalg.inv(covariance))
            squares.append(KDTree(orbit @ whitening).query(grid.points @ whitening)[0] ** 2)
        return -np.logaddexp.reduce(-np.array(squares) / 2)
