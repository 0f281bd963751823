"""The finite-difference scheme of the paper's Appendix A: centred fluxes between cells, and none through the edge."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import exprel, logsumexp

from invdist.errors import InvdistError
from invdist.reference.mesh import EvenMesh
from invdist.systems.system import System

_REFINEMENTS = 12
_WEIGHT_TOLERANCE = 1e-6  # on the density at each attractor


def log_density(
    system: System, eps: float, mesh: EvenMesh, peak: np.ndarray | None, positive: bool = False
) -> np.ndarray:
    """log p at the cell centres, NaN where the scheme's p is not positive. `peak` is a point where p is large.

    With `positive` the fluxes are Scharfetter and Gummel's, which are less accurate but work on any mesh.
    """
    index = np.arange(mesh.cells**mesh.dim).reshape(mesh.shape)
    faces = []
    for axis, variance in enumerate(eps * system.diffusion.diagonal().numpy()):
        midpoints, areas, distances = mesh.faces(axis)
        drift = system.drift(midpoints)[:, axis]
        behind, ahead = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        faces.append((behind, ahead, drift * distances / variance, variance * areas / distances))
    behind, ahead, peclet, rate = (np.concatenate(part) for part in zip(*faces, strict=True))
    if not np.isfinite(peclet).all():
        raise InvdistError("There is no grid reference: the drift is not finite on the whole mesh.")
    # The flux through a face is rate × (forward × p[behind] − backward × p[ahead]).
    forward, backward = (1 / exprel(-peclet), 1 / exprel(peclet)) if positive else (1 + peclet / 2, 1 - peclet / 2)
    with np.errstate(all="ignore"):
        if mesh.dim == 1:
            # No flux at the edge means none anywhere. In logarithms, no barrier is too high.
            ratios = forward / backward
            logs = np.append(0, np.cumsum(peclet if positive else np.log(np.abs(ratios))))
            signs = np.append(1, np.cumprod(np.where(ratios < 0, -1, 1)))
            logs -= logsumexp(logs, b=signs * mesh.volumes(), return_sign=True)[0]
            return np.where(signs == signs[logs.argmax()], logs, np.nan)
        attractors = _attractors(behind, ahead, peclet)
        equations = (behind, ahead, rate * forward, rate * backward)
        if peak is None:
            # Wherever the pin is, the density that comes out is largest in a well.
            pin = int(np.abs(_solve(*equations, int(attractors.argmax()))[0]).argmax())
        else:
            pin = int(index[tuple(int(mesh.position(axis, peak[axis])) for axis in range(mesh.dim))])
        density, change = _solve(*equations, pin)
        _check_weights(density, change, attractors)
        density /= density @ mesh.volumes().ravel()
        return np.log(np.where(density > 0, density, np.nan)).reshape(mesh.shape)


def _solve(
    behind: np.ndarray, ahead: np.ndarray, forward: np.ndarray, backward: np.ndarray, pin: int
) -> tuple[np.ndarray, np.ndarray]:
    """The density that is 1 in the pinned cell, and the last correction made to it."""
    count, cells = len(behind), ahead.max() + 1
    places = (np.tile(np.arange(count), 2), np.concatenate([behind, ahead]))
    flux = sparse.csr_array((np.concatenate([forward, -backward]), places), (count, cells))
    outflow = sparse.csr_array((np.repeat([1.0, -1.0], count), places[::-1]), (cells, count))
    # The equations sum to zero, so adding p[pin] = 1 to one of them imposes both.
    strength = np.abs(forward).mean()
    matrix = (outflow @ flux + sparse.csr_array(([strength], ([pin], [pin])), (cells, cells))).tocsc()
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise _lost_weights() from None
    density = change = np.zeros(cells)
    for _ in range(_REFINEMENTS):
        # Rounding in the matrix acts as a leak, which competes with the tiny flow over a barrier. A residual taken
        # flux by flux has no such leak, so refining with it restores the wells' weights, or shows that it cannot.
        residual = -(outflow @ (flux @ density))
        residual[pin] += strength * (1 - density[pin])
        change = factors.solve(residual)
        density = density + change
        if np.quantile(np.abs(change) / (np.abs(density) + 1e-300), 0.9999) < 1e-9:
            break
    return density, change


def _attractors(behind: np.ndarray, ahead: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """A label from 1 for each group of cells that the drift never leaves, and 0 for the other cells."""
    sources = np.concatenate([behind[drift >= 0], ahead[drift <= 0]])
    targets = np.concatenate([ahead[drift >= 0], behind[drift <= 0]])
    graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), (ahead.max() + 1,) * 2)
    _, labels = connected_components(graph, connection="strong")
    left = labels[sources][labels[sources] != labels[targets]]
    return np.where(np.isin(labels, left), 0, labels + 1)


def _check_weights(density: np.ndarray, change: np.ndarray, attractors: np.ndarray) -> None:
    cells = attractors > 0
    labels = np.unique(attractors[cells], return_inverse=True)[1]
    weights, changes = (np.bincount(labels, np.abs(values[cells])) for values in (density, change))
    if not (changes < _WEIGHT_TOLERANCE * weights).all():
        raise _lost_weights()


def _lost_weights() -> InvdistError:
    return InvdistError(
        "There is no grid reference: at this eps the barriers are so high that rounding loses the wells' weights."
    )
