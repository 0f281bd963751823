"""The likeliest paths at small noise: those of least Freidlin–Wentzell action S = ∫ |ẋ − f|²/4 dt, in the metric D⁻¹.

A path is a chain of evenly spaced nodes. Each link takes the time that is best for it, |Δx|/|f|, which is Heymann and
Vanden-Eijnden's geometric form. With those times held, the action is a sum of squares, and Gauss–Newton applies.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.simulation.derivatives import jacobian_by_differences
from invdist.simulation.flow import evenly
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift

NODES = 33
ITERATIONS = 40
SETTLED = 1e-3  # The relative fall of the action at which a path is left as it is.
LOANS = (1e-3, 1e-5, 1e-7, 1e-9)  # Of D's mean, added to it: a direction with no noise is then only very costly.
BORROWED = 0.05  # The share of an action that may be owed to a loan.


class Paths(NamedTuple):
    nodes: Tensor  # (paths, NODES, d)
    momenta: Tensor  # (paths, NODES − 1, d): D⁻¹(ẋ − f)/2 on each link, which is ∇V as ε → 0.
    actions: Tensor  # (paths, NODES − 1): of each link.
    durations: Tensor  # Likewise.


def least_action(sde: SDE, drift: Drift, guesses: Tensor, scale: Tensor, onto: Drift | None = None) -> Paths:
    """Improve (paths, nodes, d) guesses, with their ends fixed. `scale` is each variable's unit of length.

    With `onto`, which projects states on a surface, each path's last node may move along that.
    """
    x = sde.region.clamp(evenly(guesses, scale, NODES))
    # Noise is lent to every variable, which keeps the equations well conditioned. A slow or a scarce one may have far
    # less of its own, so the loan is cut for as long as a path draws on it.
    for loan in LOANS:
        links = _Links(sde, drift, x := _improved(sde, drift, x, scale, loan, onto), scale, loan)
        if not (links.borrowed.sum(1) > BORROWED * links.actions.sum(1)).any():
            break
    return Paths(x, links.pull / links.durations[..., None] / 2 / scale, links.actions, links.durations)


def _improved(sde: SDE, drift: Drift, x: Tensor, scale: Tensor, loan: float, onto: Drift | None) -> Tensor:
    damping, moving = x.new_full((len(x),), 0.1), torch.arange(len(x))
    for _ in range(ITERATIONS):
        now = _Links(sde, drift, x[moving], scale, loan)
        # Its slopes are needed only roughly, and a surface that was found by bisection has few digits.
        along = None if onto is None else jacobian_by_differences(onto, x[moving, -1], 1e4 * scale)
        trial = x[moving] + now.newton_step(damping[moving], along) * scale
        trial[:, -1] = x[moving, -1] if onto is None else onto(trial[:, -1])
        trial = sde.region.clamp(evenly(sde.region.clamp(trial), scale, NODES))
        before = now.actions.sum(1)
        fall = (before - _Links(sde, drift, trial, scale, loan).actions.sum(1)) / before
        x[moving[fall > 0]] = trial[fall > 0]
        damping[moving] *= torch.where(fall > 0, 0.3, 8.0)
        moving = moving[torch.where(fall > 0, (fall > SETTLED) | (damping[moving] > 0.1), damping[moving] < 1e3)]
        if not len(moving):
            break
    return x


class _Links:
    """The action's terms at the middles of the links, in units of the scale."""

    def __init__(self, sde: SDE, drift: Drift, x: Tensor, scale: Tensor, loan: float) -> None:
        self.drift, self.scale, self.middles = drift, scale, ((x[:, 1:] + x[:, :-1]) / 2).flatten(0, 1)
        steps, dim = x.diff(dim=1) / scale, sde.dim
        velocity = (drift(self.middles) / scale).nan_to_num(0, 0, 0).view_as(steps)
        noise = sde.diffusion_at(self.middles[: 1 if sde.noise is None else None]).nan_to_num(0) / scale.outer(scale)
        own = noise.diagonal(dim1=1, dim2=2).mean(0)
        lent = own.mean() * torch.full_like(own, loan).where(own > 0, LOANS[0])
        noise = noise + lent.diag()
        self.metric = torch.linalg.inv(noise).expand(len(self.middles), -1, -1).reshape(*steps.shape, dim)
        length, speed = ((self._times_metric(v) * v).sum(2).clamp(min=1e-200).sqrt() for v in (steps, velocity))
        self.durations = length / speed.maximum(1e-3 * speed.amax(1, keepdim=True))
        miss = steps - self.durations[..., None] * velocity
        self.pull = self._times_metric(miss)
        self.actions = (self.pull * miss).sum(2) / self.durations / 4
        self.borrowed = self.pull.square() @ (lent * (own > 0)) / self.durations / 4

    def _times_metric(self, vectors: Tensor) -> Tensor:
        return (self.metric @ vectors[..., None])[..., 0]

    def newton_step(self, damping: Tensor, along: Tensor | None) -> Tensor:
        """Find the move of each node. The normal equations are block tridiagonal, and solved by elimination.

        `along` projects on the directions in which the last node is free. A stiff spring holds it in the others.
        """
        identity, dt = torch.eye(len(self.scale)), self.durations[..., None, None]
        slopes = jacobian_by_differences(self.drift, self.middles, self.scale).view_as(self.metric)
        slopes = slopes * self.scale / self.scale[:, None]
        ahead, behind = identity - dt / 2 * slopes, -identity - dt / 2 * slopes  # Of a link's miss, by its two nodes.
        weight, pull = self.metric / dt, self.pull[..., None] / dt
        diagonal = (ahead.mT @ weight @ ahead)[:, :-1] + (behind.mT @ weight @ behind)[:, 1:]
        diagonal = diagonal + damping[:, None, None, None] * weight.median(1, keepdim=True).values * identity
        upper = (behind.mT @ weight @ ahead)[:, 1:]
        sides = -(ahead.mT @ pull)[:, :-1] - (behind.mT @ pull)[:, 1:]
        if along is not None:
            held, own = identity - along * self.scale / self.scale[:, None], (ahead.mT @ weight @ ahead)[:, -1]
            last = (1 + damping[:, None, None]) * own + 1e4 * own.amax((1, 2), keepdim=True) * held.mT @ held
            diagonal, upper = torch.cat([diagonal, last[:, None]], 1), torch.cat([upper, 0 * last[:, None]], 1)
            sides = torch.cat([sides, -(ahead.mT @ pull)[:, -1:]], 1)
        solved: list[Tensor] = []
        for k in range(sides.shape[1]):
            block = torch.cat([diagonal[:, k], sides[:, k]], 2)
            if solved:
                block = block - upper[:, k - 1].mT @ solved[-1]
            solved.append(torch.linalg.solve_ex(block[..., :-1], torch.cat([upper[:, k], block[..., -1:]], 2))[0])
        moves = [torch.zeros_like(sides[:, 0])]
        for part in reversed(solved):
            moves.insert(0, part[..., -1:] - part[..., :-1] @ moves[0])
        return torch.stack([moves[-1], *moves], 1)[:, :NODES, :, 0].nan_to_num(0, 0, 0)
