"""Where the cells are, and how far beyond them a fitted drift may be followed."""

import math
from copy import deepcopy
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.snapshots import nearest_rows
from invdist.networks.kernel_drift import SHARPNESS, CellRegion, KernelDrift
from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments

CELLS_PER_VARIABLE = 10  # In each patch.
MOST_PATCHES, MOST_ENTRIES = 160, 6400  # The entries of all their covariances set the cost of the drift.
OUTERMOST = 0.002  # The share of the cells that may lie on the edge, where the drift begins to fade.
BRIDGE_HEIGHT = 4.0  # In ε: the barrier between two separate groups of cells.
WIDENINGS = (1.6, 2.2, 3, 4.3, 6)
PROBES = 512
ISOLATED = 10  # Times the usual distance to a neighbour, among the sparsest cells.


class Cover(NamedTuple):
    """A Gaussian patch on each cluster of cells, and after those the bridges over the gaps between groups."""

    cell_region: CellRegion
    groups: Tensor  # Of each patch but the bridges.

    def group_of(self, x: Tensor) -> Tensor:
        count, y = len(self.groups), x - self.cell_region.centre
        patches = zip(self.cell_region.means[:count], self.cell_region.precisions[:count], strict=True)
        squares = [((y - mean) @ precision * (y - mean)).sum(1) for mean, precision in patches]
        return self.groups[torch.stack(squares, 1).argmin(1)]


def isolated_cells(x: Tensor, generator: torch.Generator) -> Tensor:
    """Whether each state lies so far from the rest that it would set all the scales."""
    some = x[torch.randperm(len(x), generator=generator)[:2000]]
    low, high = some.quantile(x.new_tensor([0.02, 0.98]), 0)
    z, some = ((part - low) / (high - low).where(high > low, x.std(0)) for part in (x, some))
    gaps = (z - some[nearest_rows(z, some, 5)[:, -1]]).norm(dim=1)
    return gaps > max(1, ISOLATED * float(gaps.quantile(0.95)))


def cover_of(x: Tensor, generator: torch.Generator) -> Cover:
    dim, centre = x.shape[1], x.mean(0)
    count = min(
        len(x) // (CELLS_PER_VARIABLE * (dim + 1)), MOST_PATCHES // (4 if dim == 1 else 1), MOST_ENTRIES // dim**2
    )
    labels = Cells.of(x, max(count, 1), generator).labels(x)
    _, means, own = Moments.of_clusters(x - centre, labels, fewest=3)
    usual = own.mean(0) + 1e-6 * x.var(0).diag()
    covariances = (2 * own + usual) / 3  # A thin patch would make a stiff wall.
    cell_region = _cell_region(centre, means, covariances, x.new_zeros(len(means)))
    cell_region.heights += 6 / SHARPNESS - cell_region(x[:20_000]).quantile(OUTERMOST)  # There the drift loses 0.25%.

    whitened = means @ torch.linalg.cholesky(torch.linalg.inv(usual))
    tree = minimum_spanning_tree(torch.cdist(whitened, whitened).numpy()).tocoo()
    first, second = torch.from_numpy(tree.row).long(), torch.from_numpy(tree.col).long()
    gaps = means[second] - means[first]
    along = centre + means[first] + torch.linspace(0, 1, 17).to(x)[:, None, None] * gaps
    apart = cell_region(along.flatten(0, 1)).view(17, -1).amin(0) < 0 if len(gaps) else first > 0
    tree.data[apart.numpy()] = 0
    tree.eliminate_zeros()
    groups = torch.from_numpy(connected_components(tree, directed=False)[1]).long()
    # A bridge is a long, low patch at either end of the gap. One in the middle would be a well of its own.
    ends = torch.cat([first[apart], second[apart]])
    bridges = (2 * usual + gaps[:, :, None] * gaps[:, None] / 8)[apart].repeat(2, 1, 1)
    heights = torch.cat([cell_region.heights, x.new_full((len(ends),), -BRIDGE_HEIGHT / SHARPNESS)])
    return Cover(
        _cell_region(centre, torch.cat([means, means[ends]]), torch.cat([covariances, bridges]), heights), groups
    )


def _cell_region(centre: Tensor, means: Tensor, covariances: Tensor, heights: Tensor) -> CellRegion:
    cell_region = CellRegion(len(centre), len(means))
    precisions = torch.cholesky_inverse(torch.linalg.cholesky(covariances))
    cell_region.load_state_dict({"centre": centre, "means": means, "precisions": precisions, "heights": heights})
    return cell_region


def box_around(cover: Cover, depth: float) -> Box:
    """The box that holds each patch of cells down to the level −depth."""
    cell_region, count = cover.cell_region, len(cover.groups)
    variances = torch.linalg.inv(cell_region.precisions[:count]).diagonal(dim1=1, dim2=2)
    means, radii = (
        cell_region.means[:count],
        (2 * (cell_region.heights[:count, None].clamp(min=0) + depth) * variances).sqrt(),
    )
    lower, upper = cell_region.centre + (means - radii).amin(0), cell_region.centre + (means + radii).amax(0)
    return Box(lower, upper, torch.zeros(len(lower), 2, dtype=torch.bool))


def least_wall(cell_region: CellRegion, velocities: Tensor, diffusion: Tensor) -> float:
    """The strength of a wall that pushes back twice as hard as the fastest cells push on it."""
    speeds = (velocities * torch.linalg.solve(diffusion, velocities.T).T).sum(1).sqrt()
    curvature = (cell_region.precisions * diffusion).sum((1, 2)).median() / len(diffusion)
    return float(2 * speeds.quantile(0.99) / SHARPNESS / (2 * cell_region.heights[0].clamp(min=1) * curvature).sqrt())


def with_margin(cover: Cover, drift: KernelDrift, generator: torch.Generator) -> CellRegion:
    """Widen each patch as far as the drift leads back to the cells from; or none, if it leads out anywhere.

    A wall close to the cells would bend the sides of a well whose own drift needs none.
    """
    tight, count = cover.cell_region, len(cover.groups)
    roots = torch.linalg.cholesky(torch.linalg.inv(tight.precisions[:count]))
    usual = torch.linalg.cholesky(torch.linalg.inv((roots @ roots.mT).mean(0)))
    patches = torch.arange(PROBES) % count
    directions = torch.randn(len(patches), len(tight.centre), 1, generator=generator, dtype=torch.float64)
    rim = math.sqrt(2 * max(float(tight.heights[0]), 1)) * directions / directions.norm(dim=1, keepdim=True)
    factors, growing = torch.ones_like(tight.heights), torch.ones(count, dtype=torch.bool)
    for factor in WIDENINGS:
        x = tight.centre + tight.means[patches] + factor * (roots[patches] @ rim)[:, :, 0]
        for length in torch.linspace(1.5, 0.1, 120).tolist():  # Steps of a fixed length, in widths of a patch.
            slope = drift(x)
            x = x + length * slope / (slope @ usual).norm(dim=1, keepdim=True).clamp(min=1e-300)
        growing[patches[~(tight(x) > 0)]] = False
        if factor == WIDENINGS[0] and not growing.all():
            return tight
        factors[:count][growing] = factor
    wide = deepcopy(tight)
    wide.precisions /= factors[:, None, None] ** 2
    return wide
