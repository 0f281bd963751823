"""The likeliest path from one well to another, chosen by the action of each climb in the direction asked.

V's barriers cannot choose. A saddle has one height, which it owes to the well that feeds it, so that the climb from its
other well may cost far more; and their sums along two routes differ by the same in both directions.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from scipy.special import log_softmax
from torch import Tensor

from invdist.density.normalised import Density
from invdist.dynamics.jumps import onto_jump, saddle_at_jump
from invdist.errors import InputError
from invdist.passage.action import NODES, SETTLED, least_action
from invdist.seeds import stream
from invdist.simulation.flow import evenly
from invdist.simulation.sde import SDE
from invdist.wells.records import Barrier, Well, path_over

BEND = 0.3  # Of a second guess at each climb, in its lengths.
UNFED = (1.2, 2.0)  # A climb whose action is over this factor of its height, and so many ε more, does not follow V.
SHIFTED = 0.1  # Of the shorter leg. Where the noise moves V's saddle further from the drift's, V is not followed.
FREE_FALL = 0.05  # The most action on the way down, as a share of the climb's.
CLIMBS_AGAIN = "The path climbs again beyond a threshold, so it may cross that in the wrong place."
BY_HEIGHTS = "With a cycle, or a variable without noise, V's barriers chose among the saddles, and they can mislead."


class Legs(NamedTuple):
    """The ends of the way up and of the way down, with their angles unwrapped."""

    start: Tensor
    crossing: Tensor
    end: Tensor
    on_threshold: bool = False

    @property
    def lines(self) -> Tensor:
        return torch.stack([self.start, self.crossing, self.crossing, self.end]).view(2, 2, -1)


@dataclass(frozen=True, eq=False)
class TransitionPaths:
    """The paths over the saddles of one landscape.

    Attributes:
        saddles: (k, d), the drift's own.
        scale: Each variable's unit of length.
        is_rough: Whether V was learned from samples, and has slopes too rough to follow uphill.
    """

    sde: SDE
    density: Density
    wells: list[Well]
    barriers: list[Barrier]
    saddles: Tensor
    scale: Tensor
    is_rough: bool

    def between(self, source: int, target: int) -> tuple[Tensor, list[str]]:
        """Find the (k, d) path over the chain of saddles that a walker is likeliest to take, and any doubts of it."""
        parts, doubts = zip(*map(self._over, self._route(source, target)), strict=True)
        has_choice = len(self.barriers) // 2 >= len(self.wells)
        by_heights = has_choice and (len(self._legs) < len(self.barriers) or not self._has_full_noise)
        return torch.cat(parts), [doubt for doubt in dict.fromkeys([*doubts, BY_HEIGHTS * by_heights]) if doubt]

    def _route(self, source: int, target: int) -> list[int]:
        """A well is left by each exit with a chance in proportion to exp(−S/ε), and those chances multiply."""
        best, costs = dict[tuple[int, int], int](), np.full((len(self.wells),) * 2, np.inf)
        for k in np.argsort(-self._actions).tolist():
            best[ends := (self.barriers[k].source, self.barriers[k].target)] = k
            costs[ends] = self._actions[k]
        costs = np.where(np.isfinite(costs), 1e-6 - log_softmax(-costs.clip(max=1e100) / self.sde.eps, 1), 0)
        before, route = dijkstra(costs, indices=source, return_predecessors=True)[1], list[int]()
        if before[target] < 0:
            raise InputError(f"No chain of saddles was found from well {source} to well {target}. See barriers().")
        while target != source:
            route.insert(0, best[int(before[target]), target])
            target = int(before[target])
        return route

    def _over(self, k: int) -> tuple[Tensor, str]:
        barrier, legs, bent = self.barriers[k], self._legs.get(k), self._climbs[1].get(k)
        if legs is None or (bent is None and self._follows_v(k, legs)):
            return path_over(barrier, self.wells, self.density, self.sde), ""
        found = least_action(self.sde, self.sde.drift, legs.lines, self.scale)
        (up, down), (climb, fall) = found.nodes, found.actions.sum(1)
        doubt = CLIMBS_AGAIN if legs.on_threshold and fall > FREE_FALL * climb else ""
        return self.sde.region.wrap(torch.cat([up if bent is None else bent, down[1:]])), doubt

    def _follows_v(self, k: int, legs: Legs) -> bool:
        """Tell whether V's slopes trace this path. A flux round a circle moves V's saddle far from the drift's."""
        box, steps = self.sde.region, legs.lines.diff(dim=1)
        goes_round = box.has_angles and (self.sde.dim == 1 or not torch.equal(box.shortest(steps), steps))
        # A lone saddle is fed by both of its wells.
        is_fed = (
            len(self.barriers) == 2 or self._actions[k] < UNFED[0] * self.barriers[k].height + UNFED[1] * self.sde.eps
        )
        shift = ((torch.from_numpy(self.barriers[k].position) - legs.crossing) / self.scale).norm()
        is_shifted = self._has_full_noise and bool(shift > SHIFTED * (steps / self.scale).norm(dim=2).min())
        return is_fed and not (self.is_rough or legs.on_threshold or goes_round or is_shifted)

    @cached_property
    def _has_full_noise(self) -> bool:
        return self.sde.has_full_noise(torch.from_numpy(np.array([well.position for well in self.wells])))

    @property
    def _actions(self) -> np.ndarray:
        return self._climbs[0]

    @cached_property
    def _climbs(self) -> tuple[np.ndarray, dict[int, Tensor]]:
        """Compute each climb's action, and the nodes of those that break a symmetry, which V's slope never leaves.

        The height stands in for the action from a cycle, or where some direction has no noise.
        """
        actions = np.array([barrier.height for barrier in self.barriers])
        if not (rows := list(self._legs)) or not self._has_full_noise:
            return actions, {}
        lines = evenly(torch.stack([self._legs[k].lines[0] for k in rows]), self.scale, NODES)
        chords = (lines[:, :1] - lines[:, -1:]) / self.scale
        lengths = chords.norm(dim=2, keepdim=True)
        side = torch.randn(self.sde.dim, generator=stream(0, "paths"), dtype=torch.float64)
        side = torch.nn.functional.normalize(side - chords * (chords @ side)[..., None] / lengths**2, dim=2)
        bends = BEND * lengths * torch.linspace(0, torch.pi, NODES).sin()[:, None] * side * self.scale
        found = least_action(self.sde, self.sde.drift, torch.cat([lines, lines + bends]), self.scale)
        (straight, curved), nodes = found.actions.sum(1).view(2, -1).numpy(), found.nodes.view(2, *lines.shape)
        actions[rows] = np.where(np.isfinite(least := np.fmin(straight, curved)), least, actions[rows])
        apart = (((nodes[1] - nodes[0]) / self.scale).norm(dim=2).amax(1) > BEND / 4 * lengths.flatten()).numpy()
        return actions, {rows[k]: nodes[1, k] for k in np.flatnonzero(apart & (curved < (1 - SETTLED) * straight))}

    def _joins_points(self, barrier: Barrier) -> bool:
        return self.wells[barrier.source].kind == self.wells[barrier.target].kind == "point"

    @cached_property
    def _legs(self) -> dict[int, Legs]:
        return {k: self._legs_over(barrier) for k, barrier in enumerate(self.barriers) if self._joins_points(barrier)}

    def _legs_over(self, barrier: Barrier) -> Legs:
        """Let the legs meet at the drift's saddle that is nearest to V's, unless one of the wells is nearer still.

        The drift may then have a threshold in place of a saddle.
        """
        near = torch.from_numpy(barrier.position)
        start, end = (self._below(near, self.wells[k].position) for k in (barrier.source, barrier.target))
        places = torch.cat([start[None], end[None], near + self.sde.region.shortest(self.saddles - near)])
        if (nearest := int(((places - near) / self.scale).norm(dim=1).argmin())) >= 2:
            return Legs(start, places[nearest], end)
        onto = partial(onto_jump, self.sde.drift, reach=(end - start) / 8)
        if (met := onto(near[None])[0]).isnan().any():
            return Legs(start, near, end)
        # Paths cross a threshold where the climb to it is cheapest, if the drift beyond then carries them on.
        climb = least_action(self.sde, self.sde.drift, torch.stack([start, met])[None], self.scale, onto)
        balanced = saddle_at_jump(self.sde.drift, met, (end - start) / 8, self.scale)
        both = [Legs(start, crossing, end, on_threshold=True) for crossing in (balanced, climb.nodes[0, -1])]
        found = least_action(self.sde, self.sde.drift, torch.cat([legs.lines for legs in both]), self.scale)
        totals = found.actions.view(2, -1).sum(1)
        return both[int(totals[1] < (1 - SETTLED) * totals[0])]

    def _below(self, saddle: Tensor, position: np.ndarray) -> Tensor:
        """Unwrap a well's position, by going round each circle in the way that climbs least from the saddle."""
        box = self.sde.region
        short = box.shortest(torch.from_numpy(position) - saddle)
        offsets = torch.cat([short[None], short - torch.diag(box.widths * short.sign())[box.periodic]])
        lines = saddle + torch.linspace(0, 1, NODES, dtype=torch.float64)[:, None] * offsets[:, None]
        heights = self.density.potential(box.wrap(lines.flatten(0, 1))).view(len(offsets), -1)
        return saddle + offsets[heights.diff(dim=1).clamp(min=0).sum(1).argmin()]
