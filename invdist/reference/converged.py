"""Appendix A's scheme taken to its limit: a box whose edge does not matter, and extrapolation in the mesh size."""

from dataclasses import replace

import numpy as np

from invdist.box import Box
from invdist.errors import InvdistError
from invdist.reference.cache import Arrays
from invdist.reference.mesh import Mesh
from invdist.reference.scheme import log_density
from invdist.reference.scoring import REGION_HEIGHT
from invdist.reference.widening import widened
from invdist.systems.system import System

# Cells along each axis: for a first look, and the sequence that is extrapolated.
_SURVEY_CELLS = {1: 4000, 2: 200}
_CELLS = {1: (2000, 3000, 4500, 6750, 10125), 2: (200, 300, 450, 675, 950)}
_TARGET = 1e-4  # The sequence stops once the bound on the rRMSE, about ten times too high, is below this,
_USELESS = 1e-2  # and there is no reference if it ends above this.
# In units of ε: V on the open edges should be above the first, and must be above the second.
_EDGE_WANTED, _EDGE_NEEDED = 26, 8


def converged_solution(
    system: System, eps: float, box: Box, outer: Box | None, stretch: float, height: float
) -> Arrays:
    """log p on a fine mesh of where V ≤ `height` × ε, and roughly on all of `outer`, by default a widened `box`."""
    survey, rough, edge = _survey(system, eps, box, outer, stretch)
    mesh, logs = survey, rough
    while (smaller := _cropped(mesh, logs, height)).steps.prod() < mesh.steps.prod() / 4:
        mesh, logs = smaller, log_density(system, eps, smaller, _peak(mesh, logs), positive=True)
    peak = _peak(mesh, logs)

    solutions: list[tuple[Mesh, np.ndarray]] = []
    for cells in _CELLS[box.dim]:
        mesh = replace(smaller, cells=cells)
        solutions = [*solutions[-2:], (mesh, log_density(system, eps, mesh, peak))]
        if len(solutions) == 3:
            logs, error = _extrapolated(solutions, box)
            if error < _TARGET:
                break
    if not error < _USELESS:
        raise InvdistError(f"There is no grid reference: {mesh.cells} cells a side do not resolve the density.")
    logs -= np.log(np.nansum(np.exp(logs) * mesh.volumes()))
    return {
        "logs": logs,
        "bounds": np.stack([mesh.lower, mesh.upper]),
        "rough_logs": rough,
        "rough_bounds": np.stack([survey.lower, survey.upper]),
        "stretch": np.array(stretch),
        "error": np.array(error),
        "edge": np.array(edge),
    }


def _survey(system: System, eps: float, box: Box, outer: Box | None, stretch: float) -> tuple[Mesh, np.ndarray, float]:
    """A rough solution on a wide box, and the lowest V / ε on its open edges."""
    best = None
    for _ in range(1 if outer else 3):
        box = outer or widened(system, box)
        mesh = Mesh(box.lower.numpy(), box.upper.numpy(), _SURVEY_CELLS[box.dim], stretch)
        logs = log_density(system, eps, mesh, None, positive=True)
        heights = np.nan_to_num(np.nanmax(logs) - logs, nan=np.inf, posinf=np.inf)
        sides = (~box.walls).nonzero().tolist()
        edge = min((heights.take(-side, axis).min() for axis, side in sides), default=np.inf)
        if best is not None and edge < best[2] + 1:
            break
        best = mesh, logs, edge
        if edge > _EDGE_WANTED:
            break
    if best is None or (outer is None and best[2] < _EDGE_NEEDED):
        raise InvdistError("There is no grid reference: much of the probability lies far outside the domain.")
    return best


def _peak(mesh: Mesh, logs: np.ndarray) -> np.ndarray:
    return mesh.centres().reshape(-1, mesh.dim)[np.nanargmax(logs)]


def _cropped(mesh: Mesh, logs: np.ndarray, height: float) -> Mesh:
    """The cells are better spent where the probability is: walls this high up change nothing in the scored region."""
    kept = np.argwhere(logs >= np.nanmax(logs) - height)
    ends = np.stack([kept.min(0) - 2.5, kept.max(0) + 3.5], 1).clip(0, mesh.cells)
    lower, upper = np.stack([mesh.coordinate(axis, positions) for axis, positions in enumerate(ends)], 1)
    return replace(mesh, lower=lower, upper=upper)


def _extrapolated(solutions: list[tuple[Mesh, np.ndarray]], box: Box) -> tuple[np.ndarray, float]:
    """Richardson's extrapolation, removing the h² and h⁴ terms. The size of the latter bounds the rRMSE left."""
    mesh, fine = solutions[-1]
    coarse, middle = (other.resample(logs, mesh) for other, logs in solutions[:2])
    n0, n1, n2 = (other.cells**2 for other, _ in solutions)
    before = middle + (middle - coarse) * n0 / (n1 - n0)
    second = fine + (fine - middle) * n1 / (n2 - n1)
    third = second + (second - before) * n0 / (n2 - n0)
    # Far up the slopes the coarser meshes fail, and the finer ones stand alone.
    uncertainty = np.abs(fine - middle)
    logs = np.where(uncertainty < 1, second, fine)
    smooth = np.abs(third - second) < np.minimum(uncertainty + 1e-3, 0.3)
    logs, uncertainty = np.where(smooth, third, logs), np.where(smooth, np.abs(third - second), uncertainty)

    centres = mesh.centres()
    inside = ((centres >= box.lower.numpy()) & (centres <= box.upper.numpy())).all(-1) & np.isfinite(logs)
    if not inside.any():
        raise InvdistError("There is no grid reference: the probability lies outside the domain.")
    heights = logs[inside].max() - logs
    scored = inside & (heights <= REGION_HEIGHT)
    weights = mesh.volumes()[scored]
    return logs, float(
        np.sqrt(weights @ np.nan_to_num(uncertainty[scored], nan=1) ** 2 / (weights @ heights[scored] ** 2))
    )
