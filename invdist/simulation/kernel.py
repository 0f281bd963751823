"""The compiled steps of the SDE: those of `steps.py`, with the rules of `step_control.py`, for blocks of walkers.

Arrays are (rows, LANES). Every walker has its own clock and its own random stream, so its path does not depend on
which others share its block or its thread.
"""

import math
from typing import NamedTuple

import numpy as np

from invdist.compiling import compiled
from invdist.simulation.elementary import next_bits, normal_pair
from invdist.simulation.interpreter import LANES, evaluate
from invdist.simulation.step_control import GROWTH, SHORTEST, STRIDE

CONSTANT, ITO, STRATONOVICH = range(3)
_BOUNCES = 8  # In a corner, one reflection can lead to another.


class Equations(NamedTuple):
    codes: np.ndarray  # These three are a `Tape`'s, whose outputs are f and then any entries of σ that vary.
    numbers: np.ndarray
    outputs: np.ndarray
    registers: int
    kind: int
    entries: np.ndarray  # (k, 2): the row and column of each nonzero entry of σ.
    sigma: np.ndarray  # (k,): their values, if constant.
    columns: int
    eps: float
    lower: np.ndarray  # The walls, or infinity.
    upper: np.ndarray
    cuts: np.ndarray  # See `Box`.
    reach: np.ndarray  # 1 where a step may grow with the distance from the centre, and 0 on a circle.


@compiled
def advance(
    model: Equations,
    starts: np.ndarray,
    streams: np.ndarray,
    longest: float,
    turn: float,
    centre: np.ndarray,
    scale: np.ndarray,
    interval: float,
    records: np.ndarray,
    first: int,
    last: int,
    stop: np.ndarray,
    most_steps: int,
    summed: np.ndarray,
) -> int:
    """Fill `records[:, first:last]`, of (count, n, d), with states `interval` apart. Returns the steps taken.

    Another thread can end it early, by setting `stop[0]`. Unless `summed` is empty, the noise that moved each walker
    in each interval is added to it.
    """
    dim, count, entries = starts.shape[1], len(records), len(model.entries)
    r, normals = np.zeros((model.registers, LANES)), np.zeros((model.columns + 1, LANES))
    x, slope, kick = np.zeros((dim, LANES)), np.zeros((dim, LANES)), np.zeros((dim, LANES))
    sigma = np.zeros((entries, LANES))
    for k in range(len(model.sigma)):
        sigma[k] = model.sigma[k]
    h, allowed, left, root = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    moved, changed, state = np.zeros(LANES), np.zeros(LANES), np.zeros((3, LANES), np.uint64)
    taken, total, inverse = np.zeros(LANES, np.int64), 0, 1 / scale
    lead = 0.5 if model.kind == ITO else 1.0  # The share of the step at which the second stage stands.
    for block in range(first, last, LANES):
        active = min(LANES, last - block)
        for i in range(len(h)):
            walker = block + min(i, active - 1)
            for j in range(dim):  # A slice would cost as much as a step.
                r[j, i] = starts[walker, j]
            state[0, i], state[1, i] = streams[walker, 0], streams[walker, 1]
            allowed[i], left[i], taken[i] = longest, interval if i < active else 0.0, 0 if i < active else count
        for step in range(most_steps):
            evaluate(model.codes, model.numbers, r)
            copy_outputs(model, r, x, slope, sigma)
            if step == 0:
                _probe(model, r, x, slope, scale, inverse, turn, allowed, moved, changed)
            _choose_steps(model, x, slope, centre, scale, turn, longest, allowed, left, h, moved)
            for i in range(len(h)):
                root[i] = math.sqrt(2 * model.eps * lead * h[i])
            draw(state, normals, model.columns)
            kicks(model, sigma, normals, root, kick)
            for j in range(dim):
                for i in range(len(h)):
                    r[j, i] = x[j, i] + lead * h[i] * slope[j, i] + kick[j, i]
            confine(model, r, sigma)
            evaluate(model.codes, model.numbers, r)
            _limit(model, r, x, slope, inverse, turn, allowed, moved, changed)
            if len(summed) and model.kind == ITO:  # Its second stage adds a kick of its own; the others redo the first.
                _add_kicks(kick, taken, summed, block)
            _second_stage(model, r, x, slope, kick, sigma, state, normals, root, h)
            if len(summed):
                _add_kicks(kick, taken, summed, block)
            confine(model, r, sigma)
            total += active
            active -= record(r, h, interval, left, taken, records, block)
            if not active or stop[0]:
                break
        for i in range(min(LANES, last - block)):
            if taken[i] < count:
                records[taken[i] :, block + i] = np.nan
    return total


