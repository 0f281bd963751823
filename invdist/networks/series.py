"""V of a narrow well: a Gaussian in bent coordinates, and a polynomial correction."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from invdist.networks.stored import StoredNetwork

STRAIGHT = 0.35  # Below this value of the cube root it goes on as a line, short of its infinite slope at 0.


def monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Each as its variables in rising order, and the lowest degrees first."""
    return [each for count in range(degree + 1) for each in combinations_with_replacement(range(dim), count)]


class GaussianPotential(StoredNetwork):
    """V/ε = |w|²/2 + a polynomial in w, with w = whitening y.

    Each y is a cube root of its variable, 3((1 + κu)^⅓ − 1)/κ with u = (x − mean)/spread and κ its `bend`. That makes a
    Gamma law nearly normal (Wilson and Hilferty), and is u itself at κ = 0.
    """

    eps: Tensor
    mean: Tensor
    spread: Tensor
    bend: Tensor
    whitening: Tensor
    coefficients: Tensor  # The polynomial is a bilinear form in the monomials of up to half its degree.

    def __init__(self, dim: int, degree: int) -> None:
        super().__init__()
        self.dim, self.degree = dim, degree
        self._places = {each: k for k, each in enumerate(monomials(dim, (degree + 1) // 2 if degree > 2 else 0))}
        columns = sum(len(each) <= degree // 2 for each in self._places)
        shapes = {"eps": (), "mean": (dim,), "spread": (dim,), "bend": (dim,), "whitening": (dim, dim)}
        for name, shape in (shapes | {"coefficients": (len(self._places), columns)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self._steps = []  # For each degree, every monomial's last variable and the place of the rest of it.
        for count in range(1, max(map(len, self._places)) + 1):
            first = sum(len(each) < count - 1 for each in self._places)
            rows = [(self._places[each[:-1]] - first, each[-1]) for each in self._places if len(each) == count]
            self._steps.append(torch.tensor(rows).T.contiguous())

    def shape(self) -> dict[str, int]:
        return {"dim": self.dim, "degree": self.degree}

    def set_polynomial(self, coefficients: Mapping[tuple[int, ...], float]) -> None:
        table = self.coefficients.zero_().numpy()
        for each, value in coefficients.items():
            table[self._places[each[len(each) // 2 :]], self._places[each[: len(each) // 2]]] = value

    def forward(self, x: Tensor) -> Tensor:
        return self.eps * self.height(self.bent(x))

    def height(self, w: Tensor) -> Tensor:
        """V/ε. Far beyond where the series holds, the correction levels off, so that V still rises."""
        square = w.square().sum(1) / 2
        if self.degree == 2:
            return square
        correction = self.polynomial(w)
        share = (correction / (2 + square / 2)).clamp(-1e9, 1e9)
        return square + (2 + square / 2) * share / (1 + share**8) ** (1 / 8)

    def polynomial(self, w: Tensor) -> Tensor:
        if len(w) > (chunk := max(128, 2**18 // len(self.coefficients))):  # The monomials then stay in the cache.
            return torch.cat([self.polynomial(part) for part in w.split(chunk)])
        w, blocks = w.T.contiguous(), [w.new_ones(1, len(w))]
        for rest, last in self._steps:
            blocks.append(blocks[-1].index_select(0, rest) * w.index_select(0, last))
        terms = torch.cat(blocks)
        return ((self.coefficients.T @ terms) * terms[: self.coefficients.shape[1]]).sum(0)

    def bent(self, x: Tensor) -> Tensor:
        """The coordinates w of these states."""
        u = (x - self.mean) / self.spread
        if not self.bend.any():
            return u @ self.whitening.T
        level = 1 + self.bend * u
        root, bend = level.clamp(min=STRAIGHT**3) ** (1 / 3), self.bend.where(self.bend != 0, 1)
        line = (3 * (STRAIGHT - 1) + (level - STRAIGHT**3) / STRAIGHT**2) / bend
        return (3 * u / (root.square() + root + 1)).where(level > STRAIGHT**3, line) @ self.whitening.T

    def states(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inverse of `bent`, and the first and second derivatives of each u in its y."""
        y = w @ torch.linalg.inv(self.whitening).T
        if not self.bend.any():
            return self.mean + self.spread * y, torch.ones_like(y), torch.zeros_like(y)
        level = 1 + self.bend * y / 3
        root, bend = level.clamp(min=STRAIGHT), self.bend.where(self.bend != 0, 1)
        line = (STRAIGHT**3 - 1 + 3 * STRAIGHT**2 * (level - STRAIGHT)) / bend
        u = (y * (root.square() + root + 1) / 3).where(level > STRAIGHT, line)
        return self.mean + self.spread * u, root.square(), 2 / 3 * self.bend * root * (level > STRAIGHT)
