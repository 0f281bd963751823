"""The points at which the fast solver imposes the constraint, in the network's whitened coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.datamodules.base import StepData
from invdist.dynamics.collocation_points import CollocationPoints, remote_points
from invdist.dynamics.faces import HAIR, Faces, quiet_faces, variance_across
from invdist.errors import InputError
from invdist.networks.potential import PotentialNetwork
from invdist.seeds import stream
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.sde import SDE

LAYER_SHARE = 6  # One point in so many lies in the layers of the walls at which the noise vanishes.


class Points(NamedTuple):
    z: Tensor
    drift: Tensor  # f̃ = f − ε div D
    divergence: Tensor  # div f̃
    ceiling: Tensor  # See `CollocationPoints`.
    diffusion: Tensor | None = None  # (n, d, d), where D depends on the state,
    diffusion_divergence: Tensor | None = None  # and div D.

    def take(self, index: Tensor | slice) -> "Points":
        return Points._make(None if part is None else part[index] for part in self)


class SidePoints(NamedTuple):
    z: Tensor
    drift: Tensor
    normal: Tensor  # Outward.
    wall: Tensor  # False on an open side.
    diffusion: Tensor | None = None
    diffusion_divergence: Tensor | None = None

    def take(self, index: Tensor) -> "SidePoints":
        return SidePoints._make(None if part is None else part[index] for part in self)


class Candidates(NamedTuple):
    inside: Points
    sides: SidePoints
    remote: Tensor  # Where the process does not go. The equation is not imposed there, but V is kept from sinking.


class Collocation(StepData):
    """A fixed pool, on which the drift is evaluated once. A batch is a random part, for the solver to choose from."""

    def __init__(
        self, sde: SDE, collocation: CollocationPoints, network: PotentialNetwork, candidates: int, seed: int
    ) -> None:
        super().__init__()
        self.candidates, self.seed = candidates, seed
        on_box, normals, walls = _on_sides(sde, collocation, stream(seed, "sides"))
        generator = stream(seed, "layers")
        layers = torch.cat(
            [
                _in_layers(sde, collocation, on_box[walls], normals[walls], generator),
                *_in_quiet_layers(sde, collocation, generator),
            ]
        )
        x, ceiling = (
            torch.cat([collocation.x, layers]),
            torch.cat([collocation.ceiling, torch.full((len(layers),), torch.inf)]),
        )
        self.points = _inside_points(sde, collocation, network, x, ceiling)
        self.sides = _side_points(sde, collocation, network, on_box, normals, walls)
        self.remote = network.whiten(remote_points(sde, collocation, candidates // 2, stream(seed, "remote")))

    def batch(self, step: int) -> Candidates:
        generator = stream(self.seed, "candidates", step)
        inside = torch.randperm(len(self.points.z), generator=generator)[: self.candidates]
        on_sides = torch.randperm(len(self.sides.z), generator=generator)[: self.candidates // 4]
        return Candidates(self.points.take(inside), self.sides.take(on_sides), self.remote)


def _inside_points(
    sde: SDE, collocation: CollocationPoints, network: PotentialNetwork, x: Tensor, ceiling: Tensor
) -> Points:
    drift, divergence = with_divergence(sde.flux_drift, x)
    finite = (drift.sum(1) + divergence).isfinite()
    if finite.double().mean() < 0.5:
        what = "The drift or its derivative" if sde.noise is None else "The drift, the noise or a derivative of them"
        raise InputError(
            f"{what} is NaN or infinite on most of the states that the noise reaches. "
            "Keep the system where its drift is defined with walls=True."
        )
    points = Points(network.whiten(x), drift @ network.whitening, divergence, ceiling / network.energy)
    if sde.noise is None:
        return points.take(finite)
    local, slope = _noise_on(sde, network, x, drift)
    return points._replace(diffusion=local, diffusion_divergence=slope).take(
        finite & _clear_of_walls(sde, collocation, x)
    )


def _noise_on(sde: SDE, network: PotentialNetwork, x: Tensor, flux_drift: Tensor) -> tuple[Tensor, Tensor]:
    """D and div D, whitened."""
    divergence = (sde.drift(x) - flux_drift) / sde.eps
    return network.whiten_diffusion(sde.diffusion_at(x)), network.energy * divergence @ network.whitening


def _clear_of_walls(sde: SDE, collocation: CollocationPoints, x: Tensor) -> Tensor:
    walls = Faces.walls_of(sde.region, centre_and_spread(collocation.walked, sde.region.periods)[1])
    return (walls.distances(x) > HAIR / 2).all(1)


def _side_points(
    sde: SDE, collocation: CollocationPoints, network: PotentialNetwork, x: Tensor, normals: Tensor, walls: Tensor
) -> SidePoints:
    whitened_normals = normals @ torch.linalg.inv(network.whitening).T
    if sde.noise is None or not len(x):
        drift = sde.drift(x)
        sides = SidePoints(network.whiten(x), drift @ network.whitening, whitened_normals, walls)
        return sides.take(drift.isfinite().all(1))
    spread = centre_and_spread(collocation.walked, collocation.box.periods)[1]
    hair = HAIR * normals * spread**2 / (normals * spread).norm(dim=1, keepdim=True)
    x = x - hair
    variance = variance_across(sde, x, normals)
    if sde.dim > 1:
        # Where D vanishes like the square of the distance, the wall is infinitely far away in the distance's
        # logarithm. The flux through it then vanishes only on average, and it is an open side in all but name.
        walls = walls & (variance_across(sde, x - hair, normals) < 3 * variance)
    drift = sde.flux_drift(x)
    sides = SidePoints(
        network.whiten(x), drift @ network.whitening, whitened_normals, walls, *_noise_on(sde, network, x, drift)
    )
    return sides.take(drift.isfinite().all(1) & (variance > 0) & _clear_of_walls(sde, collocation, x))


def _on_sides(sde: SDE, collocation: CollocationPoints, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The sample's points that are close to a side of its box, moved onto it; their normals; and which are walls."""
    box, x, spread = collocation.box, collocation.x, centre_and_spread(collocation.walked, collocation.box.periods)[1]
    # A variable without noise of its own takes no boundary condition, and an angle has no sides.
    axes, sides = ((sde.diffusion.diagonal() > 0) & ~box.periodic)[:, None].expand(-1, 2).nonzero().T
    positions = torch.stack([box.lower, box.upper], 1)[axes, sides]
    rows, k = _close_ones((x[:, axes] - positions).abs() / spread[axes], generator)
    on_box = x[rows].scatter(1, axes[k, None], positions[k, None])
    normals = torch.eye(box.dim, dtype=x.dtype)[axes[k]] * (2 * sides[k, None] - 1)
    walls = box.walls[axes[k], sides[k]]
    if not len(box.cuts):
        return on_box, normals, walls
    cuts = Faces.of(box.cuts, spread)
    rows, k = _close_ones(cuts.distances(x), generator)
    on_box, normals = torch.cat([on_box, cuts.placed(x[rows], k, 0.0)]), torch.cat([normals, -cuts.rows[k, :-1]])
    walls = torch.cat([walls, torch.ones(len(k), dtype=torch.bool)])
    kept = box.contains(on_box) & (((normals @ sde.diffusion) * normals).sum(1) > 0)
    return on_box[kept], normals[kept], walls[kept]


