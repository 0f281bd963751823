"""report.html: one file that asks for no other, and so opens anywhere. All text is escaped as it goes in."""

import base64
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from invdist.density.marginals import draws_of
from invdist.landscape.landscape import Landscape
from invdist.landscape.sections import DEPTH_SHOWN
from invdist.landscape.solution import Trait
from invdist.notation import number, with_error
from invdist.report import REFERENCES
from invdist.report.marginal_panels import marginals_section
from invdist.report.markup import Html, aside, bullets, facts, joined, table, tag
from invdist.report.model_section import model_section
from invdist.report.pairs import pairs_section
from invdist.report.sensitivities import sensitivities_section
from invdist.report.verdict import checks_section, doubtful_rates_box, verdict_box
from invdist.report.wells import findings, passages_section, wells_section

# Of the rate at which noise spreads the probability. A flux of 1% of that, which may be an error, gives as much.
LEAST_PRODUCTION = 1e-4


def report_page(
    title: str, land: Landscape, metrics: Mapping[str, Any], images: Mapping[str, bytes], command: str
) -> str:
    """The whole page. A part with nothing to show is left out, and one that fails says so.

    Args:
        title: The name of the system or its file.
        land: The result.
        metrics: As in metrics.json. A part that fails is added to its "problems".
        images: PNGs, by the names of the run's figures.
        command: The one that made the run.
    """

    def figure(name: str, caption: str, wide: bool = False) -> Html:
        """On a narrow screen a wide figure scrolls, and any other shrinks."""
        if name not in images:
            return Html()
        image = tag("img", alt=name, src=f"data:image/png;base64,{base64.b64encode(images[name]).decode()}")
        return tag("figure", tag("div", image, class_="scroll wide" if wide else "scroll"), tag("figcaption", caption))

    def attempted(heading: str, make: Callable[[], Html]) -> Html:
        try:
            return make()
        except Exception as error:  # A spoilt fit may not even be sampled, and its verdict must still be read.
            metrics["problems"].append(f"The report's part “{heading}” is missing: {type(error).__name__}: {error}")
            return Html()

    sections = " Cross sections through the deepest point." if land.dim > 2 else ""
    noise = "Fitted to the data" if land.mode == "noisy" else "As given"
    makers: dict[str, Callable[[], Html]] = {
        "Findings": lambda: joined(findings(land, metrics), figure("landscape", _landscape_caption(land))),
        "Summary": lambda: _headlines(land, metrics),
        "Wells": lambda: joined(
            wells_section(land), figure("states", "The variables at the bottom of each well, or their mean on a cycle.")
        ),
        "Passages": lambda: joined(
            figure("network", "Each well with its probability P. The thicker an arrow, the likelier the passage."),
            passages_section(land, metrics),
        ),
        "Sensitivities": lambda: sensitivities_section(metrics, figure),
        "Other views": lambda: joined(
            figure("surface", "The same landscape as a surface."), figure("density", "The invariant density p.")
        ),
        "Model": lambda: model_section(title, land, metrics),
        "Error bars": lambda: figure("error_bars", "From resampling the data. They cover its randomness only.", True),
        "Noise": lambda: figure(
            "noise", f"{noise}: √(2εD), the spread that noise gives a variable in unit time.", True
        ),
        "Marginals": lambda: marginals_section(land),
        "Pairs of variables": lambda: pairs_section(land),
        "Checks": lambda: checks_section(land),
        "Against the reference": lambda: joined(
            _errors(metrics), figure("comparison", f"Where V ≤ {DEPTH_SHOWN}ε.{sections}", True)
        ),
        "Training": lambda: figure("training", "The terms of each stage's loss.", True),
        "To load and reproduce": lambda: _loading(land, command),
    }
    parts = {heading: attempted(heading, make) for heading, make in makers.items()}
    subtitle = f"The invariant density and landscape of {land.dim} variable{'s' if land.dim > 1 else ''}"
    body = [
        tag("h1", title),
        tag("p", subtitle, class_="subtitle"),
        verdict_box(land),
        doubtful_rates_box(land, metrics.get("passage_caveats") or []),
        parts.pop("Findings"),
        parts.pop("Summary"),
        bullets([*metrics["notes"], *metrics["problems"]]),
        *(joined(tag("h2", heading), content) for heading, content in parts.items() if content),
    ]
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"{tag('title', f'{title} · invdist')}<style>\n{style}</style>"
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"])


def _headlines(land: Landscape, metrics: Mapping[str, Any]) -> Html:
    entries = {"Noise level ε": number(land.eps, 4), "Wells": str(len(land.wells()))}
    entries["Entropy production rate"] = _production(land)
    if metrics.get("rrmse") is not None:
        entries["Relative error of V"] = number(metrics["rrmse"], 2)
    entries["Time to fit"] = f"{metrics['fit_seconds']:.1f} s"
    return facts(entries, "headlines")


def _production(land: Landscape) -> str:
    value, error = map(float, land.entropy_production())
    if not math.isfinite(value):
        return "infinite" if value > 0 else ""
    variances = np.diag(draws_of(land.density).covariance)
    least = LEAST_PRODUCTION * land.eps * float((np.diag(land.diffusion) / variances.clip(1e-300)).sum())
    return "next to 0" if value < least else with_error(value, error)


def _landscape_caption(land: Landscape) -> str:
    if land.dim > 2:
        what = "The other variables are integrated out, so a barrier can look lower here than the table has it."
    else:
        what = "V = −ε log p, shifted to a minimum of 0. The lower V is, the likelier the state."
    return what + (" The flux is drawn where it is not negligible." if land.dim > 1 and land.has_drift else "")


def _errors(metrics: Mapping[str, Any]) -> Html:
    rows = [
        [name, *(number(metrics[error + suffix], 2) for error in ("rrmse", "rmae")), metrics["references"][key]]
        for key, (suffix, name) in REFERENCES.items()
        if metrics.get(f"rrmse{suffix}") is not None
    ]
    if not rows:
        return Html()
    meaning = "V's root-mean-square and mean absolute errors, relative to its size. The fit never saw the reference."
    return joined(table(["Reference", "rRMSE", "rMAE", "What it is"], rows, class_="places"), aside(meaning))


def _loading(land: Landscape, command: str) -> Html:
    lines = ["import invdist", "", 'land = invdist.load("landscape.npz")', "print(land.verdict.trusted, land.wells())"]
    lines += ["x = land.sample(1000, seed=0)", "print(land.potential(x))", 'land.plot().savefig("landscape.pdf")']
    if len(land.wells()) > 1 and land.has_drift and (land.graph is not None or Trait.FITTED_DRIFT in land.traits):
        lines.append("print(land.passage_time(0, 1))")
    return joined(
        tag("p", "The result is the file landscape.npz, which was saved beside this page, with its tables as CSV."),
        tag("pre", "\n".join(lines)),
        tag("p", "This command makes it again."),
        tag("pre", command),
    )
