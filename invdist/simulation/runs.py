"""Recorded runs of an SDE from given starts, at a step that is found and checked on the way."""

import math

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.simulation.stiffness import implicit, is_stiff

PILOTS = 1024
PILOT_WORK = 1e9  # In products: a few tenths of a second.
PATIENT_WORK = 2e10  # Less than this is simply done by explicit steps, which are the more accurate,
WORTHWHILE = 4  # and so is more, unless implicit ones are so many times faster.


def recorded_runs(sde: SDE, starts: Tensor, step: float, count: int, seed: int) -> Tensor:
    """Simulate from each of the (n, d) starts, and record `count` times, `step` apart.

    Returns:
        (n, count + 1, d), beginning with the starts.
    """
    simulator = piloted(sde, starts, step * count, stream(seed, "pilot runs"), step)
    records = simulator.run(starts, step, count, stream(seed, "recorded runs"))
    if (lost := records.isnan().any(2)).any():
        record, path = lost.nonzero()[0].tolist()
        last = ", ".join(f"{value:.3g}" for value in torch.cat([starts[None], records])[record, path, :8].tolist())
        raise InputError(
            f"{int(lost[-1].sum())} of {len(starts)} paths were lost, the first by t = {step * (record + 1):g}, from "
            f"({last}). The drift runs off to infinity or is undefined there: check its signs, or add walls."
        )
    return torch.cat([sde.region.wrap(starts)[None], records]).transpose(0, 1)


def piloted(
    sde: SDE, starts: Tensor, duration: float, generator: torch.Generator, interval: float = math.inf
) -> Simulator:
    """A simulator whose step suits the states that walkers from these starts reach, as far as a short pilot tells.

    No step is longer than the `interval` between records, which decides whether implicit ones pay.
    """
    x = starts[torch.arange(PILOTS) * len(starts) // PILOTS]
    simulator = Simulator.around(sde, x)
    steps = max(64, int(PILOT_WORK / simulator.cost / PILOTS / 4))
    for _ in range(2):
        seen = simulator.run(x, min(duration, steps * simulator.step) / 8, 8, generator).flatten(0, 1)
        if len(seen := seen[seen.isfinite().all(1)]) < PILOTS:
            return simulator
        seen = seen[torch.randperm(len(seen), generator=generator)[:PILOTS]]
        simulator = Simulator.around(sde, seen)
    if duration / simulator.step * simulator.cost * len(starts) > PATIENT_WORK:
        faster = cheaper_if_stiff(simulator, seen, generator, interval, duration)
        if faster is not simulator:
            return faster
    return simulator.checked(seen, math.ceil(min(steps, duration / simulator.step)), generator)


def cheaper_if_stiff(
    simulator: Simulator, x: Tensor, generator: torch.Generator, longest: float, duration: float = math.inf
) -> Simulator:
    """One with checked implicit steps of at most `longest`, if those pay at these states; and else the same."""
    if longest < WORTHWHILE**2 * simulator.step or not is_stiff(simulator.sde, x):
        return simulator
    faster, reached = implicit(simulator, x[:: math.ceil(len(x) / 256)], generator)
    faster = Simulator(simulator.sde, faster.control._replace(step=min(faster.step, longest)))
    steps_each = math.ceil(min(PILOT_WORK / faster.cost / PILOTS, duration / faster.step))
    faster = faster.checked(reached[torch.arange(PILOTS) % len(reached)], steps_each, generator)
    return faster if faster.step / faster.cost > WORTHWHILE * simulator.step / simulator.cost else simulator
