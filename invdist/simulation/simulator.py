"""The one simulator of the SDE: compiled where the model is written as equations, and in torch where it is not."""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.simulation.agreement import agree
from invdist.simulation.derivatives import spectral_radii
from invdist.simulation.sde import SDE
from invdist.simulation.step_control import GROWTH, SHORTEST, STRIDE, StepControl
from invdist.simulation.tape import Tape, tape_of

RESOLUTION = 0.2  # The step times the drift's fastest rate. Heun's step then misses a variance by about 1%.
DIFFUSION_LENGTH = 0.5  # The most that the noise moves a walker in one step, in standard deviations.
TURN = 1.0  # Half of where Heun's step turns unstable. It binds only where the drift is stiffer than usual.
MOST_HALVINGS = 7
MOST_IMPLICIT_HALVINGS = 2  # Each also tightens the kernel's own control, and so costs three times the last.
FINISH, FINISH_SHARE = 3, 0.02  # In the fastest mode's relaxation times; and the most, as a share of the interval.
PROBES = 128  # Walkers that show how many steps the implicit kernel takes.
THREAD_WORK = 5e6  # In products: several times the cost of starting a thread.
UNWINDING = 0.7  # In seconds: how long an interrupt waits for the compiler to give up.
TORCH_COST = 1200  # Of a step in torch, for each variable, beside a product in the kernel: some hundreds of ns.


