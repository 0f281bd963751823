"""Where passages are frequent, a plain simulation counts them sooner than splitting does, and through any wells."""

import math
from itertools import permutations

import torch
from torch import Tensor

from invdist.dynamics.jumps import ACROSS_JUMPS
from invdist.markov.generator import NOWHERE
from invdist.passage.cores import SampledCores
from invdist.passage.counts import Counts
from invdist.passage.kinetics import Kinetics
from invdist.passage.metastable import STEP_ERROR
from invdist.passage.recorded import CountedPassages
from invdist.passage.shots import Shooter
from invdist.sampling.resampling import resampled
from invdist.seeds import stream

HIGHEST = 6.0  # In ε. A well with no lower barrier is left too seldom for a trial to be worth while.
WALKERS, REPLICAS = 64, 16  # Few walkers, so that each runs for far longer than a passage takes.
LOOKS = 2048  # At each walker, in one block.
LOOKS_IN_A_DESCENT = 4
LOOK = 4e3  # The cost of a look, in the simulator's products. Few need more than the nearest core.
BUDGET = 2.5e10  # In those: some seconds.
WANTED, FEWEST = 1100, 300  # Passages between each two wells: for an error of 3%, and several for each walker.


def counted_kinetics(shooter: Shooter) -> tuple[Kinetics, Tensor] | None:
    """Count the rates, and the (2, wells, wells) mean times with their relative errors; or None if too few are seen."""
    simulator, cores, generator = shooter.simulator, shooter.cores, stream(0, "frequent passages")
    interval = max(shooter.descent / LOOKS_IN_A_DESCENT, simulator.step)
    blocks = int(BUDGET / WALKERS / LOOKS / (LOOK + simulator.cost * interval / simulator.step))
    x, entries = cores.particles.x[resampled(cores.particles.weights, WALKERS, generator)], list[Tensor]()
    for done in range(1, blocks + 1):
        records = simulator.run(x, interval, LOOKS, generator)
        if not (x := records[-1]).isfinite().all():
            return None
        entries.append(_entries(cores, records, shooter.margins(interval)) + torch.tensor([0, (done - 1) * LOOKS, 0]))
        if done & (done - 1) and done < blocks:
            continue
        recording, walkers = _recording(torch.cat(entries), done * LOOKS, interval, len(cores))
        pairs = {pair: recording.count(*pair) for pair in permutations(range(len(cores)), 2)}
        fewest = min(counted.passages for counted in pairs.values())
        if fewest >= WANTED or (done == blocks and fewest >= FEWEST):
            break
        if (fewest + 2 * math.sqrt(fewest + 1)) * blocks / done < FEWEST:
            return None
    else:
        return None
    bias = STEP_ERROR * max(1, simulator.step * shooter.jump_rate / ACROSS_JUMPS)
    times = x.new_zeros(2, len(cores), len(cores))
    for (source, target), counted in pairs.items():
        times[:, source, target] = x.new_tensor([counted.time, math.hypot(counted.error / counted.time, bias)])
    rates = _counts(recording, walkers, bias).rates(generator)
    return Kinetics(rates, rates[0].sum(1) * shooter.descent, x.new_zeros(())), times


def _entries(cores: SampledCores, records: Tensor, margins: Tensor) -> Tensor:
    """List the (walker, look, core) at which each stay near a core first reaches it, in (looks, walkers, d) states."""
    x = records.transpose(0, 1).flatten(0, 1)
    near = torch.cat([cores.candidates(part) for part in x.split(4096)])
    rows = (near != NOWHERE).nonzero()[:, 0]
    lengths = (rows // LOOKS * len(cores) + near[rows]).unique_consecutive(return_counts=True)[1]
    ends, width, found = lengths.cumsum(0), 1, [rows[:0]]
    firsts = ends - lengths
    while len(firsts):  # The whole test is costly, and most stays pass it within a few looks.
        places = firsts[:, None] + torch.arange(width)
        inside = places < ends[:, None]
        inside[inside.clone()] = cores(x[rows[places[inside]]], margins=margins) != NOWHERE
        reached = inside.any(1)
        found.append(rows[(firsts + inside.long().argmax(1))[reached]])
        going = ~reached & (firsts + width < ends)
        firsts, ends, width = firsts[going] + width, ends[going], 2 * width
    rows = torch.cat(found)
    return torch.stack([rows // LOOKS, rows % LOOKS, near[rows]], 1)


def _recording(entries: Tensor, looks: int, interval: float, wells: int) -> tuple[CountedPassages, Tensor]:
    """Make a row of each entry, and one of each walker's end. Give each row's walker too."""
    ends = torch.tensor([(walker, looks, NOWHERE) for walker in range(WALKERS)])
    rows = torch.cat([entries, ends])
    walkers, times, cores = rows[(rows[:, 0] * (looks + 1) + rows[:, 1]).argsort()].T
    lapses = (interval * (times.roll(-1) - times).double()).where(times < looks, math.nan)
    return CountedPassages(lapses.new_zeros(len(rows), 0), lapses, cores, wells, is_watched=True), walkers


def _counts(recording: CountedPassages, walkers: Tensor, bias: float) -> Counts:
    """Sum the jumps out of each core, and the time since it was the last, over each replica's walkers."""
    wells, rows = recording.wells, (recording.cores != NOWHERE).nonzero()[:, 0]
    groups, targets = recording.cores[rows] * REPLICAS + walkers[rows] % REPLICAS, recording.cores[rows + 1]
    time = groups.bincount(recording.lapses[rows], wells * REPLICAS).view(wells, REPLICAS)
    jumps = (groups * wells + targets)[targets != NOWHERE].bincount(minlength=wells * REPLICAS * wells)
    return Counts(jumps.double().view(wells, REPLICAS, wells), time, time.new_full((wells,), bias), 0.0)
