"""mode=noisy: a landscape from recordings of the noisy system, by their occupancy or by their drift and noise."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.datamodules.noisy_runs import noisy_trajectories
from invdist.datamodules.occupancy import MOST_INTERVALS
from invdist.errors import FitError, InputError
from invdist.landscape.landscape import Landscape
from invdist.objectives.drift.residuals import BLUR, COARSE, MEMORY
from invdist.seeds import stream
from invdist.simulation.steps import Drift
from invdist.solvers.fast import fast_settings, solve_problem
from invdist.solvers.inputs import Recorded
from invdist.solvers.policy import recording_routes
from invdist.solvers.recordings.by_occupancy import solve_occupancy
from invdist.solvers.recordings.noise_fit import diffusion_of, fit_noise
from invdist.solvers.recordings.noisy_drift import NoisyFit, fit_noisy_drift
from invdist.solvers.recordings.occupancy_checks import MIXED, Histograms, bias_checks, disagreement_check, drift_check
from invdist.solvers.task import Task
from invdist.systems.system import System
from invdist.trajectories.occupancy import Occupancy

SHOWN_STATES = 20_000  # Recorded states that are kept with the landscape, for its report.
SEVERAL = 8  # Runs. From fewer starts, a drift learns little that the occupancy does not show.


def noisy(task: Task) -> Landscape:
    """The method of mode=noisy. A system first makes its own recordings."""
    recorded, options = task.source, task.options
    if isinstance(recorded, System):  # What is fitted to a system's own recordings sees neither its drift nor its D.
        runs = noisy_trajectories(task.system, task.eps, options.seed, options.transitions, options.noisy_step)
        recorded = Recorded(runs, None, task.box, True)
    if options.noise == "state" and recorded.diffusion is not None:
        raise InputError("noise=state learns a sigma that depends on the state, so leave out the constant sigma.")
    trajectories = recorded.trajectories
    fitted = fit_noisy_drift(trajectories, task.session, options.seed, fast_settings(task).effort)
    land = _by_the_better_route(recorded, fitted, task)

    checks = [*bias_checks(trajectories.cautions), *land.verdict.checks]
    # What could not be computed has failed, and is as bad as can be.
    checks = [replace(check, value=math.inf) if math.isnan(check.value) else check for check in checks]
    land.verdict = replace(land.verdict, checks=checks)
    rows = torch.randperm(len(trajectories.states), generator=stream(options.seed, "witness"))[:SHOWN_STATES]
    land.validation_states = trajectories.states[rows.sort().values]
    if trajectories.source:
        land.about["source"] = trajectories.source
    return land


def _by_the_better_route(recorded: Recorded, fitted: NoisyFit, task: Task) -> Landscape:
    occupancy = Occupancy.of(recorded.trajectories, recorded.box, task.options.seed)
    mixed = occupancy.share_between_runs <= MIXED
    routes = recording_routes(
        mixed=mixed,
        diffusive=not fitted.fails(MEMORY, COARSE),
        scattered=len(occupancy.lengths) >= SEVERAL and occupancy.starts_are_scattered,
        steady=mixed or drift_check(Histograms(occupancy)).passed,
        needs_drift=recorded.box.dim not in MOST_INTERVALS and not fitted.fails(BLUR),
    )
    if "occupancy" not in routes:
        return _by_the_drift(recorded, fitted, task)
    occupancy = occupancy.settled()
    if "drift" in routes:
        try:
            land = _by_the_drift(recorded, fitted, task)
        except (InputError, FitError):  # The fitted drift has no density, but the data have.
            pass
        else:
            check = disagreement_check(Histograms(occupancy), land.density, fitted.measurement_noise, task.options.seed)
            if check.passed:
                land.verdict = replace(land.verdict, checks=[*land.verdict.checks, check])
                return land
    return solve_occupancy(recorded, occupancy, fitted, task)


def _by_the_drift(recorded: Recorded, fitted: NoisyFit, task: Task) -> Landscape:
    """Solve for the V of the fitted drift and noise. Whatever puts those in doubt then puts p in doubt too."""
    noise, options = fit_noise(fitted.residuals, fitted.data, recorded, task), task.options

    def resample(count: int) -> list[tuple[Drift, Tensor]]:
        samples = fitted.resample(count, options.seed)
        if noise.sigma is not None:
            return [(drift, noise.diffusion) for drift, _ in samples]
        return [(f, diffusion_of(product, recorded.diffusion, options.eps, noise.eps)) for f, product in samples]

    problem = recorded.problem("noisy", fitted.drift, noise.diffusion, noise.eps, options.seed, noise.state_noise)
    return solve_problem(replace(problem, checks=noise.checks, notes=noise.notes, resample=resample), task)
