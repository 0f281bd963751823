"""The residual route: train V on its equation, and check it on points that the training has not seen."""

from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.errors import FitError
from invdist.landscape.landscape import Landscape
from invdist.networks.potential import PotentialNetwork
from invdist.networks.stored import StoredNetwork
from invdist.objectives.least_squares.constraint import FastSolution
from invdist.objectives.least_squares.sensitivity import tangents
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.options import Options
from invdist.solvers import policy
from invdist.solvers.pipeline import best_landscape
from invdist.solvers.problem import Problem
from invdist.solvers.residual.training import solve_fast
from invdist.solvers.route import Candidate, Route
from invdist.solvers.supervision import Session
from invdist.verdict import equation_checks
from invdist.verdict.coverage import scatter_check
from invdist.verdict.equation_checks import INFLOW, OUTSIDE, SOLVER_CHECKS
from invdist.wells.topography import LEARNED

DEPTH, DEPTH_IF_NOISY = 20, 10  # The verdict speaks for V up to so many ε.
FINE_ENOUGH = 1e-4  # The largest relative residual at which a polish stops for the sake of a fitted drift's error.
LEAST_RESAMPLES = 12  # For the verdict, when no error bars are wanted.


class Residual(Route):
    checks_boundary = False  # Its network is periodic, and its own checks simulate what crosses the edge.

    warm_start: PotentialNetwork | None = None  # The last attempt's V, if the next is only to polish it.
    effort = 1.0  # Times the user's.
    is_quasipotential = False  # If so, V is checked against the equation's limit as ε → 0.

    def suits(self) -> bool:
        return policy.residual_suits(self.problem, self.settings.depth)

    @property
    def has_fallback(self) -> bool:
        """Whether the simulation-led route would take over."""
        return policy.wanted_route(self.settings) != "residual" and policy.simulation_suits(self.problem)

    def fit(self, attempt: int) -> Candidate:
        search, watch, session = self.problem.search, _LeaveIfHopeless(), self.session
        is_tuned = self.settings.tolerance is not None or self.settings.iterations
        enough = 0.0 if is_tuned or attempt else min(self.problem.drift_error / 2, FINE_ENOUGH)
        if self.has_fallback:
            session = replace(session, callbacks=[*session.callbacks, watch])
        stage, seed = f"potential {attempt + 1}" if attempt else "potential", self.options.seed + 1_000_003 * attempt
        settings = replace(self.settings, effort=self.effort * self.settings.effort)
        borrowed = policy.network_to_polish(self.problem) if attempt == 0 else None
        rough = borrowed or self.warm_start
        solution = solve_fast(search.sde, search.portrait, settings, seed, session, stage, rough, enough)
        if watch.hopeless and borrowed is not None:
            self.problem = replace(self.problem, previous=None)
            return self.fit(attempt)
        if watch.hopeless:
            raise FitError("The residual falls too slowly.")
        self.warm_start = solution.network
        return self.candidate(solution.network, solution.support, seed, solution)

    def candidate(
        self, network: StoredNetwork, support: Box, seed: int, solution: FastSolution | None = None
    ) -> Candidate:
        """Normalise a trained V on the box that it was solved on, and draw the points for its checks."""
        candidate, self.bars = self.normalised(network, support, seed), None
        if (resample := self.problem.resample) is None:
            return candidate
        if solution is not None:
            changes = tangents(solution.constraint(), resample(self.options.resamples or LEAST_RESAMPLES))
            self.bars = ErrorBars(solution.network, candidate.density.bottom, changes)
        return replace(candidate, resolution=LEARNED, error_bars=self.bars if self.options.resamples else None)

    def checks(self, candidate: Candidate) -> Verdict:
        problem, density, points, generator = self.problem, candidate.density, self.points, self.generator
        sde, portrait, jumps, _ = problem.search
        depth = DEPTH if problem.resample is None else DEPTH_IF_NOISY
        probes = equation_checks.probe_points(density, sde, points, depth, generator)
        checks = equation_checks.residual_checks(
            density, sde, portrait, probes, 0 if self.is_quasipotential else sde.eps, generator
        )
        if not self.is_quasipotential:
            checks += equation_checks.simulation_checks(density, sde, portrait, generator)
        if sde.dim > dimensions.UNIFORM_POINTS and problem.system is not None:  # In fewer, its points fill the region.
            checks.append(equation_checks.plateau_check(density, sde, portrait, stream(self.options.seed, "plateaus")))
        if len(portrait.attractors) > 1:
            checks.append(equation_checks.balance_check(density, sde, portrait, points, generator))
        checks += [equation_checks.normalisation_check(density), *jumps]
        if problem.coverage is not None:
            checks += problem.coverage.checks(probes)
        if self.bars is not None:
            checks.append(scatter_check(density, self.bars, probes))
        return Verdict(checks, depth)

    def retry(self, verdict: Verdict) -> bool:
        """Iterate further; or after inflow through the boundary, start again on a wider region."""
        if policy.network_to_polish(self.problem) is not None and self.should_fall_back(verdict):
            self.problem, self.warm_start = replace(self.problem, previous=None), None
            return True
        doubtful_drift = self.problem.resample is not None and not all(c.passed for c in self.problem.checks)
        if (
            doubtful_drift
            or not self.should_fall_back(verdict)
            or (self.has_fallback and not policy.is_near_miss(verdict))
        ):
            return False
        if verdict.failed & {INFLOW, OUTSIDE}:
            if (wider := self.problem.widened()).search_error is not None:  # The drift makes no sense that far out.
                return False
            self.problem, self.warm_start, self.effort = wider, None, 1.5 * self.effort
        return True

    def should_fall_back(self, verdict: Verdict) -> bool:
        return bool(verdict.failed & SOLVER_CHECKS)


@torch.no_grad()
def assess(
    problem: Problem,
    network: StoredNetwork,
    support: Box,
    seed: int,
    solution: FastSolution | None = None,
    resamples: int = 0,
    *,
    rough: bool = False,
    zero_noise: bool = False,
    name: str = "residual",
) -> Landscape:
    """The landscape of a V that was trained in some other way, with the residual route's checks.

    Args:
        problem: The SDE.
        network, support: V, and the box that it was solved on.
        seed: For the checks' points.
        solution, resamples: The fast solver's solution, and how many resamples of the data give it error bars.
        rough: Whether V wiggles by tenths of ε, so that its shallow dips are no wells.
        zero_noise: Whether V is a quasipotential.
        name: The landscape's `route`.
    """

    class Trained(Residual):
        is_quasipotential = zero_noise

        def fit(self, attempt: int) -> Candidate:
            candidate = self.candidate(network, support, seed, solution)
            return replace(candidate, resolution=LEARNED) if rough else candidate

    return best_landscape([(name, Trained(problem, Options(seed=seed, resamples=resamples), Session()))])


class _LeaveIfHopeless(pl.Callback):
    """Ends a `KnownDynamics` fit early. It reads only what checkpoints hold, so a resumed run agrees."""

    hopeless = False

    def on_train_start(self, trainer: pl.Trainer, objective: Any) -> None:
        self._judge(objective, objective.steps_done)

    def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, *_: Any) -> None:
        self._judge(objective, objective.steps_done + 1)

    def _judge(self, objective: Any, steps: int) -> None:
        whole_batches = objective.plan.points is None  # Steps on mini-batches are far smaller.
        self.hopeless = whole_batches and policy.residual_is_hopeless(
            objective.errors, steps - len(objective.plan.schedule)
        )
        objective.finished |= self.hopeless
