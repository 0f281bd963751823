"""What a route's `finish` may call. A new route gives `Route.evidence` instead."""

from dataclasses import replace

import torch
from torch import Tensor

from invdist.estimate import NINETY_PERCENT
from invdist.landscape.queries import Queries
from invdist.wells.intervals import UNKNOWN, Evidence, probability_intervals, with_height_intervals


def widen_probabilities(land: Queries, errors: Tensor) -> None:
    """Add these standard errors of the wells' log odds to their intervals."""
    wells, errors = land.wells(), errors.nan_to_num(UNKNOWN, UNKNOWN).clamp(max=UNKNOWN)
    land.arrays["wells/errors"] = errors.hypot(land.log_odds_errors)
    ends = errors.new_tensor([well.interval or (0, 0) for well in wells]).logit()
    known = (ends.diff()[:, 0] / 2 / NINETY_PERCENT).nan_to_num(0, 0, 0)
    wider = probability_intervals(errors.new_tensor([well.probability for well in wells]).log(), known.hypot(errors))
    land._wells = [replace(well, interval=interval) for well, interval in zip(wells, wider, strict=True)]


def set_barrier_errors(land: Queries, half_widths: Tensor) -> None:
    """Set the barriers' intervals from their half widths, in ε."""
    errors = land.eps / NINETY_PERCENT * half_widths.nan_to_num(torch.inf, torch.inf)
    land._barriers = with_height_intervals(land.barriers(), errors)


def set_barrier_errors_by_residual(land: Queries) -> None:
    """Set the barriers' intervals from V's residual, unless the landscape has error bars."""
    if land.barriers() and not land.has_error_bars:
        given = (land.basins.surface, land.sde("An interval"), land.wells(), land.barriers(), land.log_odds_errors)
        set_barrier_errors(land, NINETY_PERCENT * Evidence().height_errors(*given))
