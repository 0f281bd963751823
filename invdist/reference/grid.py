"""The paper's own reference: the scheme of its Appendix A, in one or two variables."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InvdistError
from invdist.reference.cache import Arrays, cached
from invdist.reference.mesh import EvenMesh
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


def grid_reference(system: System, eps: float) -> "GridReference":
    """Appendix A's solution as written. Raises InvdistError, with the reason, if there is none."""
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
    arrays = cached(key, lambda: _paper_solution(system, eps, box))
    text = f"Appendix A's scheme on {_PAPER_CELLS} cells a side, with no flux through the edge of the domain"
    if missing := np.isnan(arrays["logs"]).mean():
        text += f", leaving out the {missing:.1%} of the cells where its p is not positive"
    return GridReference(arrays, eps, box, text)


def _bounds(box: Box) -> np.ndarray:
    return torch.stack([box.lower, box.upper]).numpy()


def _paper_solution(system: System, eps: float, box: Box) -> Arrays:
    mesh = EvenMesh(box.lower.numpy(), box.upper.numpy(), _PAPER_CELLS)
    coarse = replace(mesh, cells=150)
    peak = coarse.centres().reshape(-1, box.dim)[np.nanargmax(log_density(system, eps, coarse, None, positive=True))]
    return {"logs": log_density(system, eps, mesh, peak), "bounds": _bounds(box)}


class GridReference(Reference):
    """Scored on the cell centres that are in the domain and have V ≤ 20ε."""

    def __init__(self, arrays: Arrays, eps: float, box: Box, description: str) -> None:
        self.eps, self.logs = eps, arrays["logs"]
        self.mesh = EvenMesh(arrays["bounds"][0], arrays["bounds"][1], len(self.logs))
        centres, logs = torch.from_numpy(self.mesh.centres()).reshape(-1, box.dim), torch.from_numpy(self.logs).ravel()
        logs = logs.where(box.contains(centres), torch.nan).nan_to_num(-torch.inf)
        best = logs.argmax()
        # The minimum of V lies between the centres.
        around = EvenMesh(centres[best].numpy() - self.mesh.steps, centres[best].numpy() + self.mesh.steps, 101)
        nearby = torch.from_numpy(around.centres()).reshape(-1, box.dim).clamp(box.lower, box.upper)
        nearby_logs = self._log_density(nearby).nan_to_num(-torch.inf)
        self.minimiser, self._top = nearby[nearby_logs.argmax()], float(nearby_logs.max())

        scored = (logs >= logs[best] - REGION_HEIGHT).nonzero()[:, 0]
        if len(scored) > _MOST_POINTS:
            scored = scored[torch.randperm(len(scored), generator=stream(0, "scored cells"))[:_MOST_POINTS]]
            scored = torch.cat([scored, best[None]]).unique()
        super().__init__(self._height, centres[scored], description, eps * (self._top - logs[scored]))

    def _log_density(self, x: Tensor) -> Tensor:
        """Next to cells with no value, a linear interpolant stands in."""
        points = x.detach().cpu().numpy()
        result = np.full(len(points), np.nan)
        for degree in (5, 1):
            if (unknown := np.isnan(result)).any():
                result[unknown] = self.mesh.interpolate(self.logs, points[unknown], degree)
        return torch.from_numpy(result)

    def _height(self, x: Tensor) -> Tensor:
        return self.eps * (self._top - self._log_density(x))

    def density(self, x: Tensor) -> Tensor:
        """The normalised p, and 0 where the scheme's is not positive."""
        return (self._top - self.potential(x) / self.eps).exp().nan_to_num(0)
