"""Carry values, slopes and a second-order operator through SiLU layers, with the backward pass written out.

A jet is (m + 2, n, width): the values at n points, their slopes along m directions sₖ, and b·∇ − Σ (sₖ·∇)² applied to
them. On the small batches of a training step, autograd's bookkeeping would take longer than the arithmetic.
"""

from typing import Any

import torch
from torch import Tensor


def affine(jet: Tensor, matrix: Tensor) -> Tensor:
    """Map a jet by a matrix whose last row is its bias, which only the values get."""
    mapped = jet @ matrix[:-1]
    mapped[0] += matrix[-1]
    return mapped


class ThroughLayers(torch.autograd.Function):
    """The jet of the outputs, from that of the inputs. The last matrix reads the inputs and the last hidden layer."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, *matrices: Tensor) -> Tensor:
        jet, ctx.kept = inputs, []
        for matrix in matrices[:-1]:
            before = affine(jet, matrix)
            a, tangents = before[0], before[1:-1]
            gate = a.sigmoid()
            bell, tilt, steep = gate * (1 - gate), 1 - 2 * gate, torch.linalg.vecdot(tangents, tangents, dim=0)
            slope, curvature = torch.addcmul(gate, a, bell), bell * (2 + a * tilt)
            third = tilt * curvature + bell * (tilt - 2 * a * bell)
            ctx.kept.append((jet, before, slope, curvature, third * steep))
            jet = before * slope
            torch.mul(a, gate, out=jet[0])
            jet[-1].addcmul_(curvature, steep, value=-1)
        ctx.features = torch.cat([inputs, jet], 2)
        ctx.save_for_backward(*matrices)
        return affine(ctx.features, matrices[-1])

    @staticmethod
    def backward(ctx: Any, by_after: Tensor) -> tuple[Tensor | None, ...]:
        def by_matrix(jet: Tensor, by_mapped: Tensor) -> Tensor:
            return torch.cat([jet.flatten(0, 1).T @ by_mapped.flatten(0, 1), by_mapped[0].sum(0, keepdim=True)])

        by_before, gradients = by_after, [by_matrix(ctx.features, by_after)]
        for (jet, before, slope, curvature, change), above in zip(
            ctx.kept[::-1], ctx.saved_tensors[:0:-1], strict=True
        ):
            by_after = by_before @ above[-1 - before.shape[2] : -1].T
            by_before = by_after * slope
            by_before[0].addcmul_(curvature, torch.linalg.vecdot(by_after[1:], before[1:], dim=0))
            by_before[0].addcmul_(change, by_after[-1], value=-1)
            by_before[1:-1].addcmul_(before[1:-1], curvature * by_after[-1], value=-2)
            gradients.append(by_matrix(jet, by_before))
        return None, *gradients[::-1]
