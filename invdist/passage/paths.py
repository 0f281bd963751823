"""The likeliest path from one well to another, chosen by the action of each climb in the direction asked.

V's barriers cannot choose. A saddle has one height, which it owes to the well that feeds it, so that the climb from its
other well may cost far more; and their sums along two routes differ by the same in both directions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from scipy.special import log_softmax
from torch import Tensor

from invdist.density.normalised import Density
from invdist.dynamics.jumps import saddle_at_jump
from invdist.errors import InputError
from invdist.passage.action import NODES, SETTLED, least_action
from invdist.seeds import stream
from invdist.simulation.flow import evenly
from invdist.simulation.sde import SDE
from invdist.wells.records import Barrier, Well, path_over

BEND = 0.3  # Of a second guess at each climb, in its lengths.
UNFED = (1.2, 2.0)  # A climb whose action is over this factor of its height, and so many ε more, does not follow V.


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

    def between(self, source: int, target: int) -> Tensor:
        """(k, d): the path over the chain of saddles that a walker is likeliest to take."""
        return torch.cat([self._over(k) for k in self._route(source, target)])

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

    def _over(self, k: int) -> Tensor:
        barrier, bent = self.barriers[k], self._climbs[1].get(k)
        # A lone saddle is fed by both of its wells.
        is_fed = len(self.barriers) == 2 or self._actions[k] < UNFED[0] * barrier.height + UNFED[1] * self.sde.eps
        if not self._joins_points(barrier) or (is_fed and not self.is_rough and bent is None):
            return path_over(barrier, self.wells, self.density, self.sde)
        up, down = least_action(self.sde, self.sde.drift, self._legs(barrier), self.scale).nodes
        return self.sde.region.wrap(torch.cat([up if bent is None else bent, down[1:]]))

    @property
    def _actions(self) -> np.ndarray:
        return self._climbs[0]

    @cached_property
    def _climbs(self) -> tuple[np.ndarray, dict[int, Tensor]]:
        """Compute each climb's action, and the nodes of those that break a symmetry, which V's slope never leaves.

        The height stands in for the action on a line, from a cycle, or where some direction has no noise.
        """
        actions, bottoms = np.array([b.height for b in self.barriers]), np.array([w.position for w in self.wells])
        rows = [k for k, barrier in enumerate(self.barriers) if self._joins_points(barrier)]
        if not rows or self.sde.dim == 1 or not self.sde.has_full_noise(torch.from_numpy(bottoms)):
            return actions, {}
        lines = evenly(torch.stack([self._legs(self.barriers[k])[0] for k in rows]), self.scale, NODES)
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

    def _legs(self, barrier: Barrier) -> Tensor:
        """(2, 2, d): the ends of the way up and of the way down.

        They meet at the drift's saddle that is nearest to V's, unless one of the wells is nearer still. The drift may
        then have a threshold in place of a saddle.
        """
        ends = np.array([self.wells[barrier.source].position, self.wells[barrier.target].position])
        near = torch.from_numpy(barrier.position)
        offsets = self.sde.region.shortest(torch.cat([torch.from_numpy(ends), self.saddles]) - near)
        nearest = int((offsets / self.scale).norm(dim=1).argmin())
        (start, end), saddle = near + offsets[:2], near + offsets[nearest]
        if nearest < 2:
            saddle = saddle_at_jump(self.sde.drift, near, (end - start) / 8, self.scale)
        return torch.stack([start, saddle, saddle, end]).view(2, 2, -1)
