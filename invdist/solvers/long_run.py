"""The plain simulation that a simulation-led fit starts from: its starts, its diagnosis, and its wells' weights."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.dynamics.fate import NO_DISTRIBUTION, REMEDY, followed, refuse_collapse, refuse_escape, refuse_spreading
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.equilibrium import REMEMBERED, Equilibrium, equilibrium, memory_of, warmed_up
from invdist.simulation.metastable import weighed_wells
from invdist.simulation.simulator import Simulator
from invdist.verdict.simulated_subject import SimulatedSDE

WORK = 1.5e10  # Products in the first plain run at effort 1: a few seconds.
# Few walkers waste the least on their burn-in. In torch, a step costs about the same for four times as many.
WALKERS, WALKERS_IN_TORCH = 256, 1024
SWEEPS = 1500  # Of splitting, for each well.


def long_run(problem: SimulatedSDE, effort: float, seed: int) -> Equilibrium:
    """Simulate until the walkers have forgotten their starts, or show that they never will.

    Raises:
        InputError: If the system escapes, spreads without bound or collapses.
    """
    sde, names, generator = problem.sde, problem.names, stream(seed, "long run")
    work = effort * WORK * max(1, sde.dim / 16)
    starts = _starts(problem, WALKERS if sde.is_written else WALKERS_IN_TORCH, generator)
    if problem.refusal is not None:
        refuse_escape(sde, names, _far_and_near(problem, starts, generator), problem.hint)
        simulator = Simulator.around(sde, starts)
        steps = math.ceil(WORK / 8 / simulator.cost / len(starts) / 64)
        refuse_spreading(simulator, names, starts, steps, generator, problem.hint)
    simulator, x = warmed_up(sde, starts, work / 4, generator)
    kept = x.isfinite().all(1)
    if kept.double().mean() < (0.5 if problem.portrait else 0.2):
        raise _lost(1 - float(kept.double().mean()))
    # A scattered start may be one that the model was never meant for, and its loss says nothing of the noise.
    x = x.where(kept[:, None], x[kept][torch.randint(int(kept.sum()), (len(x),), generator=generator)])
    refuse_collapse(simulator, names, problem.eliminated, x)
    run = equilibrium(simulator, x, work, generator)
    if run.lost > 0.5:
        raise _lost(run.lost)
    refuse_collapse(simulator, names, problem.eliminated, run.records[-1])
    if run.memory > REMEMBERED and (
        wells := weighed_wells(simulator, run.records, math.ceil(SWEEPS * effort), generator)
    ):
        return replace(run, wells=wells, memory=memory_of(run.records, generator, wells))
    return run


def _lost(share: float) -> InputError:
    return InputError(
        f"{NO_DISTRIBUTION} that could be found: the noise carries {share:.0%} of the paths off to infinity, or to "
        f"where the drift is undefined. {REMEDY}"
    )


def _starts(problem: SimulatedSDE, count: int, generator: torch.Generator) -> Tensor:
    """Evenly on the attractors if they are known. If not, at the model's own start and scattered around it."""
    box = problem.sde.region
    if problem.portrait is not None:
        orbits = [attractor.orbit for attractor in problem.portrait.attractors]
        places = torch.rand(count, generator=generator).tolist()
        return box.clamp(
            torch.stack([orbits[k % len(orbits)][int(u * len(orbits[k % len(orbits)]))] for k, u in enumerate(places)])
        )
    normal = torch.randn(count, box.dim, generator=generator).double()
    initial = problem.initial
    if problem.domain is not None:
        scattered = problem.domain.uniform(count, generator)
    else:
        scattered = (
            normal if initial is None else initial * normal.exp() + (initial == 0) * normal * initial.abs().mean()
        )
    scattered = box.wrap(box.reflect(scattered, torch.eye(box.dim, dtype=torch.float64)))
    if initial is not None:
        # A stiff solver crosses a slow transient in moments, where the simulator's steps could take for ever.
        settled, escaped = followed(problem.sde, initial)
        scattered[: count // 2] = initial if escaped else settled
    return scattered


def _far_and_near(problem: SimulatedSDE, starts: Tensor, generator: torch.Generator) -> Tensor:
    """The starts from which an escape would rule out an invariant density: in the domain, or else far out too."""
    box, some = problem.sde.region, starts[-4:]
    if problem.initial is not None:
        some = torch.cat([problem.initial[None], some])
    if problem.domain is not None:
        corners = torch.stack([problem.domain.lower, problem.domain.upper])
        return torch.cat([some, corners])[problem.domain.contains(torch.cat([some, corners]))]
    normal = torch.randn(2, box.dim, generator=generator).double()
    return torch.cat([some, box.clamp(100 * starts.abs().mean(0).clamp(min=0.1) * torch.cat([normal, -normal]))])
