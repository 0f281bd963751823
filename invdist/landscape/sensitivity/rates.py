"""The slopes of the rates between the wells, and through them of any quantity of the chain of jumps.

The slope of a rate's logarithm is the mean score of the paths that escape, back to where the well forgets. A parameter
with no score is raised and lowered instead, in runs of its own.
"""

import copy
import math
import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.asking import deciding_wells
from invdist.landscape.sensitivity.question import Changes, Question, RegionTarget
from invdist.landscape.sensitivity.score import Score
from invdist.passage.engine import ROUND, Splitting
from invdist.passage.escapes import REPLICAS
from invdist.passage.from_wells import sets_of_wells, sets_with_region
from invdist.passage.lineages import Lineages
from invdist.passage.subsystem import subsystem
from invdist.passage.watching import Watch
from invdist.progress import ProgressBar
from invdist.seeds import stream
from invdist.simulation.simulator import Simulator

SLOPES_BUDGET = 1.5e11  # For one question and up to two wells, in the simulator's products: under a minute.
LEAST_ROUNDS = 3  # The error of a shorter run is itself too uncertain to stop on.
# What the noise's score misses of ε's slope, over the resolution. Closed forms showed 1% to 3% at 0.2 between wells,
# and 12% at 0.4 to a region.
WITHIN_A_MOVE, AT_A_REGION = 0.08, 0.3
SCORES = 2  # Their version. Sums of other scores that a file holds are not added to.
NUDGE = 1e-4  # In log θ, of the chain's own differences.
LONGEST_STEP = 0.1  # In log θ, of a rerun. A high barrier takes a shorter one, which changes its rate about twofold.
LONGEST_MOVE = 0.2  # Nor does it change the SDE, or move a region, by more than this share of its own size.

OfRates = Callable[[Tensor], Tensor]  # From (..., wells, wells) rates to (..., quantities).


