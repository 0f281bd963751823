"""The wells' cores, in which passages end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invdist.density.normalised import Density, Particles
from invdist.seeds import stream
from invdist.wells.records import Barrier, Well
from invdist.wells.terrain import Terrain
from invdist.wells.topography import Basins

DRAWS = 2**14  # They weigh a well to about 1%, which is below the error of counting passages.
KEPT = 512  # States of each well, for walkers to start from.
NOWHERE = -1


@dataclass(frozen=True, eq=False)
class Cores:
    """A core is the part of a well with the lowest V that holds half of its probability.

    In many dimensions V is mostly the sum of all the variables' jitter, and that part can reach a saddle, where a
    touch would count as a passage. So states that are nearer to a saddle than to the well's bottom are left out.
    """

    basins: Basins
    levels: Tensor  # (wells,): V/ε at the top of each core.
    states: Tensor  # (wells, KEPT, d): draws from p in each basin, in order of V.
    particles: Particles
    side: Callable[
        [Tensor], Tensor
    ]  # Parts the states among the wells: by `basins`, or in any way that suits the cores.

    @classmethod
    def of(cls, density: Density, wells: list[Well], barriers: list[Barrier], saved: dict[str, Tensor]) -> "Cores":
        generator = stream(0, "cores")
        particles = density.draw(DRAWS, generator)
        basins = saved_basins(density, wells, barriers, saved)
        terrain = basins.terrain
        order = terrain.height(particles.x).argsort()
        x, weights = particles.x[order], particles.weights[order]
        members = torch.nn.functional.one_hot(basins(x), len(wells)).T.double()
        masses = members @ weights
        marks = masses[:, None] * (torch.arange(KEPT) + 0.5) / KEPT
        states = x[torch.searchsorted((members * weights).cumsum(1), marks).clamp(max=len(x) - 1)]
        return cls(basins, terrain.height(states[:, KEPT // 2]), states, particles, basins)

    @cached_property
    def probabilities(self) -> tuple[Tensor, Tensor]:
        """Of each well's side, and their errors."""
        return self.particles.mean(torch.nn.functional.one_hot(self.side(self.particles.x), len(self)).double())

    @property
    def terrain(self) -> Terrain:
        return self.basins.terrain

    @property
    def rims(self) -> Tensor:
        assert self.basins.rims is not None
        return self.basins.rims

    def __len__(self) -> int:
        return len(self.levels)

    def __call__(self, x: Tensor, besides: Tensor | int = NOWHERE, margins: Tensor | float = 0.0) -> Tensor:
        """The core that each state lies in, or NOWHERE; which is also the answer for the core of `besides`.

        `margins` raise the cores' levels.
        """
        anchors = len(self.basins.anchors)
        nearest = self.terrain.distances(x, torch.cat([self.basins.anchors, self.rims])).argmin(1)
        wells = self.basins.owners[nearest.clamp(max=anchors - 1)]
        # The cheapest test goes first.
        rows = ((nearest < anchors) & x.isfinite().all(1) & (wells != besides)).nonzero()[:, 0]
        if len(rows):
            rows = rows[self.terrain.height(x[rows]) <= (self.levels + margins)[wells[rows]]]
        if len(rows):
            rows = rows[self.side(x[rows]) == wells[rows]]
        return torch.full_like(wells, NOWHERE).index_put((rows,), wells[rows])


def saved_basins(density: Density, wells: list[Well], barriers: list[Barrier], saved: dict[str, Tensor]) -> Basins:
    """From a landscape's arrays. Format 1 has none, and its wells' orbits serve."""
    spread = saved.get("wells/spread")
    terrain = Terrain.over(density, density.particles.x) if spread is None else Terrain(density, spread)
    orbits = [torch.from_numpy(well.orbit[:: max(1, len(well.orbit) // 48)]) for well in wells]
    owners = torch.cat([torch.full((len(orbit),), k) for k, orbit in enumerate(orbits)])
    rims = torch.cat([orbits[0][:0], *(torch.from_numpy(b.position)[None] for b in barriers if b.source < b.target)])
    return Basins(terrain, saved.get("wells/anchors", torch.cat(orbits)), saved.get("wells/owners", owners), rims)
