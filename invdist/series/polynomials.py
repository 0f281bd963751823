"""Truncated power series in the variables w and in ε, and the Taylor series of an expression graph."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import torch

from invdist.networks.series import monomials
from invdist.systems.expressions.operations import OPERATIONS, STEPWISE

CIRCLE = np.exp(2j * math.pi * np.arange(64) / 64)  # For Cauchy's integral, well inside the radius of convergence.
SINGULAR_AT_ZERO = ("reciprocal", "sqrt", "pow", "log", "log2", "log10", "lgamma")
NOT_COMPLEX_IN_TORCH = {"erf": scipy.special.erf, "erfc": scipy.special.erfc, "lgamma": scipy.special.loggamma}


class Series:
    """The algebra of series up to a weight, in which each w weighs 1 and ε weighs 2, since w is of the order of √ε.

    A series is an array whose last axis has a coefficient for each term, the lightest first. So `size(k)` entries are
    the series up to weight k.

    Attributes:
        terms: Each as its monomial in w and its power of ε.
        slope, times: For each w, the sparse matrices that differentiate by it and multiply by it.
        times_eps: The one that multiplies by ε.
    """

    def __init__(self, dim: int, weight: int) -> None:
        terms = [(each, power) for each in monomials(dim, weight) for power in range((weight - len(each)) // 2 + 1)]
        self.dim, self.terms = dim, sorted(terms, key=lambda term: len(term[0]) + 2 * term[1])
        self.weights = np.array([len(each) + 2 * power for each, power in self.terms])
        # A term's key is the sum of its factors' random keys, so the key of a product is a sum too.
        *own, of_eps = np.random.default_rng(0).integers(2**58, size=dim + 1).tolist()
        self._keys = np.array([sum(own[k] for k in each) + power * of_eps for each, power in self.terms])
        self._order = self._keys.argsort()
        self._pairs: dict[int, tuple[np.ndarray, np.ndarray, Any]] = {}
        self.times, self.times_eps = [self._shift(key, weight - 1) for key in own], self._shift(of_eps, weight - 2)
        lower = [each for each, _ in self.terms[: self.size(weight - 1)]]
        powers = np.ones((dim, len(self.terms)))
        np.add.at(powers, ([k for each in lower for k in each], [j for j, each in enumerate(lower) for _ in each]), 1)
        self.slope = [(scipy.sparse.diags_array(powers[k]) @ self.times[k].T).tocsr() for k in range(dim)]

    def size(self, weight: int) -> int:
        return int(np.searchsorted(self.weights, weight, "right"))

    def padded(self, series: np.ndarray, weight: int | None = None) -> np.ndarray:
        """Cut the series, or fill it with zeros, to this weight; by default the highest."""
        size = len(self.terms) if weight is None else self.size(weight)
        return np.pad(series[..., :size], [(0, 0)] * (series.ndim - 1) + [(0, max(size - series.shape[-1], 0))])

    def product(self, a: np.ndarray, b: np.ndarray, weight: int, summed: bool = False) -> np.ndarray:
        """Multiply up to a weight that both reach. If `summed`, add over the one axis before their last."""
        first, second, gather = self._products(weight)
        terms = np.einsum("ip,ip->p", a[:, first], b[:, second]) if summed else a[..., first] * b[..., second]
        return (gather @ terms.T).T

    def gradient(self, series: np.ndarray) -> np.ndarray:
        whole = self.padded(series)
        return np.stack([slope @ whole for slope in self.slope])

    def divergence(self, field: np.ndarray) -> np.ndarray:
        """Compute the divergence over the first axis."""
        size = field.shape[-1]
        return np.sum([(slope[:size, :size] @ part.T).T for slope, part in zip(self.slope, field, strict=True)], 0)

    def by_eps(self, series: np.ndarray, weight: int) -> np.ndarray:
        return (self.times_eps[: self.size(weight), : series.shape[-1]] @ series.T).T

    def of_graph(self, exported: Mapping[str, Any], inputs: Sequence[np.ndarray], weight: int) -> np.ndarray:
        """The outputs of an expression graph, given series for its inputs. Each switch stays on its present side."""
        values, one = [each[: self.size(weight)] for each in inputs], self.padded(np.ones(1), weight)
        for operation, arguments, numbers in exported["nodes"]:
            operands = [values[k] for k in arguments]
            if operation == "linear":
                values.append(sum((k * each for k, each in zip(numbers[1:], operands, strict=True)), numbers[0] * one))
            else:
                values.append(self.applied(operation, operands, weight))
        return np.stack([values[k] for k in exported["outputs"]])

    def applied(self, operation: str, operands: Sequence[np.ndarray], weight: int) -> np.ndarray:
        a, b = operands[0], operands[-1]
        if operation == "mul":
            return self.product(a, b, weight)
        value = float(OPERATIONS[operation][1](*torch.tensor([each[0] for each in operands])))
        if operation in STEPWISE or not any(each[1:].any() for each in operands):
            return self.padded(np.array([value]), weight)
        match operation:
            case "if":
                return operands[1] if a[0] else b
            case "only where":
                return b
            case "min" | "max":
                return a if a[0] == value else b
            case "abs":
                return np.sign(a[0]) * a
            case "mod" | "rem":
                return a - (a[0] - value) / b[0] * b
            case "pow" if b[1:].any():
                return self.applied("exp", [self.product(b, self.applied("log", [a], weight), weight)], weight)
            case "atan2":  # Turned so that the angle is 0 at the centre.
                inverse = self.applied("reciprocal", [a[0] * a + b[0] * b], weight)
                angle = self.applied("atan", [self.product(b[0] * a - a[0] * b, inverse, weight)], weight)
                return np.concatenate([[value], angle[1:]])
        return self._composed(operation, a, b[0], weight)

    def _composed(self, operation: str, inner: np.ndarray, exponent: float, weight: int) -> np.ndarray:
        """An analytic function of a series. Its Taylor coefficients are the Fourier ones on a small circle."""
        radius = abs(inner[0]) / 2 if operation in SINGULAR_AT_ZERO else min(0.25, np.abs(inner[1:]).max())
        circle, more = inner[0] + radius * CIRCLE, [torch.tensor(exponent)] if operation == "pow" else []
        if operation in NOT_COMPLEX_IN_TORCH:
            values = NOT_COMPLEX_IN_TORCH[operation](circle)
        else:
            values = OPERATIONS[operation][1](torch.from_numpy(circle), *more).numpy()
        change, result = np.concatenate([[0], inner[1:] / radius]), 0 * inner
        for coefficient in np.fft.fft(values).real[weight::-1] / len(CIRCLE):
            result = self.product(result, change, weight)
            result[0] += coefficient
        return result

    def _places(self, keys: np.ndarray) -> np.ndarray:
        return self._order[np.searchsorted(self._keys, keys, sorter=self._order)]

    def _shift(self, key: int, weight: int) -> Any:
        rows = self._places(self._keys[: self.size(weight)] + key)
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(self.terms),) * 2)

    def _products(self, weight: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """The pairs of terms up to a total weight, and the matrix that adds each pair to its product's term."""
        if weight not in self._pairs:
            counts = np.searchsorted(self.weights, weight - self.weights[: self.size(weight)], "right")
            first = np.repeat(np.arange(len(counts)), counts)
            second = np.arange(len(first)) - np.repeat(counts.cumsum() - counts, counts)
            places = (self._places(self._keys[first] + self._keys[second]), np.arange(len(first)))
            self._pairs[weight] = first, second, scipy.sparse.csr_array((np.ones(len(first)), places))
        return self._pairs[weight]


@cache
def series_of(dim: int, weight: int) -> Series:
    return Series(dim, weight)
