"""Fates at very many states at once, by a regression of where shots end on where they have been.

Shooting from every state would take hours. So one path runs from each of some thousands, and a small classifier
learns from the states along them where they end.
"""

import math
from collections.abc import Callable
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from invdist.dynamics.jumps import jump_rate, step_across_jumps
from invdist.errors import InvdistError
from invdist.markov.generator import NOWHERE
from invdist.passage.cores import SampledCores
from invdist.passage.shots import shots
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator

PATHS_AT_ONCE, MOST_BATCHES = 2048, 6
BUDGET = 2.5e6  # Steps of all paths together, after which no more are started.
STEPS_PER_LOOK, MOST_LOOKS = 2, 6000  # With rarer looks, paths cross a shallow core unseen.
LONGER_STEP = 2.5  # Where a path ends depends little on the step, so long as that is stable and meets no wall.
SHORTER_STEP = 0.5  # A wall's bias is of first order.
STATES_PER_PATH = 12
WIDTH, BATCH, TRAINING_STEPS, RATE = 48, 512, 1200, 0.01


def regressed_fates(sde: SDE, cores: SampledCores, x: Tensor) -> Tensor:
    """(2, n, wells): the probabilities at the states x, and their errors from two halves of the paths."""
    generator, reached = stream(0, "fates"), torch.cat([cores(part) for part in x.split(8192)])
    fates, errors = one_hot(reached.clamp(min=0), len(cores)).double(), x.new_zeros(len(x), len(cores))
    if not (outside := reached == NOWHERE).any():
        return torch.stack([fates, errors])
    starts, visits, ends = x[outside], list[Tensor](), list[Tensor]()
    usual = Simulator.around(sde, torch.cat([starts[:: 1 + len(starts) // 1024], cores.states.flatten(0, 1)]))
    factor = SHORTER_STEP if sde.region.has_walls else LONGER_STEP
    bottoms = cores.states[:, 0]
    step = step_across_jumps(factor * usual.step, jump_rate(sde, bottoms, bottoms.roll(1, 0)))
    simulator = usual.with_step(step)
    while simulator.steps_taken < BUDGET and len(ends) < MOST_BATCHES:
        chosen = starts[torch.randint(len(starts), (PATHS_AT_ONCE,), generator=generator)]
        for part, more in zip((visits, ends), _paths(simulator, cores, chosen, generator), strict=True):
            part.append(more)
    states, wells = torch.cat(visits), torch.cat(ends)
    if (unfinished := float((wells == NOWHERE).double().mean())) > 0.05:
        raise InvdistError(f"{unfinished:.0%} of the paths reach no well in time, so there are no fates. Raise eps.")
    states, wells = states[wells != NOWHERE], wells[wells != NOWHERE]
    halves = [(states[k::2].flatten(0, 1), wells[k::2].repeat_interleave(STATES_PER_PATH)) for k in range(2)]
    one, other = (_classifier(halves[k], halves[1 - k], len(cores), generator)(starts) for k in range(2))
    mean, scatter = (one + other) / 2, ((one - other) / 2).square()
    # One difference can vanish by chance, so no error is below what the others show for such odds.
    usual_scatter = mean * (1 - mean) * scatter.sum() / (mean * (1 - mean)).sum().clamp(min=1e-300)
    fates[outside], errors[outside] = mean, scatter.maximum(usual_scatter).sqrt()
    return torch.stack([fates, errors])


def _paths(simulator: Simulator, cores: SampledCores, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """(paths, STATES_PER_PATH, d) states, most of them early ones, and the core that each path ends in.

    The looks at which states are kept are fixed beforehand. Chosen by a path's length, they would depend on its end.
    """
    kept_looks = [math.floor(1.7**k) - 1 + k for k in range(STATES_PER_PATH)]
    states, ends = x.new_full((len(x), STATES_PER_PATH, x.shape[1]), torch.nan), torch.full((len(x),), NOWHERE)
    states[:, 0], intervals = x, [STEPS_PER_LOOK * simulator.step] * MOST_LOOKS
    for look, (_, rows, moved, reached) in enumerate(shots(simulator, cores, x, intervals, generator), 1):
        ends[rows], going = reached, (reached == NOWHERE) & moved.isfinite().all(1)
        if look in kept_looks:
            states[rows[going], kept_looks.index(look)] = moved[going]
        if going.sum() <= len(ends) // 500:
            break
    return states, ends


def _classifier(
    fitted: tuple[Tensor, Tensor], held_out: tuple[Tensor, Tensor], wells: int, generator: torch.Generator
) -> Callable[[Tensor], Tensor]:
    """Train a map from states to fates, and keep it as it stood when it best predicted the other paths' ends."""
    (x, ends), (test, test_ends) = ((s[s.isfinite().all(1)], e[s.isfinite().all(1)]) for s, e in (fitted, held_out))
    centre, spread = x.mean(0), x.std(0).clamp(min=1e-300)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(torch.randint(2**31, (), generator=generator)))
        layers = [nn.Linear(x.shape[1], WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, wells)]
    network = nn.Sequential(*layers).float()
    optimiser = torch.optim.AdamW(network.parameters(), RATE, weight_decay=0.1)
    z, test_z = (((part - centre) / spread).float() for part in (x, test))
    best, lowest = network, math.inf
    for step in range(TRAINING_STEPS):
        optimiser.param_groups[0]["lr"] = RATE * (1 - step / TRAINING_STEPS)
        rows = torch.randint(len(z), (BATCH,), generator=generator)
        optimiser.zero_grad()
        with torch.enable_grad():
            cross_entropy(network(z[rows]), ends[rows]).backward()
        optimiser.step()
        if step % 50 == 49 and (loss := float(cross_entropy(network(test_z), test_ends))) < lowest:
            best, lowest = deepcopy(network), loss
    return lambda states: best(((states - centre) / spread).float()).detach().double().softmax(1)
