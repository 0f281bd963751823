"""Short simulations that end in the first core they reach."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from invdist.dynamics.jumps import jump_rate, step_across_jumps
from invdist.markov.generator import NOWHERE
from invdist.passage.cores import SampledCores
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian, spectral_radii
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

RESOLUTION = 0.15  # The step times the drift's fastest rate. Heun's step then misses a variance by 0.6%.
LOOK = 2e4  # The cost of telling whether a state is in a core, in the simulator's products: some microseconds.
PILOTS = 256
SCOUTS, MOST_SCOUTS = 8, 512  # Paths from each state that is asked for, and in all, which look for jumps of the drift.
STAY = 3  # In descents: the time in a shallow core after which a path has forgotten how it entered.
JUMP_BIAS = 0.012  # Of a chance at even odds, over the step times the `jump_rate`. Closed forms gave 0.012 to 0.018.
LONGEST_PILOT = 2e5  # In steps.
PATIENCE = 40  # A shot is given up after so many times the usual descent.
FIRST_STEP = (1 / 32, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # The parts in which it is taken.


@dataclass(frozen=True, eq=False)
class Shooter:
    """The process, with the time scales of its passages.

    Attributes:
        descent: The median time from a saddle to a core.
        instability: The rate at which paths part at the saddles.
        interval: Between two looks at whether a shot has arrived.
        smooth_step, jump_rate: The step that the drift would need without its jumps, and the rate of those.
        shallow: The wells in whose cores a shot ends only after it has stayed a while.
    """

    simulator: Simulator
    cores: SampledCores
    descent: float
    instability: float
    interval: float
    smooth_step: float
    jump_rate: float
    shallow: tuple[int, ...] = ()

    @classmethod
    def of(cls, sde: SDE, cores: SampledCores, lowest_barrier: float) -> "Shooter":
        """`lowest_barrier` is in ε."""
        generator, states = stream(0, "pilot shots"), cores.states.flatten(0, 1)
        rims = cores.rims if len(cores.rims) else (cores.states[1:, 0] + cores.states[0, 0]) / 2
        starts = rims[torch.arange(PILOTS) % len(rims)]
        smooth, ends = _simulator(sde, x := torch.cat([states, starts])), x[:: len(x) // 32]
        simulator = smooth.with_step(step_across_jumps(smooth.step, jumps := jump_rate(sde, ends, ends.flip(0))))
        intervals = (simulator.step * max(1.0, 1.25 ** (look - 4)) for look in itertools.count())
        for elapsed, _, x, reached in shots(simulator, cores, starts, intervals, generator):
            if (
                (reached == NOWHERE) & x.isfinite().all(1)
            ).sum() <= PILOTS // 2 or elapsed >= LONGEST_PILOT * simulator.step:
                break
        rates = torch.linalg.eigvals(jacobian(sde.flux_drift, rims)[1].nan_to_num(0, 0, 0)).real.amax(1)
        instability = max(float(rates.quantile(0.75)), 1.5 / elapsed)
        # Looking costs more than stepping. From a deep well no shot can leave again between two rare looks.
        share = min(max(0.002 * math.exp(min(lowest_barrier, 10)), 1 / 24), 1 / 2)
        # Following the drift is far cheaper than descending V, and its border is nearer to where the odds are even.
        flowing = _by_drift(simulator, cores, elapsed)
        lowest = cores.states[:, : cores.states.shape[1] // 2]
        agreed = flowing(lowest.flatten(0, 1)).view(len(cores), -1) == torch.arange(len(cores))[:, None]
        if agreed.double().mean(1).min() > 0.99:
            cores = replace(cores, side=flowing)
        return cls(simulator, cores, elapsed, instability, share * elapsed, smooth.step, jumps)

    def starting_from(self, x: Tensor) -> "Shooter":
        """Shorten the step for any jump of the drift that paths from these states meet, however far from the wells."""
        generator, bottoms = stream(0, "scouts"), self.cores.states[:, 0]
        x = x.repeat(SCOUTS, 1)[torch.randperm(SCOUTS * len(x), generator=generator)[:MOST_SCOUTS]]
        legs = [torch.stack([x, bottoms[torch.arange(len(x)) % len(bottoms)]])]
        intervals = [self.smooth_step * 2**k for k in range(math.ceil(math.log2(8 * self.descent / self.smooth_step)))]
        for _, rows, moved, _ in shots(self.simulator, self.cores, x, intervals, generator):
            legs.append(torch.stack([x[rows], moved])[:, moved.isfinite().all(1)])
            x = x.index_put((rows,), moved)
        starts, ends = torch.cat(legs, 1)
        jumps = max(self.jump_rate, jump_rate(self.simulator.sde, starts, ends, pieces=8))
        simulator = self.simulator.with_step(step_across_jumps(self.smooth_step, jumps))
        return replace(self, simulator=simulator, jump_rate=jumps)

    def finer(self, share: float) -> "Shooter":
        """Shorten the step, to leave this share of its bias. Jumps, walls and varying noise make that first order."""
        order = 2 if _is_plain(self.simulator.sde) and not self.jump_rate else 1
        return replace(self, simulator=self.simulator.with_step(share ** (1 / order) * self.simulator.step))

    @property
    def jump_bias(self) -> float:
        """What the drift's jumps may add to a chance at even odds. It is large only if the step could not be cut."""
        return min(JUMP_BIAS * self.simulator.step * self.jump_rate, 0.25)

    @property
    def cost(self) -> float:
        """The cost of a usual shot, in the simulator's units."""
        return 1.5 * self.descent * (self.simulator.cost / self.simulator.step + LOOK / self.interval)

    def margins(self, interval: float) -> Tensor:
        """A path may touch a core unseen between two looks. A slightly larger core makes up for that.

        The correction is Broadie, Glasserman and Kou's (1997). It is of first order, and so is kept below ε/2.
        """
        return (0.5826 * self._jitter * interval**0.5).clamp(max=0.5)

    @cached_property
    def _jitter(self) -> Tensor:
        """How fast V/ε diffuses at the edge of each core."""
        sde, middle = self.simulator.sde, self.cores.states.shape[1] // 2
        x = self.cores.states[:, middle - 16 : middle + 16].flatten(0, 1)
        slopes = self.cores.surface.density.gradient(x)
        variances = 2 / sde.eps * torch.einsum("ni,nij,nj->n", slopes, sde.diffusion_at(x), slopes)
        return variances.nan_to_num(0).clamp(min=0).sqrt().view(len(self.cores), -1).mean(1)

    def __call__(self, x: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Shoot `count` times from each state.

        Returns:
            The share of its shots that end in each core, (n, wells), and their mean duration. The shares fall short
            of 1 by the shots that were lost or given up.
        """
        waits = x.new_zeros(len(self.cores))
        waits[list(self.shallow)] = STAY * self.descent
        reached = (reached := self.cores(x)).where(waits[reached] == 0, NOWHERE)
        counts = x.new_zeros(len(x), len(self.cores))
        inside = (reached != NOWHERE).nonzero()[:, 0]
        counts[inside, reached[inside]] = count
        durations, origins = x.new_zeros(len(x)), (reached == NOWHERE).nonzero()[:, 0].repeat_interleave(count)
        before = 0.0
        for elapsed, rows, _, reached in shots(
            self.simulator, self.cores, x[origins], self._intervals(), generator, self.margins, waits
        ):
            durations += (elapsed - before) * origins[rows].bincount(minlength=len(durations))
            done, before = reached != NOWHERE, elapsed
            counts.index_put_((origins[rows[done]], reached[done]), x.new_ones(()), accumulate=True)
        return counts / count, durations / count

    def _intervals(self) -> Iterator[float]:
        """Stragglers are few, and need less care."""
        elapsed = 0.0
        while elapsed < PATIENCE * self.descent:
            yield (interval := self.interval * max(1, elapsed / (3 * self.descent)))
            elapsed += interval


def shots(
    simulator: Simulator,
    cores: SampledCores,
    x: Tensor,
    intervals: Iterable[float],
    generator: torch.Generator,
    margins: Callable[[float], Tensor | float] = lambda _: 0.0,
    waits: Tensor | float = 0.0,
) -> Iterator[tuple[float, Tensor, Tensor, Tensor]]:
    """Follow a path from each state until it is in a core or is lost, and look at them after each interval.

    A core counts once a path has spent the time of its `waits` there.

    Yields:
        The time; and of the paths that were still under way, their numbers, their states and their cores.
    """
    rows, elapsed, left = torch.arange(len(x)), 0.0, x.new_zeros(len(x), len(cores)) + waits
    for interval in intervals:
        if not len(x):
            return
        for duration in [interval] if elapsed else _graded(interval, simulator.step):
            x = simulator.run(x, duration, 1, generator)[0]
        elapsed += interval
        reached = cores(x, margins=margins(interval))
        left[rows, reached] -= interval * (reached != NOWHERE)
        reached = reached.where(left[rows, reached] <= 0, NOWHERE)
        yield elapsed, rows, x, reached
        going = (reached == NOWHERE) & x.isfinite().all(1)
        x, rows = x[going], rows[going]


def _graded(interval: float, step: float) -> list[float]:
    """Cut the first interval into durations that grow, so that no step is longer than the time that has passed.

    Paths from one state beside a jump of the drift would all err alike in a whole step, and shift a fate by 0.03.
    Once they have spread over both sides, their errors cancel.
    """
    first = interval if interval < 1.01 * step else step
    return [share * first for share in FIRST_STEP] + [interval - first] * (first < interval)


def _simulator(sde: SDE, x: Tensor) -> Simulator:
    """The usual step also keeps the noise's kicks short. Only walls and noise that varies need that here."""
    usual, radii = Simulator.around(sde, x), spectral_radii(sde.drift, x[:: len(x) // 128])
    longest = usual.step * (6 if _is_plain(sde) else 1)
    return usual.with_step(1 / max(1 / longest, float(radii.quantile(0.9)) / RESOLUTION))


def _is_plain(sde: SDE) -> bool:
    return not sde.region.has_walls and sde.noise is None


def _by_drift(simulator: Simulator, cores: SampledCores, descent: float) -> Callable[[Tensor], Tensor]:
    """The well that the flow without noise carries each state to. Any rule is unbiased, so long steps will do."""
    quiet = Simulator(replace(simulator.sde, eps=0.0), simulator.control._replace(step=3 * simulator.step))

    def side(x: Tensor) -> Tensor:
        x, moving, unused = x.clone(), torch.arange(len(x)), torch.Generator()
        for duration in (0.3, 0.4, 0.6, 1.0, 2.0):
            if not len(moving := moving[~cores.basins.arrived(x[moving])]):
                break
            moved = quiet.run(x[moving], duration * descent, 1, unused)[0]
            x[moving] = moved.where(moved.isfinite(), x[moving])
        return cores.basins.nearest(x)

    return side
