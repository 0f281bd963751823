"""A long plain simulation, run until its walkers have forgotten where they started or its budget is spent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from invdist.sampling.cells import Cells
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

KEPT_NUMBERS, KEPT_STATES = 2.5e7, 600_000  # 200 MB; and more states than the training ever draws.
FORGOTTEN = 0.04  # The `memory` at which a run is long enough. Its 256 walkers then weigh a well to within 0.006.
REMEMBERED = 0.15  # Above this it cannot be trusted: the burn-in was then shorter than four relaxation times.
STUCK = 0.7  # Above this, a run four times as long would not forget either.
DOUBLINGS = 2
CELLS = 24


@dataclass(frozen=True, eq=False)
class Equilibrium:
    simulator: Simulator
    records: Tensor  # (count, walkers, d)
    interval: float
    memory: float  # See `memory_of`.
    lost: float  # The share of the walkers that were lost on the way, and are left out.

    @property
    def states(self) -> Tensor:
        return self.records.flatten(0, 1)

    @property
    def work(self) -> float:
        return len(self.states) * self.interval / self.simulator.step * self.simulator.cost


def warmed_up(sde: SDE, starts: Tensor, work: float, generator: torch.Generator) -> tuple[Simulator, Tensor]:
    """Walkers that have relaxed for about `work` products, and a checked step that suits where they are now.

    Until the step is checked, a lost walker may be the step's fault, so it is replaced. If all are lost, they are NaN.
    """
    simulator, x = Simulator.around(sde, starts), starts
    steps = work / simulator.cost / len(starts)
    for share in (1 / 256, 1 / 64, 1 / 16, 1 / 4):
        records = simulator.run(x, math.ceil(max(share * steps, 64) / 16) * simulator.step, 16, generator)
        x, seen = records[-1], records[8:, records[-1].isfinite().all(1)].flatten(0, 1)
        if len(seen) < 8:
            return simulator, x
        seen = seen[torch.randperm(len(seen), generator=generator)]
        x = x.where(x.isfinite().all(1, keepdim=True), seen[torch.arange(len(x)) % len(seen)])
        simulator = Simulator.around(sde, seen)
    return simulator.checked(seen[:2048], int(steps * len(starts) / 2048 / 4), generator), x


def equilibrium(
    simulator: Simulator, x: Tensor, work: float, generator: torch.Generator, doublings: int = DOUBLINGS
) -> Equilibrium:
    """Record walkers from x for `work` products, and for up to seven times that while they remember their starts."""
    count = max(16, int(min(KEPT_NUMBERS / x.shape[1], KEPT_STATES) / len(x)))
    steps, walkers = max(2, round(work / simulator.cost / len(x) / count)), len(x)
    x = simulator.run(x, steps * (count // 4) * simulator.step, 1, generator)[0]
    records, memory, interval = x[None], 1.0, 0.0
    for doubling in range(1 + doublings):
        interval = 2**doubling * steps * simulator.step
        records = simulator.run(records[-1], interval, count, generator)
        records = records[:, records[-1].isfinite().all(1)]
        if records.shape[1] < walkers / 2 or (memory := memory_of(records, generator)) < FORGOTTEN:
            break
        if memory > STUCK and doubling:
            break
    return Equilibrium(simulator, records, interval, memory, 1 - records.shape[1] / walkers)


def memory_of(records: Tensor, generator: torch.Generator) -> float:
    """How well walkers remember their starts.

    That is the largest share of a function's variance which lies between the walkers' own means, or ten times what
    lies between the halves of the time. It is about 1 over the independent states that a walker saw, and 1 if it
    never left its well.
    """
    records = records[:: max(1, len(records) // 400)]
    states = records.flatten(0, 1)
    features = one_hot(Cells.of(states, CELLS, generator).labels(states), CELLS).double()
    features = features - features.mean(0)
    variances, axes = torch.linalg.eigh(features.T @ features / len(features))
    if not (varying := variances > 1e-3).any():  # A feature that a few states make up says nothing of the rest.
        return 1.0
    white = (features @ (axes[:, varying] / variances[varying].sqrt())).view(*records.shape[:2], -1)
    early, late = (half.mean(0) for half in white.tensor_split(2))
    means, trend = (early + late) / 2, (late - early).mean(0).square().sum() / 4
    return min(1.0, max(float(torch.linalg.eigvalsh(means.T @ means / len(means))[-1]), 10 * float(trend)))
