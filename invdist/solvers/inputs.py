"""From a system or its recordings to the process whose landscape is sought: a drift, D, ε and a domain."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.dynamics.natural_walls import with_natural_walls
from invdist.errors import InputError
from invdist.landscape.solution import Trait
from invdist.seeds import stream
from invdist.simulation.noise import StateNoise
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift, rk4_step
from invdist.snapshots.snapshots import Snapshots
from invdist.solvers.problem import Problem
from invdist.systems.arguments import as_box, as_sigma, as_walls
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import draw, sparseness
from invdist.verdict.coverage import Coverage

DATA_MARGIN = 1.1  # A fitted drift is not to be believed much further out than its data.


@dataclass(frozen=True, eq=False)
class Recorded:
    """Trajectories, with what the user knows besides."""

    trajectories: Trajectories
    diffusion: Tensor | None
    box: Box
    box_given: bool

    def problem(
        self, mode: str, drift: Drift, diffusion: Tensor, eps: float, seed: int, noise: StateNoise | None = None
    ) -> Problem:
        """The process with a drift that was fitted to these data."""
        coverage = Coverage(self.trajectories, seed, self.box if self.box_given else None)
        sde = SDE(drift, diffusion, eps, self.box, self.box.including(coverage.states).widened(DATA_MARGIN), noise)
        return Problem(self.trajectories.names, mode, sde, self.box, seed, coverage=coverage, traits=Trait.FITTED_DRIFT)

    def paper_problem(self, mode: str, drift: Drift, diffusion: Tensor, eps: float, seed: int) -> Problem:
        """The paper's recipe holds nothing out, so its drift is judged on an even selection of its own data."""
        start, end, dt, _ = (part[:: max(1, len(part) // 50_000)] for part in self.trajectories.pairs())
        generator = stream(seed, "judged pairs")
        rows = draw(sparseness(start, generator), 4000, generator)
        start, end, dt = start[rows], end[rows], dt[rows, None]
        miss = (rk4_step(drift, start, dt) - end).square().mean(0) / (end - start).square().mean(0)
        advice = (
            "The learned drift mispredicts the trajectories. Raise solver.steps; if they are noisy, use mode=noisy."
        )
        check = Check.at_most(
            "error of the drift",
            miss.mean().sqrt(),
            0.02,
            advice,
            meaning="The learned drift's relative error in carrying the recorded states on by one step",
        )
        return replace(self.problem(mode, drift, diffusion, eps, seed), checks=[check])


@dataclass(frozen=True, eq=False)
class Sampled:
    """Snapshots, with the D that the user gives them."""

    snapshots: Snapshots
    diffusion: Tensor

    @classmethod
    def of(cls, snapshots: Snapshots, sigma: Any, domain: Any, walls: Any) -> "Sampled":
        if domain is not None or walls is not False:
            raise InputError("Snapshots take no domain or walls, since the process is kept to where the cells are.")
        root = as_sigma(sigma, snapshots.names)
        if torch.linalg.matrix_rank(root / snapshots.states.std(0)[:, None]) < snapshots.dim:
            raise InputError("With snapshots, the noise must reach every direction. Give a sigma of full rank.")
        return cls(snapshots, root @ root.T)


def from_equations(system: System, box: Box | None, mode: str, eps: float, seed: int) -> Problem:
    """The problem of a system at this ε. Without a `box`, the search for attractors finds a domain."""
    return Problem(system.names, mode, system.sde(eps, with_natural_walls(system, eps)), box, seed, system)


def box_of_data(trajectories: Trajectories, domain: Any, walls: Any) -> Box:
    """The given domain, or the data's own extent. An angle has its whole period, and no walls."""
    states, names = trajectories.states, trajectories.names
    if domain is None:
        sides = as_walls(walls, names, bounded=False)
        box = Box(states.amin(0).where(~sides[:, 0], 0), states.amax(0), sides)
    else:
        box = as_box(domain, walls, names)
    angles, lower, upper = torch.tensor([name in trajectories.periodic for name in names]), box.lower + 0, box.upper + 0
    for name, period in trajectories.periodic.items():
        lower[names.index(name)], upper[names.index(name)] = period
    box = Box(lower, upper, box.walls & ~angles[:, None], angles)
    behind = ((box.clamp(states) - states).abs() > 0.01 * box.widths).double().mean(0)
    if behind.max() > 0.01:
        name = names[int(behind.argmax())]
        raise InputError(
            f"{behind.max():.0%} of the values of {name} lie behind a wall. Move the wall, or take it away."
        )
    if not box.contains(states).any():
        raise InputError("No recorded state lies in the domain. Leave the domain out, and the data's extent is used.")
    return box
