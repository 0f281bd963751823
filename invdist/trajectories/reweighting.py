"""Weights that undo a bias: w = exp(bias / kT) turns the biased density back into the system's own."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from invdist.errors import InputError

COMPARED_ROWS = 4000
UNSTEADY = 0.3  # In kT: a change of the bias at one state that moves its weight by a third.


def log_weights_of(weights: np.ndarray, place: Callable[[int], str], count: int | None = None) -> np.ndarray:
    if weights.ndim != 1 or count not in (None, len(weights)):
        raise InputError(f"weights must have one value for each of the {count} rows, not shape {weights.shape}.")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"The weight at {place(int(bad.argmax()))} is {weights[bad][0]:g}. Weights must be finite and not "
            "negative. If these are logarithms, give their exponentials."
        )
    with np.errstate(divide="ignore"):
        return np.log(weights)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """The weights, with a mean of 1."""
    if np.isneginf(log_weights).all():
        raise InputError("Every weight is 0. Give some rows a positive weight.")
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.mean()


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size (Σw)² / Σw², which takes the rows to be independent."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def unsteady_bias(states: np.ndarray, bias: np.ndarray, run: np.ndarray) -> list[str]:
    """A caution if the bias at a state, in kT, differs between the halves of the runs, or between the runs."""
    late = 2 * (np.arange(len(run)) - np.searchsorted(run, run)) >= np.bincount(run)[run]
    rows = slice(None, None, 1 + len(run) // COMPARED_ROWS)
    z = states[rows] / np.maximum(states[rows].std(0), 1e-300)
    if (change := _change_between(z, bias[rows], late[rows])) > UNSTEADY:
        return [
            f"The bias changes with time, by about {change:.2g} kT at the same state, so kT= does not undo it. Keep "
            "the part after it has settled; for metadynamics, print rbias (CALC_RCT) or give weights=."
        ]
    if (change := _change_between(z, bias[rows], run[rows])) > UNSTEADY:
        return [
            f"The runs have different biases, by about {change:.2g} kT at the same state, so kT= does not undo them. "
            "For umbrella windows, give the weights= that WHAM or MBAR computes."
        ]
    return []


def _change_between(z: np.ndarray, bias: np.ndarray, group: np.ndarray) -> float:
    """How much more the bias differs at a state's nearest neighbour in another group than at that in its own.

    The latter allows for a bias that also depends on variables which are not among the states.
    """
    within, across = [], []
    for label in np.unique(group)[:50]:
        own = group == label
        if own.sum() > 1 and not own.all():
            within.append(bias[own] - bias[own][KDTree(z[own]).query(z[own], 2)[1][:, 1]])
            across.append(bias[own] - bias[~own][KDTree(z[~own]).query(z[own])[1]])
    if not within:
        return 0.0
    near, far = (float(np.quantile(np.abs(np.concatenate(changes)), 0.75)) for changes in (within, across))
    return far if far > 1.5 * near else 0.0
