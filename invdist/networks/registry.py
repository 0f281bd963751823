"""The networks that a saved landscape may hold: every `StoredNetwork` of this package, and those of the routes."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Any

from invdist.networks.stored import NETWORKS
from invdist.settings.routes import ROUTES, imported


def stored_class(name: str, route: str) -> Any:
    """Find a stored class by its name. Only this package's own modules are imported, whatever the file says."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"invdist.networks.{module.name}")
    if name not in NETWORKS and route in ROUTES:
        imported(ROUTES[route])
    return NETWORKS[name]
