"""Sensitivities by simulation, which serve any route. V only says where the wells are, and what they weigh."""

import math

import numpy as np
import torch
from torch import Tensor

from invdist.estimate import NINETY_PERCENT, Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.paired import PairedRuns
from invdist.landscape.sensitivity.question import SMALL, Changes, Question
from invdist.landscape.sensitivity.rates import RateSlopes
from invdist.markov import chain
from invdist.passage.from_wells import mean_time_to_region
from invdist.passage.third_wells import shares_of_sets
from invdist.simulation.derivatives import jacobian, newton

PRECISION = 0.025  # The standard error that is aimed at, as a share of the largest sensitivity.
WEIGHTLESS = 1e-6  # Wells that hold less than this together cannot move a mean.
FORGETFUL = 1e-3  # A third well's core with a smaller share of the resistance cannot show in a slope.
PREFACTOR_ERROR = 0.5  # As a share of the terms of order ε. The prefactor is exact only for a gradient, as ε → 0.


def slopes(land: PassageQueries, changes: Changes, question: Question, precision: float = PRECISION) -> Estimate:
    """Simulate the slopes, to this standard error as far as the work allows."""
    if question.kind == "mean":
        return _of_mean(land, changes, question, precision)
    source, target, wells = question.wells[0], question.wells[-1], list(range(len(land.wells())))
    if question.target is not None:
        rates = RateSlopes(land, changes, max(precision, PRECISION), question.target)
        value, error = rates.of(lambda k: mean_time_to_region(k, source)[..., None].log(), wells)
        return Estimate(value[0], np.hypot(error[0], _error_of_memory(rates, [k for k in wells if k != source])))
    rates = _rate_slopes(land, changes, precision)
    if question.kind == "probability":
        value, error = rates.of(lambda k: _log_weights(k)[..., [source]], wells)
    elif question.kind == "passage_time":
        others = [well for well in wells if well != target]
        value, error = rates.of(lambda k: chain.mean_times(k)[..., source, [target]].log(), others)
        error = np.hypot(error, _error_of_memory(rates, [well for well in others if well != source]))
    else:
        return _of_barrier(land, changes, question, rates)
    return Estimate(value[0], error[0])


def _rate_slopes(land: PassageQueries, changes: Changes, precision: float) -> RateSlopes:
    if ("rates", precision) not in changes.kept:
        changes.kept["rates", precision] = RateSlopes(land, changes, precision)
    return changes.kept["rates", precision]


def _error_of_memory(rates: RateSlopes, passed: list[int]) -> np.ndarray | float:
    """Estimate the slopes of what third wells' memory adds to a log time. It changes as their rates of escape do."""
    shares = shares_of_sets(rates.sets)
    if not (shallow := [well for well in passed if shares[well] > FORGETFUL]):
        return 0.0
    return np.linalg.norm(shares[shallow, None].numpy() * rates.of_escapes(shallow), axis=0)


def _log_weights(rates: Tensor) -> Tensor:
    """Compute the log weights from the odds, so that a well with nearly all the probability keeps its digits."""
    weights = chain.stationary(rates)
    return -(weights @ (1 - torch.eye(rates.shape[-1], dtype=rates.dtype)) / weights).log1p()


def _of_mean(land: PassageQueries, changes: Changes, question: Question, precision: float) -> Estimate:
    """The wells' weights shift, and so does the density within each."""
    shares = torch.tensor([well.probability for well in land.wells()], dtype=torch.float64)
    weights = Estimate(*np.zeros((2, len(shares), len(changes.names))))
    runs = PairedRuns(land, changes, question, shares)
    if shares[1:].sum() > WEIGHTLESS and not runs.through_exchange(_mixing_time(land)):  # Each counts as it weighs.
        rates, wells = _rate_slopes(land, changes, precision), list(range(len(shares)))
        found = rates.of(lambda k: shares * _log_weights(k), wells, at_passes=False)  # Those are added below.
        value, error = (part / shares.clamp(min=1e-300).numpy()[:, None] for part in found)
        # A share of about exp(−barrier/ε) of a well lies where its committor q is neither 0 nor 1. The change of p
        # there, which is like that of the rate of escape, moves a mean by up to q(1 − q) of it, and is left out.
        escapes = rates.of_escapes(wells)
        weights = Estimate(value, np.hypot(error, np.exp(-np.array(land._lowest_barriers))[:, None] * escapes / 4))
    return runs.response(weights, precision)


def _mixing_time(land: PassageQueries) -> float:
    """Find the slowest time in which the wells exchange their probability, if passages are frequent enough to count."""
    if (counted := land._frequent_passages) is None:
        return math.inf
    rates = counted[0].rates[0]
    return 1 / float(torch.linalg.eigvals(rates.sum(1).diag() - rates).real.sort().values[1])


def _of_barrier(land: PassageQueries, changes: Changes, question: Question, rates: RateSlopes) -> Estimate:
    """Infer a barrier's slopes from those of Eyring and Kramers's rate, prefactor × exp(−height/ε)."""
    barrier, eps = question.barrier, land.eps
    assert barrier is not None
    of_rate = rates.of(lambda k: k[..., barrier.source, [barrier.target]].log(), [barrier.source], question.rough)
    of_prefactor = _prefactor_slopes(land, changes, question)
    value = eps * (of_prefactor - of_rate.value[0])
    value[-1] += barrier.height  # V = εU. What is left of the two is the part of the height that is of order ε.
    error = np.hypot(eps * of_rate.error[0], PREFACTOR_ERROR * np.hypot(math.hypot(eps, value[-1]), eps * of_prefactor))
    low, high = barrier.interval or (barrier.height - eps, barrier.height + eps)
    error[-1] = np.hypot(error[-1], (high - low) / (2 * NINETY_PERCENT))
    return Estimate(value, error)


def _prefactor_slopes(land: PassageQueries, changes: Changes, question: Question) -> np.ndarray:
    """Differentiate log(λ sqrt(det J at the bottom / |det J| at the saddle)), with λ the unstable rate; or give 0."""
    assert question.barrier is not None
    ends = torch.from_numpy(np.stack([land.wells()[question.barrier.source].position, question.barrier.position]))

    def settled(name: str, log_factor: float, x: Tensor, steps: int) -> tuple[Tensor, float]:
        drift = changes.sde(name, log_factor).drift
        x = newton(drift, x, steps)[0]
        rates = torch.linalg.eigvals(jacobian(drift, x)[1].nan_to_num(0, 0, 0))
        if (rates.real > 0).sum(1).tolist() != [0, 1]:
            return x, np.nan
        return x, float(rates[1].real.max().log() + (rates[0].abs().log().sum() - rates[1].abs().log().sum()) / 2)

    x, level = settled(changes.names[-1], 0.0, ends, 12)
    found = np.zeros(len(changes.names))
    if np.isfinite(level) and ((x - ends) / land.box.widths).norm() < ((ends[1] - ends[0]) / land.box.widths).norm():
        for k, name in enumerate(changes.names):
            if changes.can_matter(name, question):
                step = SMALL / changes.pace(name)
                found[k] = (settled(name, step, x, 1)[1] - settled(name, -step, x, 1)[1]) / (2 * step)
    return np.nan_to_num(found)
