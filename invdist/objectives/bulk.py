"""Correct the last layer by one Newton step on the simulated states' likelihood.

Small residuals add up along a slow variable, and leave U off by a tenth there, where the states pin it far better.
"""

import torch
from torch import Tensor

from invdist.networks.valley import ValleyNetwork
from invdist.sampling.warped import WarpedMixture

DRAWS, CHUNK = 200_000, 4096
HEIGHT = 24.0  # Up to here above its minimum, U is held where it was,
HOLD = 0.05  # as firmly as by this share of the states, since they say nothing of the tails.


@torch.no_grad()
def match_bulk(network: ValleyNetwork, states: Tensor, mixture: WarpedMixture, generator: torch.Generator) -> None:
    """Bring the means of the last layer's features under exp(−U) towards those over a sample of p.

    Args:
        states: (n, d), from p.
        mixture: A proposal that covers the tails too.
    """

    def features(x: Tensor) -> Tensor:
        return network.features(network.inputs(network.standard(x).float()))

    x = mixture.sample(DRAWS, generator)
    x = x[mixture.box.contains(x)]
    heights = torch.cat([network(part.float()) for part in x.split(CHUNK)]).double() / network.energy
    weights, held = (-heights - mixture.log_density(x)).softmax(0), (heights < heights.min() + HEIGHT).double()
    simulated = sum(features(part).double().sum(0) for part in states.split(CHUNK)) / len(states)
    misfit = curvature = x.new_zeros(())
    for part, weight, hold in zip(x.split(CHUNK), weights.split(CHUNK), (held / held.sum()).split(CHUNK), strict=True):
        offsets = features(part).double() - simulated
        misfit, curvature = (
            misfit + weight @ offsets,
            curvature + offsets.T @ (offsets * (weight + HOLD * hold)[:, None]),
        )
    ridge = 1e-7 * curvature.diagonal().mean() * torch.eye(len(curvature))
    network.layers[-1][:-1, 0] += torch.linalg.solve(curvature + ridge, misfit).to(network.layers[-1])
