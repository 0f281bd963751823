"""The metastable sets between which the rare-event engine counts passages: their cores, exits and time scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse.csgraph
import torch
from torch import Tensor

from invdist.dynamics.jumps import ACROSS_JUMPS, jump_rate, step_across_jumps
from invdist.dynamics.portrait import PhasePortrait
from invdist.dynamics.search import with_more_saddles
from invdist.markov.generator import NOWHERE
from invdist.passage.cores import Cores
from invdist.passage.exits import DISTANCE_LEVELS, DistanceExit, Exit, PathExit, PathGuess, distances, exits_along
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.flow import projected_on_walls
from invdist.simulation.runs import cheaper_if_stiff
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

ANCHORS = 64  # On a cycle.
PILOTS = 256
MOST_EXITS = 12  # Of one well, the lowest first.
NEGLIGIBLE = 15  # In ε. An exit so much higher than another to the same well is left out.
STEP_ERROR = 0.02  # The bias in the log of a rate that the step may cause.
LONGEST_RELAXATION = 3000  # In steps.

GuessesInto = Callable[[int, Tensor], list[PathGuess]]


@dataclass(eq=False)
class Metastable:
    """One attractor, or one well of V, with its surroundings.

    Attributes:
        anchors: (k, d): its bottom, or points along its cycle.
        states: (n, d): simulated states in it.
        relaxation: The time in which a walker in it forgets its past, or gets clear of a saddle.
        is_settled: False if that time had to be cut to less than a tenth.
        jump_rate: That of any jump of the drift in it, or on its ways out.
        radius, edge: Its core lies within this distance of the anchors, and below this on every exit.
    """

    anchors: Tensor
    states: Tensor
    simulator: Simulator
    relaxation: float
    is_settled: bool = True
    exits: list[Exit] = field(default_factory=list)
    jump_rate: float = 0.0
    radius: float = math.inf
    edge: float = math.inf

    def progress(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The furthest that each state has got along an exit, and the number of that exit."""
        if not self.exits:
            return x.new_zeros(len(x)), torch.zeros(len(x), dtype=torch.long)
        found = np.stack([exit.progress(x).numpy() for exit in self.exits])  # Torch's max with indices is far slower.
        return torch.from_numpy(found.max(0)), torch.from_numpy(found.argmax(0))

    @property
    def barrier(self) -> float:
        """The lowest, in ε; infinite if no saddle is known."""
        return min((exit.action for exit in self.exits), default=math.inf)

    @property
    def step_error(self) -> float:
        """Heun's step changes a variance, and so a barrier, by a quarter of (step × rate)²."""
        lowest = min(self.exits, key=lambda exit: exit.action, default=None)
        of_jumps = STEP_ERROR * self.simulator.step * self.jump_rate / ACROSS_JUMPS
        if lowest is None or math.isinf(lowest.action):
            return max(2 * STEP_ERROR, of_jumps)
        return max(lowest.action * (self.simulator.step * lowest.rate) ** 2 / 4, STEP_ERROR / 2, of_jumps)


