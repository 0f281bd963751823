"""Smooth functions of the state that are linear in their weights, and the noise that is made of one."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from invdist.angles import centre_and_spread, embedded
from invdist.networks.stored import StoredNetwork

REACH = 5.0  # In standard deviations. The linear terms level off there, so that nothing explodes beyond the data.
# The bumps over all variables at each scale, by their number. Beyond three, only the broadest can be filled.
BUMPS = {1: (3, 7, 16), 2: (7, 20, 56), 3: (10, 30, 80)}
BROAD_BUMPS, BUMPS_PER_VARIABLE = 24, 5
OVERLAP = 1.3  # A bump's width over the distance between neighbours: enough for their sum to have no ripple.
WIDEST = 8.0  # In the log of a variance over the constant noise's. Beyond it, rounding would swamp the smaller ones.
LEAST_PIVOT = 1e-3  # Of a matrix of correlations, which regression may leave a little indefinite.


class SmoothField(StoredNetwork):
    """[1, u, Gaussian bumps in u] · weights, where u is the standardised state.

    Args:
        periods: Each variable's, or 0.
        bumps, outputs: Their numbers.
    """

    centre: Tensor
    spread: Tensor
    places: Tensor  # (bumps, inputs)
    sharpness: Tensor  # (bumps, inputs): zero along an input that a bump does not read.
    scales: Tensor  # (features,): 0 for the constant and the linear terms, and 1, 2, 3 for ever finer bumps.
    weights: Tensor  # (features, outputs)

    def __init__(self, periods: Sequence[float], bumps: int, outputs: int) -> None:
        super().__init__()
        self.periods, dim = list(periods), len(periods)
        inputs = dim + sum(map(bool, periods))
        shapes = {"centre": (dim,), "spread": (dim,), "places": (bumps, inputs), "sharpness": (bumps, inputs)}
        for name, shape in (
            shapes | {"scales": (1 + inputs + bumps,), "weights": (1 + inputs + bumps, outputs)}
        ).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    @classmethod
    def over(cls, states: Tensor, periods: Sequence[float], outputs: int) -> "SmoothField":
        """The zero field, with bumps that cover these states."""
        centre, spread = centre_and_spread(states, periods)
        u = embedded(states[:: 1 + len(states) // 2000], centre, spread, periods)
        sets = [(*_cover(u, count), 1 + k) for k, count in enumerate(BUMPS.get(len(periods), (BROAD_BUMPS,)))]
        if len(periods) not in BUMPS:  # A variable's noise mostly depends on that variable.
            for axis in torch.eye(u.shape[1], dtype=u.dtype):
                places, sharpness = _cover(u * axis, BUMPS_PER_VARIABLE)
                sets.append((places, sharpness * axis, 2))
        self = cls(periods, sum(len(places) for places, _, _ in sets), outputs)
        self.centre, self.spread = centre, spread
        self.places, self.sharpness = torch.cat([part[0] for part in sets]), torch.cat([part[1] for part in sets])
        self.scales[1 + u.shape[1] :] = torch.tensor([scale for places, _, scale in sets for _ in places])
        return self

    def shape(self) -> dict[str, Any]:
        return {"periods": self.periods, "bumps": len(self.places), "outputs": self.weights.shape[1]}

    def features(self, x: Tensor) -> Tensor:
        u, pull = embedded(x, self.centre, self.spread, self.periods), self.sharpness * self.places
        exponents = torch.cat([2 * u, -u * u], 1) @ torch.cat([pull, self.sharpness], 1).T - (pull * self.places).sum(1)
        return torch.cat([torch.ones_like(u[:, :1]), REACH * (u / REACH).tanh(), exponents.clamp(min=-60).exp()], 1)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.features(part) @ self.weights for part in x.split(4096)])


class NoiseNetwork(StoredNetwork):
    """σ(x), (n, d, d): a constant noise, with each variance times the exponential of a field's output.

    The field's further outputs, if it has any, are added to the correlations.

    Args:
        field: The shape of that `SmoothField`.
    """

    sizes: Tensor  # (d,): the constant noise's standard deviations,
    root: Tensor  # and a square root of its correlations.

    def __init__(self, field: dict[str, Any]) -> None:
        super().__init__()
        self.field, dim = SmoothField(**field), len(field["periods"])
        self.pairs = list(combinations(range(dim), 2))[: field["outputs"] - dim]
        self.register_buffer("sizes", torch.ones(dim, dtype=torch.float64))
        self.register_buffer("root", torch.eye(dim, dtype=torch.float64))

    def shape(self) -> dict[str, Any]:
        return {"field": self.field.shape()}

    def forward(self, x: Tensor) -> Tensor:
        values, dim = self.field(x), len(self.sizes)
        sizes = (self.sizes * (values[:, :dim].clamp(-WIDEST, WIDEST) / 2).exp())[:, :, None]
        if not self.pairs:
            return sizes * self.root
        # Cholesky's method written out, so that a pivot can be held above zero.
        correlations, zero = self.root @ self.root.T, torch.zeros_like(values[:, 0])
        rows = [[zero] * dim for _ in range(dim)]
        for i, row in enumerate(rows):
            for j in range(i):
                entry = correlations[i, j] + values[:, dim + self.pairs.index((j, i))]
                row[j] = (entry - sum(row[k] * rows[j][k] for k in range(j))) / rows[j][j]
            row[i] = (1 - torch.stack(row).square().sum(0)).clamp(min=LEAST_PIVOT).sqrt()
        factor = torch.stack([torch.stack(row, 1) for row in rows], 1)
        return sizes * factor / factor.norm(dim=2, keepdim=True)


def _cover(u: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places and the sharpness of bumps: each at about the point that is farthest from those before it."""
    chosen, gaps = [], (u - u.mean(0)).norm(dim=1)
    for k in range(count):
        chosen.append(u[gaps.kthvalue(1 + int(0.995 * (len(u) - 1))).indices])  # The very farthest may be an outlier.
        gaps = (u - chosen[-1]).norm(dim=1).minimum(gaps if k else gaps + torch.inf)
    places = torch.stack(chosen)
    width = OVERLAP * torch.cdist(places, places).sort(1).values[:, 1].median().clamp(min=0.05)
    return places, torch.full_like(places, 0.5 / float(width) ** 2)
