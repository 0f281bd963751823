"""The plain simulation that a simulation-led fit starts from: its starts, and its diagnosis."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.domain import NO_DISTRIBUTION, REMEDY
from invdist.dynamics.fate import STAGES, first_escape, followed, refuse_collapse, refuse_spreading
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait
from invdist.dynamics.rest_curves import refuse_endless_rest
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.agreement import agree
from invdist.simulation.equilibrium import FORGOTTEN, INDEPENDENT, STUCK, Equilibrium, equilibrium, prolonged, warmed_up
from invdist.simulation.flow import Flow, StiffFlow
from invdist.simulation.runs import PILOTS
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.simulation.stiffness import implicit, is_stiff
from invdist.solvers.problem import Problem
from invdist.systems.system import System

RUN_BUDGET = 1.5e10  # Products in the first plain run at effort 1: a few seconds.
# Few walkers waste the least on their burn-in. In torch, a step costs about the same for four times as many.
WALKERS, WALKERS_IN_TORCH = 256, 1024
EXCURSION = 20  # Times the range of the starts.
MOST_HALVINGS = 3
BRIEF, TRIAL = 0.4, 0.2  # The shares of that work in a first run, and in that of a stiff model.
AFFORDABLE = 0.4  # The memory of a trial, which a run sixteen times as long will lose.


def long_run(problem: Problem, effort: float, seed: int, may_split: bool = False) -> Equilibrium:
    """Simulate until the walkers have forgotten their starts, or show that they never will.

    If splitting can take over, a brief run that is stuck is not prolonged.

    Raises:
        InputError: If the system escapes, spreads without bound or collapses.
    """
    sde, names, generator, system = simulated_sde(problem), problem.names, stream(seed, "long run"), problem.system
    eliminated = system.eliminated if system else {}
    work = effort * RUN_BUDGET * max(1, sde.dim / 16)
    starts = _starts(problem, sde.region, WALKERS if sde.is_written else WALKERS_IN_TORCH, generator)
    if problem.search_error is not None:
        hint = _angle_hint(system) if system else ""
        if escape := first_escape(sde, names, _decisive(problem, starts)):
            raise InputError(f"{NO_DISTRIBUTION}: {escape}. {hint or REMEDY}")
        refuse_endless_rest(sde, names, starts[0])
        simulator = Simulator.around(sde, starts)
        steps = math.ceil(RUN_BUDGET / 8 / simulator.cost / len(starts) / 4 ** (STAGES - 1))
        refuse_spreading(simulator, names, starts, steps, generator, hint)
    simulator, x = warmed_up(sde, starts, work / 4, generator)
    # A scattered start may be one that the model was never meant for. An excursion from there can take for ever, and
    # says nothing of the noise.
    kept = (x.abs() < EXCURSION * (starts.abs().amax(0) + x.abs().nanmedian(0).values)).all(1)
    if kept.double().mean() < 0.05:
        raise _lost(1 - float(kept.double().mean()))
    if not kept.all():
        x = x.where(kept[:, None], x[kept][torch.randint(int(kept.sum()), (len(x),), generator=generator)])
        simulator, x = warmed_up(sde, x, work / 4, generator)
    refuse_collapse(simulator, names, eliminated, x)
    run = _brief_run(simulator, x, work, generator)
    run = run if may_split and run.memory > STUCK else prolonged(run, work, generator)
    if run.lost > 0.5:
        raise _lost(run.lost)
    refuse_collapse(simulator, names, eliminated, run.records[-1])
    return run


def simulated_sde(problem: Problem) -> SDE:
    """A fitted drift is unknown beyond its data, so it gets walls at their edge."""
    sde = problem.sde
    return sde if problem.coverage is None else replace(sde, region=problem.coverage.with_walls_at_edge(sde.region))


def portrait_of_run(run: Equilibrium) -> PhasePortrait | None:
    """The attractors that the walkers have ended near, for a model whose search found none."""
    sde, x = run.simulator.sde, run.records[-1]
    box = sde.region.spanning(*run.states.aminmax(dim=0)).widened(1.5)
    box = confined(box, sde.region)
    try:
        return find_phase_portrait(replace(sde, domain=box, region=box), x, StiffFlow if is_stiff(sde, x) else Flow)
    except InputError:
        return None


def _brief_run(simulator: Simulator, x: Tensor, work: float, generator: torch.Generator) -> Equilibrium:
    """Run by explicit steps; and again by implicit ones, if the model is stiff and those could not afford it."""
    stiff = is_stiff(simulator.sde, x)
    run = equilibrium(simulator, x, (TRIAL if stiff else BRIEF) * work, generator)
    if not stiff or run.memory < AFFORDABLE or run.lost > 0.5:
        return run
    simulator, x = implicit(simulator, x, generator)
    some = x[torch.arange(PILOTS) % len(x)]
    simulator = simulator.checked(some, math.ceil(work / 16 / simulator.cost / PILOTS), generator)
    return equilibrium(simulator, x, TRIAL * work, generator, 1)  # The slow variables have had no time so far.


def _lost(share: float) -> InputError:
    return InputError(
        f"{NO_DISTRIBUTION} that could be found: the noise carries {share:.0%} of the paths off to infinity, or to "
        f"where the drift is undefined or too stiff to follow. A smaller eps may make that rare. {REMEDY}"
    )


def _starts(problem: Problem, box: Box, count: int, generator: torch.Generator) -> Tensor:
    """Spread starts evenly on the attractors if they are known, and else at and around the model's own start."""
    if problem.search_error is None and not problem.search.is_too_stiff:
        orbits = [attractor.orbit for attractor in problem.search.portrait.attractors]
        places = torch.rand(count, generator=generator).tolist()
        return box.clamp(
            torch.stack([orbits[k % len(orbits)][int(u * len(orbits[k % len(orbits)]))] for k, u in enumerate(places)])
        )
    normal = torch.randn(count, box.dim, generator=generator).double()
    initial = problem.system.initial if problem.system else None
    if problem.domain is not None:
        scattered = problem.domain.uniform(count, generator)
    else:
        scattered = (
            normal if initial is None else initial * normal.exp() + (initial == 0) * normal * initial.abs().mean()
        )
    scattered = box.wrap(box.reflect(scattered, torch.eye(box.dim, dtype=torch.float64)))
    if initial is None:
        initial = scattered[problem.sde.drift(scattered).norm(dim=1).nan_to_num(torch.inf).argmin()]
    # A stiff solver crosses a slow transient in moments, where the simulator's steps could take for ever.
    settled, escaped = followed(problem.sde, initial)
    scattered[: count // 2] = initial if escaped or settled.abs().max() > 1e9 * (1 + initial.abs().max()) else settled
    return scattered


def _decisive(problem: Problem, starts: Tensor) -> Tensor:
    """The starts from which an escape rules out an invariant density: the model's own, and those of its domain."""
    initial = problem.system.initial if problem.system else None
    some = starts[-3:] if initial is None else initial[None]
    if problem.domain is None:
        return some
    some = torch.cat([some, torch.stack([problem.domain.lower, problem.domain.upper])])
    return some[problem.domain.contains(some)]


def distant_escape(problem: Problem, run: Equilibrium) -> list[str]:
    """A note, if the search's doubt is borne out far beyond where the noise has been seen to reach."""
    control = run.simulator.control
    starts = problem.sde.region.clamp(control.centre + 15 * control.scale * torch.tensor([[1], [-1]]))
    if not (escape := first_escape(problem.sde, problem.names, starts)):
        return []
    return [f"Without noise, {escape}. No simulated path went there, so this is the density until one does."]


def with_validation(run: Equilibrium, seed: int) -> tuple[Equilibrium, Equilibrium]:
    """The run, and a second at half its step. Where they differ and can afford it, the second becomes the first."""
    generator = stream(seed, "witness")
    most = 0 if run.simulator.control.fastest else MOST_HALVINGS  # The verdict still sees a step that is too long.
    for halving in range(1 + most):
        # It need be no longer than gives separate states, and no length would make up for a run that is stuck.
        share = 1 / 8 if run.memory > STUCK else min(max(3 * run.memory / INDEPENDENT, 1 / 2), 1)
        validation = equilibrium(run.simulator.halved(), run.records[-1], share * run.work, generator)
        every = max(1, len(run.records) // 400)
        comparable = validation.records.shape == run.records.shape and validation.memory < FORGOTTEN
        if halving == most or not comparable or agree(run.records[::every], validation.records[::every], generator):
            break
        run = validation
    return run, validation


def _angle_hint(system: System) -> str:
    """Suggest, for an error's remedy, that a variable which runs away may be an angle."""
    for name, period in system.apparent_periods().items():
        turn = "2π" if math.isclose(period, math.tau, rel_tol=1e-6) else f"{period:.6g}"
        return f"The drift has period {turn} in {name}. If it is an angle, give periodic=[{name}] and that domain."
    return ""
