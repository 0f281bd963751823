"""A route finds V and checks it. `pipeline.py` does the rest, and `settings/routes.py` lists the routes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from invdist.box import Box
from invdist.checks import Check, Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density, normalised
from invdist.dynamics.attractors import Attractor
from invdist.dynamics.collocation_points import CollocationPoints, draw_collocation_points, reach
from invdist.dynamics.portrait import PhasePortrait
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.networks.stored import StoredNetwork
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.simulation.sde import SDE
from invdist.solvers.problem import Givens, Problem
from invdist.solvers.supervision import Session
from invdist.verdict.boundary import boundary_checks
from invdist.verdict.equation_checks import BALANCE, SLOW, balance_check
from invdist.wells.intervals import Evidence
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import SOLVED, Resolution, Topography

FRESH_POINTS = 4000
Posed = TypeVar("Posed", bound=Givens)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted V that has yet to be checked.

    Attributes:
        density: V, normalised.
        sde: The process that V belongs to, with the finite domain that the result is to have.
        resolution: How shallow a dip of this V counts as a well.
        portrait: The drift's attractors and saddles. By default those of the problem's search, if it made one; and
            else the drift is followed from the minima of V.
        error_bars: From resampled data.
        validation_states: Simulated or recorded states, for the report to draw beside p.
        arrays: Whatever else is to be saved with the landscape, by name.
        topography: Finds the minima and passes, where V is known on a lattice.
        traits: Of this V, beside the problem's own.
        checks: Those that were made with it. They join the route's.
    """

    density: Density
    sde: SDE
    resolution: Resolution
    portrait: PhasePortrait | None = None
    notes: list[str] = field(default_factory=list)
    error_bars: ErrorBars | None = None
    validation_states: Tensor | None = None
    arrays: dict[str, Tensor] = field(default_factory=dict)
    topography: Callable[[EnergySurface, list[Attractor]], Topography] | None = None
    traits: Trait = Trait(0)
    checks: list[Check] = field(default_factory=list)


class AnyRoute(Generic[Posed]):
    """One object serves all the attempts of a fit, and may keep what they share.

    Attributes:
        is_network: Whether `solver.route=network` includes it.
    """

    is_network: ClassVar[bool] = True

    def __init__(self, problem: Posed, options: Options, session: Session) -> None:
        self.problem, self.options, self.session = problem, options, session

    @property
    def settings(self) -> FastSettings:
        assert isinstance(self.options.solver, FastSettings)
        return self.options.solver

    def suits(self) -> bool:
        """Tell whether it is worth trying unasked. This should cost far less than a fit."""
        return True

    def fit(self, attempt: int) -> Candidate:
        """Find V. Attempts count from 0. Raise FitError or InputError to leave the problem to the next route."""
        raise NotImplementedError

    def checks(self, candidate: Candidate) -> Verdict:
        """Give the route's own checks, and the largest V/ε that they validate."""
        raise NotImplementedError

    def retry(self, verdict: Verdict) -> bool:
        """Prepare another attempt, or return False if none would pass these checks."""
        return False

    def should_fall_back(self, verdict: Verdict) -> bool:
        """Tell whether another route might pass where this one did not."""
        return not verdict.trusted

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        """Say what is known of V's error, beside any `error_bars`. Every interval follows from it."""
        return Evidence()

    def finish(self, land: Landscape) -> None:
        """Add to the landscape before it is frozen, such as answers that the fit found on its way."""


class Route(AnyRoute[Problem]):
    """A route for a process whose drift is at hand, given or fitted.

    Attributes:
        checks_boundary: Whether `normalised` checks V at the open sides and the angles' ends.
    """

    checks_boundary: ClassVar[bool] = True

    def normalised(self, potential: StoredNetwork, support: Box | None = None, seed: int | None = None) -> Candidate:
        """Normalise V around the drift's attractors, on the box that it holds on: by default the searched region."""
        sde, portrait, _, notes = self.problem.search
        self.generator = stream(self.options.seed if seed is None else seed, "verdict")
        self.points = self._fresh_points(sde, portrait)
        density = normalised(potential, sde.eps, support or sde.region, portrait, self.points.walked)
        checks = boundary_checks(density, stream(self.options.seed, "boundary")) if self.checks_boundary else []
        return Candidate(density, sde, SOLVED, portrait, notes, checks=checks)

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        """Measure the basins' imbalance, unless a check has. It is about the error in the log of their weights."""
        checks, portrait = [check for check in verdict.checks if check.name == BALANCE], candidate.portrait
        if not checks and portrait is not None and len(portrait.attractors) > 1:
            self.generator = stream(self.options.seed, "imbalance")
            points = self._fresh_points(candidate.sde, portrait)
            checks = [balance_check(candidate.density, candidate.sde, portrait, points, self.generator)]
        checks += [check for check in verdict.checks if check.name == SLOW]  # Fast variables swamp that flux.
        return Evidence(imbalance=sum(check.value for check in checks))

    def _fresh_points(self, sde: SDE, portrait: PhasePortrait) -> CollocationPoints:
        return draw_collocation_points(sde, portrait, FRESH_POINTS, reach(sde.dim) * sde.eps, self.generator)
