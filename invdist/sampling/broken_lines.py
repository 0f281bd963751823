"""A piecewise linear map of each column. It is compiled, since torch's search is most of the cost of a proposal."""

import numpy as np

from invdist.compiling import compiled


@compiled
def interpolated(values: np.ndarray, knots: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images of (n, d) values, and each row's sum of log slopes. The end pieces go on for ever."""
    slopes = (images[:, 1:] - images[:, :-1]) / (knots[:, 1:] - knots[:, :-1])
    log_slopes, mapped, totals = np.log(slopes), np.empty_like(values), np.zeros(len(values))
    for n in range(len(values)):
        for j in range(values.shape[1]):
            value, piece = values[n, j], 0
            for k in range(1, knots.shape[1] - 1):
                piece += value > knots[j, k]
            mapped[n, j] = images[j, piece] + slopes[j, piece] * (value - knots[j, piece])
            totals[n] += log_slopes[j, piece]
    return mapped, totals