@compiled
def record(
    r: np.ndarray, h: np.ndarray, interval: float, left: np.ndarray, taken: np.ndarray, records: np.ndarray, block: int
) -> int:
    """Move the clocks on by h, and write down the walkers that are due. Returns how many have now finished."""
    count, due, finished = len(records), False, 0
    for i in range(len(h)):
        left[i] -= h[i]
        due |= (taken[i] < count) & (not left[i] > 1e-9 * interval)
    for i in range(len(h) if due else 0):
        if taken[i] < count and not left[i] > 1e-9 * interval:
            for j in range(records.shape[2]):
                records[taken[i], block + i, j] = r[j, i]
            taken[i] += 1
            finished += taken[i] == count
            left[i] = interval if taken[i] < count else 0.0
    return finished


@compiled
def _add_kicks(kick: np.ndarray, taken: np.ndarray, summed: np.ndarray, block: int) -> None:
    for i in range(len(taken)):
        for j in range(len(kick) if taken[i] < len(summed) else 0):
            summed[taken[i], block + i, j] += kick[j, i]


@compiled
def copy_outputs(model: Equations, r: np.ndarray, x: np.ndarray, slope: np.ndarray, sigma: np.ndarray) -> None:
    dim = len(x)
    for j in range(dim):
        out = model.outputs[j]
        for i in range(r.shape[1]):
            x[j, i] = r[j, i]
        for i in range(r.shape[1]):
            slope[j, i] = r[out, i]
    for k in range(len(model.outputs) - dim):
        out = model.outputs[dim + k]
        for i in range(r.shape[1]):
            sigma[k, i] = r[out, i]


@compiled
def _probe(
    model: Equations,
    r: np.ndarray,
    x: np.ndarray,
    slope: np.ndarray,
    scale: np.ndarray,
    inverse: np.ndarray,
    turn: float,
    allowed: np.ndarray,
    moved: np.ndarray,
    changed: np.ndarray,
) -> None:
    """The first step has none before it to tell the stiffness, so a small nudge does."""
    for j in range(len(x)):
        for i in range(r.shape[1]):
            r[j, i] = x[j, i] + 1e-6 * scale[j]
    evaluate(model.codes, model.numbers, r)
    _limit(model, r, x, slope, inverse, turn, allowed, moved, changed)


@compiled
def _choose_steps(
    model: Equations,
    x: np.ndarray,
    slope: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    turn: float,
    longest: float,
    allowed: np.ndarray,
    left: np.ndarray,
    h: np.ndarray,
    speed: np.ndarray,
) -> None:
    speed[:] = 1e-300
    for j in range(len(x)):
        unit, middle, reach = scale[j], centre[j], model.reach[j]
        for i in range(x.shape[1]):
            relative = abs(slope[j, i]) / (unit + reach * abs(x[j, i] - middle))
            speed[i] = relative if relative > speed[i] else speed[i]
    for i in range(x.shape[1]):
        allowed[i] = max(min(allowed[i], longest, STRIDE * turn / speed[i]), SHORTEST * longest)
        h[i] = left[i] / max(np.ceil(left[i] / allowed[i] - 1e-6), 1.0)  # Even steps up to the next record.


@compiled
def _limit(
    model: Equations,
    r: np.ndarray,
    x: np.ndarray,
    slope: np.ndarray,
    inverse: np.ndarray,
    turn: float,
    allowed: np.ndarray,
    moved: np.ndarray,
    changed: np.ndarray,
) -> None:
    """Bound the next step by how fast the drift changed between x and the state in the registers."""
    moved[:], changed[:] = 0.0, 0.0
    for j in range(len(x)):
        out, unit = model.outputs[j], inverse[j]
        for i in range(r.shape[1]):
            moved[i] += ((r[j, i] - x[j, i]) * unit) ** 2
        for i in range(r.shape[1]):
            changed[i] += ((r[out, i] - slope[j, i]) * unit) ** 2
    for i in range(r.shape[1]):
        stable = turn * math.sqrt(moved[i] / changed[i])
        allowed[i] = stable if stable < GROWTH * allowed[i] else GROWTH * allowed[i]


@compiled
def draw(state: np.ndarray, normals: np.ndarray, columns: int) -> None:
    """`state` has two rows for the generators, and one for their output."""
    halves = state[2].view(np.int32)
    for k in range(0, columns, 2):
        for i in range(state.shape[1]):
            state[2, i], state[0, i], state[1, i] = next_bits(state[0, i], state[1, i])
        for i in range(state.shape[1]):
            normals[k, i], normals[k + 1, i] = normal_pair(halves[2 * i], halves[2 * i + 1])


@compiled
def kicks(model: Equations, sigma: np.ndarray, normals: np.ndarray, root: np.ndarray, kick: np.ndarray) -> None:
    kick[:] = 0.0
    for k in range(len(model.entries)):
        row, column = model.entries[k, 0], model.entries[k, 1]
        for i in range(kick.shape[1]):
            kick[row, i] += root[i] * sigma[k, i] * normals[column, i]


