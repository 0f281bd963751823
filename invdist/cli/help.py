"""The text of --help, with the settings and their defaults read from where they are defined."""

import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from invdist.cli.job import PROGRAM
from invdist.cli.settings import FLAT_OPTIONS
from invdist.settings.data import DataSettings
from invdist.settings.files import built_in, choices
from invdist.settings.methods import SOLVERS, default_solver, modes
from invdist.settings.options import Options


def help_text() -> str:
    def keys(system: str) -> str:
        names = [key for key in built_in("system", system) if key not in ("name", "eps", "reference")]
        return " ".join("system.parameters.NAME" if name == "parameters" else f"system.{name}" for name in names)

    def defaults(values: Mapping[str, Any], prefix: str = "") -> str:
        return " ".join(f"{prefix}{name}={'null' if v is None else str(v).lower()}" for name, v in values.items())

    def listed(entries: Mapping[str, str]) -> str:
        return "\n".join(
            textwrap.fill(text or "none", 100, initial_indent=f"  {name:<13} ", subsequent_indent=" " * 16)
            for name, text in entries.items()
        )

    groups = {f"{group}:": ", ".join(choices(group)) for group in ("system", "mode", "solver", "experiment")}
    own = {mode: Options(mode, solver=SOLVERS[default_solver(mode)]()).method for mode in modes()}
    settings = {
        "eps": "The noise level. By default the system's own.",
        "system=file": keys("file"),
        "system=data": keys("data"),
        "system=snapshots": keys("snapshots"),
        **{f"mode={mode}": defaults(values, "method.") for mode, values in own.items() if values},
        **{f"solver={name}": defaults(asdict(kind()), "solver.") for name, kind in SOLVERS.items()},
        "datasets": defaults(asdict(DataSettings()), "data."),
        "others": defaults({name: value for name, value in FLAT_OPTIONS.items() if value is not None}),
        "afterwards": "passage_times=auto|true|false (auto: after a trusted fit, unless it is a large one) "
        "'well_names=[off,on]' 'axes=[x,y]' figure_format=pdf|svg sensitivity=true|terms|passage_time:0:1|mean:x "
        "'sensitivity_parameters=[a,b]'. With resume=FOLDER, these add to a finished run.",
        "running": "progress=false accelerator=cpu|cuda hydra.run.dir=FOLDER hydra.sweep.dir=FOLDER",
    }
    return f"""\
Compute the invariant density p of dx = f dt + sqrt(2 eps) sigma dW, and the landscape V = -eps log p.

  {PROGRAM} system=example3 mode=trajectory
  {PROGRAM} system=file system.path=switch.ode 'system.domain=[0,3]' system.walls=true eps=0.02
  {PROGRAM} system=data system.path=runs.csv mode=trajectory eps=0.1
  {PROGRAM} system=snapshots system.path=cells.h5ad system.basis=umap
  {PROGRAM} -m system=example1 eps=0.2,0.1,0.05 'seed=range(10)' hydra/launcher=joblib
  {PROGRAM} resume=FOLDER       finish an interrupted run or sweep
  {PROGRAM} summarise=FOLDER    tabulate the runs in a folder

Config groups: choose with GROUP=NAME. mode=auto is known, or trajectory for system=data, and
solver=auto is fast wherever the mode has it.
{listed(groups)}

Settings. Null is chosen from the system, and the paper's examples preset the published values.
{listed(settings)}

Add `--cfg job` to see a system's own settings, and use --hydra-help for Hydra's flags."""
