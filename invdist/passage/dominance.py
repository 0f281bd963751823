"""Which attractors hold no probability to speak of, where the barriers are too high for any route to weigh them.

The least action of a path out of an attractor is at least its barrier. So noise that is heated to a fraction of the
actions that lead from the light attractors to the others empties those. If it carries no walker the other way, the
barriers back are higher by far, and at the true noise the light ones hold nothing.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from invdist.dynamics.attractors import distances
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait
from invdist.errors import InputError
from invdist.passage.exits import exits_along
from invdist.passage.metastable import guesses_of_portrait
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

HEATED = 8  # The barrier out of the light attractors, in the heated ε.
WALKERS, RECORDS, RELAXATIONS = 512, 8, 25  # A barrier as low would be crossed some tens of times.
MOST_WORK = 2e10  # In the simulator's products.


def weightless(sde: SDE, states: Tensor, margin: float, kept: int = 0) -> Tensor:
    """Tell which of these (k, d) states lie on attractors whose weight is below exp(−margin).

    The first `kept` are the others. Without any, the others are the attractor that is hardest to leave.
    """
    box = confined(sde.region.spanning(states.amin(0), states.amax(0)), sde.region)
    pad = (0.25 * box.widths).maximum(0.1 * box.widths.max() * _noise_units(sde, states, box.widths))
    box = confined(sde.region.spanning(box.lower - pad, box.upper + pad), sde.region)
    try:
        portrait = find_phase_portrait(replace(sde, domain=box, region=box), states)
    except InputError:
        return torch.zeros(len(states), dtype=torch.bool)
    owners, actions = distances(portrait.flow, states, portrait.attractors).argmin(1), _actions(sde, portrait)
    heavy = owners[:kept].unique().tolist() or [int(np.nan_to_num(actions.min(1), posinf=0).argmax())]
    light = [k for k in range(len(actions)) if k not in heavy]
    climb = shortest_path(np.nan_to_num(actions, posinf=0))[np.ix_(light, heavy)].min(1).max(initial=0)
    holds = np.isfinite(climb) and _holds(replace(sde, eps=sde.eps * (climb + margin) / HEATED), portrait, heavy)
    return torch.isin(owners, torch.tensor(light)) & bool(holds)


def _noise_units(sde: SDE, states: Tensor, widths: Tensor) -> Tensor:
    """Give each variable's noise, beside that of the variable in which the states differ most."""
    sizes = sde.diffusion_at(states).diagonal(dim1=1, dim2=2).nanmean(0).sqrt()
    return (sizes / sizes[widths.argmax()]).nan_to_num(1, 1).where(sizes > 0, 1)


def _actions(sde: SDE, portrait: PhasePortrait) -> np.ndarray:
    """(attractors, attractors): the least action found over a saddle from each point to a neighbour, in ε."""
    actions = np.full((len(portrait.attractors),) * 2, np.inf)
    guesses = [g for g in guesses_of_portrait(sde, portrait) if portrait.attractors[g.source].kind == "point"]
    for guess, found in zip(guesses, exits_along(sde, sde.drift, guesses, portrait.flow.box.widths), strict=True):
        actions[guess.source, guess.target] = np.fmin(actions[guess.source, guess.target], max(found.action, 1e-3))
    return actions


def _holds(heated: SDE, portrait: PhasePortrait, heavy: list[int]) -> bool:
    """Tell whether walkers from these attractors all stay in their basins."""
    orbits, generator = torch.cat([portrait.attractors[k].orbit for k in heavy]), stream(0, "heated walkers")
    x, relaxation = orbits[torch.arange(WALKERS) % len(orbits)], 1 / min(portrait.attractors[k].rate for k in heavy)
    simulator = Simulator.around(heated, x)
    steps = WALKERS * RECORDS * RELAXATIONS * relaxation / simulator.step
    if steps * simulator.cost > MOST_WORK * (1 if heated.is_written else 5):
        return False
    x = simulator.run(x, RELAXATIONS * relaxation, RECORDS, generator).flatten(0, 1)
    return bool(x.isfinite().all() and torch.isin(portrait.basins(x), torch.tensor(heavy)).all())
