"""The escapes from one metastable set, by a weighted ensemble of the walkers that were last in its core.

A walker that gets past an exit, or into another core, is taken out, and its weight starts again where walkers enter
this core. The ensemble then settles to the density of the paths that were last here, and the weight taken out in a
unit of time is the rate of escape (Hill's relation). A sample of those walkers is then followed to the next core.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.markov.generator import NOWHERE
from invdist.passage.exits import PathExit
from invdist.passage.metastable import MetastableSets, longest_step_on
from invdist.passage.watching import Watch
from invdist.simulation.simulator import Simulator
from invdist.simulation.splitting import WeightedEnsemble

REPLICAS = 12  # Independent ensembles, whose scatter gives the errors.
LEAST_EACH = 6  # Walkers in a bin of one replica.
SWEEP_WORK = (6e6, 1.5e7)  # In the simulator's products, without a region and with one. Less would go on Python.
BOOKKEEPING = (400, 45)  # The cost of binning and resampling a walker: fixed, and for each variable.
WATCHING = (0.3, 4)  # The cost of a look at a walker, in multiples of that: for a flat front, and for any region.
LOOKS = 4  # At the least, in a sweep. A bridge knows no drift.
MOVE = 1.2  # The root mean square change of the coordinate in a sweep, in levels, that the sweep's length aims at.
NEAR = 4  # Levels from an exit's end, within which a walker may be in another core.
AUDIT = 16  # Sweeps, in one of which every walker is watched for a region.
FAR_SIDE = 5  # Levels behind a well, in which walkers are split too if p is to be learned.
FOLLOWED = 600  # Escapes of a round that are followed to a core.
PATIENCE = 60  # In relaxation times, after which one of those is given up.
KEPT_STATES = 6e5  # Of all the sets together, at most.


class Sample(NamedTuple):
    """Weighted states, each with its exit and its coordinate along that. On the way down, that is past its end."""

    x: Tensor
    weights: Tensor
    exits: Tensor
    progress: Tensor
    replicas: Tensor

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Tensor) -> "Sample":
        return Sample(*(column[rows] for column in self))


class Escapes:
    """The ensemble of one set, and what it has counted.

    Args:
        sets, source: All the sets, and the number of this one.
        watch: On a further target, which is numbered after the sets.
        finer: Whether to halve the step.
        bulk: Whether to keep about as many walkers in the well as on the way out, for the shape of p.

    Attributes:
        arrivals: (REPLICAS, targets): the weight that has reached each target. A replica's walkers weigh 1 together.
        time: (REPLICAS,): the time that was counted, with that on the way down.
        entries: The states in which cores were entered, with their weights, and under `exits` their cores.
        work: So far, in the simulator's products.
    """

    def __init__(
        self,
        sets: MetastableSets,
        source: int,
        watch: Watch | None,
        finer: bool,
        bulk: bool,
        generator: torch.Generator,
    ) -> None:
        self.sets, self.source, self.watch, self.generator = sets, source, watch, generator
        self.origin = origin = sets.sets[source]
        self.simulator = origin.simulator.halved() if finer else origin.simulator
        self._ways = [exit for exit in origin.exits if exit.target == len(sets)]
        self.levels = torch.tensor([exit.levels for exit in origin.exits] or [1])
        self.steps = max(1, round(0.1 * origin.relaxation / self.simulator.step))  # In a sweep.
        work = SWEEP_WORK[watch is not None] / len(sets) ** 0.5
        self.each = max(LEAST_EACH, int(work / self.walker_cost / REPLICAS / (int(self.levels.sum()) + 4)))
        self.in_bulk = self.each * max(4, min(int(self.levels.sum()), 24) * bulk)  # Further walkers of each replica.
        self.far_side = FAR_SIDE if bulk and len(origin.exits) == 1 else 0
        self.starts = origin.states
        self.replicas = torch.arange(4 * self.each * REPLICAS) % REPLICAS
        weights = torch.full((len(self.replicas),), 1 / (4 * self.each), dtype=torch.float64)
        self.ensemble = WeightedEnsemble(self.simulator, self._restarts(len(weights)), weights)
        self.work, self.sweeps, self.stride = 0.0, 0, 1
        self._watched, self._comes_by_exits = 0, all(isinstance(way, PathExit) for way in self._ways)
        self.forget()

    def forget(self) -> None:
        """Drop what has been counted, as after a burn-in."""
        self.arrivals = torch.zeros(REPLICAS, len(self.sets) + 1, dtype=torch.float64)
        self.time, self.clock = torch.zeros(REPLICAS, dtype=torch.float64), 0.0
        self.unfinished = 0.0
        self.entries: list[Sample] = []
        self._snapshots: list[Sample] = []
        self._descents: list[Sample] = []

    def run(self, duration: float, adapt: bool = False) -> None:
        """Go on for so long. If `adapt`, the length of a sweep is tuned on the way."""
        ensemble, left, elapsed = self.ensemble, list[Sample](), 0.0
        (progress, exits), limits = self.origin.progress(ensemble.x), self.limits
        while elapsed < duration:
            parents = self.resample(progress, exits)
            spent = self.simulator.work  # The kernel may take more steps than it is asked for.
            before, looks, between = progress[parents], round(self.steps / self.look), self.look * self.simulator.step
            path, interval = self.simulator.run(ensemble.x, between, looks, self.generator), looks * between
            if (lost := path[-1].sum(1).isnan()).any():  # They are put back, and count as escapes that reached no core.
                self.unfinished += float(ensemble.weights[lost].sum())
                path[:, lost] = ensemble.x[lost]
            touched, ensemble.x = self.touched(ensemble.x, path, between), path[-1]
            self.arrivals[:, -1].index_add_(0, self.replicas[touched], ensemble.weights[touched])
            progress, exits = self.origin.progress(ensemble.x)
            if adapt:
                self._adapt(progress - before)
            gone = (progress >= limits[exits]) | (self.cores_reached(progress, exits, self.sweeps) != NOWHERE)
            if (gone := gone & ~touched).any():
                left.append(Sample(ensemble.x, ensemble.weights, exits, progress, self.replicas).take(gone))
            self.restart((gone | touched).nonzero()[:, 0], progress, exits)
            elapsed, self.work = elapsed + interval, self.work + len(parents) * self.walker_cost
            self.work += max(self.simulator.work - spent - len(parents) * self.steps * self.simulator.cost, 0)
            self._store(Sample(ensemble.x, ensemble.weights, exits, progress, self.replicas))
        self.time += elapsed
        self.clock += elapsed
        if left:
            self._follow(Sample.joined(left))

    @property
    def independent_states(self) -> float:
        """The rough number of independent states that have been seen in the bulk."""
        return REPLICAS * self.in_bulk * self.clock / self.origin.relaxation

    def resample(self, progress: Tensor, exits: Tensor) -> Tensor:
        """Split and merge the walkers, given how far each has got along which exit. Returns their parents."""
        levels = progress.floor().long().clamp(min=-self.far_side)
        bins = (exits * (levels > 0) * int(self.levels.max() + 1) + levels + FAR_SIDE) * REPLICAS + self.replicas
        parents = self.ensemble.resample(bins, self.each, self.generator, by_weight=self.in_bulk)
        self.replicas = self.replicas[parents]
        return parents

    def sample(self) -> Sample:
        """States that stand for the density of the paths that were last in this core. Their weights add up to 1."""
        scale = self.clock / len(self._snapshots)
        whole = Sample.joined(
            [part._replace(weights=scale * part.weights) for part in self._snapshots] + self._descents
        )
        return whole._replace(weights=whole.weights / whole.weights.sum())

    @property
    def walker_cost(self) -> float:
        keeping = BOOKKEEPING[0] + BOOKKEEPING[1] * (self.sets.sde.dim + int(self.levels.sum()) / 8)
        watching = WATCHING[self.watch.plane is None] * self.steps / self.look if self.watch else 0
        return self.steps * self.simulator.cost + keeping * (1 + watching)

    @property
    def look(self) -> int:
        """The steps between two looks at the walkers. A bridge over them misses about as much as a step so long."""
        if self.watch is None:
            return self.steps
        return max(1, int(min([self.steps / LOOKS, *(longest_step_on(w) / self.simulator.step for w in self._ways)])))

    @property
    def limits(self) -> Tensor:
        """The coordinate at which a walker has left by each exit. Only the region itself ends the way to it."""
        leaves = [exit.levels - 1e-9 if exit.target < len(self.sets) else math.inf for exit in self.origin.exits]
        return torch.tensor(leaves or [math.inf], dtype=torch.float64)

    def touched(self, start: Tensor, path: Tensor, interval: float) -> Tensor:
        """Draw which walkers have touched the region, if there is one, on their (looks, n, d) path from a start."""
        if self.watch is None:
            return torch.zeros(len(start), dtype=torch.bool)
        self._watched, found = self._watched + 1, self.watch.region(path[-1])
        if self.watch.plane is not None or not self._comes_by_exits or not self._ways:
            return found | self.watch.touched(start, path, interval, self.generator)
        # Bridges are costly, so those far from the ends of the exits are drawn only now and then. If one of them
        # touches the region, or any such walker lands in it, then all are drawn from there on.
        near = torch.stack([way.progress(path[-1]) > way.levels - NEAR - 1 for way in self._ways]).any(0)
        rows = (near | (self._watched % AUDIT == 0)).nonzero()[:, 0]
        found[rows] |= self.watch.touched(start[rows], path[:, rows], interval, self.generator)
        self._comes_by_exits = not (found & ~near).any()
        return found

    def cores_reached(self, progress: Tensor, exits: Tensor, sweep: int) -> Tensor:
        """Find the other core that each walker is in. One that is low on every exit can wait a few sweeps for that."""
        near = (progress > self.levels[exits] - NEAR) | (sweep % NEAR == 0)
        return torch.full_like(exits, NOWHERE).index_put((near,), self.sets.cores(self.ensemble.x[near], self.source))

    def restart(self, rows: Tensor, progress: Tensor, exits: Tensor) -> None:
        """Put these walkers back where the core is entered, and change their `progress` and `exits` in place."""
        if len(rows):
            self.ensemble.x[rows] = self._restarts(len(rows))
            progress[rows], exits[rows] = self.origin.progress(self.ensemble.x[rows])

    def _restarts(self, count: int) -> Tensor:
        return self.starts[torch.randint(len(self.starts), (count,), generator=self.generator)]

    def _adapt(self, moves: Tensor) -> None:
        ratio = float(moves.square().mean().sqrt()) / MOVE
        longest = max(1, int(self.origin.relaxation / 3 / self.simulator.step))
        if not 0.8 < ratio < 1.2:
            self.steps = min(max(1, self.steps + (1 if ratio < 1 else -1) * (1 + self.steps // 8)), longest)

    def _store(self, states: Sample) -> None:
        """Keep the states every so many sweeps, and half as often whenever the store is full."""
        self.sweeps += 1
        if self.sweeps % self.stride == 0:
            self._snapshots.append(states._replace(x=states.x.float()))
        if len(self._snapshots) > 3 and len(self._snapshots) * len(states.x) > KEPT_STATES / len(self.sets) ** 0.5:
            self._snapshots, self.stride = self._snapshots[::2], 2 * self.stride

    def _follow(self, left: Sample) -> None:
        """Follow a sample of the escapes, with as many from each exit and replica, until they reach a core."""
        groups = left.exits * REPLICAS + left.replicas
        chosen = WeightedEnsemble(self.simulator, left.x, left.weights)
        parents = chosen.resample(groups, math.ceil(FOLLOWED / len(groups.unique())), self.generator)
        going = left.take(parents)._replace(weights=chosen.weights)
        around = [
            self.origin,
            *(self.sets.sets[exit.target] for exit in self.origin.exits if exit.target < len(self.sets)),
        ]
        longest, control = max(one.relaxation for one in around), self.simulator.control
        simulator = Simulator(self.sets.sde, control._replace(step=max(one.simulator.step for one in around), turn=0.3))
        simulator = self.simulator if control.fastest else simulator
        elapsed, interval, touched = 0.0, self.look * self.simulator.step, torch.zeros(len(going.x), dtype=torch.bool)
        while True:
            targets = self.sets.cores(going.x).masked_fill(touched, len(self.sets))
            arrived = targets != NOWHERE
            entered, going = going._replace(exits=targets).take(arrived), going.take(~arrived)
            self.arrivals.index_put_((entered.replicas, entered.exits), entered.weights, accumulate=True)
            self.entries.append(entered)
            if not len(going.x) or elapsed > PATIENCE * longest:
                break
            interval = max(interval, min(elapsed / 4, longest / 8), elapsed / 40)
            moved = simulator.run(going.x, interval, 1, self.generator)[0]
            elapsed, self.work = elapsed + interval, self.work + len(moved) * simulator.cost * interval / simulator.step
            moved = moved.where(moved.isfinite(), going.x)
            touched, going = self.touched(going.x, moved[None], interval), going._replace(x=moved)
            self.time.index_add_(0, going.replicas, interval * going.weights)
            on = self.levels[going.exits].double() + 1
            self._descents.append(Sample(going.x.float(), interval * going.weights, going.exits, on, going.replicas))
        self.unfinished += float(going.weights.sum())
