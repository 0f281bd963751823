"""The occupancy route: V from where a stationary recording is, and then D and the flux from how it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check, Verdict
from invdist.datamodules.drift_data import NoisyData
from invdist.datamodules.time_blocks import MOST_INTERVALS, OccupancyCounts, Whole, resampled_weights, typical_gain
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density, normalised_on
from invdist.dynamics.portrait import PhasePortrait
from invdist.landscape.solution import Trait
from invdist.networks.balanced import BalancedDrift, gradient
from invdist.networks.fields import SmoothField
from invdist.networks.gaussians import MixturePotential
from invdist.networks.spline import SplinePotential
from invdist.objectives.drift.residuals import COARSE, Residuals
from invdist.objectives.fields import FOLDS, FluxRegression
from invdist.objectives.mixture import SIZES, MixtureLikelihood, sharpened
from invdist.objectives.spline_likelihood import MAX_STEPS, OccupancyLikelihood
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.solvers.inputs import Recorded
from invdist.solvers.loop import train
from invdist.solvers.problem import Givens
from invdist.solvers.recordings.motion_checks import motion_checks
from invdist.solvers.recordings.noise_fit import fit_noise
from invdist.solvers.recordings.noisy_drift import NoisyFit, fit_noisy_drift
from invdist.solvers.recordings.occupancy_checks import (
    Histograms,
    disagreement_check,
    stationarity_checks,
    vouched_depth,
)
from invdist.solvers.route import AnyRoute, Candidate
from invdist.solvers.task import Task
from invdist.trajectories.occupancy import Occupancy
from invdist.verdict.coverage import Coverage
from invdist.verdict.equation_checks import normalisation_check
from invdist.wells.intervals import Evidence
from invdist.wells.ring import find_ring
from invdist.wells.topography import LEARNED

MARGIN = 1.3  # Of the support over the data's extent. A Gaussian's tail falls by several ε across it.
WIDE_MARGIN = 2.0  # For a recording so short that it has probably missed part of the range.
MIXTURE_ROWS = 30_000
SEPARABLE = 0.5  # If more of a well's variance is new at each row, measurement noise looks like fast motion.
# A drift that was fitted along with V has V's wiggles, so its attractors are no evidence for a well.
RESOLUTION = LEARNED._replace(backed=torch.inf)


class Potential(NamedTuple):
    """U = V/ε with the measurement noise taken out, and its parameters' changes under resampling."""

    network: SplinePotential | MixturePotential
    tangents: Tensor | None
    blur_share: float  # Of a recorded well's variance, that is new at each row; 0 without measurement noise.


@dataclass(frozen=True, eq=False)
class OccupancyProblem(Givens):
    """A recording whose histogram can stand for p.

    Attributes:
        recorded: The user's data and what is known of them.
        occupancy: Their states, at even intervals of time.
        fitted: The drift and the noise that their transitions alone give; None for a biased run.
        atoms: A failed check, if the data rest on a bound. No diffusion does, so none is simulated.
    """

    recorded: Recorded
    occupancy: Occupancy
    fitted: NoisyFit | None = None
    atoms: Sequence[Check] = ()