def _close_ones(gaps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Pairs of a point and a side, from their (n, sides) gaps in standard deviations."""
    # Ranking by these keys draws without replacement, with odds that fall off with the gap.
    keys = gaps / 0.1 + torch.empty_like(gaps).exponential_(generator=generator).log()
    chosen = keys.flatten().topk(min(len(gaps) // 4, gaps.numel()), largest=False).indices
    chosen = chosen[gaps.flatten()[chosen] < 0.45]
    return chosen // max(gaps.shape[1], 1), chosen % max(gaps.shape[1], 1)


def _in_layers(
    sde: SDE, collocation: CollocationPoints, x: Tensor, normals: Tensor, generator: torch.Generator
) -> Tensor:
    """Points on walls, moved inwards by about the width εD/|f·n| of the boundary layer, where that is thin."""
    if not len(x):
        return x
    spread = centre_and_spread(collocation.walked, collocation.box.periods)[1]
    widths = sde.eps * variance_across(sde, x, normals) / (sde.drift(x) * normals).sum(1).abs()
    depths = widths * 10 ** (2 * torch.rand(len(x), generator=generator, dtype=x.dtype) - 1)
    across = normals * spread**2
    moved = x - depths[:, None] * (across / (across * normals).sum(1, keepdim=True))
    return moved[(depths < 0.1 * (normals * spread).norm(dim=1)) & collocation.box.contains(moved)]


def _in_quiet_layers(sde: SDE, collocation: CollocationPoints, generator: torch.Generator) -> list[Tensor]:
    """Points at every scale of distance from the walls at which the noise vanishes, and V has its logarithm."""
    faces = quiet_faces(sde, collocation.walked)
    if not len(faces.rows):
        return []
    rows, k = (
        part[: len(collocation.x) // LAYER_SHARE] for part in _close_ones(faces.distances(collocation.x), generator)
    )
    shrunk = HAIR ** torch.rand(len(rows), generator=generator, dtype=torch.float64).square()
    x = faces.placed(collocation.x[rows], k, faces.distances(collocation.x[rows]).gather(1, k[:, None])[:, 0] * shrunk)
    return [x[collocation.box.contains(x)]]
