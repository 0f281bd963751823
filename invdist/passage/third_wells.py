"""How wrong a mean time is that goes through a third well by the rates, which forget how that well was entered.

A path that has just entered a core is likelier to leave by the same side. The rates miss that, as if the core had no
resistance ∫ exp(V/ε), so the time comes out short by the core's share of the resistance of the whole way.
"""

from collections.abc import Iterable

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


def lowest_passes(passes: Iterable[tuple[int, int, float]], wells: int) -> Tensor:
    """Tabulate the lowest of some (source, target, height) from each well to each other; infinite where none is."""
    heights = torch.full((wells, wells), torch.inf, dtype=torch.float64)
    for source, target, height in passes:
        heights[source, target] = min(height, float(heights[source, target]))
    return heights


def shares_of_sets(sets: MetastableSets) -> Tensor:
    """Estimate the `core_shares` of these sets from their exits, and add a 0 for a region."""
    exits = ((k, exit.target, exit.action) for k, one in enumerate(sets.sets) for exit in one.exits)
    return core_shares(lowest_passes(exits, len(sets) + 1), 1)  # Their cores are measured along the exits alone.


def memory_errors(rates: Tensor, shares: Tensor) -> Tensor:
    """Estimate the (sources, targets) relative errors of a chain's mean times, from its `core_shares`."""
    times, others = chain.mean_times(rates), 1 - torch.eye(len(rates), dtype=rates.dtype)
    # A well is on the way as far as the time grows when it is shut.
    on_the_way = (1 - times / chain.mean_times(rates * others[:, None])).nan_to_num(0, 0, 0).clamp(min=0)
    return (shares[:, None, None] * on_the_way * others[:, None] * others[..., None]).sum(0)
