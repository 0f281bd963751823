"""The states that the report draws beside p: the data, the verdict's simulation, or else a short one of its own."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch

from invdist.density.marginals import draws_of, wrapped
from invdist.landscape.landscape import Landscape
from invdist.report.numbers import number
from invdist.seeds import stream
from invdist.simulation.simulator import Simulator

WALKERS = 2000  # Chance then moves a well's share by about 0.01. Above four variables there are half as many.
RECORDS, SKIPPED = 16, 6  # The first are too close to the start to say anything.
STEPS_BETWEEN = 12  # About three of the fastest relaxation times.


@dataclass(frozen=True, eq=False)
class ValidationStates:
    states: np.ndarray  # (n, d)
    name: str  # For a legend.
    account: str  # Where they come from, and what agreeing with them shows.


@lru_cache(maxsize=1)  # The figure and the page both ask.
def validation_states(land: Landscape) -> ValidationStates | None:
    """None if the landscape holds no states and cannot be simulated."""
    if land.validation_states is None:
        # A quasipotential is the limit of small noise, and makes no claim on a simulation at its ε.
        return _short_simulation(land) if land.has_drift and land.mode != "quasipotential" else None
    states = wrapped(land.box, land.validation_states.numpy())
    states = states[np.isfinite(states).all(1)]
    if land.mode != "noisy":
        account = f"The simulation is {len(states):,} states of a long run of {_model(land)} that the fit did not see."
        return ValidationStates(states, "long simulation", account)
    account = f"The data are {len(states):,} recorded states. "
    if land.route == "occupancy":
        return ValidationStates(states, "data", account + "p was fitted to them, so agreement is no independent test.")
    account += "p was fitted to how they move, and need not match where they are unless they have settled."
    return ValidationStates(states, "data", account)


@torch.no_grad()
def _short_simulation(land: Landscape) -> ValidationStates | None:
    support = land.density.support
    region = land.box.including(torch.stack([support.lower, support.upper]))
    # So few steps are over in torch before the compiled simulator has loaded.
    sde = replace(land.sde("A simulation"), region=region, graph=None)
    starts = torch.from_numpy(draws_of(land.density).resampled(WALKERS if land.dim <= 4 else WALKERS // 2))
    simulator = Simulator.around(sde, starts)
    interval = STEPS_BETWEEN * simulator.step
    records = simulator.run(starts, interval, RECORDS, stream(0, "report"))
    whole = records[-1].isfinite().all(1)
    if not whole.any():
        return None
    account = (
        f"The simulation is {len(starts):,} short runs of {_model(land)}, which started from p itself and were "
        f"recorded from t = {number(interval * (SKIPPED + 1), 2)} to {number(interval * RECORDS, 2)}. It shows errors "
        "that relax within that time, and cannot test anything slower, such as the weights of deep wells."
    )
    if not whole.all():
        account += f" {int((~whole).sum())} of the runs were lost, and are left out."
    return ValidationStates(records[SKIPPED:, whole].flatten(0, 1).numpy(), "short simulation from p", account)


def _model(land: Landscape) -> str:
    return "the fitted drift" if land.mode in ("trajectory", "noisy") else "the equations"
