"""One variable, where the stationary equation is solved by quadrature."""

import numpy as np
import torch

from invdist.dynamics.jumps import mean_along
from invdist.meshes.chart import Chart
from invdist.meshes.coefficients import log_volumes
from invdist.meshes.grid import Grid
from invdist.simulation.sde import SDE

GAUSS = np.polynomial.legendre.leggauss(4)
HIGHEST = 1e6  # The most that U changes within a cell. Where the model is undefined, it rises by this much.


def line_potential(sde: SDE, chart: Chart, grid: Grid, jumps: bool = False) -> np.ndarray:
    """−log P at the nodes. With no flux, p ∝ exp(∫ f/εD)/D; round a circle, the flux is what makes p periodic."""
    edges = grid.edges[0]
    halves = np.diff(edges)[:, None] / 2

    def slope(s: torch.Tensor) -> torch.Tensor:
        drift, log_variance, log_volume = _model(sde, chart, s.numpy().ravel())
        return torch.from_numpy(drift * np.exp(log_volume - log_variance)).view_as(s)

    with np.errstate(all="ignore"):
        if jumps:
            nodes = torch.from_numpy(edges)[:, None]
            means = mean_along(slope, nodes[:-1], nodes[1:])[:, 0].numpy()
        else:
            means = slope(torch.from_numpy(edges[:-1, None] + halves * (1 + GAUSS[0]))).numpy() @ GAUSS[1] / 2
        # Closer to a wall than rounding resolves, p stays the power of the distance that it is there.
        beyond = (edges - edges.clip(*chart.resolved[0].tolist()))[:, None]
        _, log_variance, log_volume = _model(sde, chart, edges)
        local = log_variance - log_volume
        if beyond.any():
            inside = _model(sde, chart, edges - beyond[:, 0] - np.sign(beyond[:, 0]))
            local += np.abs(beyond[:, 0]) * (local - inside[1] + inside[2])
        rises = -np.diff(edges) * means
    defined = np.isfinite(rises)
    outwards = np.where(np.arange(len(rises)) < np.median(np.flatnonzero(defined)), -1, 1) if defined.any() else 1
    rises = np.where(defined, rises, outwards * HIGHEST).clip(-HIGHEST, HIGHEST)
    work = np.append(0, rises.cumsum())
    start = work.argmin()  # Summed from the bottom, the high ground costs it no digits.
    work = np.concatenate([-rises[:start][::-1].cumsum()[::-1], [0], rises[start:].cumsum()])
    if grid.periodic[0]:
        return (local + work - _log_resistance(edges, work))[:-1]
    return np.nan_to_num(local + work, nan=HIGHEST, posinf=HIGHEST, neginf=HIGHEST)


def _log_resistance(edges: np.ndarray, work: np.ndarray) -> np.ndarray:
    """log ∫ exp(work) over the period that starts at each edge."""
    steps = np.abs(np.diff(work)).clip(1e-300)
    cells = np.maximum(work[1:], work[:-1]) + np.log(np.diff(edges) * -np.expm1(-steps) / steps)
    before = np.append(-np.inf, np.logaddexp.accumulate(cells))
    after = np.append(np.logaddexp.accumulate(cells[::-1])[::-1], -np.inf)
    return np.logaddexp(after, before + work[-1] - work[0])


@torch.no_grad()
def _model(sde: SDE, chart: Chart, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """f, log εD and log dx/ds."""
    s = s.clip(*chart.resolved[0].tolist())[:, None]
    x = chart.states(torch.from_numpy(s))
    return sde.drift(x)[:, 0].numpy(), (sde.eps * sde.diffusion_at(x)[:, 0, 0]).log().numpy(), log_volumes(chart, s)
