"""The one way from a system or its data to a landscape, for Python and for the command line."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from invdist.dynamics.fate import refuse_run_down
from invdist.dynamics.natural_walls import with_natural_walls
from invdist.errors import InputError, UntrustedWarning, explained, suggestion
from invdist.landscape.landscape import Landscape
from invdist.progress import ProgressBar, showing_progress
from invdist.settings.data import DataSettings
from invdist.settings.methods import default_solver, method_for, require_snapshots_match, settings_of
from invdist.settings.options import Options
from invdist.settings.routes import imported
from invdist.snapshots.snapshots import Snapshots
from invdist.solvers.inputs import Recorded, Sampled, box_of_data
from invdist.solvers.pipeline import ANOTHER_WAY
from invdist.solvers.supervision import Session
from invdist.solvers.task import Task
from invdist.systems.arguments import as_sigma
from invdist.systems.molecules import reduction_checks, size_notes, suggested_eps
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories
from invdist.undisturbed import undisturbed
from invdist.version import VERSION


def fit(
    source: System | Trajectories | Snapshots,
    eps: float | None = None,
    *,
    mode: str | None = None,
    solver: str | None = None,
    seed: int = 0,
    sigma: Any = None,
    domain: Any = None,
    walls: Any = False,
    data: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    accelerator: str = "auto",
    start: Landscape | None = None,
    **settings: Any,
) -> Landscape:
    """The landscape of dx = f(x) dt + sqrt(2 eps) sigma dW. Writes no files, and warns if it cannot be trusted.

    Args:
        source: The system, its recorded trajectories, or snapshots of its states with their velocities.
        eps: The strength of the noise. Noisy recordings show their own, and some model files set it. Snapshots
            get a default, which the notes state.
        mode: "known" for a system and "trajectory" for noise-free data by default; "noisy" for recordings of the noisy
            system; or "density" or "quasipotential", of the paper's recipe.
        solver: "fast", or "paper" for the published recipe.
        seed: The same seed and number of threads give the same result.
        sigma, domain, walls: As in `System`, for trajectories. Snapshots take a sigma.
        data: The command line's `data.*`, for the datasets that a system generates.
        progress: Whether to show a bar for each stage. By default they show in a terminal and in a notebook.
        accelerator: "cpu", "cuda", or "auto" for CUDA where there is one.
        start: The landscape of a nearly equal system, to start from where that saves time. The checks are the same.
        settings: The command line's `solver.*`, such as `effort`; and its other settings, such as `resamples`.

    Returns:
        The landscape, with its verdict.

    Raises:
        InputError: For a setting or a system that cannot be used, or one with no invariant density.
    """
    kind = settings_of(solver or default_solver(mode))
    general = {field.name: settings.pop(field.name) for field in dataclasses.fields(Options) if field.name in settings}
    options = Options(mode, eps, seed, _named(kind, settings), _named(DataSettings, data or {}), **general)
    density = None
    if mode == "density" and isinstance(source, System) and eps is not None:
        from invdist.reference.grid import fits_a_grid, grid_reference

        if source.box is not None and fits_a_grid(source):
            density = grid_reference(source, eps).density
    return solve(
        source,
        options,
        Session(progress=progress, accelerator=accelerator),
        sigma=sigma,
        domain=domain,
        walls=walls,
        density=density,
        start=start,
    )


@torch.inference_mode(False)  # The solvers differentiate the drift, whatever mode the caller is in.
@torch.no_grad()
def solve(
    source: System | Trajectories | Snapshots,
    options: Options,
    session: Session,
    *,
    sigma: Any = None,
    domain: Any = None,
    walls: Any = False,
    density: Callable[[Tensor], Tensor] | None = None,
    start: Landscape | None = None,
) -> Landscape:
    if options.eps is None and isinstance(source, System):
        options = dataclasses.replace(options, eps=source.default_eps)
    if isinstance(source, System):
        source = source.long_term
    mode = _mode(source, options)
    eps, seed = None if options.eps is None else float(options.eps), int(options.seed)
    options = dataclasses.replace(options, mode=mode, eps=eps, seed=seed)
    options.check_cost(source.dim)
    if isinstance(source, Trajectories):
        root = None if sigma is None else as_sigma(sigma, source.names)
        diffusion = None if root is None else root @ root.T
        given: System | Recorded | Sampled = Recorded(
            source, diffusion, box_of_data(source, domain, walls), domain is not None
        )
    elif isinstance(source, Snapshots):
        given = Sampled.of(source, sigma, domain, walls)
    elif sigma is not None or domain is not None or walls is not False:
        raise InputError("sigma, domain and walls belong to the System. Give them when you make it.")
    else:
        source.check()
        if source.noise and source.initial is not None and eps is not None and not source.is_chemical:
            sde = source.sde(eps, with_natural_walls(source, eps))
            refuse_run_down(sde, source.names, source.eliminated, source.initial)
        given = source
    task, started = Task(given, options, session, density, previous=_usable(start, source)), time.perf_counter()
    with undisturbed(), showing_progress(session.progress), ProgressBar("fitting"), explained("The fit", ANOTHER_WAY):
        land: Landscape = imported(method_for(mode, options.solver_name).function)(task)
    land = dataclasses.replace(
        land,
        seconds={"fit": time.perf_counter() - started - sum(land.seconds.values()), **land.seconds},
        notes=task.notes + land.notes,
        curves=dict(session.curves),
        about=land.about | {"version": VERSION},
    )
    if isinstance(source, System):
        land = _with_model(land, source)
    if not land.verdict.trusted:
        warnings.warn(" ".join(["This landscape may be wrong.", *land.verdict.reasons]), UntrustedWarning, stacklevel=4)
    return land.frozen()


def _with_model(land: Landscape, system: System) -> Landscape:
    """Add what the system knows of itself: its notes, its conservation laws and its parameters."""
    notes, verdict = system.notes + land.notes, land.verdict
    if system.is_chemical:
        note, doubts = size_notes(system.parts, land.eps, land.density.particles.mean(land.density.particles.x)[0])
        notes, verdict = [*notes, note], dataclasses.replace(verdict, warnings=[*verdict.warnings, *doubts])
    verdict = dataclasses.replace(verdict, checks=[*verdict.checks, *reduction_checks(system.parts)])
    return dataclasses.replace(
        land,
        notes=notes,
        verdict=verdict,
        about=system.about | land.about,
        eliminated={name: row.numpy() for name, row in system.eliminated.items()},
        definition=None if land.graph is None else system.definition,
    )


def _usable(start: Landscape | None, source: System | Trajectories | Snapshots) -> Landscape | None:
    if not isinstance(start, Landscape | None):
        raise InputError(f"start must be a landscape, from fit or load, not a {type(start).__name__}.")
    return start if start is not None and start.names == source.names and start.verdict.trusted else None


def _mode(source: object, options: Options) -> str:
    if not isinstance(source, System | Trajectories | Snapshots):
        raise InputError(
            f"fit takes a System or Trajectories, or Snapshots, not a {type(source).__name__}. "
            "Wrap it: invdist.System(drift), System.from_file(path), Trajectories.read(path) or Snapshots.read(path)."
        )
    recorded, sampled = isinstance(source, Trajectories), isinstance(source, Snapshots)
    weighted = isinstance(source, Trajectories) and source.weights is not None
    mode = options.mode or ("noisy" if weighted else "trajectory" if recorded else "snapshots" if sampled else "known")
    require_snapshots_match(mode, sampled)
    if weighted and mode != "noisy":
        raise InputError(f"A reweighted run gives p and no drift, so mode={mode} cannot use it. Use mode=noisy.")
    method = method_for(mode, options.solver_name)
    if recorded and not method.takes_data:
        raise InputError(f"mode={mode} needs the system's equations. With data, use mode=trajectory or mode=noisy.")
    if options.eps is None and not sampled and not (recorded and method.learns_eps):
        advice = suggested_eps(source.parts) if isinstance(source, System) else None
        raise InputError(f"eps, the strength of the noise, is missing. {advice or 'Give it, as in eps=0.1.'}")
    return mode


def _named(kind: Any, settings: Mapping[str, Any]) -> Any:
    names = [field.name for field in dataclasses.fields(kind)]
    for name in settings.keys() - names:
        raise InputError(
            f"There is no setting {name}.{suggestion(name, names) or ' Choose from ' + ', '.join(names) + '.'}"
        )
    return kind(**settings)
