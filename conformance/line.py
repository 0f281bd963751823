"""A diffusion in one variable, whose stationary law, passage times and committors are quadratures.

For du = −k D W′ dt + sqrt(2εD) dW, p ∝ exp(−kW/ε)/D. The mean time from a up to b is ∫ₐᵇ P(u < y) / (ε D p) dy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import cumulative_trapezoid
from scipy.signal import argrelextrema

NODES = 40_001


@dataclass(frozen=True)
class Line:
    """W′ = gain · Π(u − root) + b, and D = 1 + swell · u²/(1 + u²).

    Attributes:
        k, b, eps: The parameters that slopes are taken to.
        wall: Where paths are reflected from below, if anywhere.
        growth: The variable that the user sees is exp(growth · u), unless this is 0. That adds ε growth · u to V.
    """

    roots: tuple[float, ...]
    gain: float
    k: float
    b: float
    eps: float
    swell: float = 0.0
    wall: float | None = None
    growth: float = 0.0

    @property
    def slope(self) -> Polynomial:
        """W′."""
        return self.gain * Polynomial.fromroots(self.roots) + self.b

    def diffusion(self, u: np.ndarray) -> np.ndarray:
        return 1 + self.swell * u**2 / (1 + u**2)

    def scaled(self, parameter: str, log_factor: float) -> "Line":
        return replace(self, **{parameter: getattr(self, parameter) * np.exp(log_factor)})

    @cached_property
    def u(self) -> np.ndarray:
        """The nodes of every quadrature."""
        return np.linspace(min(self.roots) - 2.5 if self.wall is None else self.wall, max(self.roots) + 2.5, NODES)

    @cached_property
    def log_p(self) -> np.ndarray:
        logs = -self.k * self.slope.integ()(self.u) / self.eps - np.log(self.diffusion(self.u))
        logs = (logs - logs.max()).clip(-600)
        return logs - np.log(np.trapezoid(np.exp(logs), self.u))

    @cached_property
    def bottoms(self) -> np.ndarray:
        """The minima of V, from left to right."""
        return self._extrema(np.less)

    @cached_property
    def saddles(self) -> np.ndarray:
        return self._extrema(np.greater)

    def width(self, u: float) -> float:
        """The standard deviation of the Gaussian that has V's curvature at u, whatever its sign."""
        return float(np.sqrt(self.eps / (self.k * abs(self.slope.deriv()(u)))))

    def barrier(self, source: int, target: int) -> float:
        """Between two neighbouring wells."""
        bottom, top = np.interp([self.bottoms[source], self.saddles[min(source, target)]], self.u, self._heights)
        return float(self.eps * (top - bottom))

    def probability(self, low: float, high: float) -> float:
        """That of an interval. It is summed from the lighter end, so that a rare one keeps its digits."""
        below, above = (np.interp([low, high], self.u, masses) for masses in self._masses)
        return float(below[1] - below[0] if below[1] < above[0] else above[0] - above[1])

    def mean(self, values: np.ndarray) -> float:
        """Of a function with these values at the nodes."""
        return float(np.trapezoid(values * np.exp(self.log_p), self.u))

    def time(self, start: float, end: float) -> float:
        return self._integral(self._masses[int(end < start)] * self._resistance, start, end) / self.eps

    def committor(self, u: float, source: float, target: float) -> float:
        return self._integral(self._resistance, source, u) / self._integral(self._resistance, source, target)

    @cached_property
    def _heights(self) -> np.ndarray:
        return self.growth * self.u - self.log_p

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability below each node, and above it."""
        p, step = np.exp(self.log_p), self.u[1] - self.u[0]
        return cumulative_trapezoid(p, dx=step, initial=0), cumulative_trapezoid(p[::-1], dx=step, initial=0)[::-1]

    @cached_property
    def _resistance(self) -> np.ndarray:
        return np.exp(-self.log_p) / self.diffusion(self.u)

    def _integral(self, values: np.ndarray, start: float, end: float) -> float:
        u = np.linspace(start, end, NODES // 4)
        return abs(float(np.trapezoid(np.interp(u, self.u, values), u)))

    def _extrema(self, order: np.ufunc) -> np.ndarray:
        """Each is the vertex of the parabola through three nodes."""
        nodes = np.array([k for k in argrelextrema(self._heights, order)[0] if self.log_p[k] > -500], int)
        before, here, after = (self._heights[nodes + step] for step in (-1, 0, 1))
        return self.u[nodes] + (self.u[1] - self.u[0]) * (before - after) / (2 * (before - 2 * here + after))
