"""The networks that a saved landscape may hold, by their stored names. A name must never change."""

from typing import Any

from invdist.networks import decomposition
from invdist.networks.balanced import BalancedDrift
from invdist.networks.drift import DriftNetwork
from invdist.networks.fields import NoiseNetwork
from invdist.networks.gaussians import MixturePotential
from invdist.networks.mixture_valley import MixtureValley
from invdist.networks.potential import PotentialNetwork
from invdist.networks.spline import SplinePotential
from invdist.networks.valley import ValleyNetwork

_KINDS = (
    PotentialNetwork,
    DriftNetwork,
    *decomposition.STORED,
    SplinePotential,
    MixturePotential,
    NoiseNetwork,
    BalancedDrift,
    ValleyNetwork,
    MixtureValley,
)
NETWORKS: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}