class MetastableSets:
    """All of them, numbered as the `orbits` are.

    Args:
        sde: On its whole state space.
        orbits: Each set's bottom, (1, d), or cycle, (k, d).
        guesses: Of the paths out.
        guesses_into: Gives those into a region, from a set's number and states. It is numbered after the sets.

    Attributes:
        entries: The `path_ends` in that region.
    """

    def __init__(
        self, sde: SDE, orbits: list[Tensor], guesses: list[PathGuess], guesses_into: GuessesInto = lambda *_: []
    ) -> None:
        self.sde, self.box, generator = sde, sde.region, stream(0, "metastable sets")
        self.sets = [_settled(sde, orbit[:: math.ceil(len(orbit) / ANCHORS)], generator) for orbit in orbits]
        self.anchors = torch.cat([one.anchors for one in self.sets])
        self.owners = torch.cat([torch.full((len(one.anchors),), k) for k, one in enumerate(self.sets)])
        self.scale = torch.stack([one.simulator.control.scale for one in self.sets]).median(0).values
        guesses = guesses + [guess for k, one in enumerate(self.sets) for guess in guesses_into(k, one.states)]
        for guess in guesses:  # No path is likeliest from a whole cycle.
            if len(orbits[guess.source]) > 1:
                self._add_distance_exit(
                    guess.source, guess.target, orbits[guess.target] if guess.ends_on_saddle else guess.states[-1:]
                )
        guesses = [guess for guess in guesses if len(orbits[guess.source]) == 1]
        drift = projected_on_walls(sde.drift, self.box, min(one.relaxation for one in self.sets) / 20)
        for guess, found in zip(guesses, exits_along(sde, drift, guesses, self.scale), strict=True):
            self.sets[guess.source].exits.append(found)
        for one in self.sets:
            one.exits = _lowest_exits(one.exits)
        self.entries = self.path_ends(len(self))
        for one in self.sets:
            one.exits = [exit for exit in one.exits if not self._passes_another_exit(one, exit)]
        self._connect()
        for k, one in enumerate(self.sets):
            self._fit_core(k, one, generator)

    def __len__(self) -> int:
        return len(self.sets)

    def path_ends(self, target: int | None = None) -> tuple[Tensor, Tensor] | None:
        """Give the (k, d) ends of the paths into a target, or into any, and their normals; if there are any."""
        exits = [e for one in self.sets for e in one.exits if isinstance(e, PathExit) and target in (None, e.target)]
        if not exits:
            return None
        return torch.stack([e.path[-1] for e in exits]), torch.stack([e.normals[:, -1] for e in exits])

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance to the nearest set, and its number."""
        gaps = distances(self.box, self.scale, x, self.anchors)
        anchor = torch.from_numpy(gaps.numpy().argmin(1))  # Torch's own is far slower.
        return gaps.gather(1, anchor[:, None])[:, 0], self.owners[anchor]

    @cached_property
    def cores(self) -> Cores:
        """Their height is the progress along an exit, among the states that lie near the set."""
        radii, edges = self.scale.new_tensor([(one.radius, one.edge) for one in self.sets]).T

        def candidates(x: Tensor) -> Tensor:
            gaps, nearest = self.nearest(x)
            return nearest.where(gaps <= radii[nearest], NOWHERE)

        def height(x: Tensor, sets: Tensor) -> Tensor:
            heights = x.new_zeros(len(x))
            for k in sets.bincount().nonzero()[:, 0].tolist():
                rows = (sets == k).nonzero()[:, 0]
                heights[rows] = self.sets[k].progress(x.index_select(0, rows))[0]
            return heights

        return Cores(candidates, height, edges)

    def _passes_another_exit(self, one: Metastable, way: Exit) -> bool:
        """Tell whether a way into the region leads out to another set first. No walker would get to its end."""
        if way.target < len(self) or not isinstance(way, PathExit):
            return False
        return any(exit.progress(way.path).max() > exit.levels - 1e-9 for exit in one.exits if exit.target < len(self))

    def _connect(self) -> None:
        """Add exits to the nearest sets until each can be reached from each."""
        count = len(self)
        between = distances(self.box, self.scale, self.anchors, self.anchors)
        pairs = (self.owners[:, None] * count + self.owners).flatten()
        gaps = between.new_full((count**2,), math.inf).scatter_reduce(0, pairs, between.flatten(), "amin")
        linked = torch.tensor([[any(e.target == j for e in one.exits) for j in range(count)] for one in self.sets])
        while not (reached := torch.from_numpy(scipy.sparse.csgraph.shortest_path(linked.numpy())).isfinite()).all():
            i, j = divmod(int(gaps.masked_fill(reached.flatten(), math.inf).argmin()), count)
            self._add_distance_exit(i, j, self.sets[j].anchors)
            linked[i, j] = True

    def _add_distance_exit(self, source: int, target: int, away: Tensor) -> None:
        origin = self.sets[source]
        if target == len(self) or all(exit.target != target for exit in origin.exits):
            fields = (target, DISTANCE_LEVELS, math.inf, 0.3 / origin.simulator.step, math.inf)
            away = away[:: math.ceil(len(away) / ANCHORS)]
            origin.exits.append(DistanceExit(*fields, self.box, self.scale, origin.anchors, away))

    def _fit_core(self, k: int, one: Metastable, generator: torch.Generator) -> None:
        """The core holds about the inner half of the set's states, and ends well short of every saddle."""
        control = one.simulator.control
        for exit in one.exits:
            control = control._replace(step=min(control.step, longest_step_on(exit)))
            one.relaxation = max(one.relaxation, min(1 / exit.slowest, 4 * one.relaxation))
        ends = torch.cat([one.states[:8], *(e.path[-1:] for e in one.exits if isinstance(e, PathExit))])
        ends = ends + 0.3 * self.box.shortest(ends - one.anchors[0])  # A jump may lie at the very saddle.
        one.jump_rate = jump_rate(self.sde, one.anchors[:1].expand_as(ends), ends)
        control = control._replace(step=step_across_jumps(control.step, one.jump_rate))
        one.simulator = cheaper_if_stiff(Simulator(self.sde, control), one.states, generator, self._longest_step(one))
        (gaps, nearest), progress = self.nearest(one.states), one.progress(one.states)[0]
        half_way = min((exit.levels - 2 for exit in one.exits), default=math.inf) / 2
        if (inside := (nearest == k) & (progress <= max(half_way, 0.3))).sum() < 8:
            inside = gaps.where(nearest == k, gaps + gaps.max()).argsort().argsort() < 8
        one.states, one.radius = one.states[inside], float(gaps[inside].quantile(0.9))
        one.edge = max(float(progress[inside].quantile(0.6)), 0.1)

    @staticmethod
    def _longest_step(one: Metastable) -> float:
        return min([one.relaxation / 10, *(0.05 / exit.rate for exit in one.exits if math.isfinite(exit.action))])


