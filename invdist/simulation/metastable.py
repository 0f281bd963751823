"""Wells that a plain simulation does not leave: find them in its records, and weigh them by splitting."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.sampling.cells import Cells
from invdist.simulation.derivatives import jacobian
from invdist.simulation.simulator import Simulator
from invdist.simulation.splitting import WeightedEnsemble

CELLS = 48
PERSISTENT = 0.4  # The correlation over an eighth of the run that makes a set of cells a well.
MOST_WELLS = 8
STAGES, WALKERS_EACH = 30, 12  # On the way from one well to another. Over a barrier of 25ε, each stage climbs about 2.
ARRIVED = 0.9  # Of that way.
REPLICAS = 4  # Independent ensembles, whose scatter is the error.
SWEEP_STEPS = 2  # Any longer, and a walker slides back further than one stage.
SLOW_SHARE = 0.05  # Of the slowest relaxation time in a well, if a sweep of that length has more steps.
SWEEP_WORK = 3e7  # In the simulator's products: ten seconds for all the sweeps of a well.


class WellWeights(NamedTuple):
    cells: Cells
    owners: Tensor  # The well of each cell.
    probabilities: Tensor
    error: float  # The largest standard error among those.

    def labels(self, x: Tensor) -> Tensor:
        return self.owners[self.cells.labels(x)]


def weighed_wells(simulator: Simulator, records: Tensor, sweeps: int, generator: torch.Generator) -> WellWeights | None:
    """None if the records, (count, walkers, d), do not fall into a few separate wells."""
    records = records[:: max(1, len(records) // 200)]
    states = records.flatten(0, 1)
    cells = Cells.of(states, CELLS, generator)
    labels = cells.labels(states)
    if (owners := _persistent_sets(labels.view(records.shape[:2]))) is None:
        return None
    members = [states[owners[labels] == well] for well in range(1 + int(owners.max()))]
    rates = torch.stack([_escape_rates(simulator, members, k, sweeps, generator) for k in range(len(members))], 1)
    without_one = torch.stack([stationary((rates.sum(0) - replica) / (REPLICAS - 1)) for replica in rates])
    error = float(without_one.std(0, correction=0).max()) * (REPLICAS - 1) ** 0.5  # The jackknife's.
    # Wells that no walker left at all are of unknown weight, unless one of them is all that the others drain into.
    closed = int((rates.sum((0, 2)) == 0).sum())
    return WellWeights(cells, owners, stationary(rates.mean(0)), error if closed < 2 else 1.0)


def stationary(rates: Tensor) -> Tensor:
    """Of a matrix of rates, by Grassmann, Taksar and Heyman's elimination, which keeps the digits of a rare state."""
    rates = rates + 1e-12 * (float(rates[rates > 0].min()) if rates.any() else 1.0)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += rates[:k, k].outer(rates[k, :k])
    weights = torch.ones_like(rates[0])
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


def _persistent_sets(labels: Tensor) -> Tensor | None:
    """The well of each cell, from the slow eigenvectors of the moves between cells: Deuflhard and Weber's PCCA+."""
    lag = max(1, len(labels) // 8)
    counts = (labels[:-lag] * CELLS + labels[lag:]).flatten().bincount(minlength=CELLS**2).view(CELLS, CELLS).double()
    counts = counts + counts.T + 1e-9
    mass = counts.sum(1)
    values, vectors = torch.linalg.eigh(counts / mass.outer(mass).sqrt())
    if not 1 < (count := int((values > PERSISTENT).sum())) <= MOST_WELLS:
        return None
    slow = vectors[:, -count:] / mass.sqrt()[:, None]
    rest, corners = slow.clone(), []
    for _ in range(count):
        corners.append(corner := int(rest.norm(dim=1).argmax()))
        rest = rest - (rest @ rest[corner]).outer(rest[corner]) / rest[corner].square().sum()
    shares, owners = (slow @ torch.linalg.inv(slow[corners])).max(1)
    # A slow variable has slow eigenvectors too, but no gap in which to cut them.
    return owners if mass[shares > 0.8].sum() > 0.9 * mass.sum() else None


def _sweeps(simulator: Simulator, bottom: Tensor, wanted: int) -> tuple[float, int]:
    """Their length and number. A well is left along its slowest mode, which may hardly move in a few steps."""
    rates = torch.linalg.eigvals(jacobian(simulator.sde.drift, bottom[None])[1][0].nan_to_num(0, 0, 0)).abs()
    affordable = SWEEP_WORK / (REPLICAS * STAGES * WALKERS_EACH * simulator.cost)
    steps = max(SWEEP_STEPS, int(min(SLOW_SHARE / simulator.step / rates.min(), affordable)))
    return steps * simulator.step, math.ceil(wanted * min(1, max(affordable / steps, 0.3)))


def _escape_rates(
    simulator: Simulator,
    members: list[Tensor],
    source: int,
    sweeps: int,
    generator: torch.Generator,
) -> Tensor:
    """(replicas, wells): the steady flux into each other well, with the walkers that arrive put back at the source."""
    count, home = len(members), members[source]
    means = torch.stack([x.mean(0) for x in members])
    floor = 1e-6 * torch.cat(members).var(0).diag()
    roots = torch.linalg.inv(torch.linalg.cholesky(torch.stack([torch.cov(x.T) + floor for x in members]))).mT

    def nearness(x: Tensor) -> Tensor:
        """(n, wells): how much closer each well is than the source, in its own squared standard deviations."""
        nearest = ((x - means[:, None]) @ roots).square().sum(2).T
        return nearest[:, source, None] - nearest

    start = nearness(home[:: 1 + len(home) // 2000]).mean(0)
    length = torch.stack([nearness(x[:: 1 + len(x) // 2000])[:, k].mean() for k, x in enumerate(members)]) - start
    length[source] = torch.inf

    def fresh(count: int) -> Tensor:
        return home[torch.randint(len(home), (count,), generator=generator)]

    ensemble = WeightedEnsemble(simulator, fresh(100 * REPLICAS))
    replica, flux = torch.arange(len(ensemble.x)) % REPLICAS, torch.zeros(REPLICAS * count, dtype=torch.float64)
    interval, sweeps = _sweeps(simulator, means[source], sweeps)
    burn_in = sweeps // 3
    for sweep in range(sweeps):
        way, target = ((nearness(ensemble.x) - start) / length).max(1)
        if (arrived := way > ARRIVED).any():
            if sweep >= burn_in:
                flux.index_add_(0, (replica * count + target)[arrived], ensemble.weights[arrived])
            ensemble.x[arrived], way[arrived] = fresh(int(arrived.sum())), 0
        stage = (way.clamp(min=0) * STAGES).long()
        bins = (replica * count + target * (stage > 0)) * STAGES + stage
        replica = replica[ensemble.resample(bins, WALKERS_EACH, generator)]
        replica = replica[ensemble.advance(interval, generator)]
    return flux.view(REPLICAS, count) * REPLICAS / ((sweeps - burn_in) * interval)
