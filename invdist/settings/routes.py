"""The fast solver's routes, in the order in which they are tried. A new one is its folder, and one line here."""

from importlib import import_module
from typing import Any

# They are named and not imported, so that settings are checked without loading torch.
ROUTES = {
    "gaussian": "invdist.solvers.gaussian.route:Gaussian",
    "mesh": "invdist.solvers.mesh.route:Mesh",
    "residual": "invdist.solvers.residual.route:Residual",
    "simulation": "invdist.solvers.simulation.route:SimulationLed",
    "lattice": "invdist.solvers.snapshots.on_lattice:OnLattice",
    "projection": "invdist.solvers.snapshots.projection:ByProjection",
}

# A route may name a `slopes(land, changes, question)` of its own here. These have the core's, as any other does.
SENSITIVITIES = dict.fromkeys(("gaussian", "mesh", "residual"), "invdist.landscape.sensitivity.engines:slopes")


def own_slopes(route: str) -> Any:
    return imported(SENSITIVITIES[route]) if route in SENSITIVITIES else None


def imported(place: str) -> Any:
    """The object at "module:name"."""
    module, _, name = place.partition(":")
    return getattr(import_module(module), name)