def longest_step_on(exit: Exit) -> float:
    """Give the step that biases the log of its rate by STEP_ERROR. The bias is the action times (step × rate)²/4."""
    return (4 * STEP_ERROR / min(max(exit.action, 1), 20 if math.isinf(exit.action) else 100)) ** 0.5 / exit.rate


def _settled(sde: SDE, anchors: Tensor, generator: torch.Generator) -> Metastable:
    """Walkers from the anchors after a few relaxation times."""
    x = sde.region.clamp(anchors[torch.arange(PILOTS) % len(anchors)])
    simulator = Simulator.around(sde, x)
    rates = torch.linalg.eigvals(jacobian_by_differences(sde.drift, anchors, simulator.control.scale).mean(0))
    slowest = max(float(rates.real.abs().min()), float(rates.abs().min()) / 10, 1e-300)
    relaxation = min(1 / slowest, LONGEST_RELAXATION * simulator.step * (100 if sde.is_written else 1))
    if relaxation > LONGEST_RELAXATION * simulator.step:
        simulator = cheaper_if_stiff(simulator, x, generator, relaxation / 10)
        relaxation = min(relaxation, LONGEST_RELAXATION * simulator.step)
    states = simulator.run(x, relaxation / 2, 6, generator)[2:].flatten(0, 1)
    if len(states := states[states.isfinite().all(1)]) < 8:
        states = x
    return Metastable(
        anchors, states, Simulator.around(sde, states), relaxation, len(anchors) > 1 or relaxation * slowest > 0.1
    )


def _lowest_exits(exits: list[Exit]) -> list[Exit]:
    exits = sorted((exit for exit in exits if not math.isnan(exit.action)), key=lambda exit: exit.action)
    lowest = {exit.target: exit.action for exit in reversed(exits)}
    return [exit for exit in exits if exit.action <= lowest[exit.target] + NEGLIGIBLE][:MOST_EXITS]


def sets_of_portrait(sde: SDE, portrait: PhasePortrait) -> MetastableSets:
    """Make a set of each attractor."""
    guesses = guesses_of_portrait(sde, with_more_saddles(portrait, stream(0, "saddles")))
    return MetastableSets(sde, [attractor.orbit for attractor in portrait.attractors], guesses)


def guesses_of_portrait(sde: SDE, portrait: PhasePortrait) -> list[PathGuess]:
    """Take the flow from each saddle, reversed, as the first guess of the path up."""
    guesses = []
    for saddle in portrait.saddles:
        for down, source, target in zip(saddle.paths, saddle.ends, saddle.ends[::-1], strict=True):
            bottom = down[-1:] + sde.region.shortest(portrait.attractors[source].orbit[:1] - down[-1:])
            guesses.append(PathGuess(source, target, torch.cat([bottom, down.flip(0)])))
    return guesses
