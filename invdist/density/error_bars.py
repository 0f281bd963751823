"""Error bars from the changes that resampled data make to V."""

from dataclasses import dataclass

import scipy.stats
import torch
from torch import Tensor

from invdist.density.normalised import CHUNK
from invdist.estimate import NINETY_PERCENT
from invdist.networks.stored import StoredNetwork

NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """Any potential serves whose parameters are one flat `theta`."""

    network: StoredNetwork
    bottom: Tensor  # V is measured from here, in every resample.
    tangents: Tensor  # (resamples, parameters): each one's change to the parameters, valid to first order only.

    def changes(self, x: Tensor) -> Tensor:
        """(resamples, n): each one's change to V."""
        parts, fitted = torch.cat([self.bottom[None], x]).split(CHUNK), self.network.get_parameter("theta")

        def value(theta: Tensor) -> Tensor:
            return torch.cat([torch.func.functional_call(self.network, {"theta": theta}, part) for part in parts])

        steps = NUDGE / self.tangents.norm(dim=1, keepdim=True).clamp(min=1e-100)
        nudged = torch.stack([value(theta) for theta in fitted + steps * self.tangents])
        changes = (nudged - value(fitted)) / steps
        return changes[:, 1:] - changes[:, :1]

    def deviations(self, x: Tensor) -> Tensor:
        """Scale the changes so that their root sum of squares is V's standard error, made as wide as Student's t."""
        changes, freedom = self.changes(x), len(self.tangents) - 1
        return (changes - changes.mean(0)) * float(scipy.stats.t.ppf(0.95, freedom) / NINETY_PERCENT / freedom**0.5)
