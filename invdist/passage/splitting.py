"""The rates by splitting, with walkers put back in the well that they left. V only marks where the wells are."""

import math

import torch
from torch import Tensor

from invdist.passage.cores import NOWHERE, Cores
from invdist.passage.shots import Shooter
from invdist.simulation.splitting import WeightedEnsemble
from invdist.wells.records import Barrier

RUNS = 12  # Independent ensembles in a batch, whose scatter gives the error.
EACH = 8  # Walkers in a bin.
BINS_PER_EPS = 1.5  # The steepest part of a barrier then rises by about ε in a bin.
HIGHEST = 40  # In ε. A higher barrier gets no more bins.
BEYOND = 1.4  # Bins go on so far past the saddle, as a walker on it may still turn back.
SETTLING, COUNTING = 4, 8  # In descents from a saddle to a core.
PRECISION = 0.05  # Batches are added until the rate of escape has this relative error,
MOST_WORK = 3e11  # or all the wells together have cost this, in the simulator's products: about a minute.
BOOKKEEPING = 3000  # The cost of binning and resampling a walker.


class Progress:
    """Bins along the ways from one well to each of its neighbours."""

    def __init__(self, cores: Cores, well: int, barriers: list[Barrier]) -> None:
        self.cores, self.well = cores, well
        lowest = {b.target: b for b in sorted(barriers, key=lambda b: -b.height) if b.source == well}
        self.neighbours = list(lowest) or [k for k in range(len(cores)) if k != well]
        heights = [lowest[k].height / cores.terrain.density.eps if lowest else HIGHEST / 2 for k in self.neighbours]
        self.heights = torch.tensor(heights).clamp(0, HIGHEST)
        self.counts = (BINS_PER_EPS * self.heights + 2).ceil()
        self.floor = self._leads(cores.states[well]).median(0).values
        saddles = [self._leads(torch.from_numpy(b.position)[None])[0, k] for k, b in enumerate(lowest.values())]
        self.rise = ((torch.stack(saddles) if lowest else 0) - self.floor).maximum(0.05 * self.floor.abs())
        self.size = math.ceil(BEYOND * float(self.counts.max())) + 1

    def _leads(self, x: Tensor) -> Tensor:
        """(n, neighbours): how much nearer to each than to the well. Between two points it is linear in x."""
        basins = self.cores.basins
        squares = basins.terrain.distances(x, basins.anchors).square()
        own, *others = (squares[:, basins.owners == k].amin(1) for k in (self.well, *self.neighbours))
        return own[:, None] - torch.stack(others, 1)

    def __call__(self, x: Tensor) -> Tensor:
        way, neighbour = ((self._leads(x) - self.floor) / self.rise).max(1)
        level = (way.clamp(0, BEYOND) * self.counts[neighbour]).long()
        return (neighbour * self.size + level) * (level > 0)


def escapes(shooter: Shooter, well: int, barriers: list[Barrier], generator: torch.Generator) -> tuple[Tensor, float]:
    """The rates from one well into each core, (runs, wells), and the relative error that the time step may add."""
    progress, finer = Progress(shooter.cores, well, barriers), shooter.simulator.halved()
    height = float(progress.heights.max())
    sweeps = math.ceil(2 * height + 6)  # In a descent. A walker then falls by about ε between two of them.
    interval = shooter.descent / sweeps
    margins = shooter.margins(interval)
    walkers = RUNS * EACH * BEYOND * float(progress.counts.sum())
    work = walkers * (SETTLING + COUNTING) * sweeps * (finer.cost * math.ceil(interval / finer.step) + BOOKKEEPING)
    affordable = MOST_WORK / len(shooter.cores) / work
    each = max(3, round(EACH * min(affordable, 1)))
    rates = shooter.cores.levels.new_zeros(0, len(shooter.cores))
    for _ in range(max(1, int(affordable))):
        ensemble = WeightedEnsemble(finer, _in_core(shooter.cores, well, RUNS * each, generator))
        rates = torch.cat([rates, _run(ensemble, progress, each, sweeps, interval, margins, generator)])
        total = rates.sum(1)
        if total.std() < PRECISION * total.mean() * len(total) ** 0.5:
            break
    # Heun's step changes a variance, and so a barrier, by a quarter of (step × rate)²; the half step by 0.0015.
    return rates, 0.0015 * height


def _in_core(cores: Cores, well: int, count: int, generator: torch.Generator) -> Tensor:
    return cores.states[well, torch.randint(cores.states.shape[1] // 2, (count,), generator=generator)]


def _run(
    ensemble: WeightedEnsemble,
    progress: Progress,
    each: int,
    sweeps: int,
    interval: float,
    margins: Tensor,
    generator: torch.Generator,
) -> Tensor:
    cores, well = progress.cores, progress.well
    runs, arrivals = torch.arange(len(ensemble.x)) % RUNS, ensemble.x.new_zeros(RUNS, len(cores))
    for sweep in range((SETTLING + COUNTING) * sweeps):
        runs = runs[ensemble.resample(progress(ensemble.x) * RUNS + runs, each, generator)]
        runs = runs[ensemble.advance(interval, generator)]
        if not len(runs):
            return arrivals * math.nan
        reached = cores(ensemble.x, well, margins)
        if (gone := reached != NOWHERE).any():
            if sweep >= SETTLING * sweeps:
                arrivals.index_put_((runs[gone], reached[gone]), ensemble.weights[gone], accumulate=True)
            ensemble.x[gone] = _in_core(cores, well, int(gone.sum()), generator)
    return arrivals * RUNS / (COUNTING * sweeps * interval)
