"""From snapshots to the process whose landscape is sought."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.networks.kernel_drift import ConfinedDrift
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.snapshots.snapshots import FEWEST_CELLS
from invdist.solvers.fast import fast_settings, solve_problem
from invdist.solvers.inputs import Sampled
from invdist.solvers.policy import wanted_route
from invdist.solvers.problem import Problem
from invdist.solvers.snapshots import checks
from invdist.solvers.snapshots.patches import box_around, cover_of, isolated_cells, least_wall, with_margin
from invdist.solvers.snapshots.regression import VelocityFit, fit_velocities
from invdist.solvers.task import Task

PECLET = 20  # Of the default ε: how far the drift outruns the noise, across the spread of the cells.
SHOWN_STATES = 20_000  # Cells that are kept with the landscape, for its picture.
CHECKED_RESAMPLES = 8


def snapshots(task: Task) -> Landscape:
    """The method of mode=snapshots."""
    assert isinstance(task.source, Sampled)
    cells, diffusion, seed = task.source.snapshots, task.source.diffusion, task.options.seed
    states, velocities, notes = _usable(cells.states, cells.velocities, stream(seed, "strays"))
    fit = fit_velocities(states, velocities, task.session, seed, fast_settings(task).effort)
    x, eps = fit.data.x, task.options.eps
    if eps is None:
        eps = default_eps(x, fit.drift, diffusion)
        notes.append(
            f"Velocities do not show the noise, so eps was set to {eps:g}: the cells' typical speed times their "
            f"spread, over {PECLET}. Try others, since the wells and their probabilities depend on it."
        )
    cover = cover_of(x, stream(seed, "footprint"))
    cell_region = with_margin(cover, fit.drift, stream(seed, "margin"))
    is_held = cell_region is cover.cell_region
    wall = diffusion * max(eps, least_wall(cell_region, fit.drift(x[:SHOWN_STATES]), diffusion) if is_held else 0)
    drift, blind = (ConfinedDrift.of(part, cell_region, wall) for part in (fit.drift, fit.blind))

    def resample(count: int) -> list[tuple[Drift, Tensor]]:
        return [(ConfinedDrift.of(f, cell_region, wall), diffusion) for f in fit.resample(count, seed)]

    domain = box_around(cover, 2)
    region = box_around(cover, 16) if is_held else domain.widened(1.6)
    problem = Problem(
        cells.names,
        "snapshots",
        SDE(drift, diffusion, eps, domain, region),
        domain,
        seed,
        states=x[:SHOWN_STATES],
        resample=resample,
        traits=Trait.FITTED_DRIFT | Trait.NOISY_DATA | Trait.CELLS,
    )
    land = solve_problem(problem, _with_route_for_a_wall(task, cells.dim) if is_held else task)

    draws = land.density.sample(4000, stream(seed, "verdict on the cells"))
    predicted = checks.prediction_checks(fit.data, fit.weights, blind)
    scatter = checks.scatter_check(drift, [f for f, _ in resample(CHECKED_RESAMPLES)], x[:2000])
    found = [*predicted, scatter, *checks.extent_checks(cover, x, draws), *land.verdict.checks]
    notes += [*_notes_on_the_fit(fit, predicted[0].value, predicted[1].value), *land.notes]
    if is_held:
        notes.append(
            "The velocities lead out of the cells, so a wall at their edge holds the process in. A well on that edge "
            "is where the cells end, and not where they come to rest."
        )
    return replace(
        land,
        verdict=replace(land.verdict, checks=found),
        notes=notes + _notes_on_the_reach(land, x[:SHOWN_STATES]),
        validation_states=x[:SHOWN_STATES],
        about={key: value for key, value in (("source", cells.source), ("embedding", cells.embedding)) if value},
    )


def _with_route_for_a_wall(task: Task, dim: int) -> Task:
    """The other routes cannot resolve a winding wall, or would take many minutes on this drift."""
    settings = fast_settings(task)
    if wanted_route(settings) != "auto":
        return task
    route = "lattice" if dim <= dimensions.QUADRATURE else "projection"
    return replace(task, options=replace(task.options, solver=replace(settings, route=route)))


def default_eps(x: Tensor, drift: Drift, diffusion: Tensor) -> float:
    """The median speed times the root mean square distance from the centre, over PECLET, where D is 1. Two digits."""
    whitening = torch.linalg.inv(torch.linalg.cholesky(diffusion)).T
    speed, spread = (drift(x[:SHOWN_STATES]) @ whitening).norm(dim=1).median(), (x @ whitening).var(0).sum().sqrt()
    if not speed > 0:
        raise InputError("Nearly every velocity is zero. Leave out the cells that have none.")
    return float(f"{speed * spread / PECLET:.2g}")


def _usable(x: Tensor, v: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, list[str]]:
    """Leave out isolated cells, and copies, which would predict each other."""
    rows, notes = np.sort(np.unique(torch.cat([x, v], 1).numpy(), axis=0, return_index=True)[1]), []
    if len(rows) < len(x):
        notes.append(f"Left {len(x) - len(rows)} exact copies of cells out of the fit.")
    if len(rows) < FEWEST_CELLS:
        raise InputError(f"Only {len(rows)} of the cells differ, and a drift takes at least {FEWEST_CELLS}.")
    x, v = x[rows], v[rows]
    if (far := isolated_cells(x, generator)).any():
        notes.append(f"Left {int(far.sum())} cell(s) that lie far from all others out of the fit.")
    return x[~far], v[~far], notes


def _notes_on_the_fit(fit: VelocityFit, unexplained: float, against_neighbours: float) -> list[str]:
    notes = [
        f"In {fit.data.held_out.stop} held-out cells the drift explains {max(1 - unexplained, 0):.0%} of the "
        f"velocities' variance, with {against_neighbours:.2g} times the squared error of the best mean of neighbours."
    ]
    if outliers := int((fit.weights < 0.5).sum()):
        notes.append(f"{outliers} of the {len(fit.weights)} velocities were set aside as outliers.")
    return notes


def _notes_on_the_reach(land: Landscape, x: Tensor) -> list[str]:
    notes, depth = [], land.verdict.depth
    if depth > 0 and (above := float((land.potential(x) > depth * land.eps).double().mean())) > 0.05:
        notes.append(
            f"{above:.0%} of the cells lie over {depth:g}ε up, where V is unchecked. A larger eps lowers them."
        )
    if not land.has_error_bars:
        notes.append("V and the wells have no error bars for the noise in the velocities.")
    return notes
