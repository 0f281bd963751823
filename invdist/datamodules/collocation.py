"""The points at which the fast solver imposes the constraint, in the network's whitened coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.datamodules.base import StepData
from invdist.dynamics.cloud import Cloud, remote_points
from invdist.errors import InputError
from invdist.networks.potential import PotentialNetwork
from invdist.seeds import stream
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.sde import SDE


class Points(NamedTuple):
    z: Tensor
    drift: Tensor
    divergence: Tensor
    ceiling: Tensor  # See `Cloud`.

    def take(self, index: Tensor | slice) -> "Points":
        return Points(*(part[index] for part in self))


class SidePoints(NamedTuple):
    z: Tensor
    drift: Tensor
    normal: Tensor  # Outward.
    wall: Tensor  # False on an open side.

    def take(self, index: Tensor) -> "SidePoints":
        return SidePoints(*(part[index] for part in self))


class Candidates(NamedTuple):
    inside: Points
    sides: SidePoints
    remote: Tensor  # Where the process does not go. The equation is not imposed there, but V is kept from sinking.


class Collocation(StepData):
    """A fixed pool, on which the drift is evaluated once. A batch is a random part, for the solver to choose from."""

    def __init__(self, sde: SDE, cloud: Cloud, network: PotentialNetwork, candidates: int, seed: int) -> None:
        super().__init__()
        self.candidates, self.seed = candidates, seed
        on_box, axes, sides = _on_sides(sde, cloud, stream(seed, "sides"))
        side_drift, walls = sde.drift(on_box), cloud.box.walls[axes, sides]
        layers = _in_layers(sde, cloud, on_box[walls], axes[walls], sides[walls], stream(seed, "layers"))
        x, ceiling = torch.cat([cloud.x, layers]), torch.cat([cloud.ceiling, torch.full((len(layers),), torch.inf)])
        drift, divergence = with_divergence(sde.drift, x)
        finite = (drift.sum(1) + divergence).isfinite()
        if finite.double().mean() < 0.5:
            raise InputError(
                "The drift or its derivative is NaN or infinite on most of the states that the noise reaches. "
                "Keep the system where its drift is defined with walls=True."
            )
        points = Points(network.whiten(x), drift @ network.whitening, divergence, ceiling / network.energy)
        self.points = points.take(finite)
        normals = torch.linalg.inv(network.whitening).T[axes] * (2 * sides[:, None] - 1)
        on_sides = SidePoints(network.whiten(on_box), side_drift @ network.whitening, normals, walls)
        self.sides = on_sides.take(side_drift.isfinite().all(1))
        self.remote = network.whiten(remote_points(sde, cloud, candidates // 2, stream(seed, "remote")))

    def batch(self, step: int) -> Candidates:
        generator = stream(self.seed, "candidates", step)
        inside = torch.randperm(len(self.points.z), generator=generator)[: self.candidates]
        on_sides = torch.randperm(len(self.sides.z), generator=generator)[: self.candidates // 4]
        return Candidates(self.points.take(inside), self.sides.take(on_sides), self.remote)


def _on_sides(sde: SDE, cloud: Cloud, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The cloud's points that are close to a side of its box, moved onto it, with that side's axis and end."""
    box, x = cloud.box, cloud.x
    # A variable without noise of its own takes no boundary condition.
    axes, sides = (sde.diffusion.diagonal() > 0)[:, None].expand(-1, 2).nonzero().T
    positions = torch.stack([box.lower, box.upper], 1)[axes, sides]
    gaps = (x[:, axes] - positions).abs() / cloud.walked.std(0)[axes]
    # Ranking by these keys draws without replacement, with odds that fall off with the gap.
    keys = gaps / 0.1 + torch.empty_like(gaps).exponential_(generator=generator).log()
    chosen = keys.flatten().topk(len(x) // 4, largest=False).indices
    chosen = chosen[gaps.flatten()[chosen] < 0.45]
    rows, k = chosen // len(axes), chosen % len(axes)
    return x[rows].scatter(1, axes[k, None], positions[k, None]), axes[k], sides[k]


def _in_layers(sde: SDE, cloud: Cloud, x: Tensor, axes: Tensor, sides: Tensor, generator: torch.Generator) -> Tensor:
    """Points on walls, moved inwards by about the width εD/|f·n| of the boundary layer, where that is thin."""
    rows = torch.arange(len(x))
    widths = sde.eps * sde.diffusion.diagonal()[axes] / sde.drift(x)[rows, axes].abs()
    depths = widths * 10 ** (2 * torch.rand(len(x), generator=generator, dtype=x.dtype) - 1)
    moved = x.index_put((rows, axes), depths * (1 - 2 * sides), accumulate=True)
    return moved[depths < 0.1 * cloud.walked.std(0)[axes]]