class Simulator:
    """Paths of an SDE, reflected at its walls. They depend on the seed alone, and not on the number of threads.

    Args:
        sde: The equation. Only the walls of its region confine the paths.
        control: The step. `Simulator.around` chooses one, and `checked` makes sure of it.
    """

    def __init__(self, sde: SDE, control: StepControl) -> None:
        self.sde, self.control = sde, control
        self.steps_taken = 0

    @classmethod
    def around(cls, sde: SDE, x: Tensor) -> "Simulator":
        """Choose a step that resolves the drift and the noise at most of these (n, d) states."""
        some = x[:: math.ceil(len(x) / 128)]
        radii = spectral_radii(sde.drift, some)
        fastest = float(radii.quantile(0.9)) if len(radii) else 0.0
        noise = 2 * sde.eps * sde.diffusion_at(some).diagonal(dim1=1, dim2=2).nanmean(0)
        scale = x.std(0, correction=0)
        # A drift that kept the walkers so close would have |f| × scale ≥ εD. Else they have only started together.
        hold = scale * (fastest * scale + sde.drift(some).abs().nan_to_num(0).amax(0))
        is_pinched = (hold < 1e-6 * noise) & (scale < 1e-3 * sde.region.widths) & (fastest > 0)
        if is_pinched.any() or not (scale > 1e-12 * x.abs().amax(0)).all():  # They will spread about this far.
            spread = (noise / (fastest or 1)).sqrt().maximum(0.1 * x.abs().amax(0))
            scale = spread.where(spread > 0, spread.max()).maximum(scale)
        spreading = float((noise / scale**2).max())
        step = 1 / (max(fastest / RESOLUTION, spreading / DIFFUSION_LENGTH**2) or 1)
        return cls(sde, StepControl(step, TURN, x.mean(0), scale))

    @property
    def step(self) -> float:
        return self.control.step

    @property
    def work(self) -> float:
        """The products that it has spent."""
        return self.steps_taken * self.cost

    def with_step(self, step: float) -> "Simulator":
        return Simulator(self.sde, self.control._replace(step=step))

    def halved(self) -> "Simulator":
        return Simulator(self.sde, self.control.halved())

    @cached_property
    def cost(self) -> float:
        """The cost of one walker's step, in products. Budgets count these, so that no clock enters a result."""
        if not self.sde.is_written:
            return TORCH_COST * self.sde.dim**0.5 * (1 if self.sde.noise is None else 3)
        model, stages = self._equations, 1 if self.sde.noise is None else 2
        if self.control.fastest:
            dim, kicks = self.sde.dim, 9 * model.columns + 4 * len(model.entries)
            return self.control.levels * (
                (dim + 2.5) * self._tape.cost() + dim**3 + 10 * dim**2 + 20 * dim + kicks + 30
            )
        return 2 * self._tape.cost() + 14 * self.sde.dim + stages * (9 * model.columns + 4 * len(model.entries)) + 30

    @torch.no_grad()
    def run(self, x: Tensor, interval: float, count: int, generator: torch.Generator) -> Tensor:
        """Carry walkers on from the (n, d) states x.

        Returns:
            (count, n, d): their states after each `interval` of time. A walker is NaN from when it is lost, to
            infinity or to a place where the drift is undefined or too stiff to follow.
        """
        run = self._compiled_run if self.sde.is_written else self._torch_run
        records = run(x, float(interval), count, generator)
        if self.control.fastest:
            records = self._finished(records, interval, generator)
        return self.sde.region.wrap(records.nan_to_num_(torch.nan, torch.nan, torch.nan))

    @property
    def has_kicks(self) -> bool:
        return self.sde.is_written and not self.control.fastest

    def run_with_kicks(
        self, x: Tensor, interval: float, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Run, and also give each interval's noise sqrt(2ε) ∫ σ dW, which walls hide. It needs `has_kicks`."""
        assert self.has_kicks
        kicks = np.zeros((count, *x.shape))
        records = self._compiled_run(x, float(interval), count, generator, kicks)
        return self.sde.region.wrap(records.nan_to_num_(torch.nan, torch.nan, torch.nan)), torch.from_numpy(kicks)

    def checked(self, x: Tensor, steps: int, generator: torch.Generator) -> "Simulator":
        """Halve the step until that no longer changes where walkers from x are found over about so many steps."""
        simulator, steps = self, math.ceil(steps / self.shortening(x, generator))
        for _ in range(MOST_IMPLICIT_HALVINGS if self.control.fastest else MOST_HALVINGS):
            count = min(64, max(8, steps))
            interval, finer = math.ceil(steps / count) * simulator.step, simulator.halved()
            coarse, fine = (each.run(x, interval, count, generator) for each in (simulator, finer))
            if agree(coarse, fine, generator):
                break
            simulator = finer
        return simulator

    def shortening(self, x: Tensor, generator: torch.Generator) -> float:
        """Count the steps that the implicit kernel takes for each one that it is asked for, from these states."""
        if not self.control.fastest:
            return 1.0
        before = self.steps_taken
        self._compiled_run(x[:PROBES], 16 * self.step, 1, generator)
        return max(1, (self.steps_taken - before) / 16 / len(x[:PROBES]))

    def _finished(self, records: Tensor, interval: float, generator: torch.Generator) -> Tensor:
        """Implicit steps leave a fast variable too Gaussian, and a few explicit ones from each record mend that."""
        duration = min(FINISH / self.control.fastest, FINISH_SHARE * interval)
        finished = self._explicit.run(records.flatten(0, 1), duration, 1, generator).view_as(records)
        return finished.where(finished.isfinite().all(2, keepdim=True), records)

    @cached_property
    def _explicit(self) -> "Simulator":
        """It soon gives up a state that is far stiffer than the rest, which then stays as it was recorded."""
        step = RESOLUTION * self.control.turn**0.5 / self.control.fastest
        return Simulator(self.sde, self.control._replace(step=step, fastest=0.0, is_patient=False))

    @cached_property
    def _tape(self) -> Tape:
        graphs = [self.sde.graph, *([self.sde.noise.graph] if self.sde.noise else [])]
        return tape_of(self.sde.dim, *filter(None, graphs))

    @cached_property
    def _equations(self) -> Any:
        from invdist.simulation import kernel

        sde, box = self.sde, self.sde.region
        if sde.noise is None:
            diagonal = torch.equal(sde.diffusion, sde.diffusion.diagonal().diag())
            sigma = sde.diffusion.sqrt() if diagonal else sde.sigma
            sigma = sigma[:, sigma.any(0)]
            entries, values, columns = sigma.nonzero().tolist(), sigma[sigma != 0].numpy(), sigma.shape[1]
        else:
            assert sde.noise.graph is not None
            used = sorted({column for _, column in sde.noise.graph["entries"]})
            entries = [(row, used.index(column)) for row, column in sde.noise.graph["entries"]]
            values, columns = np.zeros(0), len(used)
        kind = kernel.CONSTANT if sde.noise is None else kernel.STRATONOVICH if sde.noise.stratonovich else kernel.ITO
        geometry = [np.array(part.numpy(), np.float64) for part in (*box.limits, box.cuts, ~box.periodic)]
        places = np.array(entries, np.uint32).reshape(-1, 2)
        return kernel.Equations._make([*self._tape, kind, places, values, columns, float(sde.eps), *geometry])

    def _compiled_run(
        self, x: Tensor, interval: float, count: int, generator: torch.Generator, kicks: np.ndarray | None = None
    ) -> Tensor:
        from invdist.compiling import abandoned_if
        from invdist.simulation import kernel, stiff_kernel
        from invdist.simulation.interpreter import LANES

        records, control = np.empty((count, *x.shape)), self.control
        streams = torch.randint(-(2**63), 2**63 - 1, (len(x), 2), generator=generator).numpy().view(np.uint64)
        starts, centre, scale = (
            np.array(part.numpy(), np.float64, order="C") for part in (x, control.centre, control.scale)
        )
        model, blocks = self._equations, math.ceil(len(x) / LANES)
        work, stop = len(x) * count * interval / control.step * self.cost, np.zeros(1, np.int64)
        threads = min(torch.get_num_threads(), 1 + int(work / THREAD_WORK))
        share, most_steps = LANES * math.ceil(blocks / threads), control.most_steps(interval, count)

        def part(first: int) -> int:
            walkers = (model, starts, streams, control.step, control.turn)
            task = (scale, interval, records, first, min(first + share, len(x)), stop, most_steps)
            with nullcontext() if is_compiled else abandoned_if(stop.any):
                if control.fastest:
                    return stiff_kernel.advance(*walkers, control.levels, *task)
                return kernel.advance(*walkers, centre, *task, records[:0] if kicks is None else kicks)

        is_compiled = bool((stiff_kernel if control.fastest else kernel).advance.signatures)
        if is_compiled and threads == 1 and work < 10 * THREAD_WORK:
            self.steps_taken += part(0)
            return torch.from_numpy(records)
        pool = ThreadPoolExecutor(threads)  # Compiled code and its compiler ignore signals, so this thread only waits.
        parts = []
        try:
            parts += [pool.submit(part, first) for first in range(0, len(x), share)]
            self.steps_taken += sum(each.result() for each in parts)
        finally:
            stop[0] = 1
            wait(parts, timeout=UNWINDING)
            pool.shutdown(wait=False)
        return torch.from_numpy(records)

    def _torch_run(self, x: Tensor, interval: float, count: int, generator: torch.Generator) -> Tensor:
        longest, turn, centre, scale, *_ = self.control
        records, reach = x.new_full((count, *x.shape), torch.nan), ~self.sde.region.periodic
        walkers, taken = torch.arange(len(x)), torch.zeros(len(x), dtype=torch.long)
        left, allowed = x.new_full((len(x),), interval), x.new_full((len(x),), longest)
        latest = (x + 1e-6 * scale, self.sde.drift(x + 1e-6 * scale))

        def drift(y: Tensor) -> Tensor:
            nonlocal latest
            if y is x:
                return slope
            latest = (y, self.sde.drift(y))
            return latest[1]

        def limited() -> Tensor:
            stable = turn * ((latest[0] - x) / scale).norm(dim=1) / ((latest[1] - slope) / scale).norm(dim=1)
            return (GROWTH * allowed).fmin(stable)

        for step in range(self.control.most_steps(interval, count)):
            slope = self.sde.drift(x)
            speed = (slope.abs() / (scale + reach * (x - centre).abs())).amax(1)
            allowed = (allowed if step else limited()).fmin(STRIDE * turn / speed).clamp(SHORTEST * longest, longest)
            h = left / (left / allowed - 1e-6).ceil().clamp(min=1)
            moved = self.sde.step(x, h[:, None], generator, drift=drift)
            allowed, x, left = limited(), moved, left - h
            self.steps_taken += len(x)
            if (due := left <= 1e-9 * interval).any():
                records[taken[due], walkers[due]] = x[due]
                taken, left = taken + due, left.masked_fill(due, interval)
                if (done := taken == count).any():
                    x, walkers, taken, left, allowed = (part[~done] for part in (x, walkers, taken, left, allowed))
                    if not len(x):
                        break
        return records
