"""The report's sensitivities: sorted bars for each quantity, with its table folded below."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from invdist.landscape.sensitivity.result import with_its_error
from invdist.report.markup import Html, aside, bullets, folded, joined, table

MEANING = (
    "Each bar is the change for a relative change of one parameter θ, with its standard error. A bar of 5 for log T "
    "says that 1% more θ makes the time 5% longer. They are saved as sensitivities.csv."
)


def sensitivities_section(metrics: Mapping[str, Any], figure: Callable[[str, str], Html]) -> Html:
    parts, notes = [], []
    for k, found in enumerate(metrics.get("sensitivities") or []):
        rows = [[row["parameter"], _text(row), row["mark"] or ""] for row in found["rows"]]
        whole = table(["θ", f"d {found['quantity']} / d log θ", "Mark"], rows, class_="places")
        parts += [figure(f"sensitivity_{k}", f"What moves {found['quantity']}."), folded("All of them", whole)]
        notes += found["notes"]
    return joined(aside(MEANING), bullets(list(dict.fromkeys(notes))), *parts) if parts else Html()


def _text(row: Mapping[str, Any]) -> str:
    return with_its_error(*(math.nan if row[key] is None else row[key] for key in ("value", "error")))
