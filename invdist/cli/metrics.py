"""The wells and their passage times, as metrics.json holds them."""

import math
import time
import warnings
from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import Any

from invdist.errors import UntrustedWarning
from invdist.landscape.landscape import Landscape
from invdist.landscape.result_tables import is_checked, with_interval

# Up to these, `passage_times=auto` computes them. The cost grows with the ridges to be searched and with each step.
MOST_WELLS, MOST_VARIABLES = 6, 12
MOST_LISTED = 60  # Wells, whose pairs would otherwise swamp the file.
ON_REQUEST = "To have them, run the command line with resume=FOLDER passage_times=true."


def well_metrics(land: Landscape, descriptions: Sequence[str | None]) -> dict[str, Any]:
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
        }
        for well, description in zip(land.wells()[:MOST_LISTED], descriptions, strict=False)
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


def why_no_times(land: Landscape, wanted: bool | str) -> str | None:
    """None if they are to be computed; else a sentence for the reader, which is empty where there can be none."""
    if len(land.wells()) < 2:
        return ""
    if land.about.get("reweighted"):
        return "A reweighted run gives p, and no passage times."
    if wanted is True or land.has_rates:
        return None
    if wanted is False:
        cause = "they were turned off"
    elif not land.verdict.trusted:
        cause = f"the {'dynamics are' if land.verdict.density_trusted else 'landscape is'} not trusted"
    elif land.mode == "quasipotential":
        cause = "a quasipotential belongs to no one noise level"
    elif len(land.wells()) > MOST_WELLS or land.dim > MOST_VARIABLES:
        cause = f"they can take long with more than {MOST_WELLS} wells or {MOST_VARIABLES} variables"
    else:
        return None
    return f"Passage times were not computed, as {cause}. {ON_REQUEST}"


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
