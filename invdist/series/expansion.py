"""V around a rest point, order by order in √ε.

In coordinates w in which the linear noise approximation is the standard normal, the SDE has a drift b and a diffusion
a, and U = −log p solves ∇U·g − ε div g = 0 with g = b − ε div a + a∇U. Here ε only counts orders, and is 1 in the end.
The terms of each weight in U solve a linear equation whose right side has only the lighter ones. No term of a higher
order enters it, so the fast rates of a stiff system cancel exactly.
"""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.sparse.csgraph import connected_components

from invdist.dynamics.linear_noise import LinearNoise
from invdist.networks.series import GaussianPotential
from invdist.seeds import stream
from invdist.series.polynomials import Series, series_of
from invdist.simulation.sde import SDE

HIGHEST_DEGREE = 10
COEFFICIENTS = 100_000  # V at a state costs about so many products: degree 6 in 10 variables, 4 in 23 and 3 in 57.


def affordable_degree(sde: SDE) -> int:
    """2 for a drift or noise that is not written as equations, since those give the Taylor series."""

    def cost(degree: int) -> int:
        return math.comb(sde.dim + degree // 2, sde.dim) * math.comb(sde.dim + (degree + 1) // 2, sde.dim)

    return max([2, *(k for k in range(3, HIGHEST_DEGREE + 1) if sde.is_written and cost(k) <= COEFFICIENTS)])


class Expansion:
    """The series of V up to a degree.

    Args:
        sde, linear: The process, and its linear noise approximation.
        degree: The highest that is wanted.
        bend: Of each variable. By default those that take the most out of the cubic term.
    """

    def __init__(self, sde: SDE, linear: LinearNoise, degree: int, bend: np.ndarray | None = None) -> None:
        self.sde, self.linear, self.degree, self.bend = sde, linear, 2, np.zeros(sde.dim)
        if degree == 2:
            if bend is not None or (sde.is_written and sde.noise is not None):
                self.bend = _bend_of_counts(sde, linear) if bend is None else bend
            return
        with np.errstate(all="ignore"):
            bend = _best_bend(sde, linear) if bend is None else bend
            self._series = series_of(sde.dim, degree)
            self._terms = _solved(self._series, sde, linear, bend)
        if np.isfinite(self._terms).all():  # A root or a kink right at the rest point has no series.
            self.degree, self.bend = degree, bend

    def potential(self, degree: int, least: int = 3) -> GaussianPotential:
        """Make V from the terms of the weights from `least` up to the degree."""
        network, linear = GaussianPotential(self.sde.dim, degree), self.linear
        state = {"mean": linear.mean, "spread": linear.spread, "whitening": linear.whitening}
        state |= {"eps": torch.tensor(self.sde.eps, dtype=torch.float64), "bend": torch.from_numpy(self.bend)}
        if self.degree == 2:  # No term of the series takes back what the bend adds to the mean.
            state["mean"] = linear.mean - state["bend"] * linear.spread
        network.load_state_dict(state, strict=False)
        if degree > 2:
            polynomial: dict[tuple[int, ...], float] = defaultdict(float)
            for k in range(self._series.size(least - 1), self._series.size(degree)):
                polynomial[self._series.terms[k][0]] += self._terms[k]
            network.set_polynomial(polynomial)
        return network

    def sizes(self, depth: float) -> dict[int, float]:
        """The largest share of V that the terms of each weight have, at states about `depth` ε up."""
        normal = torch.randn(256, self.sde.dim, generator=stream(0, "series"), dtype=torch.float64)
        rays = torch.cat([normal, *[sign * torch.linalg.inv(self.linear.whitening) for sign in (1, -1)]])
        w = math.sqrt(2 * depth) * rays / rays.norm(dim=1, keepdim=True)
        return {k: float(self.potential(k, k).polynomial(w).abs().max()) / depth for k in range(3, self.degree + 1)}

    def best_degree(self, depth: float) -> int:
        """The series is asymptotic, so it is cut at its least terms. Those are taken in pairs, as odd ones may be 0."""
        sizes = self.sizes(depth)
        if all(size < 1e-12 for size in sizes.values()):
            return 2
        return min(range(4, self.degree + 1), key=lambda k: max(sizes[k - 1] + sizes[k], 1e-9), default=3)


def _bend_of_counts(sde: SDE, linear: LinearNoise) -> np.ndarray:
    """Take the skewness of Poisson's law, for each variable whose noise dies away towards a wall as a count's does."""
    gaps = linear.mean - sde.region.limits[0]
    half_way = sde.region.clamp((linear.mean - gaps.nan_to_num(0, 0) / 2)[None])
    here, there = sde.diffusion_at(torch.cat([linear.mean[None], half_way])).diagonal(dim1=1, dim2=2)
    return (linear.spread / gaps / 2).where((there < 0.8 * here) & (there > 0.4 * here), 0).numpy()


def _best_bend(sde: SDE, linear: LinearNoise) -> np.ndarray:
    """A bend κ of one variable adds κ u² (∂U/∂u)/3 to the cubic term. Least squares take those that cancel the most."""
    series, whitening = series_of(sde.dim, 3), linear.whitening.numpy()
    cubic = _solved(series, sde, linear, np.zeros(sde.dim))
    if not np.isfinite(cubic).all():
        return np.zeros(sde.dim)
    u, pull = (_linear_forms(series, matrix, 3) for matrix in (np.linalg.inv(whitening), whitening.T))
    added = np.stack([series.product(series.product(a, a, 3), b, 3) / 3 for a, b in zip(u, pull, strict=True)])
    # The norm in which a rotation of w changes nothing.
    norms = [math.prod(map(math.factorial, Counter(each).values())) * (len(each) == 3) for each, _ in series.terms]
    bend = np.linalg.lstsq((added * np.sqrt(norms)).T, -cubic * np.sqrt(norms))[0]
    return np.where(np.abs(bend) > 1e-12, bend, 0)


def _linear_forms(series: Series, matrix: np.ndarray, weight: int) -> np.ndarray:
    return series.padded(np.hstack([np.zeros((len(matrix), 1)), matrix]), weight)


def _solved(series: Series, sde: SDE, linear: LinearNoise, bend: np.ndarray) -> np.ndarray:
    """The terms of −log p(x) as a function of w, whose quadratic is |w|²/2."""
    top = int(series.weights[-1])
    y = _linear_forms(series, np.linalg.inv(linear.whitening.numpy()), top)
    is_stratonovich = sde.noise is not None and sde.noise.stratonovich  # Its drift has a derivative of σ in it.
    drift, diffusion = _coefficients(series, sde, linear, bend, y, top if is_stratonovich else top - 1)
    drift = series.padded(drift, top - 1) - series.by_eps(series.divergence(series.padded(diffusion, top - 2)), top - 1)
    w = _linear_forms(series, np.eye(sde.dim), top)
    height = series.product(w, w, top, summed=True) / 2
    operator = _linearised(series, linear.slopes.numpy(), diffusion[:, :, 0])
    has_w = np.array([bool(each) for each, _ in series.terms])
    for weight in range(3, top + 1):
        gradient = series.gradient(height)
        pulls = np.stack([series.product(row, gradient, weight - 1, summed=True) for row in diffusion])
        flux = series.padded(drift[:, : series.size(weight - 1)] + pulls)
        residual = series.product(gradient, flux, weight, summed=True) - series.by_eps(series.divergence(flux), weight)
        if not np.isfinite(residual).all():
            return height * np.nan
        unknown = np.flatnonzero((series.weights == weight) & has_w)
        height[unknown] = _triangular_solve(operator[unknown][:, unknown], -residual[unknown])
    # p(x) is p(w) times dw/dx, which is a constant over the squares of the roots.
    roots = series.padded(series.padded(np.ones(1)) + bend[:, None] * y / 3, top - 2)
    return height + 2 * series.by_eps(np.sum([series.applied("log", [root], top - 2) for root in roots], 0), top)


def _coefficients(
    series: Series, sde: SDE, linear: LinearNoise, bend: np.ndarray, y: np.ndarray, weight: int
) -> tuple[np.ndarray, np.ndarray]:
    """The drift b and the diffusion a of w up to the weight, by Itô's formula."""
    spread, whitening, dim = linear.spread.numpy(), linear.whitening.numpy(), sde.dim
    one, y = series.padded(np.ones(1), weight), series.padded(y, weight)
    root = one + bend[:, None] * y / 3

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return series.product(a, b, weight)

    x = linear.mean.numpy()[:, None] * one + spread[:, None] * times(y, times(root, root) + root + one) / 3
    inverse = np.stack([series.applied("reciprocal", [each], weight) for each in root])
    slope = times(inverse, inverse) / spread[:, None]  # dy/dx
    assert sde.graph is not None
    drift = series.of_graph(sde.graph, list(x), weight)

    noise = np.zeros((dim, dim, len(one)))  # εD, in y.
    if sde.noise is None:
        for i, j in sde.diffusion.nonzero().tolist():
            noise[i, j] = sde.eps * float(sde.diffusion[i, j]) * times(slope[i], slope[j])
    else:
        assert sde.noise.graph is not None
        columns = defaultdict(list)
        sigma = math.sqrt(sde.eps) * series.of_graph(sde.noise.graph, list(x), weight)
        for (row, column), entry in zip(sde.noise.graph["entries"], sigma, strict=True):
            columns[column].append((row, entry, times(slope[row], entry)))
        for column in columns.values():
            for i, entry, first in column:
                for j, _, second in column:
                    noise[i, j] += times(first, second)
                    if sde.noise.stratonovich:
                        along = whitening[:, j] @ series.gradient(entry)
                        drift[i] += times(second, along)
    drift[:, 0] = 0  # It is a rest point, but for rounding.
    curving = -2 / 3 * bend[:, None] * times(inverse, noise[range(dim), range(dim)])  # εD d²y/dx²
    drift = whitening @ (times(slope, drift) + series.by_eps(curving, weight))
    return drift, np.einsum("ai,ijn,bj->abn", whitening, noise, whitening, optimize=True)


def _linearised(series: Series, slopes: np.ndarray, diffusion: np.ndarray) -> Any:
    """What a change of U adds to the residual of its own weight: −(Aᵀw)·∇ − ε a:∇², the reversed linear process."""
    lower = series.size(int(series.weights[-1]) - 1)
    gradient, same = scipy.sparse.vstack([slope[:lower] for slope in series.slope]), scipy.sparse.eye_array(lower)
    position, slope = (
        scipy.sparse.hstack([each[:, :lower] for each in parts]) for parts in (series.times, series.slope)
    )
    drift, spreading = (scipy.sparse.kron(scipy.sparse.csr_array(each), same, "csr") for each in (slopes, diffusion))
    return -((position @ drift + series.times_eps @ slope @ spreading) @ gradient).tocsr()


def _triangular_solve(matrix: Any, right: np.ndarray) -> np.ndarray:
    """A in Schur form makes the matrix triangular but for small blocks, in the order of its strong components."""
    labels = connected_components(matrix, connection="strong")[1]
    order, solution = np.argsort(-labels, kind="stable"), np.empty_like(right)
    solution[order] = scipy.sparse.linalg.spsolve(matrix[order][:, order].tocsc(), right[order], permc_spec="NATURAL")
    return solution
