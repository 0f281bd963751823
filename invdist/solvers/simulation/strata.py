"""A mixture of Gaussians with one component for each stretch of each pass, from the states of a splitting run.

Smooth windows along an exit's coordinate add up to 1, so p is the sum of its products with them. Over one window,
log p is nearly quadratic. Each product is then nearly Gaussian, however steep the slope, and its moments fix it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from invdist.passage.escapes import Sample
from invdist.passage.metastable import MetastableSets
from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments
from invdist.sampling.resampling import resampled
from invdist.sampling.truncated import Mixture

SPACING, BLUR = 1.2, 0.5  # In levels: the windows' length, and the width of their edges.
SHARED = 2.6  # Where there are several exits, one window holds the well up to this level, which is about 2σ.
CONSIDERED = 30_000  # States of one window.
FEWEST = 30  # Effective states. A window with fewer is left to its neighbours' tails.
CYCLE_PIECES, DESCENT_PIECES = 16, 48  # Cells into which a cycle is cut, and all the ways down together.
MOST_NUMBERS = 8000  # Components times variables, which is what a value of V costs.
MARGIN = 1.6  # Of the support, over the states' extent.


class Strata(NamedTuple):
    model: Mixture  # With p's shares.
    proposal: Mixture  # With shares that give every well and pass its part of the draws.


def fit_strata(sets: MetastableSets, samples: list[Sample], generator: torch.Generator) -> Strata:
    """`samples` has each set's weighted states."""
    extremes = torch.stack([end for sample in samples for end in sample.x.aminmax(dim=0)]).double()
    margin, (lowest, highest) = (MARGIN - 1) / 2 * (extremes.amax(0) - extremes.amin(0)), sets.box.limits
    box = sets.box.spanning((extremes.amin(0) - margin).maximum(lowest), (extremes.amax(0) + margin).minimum(highest))
    parts, pieces = [], min(math.ceil(DESCENT_PIECES / sum(len(one.exits) for one in sets.sets)), 6)
    for k, (sample, origin) in enumerate(zip(samples, sets.sets, strict=True)):
        pooled = None
        for rows, weights, descending in _windows(sample, torch.tensor([exit.levels for exit in origin.exits])):
            chosen = rows[resampled(weights, min(CONSIDERED, 2 * len(rows)), generator)]
            x, effective = sample.x[chosen].double(), float(weights.sum() ** 2 / weights.square().sum())
            count = pieces if descending else 1 if len(origin.anchors) == 1 else CYCLE_PIECES
            count = max(1, min(count, int(effective / (10 * box.dim))))
            labels = Cells.of(x, count, generator).labels(x) if count > 1 else torch.zeros(len(x), dtype=torch.long)
            for size, mean, covariance in zip(*Moments.of_clusters(x, labels, shortest=box.shortest), strict=True):
                if (seen := effective * float(size) / len(x)) >= FEWEST or pooled is None:
                    covariance = covariance + (1e-8 * covariance.diagonal() + 1e-24 * box.widths**2).diag()
                    # A few states' worth of the last window's covariance keeps a thinly sampled one in shape.
                    pooled = covariance if pooled is None else covariance.lerp(pooled, box.dim / (box.dim + seen))
                    parts.append((box.wrap(mean), pooled, weights.sum() * size / len(x), torch.tensor(k)))
    means, covariances, shares, owners = (torch.stack(column) for column in zip(*parts, strict=True))
    model = Mixture.matching(means, covariances, shares / shares.sum(), box)
    if len(shares) > (most := MOST_NUMBERS // box.dim):  # Those go that lie furthest beneath the others.
        kept = model.log_components(means).log_softmax(1).diagonal().topk(most).indices.sort().values
        shares, owners = shares[kept], owners[kept]
        model = Mixture(model.means[kept], model.factors[kept], shares / shares.sum(), box)
    in_own_set = shares / owners.bincount(shares)[owners] / len(sets)
    return Strata(model, replace(model, shares=0.4 * model.shares + 0.25 * in_own_set + 0.35 / len(shares)))


def _windows(sample: Sample, ends: Tensor) -> list[tuple[Tensor, Tensor, bool]]:
    """The rows of each window, their weights in it, and whether it is the way down beyond the end of an exit.

    The first is the lowest, and is shared by all the exits. With only one, the windows go on through the well.
    """
    first = SHARED if len(ends) > 1 else float(sample.progress.kthvalue(20 * FEWEST).values.clamp(max=SHARED))
    edges = first + SPACING * torch.arange(max(0, int((ends.max() - first) / SPACING)))
    beyond = torch.special.ndtr((sample.progress[:, None].float() - edges) / BLUR)
    beyond = beyond.masked_fill(edges > ends[sample.exits, None] - SPACING / 2, 0)
    shares = -pad(pad(beyond, (1, 0), value=1), (0, 1)).diff(dim=1)
    shares[descending := sample.progress > ends[sample.exits]] = 0
    rows = (shares[:, 0] > 1e-6).nonzero()[:, 0]
    found = [(rows, (sample.weights * shares[:, 0])[rows], False)]
    for exit in sample.exits.unique():
        own = (sample.exits == exit).nonzero()[:, 0]
        for k, column in enumerate([descending[own].float(), *shares[own].T[1:]]):
            weights = sample.weights[own] * column
            if (kept := weights > 1e-5 * weights.max()).sum() > FEWEST:
                found.append((own[kept], weights[kept], k == 0))
    return found
