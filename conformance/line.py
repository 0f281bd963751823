"""A diffusion in one variable, whose stationary law, passage times and committors are quadratures.

For du = f dt + sqrt(2εD) dW, p ∝ exp(∫ f/εD)/D. The mean time from a up to b is ∫ₐᵇ P(u < y) / (ε D p) dy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import cumulative_simpson, cumulative_trapezoid
from scipy.signal import argrelextrema

NODES = 40_001
DEEPEST = 200  # In ε. The nodes reach so far up.


@dataclass(frozen=True)
class Line:
    """f = −kDW′, with W′ = gain · Π(u − root) + b − drop · heav(u − c), and D = 1 + swell · u²/(1 + u²).

    Attributes:
        k, b, eps, c: The parameters that slopes are taken to.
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
    drop: float = 0.0
    c: float = 0.0

    clock = ("k", "eps")  # Raising these together only speeds up the clock.

    @property
    def parameters(self) -> list[str]:
        return ["k", "b", "eps", *["c"] * bool(self.drop)]

    @property
    def slope(self) -> Polynomial:
        """W′, but for its drop."""
        return self.gain * Polynomial.fromroots(self.roots) + self.b

    def drift(self, u: np.ndarray) -> np.ndarray:
        return -self.k * self.diffusion(u) * (self.slope(u) - self.drop * (u > self.c))

    def diffusion(self, u: np.ndarray) -> np.ndarray:
        return 1 + self.swell * u**2 / (1 + u**2)

    def scaled(self, parameter: str, log_factor: float) -> "Line":
        return replace(self, **{parameter: getattr(self, parameter) * np.exp(log_factor)})

    @cached_property
    def u(self) -> np.ndarray:
        """The nodes of every quadrature."""
        u = np.linspace(*self._ends, NODES)
        logs = self._log_weights(u)
        u = np.linspace(*u[logs > logs.max() - DEEPEST][[0, -1]], NODES)
        return np.union1d(u, [self.c]) if self.drop else u

    @cached_property
    def log_p(self) -> np.ndarray:
        logs = self._log_weights(self.u)
        logs -= logs.max()
        return logs - np.log(np.trapezoid(np.exp(logs), self.u))

    @cached_property
    def bottoms(self) -> np.ndarray:
        """The minima of V, from left to right."""
        return self._extrema(np.less)

    @cached_property
    def saddles(self) -> np.ndarray:
        return np.array([self.c]) if self.drop else self._extrema(np.greater)

    def width(self, u: float) -> float:
        """The standard deviation of the Gaussian that has V's curvature at u, whatever its sign; or a cusp's own."""
        if self.drop and u == self.c:
            return 2 * self.eps / (self.k * self.drop)
        return float(np.sqrt(self.eps * self.diffusion(u) / self.rate(u)))

    def rate(self, u: float) -> float:
        """|f′|."""
        return float(abs(self.drift(u + 1e-6) - self.drift(u - 1e-6)) / 2e-6)

    def barrier(self, source: int, target: int) -> float:
        """Between two neighbouring wells."""
        bottom, top = np.interp([self.bottoms[source], self.saddles[min(source, target)]], self.u, self._heights)
        return float(self.eps * (top - bottom))

    def core(self, well: int) -> np.ndarray:
        """The two ends of the lowest part of a well that holds half of its probability."""
        low, high = np.array([-np.inf, *self.saddles, np.inf])[well : well + 2]
        own = (self.u > low) & (self.u < high)
        u, heights, logs = self.u[own], self._heights[own], self.log_p[own]
        order, bottom = heights.argsort(), heights.argmin()
        masses = np.exp(logs[order] - logs.max())
        level = np.interp(masses.sum() / 2, masses.cumsum() - masses / 2, heights[order])
        sides = (slice(bottom, None, -1), slice(bottom, None))
        return np.array([np.interp(level, np.maximum.accumulate(heights[side]), u[side]) for side in sides])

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

    @property
    def _ends(self) -> tuple[float, float]:
        return min(self.roots) - 2.5 if self.wall is None else self.wall, max(self.roots) + self.drop + 2.5

    def _log_weights(self, u: np.ndarray) -> np.ndarray:
        heights = self.slope.integ()(u) - self.drop * (u - self.c).clip(0)
        return -self.k * heights / self.eps - np.log(self.diffusion(u))

    @cached_property
    def _heights(self) -> np.ndarray:
        return self.growth * self.u - self.log_p

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability below each node, and above it."""
        p, u = np.exp(self.log_p), self.u
        return cumulative_trapezoid(p, u, initial=0), cumulative_trapezoid(p[::-1], -u[::-1], initial=0)[::-1]

    @cached_property
    def _resistance(self) -> np.ndarray:
        return np.exp(-self.log_p) / self.diffusion(self.u)

    def _integral(self, values: np.ndarray, start: float, end: float) -> float:
        u = np.union1d(self.u[(self.u > start) != (self.u > end)], [start, end])
        return float(np.trapezoid(np.interp(u, self.u, values), u))

    def _extrema(self, order: np.ufunc) -> np.ndarray:
        """Each is the vertex of the parabola through three nodes."""
        nodes = argrelextrema(self._heights, order)[0]
        before, here, after = (self._heights[nodes + step] for step in (-1, 0, 1))
        return self.u[nodes] + (self.u[1] - self.u[0]) * (before - after) / (2 * (before - 2 * here + after))


@dataclass(frozen=True)
class Species(Line):
    """The chemical Langevin equation of births and deaths: f is their difference, and 2D their sum.

    With one root, u is made at kb and lost at ku. With three this is Schlögl's model, and b is their product.
    """

    clock = ("k",)

    @property
    def coefficients(self) -> np.ndarray:
        """The rate constant of each power of u, over k. Even powers are births."""
        return np.array([self.b, *np.abs(Polynomial.fromroots(self.roots).coef[1:])])

    def drift(self, u: np.ndarray) -> np.ndarray:
        return self.k * Polynomial(self.coefficients)(-u)

    def diffusion(self, u: np.ndarray) -> np.ndarray:
        return self.k * Polynomial(self.coefficients)(u) / 2

    @property
    def _ends(self) -> tuple[float, float]:
        return 0.0, 3 * max(self.roots)

    def _log_weights(self, u: np.ndarray) -> np.ndarray:
        diffusion = self.diffusion(u)
        return cumulative_simpson(self.drift(u) / diffusion, x=u, initial=0) / self.eps - np.log(diffusion)
