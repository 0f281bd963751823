"""One run from its settings to its files. The landscape is saved first, and nothing that follows can lose it."""

import dataclasses
import inspect
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from matplotlib.image import imread
from pytorch_lightning.loggers import TensorBoardLogger

from invdist.cli import sensitivities
from invdist.cli.board import log_outcome, run_logger, system_name
from invdist.cli.folder import RunFolder, cause_of, write_whole
from invdist.cli.metrics import why_no_times
from invdist.cli.monitor import ErrorMonitor
from invdist.cli.settings import Settings, missing_eps
from invdist.errors import InputError, UntrustedWarning
from invdist.fitting import solve
from invdist.landscape.figures.canvas import Canvas
from invdist.landscape.landscape import Landscape, load
from invdist.landscape.metrics import passage_metrics, well_metrics
from invdist.landscape.projection import axis_names
from invdist.progress import ProgressBar
from invdist.reference.grid import fits_a_grid, grid_reference
from invdist.reference.scoring import Reference
from invdist.report import REFERENCES, details
from invdist.report.page import report_page
from invdist.settings.options import Options
from invdist.settings.recipe import PaperSettings
from invdist.snapshots.snapshots import Snapshots
from invdist.solvers.supervision import Session
from invdist.systems.configs import build_system
from invdist.systems.molecules import suggested_eps
from invdist.systems.system import System
from invdist.tabular import Table
from invdist.trajectories.trajectories import Trajectories
from invdist.version import VERSION
from invdist.wells.naming import checked_names


def run_pipeline(
    folder: RunFolder,
    settings: Settings,
    options: Options,
    progress: bool,
    accelerator: str,
    elapsed: Callable[[], float],
) -> None:
    """Fit, unless the landscape is saved already, and describe it. `elapsed` gives the run's wall time so far."""
    session = Session(folder.path, progress=progress, accelerator=accelerator)
    if os.environ.get("OMP_NUM_THREADS", "").isdigit():
        torch.set_num_threads(max(1, int(os.environ["OMP_NUM_THREADS"])))
    with warnings.catch_warnings(record=True) as remarks:  # What the readers skipped or assumed.
        source = _source(settings["system"])
    if options.eps is None and isinstance(source, System):
        if source.default_eps is None:
            raise missing_eps(settings["system"]["name"], suggested_eps(source.parts))
        options = dataclasses.replace(options, eps=source.default_eps)
    if isinstance(source, System):
        options.check_cost(source.dim)
    if not folder.status().get("fitted"):  # A slip in these should not be found only after the fit.
        checked_names(folder.status().get("well_names") or [])
        sensitivities.check_request(folder.status(), source)
        variables = [*source.names, *getattr(source, "eliminated", ())]
        axis_names(variables, folder.status().get("axes") or [], len(source.names))
    logger = run_logger(folder.path, settings, options.eps)
    monitor = ErrorMonitor(settings, options, source if isinstance(source, System) else None, logger)
    session.logger, session.watch = logger, monitor
    try:
        if folder.lost_landscape:
            session.note("landscape.npz was missing or damaged, and is made again from what checkpoints there are.")
            folder.update(fitted=False)
        if folder.status().get("fitted"):
            land = load(folder.path)
            if not land.has_drift and isinstance(source, System):  # A Python function is not saved.
                land = load(folder.path, source)
        else:
            land = _fit(folder, source, settings["system"], options, session, monitor)
        if monitor.system is not None and monitor.system.box is None:
            monitor.system = monitor.system.with_box(land.box)
        notes = list(dict.fromkeys([*(str(remark.message) for remark in remarks), *land.notes, *session.notes]))
        _describe(folder, settings, land, source, notes, monitor, logger, elapsed)
    finally:
        logger.finalize("success")


def _source(config: Settings) -> System | Trajectories | Snapshots:
    readers: dict[str, Callable[..., Any]] = {"data": Trajectories.read, "snapshots": Snapshots.read}
    if read := readers.get(config["name"]):
        taken = inspect.signature(read).parameters
        return read(**{key: value for key, value in config.items() if key in taken and value is not None})
    return build_system(config).long_term


def _input(folder: RunFolder, settings: Settings, source: System | Trajectories | Snapshots) -> dict[str, Any]:
    """What a reader needs to know of the source, and the landscape does not hold."""
    config = settings["system"]
    found: dict[str, Any] = {"sha256": folder.status().get("input_sha256")}
    if isinstance(source, Trajectories):
        taken = inspect.signature(Trajectories.read).parameters.keys() - {"path"}
        reading = {key: str(value) for key, value in config.items() if key in taken and value is not None}
        steps = source._steps[source._steps > 0]
        found |= {"rows": len(source.states), "trajectories": len(source._index.unique()), "reading": reading}
        found["step"] = float(steps.median()) if len(steps) else None
    elif isinstance(source, Snapshots):
        found["cells"] = len(source)
    elif "parameters" not in source.about:
        found["parameters"] = {name: str(value) for name, value in (config.get("parameters") or {}).items()}
        found["builder"] = config.get("builder")
    return found


