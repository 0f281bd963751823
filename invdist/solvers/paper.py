"""The recipe of Lin, Li and Ren, from a system or its trajectories to the trained networks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from invdist.box import Box
from invdist.datamodules.base import StepData
from invdist.datamodules.density import DensityData
from invdist.datamodules.sde import point_data
from invdist.datamodules.trajectory import TrajectoryData, deterministic_trajectories
from invdist.datamodules.uniform import UniformData
from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.networks.decomposition import DensityPotential, PaperDrift
from invdist.networks.stored import StoredNetwork
from invdist.objectives.base import Objective
from invdist.objectives.density import AnchoredDensity, PenalisedDensity, boundary_points
from invdist.objectives.known_dynamics import PaperKnownDynamics
from invdist.objectives.partially_known_dynamics import PaperPartiallyKnownDynamics
from invdist.objectives.quasipotential import Quasipotential
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.data import DataSettings
from invdist.settings.recipe import PaperSettings
from invdist.solvers.inputs import from_equations
from invdist.solvers.loop import train
from invdist.solvers.residual.route import assess
from invdist.solvers.supervision import Session
from invdist.solvers.task import Task
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories

OBJECTIVES = {"known": PaperKnownDynamics, "trajectory": PaperPartiallyKnownDynamics, "quasipotential": Quasipotential}


def known(task: Task) -> Landscape:
    """Run the recipe for known dynamics, or the density baseline, which starts from the equations too."""
    task.require_plain("solver=paper")
    mode, seed = str(task.options.mode), task.options.seed
    problem = from_equations(task.system, task.box, mode, task.eps, seed)
    if problem.search_error is not None:
        raise problem.search_error
    return assess(problem, _trained(task, task.system)[0], task.box, seed, rough=mode == "density", name="paper")


def trajectory(task: Task) -> Landscape:
    """Run the recipe for trajectories, or the quasipotential, which differs only in its objective."""
    task.require_plain("solver=paper")
    data, seed = task.noise_free_runs(), task.options.seed
    potential, drift = _trained(task, data.trajectories)
    assert drift is not None
    problem = data.paper_problem(str(task.options.mode), drift, task.diffusion, task.eps, seed)
    zero_noise = problem.mode == "quasipotential"
    return assess(problem, potential, task.box, seed, rough=zero_noise, zero_noise=zero_noise, name="paper")


@torch.enable_grad()
def _trained(task: Task, source: System | Trajectories) -> tuple[StoredNetwork, StoredNetwork | None]:
    options = task.options
    assert isinstance(options.solver, PaperSettings)
    return train_paper(
        str(options.mode),
        source,
        box=task.box,
        diffusion=task.diffusion,
        eps=task.eps,
        settings=options.solver,
        data=options.data,
        seed=options.seed,
        session=task.session,
        density=task.density,
    )


def train_paper(
    mode: str,
    source: System | Trajectories,
    *,
    box: Box,
    diffusion: Tensor,
    eps: float,
    settings: PaperSettings,
    data: DataSettings,
    seed: int,
    session: Session,
    density: Callable[[Tensor], Tensor] | None = None,
) -> tuple[StoredNetwork, StoredNetwork | None]:
    """V_θ, and f_θ where it was learned from trajectories. `density` gives Appendix B's baseline its values of p."""
    settings = settings.for_mode(mode)
    module: UniformData | TrajectoryData
    if mode in ("trajectory", "quasipotential"):
        if not isinstance(source, Trajectories):
            source = deterministic_trajectories(source.with_box(box), data, seed)
        module = TrajectoryData(source, data, settings.batch_size, seed)
    elif isinstance(source, Trajectories):
        raise InputError(f"mode={mode} needs the system's equations. Use mode=trajectory with data.")
    elif mode == "density":
        return _train_density(source.with_box(box), box, eps, settings, data, seed, session, density), None
    else:
        module = point_data(source.with_box(box), eps, data, settings.batch_size, seed)
    model = PaperDrift(box.dim, settings.width, settings.depth)
    model.initialise(module.points, module.drift, diffusion, settings, stream(seed, "paper networks"))
    _train(OBJECTIVES[mode](model, eps, settings), module, session, mode, settings.steps)
    return model.potential, None if mode == "known" else model


def _train_density(
    system: System,
    box: Box,
    eps: float,
    settings: Any,
    data: DataSettings,
    seed: int,
    session: Session,
    density: Callable[[Tensor], Tensor] | None,
) -> DensityPotential:
    model, generator = DensityPotential(box.dim, settings.width, settings.depth), stream(seed, "density points")
    objective: Objective
    others: tuple[Tensor, ...]
    if settings.density_loss == "penalty":
        if box.dim > dimensions.UNIFORM_POINTS:
            raise InputError(
                f"mode=density sums p on a mesh, in at most {dimensions.UNIFORM_POINTS} dimensions, "
                f"and this system has {box.dim}. Use mode=known."
            )
        objective = PenalisedDensity(model, system.sigma.clone(), box, settings)
        others = (boundary_points(box, settings.density_points, generator),)
    elif density is None:
        raise InputError(
            "mode=density is given values of p from a grid solution, and this system has none. "
            "Use solver.density_loss=penalty, which needs none, or mode=known."
        )
    else:
        objective = AnchoredDensity(model, system.sigma.clone(), settings)
        y = box.uniform(settings.density_points, generator)
        others = (y, density(y))
    module = DensityData(point_data(system, eps, data, settings.batch_size, seed), system, others)
    model.eps.fill_(eps)
    model.network.initialise(
        module.points, settings.potential_gain, settings.input_gain, stream(seed, "paper networks")
    )
    # About the uniform density. From a much larger p, the first steps drive it to 0, where softplus has no slope left.
    nn.init.constant_(model.network.biases[-1], -float(box.widths.log().sum()) / settings.potential_gain)
    _train(objective, module, session, "density", settings.steps)
    return model


def _train(objective: Objective, module: StepData, session: Session, stage: str, steps: int) -> None:
    """Train in single precision, and leave the networks frozen in double."""
    train(objective.float().train(), module, session, stage, steps)
    objective.double().eval().requires_grad_(False)
