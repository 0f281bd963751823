"""First guesses of U, which find the box and start Newton's method. They need not be accurate."""

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree
from scipy.special import exprel

from invdist.errors import FitError
from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import Coefficients, coefficients
from invdist.meshes.grid import Grid
from invdist.simulation.sde import SDE

STEEPEST = 60.0  # The most that log p falls from one node to the next, which keeps every node within reach.
FLOOR = 1e-300
MOST_PINS = 300
TUBE = 10.0  # A cycle's own deviation, in those of the first guess across it.


def by_chain(sde: SDE, chart: Chart, grid: Grid, pins: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """U by Scharfetter and Gummel's scheme, and whether the model is defined at each node.

    The scheme is a Markov chain on the nodes, and so positive on any mesh. It leaves out the noise's correlations.
    `pins` are nodes in the wells that are known.
    """
    model = coefficients(sde, chart, grid.points)
    nodes = np.flatnonzero(model.finite)
    if len(nodes) < 2:
        raise FitError("The drift is not finite anywhere on the mesh. Give a domain.")
    rates = _jump_rates(grid, nodes, model.at(nodes))
    pinned = np.union1d(_traps(rates), np.searchsorted(nodes, pins).clip(max=len(nodes) - 1)).astype(int)
    if len(pinned) > MOST_PINS:
        raise FitError("The drift has too many attractors for a mesh. Give a smaller domain, with walls.")
    u = np.log(grid.volumes[nodes] / _stationary(rates, pinned))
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


def _jump_rates(grid: Grid, nodes: np.ndarray, model: Coefficients) -> sparse.csr_array:
    """From each of these nodes (a row) to its neighbours among them. `model` holds the coefficients there."""
    number = np.full(grid.size + 1, -1)
    number[nodes] = np.arange(len(nodes))
    sources, targets, rates = [], [], []
    for axis in range(grid.dim):
        ahead = number[grid.along(axis, 1)[nodes]]
        behind, ahead = np.flatnonzero(ahead >= 0), ahead[ahead >= 0]
        places, widths = grid.indices[axis, nodes], grid.widths(axis)
        variance = model.diffusion[:, axis, axis]
        drift = (model.drift[behind, axis] + model.drift[ahead, axis]) / 2
        speed = (variance[behind] + variance[ahead]) / 2 / grid.offsets(axis, 1)[places[behind]]
        speed = np.maximum(speed, np.abs(drift) / STEEPEST + FLOOR)
        sources += [behind, ahead]
        targets += [ahead, behind]
        rates.append(speed / exprel(-drift / speed) / widths[places[behind]])
        rates.append(speed / exprel(drift / speed) / widths[places[ahead]])
    return sparse.csr_array((np.hstack(rates), (np.hstack(sources), np.hstack(targets))), (len(nodes),) * 2)


def _traps(rates: sparse.csr_array) -> np.ndarray:
    """One node of each group that the chain only leaves against the drift."""
    edges = rates.tocoo()
    kept = edges.data >= 0.5 * rates[edges.col, edges.row]
    downhill = sparse.csr_array((edges.data[kept], (edges.row[kept], edges.col[kept])), rates.shape)
    labels = connected_components(downhill, connection="strong")[1]
    sources, targets = labels[edges.row[kept]], labels[edges.col[kept]]
    groups, first = np.unique(labels, return_index=True)
    return first[~np.isin(groups, sources[sources != targets])]


def _stationary(rates: sparse.csr_array, pins: np.ndarray) -> np.ndarray:
    """Each node's probability, up to a factor. With a pin in every deep well, even the smallest keeps its digits.

    The excursions from the pins give the rates between them, and a chain of those few is solved without subtraction.
    """
    free = np.setdiff1d(np.arange(rates.shape[0]), pins)
    leaving = rates.sum(1)[free]
    visits = _factored(rates, free).solve(rates[pins][:, free].T.toarray(), "T").clip(0) / leaving[:, None]
    weights = _balanced(visits.T @ rates[free][:, pins] + rates[pins][:, pins].toarray() + FLOOR)
    mass = np.zeros(rates.shape[0])
    mass[pins], mass[free] = weights, visits @ weights
    return (mass / mass.max()).clip(FLOOR)


def _factored(rates: sparse.csr_array, free: np.ndarray) -> SuperLU:
    """Of 1 − the chances of the jumps between the free nodes. Without pivoting, every factor keeps its sign."""
    chances = sparse.diags_array(1 / rates.sum(1)[free].clip(FLOOR)) @ rates[free][:, free]
    matrix = sparse.csc_array((1 + 1e-14) * sparse.eye_array(len(free)) - chances)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _balanced(rates: np.ndarray) -> np.ndarray:
    """The stationary weights of a small chain (Grassmann, Taksar and Heyman, 1985)."""
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k] / rates[k, :k].sum())
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k] / rates[k, :k].sum()
        weights[: k + 1] /= weights[: k + 1].max()
    return weights