def _fit(
    folder: RunFolder,
    source: System | Trajectories | Snapshots,
    config: Settings,
    options: Options,
    session: Session,
    monitor: ErrorMonitor,
) -> Landscape:
    given: dict[str, Any] = {}
    if isinstance(source, Trajectories):
        given = {key: config[key] for key in ("sigma", "domain", "walls")}
    elif isinstance(source, Snapshots):
        given = {"sigma": config["sigma"]}
    elif options.mode == "density" and isinstance(options.solver, PaperSettings):
        given = {"density": _given_density(source, options) if options.solver.density_loss == "data" else None}
    earlier, started = folder.status().get("fit_seconds", 0.0), time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UntrustedWarning)  # The last line of the run says it.
            land = solve(source, options, session, **given)
    except BaseException:
        folder.update(fit_seconds=earlier + time.perf_counter() - started - monitor.seconds)
        raise
    land.save(folder.path / "landscape.npz")
    folder.update(fitted=True, fit_seconds=earlier + land.seconds["fit"] - monitor.seconds)
    return land


def _given_density(system: System, options: Options) -> Callable[[torch.Tensor], torch.Tensor] | None:
    """Appendix B's baseline is, by its definition, given values of the solution."""
    if system.box is None:
        raise InputError("mode=density is given values of p on a grid, which needs a domain. Add system.domain.")
    if not fits_a_grid(system) or options.eps is None:
        return None
    return grid_reference(system, options.eps).density


def _describe(
    folder: RunFolder,
    settings: Settings,
    land: Landscape,
    source: System | Trajectories | Snapshots,
    notes: list[str],
    monitor: ErrorMonitor,
    logger: TensorBoardLogger,
    elapsed: Callable[[], float],
) -> None:
    """Score the landscape, find its passage times, and write the metrics, the figures and the report."""
    status, problems = folder.status(), list[str]()
    _name_wells(folder, land, problems)
    axes, descriptions = [], [None] * len(land.wells())  # type: tuple[list[str | int], Sequence[str | None]]
    with _optional("The choice of axes", problems):
        axes = list(axis_names([*land.names, *land.eliminated], status.get("axes") or [], land.dim))
    with _optional("The description of the wells", problems):
        descriptions = land.contrast.descriptions
    errors: dict[str, float | None] = {}
    scored: dict[str, Reference] = {}
    with _optional("The reference solution", problems):
        for name, reference in monitor.references(on_mesh=land.route == "mesh").items():
            for measure, value in zip(("rrmse", "rmae"), reference.score(land.potential), strict=True):
                errors[measure + REFERENCES[name][0]] = value if math.isfinite(value) else None
            scored[name] = reference
    metrics = {
        "version": VERSION,
        "system": settings["system"]["name"],
        "solver": settings["solver"]["name"],
        "mode": land.mode,
        "route": land.route,
        "eps": land.eps,
        "seed": settings["seed"],
        **errors,
        "references": {name: reference.description for name, reference in scored.items()},
        "fit_seconds": status["fit_seconds"],
        **{f"{name}_seconds": seconds for name, seconds in land.seconds.items() if name != "fit"},
        "wall_seconds": elapsed(),
        "threads": torch.get_num_threads(),
        "trusted": land.verdict.trusted,
        "density_trusted": land.verdict.density_trusted,
        "depth": land.verdict.depth if math.isfinite(land.verdict.depth) else None,
        "reasons": list(land.verdict.reasons),
        "warnings": list(land.verdict.warnings),
        "notes": notes,
        "problems": problems,
        "input": _input(folder, settings, source),
        **well_metrics(land, descriptions),
    }
    folder.write_metrics(metrics)
    curves = {**land.curves, **({"error against the reference/rRMSE": monitor.curve} if monitor.curve else {})}
    _add_passage_times(folder, land, metrics)
    images = _draw(folder, land, axes, scored.get("converged") or scored.get("paper"), curves, problems)
    images |= _add_sensitivities(folder, land, metrics)
    with _optional("The set of CSV tables", problems):
        land.export(folder.path, *axes, passages=False)
    if isinstance(source, Snapshots):
        with _optional("The table of the cells", problems):
            columns = {"cell": source.labels or range(1, len(source) + 1)} | land.annotate(source)
            Table(list(columns), list(zip(*columns.values(), strict=True))).write(folder.path, "cells.csv")
    metrics["wall_seconds"] = elapsed()
    with _optional("The report", problems):
        page = report_page(system_name(settings), land, metrics, images, status["command"])
        write_whole(folder.path / "report.html", page)
    with _optional("The TensorBoard summary", problems):
        for name in images.keys() & {"landscape", "comparison"}:
            logger.experiment.add_image(name, imread(folder.path / "figures" / f"{name}.png"), dataformats="HWC")
        metrics["wall_seconds"] = elapsed()
        log_outcome(logger, settings, metrics, land.verdict)
    folder.write_metrics(metrics)


