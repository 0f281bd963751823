"""Pose the known-dynamics objective for an SDE: its points, its network and its plan."""

from copy import deepcopy
from dataclasses import replace

from invdist.box import Box
from invdist.datamodules.collocation import Collocation
from invdist.dynamics.balance import BasinIndicators
from invdist.dynamics.collocation_points import draw_collocation_points
from invdist.dynamics.portrait import PhasePortrait
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.known_dynamics import KnownDynamics
from invdist.objectives.least_squares.constraint import Constraint
from invdist.objectives.least_squares.plan import first_network, make_plan, temperatures
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.simulation.sde import SDE

POOL = 48_000
CANDIDATES = 16_000


def constraint_of(network: PotentialNetwork, sde: SDE, portrait: PhasePortrait, seed: int) -> Constraint:
    """The least-squares problem that a finished V solves, on new points, and for a copy of its network."""
    objective, data, _ = posed(sde, portrait, FastSettings(), seed, network)
    return objective.final_constraint(data.batch(0))


def posed(
    sde: SDE, portrait: PhasePortrait, settings: FastSettings, seed: int, rough: PotentialNetwork | None
) -> tuple[KnownDynamics, Collocation, Box]:
    start, top = temperatures(sde, portrait, settings)
    collocation = draw_collocation_points(sde, portrait, POOL, top, stream(seed, "cloud"))
    network = deepcopy(rough) or first_network(sde, portrait, collocation, top, settings, seed)
    data = Collocation(sde, collocation, network, CANDIDATES, seed)
    plan = make_plan(sde, portrait, network, data.points.drift, start, settings)
    if rough is not None:
        plan = replace(plan, schedule=[])
    balanced = settings.balance and len(portrait.attractors) > 1
    basins = BasinIndicators(sde, portrait, collocation.walked) if balanced else None
    return KnownDynamics(sde, portrait, network, basins, plan, seed), data, collocation.box
