"""A route is one way from a `Problem` to a V with a verdict. `settings/routes.py` lists them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density
from invdist.dynamics.attractors import Attractor
from invdist.dynamics.portrait import Portrait
from invdist.landscape.assembly import assemble
from invdist.landscape.intervals import set_barrier_errors_by_residual
from invdist.landscape.landscape import Landscape
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.simulation.sde import SDE
from invdist.solvers.loop import Session
from invdist.solvers.problem import Problem
from invdist.wells.terrain import Terrain
from invdist.wells.topography import Resolution, Topography


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted V that has yet to be checked.

    Attributes:
        density: V, normalised.
        sde: The process that V belongs to, with the finite domain that the result is to have.
        resolution: How shallow a dip of this V counts as a well.
        portrait: The drift's attractors and saddles. Without it, the drift is followed from the minima of V.
        error_bars: From resampled data.
        validation_states: Simulated or recorded states, for the report to draw beside p.
        arrays: Whatever else is to be saved with the landscape, by name.
        topography: Finds the wells and passes, if the route has a way of its own.
    """

    density: Density
    sde: SDE
    resolution: Resolution
    portrait: Portrait | None = None
    notes: list[str] = field(default_factory=list)
    error_bars: ErrorBars | None = None
    validation_states: Tensor | None = None
    arrays: dict[str, Tensor] = field(default_factory=dict)
    topography: Callable[[Terrain, list[Attractor]], Topography] | None = None


class Route:
    """One object serves all the attempts of a fit, and may keep what they share.

    Attributes:
        is_network: Whether `solver.route=network` includes it.
    """

    is_network: ClassVar[bool] = True

    def __init__(self, problem: Problem, options: Options, session: Session) -> None:
        self.problem, self.options, self.session = problem, options, session

    @property
    def settings(self) -> FastSettings:
        assert isinstance(self.options.solver, FastSettings)
        return self.options.solver

    def suits(self) -> bool:
        """Whether it is worth trying unasked. This should cost far less than a fit."""
        return True

    def fit(self, attempt: int) -> Candidate:
        """Attempts count from 0. Raise FitError or InputError to leave the problem to the next route."""
        raise NotImplementedError

    def checks(self, candidate: Candidate) -> Verdict:
        """The route's own checks, and the largest V/ε that they validate."""
        raise NotImplementedError

    def retry(self, verdict: Verdict) -> bool:
        """Prepare another attempt, or return False if none would pass these checks."""
        return False

    def should_fall_back(self, verdict: Verdict) -> bool:
        """Whether another route might pass where this one did not."""
        return not verdict.trusted

    def finish(self, land: Landscape) -> None:
        """Add what the route knows of the result's errors. By default, barriers get intervals from V's residual."""
        set_barrier_errors_by_residual(land)


def landscape_of(problem: Problem, route: str, candidate: Candidate, verdict: Verdict) -> Landscape:
    """The result, with the problem's own checks and notes added to the route's."""
    system = problem.system
    return assemble(
        candidate.density,
        candidate.sde,
        candidate.portrait,
        names=problem.names,
        mode=problem.mode,
        route=route,
        verdict=Verdict([*verdict.checks, *problem.checks], verdict.depth),
        seed=problem.seed,
        resolution=candidate.resolution,
        error_bars=candidate.error_bars,
        notes=[*problem.notes, *candidate.notes],
        validation_states=candidate.validation_states,
        arrays=candidate.arrays,
        topography=candidate.topography,
        graph=None if system is None else system.graph,
    )
