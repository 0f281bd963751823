"""Means and histograms from the weighted states that V was learned from. They serve where they are surer than V."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from invdist.density.histograms import Histogram
from invdist.sampling.samples import REPLICAS, WeightedStates

STEP_BIAS = 0.007  # Of a variance, from a run at the usual step and another at half of it.
OF_LEVEL = 0.025  # The relative error in log p of a learned V, and of implicit steps on a ridge.
FEWEST = 30  # Effective states behind a mean or a bin. With fewer, their scatter says little of their error.
SLOWEST_FALL = 0.85  # Of the terms of a mean, from some rare values to those that are five times rarer.


def mean_of_samples(samples: WeightedStates, values: Tensor) -> tuple[Tensor, Tensor]:
    """Compute a mean and its standard error, with what the two runs show of the step's bias; or an infinite one."""
    mean, scatter = samples.mean(values)
    runs = [
        samples.take(rows).mean(values[rows]) for rows in (samples.replicas < REPLICAS, samples.replicas >= REPLICAS)
    ]
    (coarse, first), (fine, second) = runs
    bias = ((coarse - fine).square() - first**2 - second**2).clamp(min=0).sqrt()
    terms = (samples.weights.view(-1, *[1] * mean.ndim) * (values - mean)).abs()
    error = scatter.hypot(bias.maximum(STEP_BIAS * terms.sum(0)))
    # A mean that a few states make up is one of rare values, of which the runs may have missed more.
    return mean, error.where(terms.sum(0) ** 2 > 4 * FEWEST * terms.square().sum(0), torch.inf)


def rare_part(sampled: Tensor, values: Tensor, terms: Tensor, count: int = FEWEST) -> Tensor:
    """Add up the sizes of those of a mean's terms whose values are beyond all but so many of the sampled ones."""
    low, high = (sampled.topk(min(count, len(sampled)), 0, largest).values[-1] for largest in (False, True))
    return terms.abs().where((values < low) | (values > high), 0).sum(0)


def unseen_part(values: Tensor, terms: Tensor) -> Tensor:
    """Continue the terms of the states' most extreme values as a geometric series, to those that no run has met."""
    outer, whole = (rare_part(values, values, terms, count) for count in (FEWEST // 5, FEWEST))
    ratio = (outer / (whole - outer)).nan_to_num(0, 0).clamp(max=SLOWEST_FALL)
    return outer * ratio / (1 - ratio)


def error_by_level(heights: np.ndarray, least: float) -> np.ndarray:
    """Compute the bins' errors from a relative one at the peak, and a share of how far their logs lie below that."""
    levels = np.log(heights.max(initial=1e-300) / heights.clip(1e-300))
    return heights * np.hypot(least, OF_LEVEL * levels)


def blended_with_samples(
    heights: np.ndarray,
    errors: np.ndarray,
    samples: WeightedStates,
    values: np.ndarray,
    edges: Sequence[np.ndarray],
    periods: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Lean each bin of V's histogram towards the states', whose coordinates are `values`, as far as theirs is surer.

    What the two differ by beyond chance counts as V's error. V was learned from these states, so the errors add.
    """
    weights, replicas = samples.weights.numpy(), samples.replicas.numpy()
    rows = [replicas == replica for replica in np.unique(replicas)]
    parts = [Histogram.of_draws(values[own], weights[own], edges, periods) for own in rows]
    whole = Histogram(*np.sum(parts, 0))
    misses = [part.heights - weights[own].sum() * whole.heights for part, own in zip(parts, rows, strict=True)]
    scatter, full = np.square(misses).sum(0) * len(rows) / (len(rows) - 1), whole.counts > FEWEST
    if not full.any():
        return heights, errors
    # States of one replica are not independent, and the bins together show by how much.
    variances = np.maximum(scatter, whole.variances * max(1, np.median(scatter[full] / whole.variances[full])))
    own = np.sqrt(variances * (1 + 4 / whole.counts.clip(1)) + error_by_level(whole.heights, 2 * STEP_BIAS) ** 2)
    excess = np.sqrt(((heights - whole.heights) ** 2 - (2 * own) ** 2).clip(0))
    errors = np.maximum(errors, (whole.counts > 0) * excess)
    share = full * errors**2 / (errors**2 + own**2).clip(1e-300)
    return heights + share * (whole.heights - heights), errors + share * (own - errors)
