"""The steps of `Flow.follow`, compiled for a drift that is written as equations. Arrays are (rows, LANES)."""

from typing import NamedTuple

import numpy as np

from invdist.box import CORNER_PASSES
from invdist.compiling import compiled
from invdist.simulation.interpreter import LANES, evaluate

STAGES = np.array([[1 / 2, 0, 0], [0, 3 / 4, 0], [2 / 9, 1 / 3, 4 / 9]])  # Bogacki and Shampine's,
MISS = np.array([-5, 6, 8, -9]) / 72  # and their estimate of the error.


class Field(NamedTuple):
    codes: np.ndarray  # These four are a `Tape`'s.
    numbers: np.ndarray
    outputs: np.ndarray
    registers: int
    lower: np.ndarray  # The walls, or infinity.
    upper: np.ndarray
    cuts: np.ndarray
    reach: float  # The time over which a state is stopped before a wall; 0 if there are none.
    centre: np.ndarray
    widths: np.ndarray
    turns: np.ndarray  # The longest step of each angle, and infinity for the other variables.


@compiled
def follow(
    field: Field, starts: np.ndarray, steps: int, kept: int, tolerance: float, rate: float, far: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (n, kept, d) states after the last steps, and their (n, kept) times."""
    count, dim = starts.shape
    paths, times, lanes = np.empty((count, kept, dim)), np.empty((count, kept)), min(LANES, max(count, 1))
    r, k = np.ones((field.registers, lanes)), np.zeros((4, dim, lanes))
    x, y = np.zeros((dim, lanes)), np.zeros((dim, lanes))
    for block in range(0, count, lanes):
        for i in range(lanes):
            x[:, i] = starts[min(block + i, count - 1)]
        dt, time, error = np.full(lanes, 0.05 / rate), np.zeros(lanes), np.zeros(lanes)
        _velocity(field, r, x, k[0])
        for step in range(kept - steps, kept):
            for stage in range(3):
                for j in range(dim):
                    for i in range(lanes):
                        y[j, i] = x[j, i]
                    for earlier in range(stage + 1):
                        for i in range(lanes if STAGES[stage, earlier] else 0):
                            y[j, i] += dt[i] * STAGES[stage, earlier] * k[earlier, j, i]
                _velocity(field, r, y, k[stage + 1])
            _errors(field, x, y, k, dt, tolerance, far, error)
            for i in range(min(lanes, count - block)):
                if error[i] <= 1:
                    time[i] += dt[i]
                    for j in range(dim):
                        x[j, i], k[0, j, i] = y[j, i], k[3, j, i]
                dt[i] = min(dt[i] * min(max(0.9 * error[i] ** (-1 / 3), 0.2), 3.0), 1e6 / rate)
                if step >= 0:
                    times[block + i, step] = time[i]
                    for j in range(dim):
                        paths[block + i, step, j] = x[j, i]
    return paths, times


@compiled
def _errors(
    field: Field,
    x: np.ndarray,
    y: np.ndarray,
    k: np.ndarray,
    dt: np.ndarray,
    tolerance: float,
    far: float,
    error: np.ndarray,
) -> None:
    """Measure each step from x to y against what is allowed. One that is undefined, or starts far away, fails."""
    error[:] = 0.0
    for j in range(len(x)):
        width, is_angle = field.widths[j], field.turns[j] < np.inf
        for i in range(len(dt)):
            offset = x[j, i] - field.centre[j]
            size = width + abs(offset - width * np.rint(offset / width) if is_angle else offset)
            miss = MISS[0] * k[0, j, i] + MISS[1] * k[1, j, i] + MISS[2] * k[2, j, i] + MISS[3] * k[3, j, i]
            own = max(abs(dt[i] * miss) / size / tolerance, (abs(y[j, i] - x[j, i]) / field.turns[j]) ** 3)
            error[i] = max(error[i], own) if abs(miss) < np.inf and size < far * width else np.inf


@compiled
def _velocity(field: Field, r: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> None:
    dim, lanes = x.shape
    for j in range(dim):
        for i in range(lanes):
            r[j, i] = x[j, i]
    if field.reach:
        _clamp(field, r)
    evaluate(field.codes, field.numbers, r)
    for j in range(dim):
        out = field.outputs[j]
        for i in range(lanes):
            velocity[j, i] = x[j, i] + field.reach * r[out, i] if field.reach else r[out, i]
    if field.reach:
        _clamp(field, velocity)
        for j in range(dim):
            for i in range(lanes):
                velocity[j, i] = (velocity[j, i] - x[j, i]) / field.reach


@compiled
def _clamp(field: Field, x: np.ndarray) -> None:
    """As `Box.clamp`, in place."""
    dim, lanes = len(field.lower), x.shape[1]
    for j in range(dim):
        lower, upper = field.lower[j], field.upper[j]
        for i in range(lanes):
            x[j, i] = lower if x[j, i] < lower else upper if x[j, i] > upper else x[j, i]
    for i in range(lanes if len(field.cuts) else 0):
        for _ in range(CORNER_PASSES):
            clear = True
            for cut in range(len(field.cuts)):
                slack, length = field.cuts[cut, dim], 0.0
                for j in range(dim):
                    slack, length = slack + field.cuts[cut, j] * x[j, i], length + field.cuts[cut, j] ** 2
                if slack < -1e-12 * abs(field.cuts[cut, dim]):
                    clear = False
                    for j in range(dim):
                        moved = x[j, i] - slack * field.cuts[cut, j] / length
                        x[j, i] = min(max(moved, field.lower[j]), field.upper[j])
            if clear:
                break
