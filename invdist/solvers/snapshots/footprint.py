"""Where the cells are, and how far beyond them a fitted drift may be followed."""

import math
from copy import deepcopy
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.snapshots import nearest_rows
from invdist.networks.kernel_drift import SHARPNESS, Footprint, KernelDrift
from invdist.sampling.cells import Cells

CELLS_PER_VARIABLE = 10  # In each patch.
MOST_PATCHES, MOST_ENTRIES = 160, 6400  # The entries of all their covariances set the cost of the drift.
OUTERMOST = 0.002  # The share of the cells that may lie on the edge, where the drift begins to fade.
BRIDGE_HEIGHT = 4.0  # In ε: the barrier between two separate groups of cells.
WIDENINGS = (1.6, 2.2, 3, 4.3, 6)
PROBES = 512
STRAY = 10  # Times the usual distance to a neighbour, among the sparsest cells.


class Layout(NamedTuple):
    """A Gaussian patch on each cluster of cells, and after those the bridges over the gaps between groups."""

    footprint: Footprint
    groups: Tensor  # Of each patch but the bridges.

    def group_of(self, x: Tensor) -> Tensor:
        count, y = len(self.groups), x - self.footprint.centre
        patches = zip(self.footprint.means[:count], self.footprint.precisions[:count], strict=True)
        squares = [((y - mean) @ precision * (y - mean)).sum(1) for mean, precision in patches]
        return self.groups[torch.stack(squares, 1).argmin(1)]


def strays(x: Tensor, generator: torch.Generator) -> Tensor:
    """Whether each state lies so far from the rest that it would set all the scales."""
    some = x[torch.randperm(len(x), generator=generator)[:2000]]
    low, high = some.quantile(x.new_tensor([0.02, 0.98]), 0)
    z, some = ((part - low) / (high - low).where(high > low, x.std(0)) for part in (x, some))
    gaps = (z - some[nearest_rows(z, some, 5)[:, -1]]).norm(dim=1)
    return gaps > max(1, STRAY * float(gaps.quantile(0.95)))


def layout_of(x: Tensor, generator: torch.Generator) -> Layout:
    dim, centre = x.shape[1], x.mean(0)
    count = min(
        len(x) // (CELLS_PER_VARIABLE * (dim + 1)), MOST_PATCHES // (4 if dim == 1 else 1), MOST_ENTRIES // dim**2
    )
    labels = Cells.of(x, max(count, 1), generator).labels(x)
    clusters = [x[labels == k] - centre for k in labels.unique()]
    clusters = [cluster for cluster in clusters if len(cluster) > 2]
    means = torch.stack([cluster.mean(0) for cluster in clusters])
    own = torch.stack([torch.cov(cluster.T, correction=0).view(dim, dim) for cluster in clusters])
    usual = own.mean(0) + 1e-6 * x.var(0).diag()
    covariances = (2 * own + usual) / 3  # A thin patch would make a stiff wall.
    footprint = _footprint(centre, means, covariances, x.new_zeros(len(means)))
    footprint.heights += 6 / SHARPNESS - footprint(x[:20_000]).quantile(OUTERMOST)  # There the drift loses 0.25%.

    whitened = means @ torch.linalg.cholesky(torch.linalg.inv(usual))
    tree = minimum_spanning_tree(torch.cdist(whitened, whitened).numpy()).tocoo()
    first, second = torch.from_numpy(tree.row).long(), torch.from_numpy(tree.col).long()
    gaps = means[second] - means[first]
    along = centre + means[first] + torch.linspace(0, 1, 17).to(x)[:, None, None] * gaps
    apart = footprint(along.flatten(0, 1)).view(17, -1).amin(0) < 0 if len(gaps) else first > 0
    tree.data[apart.numpy()] = 0
    tree.eliminate_zeros()
    groups = torch.from_numpy(connected_components(tree, directed=False)[1]).long()
    # A bridge is a long, low patch at either end of the gap. One in the middle would be a well of its own.
    ends = torch.cat([first[apart], second[apart]])
    bridges = (2 * usual + gaps[:, :, None] * gaps[:, None] / 8)[apart].repeat(2, 1, 1)
    heights = torch.cat([footprint.heights, x.new_full((len(ends),), -BRIDGE_HEIGHT / SHARPNESS)])
    return Layout(
        _footprint(centre, torch.cat([means, means[ends]]), torch.cat([covariances, bridges]), heights), groups
    )


def _footprint(centre: Tensor, means: Tensor, covariances: Tensor, heights: Tensor) -> Footprint:
    footprint = Footprint(len(centre), len(means))
    precisions = torch.cholesky_inverse(torch.linalg.cholesky(covariances))
    footprint.load_state_dict({"centre": centre, "means": means, "precisions": precisions, "heights": heights})
    return footprint


def box_around(layout: Layout, depth: float) -> Box:
    """The box that holds each patch of cells down to the level −depth."""
    footprint, count = layout.footprint, len(layout.groups)
    variances = torch.linalg.inv(footprint.precisions[:count]).diagonal(dim1=1, dim2=2)
    means, radii = (
        footprint.means[:count],
        (2 * (footprint.heights[:count, None].clamp(min=0) + depth) * variances).sqrt(),
    )
    lower, upper = footprint.centre + (means - radii).amin(0), footprint.centre + (means + radii).amax(0)
    return Box(lower, upper, torch.zeros(len(lower), 2, dtype=torch.bool))


def least_wall(footprint: Footprint, velocities: Tensor, diffusion: Tensor) -> float:
    """The strength of a wall that pushes back twice as hard as the fastest cells push on it."""
    speeds = (velocities * torch.linalg.solve(diffusion, velocities.T).T).sum(1).sqrt()
    curvature = (footprint.precisions * diffusion).sum((1, 2)).median() / len(diffusion)
    return float(2 * speeds.quantile(0.99) / SHARPNESS / (2 * footprint.heights[0].clamp(min=1) * curvature).sqrt())


def with_margin(layout: Layout, drift: KernelDrift, generator: torch.Generator) -> Footprint:
    """With each patch as wide as the drift leads back to the cells from, or unchanged if it leads out anywhere.

    A wall close to the cells would bend the sides of a well whose own drift needs none.
    """
    tight, count = layout.footprint, len(layout.groups)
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
