"""The simulation-led route's V: a SiLU network plus the squares of further outputs, with its derivatives.

The valley of a thin, curved attractor is then the zero set of a smooth function, which is far easier to learn than
the valley itself. All but `forward` give U = V/ε, and work in single precision on the `standard` coordinates u.
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from invdist.box import Box
from invdist.networks.jets import ThroughLayers
from invdist.networks.stored import StoredNetwork, tanh


class ValleyNetwork(StoredNetwork):
    """Besides whitened coordinates it reads a few tanh bends of each variable, or its harmonics if it is periodic."""

    centre: Tensor
    spread: Tensor
    energy: Tensor  # ε
    whitening: Tensor  # Zero for a periodic variable.
    sharpness: Tensor  # (d, bends): a bend is tanh(sharpness u + shift), or the sine of that.
    shift: Tensor
    periodic: Tensor
    patches: Tensor  # (d × bends + 1, k): the softmax of this map of the bends parts the states smoothly among patches,
    levels: Tensor  # (k,): and each of those is raised by its own level.

    def __init__(self, dim: int, width: int, depth: int, bends: int, patches: int = 0) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "depth": depth, "bends": bends}
        self.set_patches(torch.zeros(dim * bends + 1, patches, dtype=torch.float64))
        shapes = {"centre": (dim,), "spread": (dim,), "energy": (), "whitening": (dim, dim)}
        for name, shape in (shapes | {"sharpness": (dim, bends), "shift": (dim, bends)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("periodic", torch.zeros(dim, 1, dtype=torch.bool))
        inputs = dim * (1 + bends)
        # A matrix's last row is its bias. The output reads the inputs too, which gives U a full quadratic.
        sizes = [*pairwise([inputs, *[width] * depth]), (inputs + width, 1 + dim)]
        self.layers = nn.ParameterList(torch.zeros(before + 1, after) for before, after in sizes)

    def shape(self) -> dict[str, Any]:
        return dict(self.sizes)

    @torch.no_grad()
    def initialise(self, x: Tensor, box: Box, eps: float, generator: torch.Generator) -> None:
        """Near the Gaussian of these (n, d) states, with each variable's bends spread over its quantiles."""
        dim, bends = self.sharpness.shape
        self.centre, self.periodic = x.mean(0), box.periodic[:, None].clone()
        self.spread = x.std(0).where(~box.periodic, box.widths / (2 * math.pi))
        self.energy.fill_(eps)
        u, straight = (x - self.centre) / self.spread, (~box.periodic).double()
        variances, axes = torch.linalg.eigh((u.T @ u / len(u)) * straight.outer(straight) + (1 - straight).diag())
        self.whitening = (axes / variances.clamp(min=1e-8).sqrt()) @ axes.T * straight.outer(straight)
        edges = u.sort(0).values[(torch.linspace(0.01, 0.99, bends + 1) * len(u)).long()].T
        sharpness, order = 1 / edges.diff().clamp(min=1e-6), torch.arange(bends, dtype=torch.float64)
        self.sharpness = sharpness.where(~self.periodic, 1 + order // 2)
        self.shift = (-sharpness * (edges[:, 1:] + edges[:, :-1]) / 2).where(~self.periodic, order % 2 * math.pi / 2)
        for layer in self.layers:
            layer.normal_(0, len(layer) ** -0.5, generator=generator)
        self.layers[-1].mul_(0.1)[:dim, 1:] += 0.7 * torch.eye(dim)

    def set_patches(self, patches: Tensor) -> None:
        """Take these patches, all at level 0. A network that has none saves nothing of them."""
        self.sizes.pop("patches", None)
        self.sizes |= {"patches": count} if (count := patches.shape[1]) else {}
        self.register_buffer("patches", patches, persistent=count > 0)
        self.register_buffer("levels", patches.new_zeros(count), persistent=count > 0)

    def standard(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.spread

    def forward(self, x: Tensor) -> Tensor:
        inputs = self.inputs(self.standard(x).to(x))
        return self.energy * (self.value(inputs) + self.patch_levels(inputs) + self.baseline(x).to(x))

    def memberships(self, inputs: Tensor) -> Tensor:
        """(n, patches): the share of each state that belongs to each patch."""
        logits = _affine(inputs[:, len(self.centre) :], self.patches.to(inputs))
        return (logits - logits.detach().amax(1, keepdim=True)).clamp(min=-60).softmax(1)  # Denormals are slow.

    def patch_levels(self, inputs: Tensor) -> Tensor | float:
        return self.memberships(inputs) @ self.levels.to(inputs) if len(self.levels) else 0.0

    def baseline(self, x: Tensor) -> Tensor:
        """The part of U that is not trained, and that `value` leaves out."""
        return x.new_zeros(len(x))

    def inputs(self, u: Tensor) -> Tensor:
        return torch.cat([u @ self.whitening.to(u), self._bends(u).flatten(1)], 1)

    def features(self, inputs: Tensor) -> Tensor:
        """What the last layer reads."""
        return torch.cat([inputs, self._hidden(inputs)], 1)

    def value(self, inputs: Tensor) -> Tensor:
        h = self._hidden(inputs)
        direct, through, bias = self.layers[-1].to(inputs).split([inputs.shape[1], h.shape[1], 1])
        first, roots = torch.addmm(torch.addmm(bias, inputs, direct), h, through).split([1, len(self.centre)], 1)
        return first[:, 0] + (roots * roots).sum(1) / 2

    def value_and_gradient(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Compute both by the backward pass written out, which autograd then has to differentiate only once."""
        *hidden, last = self.layers
        bends, dim = self._bends(u), u.shape[1]
        h = inputs = torch.cat([u @ self.whitening.to(u), bends.flatten(1)], 1)
        slopes = []
        for layer in hidden:
            a = _affine(h, layer)
            gate = a.sigmoid()
            h = a * gate
            slopes.append(gate + h * (1 - gate))
        first, roots = _affine(torch.cat([inputs, h], 1), last).split([1, dim], 1)
        direct, back = (torch.cat([torch.ones_like(first), roots], 1) @ last[:-1].T).split(
            [inputs.shape[1], h.shape[1]], 1
        )
        for layer, slope in zip(hidden[::-1], slopes[::-1], strict=True):
            back = (back * slope) @ layer[:-1].T
        by_whitened, by_bends = (direct + back).split([dim, inputs.shape[1] - dim], 1)
        through_bends = (by_bends.reshape(bends.shape) * self._bend_derivatives(u, bends)[0]).sum(2)
        return first[:, 0] + roots.square().sum(1) / 2, by_whitened @ self.whitening.T.to(u) + through_bends

    def input_jet(self, u: Tensor, b: Tensor, s: Tensor) -> Tensor:
        """Give the inputs as a jet (see `jets.py`), for b of shape (n, d) and s of shape (n, m, d)."""
        bends = self._bends(u)
        slope, curvature = self._bend_derivatives(u, bends)
        directions = torch.cat([s.transpose(0, 1), b[None]])
        bent = torch.cat([bends[None], directions[..., None] * slope])
        bent[-1] -= curvature * s.square().sum(1)[:, :, None]
        return torch.cat([torch.cat([u[None], directions]) @ self.whitening.to(u), bent.flatten(2)], 2)

    def operator(self, jet: Tensor) -> tuple[Tensor, Tensor]:
        """Compute b·∇U − tr(sᵀs ∇²U), and |s∇U|², from an `input_jet`."""
        first, roots = ThroughLayers.apply(jet, *self.layers).split([1, len(self.centre)], 2)
        values, rest = roots.split([1, len(jet) - 1])
        slopes, applied = (first[1:, :, 0] + (values * rest).sum(2)).split([len(jet) - 2, 1])
        return applied[0] - rest[:-1].square().sum((0, 2)), slopes.square().sum(0)

    def _hidden(self, h: Tensor) -> Tensor:
        for layer in list(self.layers.parameters())[:-1]:
            h = silu(_affine(h, layer.to(h)))
        return h

    def _bends(self, u: Tensor) -> Tensor:
        a = torch.addcmul(self.shift.to(u), u[:, :, None], self.sharpness.to(u))
        return a.sin().where(self.periodic, tanh(a)) if self.periodic.any() else tanh(a)

    def _bend_derivatives(self, u: Tensor, bends: Tensor) -> tuple[Tensor, Tensor]:
        sharpness = self.sharpness.to(u)
        slope = 1 - bends * bends
        curvature = -2 * bends * slope
        if self.periodic.any():
            slope = (u[:, :, None] * sharpness + self.shift.to(u)).cos().where(self.periodic, slope)
            curvature = (-bends).where(self.periodic, curvature)
        return slope * sharpness, curvature * sharpness**2


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    weights, bias = matrix.split([len(matrix) - 1, 1])  # Quicker to differentiate than two slices.
    return torch.addmm(bias, inputs, weights)
