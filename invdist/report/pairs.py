"""The density over any pair of variables. The page holds draws at one byte a coordinate, and pairs.js draws them."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np

from invdist.density.marginals import Marginal, draws_of
from invdist.landscape.landscape import Landscape
from invdist.landscape.planes import best_variables
from invdist.notation import number, ticks
from invdist.report.marginal_panels import shown_names, validation_states
from invdist.report.markup import Html, aside, joined, tag

BYTES = 250_000  # For the draws, and as many for the validation run: about 4,500 states of 52 variables.
MOST_STATES, MOST_VARIABLES = 30_000, 150
MOST_MARKED, ORBIT_POINTS = 12, 200
OFF = 255  # The code of a coordinate that lies off its axis.


def pairs_section(land: Landscape) -> Html:
    if land.dim < 2:
        return Html()
    draws, validation, variables = draws_of(land.density), validation_states(land), shown_names(land)
    names = variables[:MOST_VARIABLES]
    names += [name for name in ("PC1", "PC2", "PC3") if land.dim > 2 and name not in variables]
    count = min(MOST_STATES, BYTES // len(names))
    sets = {"Fitted p": draws.resampled(count)}
    if validation is not None:
        rows = np.random.default_rng(0).permutation(len(validation.states))[:count]
        sets[validation.name[0].upper() + validation.name[1:]] = validation.states[rows]
    wells = land.wells()[:MOST_MARKED]
    marks = [np.vstack([well.position, well.orbit[:: 1 + len(well.orbit) // ORBIT_POINTS]]) for well in wells]
    first = best_variables(land)
    data = {
        "axes": [_axis(land.marginal(name, bins=2), list(sets.values()), marks) for name in names],
        "sets": list(sets),
        "kinds": [well.kind for well in wells],
        "first": [names.index(name) for name in first] if set(first) <= set(names) else [0, 1],
    }

    def choice(name: str, id_: str, *options: str) -> Html:
        return tag("label", f"{name} ", tag("select", *(tag("option", option) for option in options), id=id_))

    controls = [choice("Across", "across", *names), choice("Up", "up", *names), tag("button", "Swap", id="swap")]
    controls.append(choice("Show", "scale", "density", "landscape"))
    caption = f"Smoothed from {count:,} samples of p, so finer or rarer features are lost. The wells are marked. "
    if land.dim > 2:
        caption += "PC1 to PC3 are the principal axes of p. "
    if len(variables) > MOST_VARIABLES:
        caption += f"The first {MOST_VARIABLES} variables are offered."
    pictures = [tag("figure", tag("figcaption", title), tag("canvas")) for title in sets]
    return joined(
        tag("div", *controls, class_="controls"),
        tag("div", *pictures, id="pairs", class_="panels few"),
        tag("noscript", "These pictures need JavaScript."),
        aside(caption),
        # With no "<" in it, nothing in a name can end the element.
        tag("script", Html(json.dumps(data).replace("<", "\\u003c")), type="application/json", id="draws"),
        tag("script", Html(Path(__file__).with_suffix(".js").read_text(encoding="utf-8"))),
    )


def _axis(marginal: Marginal, sets: list[np.ndarray], marks: list[np.ndarray]) -> dict[str, Any]:
    """Places along an axis are given as shares of its length."""
    values = [marginal.project(states)[:, 0] for states in sets]
    low, high = marginal.frame[0]
    if not marginal.periodic[0]:
        ends = np.quantile(values[-1], [0.002, 0.998]).clip(2 * low - high, 2 * high - low)
        wells = [marginal.project(mark)[:, 0] for mark in marks]
        held = np.concatenate([[low, high], ends, *wells])
        low, high = held.min(), held.max()

    def share(value: Any) -> Any:
        return (value - low) / (high - low)

    codes = [np.where((v >= low) & (v < high), share(v) * OFF, OFF).astype(np.uint8) for v in values]
    return {
        "name": marginal.axes[0],
        "periodic": marginal.periodic[0],
        "ticks": [[round(share(value), 4), number(value, 6)] for value in ticks(low, high, 5)],
        "codes": [base64.b64encode(code.tobytes()).decode() for code in codes],
        "wells": [np.nan_to_num(share(marginal.project(mark)[:, 0])).round(3).tolist() for mark in marks],
    }
