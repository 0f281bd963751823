"""References from the Fokker–Planck equation on a grid, for any system in one or two dimensions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InvdistError
from invdist.reference.cache import Arrays, cached
from invdist.reference.converged import converged_solution
from invdist.reference.mesh import Mesh
from invdist.reference.scheme import log_density
from invdist.reference.scoring import REGION_HEIGHT, Reference
from invdist.seeds import stream
from invdist.systems.system import System

_VERSION = 1  # of the numerics, for the cache
_PAPER_CELLS = 500
_MOST_POINTS = 250_000


def is_plain(system: System) -> bool:
    """Whether the noise is constant, and there are no angles and no slanted walls."""
    return system.noise is None and not system.space.has_angles and not len(system.space.cuts)


def fits_a_grid(system: System) -> bool:
    """The scheme is for one or two variables with constant, independent noise, in a plain rectangle."""
    if not is_plain(system):
        return False
    variances = system.diffusion.diagonal()
    correlations = system.diffusion / variances.outer(variances).sqrt()
    return system.dim <= 2 and bool(((correlations - torch.eye(system.dim)).abs() < 1e-12).all())


def grid_reference(
    system: System,
    eps: float,
    converged: bool = True,
    *,
    outer: Box | None = None,
    stretch: float = 0,
    height: float = 45,
) -> "GridReference":
    """The converged solution, or Appendix A's as written. Raises InvdistError, with the reason, if there is none.

    The converged one is solved inside `outer`, by default a widened domain, and finely where V ≤ `height` × ε.
    `stretch` is `Mesh`'s, for an `outer` box that is long.
    """
    box = system.box
    if box is None or not fits_a_grid(system):
        raise InvdistError(
            "A grid reference needs a domain with no angles or slanted walls, one or two variables, and constant, "
            "independent noise on each."
        )
    generator = stream(0, "cache key")
    probes = torch.cat([box.widened(factor).uniform(20_000, generator) for factor in (1, 1.5, 3.5)]).numpy()
    # Single precision, because the last bits of a drift can depend on the number of threads.
    with np.errstate(over="ignore"):
        drifts = np.nan_to_num(system.drift(probes).astype(np.float32))
    key = [_VERSION, float(eps), system.diffusion.numpy(), _bounds(box), system.graph, drifts]
    if not converged:
        arrays = cached(key, lambda: _paper_solution(system, eps, box))
        text = f"Appendix A's scheme on {_PAPER_CELLS} cells a side, with no flux through the edge of the domain"
        if missing := np.isnan(arrays["logs"]).mean():
            text += f", leaving out the {missing:.1%} of the cells where its p is not positive"
        return GridReference(arrays, eps, box, text)
    key += [box.walls.numpy(), outer and _bounds(outer), float(stretch), float(height)]
    arrays = cached(key, lambda: converged_solution(system, eps, box, outer, stretch, height))
    text = f"the grid solution extrapolated from up to {len(arrays['logs'])} cells a side"
    text += f" (its own rRMSE is below about {arrays['error']:.0e})"
    if arrays["edge"] < REGION_HEIGHT:
        text += f", on a box whose edge is only {arrays['edge']:.0f} eps up"
    return GridReference(arrays, eps, box, text)


def _bounds(box: Box) -> np.ndarray:
    return torch.stack([box.lower, box.upper]).numpy()


def _paper_solution(system: System, eps: float, box: Box) -> Arrays:
    mesh = Mesh(box.lower.numpy(), box.upper.numpy(), _PAPER_CELLS)
    coarse = replace(mesh, cells=150)
    peak = coarse.centres().reshape(-1, box.dim)[np.nanargmax(log_density(system, eps, coarse, None, positive=True))]
    return {"logs": log_density(system, eps, mesh, peak), "bounds": _bounds(box)}


class GridReference(Reference):
    """Scored on the cell centres that are in the domain and have V ≤ 20ε."""

    def __init__(self, arrays: Arrays, eps: float, box: Box, description: str) -> None:
        self.eps, self.logs = eps, arrays["logs"]
        stretch = float(arrays.get("stretch", 0))
        self.mesh = _mesh(arrays["bounds"], self.logs, stretch)
        self._layers = [(self.mesh, self.logs, 5), (self.mesh, self.logs, 1)]
        if "rough_logs" in arrays:
            self._layers.append((_mesh(arrays["rough_bounds"], arrays["rough_logs"], stretch), arrays["rough_logs"], 1))

        # The scoring points must be evenly spread, which the centres of a stretched mesh are not.
        even = Mesh(box.lower.numpy(), box.upper.numpy(), _PAPER_CELLS) if stretch else self.mesh
        centres = torch.from_numpy(even.centres()).reshape(-1, box.dim)
        logs = self._log_density(centres) if stretch else torch.from_numpy(self.logs).ravel()
        logs = logs.where(box.contains(centres), torch.nan).nan_to_num(-torch.inf)
        best = logs.argmax()
        # The minimum of V lies between the centres.
        around = Mesh(centres[best].numpy() - even.steps, centres[best].numpy() + even.steps, 101)
        nearby = torch.from_numpy(around.centres()).reshape(-1, box.dim).clamp(box.lower, box.upper)
        nearby_logs = self._log_density(nearby).nan_to_num(-torch.inf)
        self.minimiser, self._top = nearby[nearby_logs.argmax()], float(nearby_logs.max())

        scored = (logs >= logs[best] - REGION_HEIGHT).nonzero()[:, 0]
        if len(scored) > _MOST_POINTS:
            scored = scored[torch.randperm(len(scored), generator=stream(0, "scored cells"))[:_MOST_POINTS]]
            scored = torch.cat([scored, best[None]]).unique()
        super().__init__(self._height, centres[scored], description, eps * (self._top - logs[scored]))

    def _log_density(self, x: Tensor) -> Tensor:
        """Next to cells with no value, and far up the slopes, a rougher estimate stands in."""
        points = x.detach().cpu().numpy()
        result = np.full(len(points), np.nan)
        for mesh, logs, degree in self._layers:
            if (unknown := np.isnan(result)).any():
                result[unknown] = mesh.interpolate(logs, points[unknown], degree)
        return torch.from_numpy(result)

    def _height(self, x: Tensor) -> Tensor:
        return self.eps * (self._top - self._log_density(x))

    def density(self, x: Tensor) -> Tensor:
        """The normalised p, and 0 where the scheme's is not positive."""
        return (self._top - self.potential(x) / self.eps).exp().nan_to_num(0)

    def probabilities(self, label: Callable[[Tensor], Tensor], count: int = 0) -> Tensor:
        """The probability of each label 0, 1... (at least `count`) that `label` gives to (n, d) cell centres.

        It is not asked about cells whose density is below e⁻⁴⁰ of the highest.
        """
        kept = self.logs > self._top - 40
        masses = torch.from_numpy(np.exp(self.logs[kept]) * self.mesh.volumes()[kept])
        labels = torch.as_tensor(label(torch.from_numpy(self.mesh.centres()[kept]))).long()
        return labels.bincount(masses / masses.sum(), minlength=count)


def _mesh(bounds: np.ndarray, values: np.ndarray, stretch: float) -> Mesh:
    return Mesh(bounds[0], bounds[1], len(values), stretch)
