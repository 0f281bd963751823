"""A rectangular domain, each of whose sides is open, a reflecting wall, or joined to the opposite one."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

CORNER_PASSES = 20  # Projecting on each wall in turn only converges to a corner, by a constant factor each pass.


@dataclass(frozen=True, eq=False)
class Box:
    """Where a system is studied.

    Attributes:
        lower, upper: (d,) float64. Those of a periodic variable are one period apart.
        walls: (d, 2) bool, for the lower and the upper side.
        periodic: (d,) bool; none by default.
        cuts: (k, d + 1), slanted walls: a row (a, b) keeps a·x + b ≥ 0, as an eliminated species must be.
    """

    lower: Tensor
    upper: Tensor
    walls: Tensor
    periodic: Tensor = field(default_factory=lambda: torch.empty(0))
    cuts: Tensor = field(default_factory=lambda: torch.empty(0))

    def __post_init__(self) -> None:
        if not len(self.periodic):
            object.__setattr__(self, "periodic", torch.zeros(self.dim, dtype=torch.bool))
        if not len(self.cuts):
            object.__setattr__(self, "cuts", torch.empty(0, self.dim + 1, dtype=torch.float64))

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def centre(self) -> Tensor:
        return (self.lower + self.upper) / 2

    @property
    def widths(self) -> Tensor:
        return self.upper - self.lower

    @property
    def has_walls(self) -> bool:
        return bool(self.walls.any()) or len(self.cuts) > 0

    @cached_property
    def has_angles(self) -> bool:
        return bool(self.periodic.any())

    @cached_property
    def periods(self) -> list[float]:
        """Each variable's, or 0."""
        return self.widths.where(self.periodic, 0).tolist()

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The bounds of the state space: the walls, and infinity on the open sides."""
        return self.lower.where(self.walls[:, 0], -torch.inf), self.upper.where(self.walls[:, 1], torch.inf)

    def contains(self, x: Tensor) -> Tensor:
        inside = ((x >= self.lower) & (x <= self.upper) | self.periodic).all(-1)
        return inside & ~self.behind_cuts(x) if len(self.cuts) else inside

    def slack(self, x: Tensor) -> Tensor:
        """(n, cuts): a·x + b, which is negative behind a cut."""
        return x @ self.cuts[:, :-1].T + self.cuts[:, -1]

    def behind_cuts(self, x: Tensor) -> Tensor:
        return (self.slack(x) < -1e-12 * self.cuts[:, -1].abs()).any(-1)  # A point on a cut is rounded either way.

    def wrap(self, x: Tensor) -> Tensor:
        """The same states, with each periodic variable brought into its period."""
        if not self.has_angles:
            return x
        period = self.widths.where(self.periodic, 1)
        return x - period * ((x - self.lower) / period).floor().where(self.periodic, 0)

    def shortest(self, offset: Tensor) -> Tensor:
        """A difference of states, taken the short way round each circle."""
        if not self.has_angles:
            return offset
        period = self.widths.where(self.periodic, 1)
        return offset - period * (offset / period).round().where(self.periodic, 0)

    def spanning(self, lower: Tensor, upper: Tensor) -> "Box":
        """Other bounds, save for the periodic variables. A wall is kept where the new side lies on it."""
        lower, upper = lower.where(~self.periodic, self.lower), upper.where(~self.periodic, self.upper)
        walls = self.walls & torch.stack([lower == self.lower, upper == self.upper], 1)
        return replace(self, lower=lower, upper=upper, walls=walls)

    def uniform(self, count: int, generator: torch.Generator) -> Tensor:
        return self.lower + self.widths * torch.rand(count, self.dim, generator=generator, dtype=torch.float64)

    def widened(self, factor: float) -> "Box":
        """The box `factor` times as wide, save that walls stay where they are."""
        margin = (factor - 1) / 2 * self.widths
        return self.spanning(self.lower - margin * ~self.walls[:, 0], self.upper + margin * ~self.walls[:, 1])

    def reaching_walls_of(self, space: "Box") -> "Box":
        """Stretch it to every wall of the state space."""
        walls = space.walls
        return space.spanning(space.lower.where(walls[:, 0], self.lower), space.upper.where(walls[:, 1], self.upper))

    def including(self, x: Tensor) -> "Box":
        """The least box that also holds these points, as far as the walls allow."""
        x = self.clamp(x)
        return self.spanning(self.lower.minimum(x.amin(0)), self.upper.maximum(x.amax(0)))

    def clamp(self, x: Tensor) -> Tensor:
        """Move the points that are behind a wall onto it."""
        if not self.has_walls:
            return x
        x = x.clamp(*self.limits)
        for _ in range(CORNER_PASSES if len(self.cuts) else 0):
            if not self.behind_cuts(x).any():
                break
            for cut in self.cuts:
                depth = (x @ cut[:-1] + cut[-1]).clamp(max=0)
                x = (x - depth[..., None] * cut[:-1] / cut[:-1].square().sum()).clamp(*self.limits)
        return x

    def reflect(self, x: Tensor, diffusion: Tensor) -> Tensor:
        """Mirror the points that are behind a wall along D n, which is what makes the wall one of no flux.

        `diffusion` is (d, d), or (n, d, d) with one for each point.
        """
        if not self.has_walls:
            return x
        variance = diffusion.diagonal(dim1=-2, dim2=-1)[..., None]
        conormals = torch.where(variance > 0, diffusion / variance, torch.eye(self.dim))
        depths = 2 * (x.clamp(*self.limits) - x)
        x = x + (depths @ conormals if diffusion.ndim == 2 else (depths[:, None] @ conormals)[:, 0])
        for cut in self.cuts:
            along = diffusion @ cut[:-1]
            along = along.where((along @ cut[:-1])[..., None] > 0, cut[:-1])
            x = x - 2 * ((x @ cut[:-1] + cut[-1]).clamp(max=0) / (along @ cut[:-1]))[:, None] * along
        return self.clamp(x)
