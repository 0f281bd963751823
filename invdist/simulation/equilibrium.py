"""A long plain simulation, run until its walkers have forgotten where they started or its budget is spent."""

import math
import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from invdist.progress import LESS_EFFORT, forecast
from invdist.sampling.cells import Cells
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

KEPT_NUMBERS, KEPT_STATES = 2.5e7, 600_000  # 200 MB; and more states than the training ever draws.
FORGOTTEN = 0.04  # The `memory` at which a run is long enough. Its 256 walkers then weigh a well to within 0.006.
REMEMBERED = 0.15  # Above this it cannot be trusted: the burn-in was then shorter than four relaxation times.
STUCK = 0.7  # Above this, a run four times as long would not forget either.
INDEPENDENT = 0.015  # The memory at which a run has some 20,000 separate states.
DOUBLINGS, MOST_WORK = 2, 8
CELLS = 24


@dataclass(frozen=True, eq=False)
class Equilibrium:
    simulator: Simulator
    records: Tensor  # (count, walkers, d)
    interval: float
    memory: float  # See `memory_of`.
    lost: float  # The share of the walkers that were lost on the way, and are left out.
    shortening: float = 1.0  # See `Simulator.shortening`.
    seconds: float = 0.0  # That the recording took. Only forecasts read it.

    @property
    def states(self) -> Tensor:
        return self.records.flatten(0, 1)

    @property
    def work(self) -> float:
        return len(self.states) * self.interval / self.simulator.step * self.simulator.cost * self.shortening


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
    simulator: Simulator, x: Tensor, work: float, generator: torch.Generator, burn_in: float = 0.25
) -> Equilibrium:
    """Record walkers from x for about `work` products, after they have run for so great a share of that."""
    most = KEPT_STATES / 2 if simulator.control.fastest else KEPT_STATES  # Each of those takes some explicit steps.
    shortening = simulator.shortening(x, generator)
    count, steps = min(KEPT_NUMBERS / x.shape[1], most) / len(x), work / simulator.cost / shortening / len(x)
    count = max(16, int(min(count, steps) if simulator.control.fastest else count))
    interval = max(1, round(steps / count)) * simulator.step
    x = simulator.run(x, interval * count * burn_in, 1, generator)[0] if burn_in else x
    began, records = time.monotonic(), simulator.run(x, interval, count, generator)
    records = records[:, records[-1].isfinite().all(1)]
    lost, seconds = 1 - records.shape[1] / len(x), time.monotonic() - began
    memory = 1.0 if lost > 0.5 else memory_of(records, generator)
    return Equilibrium(simulator, records, interval, memory, lost, shortening, seconds)


def prolonged(run: Equilibrium, work: float, generator: torch.Generator) -> Equilibrium:
    """Go on from a brief run for `work` products, and up to seven times that while it remembers its starts.

    Each run is the burn-in of the next. What counts is the steps that were taken, which the kernel may have shortened.
    """
    for doubling in range(1 + DOUBLINGS):
        if run.lost > 0.5 or run.memory < (FORGOTTEN if doubling else INDEPENDENT):
            break
        if (doubling > 1 and run.memory > STUCK) or run.simulator.work > MOST_WORK * work:
            break
        # The run that checks it will take as long again.
        forecast("simulating", 2 * run.seconds * 2**doubling * work / run.work, LESS_EFFORT)
        longer = equilibrium(run.simulator, run.records[-1], 2**doubling * work, generator, 0)
        run = replace(longer, lost=1 - (1 - run.lost) * (1 - longer.lost))
    return run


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
