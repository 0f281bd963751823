"""mode=noisy: a landscape from recordings of the noisy system, by their occupancy or by their drift and noise."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from invdist.datamodules.noisy_runs import noisy_trajectories
from invdist.datamodules.time_blocks import MOST_INTERVALS
from invdist.errors import FitError, InputError
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.objectives.drift.residuals import BLUR, COARSE, MEMORY
from invdist.passage.recorded import stored_recording
from invdist.seeds import stream
from invdist.simulation.steps import Drift
from invdist.solvers.fast import fast_settings, solve_problem
from invdist.solvers.inputs import Recorded
from invdist.solvers.pipeline import best_landscape
from invdist.solvers.policy import recording_routes
from invdist.solvers.recordings.by_occupancy import ByOccupancy, OccupancyProblem, walls_found
from invdist.solvers.recordings.noise_fit import diffusion_of, fit_noise
from invdist.solvers.recordings.noisy_drift import NoisyFit, fit_noisy_drift
from invdist.solvers.recordings.occupancy_checks import (
    MIXED,
    Histograms,
    atom_checks,
    bias_checks,
    disagreement_check,
    drift_check,
)
from invdist.solvers.recordings.reweighted import Reweighted, reweighted
from invdist.solvers.task import Task
from invdist.systems.system import System
from invdist.trajectories.occupancy import Occupancy, with_walls_at_atoms

SHOWN_STATES = 20_000  # Recorded states that are kept with the landscape, for its report.
CENTRE = "Measure each run from its own centre, with centre=True in Trajectories (system.centre=true)."
TRAITS = Trait.FITTED_DRIFT | Trait.NOISY_DATA
SEVERAL = 8  # Runs. From fewer starts, a drift learns little that the occupancy does not show.


def noisy(task: Task) -> Landscape:
    """The method of mode=noisy. A system first makes its own recordings."""
    recorded, options = task.source, task.options
    if isinstance(recorded, System):  # What is fitted to a system's own recordings sees neither its drift nor its D.
        runs = noisy_trajectories(task.system, task.eps, options.seed, options.transitions, options.noisy_step)
        recorded = Recorded(runs, None, task.box, True)
    assert isinstance(recorded, Recorded)
    if options.noise == "state" and recorded.diffusion is not None:
        raise InputError("noise=state learns a sigma that depends on the state, so leave out the constant sigma.")
    trajectories = recorded.trajectories
    if trajectories.weights is not None:
        land = best_landscape([("occupancy", Reweighted(reweighted(recorded, options.seed), options, task.session))])
    else:
        rows = torch.randperm(len(trajectories.states), generator=stream(options.seed, "witness"))[:SHOWN_STATES]
        land = replace(_by_the_better_route(recorded, task), validation_states=trajectories.states[rows.sort().values])
    checks = [*bias_checks(trajectories.cautions), *land.verdict.checks]
    # What could not be computed has failed, and is as bad as can be.
    checks = [replace(check, value=math.inf) if math.isnan(check.value) else check for check in checks]
    about = land.about | ({"source": trajectories.source} if trajectories.source else {})
    return replace(land, verdict=replace(land.verdict, checks=checks), about=about)


def _by_the_better_route(recorded: Recorded, task: Task) -> Landscape:
    trajectories, seed = recorded.trajectories, task.options.seed
    box, shares = with_walls_at_atoms(recorded.box, trajectories)
    task.notes.extend(walls_found(recorded.box, box, trajectories.names))
    recorded, atoms = replace(recorded, box=box), atom_checks(shares, trajectories.names)
    occupancy = Occupancy.of(trajectories, box, seed)
    mixed = occupancy.share_between_runs <= MIXED
    if not mixed and len(occupancy.lengths) >= SEVERAL and occupancy.has_own_centres():
        raise InputError(f"Each run stays about a place of its own, so they share no landscape. {CENTRE}")
    # Steps onto a bound and off it would pass for measurement noise.
    fitted = fit_noisy_drift(trajectories, task.session, seed, fast_settings(task).effort, measured=not atoms)
    routes = recording_routes(
        mixed=mixed,
        diffusive=not (atoms or fitted.fails(MEMORY, COARSE)),
        scattered=len(occupancy.lengths) >= SEVERAL and occupancy.starts_are_scattered,
        steady=mixed or drift_check(Histograms(occupancy)).passed,
        needs_drift=box.dim not in MOST_INTERVALS and not fitted.fails(BLUR),
    )
    if "occupancy" not in routes:
        try:
            return _by_the_drift(recorded, fitted, task)
        except (InputError, FitError) as error:
            raise type(error)(
                "The runs stay near where they start, and the drift that is fitted to them gives no invariant density. "
                f"If each has a place of its own: {CENTRE} If they wander off, there is none, unless domain= and "
                "walls= confine them."
            ) from error
    land, occupancy = None, occupancy.settled()
    if "drift" in routes:
        with suppress(InputError, FitError):  # The fitted drift has no density, but the data have.
            land = _by_the_drift(recorded, fitted, task)
    if land is not None:
        check = disagreement_check(Histograms(occupancy), land.density, fitted.measurement_noise, seed)
        land = replace(land, verdict=replace(land.verdict, checks=[*land.verdict.checks, check]))
    if land is None or not check.passed:
        problem = OccupancyProblem(trajectories.names, "noisy", recorded, occupancy, fitted, atoms, traits=TRAITS)
        land = best_landscape([("occupancy", ByOccupancy(problem, task.options, task.session))])
    return replace(land, arrays=land.arrays | stored_recording(trajectories)) if mixed else land


def _by_the_drift(recorded: Recorded, fitted: NoisyFit, task: Task) -> Landscape:
    """Solve for the V of the fitted drift and noise. Whatever puts those in doubt then puts p in doubt too."""
    noise, options = fit_noise(fitted.residuals, fitted.data, recorded, task), task.options

    def resample(count: int) -> list[tuple[Drift, Tensor]]:
        samples = fitted.resample(count, options.seed)
        if noise.sigma is not None:
            return [(drift, noise.diffusion) for drift, _ in samples]
        return [(f, diffusion_of(product, recorded.diffusion, options.eps, noise.eps)) for f, product in samples]

    problem = recorded.problem("noisy", fitted.drift, noise.diffusion, noise.eps, options.seed, noise.state_noise)
    return solve_problem(
        replace(problem, checks=noise.checks, notes=noise.notes, resample=resample, traits=TRAITS), task
    )
