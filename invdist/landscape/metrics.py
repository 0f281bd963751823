"""The wells and their passage times, as plain data: what metrics.json holds, and a scan follows."""

import math
import time
import warnings
from collections.abc import Iterable, Sequence
from itertools import permutations, repeat
from typing import Any

from invdist.errors import UntrustedWarning
from invdist.landscape.landscape import Landscape
from invdist.landscape.result_tables import is_checked, with_interval

MOST_LISTED = 60  # Wells, whose pairs would otherwise swamp the file.


def well_metrics(land: Landscape, descriptions: Sequence[str | None] = ()) -> dict[str, Any]:
    """The wells and barriers, and what a sweep needs to know the wells again in another run."""
    wells = [
        {
            "name": well.name or None,
            "description": description,
            "kind": well.kind,
            "probability": finite(well.probability),
            "interval": _all_finite(well.interval),
            "depth": finite(well.depth),
            "position": _all_finite(well.position),
            "extent": None
            if well.kind == "point"
            else [_all_finite(well.orbit.min(0)), _all_finite(well.orbit.max(0))],
        }
        for well, description in zip(land.wells()[:MOST_LISTED], descriptions or repeat(None), strict=False)
    ]
    barriers = [
        {
            "source": barrier.source,
            "target": barrier.target,
            "height": finite(barrier.height),
            "interval": _all_finite(barrier.interval),
            "checked": bool(is_checked(land, barrier)),
            "position": _all_finite(barrier.position),
        }
        for barrier in land.barriers()
        if max(barrier.source, barrier.target) < MOST_LISTED
    ]
    space = {"variables": list(land.names), "domain": [_all_finite(ends) for ends in land.domain]}
    return {**space, "periodic": land.box.periodic.tolist(), "wells": wells, "barriers": barriers}


def passage_metrics(land: Landscape) -> dict[str, Any]:
    """A row for each ordered pair of wells. What could not be measured is None."""
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UntrustedWarning)  # The caveats are written down instead.
        times, rates = land.passage_times(), land.rates()
    rows = []
    for i, j in permutations(range(min(len(land.wells()), MOST_LISTED)), 2):
        (mean, error, *interval), (rate, rate_error, *rate_interval) = (
            map(finite, with_interval(estimate, i, j)) for estimate in (times, rates)
        )
        rows.append({"source": i, "target": j, "time": mean, "error": error, "interval": interval})
        rows[-1] |= {"rate": rate, "rate_error": rate_error, "rate_interval": rate_interval}
    caveats = land.passage_caveats()
    return {"passage_times": rows, "passage_caveats": caveats, "passage_seconds": time.perf_counter() - started}


def _all_finite(values: Iterable[float] | None) -> list[float | None] | None:
    return None if values is None else [finite(value) for value in values]


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None
