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
        order: That of the time step's bias.
    """

    simulator: Simulator
    cores: SampledCores
    descent: float
    instability: float
    interval: float
    order: int

    @classmethod
    def of(cls, sde: SDE, cores: SampledCores, lowest_barrier: float) -> "Shooter":
        """`lowest_barrier` is in ε."""
        generator, states = stream(0, "pilot shots"), cores.states.flatten(0, 1)
        rims = cores.rims if len(cores.rims) else (cores.states[1:, 0] + cores.states[0, 0]) / 2
        starts = rims[torch.arange(PILOTS) % len(rims)]
        simulator, order = _simulator(sde, torch.cat([states, starts]))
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
        return cls(simulator, cores, elapsed, instability, share * elapsed, order)

    def finer(self, share: float) -> "Shooter":
        """Shorten the step, to leave this share of its bias."""
        control = self.simulator.control._replace(step=share ** (1 / self.order) * self.simulator.step)
        return replace(self, simulator=Simulator(self.simulator.sde, control))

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
        reached = self.cores(x)
        counts = x.new_zeros(len(x), len(self.cores))
        inside = (reached != NOWHERE).nonzero()[:, 0]
        counts[inside, reached[inside]] = count
        durations, origins = x.new_zeros(len(x)), (reached == NOWHERE).nonzero()[:, 0].repeat_interleave(count)
        before = 0.0
        for elapsed, rows, _, reached in shots(
            self.simulator, self.cores, x[origins], self._intervals(), generator, self.margins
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
) -> Iterator[tuple[float, Tensor, Tensor, Tensor]]:
    """Follow a path from each state until it is in a core or is lost, and look at them after each interval.

    Yields:
        The time; and of the paths that were still under way, their numbers, their states and their cores.
    """
    rows, elapsed = torch.arange(len(x)), 0.0
    for interval in intervals:
        if not len(x):
            return
        for duration in [interval] if elapsed else _graded(interval, simulator.step):
            x = simulator.run(x, duration, 1, generator)[0]
        elapsed += interval
        reached = cores(x, margins=margins(interval))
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


def _simulator(sde: SDE, x: Tensor) -> tuple[Simulator, int]:
    """Choose the step, and give the order of its bias. Only walls and noise that varies need short kicks here."""
    usual, radii = Simulator.around(sde, x), spectral_radii(sde.drift, x[:: len(x) // 128])
    is_plain = not sde.region.has_walls and sde.noise is None
    longest = usual.step * (6 if is_plain else 1)
    step, ends = 1 / max(1 / longest, float(radii.quantile(0.9)) / RESOLUTION), x[:: len(x) // 32]
    step = step_across_jumps(step, rate := jump_rate(sde, ends, ends.flip(0)))
    return Simulator(sde, usual.control._replace(step=step)), 2 if is_plain and not rate else 1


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
