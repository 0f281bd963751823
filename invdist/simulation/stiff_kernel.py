"""Compiled steps that need not resolve the drift's fastest rate: the linearly implicit trapezoidal rule,

    (I − hJ/2) Δx = h f(x) + sqrt(2εh) σ(x) ξ.

For a linear drift it keeps the stationary covariance exactly, at any h. Two additions make it serve for the rest:

- A mode that is far too fast for h only changes its sign. So each long step is followed by ever shorter ones, down to
  the fastest rate, and one of them renews it.
- J is taken at an anchor, the implicit half step from x, where the fast modes are at rest. Taken at x, it would turn
  round the mean effect of their fluctuations on the slow ones.

Arrays are laid out as in `kernel.py`.
"""

import math

import numpy as np

from invdist.compiling import compiled
from invdist.simulation.interpreter import LANES, evaluate
from invdist.simulation.kernel import Equations, confine, copy_outputs, draw, kicks, record
from invdist.simulation.step_control import SHORTENING, SHORTEST

TOLERANCE = 0.01  # Times `turn` squared: what J may miss of a noise-free step, in units of a variable's size.
LEAST_PIVOT = 0.8  # A mode that grows must be resolved, and it shows as a pivot below 1.
GROWTH = 4.0  # Of the step, from one cycle to the next.
FAR = 8.0  # In scales: twice what a fast variable's own fluctuation reaches.
NUDGE = 1e-7  # Of the finite differences, in units of a variable's size.


@compiled
def advance(
    model: Equations,
    starts: np.ndarray,
    streams: np.ndarray,
    longest: float,
    turn: float,
    levels: int,
    scale: np.ndarray,
    interval: float,
    records: np.ndarray,
    first: int,
    last: int,
    stop: np.ndarray,
    most_steps: int,
) -> int:
    """As `kernel.advance`. A step is a cycle of `levels` steps, each `SHORTENING` times shorter than the last."""
    dim, count = starts.shape[1], len(records)
    r, normals = np.zeros((model.registers, LANES)), np.zeros((model.columns + 1, LANES))
    rows, lanes = np.zeros((7, dim, LANES)), np.zeros((6, LANES))
    x, slope, move, anchor, at_anchor, size, spare = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6]
    span, h, allowed, left, root, error = lanes[0], lanes[1], lanes[2], lanes[3], lanes[4], lanes[5]
    slopes, lu = np.zeros((dim, dim, LANES)), np.zeros((dim, dim, LANES))
    sigma = np.zeros((len(model.entries), LANES))
    for k in range(len(model.sigma)):
        sigma[k] = model.sigma[k]
    state, taken, total = np.zeros((3, LANES), np.uint64), np.zeros(LANES, np.int64), 0
    shares = SHORTENING ** -np.arange(float(levels))
    shares /= shares.sum()
    for block in range(first, last, LANES):
        active = min(LANES, last - block)
        for i in range(LANES):
            walker = block + min(i, active - 1)
            r[:dim, i], state[:2, i] = starts[walker], streams[walker]
            left[i], taken[i] = interval if i < active else 0.0, 0 if i < active else count
        _linearise(model, r, scale, anchor, at_anchor, size, slopes)
        h[:], move[:], allowed[:] = longest, 0.0, longest
        _factor(slopes, h, lu)
        _moved(spare, anchor, at_anchor, 1.0, h, lu, move)
        for j in range(dim):  # A start far off the slow manifold would be thrown as far to its other side.
            for i in range(len(h)):
                if not (model.lower[j] <= spare[j, i] <= model.upper[j] and abs(move[j, i]) < FAR * scale[j]):
                    allowed[i] = longest * shares[-1]
        for _ in range(most_steps):
            for i in range(len(h)):
                span[i] = left[i] / max(np.ceil(left[i] / allowed[i] - 1e-6), 1.0)
            for level in range(levels):
                evaluate(model.codes, model.numbers, r)
                copy_outputs(model, r, x, slope, sigma)
                for i in range(len(h)):
                    h[i] = shares[level] * span[i]
                _factor(slopes, h, lu)
                move[:] = 0.0
                _moved(r, x, slope, 0.5, h, lu, move)
                confine(model, r, sigma)
                _linearise(model, r, scale, anchor, at_anchor, size, slopes)
                _factor(slopes, h, lu)
                if level == 0:  # Judged before the noise is drawn, so that refusing a step favours no outcome.
                    _error(model, r, sigma, anchor, at_anchor, size, slopes, h, lu, move, spare, error)
                    _adapt(x, error, TOLERANCE * turn**2, longest, span, h, allowed)
                for i in range(len(h)):
                    root[i] = math.sqrt(2 * model.eps * h[i])
                draw(state, normals, model.columns)
                kicks(model, sigma, normals, root, move)
                _moved(r, x, slope, 1.0, h, lu, move)
                confine(model, r, sigma)
            total += active
            active -= record(r, span, interval, left, taken, records, block)
            if not active or stop[0]:
                break
        for i in range(min(LANES, last - block)):
            records[taken[i] :, block + i] = np.nan
    return total


