"""The verdict and its checks, in plain sentences."""

import math

from invdist.checks import Check, Verdict
from invdist.landscape.landscape import Landscape
from invdist.notation import number
from invdist.report.markup import Html, aside, bullets, joined, tag

# What each check measures. One that is not listed is shown by its name alone.
MEANINGS = {
    "error implied by the residual": "The relative error in V that follows from how far it misses its equation",
    "probability entering through the edge": "The share of paths that arrive from beyond the states V was solved on",
    "probability beyond the edge": "The share of simulated states that lie beyond those V was solved on",
    "density on an edge that no path reached": "The density, beside its peak, on a side that no path came near",
    "attractors beyond the edge": "The number of attractors that lie beyond the states V was solved on",
    "disagreement with simulation": "How far simulation moves the averages of draws from p, in standard deviations,",
    "imbalance of the basins": "The net flow out of a basin, as a share of the flow one way,",
    "probability caught at a wall": "The probability in a thin layer at a wall without noise, against the bulk's,",
    "standard error of log Z": "The relative error of sampling in the constant that normalises p",
    "distance from a long simulation": "The share of p that lies elsewhere than a long simulation, in the worst pair "
    "of variables,",
    "distance from it in the levels of V": "The share of p that lies at other heights of V than that simulation",
    "scatter of that simulation": "The share of that simulation's histogram that chance alone moves",
    "the simulation's memory of its start": "How much the simulation still remembers of where it started",
    "standard error of the wells' probabilities": "The error with which simulation weighed the wells",
    "share of the paths that were lost": "The share of simulated paths that ran off or met an undefined drift",
    "depth of a hole that no path reached": "How far V sinks below the bulk's level, in ε, where no path went",
    "jump in the drift": "The largest jump of the drift within the domain, against its usual size,",
    "jump in the noise": "The largest jump of the noise within the domain, against its usual size,",
    "share of the landscape at the data's edge": "The share of the landscape that lies where the trajectories end",
    "error of the drift": "The relative error of the fitted drift against the true one",
    "held-out error of the drift": "The fitted drift's relative error on data that it was not fitted to",
    "trajectories": "The number of recorded trajectories",
    "unvisited share of the landscape": "The share of the landscape that no trajectory came near",
    "unvisited share of the domain": "The share of the given domain that no trajectory came near",
    "scatter of V between resamples": "How much V changes, for its size, when the data are resampled,",
    "noise depends on the state": "How much the noise varies from place to place, beyond what was fitted,",
    "measurement noise": "The noise of measurement, against the system's own over one step,",
    "memory in the noise": "The correlation between the noise of one step and that of later ones",
    "jumps": "The share of the noise's variance that comes from outlying steps",
    "time step too coarse": "The time between rows, in relaxation times,",
    "mismatch of the given noise": "The relative difference between the given noise and the data's",
    "disagreement of p with the data": "The share of p that lies elsewhere than the data",
    "drift of the data": "The share of the histogram that moves between the recording's first and second halves",
    "scatter of p between blocks of time": "The share of the data's histogram that chance alone moves",
    "correlation time over the recording's length": "The share of the recording that it takes to forget a state",
    "share of the variance between runs": "The share of the variance that lies between runs, and not within them,",
    "signs of a bias in the file": "The number of signs in the file that the run was biased",
    "jitter between rows": "The share of a well's width that is jitter, gone by the next row,",
    "disagreement of the motion with the data": "The log of the ratio between how far the fitted system and the data "
    "spread in about a correlation time",
}
LOWER_LIMITS = {"trajectories"}
PARTS = {"density": "The density: p, V and the wells", "dynamics": "The dynamics: drift, flux and passage times"}


def verdict_box(land: Landscape) -> Html:
    """One statement, or one for each part where the dynamics were checked apart."""
    verdict = land.verdict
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
        text = "The drift, the flux and the passage times may be wrong."
        return joined(density, box("untrusted", "The dynamics are not trusted.", text, failed["dynamics"]))
    text = f"The drift, the flux and the passage times passed all {passed('dynamics')} of theirs."
    return joined(density, box("trusted", "The dynamics are trusted.", text, []))


def reach(verdict: Verdict) -> str:
    """How deep the verdict vouches."""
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
    is_floor = check.name in LOWER_LIMITS or (not math.isnan(check.value) and below != check.passed)
    digits = next((n for n in (2, 3, 4) if number(check.value, n) != number(check.limit, n)), 2)
    if not math.isfinite(check.value):
        value = "could not be measured"
    elif 0 < abs(check.value) < 1e-3 * check.limit:
        value = "is next to 0"
    else:
        value = f"is {number(check.value, 9 if float(check.value).is_integer() else digits)}"
    rule = f"{'at least' if is_floor else 'at most'} {number(check.limit, max(digits, 3))}"
    return f"{MEANINGS.get(check.name, 'Its value')} {value}. To pass, it must be {rule}."


def _item(check: Check) -> Html:
    outcome = "passed" if check.passed else "failed"
    text = sentence(check) + ("" if check.passed else f" {check.advice}")
    return tag("li", tag("span", outcome), tag("div", tag("b", f"{_title(check)}. "), text), class_=outcome)


def _title(check: Check) -> str:
    return check.name[:1].upper() + check.name[1:]


def _part(check: Check) -> str:
    return "density" if check.part == "density" else "dynamics"
