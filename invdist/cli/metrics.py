"""The wells and their passage times, as metrics.json holds them."""

import math
import time
import warnings
from itertools import permutations
from typing import Any

from invdist.errors import UntrustedWarning
from invdist.landscape.landscape import Landscape

# Up to these, `passage_times=auto` computes them. The cost grows with the ridges to be searched and with each step.
MOST_WELLS, MOST_VARIABLES = 6, 12
MOST_LISTED = 60  # Wells, whose pairs would otherwise swamp the file.
ON_REQUEST = "To have them, run the command line with resume=FOLDER passage_times=true."


def well_metrics(land: Landscape) -> dict[str, Any]:
    """The wells, and what a sweep needs to know them again in another run."""
    wells = [
        {
            "kind": well.kind,
            "probability": finite(well.probability),
            "interval": well.interval and [finite(end) for end in well.interval],
            "depth": finite(well.depth),
            "position": [finite(value) for value in well.position],
        }
        for well in land.wells()[:MOST_LISTED]
    ]
    domain = [[finite(end) for end in ends] for ends in land.domain]
    return {"variables": list(land.names), "domain": domain, "periodic": land.box.periodic.tolist(), "wells": wells}


def why_no_times(land: Landscape, wanted: bool | str) -> str | None:
    """None if they are to be computed; else a sentence for the reader, which is empty where there can be none."""
    if len(land.wells()) < 2:
        return ""
    if land.about.get("reweighted"):
        return "A reweighted run gives p, and no passage times."
    if wanted is True:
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
    columns = {"time": times.value, "error": times.error, "rate": rates.value, "rate_error": rates.error}
    rows = [
        {"source": i, "target": j, **{name: finite(values[i, j]) for name, values in columns.items()}}
        for i, j in permutations(range(min(len(land.wells()), MOST_LISTED)), 2)
    ]
    caveats = land.passage_caveats()
    return {"passage_times": rows, "passage_caveats": caveats, "passage_seconds": time.perf_counter() - started}


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None
