"""Poles of the drift, which a growing box must stop short of."""

from collections.abc import Callable

import numpy as np

LINES, SAMPLES, ZOOMS = 17, 65, 4


def has_pole(
    drift: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, axis: int, start: float, end: float
) -> bool:
    """Whether the drift is infinite somewhere between two values of one variable, within these (d, 2) bounds.

    It zooms in on the sharpest bend along lines across that strip. Only at a pole does the drift keep growing.
    """
    lines, shares = np.arange(LINES), np.linspace(0, 1, SAMPLES)
    points = np.linspace(bounds[:, 0], bounds[:, 1], LINES)[:, None].repeat(SAMPLES, 1)
    starts, ends, largest = np.full(LINES, start), np.full(LINES, end), []
    for _ in range(ZOOMS):
        points[..., axis] = starts[:, None] + (ends - starts)[:, None] * shares
        values = np.nan_to_num(drift(points.reshape(-1, len(bounds))), posinf=0, neginf=0).reshape(points.shape)
        largest.append(np.abs(values).max((0, 1)))
        bends = (np.abs(np.diff(values, 2, axis=1)) / (largest[0] + 1e-300)).max(2).argmax(1)
        starts, ends = points[lines, bends, axis], points[lines, bends + 2, axis]
    return bool((largest[-1] > 20 * largest[0]).any() or (largest[-1] > 100 * largest[1]).any())
