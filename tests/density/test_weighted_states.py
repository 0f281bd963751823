"""Means and marginals from the weighted states that a V was learned from, against a normal law."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from invdist.box import Box
from invdist.density.of_samples import blended_with_samples, mean_of_samples, rare_part, unseen_part
from invdist.sampling.samples import WeightedStates
from invdist.seeds import stream


def two_runs(seed, shift=0.0, repeats=1):
    """Standard normal states, each of which a walker keeps for so many records. The first run's are shifted."""
    records = torch.randn(2, 64 // repeats, 256, 1, generator=stream(seed), dtype=torch.float64)
    first, second = records.repeat_interleave(repeats, 1)
    return WeightedStates.of_walkers(first + shift, 10**6).pooled(WeightedStates.of_walkers(second, 10**6), 0.5)


def test_the_error_of_a_mean_allows_for_walkers_that_remember():
    found = [mean_of_samples(samples := two_runs(seed, repeats=32), samples.x[:, 0]) for seed in range(60)]
    assert np.std([float(mean / error) for mean, error in found]) == pytest.approx(0.9, abs=0.2)


def test_a_gap_between_the_two_steps_counts_as_error():
    mean, error = mean_of_samples(samples := two_runs(0, shift=0.2), samples.x[:, 0])
    assert 0.08 < mean < error


def test_a_mean_that_a_few_states_make_up_is_not_vouched_for():
    x = (samples := two_runs(0)).x[:, 0]
    errors = mean_of_samples(samples, torch.stack([x > 2, x > 3.5, x > 6, (4 * x).exp()], 1))[1]
    assert errors.isinf().tolist() == [False, True, True, True]


def test_the_states_mend_a_wrong_histogram_where_they_are_many_and_leave_its_tails():
    edges, samples = np.linspace(-6, 6, 25), two_runs(0)
    exact = np.diff(norm.cdf(edges)) / 0.5
    wrong = exact * (1 + 0.3 * np.cos(math.pi * np.arange(24)))
    heights, errors = blended_with_samples(wrong, 0.04 * wrong, samples, samples.x.numpy(), [edges], np.zeros(1))
    bulk = slice(8, 16)
    assert (np.abs(heights - exact)[bulk] < 3 * errors[bulk]).all() and (errors[bulk] < 0.08 * exact[bulk]).all()
    assert np.array_equal(heights[:4], wrong[:4])


def test_saved_states_keep_their_digits_far_from_the_origin():
    samples = (samples := two_runs(0))._replace(x=1e9 + samples.x)
    kept = WeightedStates.kept_in(samples.arrays(), Box(samples.x.amin(0), samples.x.amax(0), torch.ones(1, 2).bool()))
    assert (kept.x - samples.x).abs().max() < 1e-5 and torch.equal(kept.replicas, samples.replicas)


def test_what_a_mean_owes_to_rare_values_is_found_and_continued():
    x = (samples := two_runs(0)).x[:, 0]
    values = torch.stack([x**2, (4 * x).exp(), (x > 2).double()], 1)
    terms = samples.weights[:, None] * (values - samples.weights @ values)
    rare, unseen = (
        part / (samples.weights @ values) for part in (rare_part(values, values, terms), unseen_part(values, terms))
    )
    assert rare[0] < 0.02 and rare[1] > 0.5 and rare[2] == 0
    assert unseen[0] < 0.002 and unseen[1] > 0.3 and unseen[2] == 0
