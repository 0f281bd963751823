"""The networks that a saved landscape may hold, by their stored names. A name must never change."""

from typing import Any

from invdist.networks import decomposition
from invdist.networks.drift import DriftNetwork
from invdist.networks.potential import PotentialNetwork

NETWORKS: dict[str, Any] = {kind.__name__: kind for kind in (PotentialNetwork, DriftNetwork, *decomposition.STORED)}
