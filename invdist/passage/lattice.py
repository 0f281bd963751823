"""A process with constant noise as a Markov chain on an even lattice, by Scharfetter and Gummel's scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu
from scipy.special import exprel
from torch import Tensor

from invdist.box import Box
from invdist.passage.chain import stationary

STEEPEST = 100.0  # The most that log p changes in one step, which keeps every node within reach.


@dataclass(frozen=True, eq=False)
class Lattice:
    """So many nodes a side, in the coordinates x @ whitening, in which D is the identity."""

    whitening: Tensor
    lower: Tensor
    spacing: Tensor
    side: int

    @classmethod
    def over(cls, box: Box, diffusion: Tensor, side: int) -> "Lattice":
        whitening = torch.linalg.inv(torch.linalg.cholesky(diffusion)).T
        radius = box.widths / 2 @ whitening.abs()
        return cls(whitening, box.centre @ whitening - radius, 2 * radius / (side - 1), side)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.side,) * len(self.lower)

    @cached_property
    def nodes(self) -> Tensor:
        places = torch.from_numpy(np.indices(self.shape).reshape(len(self.lower), -1).T)
        return (self.lower + self.spacing * places) @ torch.linalg.inv(self.whitening)

    def places(self, x: Tensor) -> np.ndarray:
        """(d, n): where the states lie, counted in nodes."""
        return ((x @ self.whitening - self.lower) / self.spacing).numpy().T

    def rates(
        self, active: np.ndarray, drift: Callable[[Tensor], Tensor], eps: float, log_weights: np.ndarray | None = None
    ) -> sparse.csr_array:
        """Between active neighbours, over ε, with a row for each source. The drift gains εD∇ `log_weights`."""
        number, rates = np.arange(len(active)).reshape(self.shape), sparse.csr_array((len(active),) * 2)
        for axis, step in enumerate(self.spacing.tolist()):
            behind, ahead = np.delete(number, -1, axis).ravel(), np.delete(number, 0, axis).ravel()
            behind, ahead = (end[active[behind] & active[ahead]] for end in (behind, ahead))
            speed = (drift((self.nodes[behind] + self.nodes[ahead]) / 2) @ self.whitening)[:, axis].numpy()
            peclet = speed * step / eps + (0 if log_weights is None else log_weights[ahead] - log_weights[behind])
            values = 1 / exprel(np.hstack([-peclet, peclet]).clip(-STEEPEST, STEEPEST)) / step**2
            rates += sparse.csr_array((values, (np.hstack([behind, ahead]), np.hstack([ahead, behind]))), rates.shape)
        return rates

    def interpolated(self, values: np.ndarray, active: np.ndarray, x: Tensor) -> Tensor:
        """(n, k) at the states, from (nodes, k). A node that is not active takes the values of the nearest that is."""
        nearest = tuple(distance_transform_edt(~active.reshape(self.shape), return_indices=True)[1])
        tables, places = (column.reshape(self.shape)[nearest] for column in values.T), self.places(x)
        return torch.from_numpy(np.stack([map_coordinates(t, places, order=1, mode="nearest") for t in tables], 1))


def absorbing(rates: sparse.csr_array, free: np.ndarray) -> SuperLU:
    """The factors of minus the generator on the free nodes. Pivots on the diagonal keep the smallest entries exact."""
    matrix = sparse.diags_array(rates[free].sum(1)) - rates[free][:, free]
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def stationary_masses(rates: sparse.csr_array) -> np.ndarray:
    """Of a connected chain, up to a factor.

    One node is held in each trap, since the slow exchange between traps would be lost in rounding. The excursions from
    those few give the rates between them.
    """
    downhill = (rates - 0.9999 * rates.T) > 0  # Where there is no drift, both ways count.
    labels, (sources, targets) = connected_components(downhill, connection="strong")[1], downhill.nonzero()
    classes, first = np.unique(labels, return_index=True)
    held = first[~np.isin(classes, labels[sources][labels[sources] != labels[targets]])]
    free = ~np.isin(np.arange(len(labels)), held)
    times = absorbing(rates, free).solve(rates[held][:, free].T.toarray(), "T").clip(0)
    between = times.T @ rates[free][:, held] + rates[held][:, held].toarray()
    masses = np.empty(len(labels))
    masses[held] = stationary(torch.from_numpy(between * (1 - np.eye(len(held))))).numpy()
    masses[free] = times @ masses[held]
    return masses
