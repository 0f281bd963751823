"""The transitions that a drift is fitted to: grouped by trajectory, and rated by how rarely their region is seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.seeds import first_to_ring, stream
from invdist.trajectories.trajectories import Trajectories

GROUPS = 200
HELD_OUT_EVERY = 8
LEAST_PER_VARIABLE = 20
LANDMARKS = 256


class Transitions(NamedTuple):
    start: Tensor
    end: Tensor
    dt: Tensor  # (n, 1)

    def at(self, rows: Tensor | slice) -> "Transitions":
        return Transitions(self.start[rows], self.end[rows], self.dt[rows])

    def to(self, device: torch.device) -> "Transitions":
        return Transitions(*(part.to(device) for part in self))

    @property
    def velocity(self) -> Tensor:
        return (self.end - self.start) / self.dt


def grouped_transitions(trajectories: Trajectories, seed: int, longest: int) -> tuple[Transitions, Tensor]:
    """The transitions sorted into groups, and each one's group.

    A group is a random set of whole trajectories, save that those over `longest` transitions are cut into blocks.
    """
    start, end, dt, index = trajectories.pairs()
    if len(dt) < (least := LEAST_PER_VARIABLE * (trajectories.dim + 1)):
        raise InputError(
            f"{len(dt)} transitions are too few to fit a drift in {trajectories.dim} variable(s). "
            f"It takes {least} at the very least, and thousands for a good landscape."
        )
    if not (moves := (start != end).any(0)).all():
        name = trajectories.names[int(moves.byte().argmin())]
        raise InputError(
            f"The variable {name!r} never changes along a trajectory. "
            "If it labels them, name it with trajectory=; if not, leave it out with columns=."
        )
    position = torch.arange(len(index)) - torch.searchsorted(index, index)
    block = (position % longest == 0).cumsum(0) - 1
    group = (torch.randperm(int(block[-1]) + 1, generator=stream(seed, "groups")) % GROUPS)[block]
    group, order = group.sort(stable=True)
    return Transitions(start, end, dt[:, None]).at(order), group


def periods_of(trajectories: Trajectories) -> list[float]:
    """Each variable's period, or 0 for one that is no angle."""
    ends = [trajectories.periodic.get(name, (0.0, 0.0)) for name in trajectories.names]
    return [float(high - low) for low, high in ends]


def is_held_out(group: Tensor) -> Tensor:
    return group % HELD_OUT_EVERY == 0


def sparseness(x: Tensor, generator: torch.Generator) -> Tensor:
    """Each state's distance from a random few of the others: large in the outskirts, tiny where trajectories settle."""
    z = ((x - x.mean(0)) / x.std(0)).float()
    landmarks = z[torch.randint(len(z), (LANDMARKS,), generator=generator)]
    lengths = landmarks.square().sum(1)
    nearest = [torch.addmm(lengths, part, landmarks.T, alpha=-2).amin(1) for part in z.split(1024)]
    distance = (torch.cat(nearest) + z.square().sum(1)).clamp(min=0).sqrt().double()
    return distance + 0.05 * distance.mean() + 1e-6


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` different rows, the heavier the likelier."""
    clocks = -torch.rand(len(weights), generator=generator).clamp(min=1e-12).log().to(weights)
    return first_to_ring(clocks, weights, count).sort().values
