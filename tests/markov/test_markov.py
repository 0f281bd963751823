"""The core on a process that jumps between whole counts, and so has no drift and no gradient."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from invdist.markov import chain
from invdist.markov.flooding import Flood
from invdist.markov.generator import NOWHERE, Generator
from invdist.passage.cores import Cores, median_levels

N = np.arange(1500)
BIRTHS, DEATHS = 40 + 1000 * N**4.0 / (500**4.0 + N**4.0), 1.0 * N  # A gene that switches itself on.
LOG_P = np.append(0, np.log(BIRTHS[:-1] / DEATHS[1:]).cumsum())
LOG_P -= logsumexp(LOG_P)
JUMPS = Generator.of(np.r_[N[:-1], N[1:]], np.r_[N[1:], N[:-1]], np.r_[BIRTHS[:-1], DEATHS[1:]], len(N))


def test_the_stationary_law_keeps_its_digits_over_a_hundred_orders():
    traps = JUMPS.traps(bias=0.9999)
    assert len(traps) == 2 and np.ptp(LOG_P) > 100 * np.log(10)
    assert np.log(JUMPS.stationary(traps)) == pytest.approx(LOG_P, abs=1e-6)


def test_the_time_between_two_cores_is_that_of_the_birth_and_death_sum():
    ridge = 100 + LOG_P[100:900].argmin()
    wells, heights = torch.from_numpy(1 * (ridge < N)), torch.from_numpy(-LOG_P)
    cores = Cores(lambda n: wells[n], lambda n, _: heights[n], median_levels(-LOG_P, LOG_P, wells.numpy(), 2))
    labels = cores(torch.from_numpy(N)).numpy()
    assert np.exp(logsumexp(LOG_P[labels == 0]) - logsumexp(LOG_P[: ridge + 1])) == pytest.approx(0.5, abs=0.07)
    arrivals, between = JUMPS.arrivals(labels, LOG_P), slice(N[labels == 0].max(), N[labels == 1].min())
    exact = np.exp(np.logaddexp.accumulate(LOG_P) - LOG_P - np.log(BIRTHS))[between].sum()
    assert exact > 1e50 and chain.mean_times(torch.from_numpy(arrivals.rates))[0, 1] == pytest.approx(exact, rel=1e-6)
    resistances = np.exp(-LOG_P - np.log(BIRTHS))[between].cumsum()
    assert arrivals.chances[1:][between, 1] == pytest.approx(resistances / resistances[-1], abs=1e-9)
    assert (labels == NOWHERE).any()


@pytest.mark.parametrize(
    ("attractors", "bottoms"),
    [
        ([], [0, 1, 1, 1]),  # The dips drain into the well beside them, and not into the lake's deepest.
        ([("point", [2])], [0, 1, 2, 2]),
        ([("cycle", [0, 1])], [0, 0, 0, 0]),
        ([("cycle", [0, 1]), ("point", [0]), ("point", [1])], [0, 1, 1, 1]),  # The noise has erased the cycle.
    ],
)
def test_a_flood_joins_what_is_shallow_unless_an_attractor_holds_it(attractors, bottoms):
    flood, links = Flood(np.array([0, 1, 5, 6]), attractors), [(4, 0, 1), (5.5, 1, 2), (6.2, 2, 3)]
    assert flood.rise(links, lambda _, own, others: 0.1 if own else 2).bottoms().tolist() == bottoms
