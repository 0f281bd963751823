"""States that leave their basin within a short lag, found by importance sampling of p on the ridges."""

import math
from dataclasses import replace
from typing import NamedTuple

import scipy.sparse.csgraph
import torch
from torch import Tensor

from invdist.passage.shots import Shooter
from invdist.sampling.truncated import Mixture

# The lag, times the rate at which paths part. Over a longer one, states from far down the slope cross, and their
# weights have no finite variance; over a shorter one, a crossing tells less about where the path ends.
LAG = 0.15
ADAPTATIONS = 4
SHARPNESS = 1.6  # Refitting to the weights' square gives the least variance, and to the weights the steadiest fit.
BROAD = 0.1  # The share of draws that look everywhere, for parts of the ridges that no saddle stands for.


class Crossings(NamedTuple):
    """Σ weight × F(crossing) estimates the stationary rate of crossings, each counted F times."""

    start: Tensor  # (n, d)
    end: Tensor  # (n, d), one lag later.
    source: Tensor  # The basin of the start,
    target: Tensor  # and of the end.
    weights: Tensor

    def faces(self, wells: int) -> Tensor:
        """A number for the border that each crosses, in either direction."""
        return self.source.minimum(self.target) * wells + self.source.maximum(self.target)

    def traffic(self, wells: int) -> Tensor:
        """(wells, wells), symmetric: the rate of crossings of each border."""
        upper = self.faces(wells).bincount(self.weights, wells**2).view(wells, wells).to(self.weights)
        return upper + upper.T


def pooled(batches: list[Crossings]) -> Crossings:
    """Pool batches of equal size."""
    whole = Crossings(*(torch.cat(column) for column in zip(*batches, strict=True)))
    return whole._replace(weights=whole.weights / len(batches))


def draw_crossings(shooter: Shooter, proposal: Mixture, count: int, generator: torch.Generator) -> Crossings:
    surface, side, lag = shooter.cores.surface, shooter.cores.side, LAG / shooter.instability
    start = proposal.sample(count, generator)
    start = start[surface.box.contains(start)]
    end = shooter.simulator.run(start, lag, 1, generator)[0]
    start, end = (part[end.isfinite().all(1)] for part in (start, end))
    source, target = side(torch.cat([start, end])).view(2, -1)
    start, end, source, target = (part[source != target] for part in (start, end, source, target))
    if not len(start):
        return Crossings(start, end, source, target, start[:, 0])
    log_p = -surface.height(start) - surface.density.log_normaliser.value
    return Crossings(start, end, source, target, (log_p - proposal.log_density(start)).exp() / (count * lag))


def spanning_tree(traffic: Tensor) -> list[tuple[int, int, Tensor]]:
    """The busiest borders that connect the wells, each with a mask of the wells on one side of it in that tree."""
    ranks = 1 + traffic.flatten().argsort(descending=True).argsort().view_as(traffic)
    tree = scipy.sparse.csgraph.minimum_spanning_tree((ranks * (traffic > 0)).triu(1).numpy()).toarray()
    cuts = []
    for i, j in torch.from_numpy(tree).nonzero().tolist():
        rest = tree.copy()
        rest[i, j] = 0
        groups = torch.from_numpy(scipy.sparse.csgraph.connected_components(rest, directed=False)[1])
        cuts.append((i, j, groups == groups[i]))
    return cuts


def adapted_proposal(shooter: Shooter, count: int, generator: torch.Generator) -> Mixture:
    """Start from a Gaussian on each saddle, refit to the crossings, and add more where those are poorly covered."""
    cores, wells = shooter.cores, len(shooter.cores)
    surface, dim = cores.surface, cores.surface.box.dim
    around = torch.cat([cores.states.flatten(0, 1), cores.rims.repeat(cores.states.shape[1] // 4, 1)])
    factor = torch.linalg.cholesky(1.5 * torch.cov(around.T).view(dim, dim) + 1e-10 * torch.diag(surface.spread**2))
    broad = Mixture(around.mean(0)[None], factor[None], around.new_ones(1), surface.box)
    proposal = surface.gaussians(cores.rims) if len(cores.rims) else broad
    for _ in range(ADAPTATIONS):
        found = draw_crossings(shooter, proposal.joined(broad, 2 * BROAD), count, generator)
        if not found.weights.sum() > 0:
            continue
        shares, sharp = (_shares(found, wells, power) for power in (1.0, SHARPNESS))
        # A draw with a large part of all the weight lies where the mixture is too thin (Raftery and Bao, 2010).
        heaviest = shares.topk(min(4, len(shares))).indices
        seeds = found.start[heaviest[shares[heaviest] > 12 / len(shares)]]
        if len(seeds) and dim**2 < len(shares) / 4:
            like = proposal.log_components(seeds).argmax(1)
            even = torch.full((len(seeds),), 1 / len(seeds), dtype=seeds.dtype)
            proposal = proposal.joined(Mixture(seeds, proposal.factors[like], even, surface.box), 0.2)
        proposal = proposal.refitted(found.start, sharp.log(), 1 + 0.5 / dim)
        needed = shares @ proposal.log_components(found.start).softmax(1)
        proposal = replace(proposal, shares=0.7 * needed + 0.3 * proposal.shares)
    return proposal.with_tails().joined(broad, BROAD)


def _shares(found: Crossings, wells: int, power: float) -> Tensor:
    """The weights to a power, scaled so that each border counts by its part in the passages, however rare."""
    traffic, faces = found.traffic(wells), found.faces(wells)
    busiest = traffic.amax(1)
    importance = (traffic / busiest.minimum(busiest[:, None])).nan_to_num(0).clamp(max=1).sqrt()
    for i, j, _ in spanning_tree(traffic):
        importance[i, j] = 1
    relative = (found.weights / traffic.flatten()[faces]).nan_to_num(0)
    # Ionides's truncation (2008), so that one draw cannot carry a border away.
    relative = relative.minimum(faces.bincount()[faces].double() ** -0.5) ** power
    shares = (importance.flatten()[faces] * relative / faces.bincount(relative)[faces]).nan_to_num(0)
    return shares / max(float(shares.sum()), math.ulp(0))
