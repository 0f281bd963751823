"""Refuse a process that the noise carries off for good along a curve of rest points.

Near the curve, the place s at which the flow would come to rest is a diffusion of its own (Katzenberger, 1991), with
the drift ε D:∇²s and the coefficient ε ∇s·D∇s. The noise alone may thus hold it, where the valley narrows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import torch
from torch import Tensor

from invdist.dynamics.domain import NO_DISTRIBUTION
from invdist.errors import NoDensityError
from invdist.notation import state
from invdist.simulation.derivatives import jacobian
from invdist.simulation.sde import SDE

REACH = 3e3  # How far the curve is followed, in multiples of its start's size.
STEPS = 200
TURN = 0.15  # Of the tangent in a step, in radians.
SLOWEST_FALL = -1.03  # The power of the distance. −1 is the limit, and the rest is the error of the steps.
ROUNDING = 1e-13  # Of a drift, beside its terms.


class _Place(NamedTuple):
    x: np.ndarray
    slopes: np.ndarray  # The Jacobian A.
    tangent: np.ndarray  # t, with At = 0.
    normal: np.ndarray  # ∇s, with Aᵀ∇s = 0 and ∇s·t = 1.


def refuse_endless_rest(sde: SDE, names: Sequence[str], x: Tensor) -> None:
    """Refuse if x lies beside such a curve, along which p falls too slowly to have an integral."""
    if (start := _at_rest(sde, x.numpy(), np.ones(sde.dim))) is None:
        return
    for side in (1, -1):
        if not (places := _along(sde, start._replace(tangent=side * start.tangent, normal=side * start.normal))):
            continue
        lengths, log_p = _log_density(sde, places)
        far = lengths > lengths[-1] / 8
        if np.isfinite(log_p[far]).all() and np.polyfit(np.log(lengths[far]), log_p[far], 1)[0] > SLOWEST_FALL:
            raise NoDensityError(
                f"{NO_DISTRIBUTION}: its drift rests on a whole curve, from {state(names, places[0].x.tolist())} to "
                f"beyond {state(names, places[-1].x.tolist())}, and the noise spreads it ever further along that. Add "
                "a force along the curve, or confine it with a domain and walls=True."
            )


def _at_rest(sde: SDE, x: np.ndarray, heading: np.ndarray) -> _Place | None:
    """Go by least squares to where the drift is 0, if exactly one rate is 0 there and the others attract."""
    for _ in range(12):
        here = torch.from_numpy(x)[None]
        values, slopes = (part[0].numpy() for part in jacobian(sde.drift, here))
        if not np.isfinite(slopes).all() or not np.isfinite(values).all() or (sde.region.clamp(here) != here).any():
            return None
        rates, left, right = scipy.linalg.eig(slopes, left=True)
        k = int(np.abs(rates).argmin())
        tangent, normal = right[:, k].real * math.copysign(1, right[:, k].real @ heading), left[:, k].real
        if (np.abs(values) <= ROUNDING * np.abs(slopes) @ (np.abs(x) + 1e-3 * np.abs(x).max())).all():
            others = np.delete(rates, k).real
            is_curve = len(others) and abs(rates[k]) < -1e-9 * others.max()
            return _Place(x, slopes, tangent, normal / (normal @ tangent)) if is_curve else None
        x = x - np.linalg.lstsq(np.vstack([slopes, np.abs(slopes).max() * tangent]), np.append(values, 0))[0]
    return None


def _along(sde: SDE, start: _Place) -> list[_Place]:
    """Follow the curve far away, by steps that grow with the distance; or give nothing if it ends or winds."""
    places, size = [start], 1 + np.linalg.norm(start.x)
    step = 0.01 * size
    for _ in range(STEPS):
        x, _, tangent, _ = places[-1]
        if (distance := np.linalg.norm(x - start.x)) > REACH * size:
            return places
        if (ahead := _at_rest(sde, x + step * tangent, tangent)) and ahead.tangent @ tangent > math.cos(TURN):
            places.append(ahead)
            step = min(1.3 * step, 0.1 * (size + distance))
        elif (step := step / 2) < 1e-4 * size:
            break
    return []


def _log_density(sde: SDE, places: list[_Place]) -> tuple[np.ndarray, np.ndarray]:
    """Compute the length of the curve up to each place, and log p of the place s there, but for a constant."""
    lengths = np.cumsum([0, *np.linalg.norm(np.diff([place.x for place in places], axis=0), axis=1)])
    turns = np.gradient([place.normal for place in places], lengths, axis=0)  # ∇²s t
    spreading, pushes = np.transpose([_coefficients(sde, *each) for each in zip(places, turns, strict=True)])
    with np.errstate(all="ignore"):
        rises = scipy.integrate.cumulative_trapezoid(pushes / spreading, lengths, initial=0)
        return lengths, rises - np.log(spreading)


def _coefficients(sde: SDE, place: _Place, turn: np.ndarray) -> tuple[float, float]:
    """Compute ∇s·D∇s and D:∇²s. Across the curve, the latter is ∇s·f″ averaged over the valley's own Gaussian."""
    x, slopes, tangent, normal = place
    noise, across = sde.diffusion_at(torch.from_numpy(x)[None])[0].numpy(), np.eye(len(x)) - np.outer(tangent, normal)
    stable = slopes - np.abs(slopes).max() * np.outer(tangent, normal)
    variances, axes = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(stable, -2 * across @ noise @ across.T))
    nudges = 1e-3 * axes.T * np.sqrt(variances.clip(0))[:, None]
    ahead, behind = (jacobian(sde.drift, torch.from_numpy(x + side * nudges))[1].numpy() for side in (1, -1))
    curving = np.einsum("i,kij,kj", normal, ahead - behind, nudges) / 2e-6
    spreading = normal @ noise @ normal
    return spreading, curving / 2 + 2 * turn @ across @ noise @ normal + spreading * turn @ tangent