class RateSlopes:
    """What has been simulated for one landscape and its changes. It is kept in the landscape, and saved with it.

    Args:
        precision: The standard error to aim at, as a share of the largest slope. The biases are kept below it.
        target: A region, which is numbered after the wells. What is simulated for one is not saved.
    """

    def __init__(
        self, land: PassageQueries, changes: Changes, precision: float, target: RegionTarget | None = None
    ) -> None:
        self.changes, self.precision, self.target = changes, precision, target
        self._arrays, self._barriers = land.arrays if target is None else {}, land._lowest_barriers
        self.resolution = math.sqrt(6 * precision)  # A move's length, times the fastest rate.
        axes = deciding_wells(land, changes) if target is None else None
        self.axes = list(range(land.dim) if axes is None else axes)
        self.names = [
            name
            for name in changes.names
            if changes.can_matter(name, Question("probability", axes=axes, target=target))
        ]
        self.whole = changes.written(land._process)
        wells = [replace(w, position=w.position[self.axes], orbit=w.orbit[:, self.axes]) for w in land.wells()]
        barriers = [replace(barrier, position=barrier.position[self.axes]) for barrier in land.barriers()]
        self.watch: Watch | None = None
        if target is None:
            self.sets = sets_of_wells(subsystem(self.whole, self.axes), wells, barriers)
        else:
            self.sets, self.watch = sets_with_region(self.whole, wells, barriers, target.region, target.inside)
        self.targets = len(self.sets) + (target is not None)
        states = torch.cat([one.states[:32] for one in self.sets.sets])
        fixed = [name for name in self.names if not (target and name in target.moved)]
        scorable = all(one.simulator.has_kicks for one in self.sets.sets)
        self.score = Score(changes, fixed, self.axes, self.sets.sde, states, self._exits(states)) if scorable else None
        self.scored = self.score.names if self.score else []
        setting = repr((self.names, self.scored, self.axes, precision, SCORES))
        self._key = f"sensitivity/{zlib.crc32(setting.encode()):08x}"
        self._lineages: dict[int, Lineages] = {}

    def of(self, quantity: OfRates, sources: list[int], rough: bool = False, at_passes: bool = True) -> Estimate:
        """Compute the (quantities, names) slopes of a function of the rates out of these wells.

        With `at_passes`, the errors allow for the time that a shallow well spends near its pass.
        """
        count = quantity(torch.ones(len(self.sets), self.targets, dtype=torch.float64)).shape[-1]
        values, errors = np.zeros((2, count, len(self.changes.names)))
        if self.scored:
            columns = [self.changes.names.index(name) for name in self.scored]
            values[:, columns], errors[:, columns] = self._by_scores(quantity, sources, rough, at_passes)
        unscored = [name for name in self.names if name not in self.scored]
        with ProgressBar("reruns", len(unscored)) as bar:
            for name in unscored:
                k = self.changes.names.index(name)
                values[:, k], errors[:, k] = self._by_reruns(quantity, name)
                bar.update()
        return Estimate(values, errors)

    def of_escapes(self, wells: list[int]) -> np.ndarray:
        """Estimate roughly the (wells, names) slopes of the log rates at which these wells are left."""
        return self.of(lambda rates: rates[..., wells, :].sum(-1).log(), wells, rough=True).value

    def _exits(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Give the ends of the paths out of the wells, and their normals; or with no such paths, stand-ins."""
        stand_ins = states, (states - states.roll(1, 0)) / self.sets.scale**2
        return self.sets.entries or self.sets.path_ends() or stand_ins

    def _by_scores(self, quantity: OfRates, sources: list[int], rough: bool, at_passes: bool) -> Estimate:
        """Each round goes to the well where it lowers the largest error the most."""
        budget = SLOPES_BUDGET * max(1, len(sources) / 2)
        with ProgressBar("scoring escapes", 100) as bar:
            for well in sources:
                while self._stored(well, "spent")[2] < LEAST_ROUNDS * ROUND:
                    self._extend(well)
            while True:
                value, variances, parts = self._jackknifed(quantity, sources)
                works = torch.stack([self._stored(well, "spent")[1] for well in sources])
                error, goal = variances.sum(0).sqrt(), self.precision * float(value.abs().max())
                done = max(float(works.sum()) / budget, (goal / max(float(error.max()), 1e-300)) ** 2)
                bar.update(max(int(100 * min(done, 1)) - bar.n, 0))
                if rough or done >= 1 or not error.any():
                    break
                self._extend(sources[int((variances.amax((1, 2)).clamp(max=1e100) / works).argmax())])
        # The memory that is cut off and the length of a move bias a slope by about half the precision, and in a
        # shallow well by the share of its time that it spends near the pass. Two wells' parts may cancel, but
        # their biases need not.
        assert self.score is not None
        missed = (AT_A_REGION if self.target else WITHIN_A_MOVE) * self.resolution * self.score.misses
        near_passes = value.new_tensor([at_passes * math.exp(-self._barriers[k]) for k in sources])
        shares = near_passes.hypot(value.new_tensor(self.precision / 2))
        bias = (shares[:, None, None] * parts.abs() + missed * parts[..., -1:].abs()).norm(dim=0)
        return Estimate(value.numpy(), error.hypot(bias).numpy())

    def _jackknifed(self, quantity: OfRates, sources: list[int]) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the slopes (quantities, names), the variance that each source gives them, and its part of them."""
        sums = torch.stack([self._stored(well, "sums") for well in range(len(self.sets))])
        times = torch.stack([self._stored(well, "spent")[0] for well in range(len(self.sets))])
        means = (sums / times[:, None, None, None]).nan_to_num(0)  # (wells, replicas, wells, 1 + names)

        def slopes(means: Tensor) -> Tensor:
            rates, logs = means[..., None, :, :, 0], (means[..., 1:] / means[..., :1]).nan_to_num(0).movedim(-1, -3)
            raised, lowered = (quantity(rates * (sign * NUDGE * logs).exp()) for sign in (1, -1))
            return ((raised - lowered) / (2 * NUDGE)).mT

        value, variances, parts = slopes(means.mean(1)), [], []
        for well in sources:
            alone = means.mean(1)
            alone[torch.arange(len(alone)) != well, :, 1:] = 0
            parts.append(slopes(alone).nan_to_num(0, 0, 0))
            without = means.mean(1).repeat(REPLICAS, 1, 1, 1)
            without[:, well] = (means[well].sum(0) - means[well]) / (REPLICAS - 1)
            variance = slopes(without).var(0, correction=0) * (REPLICAS - 1) ** 2 / (REPLICAS - 3)  # As Student's t.
            seen = (means[well, :, :, 0].sum(1) > 0).sum() > REPLICAS / 2
            variances.append(variance.nan_to_num(0, 0) if seen else torch.full_like(variance, math.inf))
        unknown = ~value.isfinite()
        return value.masked_fill(unknown, 0), torch.stack(variances).masked_fill(unknown, math.inf), torch.stack(parts)

    def _stored(self, well: int, what: str) -> Tensor:
        """ "sums": (replicas, targets, 1 + names), the arrivals and their scores. "spent": time, work, relaxations."""
        shape = (3,) if what == "spent" else (REPLICAS, self.targets, 1 + len(self.scored))
        return self._arrays.get(f"{self._key}/{well}/{what}", torch.zeros(shape, dtype=torch.float64))

    def _extend(self, well: int) -> None:
        assert self.score is not None
        sums, spent = self._stored(well, "sums"), self._stored(well, "spent")
        before = self._lineages[well].work if well in self._lineages else 0.0
        if well not in self._lineages:
            generator = stream(0, "lineages", well, int(spent[2]))  # A loaded landscape must not repeat its runs.
            self._lineages[well] = Lineages(
                self.sets, well, -math.log(self.precision), self.resolution, self.watch, generator
            )
        lineages = self._lineages[well]
        traced = lineages.run(ROUND * lineages.origin.relaxation)
        scores, work = self.score.summed(traced, lineages)
        more = [traced.time, lineages.work - before + work, traced.time / lineages.origin.relaxation]
        self._arrays[f"{self._key}/{well}/spent"] = spent + spent.new_tensor(more)
        found = torch.cat([traced.arrivals[:, None], scores], 1).view_as(sums)
        self._arrays[f"{self._key}/{well}/sums"] = sums + found

    def _by_reruns(self, quantity: OfRates, name: str) -> Estimate:
        highest = max((one.barrier for one in self.sets.sets if math.isfinite(one.barrier)), default=10)
        step = min(LONGEST_STEP, 0.5 / max(highest, 1), LONGEST_MOVE / self.changes.pace(name))
        step = min(step, self.target.step(name, self.sets.scale, LONGEST_MOVE)) if self.target else step
        key = f"{self._key}/{self.names.index(name)}/reruns"
        if key not in self._arrays:
            self._arrays[key] = torch.stack([self._rerun(name, sign * step, quantity) for sign in (1, -1)])
        raised, lowered = map(quantity, self._arrays[key])
        draws = (raised - lowered) / (2 * step)
        error = draws[1:].std(0).hypot(draws[0] * (step * self.changes.pace(name)) ** 2)  # With the step's own.
        return Estimate(draws[0].nan_to_num(0, 0, 0).numpy(), error.nan_to_num(math.inf).numpy())

    def _rerun(self, name: str, log_factor: float, quantity: OfRates) -> Tensor:
        """The rates and their draws, with the same cores and coordinates. The step's own bias is the same in a pair."""
        sets = copy.copy(self.sets)
        sets.sde = subsystem(self.changes.sde(name, log_factor, self.whole), self.axes)
        sets.sets = [replace(one, simulator=Simulator(sets.sde, one.simulator.control)) for one in sets.sets]
        generator = stream(0, "reruns", self.names.index(name), int(log_factor > 0))
        work = SLOPES_BUDGET / math.sqrt(4 * (len(self.names) - len(self.scored)))
        watch = self.watch and self.target and self.watch.changed(self.target.changed(name, log_factor), sets.sde)
        # The rates between wells are kept for other questions. Those to a region serve this one alone.
        aim = (lambda rates: quantity(rates)[..., 0].exp()) if self.target else None
        counts = Splitting(sets, generator, watch or None).run(self.precision, work, f"splitting, for {name}", aim)
        return counts._replace(biases=0 * counts.biases).rates(generator)[..., : self.targets]
