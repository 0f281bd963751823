"""The paths by which walkers escaped from a well, traced back through the splittings of a weighted ensemble."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invdist.markov.generator import NOWHERE
from invdist.passage.engine import BURN_IN
from invdist.passage.escapes import REPLICAS, Escapes
from invdist.passage.metastable import MetastableSets
from invdist.passage.watching import Watch
from invdist.simulation.derivatives import spectral_radii

COMMITTED = 0.8  # In relaxation times past an exit's last plane. The noise then no longer decides where a walker goes.
RECORDING = (300, 25)  # The cost of keeping and tracing a move: fixed, and for each variable.
MOST_NUMBERS = 1.5e7  # That are recorded before the escapes are traced, and the rest is dropped.


class Moves(NamedTuple):
    """What walkers did, each in one interval."""

    start: Tensor
    end: Tensor
    kick: Tensor  # The noise that moved it.
    parent: Tensor  # The row of its move before, or −1.
    at_origin: Tensor  # Whether it began low on every exit.
    decides: Tensor  # False on the way down.

    def take(self, rows: Tensor) -> "Moves":
        return Moves(*(column[rows] for column in self))


class Traced(NamedTuple):
    """The escapes of one round. A group is the number of a replica times the number of targets, plus its own."""

    arrivals: Tensor  # (groups,): the weight that arrived.
    time: float
    moves: Moves  # Those of the lineages that arrived, once for each group,
    groups: Tensor
    weights: Tensor  # with the weight that they led to.


class Lineages:
    """An ensemble in one set, whose walkers go on until they reach another core, and then start again.

    Args:
        sets, source: All the sets, and the number of this one.
        memory: How far back a lineage is traced from when it last was low on every exit, in relaxation times.
        resolution: The longest move, times the fastest rate.
        watch: On a further target.

    Attributes:
        interval: Of a move.
        work: So far, in the simulator's products.
    """

    def __init__(
        self,
        sets: MetastableSets,
        source: int,
        memory: float,
        resolution: float,
        watch: Watch | None,
        generator: torch.Generator,
    ) -> None:
        self.sets, self.source, self.generator = sets, source, generator
        self.origin, self.escapes = sets.sets[source], Escapes(sets, source, watch, False, False, generator)
        self.targets = len(sets) + (watch is not None)
        climb = (BURN_IN + int(self.escapes.levels.max()) / 4) * self.origin.relaxation
        self.escapes.run(climb, adapt=True)
        self.simulator, self.work = self.escapes.simulator, self.escapes.work
        fastest = max(
            float(spectral_radii(sets.sde.drift, self.origin.states[:64]).median()), 1 / self.origin.relaxation
        )
        fastest = max(
            [fastest, self.origin.jump_rate, *(exit.rate for exit in self.origin.exits if math.isfinite(exit.action))]
        )
        each = min(max(1, int(resolution / fastest / self.simulator.step)), self.escapes.look)
        self.count, self.interval = round(self.escapes.steps / each), each * self.simulator.step  # Moves in a sweep.
        self.window = math.ceil(memory * self.origin.relaxation / self.interval)
        self._layers: list[Moves] = []
        self._latest = torch.full((len(self.escapes.replicas),), -1)  # Each walker's last move.
        self._beyond = torch.zeros(len(self._latest))  # Its time past the last plane.
        remaining = climb + memory * self.origin.relaxation  # Until every lineage has its whole past on record.
        while remaining > 0:
            remaining -= self.run(remaining).time

    def run(self, duration: float) -> Traced:
        """Go on for so long, or until the record is full."""
        escapes, ensemble, elapsed = self.escapes, self.escapes.ensemble, 0.0
        rows = first = sum(len(layer.parent) for layer in self._layers)
        arrived: list[tuple[Tensor, Tensor, Tensor]] = []
        cost = escapes.walker_cost + self.count * (RECORDING[0] + RECORDING[1] * self.sets.sde.dim)
        progress, exits = self.origin.progress(ensemble.x)
        while elapsed < duration and (rows - first) * (3 * self.sets.sde.dim + 3) < MOST_NUMBERS:
            parents = escapes.resample(progress, exits)
            self._latest, self._beyond = self._latest[parents], self._beyond[parents]
            before, path = ensemble.x, self._sweep(progress[parents] <= self.origin.edge, rows)
            ensemble.x, rows = path[-1], rows + self.count * len(parents)
            progress, exits = self.origin.progress(ensemble.x)
            past = progress >= escapes.limits[exits]
            self._beyond = (self._beyond + self.count * self.interval) * past
            targets = escapes.cores_reached(progress, exits, len(self._layers) // self.count)
            targets[escapes.touched(before, path, self.interval)] = len(self.sets)
            if len(gone := (targets != NOWHERE).nonzero()[:, 0]):
                groups = escapes.replicas[gone] * self.targets + targets[gone]
                arrived.append((self._latest[gone], groups, ensemble.weights[gone]))
                self._beyond[gone] = 0
                escapes.restart(gone, progress, exits)
            elapsed, self.work = elapsed + self.count * self.interval, self.work + len(parents) * cost
        return self._traced(arrived, elapsed)

    def _sweep(self, at_origin: Tensor, rows: int) -> Tensor:
        """Move the walkers, record that after so many rows, and give their (moves, n, d) path."""
        x, decides = self.escapes.ensemble.x, self._beyond < COMMITTED * self.origin.relaxation
        path, kicks = self.simulator.run_with_kicks(x, self.interval, self.count, self.generator)
        for moved, kick in zip(path, kicks, strict=True):
            if (lost := moved[:, 0].isnan()).any():
                moved[lost], decides = x[lost], decides & ~lost
            self._layers.append(Moves(x.float(), moved.float(), kick.float(), self._latest, at_origin, decides))
            x, self._latest, rows = moved, torch.arange(rows, rows + len(x)), rows + len(x)
            at_origin = torch.zeros_like(at_origin)  # It is looked at only between sweeps.
        return path

    def _traced(self, arrived: list[tuple[Tensor, Tensor, Tensor]], elapsed: float) -> Traced:
        """Keep only the moves that a later escape may be traced through."""
        moves, count = Moves(*map(torch.cat, zip(*self._layers, strict=True))), REPLICAS * self.targets
        nothing = (self._latest[:0], self._latest[:0], self.escapes.ensemble.weights[:0])
        last, groups, weights = map(torch.cat, zip(nothing, *arrived, strict=True))
        owners, rows = self._ancestry(moves, last)
        owners, rows = owners[moves.decides[rows]], rows[moves.decides[rows]]
        pairs, places = (rows * count + groups[owners]).unique(return_inverse=True)
        led_to = weights.new_zeros(len(pairs)).index_add(0, places, weights[owners])
        kept = torch.zeros(len(moves.parent), dtype=torch.bool).index_fill(0, self._ancestry(moves, self._latest)[1], 1)
        renumbered = torch.cat([(kept.cumsum(0) - 1).where(kept, -1), torch.tensor([-1])])
        self._layers = [moves.take(kept)._replace(parent=renumbered[moves.parent[kept]])]
        self._latest = renumbered[self._latest]
        arrivals = weights.new_zeros(count).index_add(0, groups, weights)
        return Traced(arrivals, elapsed, moves.take(pairs // count), pairs % count, led_to)

    def _ancestry(self, moves: Moves, last: Tensor) -> tuple[Tensor, Tensor]:
        """For each move of the lineages that end in these, the number of its lineage and its row."""
        parents, at_origin = moves.parent.numpy(), moves.at_origin.numpy()
        rows, owners, ages = last.numpy(), np.arange(len(last)), np.zeros(len(last), int)
        found = [(owners, rows)]
        while len(rows):
            ages = ages + ((ages > 0) | at_origin[rows])
            going = (ages <= self.window) & (parents[rows] >= 0)
            rows, owners, ages = parents[rows[going]], owners[going], ages[going]
            found.append((owners, rows))
        owners, rows = map(np.concatenate, zip(*found, strict=True))
        return torch.from_numpy(owners), torch.from_numpy(rows)
