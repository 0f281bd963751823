"""Reference passage times and committors, from the backward equation: by quadrature, or on a planar grid."""

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu
from scipy.special import exprel

from invdist.markov.chain import mean_times


def tilted(x):
    return (x**2 - 1) ** 2 / 4 + x / 10


class Quadrature:
    """The tilted double well along `direction`, with any independent variables beside it."""

    def __init__(self, land, direction):
        self.direction, x = direction, np.linspace(-2.5, 2.5, 100_001)
        p = np.exp(-tilted(x) / land.eps)
        left, saddle, right = np.sort(np.roots([1, 0, -1, 0.1]))
        cores = [x[_lowest_half(p, side)] for side in (x < saddle, x > saddle)]
        below, above = cumulative_trapezoid(p, x, initial=0), -cumulative_trapezoid(p[::-1], x[::-1], initial=0)[::-1]
        up, down = (x > left) & (x < cores[1].min()), (x > cores[0].max()) & (x < right)
        self.times = np.array(
            [[0, np.trapezoid((below / p)[up], x[up])], [np.trapezoid((above / p)[down], x[down]), 0]]
        )
        self.times /= land.eps
        self.x = x[up & down]
        self.q = cumulative_trapezoid(1 / p[up & down], self.x, initial=0)
        self.q /= self.q[-1]

    def committor(self, x):
        return np.interp(x @ self.direction, self.x, self.q)

    def on_the_way(self, land, count, rng):
        along = rng.choice(self.x, count, p=_normalised(np.exp(-tilted(self.x) / land.eps) * self.q * (1 - self.q)))
        x = land.sample(count, seed=0)
        return x + np.outer(along - x @ self.direction, self.direction)


class Grid:
    """Jumps between neighbouring cells at Scharfetter and Gummel's rates, extrapolated in the square of their size."""

    def __init__(self, land, system, bounds, cells):
        logs, sizes = [], np.array([0.5, 0.7, 1.0])
        for share in sizes:
            self._lay(land, system, bounds, [round(share * n) for n in cells])
            logs.append(np.log(self._times(land) + np.eye(len(self.cores))).ravel())
        fine, rough = (np.polyfit(sizes[k:] ** -2, np.array(logs)[k:], 2 - k)[-1] for k in (0, 1))
        self.times = np.exp(fine).reshape(len(self.cores), -1) * (1 - np.eye(len(self.cores)))
        self.error = np.abs(fine - rough).max()
        self.q = self._committor()

    def _lay(self, land, system, bounds, cells):
        self.axes = [np.linspace(*ends, n) for ends, n in zip(bounds, cells, strict=True)]
        self.x = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, 2)
        index, entries = np.arange(len(self.x)).reshape(cells), []
        for axis, variance in enumerate(land.eps * land.diffusion.diagonal()):
            behind, ahead = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
            size = self.axes[axis][1] - self.axes[axis][0]
            drift = system.drift(torch.from_numpy(self.x[behind] + self.x[ahead]) / 2)[:, axis].numpy()
            entries += [
                (behind, ahead, self._rate(drift, variance, size)),
                (ahead, behind, self._rate(-drift, variance, size)),
            ]
        rows, columns, rates = map(np.concatenate, zip(*entries, strict=True))
        jumps = sparse.csr_array((rates, (rows, columns)))
        self.generator = (jumps - sparse.diags_array(jumps.sum(1))).tocsr()
        self.p = np.exp(-land.potential(self.x) / land.eps)
        # Only a core's rough place matters, so the fitted V may set it.
        marks = np.array([item.position for item in (*land.wells(), *land.barriers())])
        distances = np.linalg.norm(self.x[:, None] - marks, axis=2)
        self.bottoms = distances.argmin(0)[: len(land.wells())]
        self.cores = [_lowest_half(self.p, distances.argmin(1) == k) for k in range(len(self.bottoms))]

    @staticmethod
    def _rate(drift, variance, size):
        return variance / size**2 / exprel(-drift * size / variance)

    def _solve(self, fixed, values, source):
        """L u = −source, where u is not fixed at its values."""
        free, u = ~fixed, values.astype(float)
        rows = self.generator[free]
        u[free] = self._factors(-rows[:, free].tocsc()).solve(rows[:, fixed] @ u[fixed] + source)
        return u

    @staticmethod
    def _factors(matrix):
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _times(self, land):
        """A time of 1e13 would drown in rounding. Starting afresh at each return to a well's bottom avoids that."""
        wells = len(self.cores)
        times = np.zeros((wells, wells))
        for target in range(wells):
            ends = np.zeros((len(self.x), wells + 1))
            ends[self.bottoms, range(wells)] = 1
            ends[self.cores[target], target] = 1
            u = self._solve(ends.any(1), ends, np.eye(wells + 1)[-1])
            flows = self.generator[self.bottoms] @ u
            rates = flows[:, :-1] * (1 - np.eye(wells)) / (1 + flows[:, -1:])
            times[:, target] = mean_times(torch.from_numpy(rates))[:, target]
        return times

    def _committor(self):
        return self._solve(self.cores[0] | self.cores[1], self.cores[1], 0)

    def committor(self, x):
        return RegularGridInterpolator(self.axes, self.q.reshape(len(self.axes[0]), -1))(x)

    def on_the_way(self, land, count, rng):
        """By p q (1 − q), which is where transitions pass if the process is reversible, and near it otherwise."""
        weights = self.p * self.q * (1 - self.q) * (np.abs(self.q - 0.5) < 0.499)
        return rng.choice(self.x, count, p=_normalised(weights))


class UnderdampedGrid(Grid):
    """With no noise in x the differences must be centred. They give q, and the exact p then gives the flux."""

    @staticmethod
    def _rate(drift, variance, size):
        return variance / size**2 + drift / (2 * size)

    @staticmethod
    def _factors(matrix):
        return splu(matrix)

    def _times(self, land):
        x, v = np.meshgrid(*self.axes, indexing="ij")
        p, saddle = np.exp(-(tilted(x) + v**2 / 2) / land.eps), np.sort(np.roots([1, 0, -1, 0.1]))[1]
        # At 10 ε below the saddle q is within e⁻¹⁰ of 0 or 1. Fixing it there keeps p from magnifying its ripples.
        low = (p > np.exp(10 - tilted(saddle) / land.eps)).ravel()
        first, second = self.cores[0] | low & (self.x[:, 0] < saddle), self.cores[1] | low & (self.x[:, 0] > saddle)
        q = self._solve(first | second, second, 0).reshape(x.shape)
        flux = land.eps * land.diffusion[1, 1] * (p * np.gradient(q, self.axes[1], axis=1) ** 2).sum()
        reversed_q = q[:, ::-1]  # Of having last been in the second well.
        return np.array([[0, (p * (1 - reversed_q)).sum()], [(p * reversed_q).sum(), 0]]) / flux


def _lowest_half(p, members):
    ordered = np.sort(p[members])
    return members & (p >= ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


def _normalised(weights):
    return weights / weights.sum()
