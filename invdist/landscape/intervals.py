"""The 90% intervals of the wells' probabilities and the barriers' heights."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from invdist.density.reversed_paths import residual_integrals
from invdist.landscape.queries import Queries
from invdist.seeds import stream
from invdist.simulation.derivatives import jacobian_by_differences
from invdist.wells.records import NINETY_PERCENT

PATHS = 48  # From each saddle and each well's bottom.
RELAXATIONS = 6
ROUNDING = 1e-4  # In ε: how closely a saddle's and a minimum's levels are located.


def widen_probabilities(land: Queries, errors: Tensor) -> None:
    """Add these standard errors of the wells' log odds, which come from V itself, to their intervals."""
    land.arrays["wells/errors"] = errors = errors.nan_to_num(50, 50).clamp(max=50)
    probabilities = errors.new_tensor([well.probability for well in land.wells()])
    odds = probabilities.log() - (probabilities @ (1 - torch.eye(len(errors)).double())).log()
    ends = errors.new_tensor([well.interval for well in land.wells()])
    known = (ends[:, 1] - ends[:, 0]) / 2 / (probabilities * (-odds).sigmoid())
    reach = torch.hypot(known.nan_to_num(0, 0, 0).clamp(max=50), NINETY_PERCENT * errors)
    wider = torch.stack([odds - reach, odds + reach], 1).sigmoid().tolist()
    land._wells = [replace(well, interval=(low, high)) for well, (low, high) in zip(land.wells(), wider, strict=True)]


def set_barrier_errors(land: Queries, half_widths: Tensor) -> None:
    """From the half widths of their intervals, in ε."""
    reaches = (land.eps * half_widths.nan_to_num(torch.inf, torch.inf)).tolist()
    land._barriers = [
        replace(barrier, interval=(max(barrier.height - reach, 0.0), barrier.height + reach))
        for barrier, reach in zip(land.barriers(), reaches, strict=True)
    ]


def set_barrier_errors_by_residual(land: Queries) -> None:
    """V's error at each saddle against that in the well, from its equation. The wells' own errors add to it."""
    if not (barriers := land.barriers()) or land.has_error_bars:
        return
    sde, spread, wells = land.sde("A barrier's interval"), land.arrays["wells/spread"], land.wells()
    places = torch.from_numpy(np.array([well.position for well in wells] + [each.position for each in barriers]))
    places, index = places.unique(dim=0, return_inverse=True)
    rates = torch.linalg.eigvals(jacobian_by_differences(sde.drift, places, spread)).abs()
    duration = RELAXATIONS / max(float(rates.amin(1).median()), 1e-3 * float(rates.max()), 1e-12)
    x, generator = places.repeat_interleave(PATHS, 0), stream(0, "barrier intervals")
    integrals = residual_integrals(land.density, sde, x, duration, spread, generator, 10, through_walls=True)[0]
    integrals = integrals.view(-1, PATHS)[index] / land.eps
    sources, targets = torch.tensor([(barrier.source, barrier.target) for barrier in barriers]).T
    differences = integrals[len(wells) :] - integrals[sources]
    # A saddle is fed from both sides, so it takes half of the error in the wells' relative depth.
    weights = land.arrays.get("wells/errors", places.new_zeros(len(wells)))
    scatter = torch.hypot(differences.std(1) / PATHS**0.5, weights[sources].maximum(weights[targets]) / 2)
    set_barrier_errors(land, differences.mean(1).abs() + NINETY_PERCENT * scatter + ROUNDING)
