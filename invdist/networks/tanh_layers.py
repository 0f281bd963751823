"""A fully connected tanh network with its derivatives in closed form.

Points are columns, (d, n): with layers this narrow, the products run about twice as fast as with points in rows.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from invdist.networks.stored import tanh

Layer = tuple[Tensor, Tensor]


class _TanhAndSlope(torch.autograd.Function):
    """h = tanh z and s = 1 − h², overwriting z, in a third of the passes over memory that autograd would make."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> tuple[Tensor, Tensor]:
        h = z.mul_(2).sigmoid_().mul_(2).sub_(1)
        s = torch.addcmul(h.new_ones(()), h, h, value=-1)
        ctx.mark_dirty(z)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(h, s)
        return h, s

    @staticmethod
    def backward(ctx: Any, by_h: Tensor | None, by_s: Tensor | None) -> Tensor:
        h, s = ctx.saved_tensors
        if by_s is None:
            return by_h * s
        return torch.addcmul(h.new_zeros(()) if by_h is None else by_h, h, by_s, value=-2).mul_(s)


class TanhNetwork(nn.Module):
    """x ↦ gain · MLP((x − centre) / scale). The three constants only set the units in which Adam takes its steps."""

    centre: Tensor
    scale: Tensor
    gain: Tensor

    def __init__(self, dim: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        sizes = list(pairwise([dim, *[width] * depth, outputs]))
        self.weights = nn.ParameterList(torch.zeros(after, before) for before, after in sizes)
        self.biases = nn.ParameterList(torch.zeros(after, 1) for _, after in sizes)
        self.register_buffer("centre", torch.zeros(dim, 1))
        self.register_buffer("scale", torch.ones(dim, 1))
        self.register_buffer("gain", torch.ones(outputs, 1))
        self.double()

    @torch.no_grad()
    def initialise(self, points: Tensor, gain: Tensor | float, input_gain: float, generator: torch.Generator) -> None:
        """Glorot's weights, but small in the last layer; each unit of the first turns at one of the (n, d) points."""
        spread = points.std(0, correction=0)
        self.centre[:, 0], self.scale[:, 0], self.gain[:, 0] = points.mean(0), spread.where(spread > 0, 1.0), gain
        for weight in self.weights:
            nn.init.xavier_uniform_(weight, generator=generator)
        self.weights[-1].mul_(0.1)
        first = self.weights[0].normal_(0, input_gain * len(self.centre) ** -0.5, generator=generator)
        chosen = points[torch.randint(len(points), (len(first),), generator=generator)]
        self.biases[0][:, 0] = -(first * (chosen - self.centre.T) / self.scale.T).sum(1)

    def layers(self) -> list[Layer]:
        """The weights and biases in the user's units."""
        layers = list(zip(self.weights, self.biases, strict=True))
        first = layers[0][0] / self.scale.T
        layers[0] = first, layers[0][1] - first @ self.centre
        layers[-1] = self.gain * layers[-1][0], self.gain * layers[-1][1]
        return layers

    def _activate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.training:
            return _TanhAndSlope.apply(z)
        h = tanh(z)  # Plain operations, which every mode of differentiation supports.
        return h, 1 - h * h

    def _hidden(self, layers: list[Layer], x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The last hidden layer, and the slope of tanh in each."""
        slopes = []
        for weight, bias in layers[:-1]:
            x, slope = self._activate(torch.addmm(bias, weight, x))
            slopes.append(slope)
        return x, slopes

    def forward(self, x: Tensor) -> Tensor:
        layers = self.layers()
        weight, bias = layers[-1]
        return torch.addmm(bias, weight, self._hidden(layers, x)[0])

    def gradient(self, x: Tensor) -> Tensor:
        """Compute the gradient of a network with one output."""
        layers = self.layers()
        *inner, last = self._hidden(layers, x)[1]
        gradient = (layers[-2][0].T * layers[-1][0]) @ last
        for (weight, _), slope in zip(layers[-3::-1], reversed(inner), strict=False):
            gradient = weight.T @ (gradient * slope)
        return gradient

    def with_divergence(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A vector field and its divergence."""
        layers = self.layers()
        hidden, slopes = self._hidden(layers, x)
        first, *middle, last = (weight for weight, _ in layers)
        if len(middle) == 1:  # s₂ᵀ (W₂ ∘ (W₁W₃)ᵀ) s₁: one product, whatever the dimension.
            divergence = (slopes[1] * ((middle[0] * (first @ last).T) @ slopes[0])).sum(0)
        else:
            tangents = first.T[:, :, None] * slopes[0]  # (d, width, n)
            for weight, slope in zip(middle, slopes[1:], strict=True):
                tangents = (weight @ tangents) * slope
            divergence = torch.einsum("ih,ihn->n", last, tangents)
        return torch.addmm(layers[-1][1], last, hidden), divergence

    def with_second_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u, ∇u and tr(σσᵀ∇²u) of a network u with one output."""
        layers = self.layers()
        hidden, slopes, speeds = [x], list[Tensor](), list[Tensor]()  # A unit's speed is |σᵀ∇z|², with z its input.
        tangents: list[Tensor] = []
        for index, (weight, bias) in enumerate(layers[:-1]):
            if index == 0:
                tangents = list((weight @ sigma).split(1, dim=1))
            elif index == 1:  # The first tangents are the same at every point, so they fold into the weights.
                tangents = [(weight * tangent.T) @ slopes[-1] for tangent in tangents]
            else:
                tangents = [weight @ (tangent * slopes[-1]) for tangent in tangents]
            speeds.append(sum((tangent * tangent for tangent in tangents[1:]), tangents[0] * tangents[0]))
            h, slope = self._activate(torch.addmm(bias, weight, hidden[-1]))
            hidden.append(h)
            slopes.append(slope)
        # Going back, each unit adds ∂u/∂h · tanh″ z · speed to the trace, and tanh″ = −2 h s.
        gradient, trace = layers[-1][0].T, x.new_zeros(())
        for index in reversed(range(len(slopes))):
            by_z = gradient * slopes[index]
            trace = trace - 2 * (by_z * hidden[index + 1] * speeds[index]).sum(0)
            gradient = layers[index][0].T @ by_z
        return torch.addmm(layers[-1][1], layers[-1][0], hidden[-1])[0], gradient, trace
