"""The response of a mean within the wells, from runs with the same noise and one parameter raised or lowered."""

import math

import numpy as np
import torch
from torch import Tensor

from invdist.dynamics.jumps import step_across_jumps
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import Changes, Question
from invdist.passage.subsystem import subsystem
from invdist.progress import ProgressBar
from invdist.sampling.resampling import resampled
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian
from invdist.simulation.runs import piloted
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

STEP, STEP_IF_MOVING = 0.01, 0.05  # In log θ. On a cycle or in chaos paired paths part, and only a larger one shows.
MOVE = 10  # Times either: the most that a step changes the SDE by, as a share of its own size.
AT_A_WALL = 0.03  # The time step's bias of a slope to a wall's place, which is of first order.
DURATION = 12  # In relaxation times, at first. The response is read in its second half.
MIXINGS = 8  # Likewise, in the time in which the wells exchange their probability.
RECORDS = 32
DOUBLINGS = 4
PAIRS_BUDGET = 1e11  # In the simulator's products, at the most for one duration.
WALKERS = (256, 2048, 32768)  # The fewest, the first, and the most.


class PairedRuns:
    """Walkers from p, with as many from each well.

    Attributes:
        wells: (n,), where each starts.
    """

    def __init__(self, land: PassageQueries, changes: Changes, question: Question, shares: Tensor) -> None:
        """`shares` weigh the wells, by how much each may matter."""
        assert question.function is not None
        self.changes, self.function, generator = changes, question.function, stream(0, "paired runs")
        self.names = [name for name in changes.names if changes.can_matter(name, question)]
        self.whole = changes.written(land._process)
        self.axes = list(range(land.dim) if question.axes is None else question.axes)
        self.base = subsystem(self.whole, self.axes)
        particles = land.density.draw(2**14, generator)
        labels, self.probabilities = (
            land.basins(particles.x),
            shares.new_tensor([w.probability for w in land.wells()]),
        )
        masses = shares.new_zeros(len(shares)).index_add(0, labels, particles.weights)
        odds = (particles.weights * ((shares / shares.sum() + 0.1 / len(shares)) / masses)[labels]).nan_to_num(0)
        rows = resampled(odds, WALKERS[-1], generator)[torch.randperm(WALKERS[-1], generator=generator)]
        self.starts, self.wells = particles.x[rows][:, self.axes], labels[rows]
        step = STEP if all(well.kind == "point" for well in land.wells()) else STEP_IF_MOVING
        # A function that jumps changes only where a pair straddles the jump, which a longer step makes commoner.
        longest = max(step, STEP_IF_MOVING * question.jumps)
        self.steps = {name: min(longest, MOVE * step / changes.pace(name)) for name in self.names}
        self.exchanging = False
        self.jumps, self.middle = question.jumps, land.density.bottom
        self.duration = DURATION * _relaxation(land, self.base, self.axes)
        self.simulator = piloted(self.base, self.starts[:1024], self.duration, generator, self.duration / RECORDS)
        rate = max((_wall_rate(changes, name) for name in self.names if changes.moves_walls(name)), default=0.0)
        step = step_across_jumps(self.simulator.step, rate)
        self.simulator = Simulator(self.base, self.simulator.control._replace(step=step))

    def through_exchange(self, mixing: float) -> bool:
        """Lengthen the runs until the wells, which mix in this time, have found their new weights; if that is cheap.

        Pairs then part for good when only one of them leaves a well, so that only a longer step shows.
        """
        duration = max(self.duration, MIXINGS * mixing)
        if self._affordable(duration) < WALKERS[1]:
            return False
        self.duration, self.exchanging = duration, True
        self.steps = {name: min(STEP_IF_MOVING, MOVE * STEP_IF_MOVING / self.changes.pace(name)) for name in self.names}
        return True

    def _affordable(self, duration: float) -> float:
        """Count the walkers that the budget allows."""
        return PAIRS_BUDGET / (2 * len(self.names) * duration / self.simulator.step * self.simulator.cost)

    def response(self, weights: Estimate, precision: float) -> Estimate:
        """d E/d log θ, given the (wells, k) slopes of the wells' log probabilities.

        The runs grow longer until the response has settled, and then take more walkers until it is precise.
        """
        duration, count = self.duration, WALKERS[1]
        for doubling in range(DOUBLINGS + 1):
            affordable = self._affordable(duration)
            most = int(min(max(affordable, WALKERS[0]), WALKERS[-1]))
            count = min(count, most)
            value, scatter, drift, inherited, bent = self._run(duration, count, weights)
            goal = precision * np.abs(value).max()
            if (drift > np.maximum(goal, 4 * scatter)).any() and affordable > WALKERS[0] and doubling < DOUBLINGS:
                duration *= 2
            elif (bent > np.maximum(goal, scatter)).any() and doubling < DOUBLINGS:
                shares = dict(zip(self.changes.names, np.sqrt(goal / bent.clip(goal)).clip(0.25), strict=True))
                self.steps = {name: step * shares[name] for name, step in self.steps.items()}
            elif scatter.max() >= goal and 2 * count <= most:
                count = math.ceil(min(count * max(2, 1.2 * (scatter.max() / goal) ** 2), most)) if goal else most
            else:
                break
        # The time step's error is about the precision to which it was checked. Beyond a jump lies a tail of p, which
        # changes as an exponential.
        at_walls = np.array([self.changes.moves_walls(name) for name in self.changes.names])
        of_steps = 0.005 + self.jumps * MOVE * STEP / 4 + AT_A_WALL * at_walls
        return Estimate(value, np.sqrt(scatter**2 + drift**2 + inherited**2 + bent**2 + (of_steps * value) ** 2))

    def _run(self, duration: float, count: int, weights: Estimate) -> tuple[np.ndarray, ...]:
        """The slopes; their scatter; their change over the last quarter; and the weights' and the step's errors."""
        members = torch.nn.functional.one_hot(self.wells[:count], len(self.probabilities)).double()
        averaging = members / members.sum(0).clamp(min=1)  # (walkers, wells)
        shares, base = averaging @ self.probabilities, self._values(self.base, duration, count)
        # A well's gain in weight fades as its walkers leave, and the runs' own difference takes over.
        of_wells = base.where(base.isfinite(), base.nanmean()) @ averaging
        levers = (self.probabilities * (of_wells - (of_wells @ self.probabilities)[:, None])).numpy()
        slopes, (scatter, bent) = levers @ weights.value, np.zeros((2, len(self.changes.names)))
        with ProgressBar("paired runs", len(self.names)) as bar:
            for name in self.names:
                sdes = (
                    subsystem(self.changes.sde(name, sign * self.steps[name], self.whole), self.axes)
                    for sign in (1, -1)
                )
                raised, lowered = (self._values(sde, duration, count) for sde in sdes)
                change, k = ((raised - lowered) / (2 * self.steps[name])).nan_to_num(0), self.changes.names.index(name)
                slopes[:, k] += (change @ shares).numpy()
                own = change.mean(0) + (base.nan_to_num(0).mean(0) * (members @ torch.from_numpy(weights.value[:, k])))
                scatter[k] = float((shares * (own - members @ (own @ averaging))).norm())
                # A weight changes as an exponential, whose second difference tells the error of its first.
                first = abs(slopes[:, k].mean())
                second = float((raised + lowered - 2 * base).nan_to_num(0).mean(0) @ shares) / self.steps[name]
                bent[k] = self.exchanging * min(second**2 / 4 / max(first, scatter[k], 1e-300), abs(second))
                bar.update()
        inherited = np.abs(levers.mean(0)) @ weights.error
        return slopes.mean(0), scatter, np.abs(slopes[1] - slopes[0]), inherited, bent

    def _values(self, sde: SDE, duration: float, count: int) -> Tensor:
        """(2, walkers): the function's mean in the third quarter of the run, and in the last."""
        simulator, starts = Simulator(sde, self.simulator.control), sde.region.clamp(self.starts[:count])
        records = simulator.run(starts, duration / RECORDS, RECORDS, stream(0, "paired noise"))[RECORDS // 2 :]
        states = self.middle.repeat(len(records) * count, 1)
        states[:, self.axes] = records.flatten(0, 1)
        return self.function(states).view(2, -1, count).mean(1)


def _wall_rate(changes: Changes, name: str) -> float:
    """Find the `jump_rate` at the walls that a parameter moves. A wall mirrors the drift, which is a jump of 2f."""
    (before, after), x = (torch.stack(sde.region.limits) for sde in changes.pair(name, STEP)), changes.states
    rates = []
    for side, axis in (before != after).nonzero().tolist():
        on_wall = x.index_fill(1, torch.tensor([axis]), changes.base.region.limits[side][axis])
        noise = changes.base.eps * changes.base.diffusion_at(on_wall)[:, axis, axis]
        rates.append(float((2 * changes.base.drift(on_wall)[:, axis] ** 2 / noise).nan_to_num(0, 0).median()))
    return max(rates, default=0.0)


def _relaxation(land: PassageQueries, sde: SDE, axes: list[int]) -> float:
    """The slowest of the wells' own times, by the linearised drift; or where that is flat, the time to diffuse."""
    x, mean = land.density.particles.x[:, axes], land.density.particles.mean
    bottoms = torch.from_numpy(np.array([well.position[axes] for well in land.wells()]))
    rates = torch.linalg.eigvals(jacobian(sde.drift, bottoms)[1].nan_to_num(0, 0, 0)).real.abs()
    spreading = land.eps * sde.diffusion.diagonal() / mean((x - mean(x)[0]).square())[0]
    return 1 / max(float(rates.min()), float(spreading[spreading > 0].min()) / 2 if spreading.any() else 1e-300)
