"""An SDE in the coordinates of a chart, where the flux of the density P = p |dx/ds| is f P − e ∇P."""

from typing import NamedTuple

import numpy as np
import torch

from invdist.dynamics.jumps import mean_along
from invdist.meshes.chart import Chart
from invdist.simulation.sde import SDE


class Coefficients(NamedTuple):
    drift: np.ndarray  # f, (n, d)
    diffusion: np.ndarray  # e, (n, d, d), with ε in it

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.drift).all(1) & np.isfinite(self.diffusion).all((1, 2))

    def at(self, rows: np.ndarray) -> "Coefficients":
        return Coefficients(self.drift[rows], self.diffusion[rows])


@torch.no_grad()
def coefficients(sde: SDE, chart: Chart, s: np.ndarray) -> Coefficients:
    """Evaluate f and e at (n, d) coordinates. Closer to a wall than rounding resolves, they stay constant."""
    limits = chart.resolved
    if sde.noise is not None:  # The slope of a square root is infinite on the wall itself.
        limits = limits + torch.tensor([1e-12, -1e-12]) * torch.from_numpy(np.ptp(s, axis=0))[:, None]
    x = chart.states(torch.from_numpy(s).clamp(*limits.T))
    drift, diffusion = sde.flux_drift(x), sde.eps * sde.diffusion_at(x)
    if len(chart.walls):
        with torch.enable_grad():
            coordinates, log_volume = chart.coordinates_and_volume(x.requires_grad_())
            outputs = [*coordinates.sum(0), log_volume.sum() + 0 * x.sum()]
            *rows, spreading = (torch.autograd.grad(output, x, retain_graph=True)[0] for output in outputs)
        slopes = torch.stack(rows, 1)
        drift = (slopes * (drift + (diffusion * spreading[:, None]).sum(2))[:, None]).sum(2)
        diffusion = slopes @ diffusion @ slopes.mT
    return Coefficients(drift.numpy(), diffusion.numpy())


def mean_drift(sde: SDE, chart: Chart, s: np.ndarray, extents: np.ndarray, axis: int) -> np.ndarray:
    """Average one component of a drift that jumps over boxes around (n, d) coordinates, along two diagonals of each.

    Unlike its value at a point, that follows a jump which moves by less than a cell.
    """

    def drift(s: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(coefficients(sde, chart, s.clamp(*chart.ends.T).numpy()).drift[:, [axis]])

    diagonals = (extents / 2, extents / 2 * np.where(np.arange(s.shape[1]) == axis, -1, 1))
    means = [mean_along(drift, torch.from_numpy(s - half), torch.from_numpy(s + half)) for half in diagonals]
    return (means[0] + means[1])[:, 0].numpy() / 2


def log_volumes(chart: Chart, s: np.ndarray) -> np.ndarray:
    """log |dx/ds| at (n, d) coordinates, however close to a wall."""
    near = torch.from_numpy(s).clamp(*chart.resolved.T)
    beyond = (torch.from_numpy(s) - near).abs().sum(1)
    return (chart.coordinates_and_volume(chart.states(near))[1] - beyond).numpy()
