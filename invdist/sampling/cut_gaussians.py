"""The sum over a mixture's components in `truncated.py`, compiled: in torch it is most of a fit in many variables."""

import math

import numpy as np
import scipy.special

from invdist.compiling import compiled, inlined

UNCUT = 8.3  # In standard deviations. Beyond it a Gaussian's tail is lost in the rounding.
KNOTS = 256  # In each standard deviation, of the table of Φ. Its cubic pieces then keep eight digits in the tail.

_z = np.arange(math.ceil(2 * UNCUT * KNOTS) + 1) / KNOTS - UNCUT
_bell = np.exp(-(_z**2) / 2) / math.sqrt(2 * math.pi)
_TAYLOR = np.stack([scipy.special.ndtr(_z), _bell, -_z * _bell / 2, (_z**2 - 1) * _bell / 6], 1)


@inlined
def _normal_share(z: float) -> float:
    """Look up Φ(z), which is quicker than erfc."""
    place = ((min(z, UNCUT) if z > -UNCUT else -UNCUT) + UNCUT) * KNOTS
    knot = np.uint64(place + 0.5)
    h = (place - knot) / KNOTS
    return _TAYLOR[knot, 0] + h * (_TAYLOR[knot, 1] + h * (_TAYLOR[knot, 2] + h * _TAYLOR[knot, 3]))


@compiled
def log_sums(
    normal: np.ndarray,
    x: np.ndarray,
    ends: np.ndarray,
    spreads: np.ndarray,
    heights: np.ndarray,
    cuts: np.ndarray,
    negligible: float,
) -> np.ndarray:
    """Compute the log density at (n, d) states, given their (n, k, d) offsets from the components, whitened.

    Args:
        ends: (2, d), where the Gaussians are cut off.
        spreads, heights, cuts: Each component's conditional deviations, and its two logs of `Mixture._terms`.
    """
    count, dim = spreads.shape
    totals, logs, least, inverse = np.empty(len(x)), np.empty(count), np.empty(count), 1 / spreads
    for n in range(len(x)):
        for k in range(count):
            square = behind = 0.0
            for j in range(dim):
                square += normal[n, k, j] ** 2
                behind += min(max(normal[n, k, j] + (ends[0, j] - x[n, j]) * inverse[k, j], 0.0), UNCUT) ** 2
            logs[k] = heights[k] - square / 2
            least[k] = logs[k] + behind / 2
        bar = least.max() - negligible
        for k in range(count):
            if least[k] - cuts[k] < bar:
                logs[k] = -np.inf
                continue
            product = 1.0
            for j in range(dim):
                above = (x[n, j] - ends[0, j]) * inverse[k, j] - normal[n, k, j]
                below = (ends[1, j] - x[n, j]) * inverse[k, j] + normal[n, k, j]
                product *= max(_normal_share(above) - (_normal_share(-below) if below < UNCUT else 0.0), 1e-15)
                if product < 1e-280:
                    logs[k], product = logs[k] - math.log(product), 1.0
            logs[k] -= math.log(product)
        top, total = logs.max(), 0.0
        for k in range(count):
            total += math.exp(logs[k] - top) if logs[k] > top - 40 else 0.0
        totals[n] = top + np.log(total)
    return totals
