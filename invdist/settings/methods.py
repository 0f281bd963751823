"""Which function runs each mode with each solver. A new mode is one line here, its module, and its config file."""

from typing import NamedTuple

from invdist.errors import InputError
from invdist.settings.fast import FastSettings
from invdist.settings.recipe import PaperSettings


class Method(NamedTuple):
    """One way from a system or its data to a landscape.

    Attributes:
        function: "module:name" of a function from a `Task` to a `Landscape`. It is named and not imported, so that
            settings are checked without loading torch.
        takes_data: Whether recorded trajectories can stand in for the equations.
        learns_eps: Whether those data show the noise, so that `eps` may be left out.
    """

    function: str
    takes_data: bool = False
    learns_eps: bool = False


SolverSettings = FastSettings | PaperSettings
SOLVERS: dict[str, type[SolverSettings]] = {"fast": FastSettings, "paper": PaperSettings}

# A mode's first line gives its default solver.
METHODS = {
    ("known", "fast"): Method("invdist.solvers.fast:known"),
    ("known", "paper"): Method("invdist.solvers.paper:known"),
    ("trajectory", "fast"): Method("invdist.solvers.fast:trajectory", takes_data=True),
    ("trajectory", "paper"): Method("invdist.solvers.paper:trajectory", takes_data=True),
    ("noisy", "fast"): Method("invdist.solvers.noisy:noisy", takes_data=True, learns_eps=True),
    ("snapshots", "fast"): Method("invdist.solvers.snapshots.method:snapshots"),
    ("density", "paper"): Method("invdist.solvers.paper:known"),
    ("quasipotential", "paper"): Method("invdist.solvers.paper:trajectory", takes_data=True),
}


def modes() -> list[str]:
    return list(dict.fromkeys(mode for mode, _ in METHODS))


def default_solver(mode: str | None) -> str:
    return next((solver for name, solver in METHODS if name == mode), "fast")


def method_for(mode: str, solver: str) -> Method:
    """The table's entry, or an error that says what would work."""
    if mode not in modes():
        raise InputError(f"mode must be one of {', '.join(modes())}, but is {mode!r}.")
    if (mode, solver) not in METHODS:
        raise InputError(f"solver={solver} has no mode={mode}. Use solver={default_solver(mode)} with it.")
    return METHODS[mode, solver]


def require_snapshots_match(mode: str, are_snapshots: bool) -> None:
    """Snapshots have one mode, which takes nothing else."""
    if are_snapshots and mode != "snapshots":
        raise InputError(f"mode={mode} does not take snapshots. Leave the mode out.")
    if mode == "snapshots" and not are_snapshots:
        raise InputError("mode=snapshots needs states with velocities: invdist.Snapshots, or system=snapshots.")


def settings_of(solver: object) -> type[SolverSettings]:
    """The class of a solver's settings."""
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver must be {' or '.join(SOLVERS)}, but is {solver!r}.")
    return SOLVERS[solver]
