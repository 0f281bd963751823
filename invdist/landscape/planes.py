"""The plane in which a landscape of many variables is best seen."""

from itertools import combinations

import numpy as np

from invdist.landscape.queries import Queries
from invdist.wells.naming import APART

CANDIDATES = 30  # The variables among which pairs are tried.
TRIALS, ROUNDS = 200, 30  # Of the random search for an oblique plane.
WORTH_IT = 1.5  # How much further apart an oblique plane must put the closest wells, being harder to read.


def default_axes(land: Queries) -> list[str]:
    """The two variables that best separate the wells, or LD1 and LD2 where no two do."""
    best = best_variables(land)
    if land.dim > 2 and len(land.wells()) > 2:
        gaps = land.contrast.gaps
        apart = _separation(gaps[:, [land.names.index(name) for name in best]])
        if apart < 2 * APART and _separation(gaps @ _best_plane(land)) > WORTH_IT * apart:
            return ["LD1", "LD2"]
    return best


def best_variables(land: Queries) -> list[str]:
    """The two in which the closest wells lie furthest apart; for one well, those that explain most of its variance."""
    if land.dim <= 2:
        return list(land.names)
    if len(land.wells()) < 2:
        return _principal_variables(land)
    gaps = land.contrast.gaps
    pairs = [list(pair) for pair in combinations(land.contrast.ranking[:CANDIDATES], 2)]
    best = max(pairs, key=lambda pair: _separation(gaps[:, pair]))
    return [land.names[i] for i in sorted(best)]


def discriminant_axes(land: Queries) -> dict[str, np.ndarray]:
    """LD1 and LD2 as coefficients of the variables, of which the largest is 1 in each."""
    directions = _best_plane(land) / land.contrast.widths[:, None]
    return {f"LD{k + 1}": axis / axis[np.abs(axis).argmax()] for k, axis in enumerate(directions.T)}


def _principal_variables(land: Queries) -> list[str]:
    """The variable that explains most of the variance, and that which best explains what it leaves."""
    covariance, chosen = land.contrast.draws.covariance, list[int]()
    for _ in range(2):
        explained = np.square(covariance).sum(0) / np.diag(covariance).clip(1e-300)
        explained[chosen] = -1
        chosen.append(k := int(explained.argmax()))
        covariance = covariance - np.outer(covariance[k], covariance[k]) / covariance[k, k]
    return [land.names[i] for i in sorted(chosen)]


def _separation(gaps: np.ndarray) -> np.ndarray:
    """A soft minimum of the distances between the wells, from (..., pairs, 2) gaps."""
    return ((np.square(gaps).sum(-1) + 1e-12) ** -4).mean(-1) ** (-1 / 8)


def _best_plane(land: Queries) -> np.ndarray:
    """(d, 2), orthonormal in widths of a well: the plane that keeps the closest wells furthest apart.

    The search starts from Fisher's discriminants for wells of equal weight. Those alone can put two wells on one spot,
    as they do for the corners of a cube.
    """
    gaps = land.contrast.gaps * ~land.box.periodic.numpy()  # A sum of angles has no period.
    span = np.linalg.eigh(gaps.T @ gaps)[1][:, ::-1][:, : max(2, min(len(land.wells()) - 1, 8))]
    gaps, plane, random = gaps @ span, np.eye(span.shape[1], 2), np.random.default_rng(0)
    for step in np.geomspace(1, 0.02, ROUNDS if span.shape[1] > 2 else 0):
        trials = np.linalg.qr(plane + step * random.normal(size=(TRIALS, *plane.shape)))[0]
        trials[0] = plane
        plane = trials[_separation(gaps @ trials).argmax()]
    return span @ plane @ np.linalg.eigh((gaps @ plane).T @ (gaps @ plane))[1][:, ::-1]
