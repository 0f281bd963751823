"""Each variable's marginal beside the simulation or the data, in small panels that reflow with the page."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from invdist.density.marginals import Marginal, draws_of, wrapped
from invdist.landscape.figures.canvas import Array, evaluate
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.notation import number, ticks
from invdist.report.markup import Html, aside, folded, joined, tag
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.simulator import Simulator

MOST_MARGINALS, MOST_UNFOLDED = 60, 8
POINTS, BARS = 240, 48
KERNEL = 4  # In points.
LEFT, RIGHT, TOP, BOTTOM = 46, 14, 8, 20  # A panel's margins, in its own pixels.
WALKERS = 2000  # Chance then moves a well's share by about 0.01. Above four variables there are half as many.
RECORDS, SKIPPED = 16, 6  # The first are too close to the start to say anything.
STEPS_BETWEEN = 12  # About three of the fastest relaxation times.


@dataclass(frozen=True, eq=False)
class ValidationStates:
    states: np.ndarray  # (n, d)
    name: str  # For a legend.
    account: str  # Where they come from, and what agreeing with them shows.


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    marginal: Marginal
    curve: Array  # At the marginal's centres.
    edges: Array
    bars: Array | None  # The validation's histogram.
    beyond: float  # The share of its states that lie off the axis.


def shown_names(land: Landscape) -> list[str]:
    """The variables, and then those that were eliminated and vary. Of many, those that matter most come first."""
    order = land.contrast.ranking if land.dim > MOST_UNFOLDED else range(land.dim)
    return [*(land.names[i] for i in order), *(name for name, row in land.eliminated.items() if row[:-1].any())]


@lru_cache(maxsize=1)  # The figure and the page both ask.
def profiles_of(land: Landscape, names: tuple[str, ...]) -> list[Profile]:
    validation, profiles = validation_states(land), []
    for name in names:
        marginal = land.marginal(name, bins=POINTS)
        if land.dim == 1:  # There is nothing to integrate out.
            slope = marginal.directions[0, 0]
            states = (marginal.centres[0] + marginal.offsets[0])[:, None] / slope
            curve = np.exp(evaluate(land.log_prob, states)) / abs(slope)
        else:
            curve = _without_ripples(marginal) if land.dim > dimensions.QUADRATURE else marginal.density
        (low, high), bars, beyond = marginal.frame[0], None, 0.0
        edges = np.linspace(low, high, BARS + 1)
        if validation is not None:
            values = marginal.project(validation.states)[:, 0]
            if not marginal.periodic[0]:  # States that p misses are what a reader most needs to see.
                ends = np.quantile(values, [0.002, 0.998]).clip(2 * low - high, 2 * high - low)
                edges = np.linspace(min(low, ends[0]), max(high, ends[1]), BARS + 1)
            counts = np.histogram(values, edges)[0]
            bars, beyond = counts / len(values) / np.diff(edges), 1 - counts.sum() / len(values)
        profiles.append(Profile(name, marginal, curve, edges, bars, beyond))
    return profiles


def _without_ripples(marginal: Marginal) -> Array:
    """A sampled marginal is good to a few percent, which on a linear scale a reader would take for features."""
    mode = "wrap" if marginal.periodic[0] else "reflect"
    smooth = gaussian_filter1d(marginal.density, KERNEL, mode=mode)
    return smooth * gaussian_filter1d(marginal.density / smooth.clip(1e-300), KERNEL, mode=mode)  # Restores the peaks.


def marginals_section(land: Landscape) -> Html:
    names, validation = shown_names(land), validation_states(land)
    size = "few" if len(names) <= 2 else "many"
    panels = [
        _panel(profile, profile.name in land.eliminated, *((400, 210) if size == "few" else (230, 130)))
        for profile in profiles_of(land, tuple(names[:MOST_MARGINALS]))
    ]
    legend = [
        tag("span", "fitted p", class_="line"),
        *([tag("span", validation.name, class_="bars")] if validation else []),
    ]
    caption = "The probability density of each variable alone. "
    if land.dim > dimensions.QUADRATURE:
        caption += "The curves are smoothed from weighted samples of p. "
    if len(names) > MOST_MARGINALS:
        caption += f"The first {MOST_MARGINALS} of {len(names)} are shown. "
    first, rest = (
        tag("div", *some, class_=f"panels {size}") for some in (panels[:MOST_UNFOLDED], panels[MOST_UNFOLDED:])
    )
    return joined(
        aside(caption + (validation.account if validation else "")),
        tag("p", *legend, class_="legend"),
        first,
        folded(f"The other {len(panels) - MOST_UNFOLDED} variables", rest if panels[MOST_UNFOLDED:] else Html()),
    )


def _panel(profile: Profile, is_eliminated: bool, width: int, height: int) -> Html:
    low, high = profile.edges[[0, -1]]
    top = 1.05 * max(profile.curve.max(), 0 if profile.bars is None else profile.bars.max()) or 1.0
    floor = height - BOTTOM

    def across(x: Array) -> Array:
        return LEFT + (x - low) / (high - low) * (width - LEFT - RIGHT)

    def up(y: Array) -> Array:
        return floor - y / top * (floor - TOP)

    def points(x: Array, y: Array) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across(x), up(y), strict=True))

    parts = []
    if profile.bars is not None:
        outline = points(profile.edges.repeat(2), np.pad(profile.bars.repeat(2), 1))
        parts.append(tag("polygon", points=outline, class_="bars"))
    parts.append(tag("polyline", points=points(profile.marginal.centres[0], profile.curve), class_="line"))
    axes = f"M{LEFT} {TOP}V{floor}H{width - RIGHT}"
    xs, ys = np.array(ticks(low, high, width // 55)), np.array(ticks(0, top, height // 40))
    for value, x in zip(xs, across(xs), strict=True):
        axes += f"M{x:.1f} {floor}v4"
        parts.append(tag("text", _tick(value), x=x, y=floor + 16, text_anchor="middle"))
    for value, y in zip(ys, up(ys), strict=True):
        axes += f"M{LEFT} {y:.1f}h-4"
        parts.append(tag("text", _tick(value), x=LEFT - 6, y=y + 4, text_anchor="end"))
    applies = {"an angle": profile.marginal.periodic[0], "eliminated": is_eliminated}
    applies[f"{profile.beyond:.0%} of the states lie off the axis"] = profile.beyond > 0.01
    remarks = [remark for remark, holds in applies.items() if holds]
    picture = tag("svg", *parts, tag("path", d=axes, class_="axis"), viewBox=f"0 0 {width} {height}", role="img")
    return tag("figure", picture, tag("figcaption", profile.name + (f" ({'; '.join(remarks)})" if remarks else "")))


def _tick(value: float) -> str:
    return number(value, 6).replace("\u00a0", "")


@lru_cache(maxsize=1)  # The figure and the page both ask.
def validation_states(land: Landscape) -> ValidationStates | None:
    """None if the landscape holds no states and cannot be simulated."""
    if land.validation_states is None:
        # A quasipotential is the limit of small noise, and makes no claim on a simulation at its ε.
        return _short_simulation(land) if land.has_drift and land.mode != "quasipotential" else None
    states = wrapped(land.box, land.validation_states.numpy())
    states = states[np.isfinite(states).all(1)]
    if Trait.CELLS in land.traits:
        account = f"The data are {len(states):,} cells. p is where their velocities lead, and not where they are now."
        return ValidationStates(states, "data", account)
    if Trait.NOISY_DATA not in land.traits:
        account = f"The simulation is {len(states):,} states of a long run of {_model(land)} that the fit did not see."
        return ValidationStates(states, "long simulation", account)
    account = f"The data are {len(states):,} recorded states. "
    if Trait.FITTED_TO_STATES in land.traits:
        return ValidationStates(states, "data", account + "p was fitted to them, so agreement is no independent test.")
    account += "p was fitted to how they move, and need not match where they are unless they have settled."
    return ValidationStates(states, "data", account)


@torch.no_grad()
def _short_simulation(land: Landscape) -> ValidationStates | None:
    support = land.density.support
    region = land.box.including(torch.stack([support.lower, support.upper]))
    # So few steps are over in torch before the compiled simulator has loaded.
    sde = replace(land.sde("A simulation"), region=region, graph=None)
    starts = torch.from_numpy(draws_of(land.density).resampled(WALKERS if land.dim <= 4 else WALKERS // 2))
    simulator = Simulator.around(sde, starts)
    interval = STEPS_BETWEEN * simulator.step
    records = simulator.run(starts, interval, RECORDS, stream(0, "report"))
    whole = records[-1].isfinite().all(1)
    if not whole.any():
        return None
    account = (
        f"The simulation is {len(starts):,} short runs of {_model(land)}, which started from p itself and were "
        f"recorded from t = {number(interval * (SKIPPED + 1), 2)} to {number(interval * RECORDS, 2)}. It shows errors "
        "that relax within that time, and cannot test anything slower, such as the weights of deep wells."
    )
    if not whole.all():
        account += f" {int((~whole).sum())} of the runs were lost, and are left out."
    return ValidationStates(records[SKIPPED:, whole].flatten(0, 1).numpy(), "short simulation from p", account)


def _model(land: Landscape) -> str:
    return "the fitted drift" if Trait.FITTED_DRIFT in land.traits else "the equations"