class ByOccupancy(AnyRoute[OccupancyProblem]):
    def fit(self, attempt: int) -> Candidate:
        recorded, occupancy, fitted = self.problem.recorded, self.problem.occupancy, self.problem.fitted
        assert fitted is not None
        box, support, notes = domain_and_support(recorded, occupancy)
        notes.insert(0, "V is fitted to where the data spend their time, and the noise and the flux to how they move.")
        network, tangents, blur_share = fit_potential(occupancy, support, fitted, self.task)
        data, residuals, flux = fitted.data, fitted.residuals, _flux(fitted.data, self.task)
        self.blur = fitted.measurement_noise * (blur_share <= SEPARABLE)
        if blur_share > SEPARABLE:
            residuals = fit_noisy_drift(
                recorded.trajectories, self.session, self.options.seed, measured=False
            ).residuals
        elif self.blur.any() and not fitted.drift.width:  # The blur hid the drift's bends, and so part of the noise.
            residuals = Residuals(BalancedDrift.of(network, flux, residuals.noise()), data.transitions, data.follows)
        noise = fit_noise(residuals, data, recorded, self.task)
        network.energy = torch.tensor(noise.eps, dtype=torch.float64)
        drift = BalancedDrift.of(network, flux, noise.diffusion, noise.sigma)
        sde = SDE(drift, noise.diffusion, noise.eps, box, support, noise.state_noise)
        density = normalised_on(network, noise.eps, support, occupancy.states[:: 1 + len(occupancy.states) // 20_000])
        moving = [_jitter_check(blur_share)]
        if not self.problem.atoms:
            moving += motion_checks(density, sde, occupancy, self.blur, self.options.seed)
        self.of_dynamics = moving + [check for check in noise.checks if check.name != COARSE]
        portrait: PhasePortrait | None = portrait_of_ring(density, drift)
        if portrait and portrait.attractors:
            notes.append("V's floor is a ring, which is counted as one well.")
        elif not self.problem.atoms and all(check.passed for check in moving):
            portrait = None  # Only now are the drift's own attractors more than V's wiggles.
        bars = None if tangents is None else ErrorBars(network, density.bottom, tangents)
        return Candidate(density, sde, RESOLUTION, portrait, notes + noise.notes, bars, traits=Trait.FITTED_TO_STATES)

    def checks(self, candidate: Candidate) -> Verdict:
        checks = [*self.problem.atoms, *self.density_checks(candidate, self.blur)]
        checks += [replace(check, part="dynamics") for check in self.of_dynamics]
        return Verdict(checks, vouched_depth(candidate.density, self.problem.occupancy, slice(None)))

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        return Evidence(ceiling=verdict.depth)

    @property
    def task(self) -> Task:
        return Task(self.problem.recorded, self.options, self.session)

    def density_checks(self, candidate: Candidate, blur: Tensor) -> list[Check]:
        recorded, histograms, seed = self.problem.recorded, Histograms(self.problem.occupancy), self.options.seed
        checks = [disagreement_check(histograms, candidate.density, blur, seed), *stationarity_checks(histograms)]
        checks.append(normalisation_check(candidate.density))
        if recorded.box_given:
            checks += Coverage(recorded.trajectories, seed, candidate.sde.domain).domain_checks()
        return checks


def portrait_of_ring(density: Density, drift: Drift) -> PhasePortrait:
    """Make a portrait whose only attractor is the ring of V, if it has one."""
    rings = [ring] if (ring := find_ring(density)) else []
    return PhasePortrait(Flow(drift, density.support), rings, [], [None] * len(rings), density.bottom[None][:0])


def _jitter_check(share: float) -> Check:
    advice = (
        "Much of each well's width is jitter that is gone by the next row: measurement noise, or motion faster than "
        "the step. The data cannot tell which, so p is that of the recorded values, and rates need shorter steps."
    )
    meaning = "The share of a well's width that is jitter, gone by the next row,"
    return Check.at_most("jitter between rows", share, SEPARABLE, advice, meaning)


def domain_and_support(recorded: Recorded, occupancy: Occupancy) -> tuple[Box, Box, list[str]]:
    """The domain with the walls that the data show, the box on which p may be positive, and a note on those walls."""
    box = recorded.box if recorded.box_given else occupancy.bounded(recorded.box)
    extent = box.spanning(*occupancy.states.aminmax(dim=0)).widened(WIDE_MARGIN if occupancy.unseen else MARGIN)
    support = box.spanning(extent.lower.maximum(box.limits[0]), extent.upper.minimum(box.limits[1]))
    return box, support, walls_found(recorded.box, box, recorded.trajectories.names)


def fit_potential(occupancy: Occupancy, support: Box, fitted: NoisyFit | None, task: Task) -> Potential:
    """A spline in few variables, and a mixture in many. In three, where the knots are coarse, held-out data choose.

    A biased run has no `fitted` drift, and so no estimate of the measurement noise.
    """
    options, stride = task.options, 1 + len(occupancy.states) // MIXTURE_ROWS
    states, block, weights = occupancy.states[::stride], occupancy.block[::stride], occupancy.weights[::stride]
    weights = weights * (weights.sum() / weights.square().sum())  # They add up to the effective sample size.
    blur = 0 * support.widths if fitted is None else fitted.measurement_noise
    drawn = resampled_weights(options.resamples, options.seed) if options.resamples else None

    def spline(blur: Tensor, stage: str) -> tuple[OccupancyLikelihood, Tensor]:
        data = OccupancyCounts(occupancy, support, blur)
        train(objective := OccupancyLikelihood(data), data, task.session, stage, MAX_STEPS)
        return objective, data.counts

    if fitted is None and support.dim in MOST_INTERVALS:
        return _unbiased_spline(occupancy, support, drawn, task)
    found = spline(0 * blur, "occupancy") if support.dim in MOST_INTERVALS else None
    if found is None or support.dim == max(MOST_INTERVALS):
        mixture = MixtureLikelihood(states, (support.widths * support.periodic).tolist(), options.seed)
        train(mixture, Whole(states, block, weights), task.session, "mixture", len(SIZES) + 1)
        # A mixture knows nothing of walls, and the mass that it puts behind them counts against its score.
        if found is None or typical_gain(mixture.held_out_scores, found[0].held_out_scores) > 0:
            share = _blur_share(mixture.network, states, fitted)
            blur = blur * (share <= SEPARABLE)
            tangents = None if drawn is None else mixture.tangents(states, weights, drawn[:, block], blur)
            return Potential(sharpened(mixture.network, blur), tangents, share)
    share = _blur_share(found[0].network, states, fitted)
    objective, counts = spline(blur, "deconvolution") if 0 < share <= SEPARABLE else found
    return Potential(objective.network, None if drawn is None else objective.tangents(counts, drawn), share)


def _unbiased_spline(occupancy: Occupancy, support: Box, drawn: Tensor | None, task: Task) -> Potential:
    """U = U' + B, where B is a regression of −log w on the state, and U' is fitted with the weights w exp(B).

    That holds for any B. This one leaves weights near 1, so a barrier that the bias has filled is fitted as closely as
    the wells are.
    """
    blur = 0 * support.widths
    plain = OccupancyCounts(replace(occupancy, weights=torch.ones_like(occupancy.weights)), support, blur)
    bias, logs = plain.network, occupancy.weights.log()
    bias.theta.data = OccupancyLikelihood(plain).regression(plain.counts, plain.sums(-logs))
    logs = logs + torch.cat([bias(part) for part in occupancy.states.split(2**14)])
    data = OccupancyCounts(replace(occupancy, weights=(logs - logs.max()).exp()), support, blur)
    train(objective := OccupancyLikelihood(data), data, task.session, "occupancy", MAX_STEPS)
    tangents = None if drawn is None else objective.tangents(data.counts, drawn)
    bias.theta.data += objective.network.theta
    return Potential(bias, tangents, 0.0)


def _blur_share(network: SplinePotential | MixturePotential, states: Tensor, fitted: NoisyFit | None) -> float:
    """The share of a well's variance that is new at each row, in the variables that seem to have measurement noise.

    The mean of (∂U)² is the reciprocal of a Gaussian well's variance. It is large too where the data end sharply.
    """
    if fitted is None:
        return 0.0
    new = fitted.residuals.values.square().mean(0) / 2 * fitted.residuals.blurred
    return float((new * gradient(network, states[:: 1 + len(states) // 4000]).square().mean(0)).max())


def _flux(data: NoisyData, task: Task) -> SmoothField:
    field = SmoothField.over(data.transitions.start, data.periods, len(data.periods))
    if len(data.periods) > 1 or any(data.periods):  # A line leaves a stationary flux nowhere to go.
        train(FluxRegression(field), Whole(*data.transitions, data.group % FOLDS), task.session, "flux", 1)
    return field


def walls_found(before: Box, after: Box, names: tuple[str, ...]) -> list[str]:
    ends = torch.stack([after.lower, after.upper], 1)
    found = [f"{names[i]} {'≥≤'[side]} {ends[i, side]:.4g}" for i, side in (after.walls & ~before.walls).nonzero()]
    return [f"The data crowd against a bound, which is taken for a wall: {', '.join(found)}."] if found else []
