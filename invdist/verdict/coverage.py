"""Checks that the data reach far enough, and are many enough, for the landscape that was made from them."""

from dataclasses import replace

import torch
from torch import Tensor

from invdist.angles import centre_and_spread, embedded
from invdist.box import Box
from invdist.checks import Check
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.trajectories.trajectories import Trajectories
from invdist.trajectories.transitions import draw, periods_of, sparseness

KEPT, CONSIDERED = 8000, 200_000
EDGE = 0.005  # What counts as at the edge, as a share of the data's range.
SHORTEST_GAP = 0.2  # In standard deviations of the visited states. Over less, any smooth drift can be trusted.


class Coverage:
    """An even selection of the recorded states."""

    def __init__(self, trajectories: Trajectories, seed: int, domain: Box | None) -> None:
        """`domain` is the one that the user asked about, if any."""
        self.domain, generator = domain, stream(seed, "coverage")
        rows = torch.randperm(len(trajectories.states), generator=generator)[:CONSIDERED].sort().values
        states = trajectories.states[rows]
        self.states = states[draw(sparseness(states, generator) ** 2, KEPT, generator)]
        self.periods = periods_of(trajectories)
        self.centre, self.spread = centre_and_spread(self.states, self.periods)
        # The states are in order of recording, so the first tenth is on other trajectories than the rest. In many
        # dimensions the gaps between those are wide, and the drift's held-out error has shown what they cost.
        split = max(1, len(self.states) // 10)
        usual = float(self._gaps(self.states[:split], self.states[split:]).median())
        self.widest_gap = max(SHORTEST_GAP, 2 * usual * (trajectories.dim > 2))

    def starts(self, count: int) -> Tensor:
        return self.states[:: max(1, len(self.states) // count)]

    def _gaps(self, x: Tensor, states: Tensor) -> Tensor:
        x, states = (embedded(part, self.centre, self.spread, self.periods).float() for part in (x, states))
        return torch.cdist(x, states).amin(1)

    def _unvisited(self, x: Tensor) -> float:
        return float((self._gaps(x[:1000], self.states) > self.widest_gap).double().mean())

    def checks(self, probes: Tensor) -> list[Check]:
        advice = "The drift is a guess where no trajectory went. Record some that start there, or use a smaller eps."
        check = Check.at_most(
            "unvisited share of the landscape",
            self._unvisited(probes),
            0.05,
            advice,
            meaning="The share of the landscape that no trajectory came near",
        )
        return [check, *self.domain_checks()]

    def with_walls_at_edge(self, region: Box) -> Box:
        """Put walls at the data's edge. Just beyond it, a stiff drift's guess can already throw a path away."""
        lower, upper = self.states.aminmax(dim=0)
        box = region.spanning(
            region.lower.where(region.walls[:, 0], lower), region.upper.where(region.walls[:, 1], upper)
        )
        return replace(box, walls=~box.periodic[:, None].repeat(1, 2))

    def edge_check(self, probes: Tensor, domain: Box) -> Check:
        """Check that the process seldom meets the walls at the data's edge, unless `domain` has them too."""
        lower, upper = self.states.aminmax(dim=0)
        near = torch.stack([probes - lower, upper - probes], 2) < EDGE * (upper - lower)[:, None]
        share = (near & ~domain.walls & ~domain.periodic[:, None]).any(2).any(1).double().mean()
        advice = "The noise goes where the drift is unknown. Record trajectories that start further out."
        return Check.at_most(
            "share of the landscape at the data's edge",
            share,
            0.005,
            advice,
            meaning="The share of the landscape that lies where the trajectories end",
        )

    def domain_checks(self) -> list[Check]:
        """One, if the user asked about a domain in few enough variables for data to fill it."""
        if self.domain is None or self.domain.dim > dimensions.UNIFORM_POINTS:
            return []
        advice = "A well may hide where no trajectory went. Record some that start there, or shrink the domain."
        share = self._unvisited(self.domain.uniform(1000, stream(0, "domain coverage")))
        return [
            Check.at_most(
                "unvisited share of the domain",
                share,
                0.3,
                advice,
                meaning="The share of the given domain that no trajectory came near",
            )
        ]


def scatter_check(density: Density, bars: ErrorBars, probes: Tensor) -> Check:
    """The rRMSE that the randomness of the data alone is expected to cause."""
    scatter = bars.changes(probes).std(0).norm() / density.potential(probes).norm()
    advice = (
        "The data are too few to pin V down. Record more trajectories; the error falls as the root of their number."
    )
    return Check.at_most(
        "scatter of V between resamples",
        scatter,
        0.04,
        advice,
        meaning="How much V changes, for its size, when the data are resampled,",
    )
