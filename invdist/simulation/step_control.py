"""How long a walker's next step may be. The compiled kernel and the torch one both follow these rules.

The step depends only on the walker's past, and none is ever taken back, so adapting it biases nothing.
"""

import math
from typing import NamedTuple

from torch import Tensor

GROWTH = 1.2  # From one step to the next. A random displacement often misses the stiff direction, so it grows slowly.
STRIDE = 0.25  # Times `turn`: the furthest that the drift carries a walker, in scales. It cannot then jump a pole.
SHORTEST = 1e-7  # Of the longest step.
PATIENCE = 40  # A walker that needs this many times the steps of an unhindered one, and `SPARE` more, is given up.
SPARE = 1500
SHORTENING = 8.0  # Between the implicit steps of a cycle, which then leaves at most a fifth of any fast mode.


class StepControl(NamedTuple):
    """The longest `step`; the most that a step may be times the drift's rate of change; and where the states lie."""

    step: float
    turn: float
    centre: Tensor
    scale: Tensor
    fastest: float = 0.0  # The rate that a cycle of implicit steps comes down to; 0 for explicit steps.
    is_patient: bool = True

    @property
    def levels(self) -> int:
        """The implicit steps in a cycle."""
        return 1 + math.ceil(math.log(max(self.step * self.fastest / (2 * self.turn), 2), SHORTENING))

    def most_steps(self, interval: float, count: int) -> int:
        """Count the steps after which a walker is given up, on its way through so many intervals."""
        unhindered = count * math.ceil(interval / self.step)
        return PATIENCE * unhindered + SPARE if self.is_patient else PATIENCE // 4 * unhindered

    def halved(self) -> "StepControl":
        return self._replace(step=self.step / 2, turn=self.turn / 2)
