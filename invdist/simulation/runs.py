"""Recorded runs of an SDE from given starts, at a step that is found and checked on the way."""

import math

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

PILOTS = 1024
PILOT_WORK = 1e9  # In products: a few tenths of a second.


def recorded_runs(sde: SDE, starts: Tensor, step: float, count: int, seed: int) -> Tensor:
    """Simulate from each of the (n, d) starts, and record `count` times, `step` apart.

    Returns:
        (n, count + 1, d), beginning with the starts.
    """
    simulator = piloted(sde, starts, step * count, stream(seed, "pilot runs"))
    records = simulator.run(starts, step, count, stream(seed, "recorded runs"))
    if (lost := records.isnan().any(2)).any():
        record, path = lost.nonzero()[0].tolist()
        last = ", ".join(f"{value:.3g}" for value in torch.cat([starts[None], records])[record, path, :8].tolist())
        raise InputError(
            f"{int(lost[-1].sum())} of {len(starts)} paths were lost, the first by t = {step * (record + 1):g}, from "
            f"({last}). The drift runs off to infinity or is undefined there: check its signs, or add walls."
        )
    return torch.cat([sde.region.wrap(starts)[None], records]).transpose(0, 1)


def piloted(sde: SDE, starts: Tensor, duration: float, generator: torch.Generator) -> Simulator:
    """A simulator whose step suits the states that walkers from these starts reach, as far as a short pilot tells."""
    x = starts[torch.arange(PILOTS) * len(starts) // PILOTS]
    simulator = Simulator.around(sde, x)
    steps = max(64, int(PILOT_WORK / simulator.cost / PILOTS / 4))
    for _ in range(2):
        seen = simulator.run(x, min(duration, steps * simulator.step) / 8, 8, generator).flatten(0, 1)
        if len(seen := seen[seen.isfinite().all(1)]) < PILOTS:
            return simulator
        seen = seen[torch.randperm(len(seen), generator=generator)[:PILOTS]]
        simulator = Simulator.around(sde, seen)
    return simulator.checked(seen, math.ceil(min(steps, duration / simulator.step)), generator)
