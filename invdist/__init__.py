"""Invariant distributions and landscapes of noisy dynamical systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from invdist.errors import FitError, InputError, InvdistError, UntrustedWarning
from invdist.undisturbed import undisturbed
from invdist.version import VERSION

if TYPE_CHECKING:
    from invdist.fitting import fit
    from invdist.landscape.landscape import Landscape, load
    from invdist.scans.scanning import scan
    from invdist.snapshots.snapshots import Snapshots
    from invdist.systems.system import System
    from invdist.trajectories.trajectories import Trajectories

__version__ = VERSION
__all__ = [
    "FitError",
    "InputError",
    "InvdistError",
    "Landscape",
    "Snapshots",
    "System",
    "Trajectories",
    "UntrustedWarning",
    "fit",
    "load",
    "scan",
]

# Imported on first use, so that the command line answers --help without loading torch.
_MODULES = {
    "Landscape": "landscape.landscape",
    "Snapshots": "snapshots.snapshots",
    "System": "systems.system",
    "Trajectories": "trajectories.trajectories",
    "fit": "fitting",
    "load": "landscape.landscape",
    "scan": "scans.scanning",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'invdist' has no attribute {name!r}")
    with undisturbed():
        return getattr(import_module(f"invdist.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
