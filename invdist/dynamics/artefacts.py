"""Take out of a phase portrait what only passes for an attractor."""

from dataclasses import replace

import torch
from torch import Tensor

from invdist.dynamics.attractors import NEUTRAL, Attractor
from invdist.dynamics.far_points import is_behind_pole
from invdist.dynamics.portrait import PhasePortrait
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE


def without_artefacts(portrait: PhasePortrait, sde: SDE, jumps: bool) -> PhasePortrait:
    """Leave out a slow spiral, and steps that chatter on a stiff drift or a jump."""
    checked = [_confirmed(attractor, portrait.flow, sde, jumps) for attractor in portrait.attractors]
    return _keeping(portrait, checked) if any(checked) or jumps else portrait


def without_unreachable(portrait: PhasePortrait, sde: SDE, start: Tensor) -> PhasePortrait:
    """Leave out the rest points that lie behind a pole of the drift, as seen from the model's own start."""
    checked = [
        None if attractor.kind == "point" and is_behind_pole(sde, start, attractor.orbit[0]) else attractor
        for attractor in portrait.attractors
    ]
    return _keeping(portrait, checked) if any(checked) else portrait


def _keeping(portrait: PhasePortrait, checked: list[Attractor | None]) -> PhasePortrait:
    kept = [k for k, attractor in enumerate(checked) if attractor is not None]
    saddles = [s for s in portrait.saddles if set(s.ends) <= set(kept)]
    return replace(
        portrait,
        attractors=[attractor for attractor in checked if attractor is not None],
        covariances=[portrait.covariances[k] for k in kept],
        saddles=[replace(s, ends=(kept.index(s.ends[0]), kept.index(s.ends[1]))) for s in saddles],
    )


def _confirmed(attractor: Attractor, flow: Flow, sde: SDE, jumps: bool) -> Attractor | None:
    box, x = flow.box, attractor.orbit[:: max(1, len(attractor.orbit) // 64)]
    if attractor.kind == "point":
        return attractor
    if jumps:
        return None if (box.shortest(x - x[0]).abs() < 0.05 * box.widths).all() else attractor
    if attractor.kind == "set":  # Its states are at rest, and neutral in some direction.
        points, slopes = flow.rest_points(x, 30)
        rates = torch.linalg.eigvals(slopes).abs()
        neutral = rates.amin(1) <= NEUTRAL * rates.amax(1).clamp(min=flow.rate)
        return replace(attractor, orbit=points[neutral]) if neutral.any() else None
    if box.has_angles or sde.dim > 2:
        return attractor
    # In a plane, no cycle lies where the drift's divergence keeps its sign (Bendixson).
    shrunk = x.mean(0) + torch.linspace(0, 1, 33, dtype=x.dtype)[:, None, None] * (x - x.mean(0))
    return None if sde.dim == 1 or (with_divergence(sde.drift, shrunk.flatten(0, 1))[1] < 0).all() else attractor
