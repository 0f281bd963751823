"""The built-in drifts that are more natural as matrices than as text, and any drift from its saved form."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.expressions.program import Program
from invdist.systems.python_drift import numbered_names


def _shift(dim: int) -> Tensor:
    """Ones above the diagonal."""
    return torch.ones(dim - 1, dtype=torch.float64).diag(1)


def _combined(weights: Tensor, terms: list[str]) -> str:
    return " + ".join(f"{weight!r}*{term}" for weight, term in zip(weights.tolist(), terms, strict=True) if weight)


def _dimension(dim: Any) -> int:
    if not isinstance(dim, Integral) or not 2 <= int(dim) <= limits.VARIABLES:
        raise InputError(f"system.dim must be a whole number from 2 to {limits.VARIABLES}, not {dim!r}.")
    return int(dim)


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"The parameter {name} must be a number between {low} and {high}, not {value!r}.")
    return float(value)


class CoupledBlocks:
    """The paper's Example 3: x = B y, where the pairs of y are independent copies of one planar system."""

    def __init__(self, dim: int) -> None:
        self.dim = _dimension(dim)
        if dim % 2:
            raise InputError(f"system.dim must be even for Example 3, not {dim}.")
        self.sigma = torch.tensor([0.8, 1.25] * (dim // 2), dtype=torch.float64).diag() - 0.5 * _shift(dim)
        # With the first members of all pairs in front, each half of y is contiguous.
        self._mix = torch.cat([self.sigma[:, ::2], self.sigma[:, 1::2]], 1)
        self._unmix = torch.linalg.inv(self._mix)

    def __call__(self, x: Tensor) -> Tensor:
        u, v = (self._unmix @ x.T).chunk(2)
        turning = 1 + u.sin()
        return torch.addmm(x, torch.cat([v * turning, -u * turning]).T, self._mix.T, beta=-1)

    def written(self) -> dict[str, Any]:
        """The arguments of `model_from_text` for the same drift."""
        x, pairs = numbered_names(self.dim), range(self.dim // 2)
        y = [f"{letter}{k + 1}" for letter in "uv" for k in pairs]
        turns = [f"v{k + 1}*(1 + sin(u{k + 1}))" for k in pairs] + [f"(-u{k + 1})*(1 + sin(u{k + 1}))" for k in pairs]
        return {
            "equations": {name: f"{_combined(row, turns)} - {name}" for name, row in zip(x, self._mix, strict=True)},
            "functions": {name: _combined(row, x) for name, row in zip(y, self._unmix, strict=True)},
        }

    @staticmethod
    def block(y: Tensor) -> Tensor:
        """The planar system, whose diffusion tensor is the identity."""
        u, v = y.unbind(1)
        turning = 1 + u.sin()
        return torch.stack([v * turning - u, -u * turning - v], 1)


class LinearChain:
    """f = A x: each variable decays at its own rate, from 1 to 2, and is driven by the next, so A is not normal."""

    def __init__(self, dim: int, coupling: float) -> None:
        self.dim = _dimension(dim)
        rates = torch.linspace(1, 2, dim, dtype=torch.float64)
        self.matrix = _number("coupling", coupling) * _shift(dim) - rates.diag()
        self.sigma = torch.eye(dim, dtype=torch.float64)

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.matrix.T

    def written(self) -> dict[str, Any]:
        x, rates = numbered_names(self.dim), self.matrix.diagonal().tolist()
        drives = [*(f" + coupling*{name}" for name in x[1:]), ""]
        return {
            "equations": {name: f"{rates[k]!r}*{name}{drives[k]}" for k, name in enumerate(x)},
            "parameters": {"coupling": float(self.matrix[0, 1])},
        }


class GaussianMixture:
    """f = −(I + Q)∇V with Q antisymmetric, where exp(−V / temperature) is a mixture of two round Gaussians."""

    def __init__(self, dim: int, weight: float, distance: float, rotation: float, temperature: float) -> None:
        self.dim = _dimension(dim)
        self._parameters = {"weight": weight, "distance": distance, "rotation": rotation, "temperature": temperature}
        self.temperature = _number("temperature", temperature, 0)
        self.sigma = torch.eye(dim, dtype=torch.float64)
        direction = torch.tensor([(-1.0) ** k for k in range(dim)], dtype=torch.float64) / math.sqrt(dim)
        self.means = _number("distance", distance) / 2 * torch.stack([-direction, direction])
        self.variances = torch.tensor([0.04, 0.02], dtype=torch.float64)
        weights = torch.tensor([_number("weight", weight, 0, 1), 1 - weight], dtype=torch.float64)
        self.log_heights = weights.log() - dim / 2 * (2 * math.pi * self.variances).log()
        self._mobility = self.sigma + _number("rotation", rotation) * (_shift(dim) - _shift(dim).T)

    def log_components(self, x: Tensor) -> Tensor:
        """(n, 2): the logarithm of each weighted Gaussian."""
        distances = (x * x).sum(1, keepdim=True) - 2 * x @ self.means.T + (self.means * self.means).sum(1)
        return self.log_heights - distances / (2 * self.variances)

    def __call__(self, x: Tensor) -> Tensor:
        logs = self.log_components(x)
        pulls = (logs - logs.flip(1)).sigmoid() / self.variances
        return self.temperature * (pulls @ self.means - pulls.sum(1, keepdim=True) * x) @ self._mobility.T

    def written(self) -> dict[str, Any]:
        x, (first, second) = numbered_names(self.dim), self.variances.tolist()
        means = [f"({(-1) ** k / math.sqrt(self.dim) / 2!r})*distance" for k in range(self.dim)]
        squares = [" + ".join(f"({a} {sign} {b})^2" for a, b in zip(x, means, strict=True)) for sign in "+-"]
        heights = f"log(weight/(1 - weight)) + {self.dim / 2 * math.log(second / first)!r}"
        functions = {"odds": f"{heights} - ({squares[0]})/{2 * first} + ({squares[1]})/{2 * second}"}
        for name, mean in zip(x, means, strict=True):
            pulls = f"sigmoid(odds)*({name} + {mean})/{first} + sigmoid(-odds)*({name} - {mean})/{second}"
            functions[f"pull_{name}"] = f"-temperature*({pulls})"
        turns = _shift(self.dim) - _shift(self.dim).T
        pull = [f"pull_{name}" for name in x]
        equations = {name: f"{pull[k]} + rotation*({_combined(turns[k], pull)})" for k, name in enumerate(x)}
        return {"equations": equations, "functions": functions, "parameters": self._parameters}


BUILDERS: dict[str, Any] = {
    "coupled_blocks": CoupledBlocks,
    "linear_chain": LinearChain,
    "gaussian_mixture": GaussianMixture,
}


def drift_from_graph(exported: Mapping[str, Any]) -> Callable[[Tensor], Tensor]:
    """The drift that `System.graph` describes. It runs no code: it can only name built-in drifts and operations."""
    try:
        if "builder" in exported:
            return BUILDERS[exported["builder"]](**exported["arguments"])
        if exported["dim"] > limits.VARIABLES or len(exported["nodes"]) > limits.OPERATIONS:
            raise ValueError("too large")
        return Program(exported)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The saved drift is damaged, or is from a later version ({error!r}).") from None
