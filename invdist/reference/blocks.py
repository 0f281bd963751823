"""Example 3's reference: V(x) = Σ V₀ over the pairs of y = B⁻¹x, with V₀ from a planar mesh (Appendix C)."""

import math

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InvdistError
from invdist.reference.by_mesh import MeshReference
from invdist.reference.grid import GridReference, grid_reference
from invdist.reference.scoring import REGION_HEIGHT, SAMPLES, Reference, by_rejection, uniform_in_ball
from invdist.seeds import stream
from invdist.systems.builders import CoupledBlocks
from invdist.systems.system import System

_CORNERS = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
_LARGEST_REGION_DIM = 10  # Above it, V ≤ 20ε holds less and less of the probability.


def block_references(built: CoupledBlocks, box: Box, eps: float) -> dict[str, Reference]:
    planar = System(built.block, [(-_reach(eps), _reach(eps))] * 2)
    # The corners of the cross sections lie far up the slopes.
    fine = _Sum(built, MeshReference(planar, eps, _reach(eps) * torch.tensor(_CORNERS, dtype=torch.float64)))
    found = {"density": fine.on(fine.samples(), "samples of its own density")}
    if built.dim > _LARGEST_REGION_DIM:
        return {"converged": found["density"], **found}
    paper = _Sum(built, grid_reference(planar, eps))
    region = "uniform points of the domain where V ≤ 20 eps"
    return {"converged": fine.on(fine.region(box), region), "paper": paper.on(paper.region(box), region), **found}


def _reach(eps: float) -> float:
    """The planar domain's half-width: V₀ is about |y|²/2, so at least 45ε there."""
    return 3 * math.sqrt(max(eps, 0.1) / 0.1)


class _Sum:
    def __init__(self, built: CoupledBlocks, planar: GridReference | MeshReference) -> None:
        self.planar, self.dim, self.mix, self.unmix = planar, built.dim, built.sigma, built.sigma.inverse()
        self.centre = planar.minimiser.repeat(built.dim // 2)

    def potential(self, x: Tensor) -> Tensor:
        return self.planar.potential((x @ self.unmix.T).reshape(-1, 2)).reshape(len(x), self.dim // 2).sum(1)

    def on(self, points: Tensor, where: str) -> Reference:
        description = f"the sum over planar blocks of {self.planar.description}, on {where}"
        return Reference(self.potential, torch.cat([(self.mix @ self.centre)[None], points]), description)

    def region(self, box: Box) -> Tensor:
        """Uniform in the paper's region, by rejection from a ball in y."""
        planar, top = self.planar, REGION_HEIGHT * self.planar.eps
        if planar.points.abs().max() > 0.98 * _reach(planar.eps):
            raise InvdistError("There is no reference: the planar grid does not hold the region that is scored.")
        # V₀ ≥ c |y − y*|² on each block's own region gives V ≥ c |y − y*|², so this ball holds all of V ≤ 20ε.
        squares = (planar.points - planar.minimiser).square().sum(1)
        radius = 1.01 * (top / (planar.values / squares)[planar.values > top / 200].min()).sqrt()

        def propose(count: int, generator: torch.Generator) -> Tensor:
            x = (self.centre + radius * uniform_in_ball(count, self.dim, generator)) @ self.mix.T
            x = x[box.contains(x)]
            return x[self.potential(x) <= top]

        return by_rejection(propose)

    def samples(self) -> Tensor:
        """The blocks are independent."""
        assert isinstance(self.planar, MeshReference)
        pairs = self.planar.density.sample(SAMPLES // 2 * self.dim // 2, stream(0, "scoring points"))
        return pairs.reshape(-1, self.dim) @ self.mix.T