@compiled
def _linearise(
    model: Equations,
    r: np.ndarray,
    scale: np.ndarray,
    anchor: np.ndarray,
    at_anchor: np.ndarray,
    size: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """f and J at the state in the registers. A variable's size is its scale, or less close to a wall."""
    dim, lanes = anchor.shape
    evaluate(model.codes, model.numbers, r)
    for j in range(dim):
        out, lower, upper, unit = model.outputs[j], model.lower[j], model.upper[j], scale[j]
        for i in range(lanes):
            anchor[j, i] = r[j, i]
        for i in range(lanes):
            at_anchor[j, i] = r[out, i]
        for i in range(lanes):
            size[j, i] = min(unit, 0.01 * unit + min(r[j, i] - lower, upper - r[j, i]))
    for k in range(dim):
        for i in range(lanes):
            r[k, i] = anchor[k, i] + NUDGE * (size[k, i] + abs(anchor[k, i]))
        evaluate(model.codes, model.numbers, r)
        for j in range(dim):
            out = model.outputs[j]
            for i in range(lanes):
                value = (r[out, i] - at_anchor[j, i]) / (r[k, i] - anchor[k, i])
                slopes[j, k, i] = value if abs(value) < np.inf else 0.0
        for i in range(lanes):
            r[k, i] = anchor[k, i]


@compiled
def _error(
    model: Equations,
    r: np.ndarray,
    sigma: np.ndarray,
    anchor: np.ndarray,
    at_anchor: np.ndarray,
    size: np.ndarray,
    slopes: np.ndarray,
    h: np.ndarray,
    lu: np.ndarray,
    move: np.ndarray,
    missed: np.ndarray,
    error: np.ndarray,
) -> None:
    """How far the drift's curvature would shift the noise-free half step on from the anchor."""
    dim, lanes = anchor.shape
    move[:] = 0.0
    _moved(r, anchor, at_anchor, 0.5, h, lu, move)
    confine(model, r, sigma)
    evaluate(model.codes, model.numbers, r)
    for j in range(dim):
        out = model.outputs[j]
        for i in range(lanes):
            missed[j, i] = h[i] * (r[out, i] - at_anchor[j, i])
        for k in range(dim):
            for i in range(lanes):
                missed[j, i] -= h[i] * slopes[j, k, i] * (r[k, i] - anchor[k, i])
    _solve(lu, missed)
    error[:] = 0.0
    for j in range(dim):
        for i in range(lanes):
            error[i] += (missed[j, i] / size[j, i]) ** 2 if lu[j, j, i] > LEAST_PIVOT else np.inf


@compiled
def _adapt(
    x: np.ndarray,
    error: np.ndarray,
    tolerance: float,
    longest: float,
    span: np.ndarray,
    h: np.ndarray,
    allowed: np.ndarray,
) -> None:
    """Choose the next step from the squared error. A walker whose step is refused waits out this cycle."""
    for i in range(len(h)):
        ratio = math.sqrt(error[i]) / tolerance
        factor = min(0.7 / math.sqrt(ratio + 1e-9), GROWTH) if ratio < 2 else 0.4
        if not ratio < 2 and span[i] > SHORTEST * longest and math.isfinite(x[0, i]):
            allowed[i], span[i], h[i] = factor * span[i], 0.0, 0.0
        else:
            allowed[i] = min(max(factor * span[i], min(factor, 1.0) * allowed[i], SHORTEST * longest), longest)


@compiled
def _moved(
    r: np.ndarray, x: np.ndarray, slope: np.ndarray, share: float, h: np.ndarray, lu: np.ndarray, kick: np.ndarray
) -> None:
    """x + (I − hJ/2)⁻¹ (share × h × slope + kick), into the registers. `kick` is overwritten."""
    for j in range(len(x)):
        for i in range(len(h)):
            kick[j, i] += share * h[i] * slope[j, i]
    _solve(lu, kick)
    for j in range(len(x)):
        for i in range(len(h)):
            r[j, i] = x[j, i] + (kick[j, i] if h[i] > 0 else 0.0)


@compiled
def _factor(slopes: np.ndarray, h: np.ndarray, lu: np.ndarray) -> None:
    """I − hJ/2 = LU. Pivoting would differ between the lanes; a step with a small pivot is refused instead."""
    dim = len(slopes)
    for j in range(dim):
        for k in range(dim):
            for i in range(len(h)):
                lu[j, k, i] = (j == k) - h[i] / 2 * slopes[j, k, i]
    for pivot in range(dim):
        for j in range(pivot + 1, dim):
            for i in range(len(h)):
                lu[j, pivot, i] /= lu[pivot, pivot, i]
            for k in range(pivot + 1, dim):
                for i in range(len(h)):
                    lu[j, k, i] -= lu[j, pivot, i] * lu[pivot, k, i]


@compiled
def _solve(lu: np.ndarray, b: np.ndarray) -> None:
    dim, lanes = b.shape
    for j in range(dim):
        for k in range(j):
            for i in range(lanes):
                b[j, i] -= lu[j, k, i] * b[k, i]
    for j in range(dim - 1, -1, -1):
        for k in range(j + 1, dim):
            for i in range(lanes):
                b[j, i] -= lu[j, k, i] * b[k, i]
        for i in range(lanes):
            b[j, i] /= lu[j, j, i]
