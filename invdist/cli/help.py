"""The text of --help, with the settings and their defaults read from the dataclasses."""

import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from invdist.cli.job import PROGRAM
from invdist.cli.settings import FLAT_OPTIONS
from invdist.settings.data import DataSettings
from invdist.settings.files import built_in, choices
from invdist.settings.methods import SOLVERS, modes


def help_text() -> str:
    def keys(system: str) -> str:
        names = [key for key in built_in("system", system) if key not in ("name", "eps", "reference")]
        return " ".join(f"system.{name}{'.NAME' * (name == 'parameters')}" for name in names)

    def defaults(values: Mapping[str, Any], prefix: str = "") -> str:
        return " ".join(f"{prefix}{name}={'null' if v is None else str(v).lower()}" for name, v in values.items())

    entries = {
        "system": ", ".join(choices("system")),
        "mode": f"{', '.join(modes())}. By default known, or trajectory for system=data.",
        "solver": "fast, paper. By default fast, or paper for mode=density and mode=quasipotential.",
        "eps": "The noise level. By default the built-in system's own.",
        "experiment": ", ".join(choices("experiment")),
        "system=file": keys("file"),
        "system=data": keys("data"),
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
