"""report.html: one file with no script and no link, which opens anywhere. All text is escaped as it goes in."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from invdist.landscape.drawing.canvas import DEPTH_SHOWN
from invdist.landscape.landscape import Landscape
from invdist.report.details import MOST_MARGINALS
from invdist.report.measures import REFERENCES

MOST_ROWS = 60  # Of wells, and of barriers.
MOST_COORDINATES = 6  # Shown without unfolding.


def report_page(
    title: str, land: Landscape, metrics: Mapping[str, Any], images: Mapping[str, bytes], command: str
) -> str:
    """`images` are PNGs by the names of the run's figures. A part with nothing to show is left out."""

    def figure(name: str, caption: str) -> str:
        if name not in images:
            return ""
        source = f"data:image/png;base64,{base64.b64encode(images[name]).decode()}"
        return f'<figure><img alt="{name}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'

    first = f" The first {MOST_MARGINALS} are shown." if land.dim > MOST_MARGINALS else ""
    sections = " Cross sections through the deepest point." if land.dim > 2 else ""
    parts = {
        "Landscape": figure("landscape", _landscape_caption(land)),
        "Wells and barriers": _wells(land) + _barriers(land),
        "Error bars": figure(
            "error_bars", "From resampling whole trajectories. They cover the data's randomness only."
        ),
        "Marginals": figure("marginals", f"The invariant density of each variable.{first}"),
        "Against the reference": _errors(metrics) + figure("comparison", f"Where V ≤ {DEPTH_SHOWN}ε.{sections}"),
        "Checks": _checks(land),
        "Training": figure("training", "The terms of each stage's loss."),
        "To reproduce": f"<pre>{escape(command)}</pre>",
    }
    subtitle = f"{land.dim} variable{'s' * (land.dim > 1)} · mode {land.mode} · {metrics['solver']} solver"
    body = [
        f'<h1>{escape(title)}</h1><p class="subtitle">{escape(subtitle)} · seed {escape(str(metrics["seed"]))}</p>',
        _verdict(land),
        _headlines(land, metrics),
        _list([*metrics["notes"], *metrics["problems"]]),
        *(f"<h2>{heading}</h2>\n{content}" for heading, content in parts.items() if content),
    ]
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{escape(title)} · invdist</title><style>\n{style}</style>"
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"])


def _verdict(land: Landscape) -> str:
    if land.verdict.trusted:
        passed = f"It passed all {len(land.verdict.checks)} of the checks that need no reference solution."
        return f'<div class="verdict"><strong>Trusted.</strong> {passed}</div>'
    warning = "<strong>Not trusted.</strong> The landscape below may be wrong."
    return f'<div class="verdict untrusted">{warning}{_list(land.verdict.reasons)}</div>'


def _headlines(land: Landscape, metrics: Mapping[str, Any]) -> str:
    facts = {"Noise level ε": f"{land.eps:.4g}", "Wells": str(len(land.wells()))}
    if land.has_drift:
        production = land.entropy_production()
        facts["Entropy production rate"] = f"{production.value:.3g} ± {production.error:.1g}"
    if metrics.get("rrmse") is not None:
        facts["Error (rRMSE)"] = f"{metrics['rrmse']:.2e}"
    facts["Fit"] = f"{metrics['fit_seconds']:.1f} s"
    return f"<dl>{''.join(f'<div><dt>{name}</dt><dd>{value}</dd></div>' for name, value in facts.items())}</dl>"


def _landscape_caption(land: Landscape) -> str:
    if land.dim > 2:
        what = "Two projections, estimated from samples. A barrier can look lower in them than the table has it."
    else:
        what = f"V = −ε log p, shifted to a minimum of 0 and shown up to {DEPTH_SHOWN}ε."
    return what + (" The flux is drawn where it is not negligible." if land.dim > 1 and land.has_drift else "")


def _wells(land: Landscape) -> str:
    wells = land.wells()
    if not wells:
        return "<p>No attracting point or cycle was found.</p>"
    with_intervals = any(well.interval for well in wells)
    header = ["Well", "Kind", "Probability", *["90% interval"] * with_intervals, "V", "V / ε", "Position"]
    rows = []
    for index, well in enumerate(wells[:MOST_ROWS]):
        interval = "{:.3g} to {:.3g}".format(*well.interval) if well.interval else ""
        cells = [str(index), well.kind, f"{well.probability:.3g}", *[interval] * with_intervals]
        rows.append(_row([*cells, *_level(land, well.depth)], _position(land, well.position)))
    return _table(header, rows, len(wells))


def _barriers(land: Landscape) -> str:
    barriers = sorted(land.barriers(), key=lambda barrier: (barrier.source, barrier.height))
    rows = [
        _row([f"{b.source} → {b.target}", *_level(land, b.height)], _position(land, b.position))
        for b in barriers[:MOST_ROWS]
    ]
    return _table(["Barrier", "Height", "Height / ε", "Saddle"], rows, len(barriers))


def _errors(metrics: Mapping[str, Any]) -> str:
    rows = [
        _row([name, *(f"{metrics[error + suffix]:.2e}" for error in ("rrmse", "rmae")), metrics["references"][key]])
        for key, (suffix, name) in REFERENCES.items()
        if metrics.get(f"rrmse{suffix}") is not None
    ]
    return _table(["Reference", "rRMSE", "rMAE", "What it is"], rows)


def _checks(land: Landscape) -> str:
    rows = []
    for check in land.verdict.checks:
        outcome = "passed" if check.passed else f"Failed. {check.advice}"
        row = _row([check.name, f"{check.value:.3g}", f"{check.limit:.3g}", outcome])
        rows.append(row if check.passed else row.replace("<tr>", '<tr class="failed">', 1))
    return _table(["Check", "Value", "Limit", "Outcome"], rows)


def _level(land: Landscape, value: float) -> list[str]:
    return [f"{round(value / land.eps, 3) * land.eps + 0:.4g}", f"{round(value / land.eps, 2) + 0:.2f}"]


def _position(land: Landscape, point: Any) -> str:
    """As HTML, with rounding errors shown as the zeros that they are."""
    values = np.where(np.abs(point) < 1e-6 * land.box.widths.numpy(), 0, point)
    terms = [escape(f"{name}\u00a0=\u00a0{value:.4g}") for name, value in zip(land.names, values, strict=True)]
    if len(terms) <= MOST_COORDINATES:
        return ", ".join(terms)
    return f"<details><summary>{', '.join(terms[:4])}, …</summary>{', '.join(terms[4:])}</details>"


def _row(cells: Iterable[str], last_html: str | None = None) -> str:
    contents = [*map(escape, cells), *([last_html] if last_html else [])]
    return f"<tr>{''.join(f'<td>{content}</td>' for content in contents)}</tr>"


def _table(header: Sequence[str], rows: Sequence[str], total: int = 0) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{name}</th>" for name in header)
    rest = f'<p class="aside">And {total - len(rows)} more, in the saved landscape.</p>' if total > len(rows) else ""
    return f'<div class="scroll"><table><tr>{head}</tr>{"".join(rows)}</table></div>{rest}'


def _list(sentences: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in sentences)}</ul>" if sentences else ""
