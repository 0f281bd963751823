"""Coordinates s in which the state space is a rectangle, and the density is smooth up to its sides."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from invdist.box import Box
from invdist.simulation.sde import SDE

TINY = 1e-300
# The least distance from a wall at which a model is evaluated: as a share of the wall's position, and from a wall at 0.
CLOSEST, CLOSEST_TO_ZERO = 1e-9, 1e-30
QUIET = 1e-3  # The noise vanishes on a wall if its variance falls by this factor within a millionth of the way there.


@dataclass(frozen=True, eq=False)
class Chart:
    """Each variable is measured between the walls that the variables before it leave it.

    A variable with no wall is its own coordinate. One with a single wall is measured from that wall, and one with two
    as a share of the gap, which straightens a slanted wall. Where the noise vanishes on a wall, p is a power of the
    distance, and the logarithm of the distance moves that wall to infinity.

    Attributes:
        walls: (k, d + 1). A row (a, b) keeps a·x + b ≥ 0, and bounds the last variable that it involves.
        logarithmic: (d, 2) bool, for the lower and the upper side of each variable.
    """

    walls: Tensor
    logarithmic: Tensor

    @classmethod
    def of(cls, sde: SDE, box: Box) -> "Chart":
        """Make the chart for the walls of `box`, which must be finite."""
        identity = torch.eye(box.dim, dtype=torch.float64)
        lower, upper = torch.cat([identity, -box.lower[:, None]], 1), torch.cat([-identity, box.upper[:, None]], 1)
        walls = _with_implied(torch.cat([lower[box.walls[:, 0]], upper[box.walls[:, 1]], box.cuts]))
        plain = cls(walls, torch.zeros(box.dim, 2, dtype=torch.bool))
        x = box.clamp(box.lower + box.widths * torch.quasirandom.SobolEngine(box.dim).draw(65, dtype=torch.float64)[1:])
        s, sides = plain.coordinates(x), plain.logarithmic.clone()
        for axis, side in plain.ends.isfinite().nonzero().tolist():
            sides[axis, side] = plain._is_singular(sde, s, axis, side)
        return cls(walls, sides)

    @property
    def dim(self) -> int:
        return len(self.logarithmic)

    @cached_property
    def is_separable(self) -> bool:
        """Whether each coordinate depends on its own variable alone."""
        return bool(((self.walls[:, :-1] != 0).sum(1) == 1).all())

    @cached_property
    def ends(self) -> Tensor:
        """(d, 2): the coordinates of the walls, and infinity on the other sides."""
        return self._ends(self.logarithmic.new_zeros(self.dim, 2, dtype=torch.float64))

    @cached_property
    def resolved(self) -> Tensor:
        """(d, 2): the range of the coordinates in which rounding leaves the distance from a wall its digits."""
        gaps = torch.zeros(self.dim, 2, dtype=torch.float64)
        for axis, side in self.logarithmic.nonzero().tolist():
            offset = self._rows[axis][side][:, -1].abs().max()
            gaps[axis, side] = (CLOSEST * (offset.sign() if self._is_share(axis) else offset)).clamp(CLOSEST_TO_ZERO)
        return self._ends(gaps)

    def states(self, s: Tensor) -> Tensor:
        """(n, d) coordinates as states."""
        x = s[:, :0]
        for axis, column in enumerate(s.unbind(1)):
            (lower, upper), (log_lower, log_upper) = self._bounds(axis, x), self.logarithmic[axis].tolist()
            if lower is not None and upper is not None:
                if log_lower and log_upper:
                    column = column.sigmoid()
                elif log_lower or log_upper:
                    column = column.exp() if log_lower else -(-column).expm1()
                column = lower + (upper - lower) * column
            elif lower is not None:
                column = lower + (column.exp() if log_lower else column)
            elif upper is not None:
                column = upper + (-(-column).exp() if log_upper else column)
            x = torch.cat([x, column[:, None]], 1)
        return x

    def coordinates(self, x: Tensor) -> Tensor:
        """(n, d) states as coordinates."""
        return self.coordinates_and_volume(x)[0]

    def coordinates_and_volume(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates of (n, d) states, and log |dx/ds| there."""
        columns, log_volume = [], x.new_zeros(len(x))
        for axis, column in enumerate(x.unbind(1)):
            (lower, upper), (log_lower, log_upper) = self._bounds(axis, x), self.logarithmic[axis].tolist()
            above = column if lower is None else column - lower
            below = -column if upper is None else upper - column
            if lower is not None and upper is not None:
                gap = (upper - lower).clamp(min=TINY)
                above, below, log_volume = above / gap, below / gap, log_volume + gap.log()
            if log_lower or log_upper:
                first = above.clamp(min=TINY).log() if log_lower else torch.zeros_like(above)
                second = below.clamp(min=TINY).log() if log_upper else torch.zeros_like(below)
                columns.append(first - second)
                log_volume = log_volume + first + second
            else:
                columns.append(-below if lower is None else above)
        return torch.stack(columns, 1), log_volume

    @cached_property
    def _rows(self) -> list[tuple[Tensor, Tensor]]:
        """For each variable, its lower and its upper bounds as rows (a, b) of a·x + b."""
        found, last = [], _last_variables(self.walls)
        for axis in range(self.dim):
            own = self.walls[last == axis]
            bounds = -torch.cat([own[:, :axis], own[:, -1:]], 1) / own[:, axis, None]
            found.append((bounds[own[:, axis] > 0], bounds[own[:, axis] < 0]))
        return found

    def _is_share(self, axis: int) -> bool:
        return all(len(rows) for rows in self._rows[axis])

    def _bounds(self, axis: int, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        lower, upper = (x[:, :axis] @ rows[:, :-1].T + rows[:, -1] if len(rows) else None for rows in self._rows[axis])
        return None if lower is None else lower.amax(1), None if upper is None else upper.amin(1)

    def _ends(self, gaps: Tensor) -> Tensor:
        """The coordinates at these distances from the logarithmic walls, and on the other walls."""
        ends = torch.tensor([[-torch.inf, torch.inf]] * self.dim, dtype=torch.float64)
        for axis in range(self.dim):
            for side, rows in enumerate(self._rows[axis]):
                if self.logarithmic[axis, side]:
                    ends[axis, side] = (1 - 2 * side) * gaps[axis, side].log()
                elif len(rows):
                    ends[axis, side] = float(side == 1 and self._is_share(axis) and not self.logarithmic[axis, 0])
        return ends

    def _is_singular(self, sde: SDE, s: Tensor, axis: int, side: int) -> bool:
        """Whether the noise across this wall vanishes on it, or the state space narrows to a point there."""
        near, end = s.clone(), self.ends[axis, side]
        near[:, axis] = end + 1e-6 * (s[:, axis] - end)
        with torch.enable_grad():
            x = self.states(torch.cat([near, s])).requires_grad_()
            coordinates, log_volume = self.coordinates_and_volume(x)
            normal = torch.autograd.grad(coordinates[:, axis].sum(), x)[0]
        variances = torch.einsum("ni,nij,nj->n", normal, sde.diffusion_at(x.detach()), normal)
        ratios = (torch.div(*values.chunk(2)) for values in (variances, log_volume.detach().exp()))
        return any(bool(ratio.nanquantile(0.75) < QUIET) for ratio in ratios)


def _last_variables(walls: Tensor) -> Tensor:
    return ((walls[:, :-1] != 0) * torch.arange(1, walls.shape[1])).amax(1) - 1


def _with_implied(walls: Tensor) -> Tensor:
    """Add the bounds that these put on the earlier variables, by Fourier and Motzkin's elimination."""
    for axis in range(walls.shape[1] - 2, 0, -1):
        own = walls[_last_variables(walls) == axis]
        own = own / own[:, axis, None].abs()
        implied = (own[own[:, axis] > 0][:, None] + own[own[:, axis] < 0]).flatten(0, 1)
        walls = torch.cat([walls, implied[_last_variables(implied) >= 0]])
    return walls
