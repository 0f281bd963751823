"""The committor at given states, by shooting from each until its standard error is small enough."""

import torch
from torch import Tensor

from invdist.passage.shots import Shooter

FIRST_SHOTS = 32
MOST_AT_ONCE = 2**21  # Walkers times variables, which bounds the memory.


def committor(shooter: Shooter, x: Tensor, onward: Tensor, precision: float, generator: torch.Generator) -> Tensor:
    """`onward` is the committor in each well's core. A state most of whose shots reach no core gets NaN."""
    tallies = x.new_zeros(len(x), len(onward))
    rows, shots, count = x.isfinite().all(1).nonzero()[:, 0], 0, FIRST_SHOTS
    while len(rows):
        for part in rows.split(max(1, MOST_AT_ONCE // (count * (x.shape[1] + 8)))):
            tallies[part] += count * shooter(x[part], count, generator)[0]
        shots += count
        # One shot more for either outcome, so that a few that agree are not taken for certainty.
        finished = tallies[rows].sum(1)
        mean, square = ((tallies[rows] @ onward**power + 1) / (finished + 2) for power in (1, 2))
        tallies[rows[finished < shots / 2]] = torch.nan
        rows = rows[((square - mean**2) / finished > precision**2) & (finished >= shots / 2)]
        count = max(FIRST_SHOTS, shots // 2)
    return tallies @ onward / tallies.sum(1)
