"""A diffusion as jumps between the nodes of a grid, by Scharfetter and Gummel's scheme.

Along an edge of length h, with drift f and diffusion e, the flux is (e/h) (B(−fh/e) p₁ − B(fh/e) p₂), where
B(z) = z/(exp z − 1). The rates are positive on any grid. They leave out the noise's correlations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.special import exprel
from torch import Tensor

from invdist.box import Box
from invdist.markov.generator import FLOOR, Generator
from invdist.meshes.grid import Grid

STEEPEST = 60.0  # The most that log p falls from one node to the next, which keeps every node within reach.
# From an axis, and the nodes at the two ends of its edges, to the drift along each edge and its diffusion.
OnEdges = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | float]]


def scharfetter_gummel(grid: Grid, active: np.ndarray, on_edges: OnEdges) -> Generator:
    """Build the generator on the `active` nodes, which are numbered in their order."""
    number, jumps = np.cumsum(active) - 1, []
    for axis in range(grid.dim):
        ahead = grid.along(axis, 1)
        behind = np.flatnonzero(active & (ahead >= 0) & active[ahead])
        ahead, places, widths = ahead[behind], grid.indices[axis], grid.widths(axis)
        drift, diffusion = on_edges(axis, behind, ahead)
        speed = np.maximum(diffusion / grid.offsets(axis, 1)[places[behind]], np.abs(drift) / STEEPEST + FLOOR)
        jumps.append((number[behind], number[ahead], speed / exprel(-drift / speed) / widths[places[behind]]))
        jumps.append((number[ahead], number[behind], speed / exprel(drift / speed) / widths[places[ahead]]))
    sources, targets, rates = map(np.hstack, zip(*jumps, strict=True))
    return Generator.of(sources, targets, rates, int(active.sum()))


@dataclass(frozen=True, eq=False)
class Lattice:
    """An even grid in the coordinates x @ whitening, in which a constant D is the identity."""

    whitening: Tensor
    grid: Grid

    @classmethod
    def over(cls, box: Box, diffusion: Tensor, side: int) -> "Lattice":
        whitening = torch.linalg.inv(torch.linalg.cholesky(diffusion)).T
        centre, radius = (box.centre @ whitening).numpy(), (box.widths / 2 @ whitening.abs()).numpy()
        return cls(whitening, Grid(tuple(np.linspace(centre - radius, centre + radius, side).T), (False,) * box.dim))

    @property
    def spacing(self) -> np.ndarray:
        return np.array([nodes[1] - nodes[0] for nodes in self.grid.axes])

    @cached_property
    def nodes(self) -> Tensor:
        """(nodes, d), as states."""
        return torch.from_numpy(self.grid.points) @ torch.linalg.inv(self.whitening)

    def generator(
        self, active: np.ndarray, drift: Callable[[Tensor], Tensor], eps: float, log_weights: np.ndarray | None = None
    ) -> Generator:
        """Build the generator on the active nodes, for the drift plus εD∇ `log_weights`."""

        def on_edges(axis: int, behind: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, float]:
            speed = (drift((self.nodes[behind] + self.nodes[ahead]) / 2) @ self.whitening)[:, axis].numpy()
            rise = 0 if log_weights is None else log_weights[ahead] - log_weights[behind]
            return speed + eps * rise / self.spacing[axis], eps

        return scharfetter_gummel(self.grid, active, on_edges)

    def interpolated(self, values: np.ndarray, active: np.ndarray, x: Tensor) -> Tensor:
        """Interpolate (active nodes, k) values at the states. Other nodes take those of the nearest active one."""
        shape, places = self.grid.shape, ((x @ self.whitening).numpy() - self.grid.bounds[:, 0]) / self.spacing
        nearest = tuple(distance_transform_edt(~active.reshape(shape), return_indices=True)[1])
        rows = (np.cumsum(active) - 1).reshape(shape)[nearest]
        return torch.from_numpy(
            np.stack([map_coordinates(v[rows], places.T, order=1, mode="nearest") for v in values.T], 1)
        )
