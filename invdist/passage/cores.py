"""The wells' cores, in which passages end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from invdist.density.normalised import Particles
from invdist.markov.generator import NOWHERE
from invdist.sampling.resampling import evenly_weighted
from invdist.seeds import stream
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import Basins

DRAWS = 2**14  # They weigh a well to about 1%, which is below the error of counting passages.
KEPT = 512  # States of each well, for walkers to start from.


@dataclass(frozen=True, eq=False)
class Cores:
    """A well's core is its lowest part, up to the level below which it holds about half of its probability.

    The height is V. Splitting, which must not rely on V, measures it along the paths out of the well.

    Attributes:
        candidates: Gives the one well in whose core each of (n, d) states could lie, or NOWHERE.
        height: Gives the heights of states in such wells.
        levels: (wells,): the top of each core.
    """

    candidates: Callable[[Tensor], Tensor]
    height: Callable[[Tensor, Tensor], Tensor]
    levels: Tensor

    def __len__(self) -> int:
        return len(self.levels)

    def __call__(self, x: Tensor, besides: Tensor | int = NOWHERE, margins: Tensor | float = 0.0) -> Tensor:
        """Find the core that each state lies in, or NOWHERE; which is also the answer for the core of `besides`.

        `margins` raise the cores' levels.
        """
        wells = self.candidates(x)
        rows = ((wells != NOWHERE) & (wells != besides)).nonzero()[:, 0]
        if len(rows):
            rows = rows[self.height(x[rows], wells[rows]) <= (self.levels + margins)[wells[rows]]]
        return torch.full_like(wells, NOWHERE).index_put((rows,), wells[rows])


def median_levels(
    heights: np.ndarray, log_masses: np.ndarray, wells: np.ndarray, count: int, blur: float = 0
) -> Tensor:
    """Find the height that halves each well's probability, from weighted states. Every well needs one.

    With each height blurred by so much, the level moves smoothly with V, and not in jerks from state to state.
    """
    order, levels = heights.argsort(), []
    for own in (order[wells[order] == well] for well in range(count)):
        masses = np.exp(log_masses[own] - log_masses[own].max())
        levels.append(np.interp(masses.sum() / 2, masses.cumsum() - masses / 2, heights[own]))
        for _ in range(5 if blur else 0):  # Newton's method
            below = expit((levels[-1] - heights[own]) / blur)
            levels[-1] -= blur * np.clip(masses @ (below - 0.5) / (masses @ (below * (1 - below)) + 1e-300), -2, 2)
    return torch.tensor(levels, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class SampledCores(Cores):
    """The cores of a V in any number of variables, found from draws.

    In many dimensions V is mostly the sum of all the variables' jitter, and its lower half can reach a saddle, where a
    touch would count as a passage. So states that are nearer to a saddle than to the well's bottom are left out.

    Attributes:
        states: (wells, KEPT, d): draws from p in each basin, in order of V.
        side: Parts the states among the wells: by `basins`, or in any way that suits the cores.
    """

    basins: Basins
    states: Tensor
    particles: Particles
    side: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, basins: Basins, bottoms: Tensor) -> "SampledCores":
        surface, count = basins.surface, len(bottoms)
        particles = surface.density.draw(DRAWS, stream(0, "cores"))
        x, wells = torch.cat([bottoms, particles.x]), torch.cat([torch.arange(count), basins(particles.x)])
        logs = torch.cat([x.new_full((count,), -1e300), particles.log_ratios])  # For a well that no draw has met.
        heights = surface.height(x)
        order = heights.argsort()
        rows = [
            own[evenly_weighted(logs[own].softmax(0), KEPT)] for own in (order[wells[order] == k] for k in range(count))
        ]
        assert basins.rims is not None
        marks, owners = torch.cat([basins.anchors, basins.rims]), basins.owners
        owners = torch.cat([owners, owners.new_full((len(basins.rims),), NOWHERE)])

        def candidates(x: Tensor) -> Tensor:
            return owners[surface.distances(x, marks).argmin(1)].where(x.isfinite().all(1), NOWHERE)

        levels = median_levels(heights.numpy(), logs.numpy(), wells.numpy(), count)
        return cls(candidates, lambda x, _: surface.height(x), levels, basins, x[torch.stack(rows)], particles, basins)

    @cached_property
    def probabilities(self) -> tuple[Tensor, Tensor]:
        """The probability of each well's side, and its error."""
        return self.particles.mean(torch.nn.functional.one_hot(self.side(self.particles.x), len(self)).double())

    @property
    def surface(self) -> EnergySurface:
        return self.basins.surface

    @property
    def rims(self) -> Tensor:
        assert self.basins.rims is not None
        return self.basins.rims

    def __call__(self, x: Tensor, besides: Tensor | int = NOWHERE, margins: Tensor | float = 0.0) -> Tensor:
        wells = super().__call__(x, besides, margins)
        if len(rows := (wells != NOWHERE).nonzero()[:, 0]):  # The costliest test goes last.
            wells[rows[self.side(x[rows]) != wells[rows]]] = NOWHERE
        return wells
