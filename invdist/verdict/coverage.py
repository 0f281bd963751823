"""Checks that the data reach far enough, and are many enough, for the landscape that was made from them."""

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.dynamics.cloud import LOW_DIMENSION
from invdist.landscape.density import Density
from invdist.landscape.errorbars import ErrorBars
from invdist.seeds import stream
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import draw, sparseness

KEPT, CONSIDERED = 8000, 200_000
SHORTEST_GAP = 0.2  # In standard deviations of the visited states. Over less, any smooth drift can be trusted.


class Coverage:
    """An even selection of the recorded states."""

    def __init__(self, trajectories: Trajectories, seed: int, domain: Box | None) -> None:
        """`domain` is the one that the user asked about, if any."""
        self.domain, generator = domain, stream(seed, "coverage")
        rows = torch.randperm(len(trajectories.states), generator=generator)[:CONSIDERED].sort().values
        states = trajectories.states[rows]
        self.states = states[draw(sparseness(states, generator) ** 2, KEPT, generator)]
        self.centre, self.spread = self.states.mean(0), self.states.std(0)
        # The states are in order of recording, so the first tenth is on other trajectories than the rest. In many
        # dimensions the gaps between those are wide, and the drift's held-out error has shown what they cost.
        split = max(1, len(self.states) // 10)
        usual = float(self._gaps(self.states[:split], self.states[split:]).median())
        self.widest_gap = max(SHORTEST_GAP, 2 * usual * (trajectories.dim > 2))

    def starts(self, count: int) -> Tensor:
        return self.states[:: max(1, len(self.states) // count)]

    def _gaps(self, x: Tensor, states: Tensor) -> Tensor:
        x, states = (((part - self.centre) / self.spread).float() for part in (x, states))
        return torch.cdist(x, states).amin(1)

    def _unvisited(self, x: Tensor) -> float:
        return float((self._gaps(x[:1000], self.states) > self.widest_gap).double().mean())

    def checks(self, probes: Tensor) -> list[Check]:
        advice = "The drift is a guess where no trajectory went. Record some that start there, or use a smaller eps."
        checks = [Check.at_most("unvisited share of the landscape", self._unvisited(probes), 0.05, advice)]
        if self.domain is not None and self.domain.dim <= LOW_DIMENSION:
            advice = "A well may hide where no trajectory went. Record some that start there, or shrink the domain."
            share = self._unvisited(self.domain.uniform(1000, stream(0, "domain coverage")))
            checks.append(Check.at_most("unvisited share of the domain", share, 0.3, advice))
        return checks


def scatter_check(density: Density, bars: ErrorBars, probes: Tensor) -> Check:
    """The rRMSE that the randomness of the data alone is expected to cause."""
    scatter = bars.changes(probes).std(0).norm() / density.potential(probes).norm()
    advice = (
        "The data are too few to pin V down. Record more trajectories; the error falls as the root of their number."
    )
    return Check.at_most("scatter of V between resamples", scatter, 0.04, advice)
