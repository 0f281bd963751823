"""What TensorBoard shows of a run, besides the training's own curves."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from invdist.checks import Verdict
from invdist.cli.settings import Settings, flattened
from invdist.report import ERRORS

# TensorBoard takes the columns of a whole sweep from one of its runs, so every run names them all.
RESULTS = tuple(dict.fromkeys(("rrmse", "trusted", "fit_seconds", "wall_seconds", *ERRORS)))


def system_name(settings: Settings) -> str:
    """A built-in's name, or that of the user's file."""
    path = settings["system"].get("path") or settings["system"]["name"]
    return Path(path[0] if isinstance(path, list) else path).name


def run_logger(folder: Path, settings: Settings, eps: float | None) -> TensorBoardLogger:
    """TensorBoard names a run by its folder: here tensorboard/SYSTEM-MODE-SOLVER-epsEPS-seedSEED."""
    parts = [system_name(settings)[:100], settings["mode"], settings["solver"]["name"]]
    parts += [*([] if eps is None else [f"eps{eps:g}"]), f"seed{settings['seed']}"]
    name = re.sub(r"[^\w.+-]", "_", "-".join(parts))
    return TensorBoardLogger(folder, name="tensorboard", version=name, default_hp_metric=False)


def log_outcome(logger: TensorBoardLogger, settings: Settings, metrics: Mapping[str, Any], verdict: Verdict) -> None:
    """The checks, and the run's row in the hparams view."""
    logger.log_metrics({f"checks/{check.name}": check.value for check in verdict.checks}, 0)
    rows = [f"| {c.name} | {c.value:.3g} | {c.limit:.3g} | {'yes' if c.passed else 'NO'} |" for c in verdict.checks]
    table = ["| Check | Value | Limit | Passed |", "|---|---|---|---|", *rows]
    logger.experiment.add_text("verdict", "\n\n".join(["\n".join(table), *verdict.reasons]))
    results = {f"final/{name}": math.nan if metrics.get(name) is None else float(metrics[name]) for name in RESULTS}
    logger.log_metrics({name: value for name, value in results.items() if not math.isnan(value)}, 0)
    for summary in hparams(_hyperparameters(settings, metrics), results):
        logger.experiment.file_writer.add_summary(summary)


def _hyperparameters(settings: Settings, metrics: Mapping[str, Any]) -> Settings:
    """Those that the run used, as the plain values that TensorBoard takes. The main ones come first."""
    main = {
        "system": system_name(settings),
        **{name: metrics[name] for name in ("mode", "eps", "seed")},
        "verdict": "trusted" if metrics["trusted"] else "not trusted",
        "solver": metrics["solver"],
    }
    unused = ("system.paper.", "system.reference.", "system.eps")
    flat = {key: value for key, value in flattened(settings).items() if key not in main and not key.startswith(unused)}
    return main | {key: str(v) if isinstance(v, list) else v for key, v in flat.items() if v is not None}
