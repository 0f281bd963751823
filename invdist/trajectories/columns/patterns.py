"""What a column's values say of its role: whether they count, keep time, or come in blocks."""

from typing import NamedTuple

import numpy as np

MOSTLY = 0.75  # A clock goes one way at least this often, if its runs have four rows or more.
JITTER = 0.25  # Of a tick. Within this, a step is plainly nearer to one whole number of ticks than to another.


class Succession(NamedTuple):
    """The rows in order of trajectory and time, and whether each is followed by one of the same trajectory."""

    order: np.ndarray | slice
    joined: np.ndarray

    def steps(self, values: np.ndarray) -> np.ndarray:
        steps = np.diff(values[self.order])
        return steps[self.joined & ~np.isnan(steps)]


def succession(count: int, labels: np.ndarray | None, clock: np.ndarray | None) -> Succession:
    if labels is None:
        if clock is None or is_shuffled(clock):
            return Succession(slice(None) if clock is None else clock.argsort(), np.ones(max(count - 1, 0), bool))
        return Succession(slice(None), ~(np.diff(clock) * direction(clock) < 0))
    joined = np.diff(labels) == 0
    if (np.diff(labels) >= 0).all() and (clock is None or not (np.diff(clock)[joined] < 0).any()):
        return Succession(slice(None), joined)
    order = np.lexsort((labels,) if clock is None else (clock, labels))
    return Succession(order, np.diff(labels[order]) == 0)


def are_whole(values: np.ndarray | None) -> bool:
    if values is None or (np.abs(values[:100] - values[:100].round()) > 0).any():  # Most columns need no more.
        return False
    return not (np.abs(values - values.round()) > 0).any() and not np.isnan(values).all()


def direction(clock: np.ndarray) -> int:
    """-1 if the newest rows come first, and otherwise 1."""
    steps = np.diff(clock[~np.isnan(clock)])
    return -1 if (steps < 0).sum() >= MOSTLY * len(steps) > 0 else 1


def is_mostly_monotonic(steps: np.ndarray) -> bool:
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) >= MOSTLY * (rises + falls) > 0)


def tick(steps: np.ndarray, jitter: float = JITTER) -> float | None:
    """The step of an even clock that may skip some ticks, if these positive steps are those of one."""
    if not len(steps):
        return None
    if steps.min() == 1 and are_whole(steps):  # Frames, however many of them are lost.
        return 1.0
    usual = float(np.median(steps))
    even = np.abs(steps - usual) <= jitter * usual
    if even.mean() >= MOSTLY and (steps >= (1 - jitter) * usual).mean() > 0.99:
        return float(steps[even].mean())
    shortest = steps[steps < (1 + 2 * jitter) * steps.min()]
    unit = float(np.median(shortest))
    # Among scattered steps, the shortest is tiny, and some of the others are near its multiples by chance.
    on_ticks = (np.abs(steps / unit - np.round(steps / unit)) <= jitter).all() and 4 * len(shortest) >= len(steps)
    return unit if on_ticks else None


def is_shuffled(clock: np.ndarray) -> bool:
    """Whether these are the ticks of a single run, each once, in no order."""
    if is_mostly_monotonic(np.diff(clock)) or np.isnan(clock).any():
        return False
    steps = np.diff(np.sort(clock))
    return bool((steps > 0).all()) and tick(steps) is not None


def is_clock(values: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether a column whose name hints at a clock behaves as one."""
    if labels is None:
        return is_mostly_monotonic(np.diff(values)) or is_shuffled(values)
    if is_mostly_monotonic(succession(len(values), labels, None).steps(values)):
        return True
    steps = succession(len(values), labels, values).steps(values)
    return (steps > 0).sum() >= MOSTLY * len(steps) and tick(steps[steps > 0]) is not None


def codes_of(*columns: np.ndarray) -> np.ndarray:
    """0, 1, 2... for the different combinations of values."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        kinds, inverse = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(kinds) + inverse, return_inverse=True)[1] if codes.any() else inverse
    return codes


def repeats(clock: np.ndarray, labels: np.ndarray) -> int:
    """How often a trajectory has one time twice."""
    return int((succession(len(clock), labels, clock).steps(clock) == 0).sum())


def in_blocks(labels: np.ndarray) -> bool:
    """Whether each label has one stretch of rows, three long on average, as few variables would."""
    stretches = 1 + int(np.count_nonzero(np.diff(labels)))
    return 1 < stretches <= len(labels) / 3 and stretches == len(np.unique(labels))


def are_cyclic(labels: np.ndarray) -> bool:
    """Whether the labels go round in one order, at least three times."""
    count = len(np.unique(labels))
    return 1 < count <= len(labels) / 3 and bool((labels[count:] == labels[:-count]).all())
