"""V from the residual of its equation alone: the fast solver's precise route."""

from dataclasses import replace

from invdist.dynamics.portrait import PhasePortrait
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.least_squares.constraint import FastSolution
from invdist.objectives.posing import posed
from invdist.settings.fast import FastSettings
from invdist.simulation.sde import SDE
from invdist.solvers.loop import train
from invdist.solvers.supervision import Session


def solve_fast(
    sde: SDE,
    portrait: PhasePortrait,
    settings: FastSettings,
    seed: int,
    session: Session,
    stage: str = "potential",
    rough: PotentialNetwork | None = None,
    enough: float = 0.0,
) -> "FastSolution":
    """Train V on its equation; or, given a `rough` solution, only polish that further. See `Plan.enough`."""
    objective, data, box = posed(sde, portrait, settings, seed, rough)
    objective.plan = replace(objective.plan, enough=enough)
    train(objective, data, session, stage, len(objective.plan.schedule) + objective.plan.polish_steps)
    return FastSolution(objective.network, box, lambda: objective.final_constraint(data.batch(objective.steps_done)))
