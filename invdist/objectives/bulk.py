"""Correct a trained U by Newton's method on the simulated states' likelihood.

Small residuals add up along a slow variable, and leave U off by a tenth there, where the states pin it far better. The
correction is linear in the last layer's features, and in the levels of some patches that the states are parted among.
"""

import torch
from torch import Tensor

from invdist.networks.valley import ValleyNetwork
from invdist.optimisers.gram import gram
from invdist.sampling.cells import Cells
from invdist.sampling.warped import WarpedMixture

DRAWS, CHUNK = 100_000, 2048
HEIGHT = 24.0  # Up to here above its minimum, U is held where it was,
HOLD = 0.05  # as firmly as by this share of the states, since they say nothing of the tails.
PATCHES = 96
BLUR = 0.5  # Of a patch's edge, in distances between neighbouring patches.
ITERATIONS = 4
LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.0)  # Of a step. The likeliest is taken.


@torch.no_grad()
def match_bulk(network: ValleyNetwork, states: Tensor, mixture: WarpedMixture, generator: torch.Generator) -> None:
    """Bring the means of those features under exp(−U) towards their means over a sample of p.

    Args:
        states: (n, d), from p.
        mixture: A proposal that covers the tails too.
    """

    def features(x: Tensor) -> Tensor:
        inputs = network.inputs(network.standard(x).float())
        return torch.cat([network.features(inputs), network.memberships(inputs)], 1)

    x = mixture.sample(DRAWS, generator)
    x = x[mixture.box.contains(x)]
    heights = torch.cat([network(part.float()) for part in x.split(CHUNK)]).double() / network.energy
    logs, held = -heights - mixture.log_density(x), (heights < heights.min() + HEIGHT).double()
    network.set_patches(_patches(network, states, generator))
    simulated = torch.stack([features(part).sum(0) for part in states.split(CHUNK)]).sum(0) / len(states)
    offsets = torch.cat([features(part) - simulated for part in x.split(CHUNK)])

    def moments(weights: Tensor, every: int) -> Tensor:
        roots = (weights[::every] / weights[::every].sum()).sqrt()[:, None]
        return gram(part * root for part, root in zip(offsets[::every].split(CHUNK), roots.split(CHUNK), strict=True))

    penalty, own = HOLD * moments(held, 4), len(network.layers[-1]) - 1
    penalty[own:], penalty[:, own:] = 0, 0  # A patch's level carries on up the sides, as an error along the way does.
    penalty.diagonal()[own:] = HOLD / PATCHES
    curvature = moments(logs.softmax(0), 1) + penalty
    curvature += 1e-7 * curvature.diagonal().mean() * torch.eye(len(curvature))
    change, lengths = x.new_zeros(len(curvature)), x.new_tensor(LENGTHS)[:, None]
    for _ in range(ITERATIONS):
        step = torch.linalg.solve(curvature, (logs.softmax(0).float() @ offsets).double() - penalty @ change)
        changes, trials = change + lengths * step, logs - lengths * (offsets @ step.float())
        best = (trials.logsumexp(1) + (changes @ penalty * changes).sum(1) / 2).nan_to_num(torch.inf).argmin()
        change, logs = changes[best], trials[best]
    network.layers[-1][:-1, 0] += change[:own].to(network.layers[-1])
    network.levels += change[own:]


def _patches(network: ValleyNetwork, states: Tensor, generator: torch.Generator) -> Tensor:
    """Cluster the states by their bends, and give the affine map from those to the logits of the clusters."""
    bends = network.inputs(network.standard(states[:20_000]))[:, states.shape[1] :]
    mean, spread, centres = Cells.of(bends, PATCHES, generator)
    centres = centres.double()
    spacing = torch.cdist(centres, centres).kthvalue(2, 1).values.median()
    weights = (centres / spread).T
    return torch.cat([weights, -(mean @ weights + centres.square().sum(1) / 2)[None]]) / (BLUR * spacing) ** 2