def _name_wells(folder: RunFolder, land: Landscape, problems: list[str]) -> None:
    """The names are then kept in the landscape. JSON made text of the numbers, which no name can be taken for."""
    if names := folder.status().get("well_names"):
        with _optional("The naming of the wells", problems):
            if isinstance(names, dict):
                names = {int(key) if key.isdecimal() else key: name for key, name in names.items()}
            land.name_wells(names)
            land.save(folder.path / "landscape.npz")
        folder.update(well_names=None)


def _add_passage_times(folder: RunFolder, land: Landscape, metrics: dict[str, Any]) -> None:
    if (reason := why_no_times(land, folder.status().get("passage_times", "auto"))) is not None:
        metrics |= {"no_passage_times": reason} if reason else {}
        return
    with _optional("The table of passage times", metrics["problems"]):
        metrics |= passage_metrics(land)
        land.save(folder.path / "landscape.npz")  # With its rates. The file is replaced whole or not at all.


def _add_sensitivities(folder: RunFolder, land: Landscape, metrics: dict[str, Any]) -> dict[str, bytes]:
    """Returns their figures. One that fails leaves the others."""
    found, problems = [], metrics["problems"]
    questions, parameters = sensitivities.requested(folder.status(), land)
    for question in questions:
        with _optional(f"The sensitivity {':'.join(map(str, question))}", problems):
            found.append(sensitivities.answer(land, question, parameters))
    if not found:
        return {}
    metrics["sensitivities"] = [sensitivities.as_metrics(one) for one in found]
    with _optional("The table of sensitivities", problems):
        sensitivities.joined_table(found).write(folder.path, "sensitivities.csv")
        land.save(folder.path / "landscape.npz")  # With what was simulated for them.
    return _saved_figures(folder, {f"sensitivity_{k}": one.plot for k, one in enumerate(found)}, problems)


def _draw(
    folder: RunFolder,
    land: Landscape,
    axes: Sequence[str | int],
    reference: Reference | None,
    curves: details.Curves,
    problems: list[str],
) -> dict[str, bytes]:
    drawings: dict[str, Callable[[], Canvas]] = {"landscape": lambda: land.plot(*axes, kind="map")}
    if land.dim <= 2:
        drawings["density"] = lambda: details.density_figure(land)
    if len(land.wells()) > 1:
        drawings["network"] = lambda: land.plot(kind="network")
    if len(land.wells()) > 1 and land.dim > 2:
        drawings["states"] = lambda: land.plot(kind="states")
    if land.dim > 1 and len(axes) != 1:
        drawings["surface"] = lambda: land.plot(*axes, kind="surface")
    if land.dim > 1:
        drawings["marginals"] = lambda: details.marginals_figure(land)
    if land.state_noise is not None:
        drawings["noise"] = lambda: details.noise_figure(land)
    if land.has_error_bars:
        drawings["error_bars"] = lambda: details.error_bars_figure(land)
    if reference is not None:
        drawings["comparison"] = lambda: details.comparison_figure(land, reference.potential)
    if curves:
        drawings["training"] = lambda: details.training_figure(curves)
    return _saved_figures(folder, drawings, problems)


def _saved_figures(
    folder: RunFolder, drawings: dict[str, Callable[[], Canvas]], problems: list[str]
) -> dict[str, bytes]:
    (folder.path / "figures").mkdir(exist_ok=True)
    images, suffix = {}, folder.status().get("figure_format") or "png"
    for name, draw in drawings.items():
        with _optional(f"The {name} figure", problems):
            figure = draw()
            image = figure.png()
            (folder.path / "figures" / f"{name}.png").write_bytes(image)
            images[name] = image
            if suffix != "png":
                figure.savefig(folder.path / "figures" / f"{name}.{suffix}")
    return images


@contextmanager
def _optional(what: str, problems: list[str]) -> Iterator[None]:
    """A step that shows in the progress line, and whose failure is only written down."""
    try:
        with ProgressBar(what[0].lower() + what[1:]):
            yield
    except Exception as error:
        problems.append(f"{what} is missing: {cause_of(error)}")
