"""The time to a region of any shape, as a linear solve on the mesh that gave the landscape."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import label
from torch import Tensor

from invdist.markov import chain
from invdist.passage.mesh_chain import MeshChain
from invdist.passage.on_mesh import NODES, RATIO, MeshPassages
from invdist.passage.regions import Region

HEADROOM = 8.0  # In ε: a region must begin no higher than this above the depth that V was wanted to.
SMALL = 10  # In cells. The grid is made finer across a part that is no wider.
MOST_PARTS = 6  # That it is made finer for, the likeliest first.
LOOKS = 16  # Along each edge, for a region with no margins.


@dataclass(frozen=True, eq=False)
class RegionOnMesh:
    """The passages into one region, on grids that resolve its small parts."""

    passages: MeshPassages  # Whose `start` is the source.

    @classmethod
    def of(cls, passages: MeshPassages, source: int, region: Region, inside: Tensor) -> "RegionOnMesh | None":
        """Lay out the grids from some states `inside` it, the likeliest first; or None if a mesh cannot serve."""
        density, dim = passages.density, passages.sde.dim
        mesh, region = passages.chain(NODES[dim][0] / RATIO**dim), _in_coordinates(passages, region)
        grid, s = mesh.grid, density.network.chart.coordinates(inside[density.support.contains(inside)]).numpy()
        heights = np.append(mesh.u, np.inf)[mesh.number[grid.nearest(s)]]
        if not (heights < mesh.u.min() + float(density.network.depth) + HEADROOM).any():
            return None
        s, entries = s[np.isfinite(heights)], _entries(mesh, region)
        nodes, met = grid.nearest(s), np.zeros(grid.size, bool)
        met[mesh.nodes[mesh.edges.first[np.isfinite(entries[0])]]] = True
        seen, met[nodes] = met.copy(), True
        parts = label(grid.dilated(met, 1).reshape(grid.shape))[0].ravel()
        cells = grid.cells_at(s)
        ahead, behind = region.reaches(torch.from_numpy(s), torch.from_numpy(cells).diag_embed()).numpy()
        spots = []
        for part in list(dict.fromkeys(parts[nodes]))[:MOST_PARTS]:
            own, spans = parts[nodes] == part, np.ptp(grid.indices[:, parts == part], axis=1)
            low, high = (s - behind * cells)[own].min(0), (s + ahead * cells)[own].max(0)
            # Edges that end on it resolve a mere sheet.
            if (small := np.flatnonzero(spans <= SMALL)).size > (is_seen := seen[parts == part].any()):
                spots += [(int(k), (low[k] + high[k]) / 2, (high[k] - low[k]) / 2) for k in small]
                continue
            chords = np.median((ahead + behind)[own], 0)
            # In three variables, a thin and oblique part may be a thread, which passes between the edges.
            if not is_seen or (dim == 3 and chords.max() < 2) or (region.margins is None and chords.min() < 2 / LOOKS):
                return None
        return cls(replace(passages, spots=tuple(spots), start=source))

    def time(self, region: Region) -> tuple[float, float]:
        """Solve for the time from the well's bottom, and its standard error."""
        value, error = self.passages.extrapolated(lambda mesh: np.array([[self.time_on(mesh, region)]]))
        return float(value[0, 0]), float(value[0, 0] * error[0, 0])

    def time_on(self, mesh: MeshChain, region: Region) -> float:
        """With one node for each well, the chain of those and the region is exact."""
        region, count, source = _in_coordinates(self.passages, region), len(self.passages.wells), self.passages.start
        labels, bottoms = np.where(region(torch.from_numpy(mesh.s)), count, -1), self.passages.bottoms(mesh)
        outside = np.flatnonzero((labels[bottoms] < 0) | (np.arange(count) == source))
        labels[bottoms[outside]] = outside
        kept = np.append(outside, count)
        rates = torch.from_numpy(mesh.arrivals_at(labels, count, _entries(mesh, region)).rates[np.ix_(kept, kept)])
        return float(chain.mean_times(rates)[int(np.argmax(outside == source)), -1])


def _entries(mesh: MeshChain, region: Region) -> np.ndarray:
    return mesh.entries(region, 2 if region.margins else LOOKS)


def _in_coordinates(passages: MeshPassages, region: Region) -> Region:
    density = passages.density
    return region.after(lambda s: density.support.wrap(density.network.chart.states(s)))
