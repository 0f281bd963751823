"""The verdict and its checks, in plain sentences."""

import math

from invdist.checks import Check, Verdict
from invdist.landscape.landscape import Landscape
from invdist.notation import number
from invdist.report.markup import Html, aside, bullets, folded, joined, tag

MOST_CAVEATS = 2  # Shown without unfolding.
PARTS = {"density": "The density: p, V and the wells", "dynamics": "The dynamics: drift, flux and passage times"}


def verdict_box(land: Landscape) -> Html:
    """The outcome of the checks, and the warnings about the model."""
    warnings = [
        tag("div", tag("strong", "Warning."), " ", text, class_="verdict doubtful") for text in land.verdict.warnings
    ]
    return joined(_outcome(land.verdict), *warnings)


def _outcome(verdict: Verdict) -> Html:
    """One statement, or one for each part where the dynamics were checked apart."""
    failed = {part: [c for c in verdict.checks if not c.passed and _part(c) == part] for part in PARTS}

    def box(kind: str, headline: str, text: str, checks: list[Check]) -> Html:
        reasons = bullets([f"{_title(check)}. {check.advice}" for check in checks])
        return tag("div", tag("strong", headline), " ", text, reasons, class_=f"verdict {kind}")

    def passed(part: str) -> int:
        return sum(_part(check) == part for check in verdict.checks)

    if not verdict.density_trusted:
        return box("untrusted", "Not trusted.", "The landscape below may be wrong.", sum(failed.values(), []))
    if not passed("dynamics"):
        text = f"It passed all {len(verdict.checks)} of the checks that need no reference solution. {reach(verdict)}"
        return box("trusted", "Trusted.", text, [])
    text = f"p, V and the wells passed all {passed('density')} of their checks. {reach(verdict)}"
    density = box("trusted", "The density is trusted.", text, [])
    if failed["dynamics"]:
        text = "The drift, the flux and any passage times that were not counted in the data may be wrong."
        return joined(density, box("untrusted", "The dynamics are not trusted.", text, failed["dynamics"]))
    text = f"The drift, the flux and the passage times passed all {passed('dynamics')} of theirs."
    return joined(density, box("trusted", "The dynamics are trusted.", text, []))


def doubtful_rates_box(land: Landscape, caveats: list[str]) -> Html:
    """For the caveats of the passage times. Those that repeat a failed check are in the verdict's box already."""
    own = [caveat for caveat in caveats if not any(name in caveat for name in land.verdict.failed)]
    if not own:
        return Html()
    listed = joined(bullets(own[:MOST_CAVEATS]), folded("More reasons", bullets(own[MOST_CAVEATS:])))
    return tag("div", tag("strong", "Some passage times are in doubt."), listed, class_="verdict doubtful")


def reach(verdict: Verdict) -> str:
    """Up to what height of V the verdict holds."""
    if not math.isfinite(verdict.depth):
        return ""
    if verdict.depth <= 0:
        return "The checks speak for where the probability lies, and for no particular height of V."
    return (
        f"The checks speak for V up to {number(verdict.depth)}ε above its minimum, where p is "
        f"{number(math.exp(-verdict.depth), 1)} of its peak. Higher up, V is an extrapolation."
    )


def checks_section(land: Landscape) -> Html:
    groups = {part: [check for check in land.verdict.checks if _part(check) == part] for part in PARTS}
    parts = []
    for part, checks in groups.items():
        if checks:
            parts += [tag("h3", PARTS[part])] * bool(groups["dynamics"])
            parts.append(tag("ul", *map(_item, checks), class_="checks"))
    limits = "The checks cannot see a well that nothing found, nor whether the model is right for the real system."
    return joined(*parts, aside(limits)) if parts else Html()


def sentence(check: Check) -> str:
    """What was measured, and the side of the limit that passes."""
    below = check.value <= check.limit
    is_floor = check.is_floor or (not math.isnan(check.value) and below != check.passed)
    digits = next((n for n in (2, 3, 4) if number(check.value, n) != number(check.limit, n)), 2)
    if not math.isfinite(check.value):
        value = "could not be measured"
    elif 0 < abs(check.value) < 1e-3 * check.limit:
        value = "is next to 0"
    else:
        value = f"is {number(check.value, 9 if float(check.value).is_integer() else digits)}"
    rule = f"{'at least' if is_floor else 'at most'} {number(check.limit, max(digits, 3))}"
    return f"{check.meaning or 'Its value'} {value}. To pass, it must be {rule}."


def _item(check: Check) -> Html:
    outcome = "passed" if check.passed else "failed"
    text = sentence(check) + ("" if check.passed else f" {check.advice}")
    return tag("li", tag("span", outcome), tag("div", tag("b", f"{_title(check)}. "), text), class_=outcome)


def _title(check: Check) -> str:
    return check.name[:1].upper() + check.name[1:]


def _part(check: Check) -> str:
    return "density" if check.part == "density" else "dynamics"
