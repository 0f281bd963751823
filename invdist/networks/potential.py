"""The fast solver's V: two tanh layers plus a positive quadratic, with its derivatives in closed form.

Everything but `forward` works in whitened coordinates z and in units of `energy`, and takes the parameters as one flat
vector, so that an optimiser can try a step without making it. D is (d, d), or (n, d, d) with one for each point.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from invdist.networks.features import Jet, around_wells, joined, near_walls, on_circles
from invdist.networks.stored import StoredNetwork, tanh


class Weights(NamedTuple):
    first: Tensor  # (inputs + 1, width); the last row is the bias, as in `second` and `last`.
    second: Tensor  # (width + 1, width)
    last: Tensor  # (width + 1,)
    root: Tensor  # (d + 1, d), lower triangular: the quadratic is |(z, 1) root|² / 2.
    direct: Tensor  # (2 angles + logs,): V is also linear in the features of the angles and the walls.


class Layer(NamedTuple):
    """h = tanh(a)."""

    a: Jet
    h: Tensor
    slope: Tensor  # tanh'
    bend: Tensor  # tanh''
    pulled: Tensor  # D ∇a
    square: Tensor  # ∇a·D∇a

    @classmethod
    def of(cls, a: Jet, diffusion: Tensor) -> "Layer":
        h = tanh(a.value)
        slope = 1 - h * h
        pulled = diffusion @ a.gradient
        return cls(a, h, slope, -2 * h * slope, pulled, (pulled * a.gradient).sum(1))

    def laplacian(self) -> Tensor:
        return self.bend * self.square + self.slope * self.a.laplacian


class PotentialNetwork(StoredNetwork):
    """V(x), for the residual route. Besides z, the first layer reads the functions in `features.py`.

    Args:
        dim: The number of variables.
        width: Of both hidden layers.
        wells: How many wells have a fixed quadratic among the inputs.
        angles: The periodic variables. V reads only their sines and cosines, so `whitening` must not mix them.
        logs: How many walls have the logarithm of their distance among the inputs.
    """

    centre: Tensor
    whitening: Tensor  # z = (x − centre) whitening
    energy: Tensor
    well_centres: Tensor  # (wells, d)
    well_curvatures: Tensor  # (wells, d, d)
    frequencies: Tensor  # (angles,): 2π over the period, in z
    faces: Tensor  # (logs, d + 1): the walls a·z + b = 0
    triangle: Tensor

    def __init__(self, dim: int, width: int, wells: int = 0, angles: Sequence[int] = (), logs: int = 0) -> None:
        super().__init__()
        self.dim, self.width, self.wells, self.angles, self.logs = dim, width, wells, list(angles), logs
        self.direct_features = 2 * len(self.angles) + logs
        shapes = {"centre": (dim,), "whitening": (dim, dim), "energy": ()}
        for name, shape in (shapes | {"well_centres": (wells, dim), "well_curvatures": (wells, dim, dim)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("frequencies", torch.ones(len(angles), dtype=torch.float64), persistent=bool(angles))
        self.register_buffer("faces", torch.zeros(logs, dim + 1, dtype=torch.float64), persistent=bool(logs))
        self.register_buffer("triangle", torch.ones(dim + 1, dim).tril().flatten().nonzero()[:, 0], persistent=False)
        self.theta = nn.Parameter(torch.zeros(sum(self._sizes()), dtype=torch.float64), requires_grad=False)

    def shape(self) -> dict[str, Any]:
        optional = {name: getattr(self, name) for name in ("angles", "logs") if getattr(self, name)}
        return {"dim": self.dim, "width": self.width, "wells": self.wells} | optional

    def _sizes(self) -> list[int]:
        return [
            (self.dim + self.wells + self.direct_features + 1) * self.width,
            (self.width + 1) * self.width,
            self.width + 1,
            len(self.triangle),
            self.direct_features,
        ]

    def unpack(self, theta: Tensor) -> Weights:
        first, second, last, lower, direct = theta.split(self._sizes())
        root = theta.new_zeros((self.dim + 1) * self.dim).index_put((self.triangle,), lower)
        first, root = self._blind_to_angles(first.view(-1, self.width)), self._blind_to_angles(root.view(-1, self.dim))
        return Weights(first, second.view(-1, self.width), last, root, direct)

    def _blind_to_angles(self, weights: Tensor) -> Tensor:
        """Zero the rows that would read an angle itself."""
        return weights.index_fill(-2, self.triangle.new_tensor(self.angles), 0) if self.angles else weights

    def assign(self, weights: Weights) -> None:
        """Take these weights, of whatever width."""
        self.width = weights.first.shape[1]
        parts = [weights.first.flatten(), weights.second.flatten(), weights.last, weights.root.flatten()[self.triangle]]
        self.theta.data = torch.cat([*parts, weights.direct])

    def widen(self, width: int, generator: torch.Generator, keep: int | None = None) -> None:
        """Add random units that nothing reads yet, so that V stays as it is."""
        keep = self.width if keep is None else keep
        old, inputs = self.unpack(self.theta), self.dim + self.wells + self.direct_features

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64).to(self.theta.device)

        first, second = normal(inputs + 1, width), normal(width + 1, width)
        first[: self.dim] *= 0.7 / self.dim**0.5
        first[self.dim : inputs] *= 0.5
        first[self.dim + self.wells : inputs] *= 2 / self.dim**0.5
        first[-1] *= 0.7
        second[:-1] /= width**0.5
        second[-1] *= 0.3
        last = first.new_zeros(width + 1)
        first[:, :keep] = old.first[:, :keep]
        second[:, :keep] = 0
        second[:keep, :keep], second[-1, :keep] = old.second[:keep, :keep], old.second[-1, :keep]
        last[:keep], last[-1] = old.last[:keep], old.last[-1]
        self.assign(Weights(first, second, last, old.root, old.direct))

    def whiten(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.whitening

    def whiten_diffusion(self, diffusion: Tensor) -> Tensor:
        """V's unit goes into D, which leaves the equation's form as it is."""
        return self.energy * self.whitening.T @ diffusion @ self.whitening

    def forward(self, x: Tensor) -> Tensor:
        return self.energy * self.value(self.theta, self.whiten(x))

    def value(self, theta: Tensor, z: Tensor) -> Tensor:
        w = self.unpack(theta)
        features = self._features(z, theta.dtype).value
        h = tanh(_affine(tanh(_affine(torch.cat([z, features], 1), w.first)), w.second))
        value = h @ w.last[:-1] + w.last[-1] + _affine(z, w.root).square().sum(1) / 2
        return self._plus_direct(value, features, w)

    def value_and_gradient(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Compute both by the backward pass written out, which is d times cheaper than `derivatives`."""
        w = self.unpack(theta)
        features = self._features(z, theta.dtype)
        h1 = tanh(_affine(torch.cat([z, features.value], 1), w.first))
        h2 = tanh(_affine(h1, w.second))
        e = _affine(z, w.root)
        back = ((((1 - h2 * h2) * w.last[:-1]) @ w.second[:-1].T) * (1 - h1 * h1)) @ w.first[:-1].T
        gradient = back[:, : self.dim] + (features.gradient * back[:, None, self.dim :]).sum(2) + e @ w.root[:-1].T
        value = h2 @ w.last[:-1] + w.last[-1] + e.square().sum(1) / 2
        return self._plus_direct(value, features.value, w), self._plus_direct(gradient, features.gradient, w)

    def value_changes(self, z: Tensor, steps: Tensor) -> Tensor:
        """(n, k): the derivatives of `value` along (k, parameters) steps, without the whole Jacobian."""
        w, moves = self.unpack(self.theta.data), Weights(*map(torch.stack, zip(*map(self.unpack, steps), strict=True)))
        features = self._features(z, z.dtype).value
        h1 = tanh(_affine(inputs := torch.cat([z, features], 1), w.first))
        h2 = tanh(_affine(h1, w.second))
        by_second = (1 - h2 * h2) * w.last[:-1]
        by_first = (by_second @ w.second[:-1].T) * (1 - h1 * h1)
        changes = _affine(h2, moves.last.T) + features[:, self.wells :] @ moves.direct.T
        for before, move, by in zip(
            (inputs, h1, z),
            (moves.first, moves.second, moves.root),
            (by_first, by_second, _affine(z, w.root)),
            strict=True,
        ):
            moved = _affine(before, move.transpose(0, 1).flatten(1)).view(len(z), len(steps), -1)
            changes = changes + (moved @ by[:, :, None])[:, :, 0]
        return changes

    def derivatives(self, theta: Tensor, z: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and tr(D∇²V)."""
        w = self.unpack(theta)
        features = self._features(z, theta.dtype, diffusion)
        top = self._layers(w, z, features, diffusion)[-1]
        e, root, last = _affine(z, w.root), w.root[:-1], w.last[:-1]
        value = top.h @ last + w.last[-1] + e.square().sum(1) / 2
        gradient = (top.a.gradient * (top.slope * last)[:, None]).sum(2) + e @ root.T
        laplacian = top.laplacian() @ last + (root * (diffusion @ root)).sum((-2, -1))
        return (
            self._plus_direct(value, features.value, w),
            self._plus_direct(gradient, features.gradient, w),
            self._plus_direct(laplacian, features.laplacian, w),
        )

    def jacobian(self, theta: Tensor, z: Tensor, diffusion: Tensor, alpha: Tensor, b: Tensor, kappa: Tensor) -> Tensor:
        """(n, parameters): the derivative of αV + b·∇V − κ tr(D∇²V) at each point, for fixed α (n,), b (n, d), κ (n,).

        Writing o(u) = b·∇u − κ tr(D∇²u), a layer's output depends on its a, o(a) and ∇a; this is the backward pass
        through those three. The result has the precision of `theta`.
        """
        w = self.unpack(theta)
        features = self._features(z, theta.dtype, diffusion)
        z, diffusion, alpha, b, kappa = (part.to(theta.dtype) for part in (z, diffusion, alpha, b, kappa))
        one, gradient1, two = self._layers(w, z, features, diffusion)
        alpha, kappa, count = alpha[:, None], kappa[:, None], len(z)

        def operator(u: Jet) -> Tensor:
            return (b[:, :, None] * u.gradient).sum(1) - kappa * u.laplacian

        def through(layer: Layer, o: Tensor) -> tuple[Tensor, Tensor]:
            """o(h), and its derivative with respect to a."""
            twist = layer.slope * (6 * layer.h * layer.h - 2)
            square = kappa * layer.square
            return layer.slope * o - layer.bend * square, layer.bend * o - twist * square

        o_h1, o_h1_by_a = through(one, operator(one.a))
        o_h2, o_h2_by_a = through(two, o_h1 @ w.second[:-1])
        last = w.last[:-1]
        by_a2 = last * (alpha * two.slope + o_h2_by_a)
        by_gradient2 = (-2 * kappa * last * two.bend)[:, None] * two.pulled
        by_two = torch.cat([by_a2[:, None], (last * two.slope)[:, None], by_gradient2], 1)
        by_second = torch.cat([one.h[:, None], o_h1[:, None], gradient1], 1).mT @ by_two

        back = by_two @ w.second[:-1].T
        by_h1, by_o_h1, by_gradient_h1 = back[:, 0], back[:, 1], back[:, 2:]
        by_a1 = by_h1 * one.slope + by_o_h1 * o_h1_by_a + one.bend * (by_gradient_h1 * one.a.gradient).sum(1)
        by_gradient1 = one.slope[:, None] * by_gradient_h1 - (2 * kappa * by_o_h1 * one.bend)[:, None] * one.pulled
        inputs = torch.stack([torch.cat([z, features.value], 1), torch.cat([b, operator(features)], 1)], 2)
        by_first = inputs @ torch.stack([by_a1, by_o_h1 * one.slope], 1)
        by_first[:, : self.dim] += by_gradient1
        if self.wells or self.direct_features:
            by_first[:, self.dim :] += features.gradient.mT @ by_gradient1

        e, root = _affine(z, w.root), w.root[:-1]
        by_shift = alpha * e + b @ root
        by_root = torch.stack([z, b], 2) @ torch.stack([by_shift, e], 1) - 2 * kappa[:, None] * (diffusion @ root)
        by_first, by_root = self._blind_to_angles(by_first), self._blind_to_angles(by_root)
        by_lower = by_root.flatten(1).index_select(1, self.triangle[: -self.dim])
        parts = [by_first, by_a1, by_second, by_a2, alpha * two.h + o_h2, alpha, by_lower, by_shift]
        if self.direct_features:
            parts.append((alpha * features.value + operator(features))[:, self.wells :])
        return torch.cat([part.reshape(count, -1) for part in parts], 1)

    def _features(self, z: Tensor, dtype: torch.dtype, diffusion: Tensor | None = None) -> Jet:
        """The distance from a wall is a small difference, so it is taken before z is rounded to `dtype`."""
        points, centres, curvatures = (part.to(dtype) for part in (z, self.well_centres, self.well_curvatures))
        jets = [around_wells(points, centres, curvatures, None if diffusion is None else diffusion.to(dtype))]
        if self.angles:
            jets.append(on_circles(z, self.angles, self.frequencies, diffusion))
        if self.logs:
            jets.append(near_walls(z, self.faces, diffusion))
        return joined(jets, dtype) if self.direct_features else jets[0]

    def _plus_direct(self, total: Tensor, features: Tensor, w: Weights) -> Tensor:
        return total + features[..., self.wells :] @ w.direct if self.direct_features else total

    def _layers(self, w: Weights, z: Tensor, features: Jet, diffusion: Tensor) -> tuple[Layer, Tensor, Layer]:
        """The first layer, its output's gradient, and the second layer."""
        from_features, gradient = w.first[self.dim : -1], w.first[None, : self.dim]
        if len(from_features):
            gradient = gradient + features.gradient @ from_features
        inputs = torch.cat([z, features.value], 1)
        one = Layer.of(Jet(_affine(inputs, w.first), gradient, features.laplacian @ from_features), diffusion)
        gradient = one.slope[:, None] * gradient
        a = Jet(_affine(one.h, w.second), gradient @ w.second[:-1], one.laplacian() @ w.second[:-1])
        return one, gradient, Layer.of(a, diffusion)


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    return torch.addmm(matrix[-1], inputs, matrix[:-1])
