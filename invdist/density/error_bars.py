"""Error bars from the changes that resampled data make to V."""

from dataclasses import dataclass

import scipy.stats
import torch
from torch import Tensor

from invdist.density.normalised import CHUNK, Particles
from invdist.networks.stored import StoredNetwork

COVERAGE = 0.9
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

    def half_width(self, changes: Tensor) -> Tensor:
        """Student's t allows for the few resamples behind the deviation."""
        return float(scipy.stats.t.ppf((1 + COVERAGE) / 2, len(changes) - 1)) * changes.std(0)

    def height_interval(self, height: float, bottom: Tensor, saddle: Tensor) -> tuple[float, float]:
        """V is stationary at both points, so to first order it does not matter that they move too."""
        half_width = float(self.half_width(self.changes(torch.stack([bottom, saddle])).diff()))
        return max(height - half_width, 0.0), height + half_width

    def probability_intervals(self, particles: Particles, labels: Tensor, basins: int, eps: float) -> Tensor:
        """(2, basins). They are symmetric in the log of the odds, which keeps them between 0 and 1."""
        members = torch.nn.functional.one_hot(labels, basins).double()
        mass = particles.weights @ members
        resampled = (particles.log_ratios - self.changes(particles.x) / eps).softmax(1) @ members
        half_width = self.half_width(resampled.logit(1e-300).clamp(max=40))
        return (mass.clamp(max=1).logit() + torch.stack([-half_width, half_width])).sigmoid()
