"""A long plain simulation, run until its walkers have forgotten where they started or its budget is spent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invdist.simulation.cells import Cells
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

KEPT_NUMBERS, KEPT_STATES = 2.5e7, 600_000  # 200 MB; and more states than the training ever draws.
FORGOTTEN = 0.02  # The `memory` at which a run is long enough: each walker has then seen some fifty independent states.
DOUBLINGS = 2
CELLS = 24


@dataclass(frozen=True, eq=False)
class Equilibrium:
    simulator: Simulator
    records: Tensor  # (count, walkers, d)
    interval: float
    memory: float  # See `slowest_feature`.
    lost: float  # The share of the walkers that were lost on the way, and are left out.

    @property
    def states(self) -> Tensor:
        return self.records.flatten(0, 1)


def warmed_up(sde: SDE, starts: Tensor, work: float, generator: torch.Generator) -> tuple[Simulator, Tensor]:
    """Walkers that have relaxed for about `work` products, and a checked step that suits where they are now.

    Lost walkers are NaN.
    """
    simulator, x = Simulator.around(sde, starts), starts
    steps = work / simulator.cost / len(starts)
    for share in (1 / 256, 1 / 64, 1 / 16, 1 / 4):
        records = simulator.run(x, math.ceil(max(share * steps, 64) / 16) * simulator.step, 16, generator)
        x, seen = records[-1], records[8:, records[-1].isfinite().all(1)].flatten(0, 1)
        if len(seen) < 8:
            return simulator, x
        seen = seen[torch.randperm(len(seen), generator=generator)]
        simulator = Simulator.around(sde, seen)
    return simulator.checked(seen[:2048], int(steps * len(starts) / 2048 / 4), generator), x


def equilibrium(simulator: Simulator, x: Tensor, work: float, generator: torch.Generator) -> Equilibrium:
    """Record walkers from x for `work` products, and for up to seven times that while they remember their starts."""
    count = max(16, int(min(KEPT_NUMBERS / x.shape[1], KEPT_STATES) / len(x)))
    steps, walkers = max(2, math.ceil(work / simulator.cost / len(x) / count)), len(x)
    x = simulator.run(x, steps * (count // 4) * simulator.step, 1, generator)[0]
    records, memory, interval = x[None], 1.0, 0.0
    for doubling in range(1 + DOUBLINGS):
        interval = 2**doubling * steps * simulator.step
        records = simulator.run(records[-1], interval, count, generator)
        records = records[:, records[-1].isfinite().all(1)]
        if records.shape[1] < walkers / 2 or (memory := slowest_feature(records, generator)[0]) < FORGOTTEN:
            break
    return Equilibrium(simulator, records, interval, memory, 1 - records.shape[1] / walkers)


def slowest_feature(records: Tensor, generator: torch.Generator) -> tuple[float, Tensor]:
    """How well walkers remember their starts, and each one's mean of the function of the state that shows it best.

    That is the largest share of a function's variance which lies between the walkers' own means, or between the
    quarters of the time. It is about 1 over the independent states that a walker saw, and 1 if it never left its well.
    """
    records = records[:: max(1, len(records) // 400)]
    count, walkers, _ = records.shape
    states = records.flatten(0, 1)
    labels = Cells.of(states, CELLS, generator).labels(states)
    features = torch.nn.functional.one_hot(labels, CELLS).double()
    features = features - features.mean(0)
    variances, axes = torch.linalg.eigh(features.T @ features / len(features))
    white = (features @ (axes / variances.clamp(min=1e-9).sqrt())[:, variances > 1e-9]).view(count, walkers, -1)
    if not white.shape[2]:
        return 1.0, white.new_zeros(walkers)
    # The two halves of each walker's time share only what it remembers, which leaves out the bias of a maximum.
    early, late = (half.mean(0) for half in white.tensor_split(2))
    means, trend = (early + late) / 2, (late - early).mean(0).square().sum() / 4
    shares, directions = torch.linalg.eigh(means.T @ means / walkers)
    return float(max(shares[-1], min(1, 10 * trend))), means @ directions[:, -1]
