"""Refuse a process whose probability leaks away for good: into a wall that absorbs it, or over a flat plain.

Towards either, p goes as a power of the distance, which the drift and the noise there give without any fit.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from invdist.dynamics.domain import NO_DISTRIBUTION
from invdist.dynamics.fate import named_walls
from invdist.errors import NoDensityError
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.systems.trial_states import trial_points

NEAR = 0.01  # Beside the mean distance from a wall that absorbs.
MOST_NEAR = 0.005  # The probability that may lie so near it.
FAR = torch.logspace(4, 9, 6, dtype=torch.float64)  # In sizes of the initial state.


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
        near, nearer = (
            sde.region.clamp(on_wall + share * mean * normal / normal.square().sum()) for share in (1e-6, 1e-7)
        )
        noise, less = (sde.eps * sde.diffusion_at(y) @ normal @ normal for y in (near, nearer))
        powers = 1e-6 * mean * (sde.drift(near) @ normal) / noise - (noise / less).log10()
        if powers.isfinite().any() and (powers[powers.isfinite()] < -0.999).all():
            raise NoDensityError(
                f"{NO_DISTRIBUTION} with a density: {name} dies out by chance, as neither the drift nor the noise can "
                f"move it from {level:g}. Lower eps until that is rare, give it a supply, or clamp it there."
            )


def refuse_flat_plain(sde: SDE, names: Sequence[str], initial: Tensor | None) -> None:
    """Refuse if far out along some variable, whatever the others are, |x f|/εD is too small for p to fall as 1/x."""
    for axis, pushes in _far_pushes(sde, initial):
        if (pushes.abs() < 1 + 1e-6).all():
            raise NoDensityError(
                f"{NO_DISTRIBUTION}: far out the drift of {names[axis]} dies away, so the noise spreads it without "
                "bound. Confine it with a domain and walls=True."
            )


def leak_notes(sde: SDE, names: Sequence[str], initial: Tensor | None) -> list[str]:
    """Say so if far out along some variable nothing brings a path back."""
    loose = dict.fromkeys(names[axis] for axis, pushes in _far_pushes(sde, initial) if (pushes > -1 - 1e-6).all())
    note = "Far out, nothing holds {} back. This is the density until a rare escape, and none lasts for ever."
    return [note.format(", ".join(loose))] if loose else []


def _far_pushes(sde: SDE, initial: Tensor | None) -> Iterator[tuple[int, Tensor]]:
    """For each open side under constant noise, give its axis, and x f/εD far out there. p goes as that power of x."""
    space = sde.region
    x = trial_points(space, 64)
    size = 1 + float(x.abs().max() if initial is None else initial.abs().max().maximum(x.abs().max()))
    scales = torch.logspace(-3, 3, len(x), dtype=torch.float64)[:, None]
    x = space.clamp(x * scales * torch.randn(x.shape, generator=stream(0, "plain"))).repeat(len(FAR), 1)
    for axis, side in (~space.walls & ~space.periodic[:, None]).nonzero().tolist() if sde.noise is None else ():
        far = x.index_copy(1, torch.tensor([axis]), (2 * side - 1) * size * FAR.repeat_interleave(64)[:, None])
        if not space.behind_cuts(far).any():
            yield axis, (far * sde.drift(far))[:, axis] / (sde.eps * sde.diffusion[axis, axis])
