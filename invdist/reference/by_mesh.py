"""The mesh route's V as the reference for a network, in one or two variables."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from invdist.errors import FitError, InputError, InvdistError
from invdist.reference.scoring import REGION_HEIGHT, Reference
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.solvers.inputs import from_equations
from invdist.solvers.mesh.refinement import MOST_MESHES, MeshRefinement
from invdist.solvers.mesh.route import Mesh
from invdist.solvers.supervision import Session
from invdist.systems.system import System

_POINTS = {1: 4000, 2: 300}  # Along each axis, of the even lattice that is scored.


class _Unsupervised(Mesh):
    """It may be asked for while a network trains, whose supervisor must keep the signals."""

    def refine(self, meshes: MeshRefinement) -> None:
        for _ in range(MOST_MESHES):
            if not meshes.finished:
                meshes.step()


class MeshReference(Reference):
    """Scored on an even lattice of the domain, where V ≤ 20ε. Raises InvdistError, with the reason, if there is none.

    Args:
        states: Where V is wanted however high it lies.
    """

    @torch.no_grad()
    def __init__(self, system: System, eps: float, states: Tensor | None = None) -> None:
        box, self.eps = system.box, eps
        assert box is not None
        problem = replace(from_equations(system, box, "known", eps, 0), states=states)
        route = _Unsupervised(problem, Options("known", eps, 0, FastSettings(route="mesh")), Session())
        try:
            candidate = route.fit(0)
        except (FitError, InputError) as error:
            raise InvdistError(f"There is no reference on a mesh. {error}") from None
        if not (verdict := route.checks(candidate)).trusted:
            raise InvdistError(f"There is no reference on a mesh. {verdict.reasons[0]}")
        self.density = candidate.density
        ticks = (torch.arange(_POINTS[box.dim], dtype=torch.float64) + 0.5) / _POINTS[box.dim]
        x = box.lower + box.widths * torch.cartesian_prod(*[ticks] * box.dim).view(-1, box.dim)
        x = torch.cat([self.density.bottom[None], x])
        x = x[box.contains(x)]
        heights = self.density.potential(x)
        self.minimiser, self._lowest = x[heights.argmin()], float(heights.min())
        x = x[heights <= self._lowest + REGION_HEIGHT * eps]
        own = route.difference.relative
        super().__init__(self._height, x, f"the solution on a mesh (its own rRMSE is below about {own:.0e})")

    def probabilities(self, label: Callable[[Tensor], Tensor], count: int = 0) -> Tensor:
        """The probability of each label 0, 1... (at least `count`) that `label` gives to (n, d) states."""
        particles = self.density.particles
        return label(particles.x).long().bincount(particles.weights, minlength=count)

    def _height(self, x: Tensor) -> Tensor:
        return self.density.potential(x) - self._lowest