@compiled
def _second_stage(
    model: Equations,
    r: np.ndarray,
    x: np.ndarray,
    slope: np.ndarray,
    kick: np.ndarray,
    sigma: np.ndarray,
    state: np.ndarray,
    normals: np.ndarray,
    root: np.ndarray,
    h: np.ndarray,
) -> None:
    """From the first stage's state and values in the registers, to the end of the step in them."""
    dim = len(x)
    for k in range(len(model.outputs) - dim):
        out = model.outputs[dim + k]
        if model.kind == ITO:
            for i in range(r.shape[1]):
                size = math.sqrt(max(2 * r[out, i] ** 2 - sigma[k, i] ** 2, 0.0))
                sigma[k, i] = size if r[out, i] >= 0 else -size
        else:
            for i in range(r.shape[1]):
                sigma[k, i] = (sigma[k, i] + r[out, i]) / 2
    if model.kind == ITO:
        draw(state, normals, model.columns)
    if model.kind != CONSTANT:
        kicks(model, sigma, normals, root, kick)
    for j in range(dim):
        out = model.outputs[j]
        if model.kind == ITO:
            for i in range(r.shape[1]):
                x[j, i] = r[j, i] + h[i] * (r[out, i] - slope[j, i] / 2) + kick[j, i]
        else:
            for i in range(r.shape[1]):
                x[j, i] += h[i] / 2 * (slope[j, i] + r[out, i]) + kick[j, i]
    for j in range(dim):  # Only now, since a drift may be one of the variables.
        for i in range(r.shape[1]):
            r[j, i] = x[j, i]


@compiled
def confine(model: Equations, r: np.ndarray, sigma: np.ndarray) -> None:
    """Mirror the walkers that are behind a wall along D n."""
    dim = len(model.lower)
    uncorrelated = len(model.entries) == model.columns  # Then D n is n.
    crossed = False
    for j in range(dim):
        lower, upper = model.lower[j], model.upper[j]
        if lower == -np.inf and upper == np.inf:
            continue
        if uncorrelated:
            for i in range(r.shape[1]):
                value = 2 * lower - r[j, i] if r[j, i] < lower else r[j, i]
                value = 2 * upper - value if value > upper else value
                r[j, i] = lower if value < lower else value
        else:
            for i in range(r.shape[1]):
                crossed |= (r[j, i] < lower) | (r[j, i] > upper)
    if crossed or len(model.cuts):
        _bounce(model, r, sigma)


@compiled
def _bounce(model: Equations, r: np.ndarray, sigma: np.ndarray) -> None:
    """The general case, which few walkers need at any one step."""
    dim = len(model.lower)
    work = np.zeros((4, max(dim, model.columns, LANES)))
    normal, along, pulled, slack = work[0], work[1], work[2], work[3]
    for bounce in range(_BOUNCES):
        clear = True
        for wall in range(dim + len(model.cuts)):
            normal[:dim] = 0.0
            if wall < dim:
                normal[wall], lower, upper = 1.0, model.lower[wall], model.upper[wall]
                for i in range(r.shape[1]):
                    slack[i] = r[wall, i]
            else:
                lower, upper, slack[:LANES] = -model.cuts[wall - dim, dim], np.inf, 0.0
                for j in range(dim):
                    normal[j] = weight = model.cuts[wall - dim, j]
                    for i in range(r.shape[1]):
                        slack[i] += weight * r[j, i]
            for i in range(r.shape[1]):
                if slack[i] < lower or slack[i] > upper:
                    clear, depth = False, (lower if slack[i] < lower else upper) - slack[i]
                    # The later bounces go straight back, which always ends inside a convex corner.
                    _conormal(model, sigma, i, normal, pulled, along, bounce >= _BOUNCES // 2)
                    for j in range(dim):
                        r[j, i] += 2 * depth * along[j]
        if clear:
            return
    for j in range(dim):
        for i in range(r.shape[1]):
            r[j, i] = min(max(r[j, i], model.lower[j]), model.upper[j])


@compiled
def _conormal(
    model: Equations, sigma: np.ndarray, i: int, normal: np.ndarray, pulled: np.ndarray, along: np.ndarray, plain: bool
) -> None:
    """D n / n·D n into `along`; or n / n·n if `plain`, or if no noise crosses the wall."""
    dim = len(model.lower)
    pulled[: model.columns], along[:dim] = 0.0, 0.0
    for k in range(0 if plain else len(model.entries)):
        pulled[model.entries[k, 1]] += sigma[k, i] * normal[model.entries[k, 0]]
    for k in range(0 if plain else len(model.entries)):
        along[model.entries[k, 0]] += sigma[k, i] * pulled[model.entries[k, 1]]
    size = length = 0.0
    for j in range(dim):
        size, length = size + along[j] * normal[j], length + normal[j] ** 2
    for j in range(dim):
        along[j] = along[j] / size if size > 1e-200 else normal[j] / length
