"""The text of --help, with the settings and their defaults read from the dataclasses."""

import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from invdist.cli.job import PROGRAM
from invdist.cli.settings import FLAT_OPTIONS
from invdist.settings.data import DataSettings
from invdist.settings.methods import SOLVERS, modes


def help_text(conf: Path) -> str:
    def choices(group: str) -> str:
        return ", ".join(sorted(path.stem for path in (conf / group).glob("*.yaml")))

    def defaults(values: Mapping[str, Any], prefix: str = "") -> str:
        return " ".join(f"{prefix}{name}={'null' if v is None else str(v).lower()}" for name, v in values.items())

    entries = {
        "system": choices("system"),
        "mode": f"{', '.join(modes())}. By default known, or trajectory for system=data.",
        "solver": "fast, paper. By default fast, or paper for mode=density and mode=quasipotential.",
        "eps": "The noise level. By default the built-in system's own.",
        "experiment": choices("experiment"),
        "system=file": "system.path system.domain system.walls system.sigma system.parameters.NAME",
        "system=data": "system.path system.time system.step system.trajectory system.columns system.sigma "
        "system.domain system.walls",
        **{f"solver={name}": defaults(asdict(kind()), "solver.") for name, kind in SOLVERS.items()},
        "datasets": defaults(asdict(DataSettings()), "data."),
        "others": defaults({name: value for name, value in FLAT_OPTIONS.items() if value is not None}),
        "running": "progress=false accelerator=cpu|cuda hydra.run.dir=FOLDER hydra.sweep.dir=FOLDER",
    }
    settings = "\n".join(
        textwrap.fill(text or "none", 100, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)
        for name, text in entries.items()
    )
    return f"""\
Compute the invariant density p of dx = f dt + sqrt(2 eps) sigma dW, and the landscape V = -eps log p.

  {PROGRAM} system=example3 mode=trajectory
  {PROGRAM} system=file system.path=switch.ode 'system.domain=[0,3]' system.walls=true eps=0.02
  {PROGRAM} system=data system.path=runs.csv mode=trajectory eps=0.1
  {PROGRAM} -m system=example1 eps=0.2,0.1,0.05 'seed=range(10)' hydra/launcher=joblib
  {PROGRAM} resume=FOLDER       finish an interrupted run or sweep
  {PROGRAM} summarise=FOLDER    tabulate the runs in a folder

Settings. Null is chosen from the system, and the paper's examples preset the published values.
{settings}

Add `--cfg job` to see a system's own settings, and use --hydra-help for Hydra's flags."""
