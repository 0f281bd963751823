"""Fit Gaussians to weighted states, given each state's share in each: the step that every mixture here is fitted by.

With the shares that a mixture itself gives, it is one step of expectation–maximisation. With those of clusters or
windows, it starts one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    masses: Tensor  # (k,)
    means: Tensor  # (k, d)
    covariances: Tensor  # (k, d, d)

    @classmethod
    def of(
        cls, x: Tensor, shares: Tensor, centres: Tensor, shortest: Callable[[Tensor], Tensor] = torch.clone
    ) -> "Moments":
        """Compute them from (n, d) states and their (n, k) weights in each Gaussian.

        Args:
            centres: (k, d): a point near each. Sums are taken about it, which keeps their digits.
            shortest: Takes a difference of angles the short way round.
        """
        sums = []
        for weights, centre in zip(shares.T, centres, strict=True):
            lifted = torch.cat([shortest(x - centre), torch.ones_like(x[:, :1])], 1)
            sums.append((weights[:, None] * lifted).T @ lifted)
        found = cls.of_sums(torch.stack(sums))
        return found._replace(means=centres + found.means)

    @classmethod
    def of_sums(cls, sums: Tensor, least: float = 0.0) -> "Moments":
        """Compute them from each Gaussian's weighted sum of (x, 1)(x, 1)ᵀ. `least` is added to its mass."""
        masses = sums[:, -1, -1] + least
        means = sums[:, -1, :-1] / masses[:, None]
        return cls(masses, means, sums[:, :-1, :-1] / masses[:, None, None] - means[:, :, None] * means[:, None])

    @classmethod
    def of_clusters(
        cls, x: Tensor, labels: Tensor, fewest: int = 1, shortest: Callable[[Tensor], Tensor] = torch.clone
    ) -> "Moments":
        """Compute them for each label that has at least so many of the states."""
        clusters = [x[labels == label] for label in labels.unique() if (labels == label).sum() >= fewest]
        found = [cls.of(own, own.new_ones(len(own), 1), _typical(own, shortest), shortest) for own in clusters]
        return cls(*map(torch.cat, zip(*found, strict=True)))

    def shrunk(self, prior: Tensor, worth: float) -> "Moments":
        """Draw each covariance towards a prior that counts as so many states, which keeps it from collapsing."""
        return self._replace(covariances=self.covariances.lerp(prior, (worth / (worth + self.masses))[:, None, None]))


def _typical(x: Tensor, shortest: Callable[[Tensor], Tensor]) -> Tensor:
    return x[:1] + shortest(x - x[:1]).mean(0)
