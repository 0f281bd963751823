"""Refuse a process whose probability leaks away for good: into a wall that absorbs it, or over a flat plain.

Towards either, p goes as a power of the distance, which the drift and the noise there give without any fit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from invdist.checks import Check
from invdist.dynamics.domain import NO_DISTRIBUTION
from invdist.dynamics.faces import variance_across
from invdist.dynamics.fate import named_walls
from invdist.errors import NoDensityError
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.systems.trial_states import trial_points

NEAR = 0.01  # Beside the mean distance from a wall that absorbs.
MOST_NEAR = 0.005  # The probability that may lie so near it.
PILED, MOST_PILED = "probability that piles up at a wall", 1e-4
FAR = torch.logspace(4, 9, 6, dtype=torch.float64)  # In sizes of the initial state.
SHALLOW = 4.0  # In ε. No route would trust the density of a pit that is no deeper.


def refuse_absorption(
    sde: SDE, names: Sequence[str], eliminated: Mapping[str, Tensor], x: Tensor, weights: Tensor
) -> None:
    """Refuse if some weight of these states lies at a wall towards which p has no finite integral."""
    typical = x[torch.multinomial(weights, 256, replacement=True, generator=stream(0, "absorption"))]
    for name, level, normal, offset in named_walls(sde.region, names, eliminated):
        gaps = x @ normal + offset
        mean = float((weights @ gaps).maximum(gaps.max() / 100))
        if weights @ (gaps < NEAR * mean).double() < MOST_NEAR:
            continue
        on_wall = typical - (typical @ normal + offset)[:, None] * normal / normal.square().sum()
        # A heavy tail puts the mean far from the bulk, so the median must agree.
        median = float((typical @ normal + offset).median().clamp(1e-30 * mean + 1e-6 * abs(float(offset)), mean))
        steps = 1e-6 * x.new_tensor([mean, median]).repeat_interleave(len(typical))
        near, nearer = (
            sde.region.clamp(on_wall.repeat(2, 1) + (share * steps).outer(normal / normal.square().sum()))
            for share in (1, 0.1)
        )
        noise, less = (sde.eps * sde.diffusion_at(y) @ normal @ normal for y in (near, nearer))
        powers = steps * (sde.drift(near) @ normal) / noise - (noise / less).log10()
        if powers.isfinite().any() and (powers[powers.isfinite()] < -0.999).all():
            raise NoDensityError(
                f"{NO_DISTRIBUTION} that numbers can hold: {name} dies out by chance, with no supply or too small a "
                f"one to move it from {level:g}. Lower eps until that is rare, raise its supply, or clamp it there."
            )


def pile_checks(
    sde: SDE, names: Sequence[str], eliminated: Mapping[str, Tensor], x: Tensor, weights: Tensor
) -> list[Check]:
    """Give a failed check if p piles up at a wall where the noise dies away, and these weighted states lack that.

    A tiny supply makes such a pile however high V rises before it, since paths wait there so long. Its weight is that
    of the diffusion along the line from the states' mean to the wall, with p ∝ exp(∫ f/εD)/D.
    """
    for name, level, normal, offset in named_walls(sde.region, names, eliminated):
        mean = float((weights @ x) @ normal + offset)
        if not (nearest := 1e-100 * mean + 1e-9 * abs(float(offset))) < 1e-3 * mean:
            continue
        outer = torch.linspace(NEAR, 2, 2000, dtype=torch.float64) * mean
        gaps = torch.cat([torch.from_numpy(np.geomspace(nearest, NEAR * mean, 1000)[:-1]), outer])
        inwards = normal / normal.square().sum()
        line = sde.region.clamp(weights @ x - mean * inwards + gaps[:, None] * inwards)
        push, noise = sde.drift(line) @ normal, sde.eps * variance_across(sde, line, normal)
        if not (push[: -len(outer)] > 0).all() or push[0] < 0.9 * push[1] or not noise[0] < 1e-3 * noise[-len(outer)]:
            continue  # There is an attractor at the wall, no supply, or noise enough.
        # It is summed from the bulk, whose digits a steep fall at the wall would else swamp.
        rises = torch.cumulative_trapezoid((gaps * push / noise).flip(0), gaps.log().flip(0)).flip(0)
        log_p = torch.cat([rises, rises.new_zeros(1)]) - noise.log()
        masses = log_p + torch.gradient(gaps)[0].log()
        order = (noise[:2].log().diff() / gaps[:2].log().diff()).round(decimals=4)[0]
        masses[0] = log_p[0] + (gaps[0] / (1 - order + gaps[0] * push[0] / noise[0])).log()  # All that is nearer still.
        share = float(masses.softmax(0)[: -len(outer)].sum())
        if share > MOST_PILED and weights @ (x @ normal + offset < NEAR * mean).double() < share / 10:
            advice = (
                f"{name} has so small a supply that it waits long at {level:g}, which V leaves out. This is the "
                "density between such waits. Raise the supply, or lower eps."
            )
            return [Check.at_most(PILED, share, MOST_PILED, advice, "The rough share of the time spent at a wall")]
    return []


def refuse_flat_plain(
    sde: SDE, names: Sequence[str], initial: Tensor | None, pits: Callable[[], Tensor | None] | None = None
) -> None:
    """Refuse if far out in some k variables, whatever the others are, |x·f|/εD is too small for p to fall as r⁻ᵏ.

    With `pits`, which gives the attractors if they are known, refuse only if none of those can hold a path for long.
    """
    for axes, far, pushes in _far_pushes(sde, initial):
        if (pushes.abs() < 1 + 1e-6).all() and (pits is None or _are_shallow(sde, pits(), axes, far[0])):
            raise NoDensityError(
                f"{NO_DISTRIBUTION}: far out the inward drift of {', '.join(names[k] for k in axes[:8])} dies away, "
                f"so {names[axes[0]]} spreads ever further. Confine it with a domain and walls=True."
            )


def leak_notes(sde: SDE, names: Sequence[str], initial: Tensor | None) -> list[str]:
    """Say so if far out in some variables nothing brings a path back."""
    loose = [axes for axes, _, pushes in _far_pushes(sde, initial) if (pushes > -1 - 1e-6).all()]
    fewest = dict.fromkeys(names[k] for axes in loose if len(axes) == len(loose[0]) for k in axes)
    note = "Far out, nothing holds {} back. This is the density until a rare escape, and none lasts for ever."
    return [note.format(", ".join(fewest))] if loose else []


def _far_pushes(sde: SDE, initial: Tensor | None) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """Under constant noise, give the axes of each open side, and then all k together; far states; and x·D⁻¹f/kε there.

    p goes as k times that power of the distance.
    """
    if sde.noise is not None:
        return
    space = sde.region
    x, normal = trial_points(space, 64), torch.randn(64, sde.dim, generator=stream(0, "plain")).double()
    size = 1 + float(x.abs().max() if initial is None else initial.abs().max().maximum(x.abs().max()))
    scales, radii = torch.logspace(-3, 3, 64, dtype=torch.float64)[:, None], size * FAR.repeat_interleave(64)[:, None]
    x, is_open = space.clamp(x * scales * normal).repeat(len(FAR), 1), ~space.walls & ~space.periodic[:, None]
    for axis, side in is_open.nonzero().tolist():
        far = x.index_copy(1, torch.tensor([axis]), (2 * side - 1) * radii)
        if not space.behind_cuts(far).any():
            yield [axis], far, (far * sde.drift(far))[:, axis] / (sde.eps * sde.diffusion[axis, axis])
    if sde.dim > 1 and is_open.all() and not len(space.cuts) and sde.has_full_noise(x[:1]):
        far = radii * normal.repeat(len(FAR), 1)
        pushes = (far @ torch.linalg.inv(sde.diffusion) * sde.drift(far)).sum(1) / (sde.eps * sde.dim)
        yield list(range(sde.dim)), far, pushes


def _are_shallow(sde: SDE, pits: Tensor | None, axes: list[int], far: Tensor) -> bool:
    """Bound each pit's depth by the action of a straight way out, less the log of the volume that this gains."""
    if pits is None or not sde.has_full_noise(pits):
        return False
    way, metric = torch.zeros_like(far).index_copy(0, torch.tensor(axes), far[axes]), torch.linalg.inv(sde.diffusion)
    shares = torch.logspace(-12, 0, 1200, dtype=torch.float64)
    f = sde.drift((pits[:, None] + shares[:, None] * way).flatten(0, 1)).view(len(pits), len(shares), -1)
    costs = ((f @ metric * f).sum(2) * (way @ metric @ way)).sqrt() - f @ metric @ way
    levels = torch.cumulative_trapezoid(costs / (2 * sde.eps), shares) - len(axes) * shares[1:].log()
    return bool((levels - levels.cummin(1).values < SHALLOW).all())
