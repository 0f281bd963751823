"""How wrong a mean time is that goes through a third well by the rates, which forget how that well was entered.

A path that has just entered a core is likelier to leave by the same side. The rates miss that, as if the core had no
resistance ∫ exp(V/ε), so the time comes out short by the core's share of the resistance of the whole way.
"""

import torch
from torch import Tensor

from invdist.markov import chain
from invdist.passage.metastable import MetastableSets

SHARE = 0.5  # Times exp(−the higher pass above the core's top). Quadratures in 1 and 2 variables gave 0.5 to 0.7.


def core_shares(barriers: Tensor, dim: int) -> Tensor:
    """Estimate each core's share of the resistance of a way through its well.

    Args:
        barriers: (wells, targets), in ε; infinite where no saddle joins them.
        dim: In so many variables a core reaches d/2 − 1/3 up its well, but no more than half way to a pass.
    """
    higher = barriers.kthvalue(2, 1).values  # A way through a well takes two of its passes.
    return SHARE * ((higher / 2).clamp(max=dim / 2 - 1 / 3) - higher).exp()


def shares_of_sets(sets: MetastableSets) -> Tensor:
    """Estimate the `core_shares` of these sets from their exits, and add a 0 for a region."""
    barriers = torch.full((len(sets) + 1,) * 2, torch.inf, dtype=torch.float64)
    for k, one in enumerate(sets.sets):
        for exit in sorted(one.exits, key=lambda exit: -exit.action):
            barriers[k, exit.target] = exit.action
    return core_shares(barriers, 1)  # Their cores are measured along the exits alone.


def memory_errors(rates: Tensor, shares: Tensor) -> Tensor:
    """Estimate the (sources, targets) relative errors of a chain's mean times, from its `core_shares`."""
    times, others = chain.mean_times(rates), 1 - torch.eye(len(rates), dtype=rates.dtype)
    # A well is on the way as far as the time grows when it is shut.
    on_the_way = (1 - times / chain.mean_times(rates * others[:, None])).nan_to_num(0, 0, 0).clamp(min=0)
    return (shares[:, None, None] * on_the_way * others[:, None] * others[..., None]).sum(0)
