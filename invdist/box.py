"""A rectangular domain, each of whose sides is open or a reflecting wall."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Box:
    """`lower` and `upper` are (d,) float64; `walls` is (d, 2) bool, for the lower and the upper side."""

    lower: Tensor
    upper: Tensor
    walls: Tensor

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
        return bool(self.walls.any())

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The bounds of the state space: the walls, and infinity on the open sides."""
        return self.lower.where(self.walls[:, 0], -torch.inf), self.upper.where(self.walls[:, 1], torch.inf)

    def contains(self, x: Tensor) -> Tensor:
        return ((x >= self.lower) & (x <= self.upper)).all(-1)

    def uniform(self, count: int, generator: torch.Generator) -> Tensor:
        return self.lower + self.widths * torch.rand(count, self.dim, generator=generator, dtype=torch.float64)

    def widened(self, factor: float) -> "Box":
        """The box `factor` times as wide, save that walls stay where they are."""
        margin = (factor - 1) / 2 * self.widths
        return Box(self.lower - margin * ~self.walls[:, 0], self.upper + margin * ~self.walls[:, 1], self.walls)

    def including(self, x: Tensor) -> "Box":
        """The least box that also holds these points, as far as the walls allow."""
        x = self.clamp(x)
        return Box(self.lower.minimum(x.amin(0)), self.upper.maximum(x.amax(0)), self.walls)

    def clamp(self, x: Tensor) -> Tensor:
        """Move the points that are behind a wall onto it."""
        return x.clamp(*self.limits) if self.has_walls else x

    def reflect(self, x: Tensor, diffusion: Tensor) -> Tensor:
        """Mirror the points that are behind a wall along D n, which is what makes the wall one of no flux."""
        if not self.has_walls:
            return x
        variance = diffusion.diagonal()
        conormals = torch.where(variance[:, None] > 0, diffusion / variance[:, None], torch.eye(self.dim))
        return self.clamp(x + 2 * (self.clamp(x) - x) @ conormals)
