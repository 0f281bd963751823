"""A jump process on many states, given by a sparse matrix of rates, and the linear solves that answer questions of it.

Deep wells make these systems nearly singular. So one state or set is held fixed in each well, the rest is eliminated
with pivots on the diagonal, and the few held ones form a small chain that `chain.py` solves without subtraction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from invdist.markov import chain

NOWHERE = -1  # The label of a state that lies in no set.
FLOOR = 1e-300


class Arrivals(NamedTuple):
    """What the process does between some sets of states."""

    chances: np.ndarray  # (states, sets): of reaching each set first.
    rates: np.ndarray  # (sets, sets): the jumps to another, for each unit of time since the process was last in one.

    def committors(self, ends: tuple[int, ...]) -> np.ndarray:
        """Compute the (states, ends) chances of reaching each of some sets first, by way of any of the others.

        That is exact if each of the others is a single state, which cannot remember how it was entered.
        """
        return self.chances @ chain.committors(torch.from_numpy(self.rates), ends).numpy()


@dataclass(frozen=True, eq=False)
class Generator:
    """The generator L, with (Lq)ᵢ = Σⱼ ratesᵢⱼ (qⱼ − qᵢ)."""

    rates: sparse.csr_array

    @classmethod
    def of(cls, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray, states: int) -> "Generator":
        """Collect a list of jumps. The rates of those with the same ends add up."""
        return cls(sparse.csr_array((rates, (sources, targets)), (states, states)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.rates - sparse.diags_array(self.rates.sum(1))

    def solver(self, free: np.ndarray) -> Callable[..., np.ndarray]:
        """Factor −L on the free states, and return `solve(right, transposed=False)` for (free, k) right sides."""
        rows = self.matrix[free]
        scale = 1 / abs(rows).sum(1).clip(FLOOR)
        matrix = sparse.csc_array(1e-15 * sparse.eye_array(len(free)) - sparse.diags_array(scale) @ rows[:, free])
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

        def solve(right: np.ndarray, transposed: bool = False) -> np.ndarray:
            return scale[:, None] * factors.solve(right, "T") if transposed else factors.solve(scale[:, None] * right)

        return solve

    def traps(self, bias: float) -> np.ndarray:
        """Find one state of each group that is only left by jumps slower than `bias` times their reverse."""
        jumps = self.rates.tocoo()
        kept = jumps.data >= bias * self.rates[jumps.col, jumps.row]
        sources, targets = jumps.row[kept], jumps.col[kept]
        downhill = sparse.csr_array((jumps.data[kept], (sources, targets)), self.rates.shape)
        labels = connected_components(downhill, connection="strong")[1]
        groups, first = np.unique(labels, return_index=True)
        return first[~np.isin(groups, labels[sources][labels[sources] != labels[targets]])]

    def stationary(self, held: Sequence[int] | np.ndarray) -> np.ndarray:
        """Solve Lᵀp = 0. With a `held` state in every deep well, even the least probability keeps its digits."""
        rates, masses = self.rates, np.zeros(self.rates.shape[0])
        free = np.setdiff1d(np.arange(len(masses)), held)
        stays = self.solver(free)(rates[held][:, free].T.toarray(), transposed=True).clip(0)
        between = stays.T @ rates[free][:, held] + rates[held][:, held].toarray()
        masses[held] = chain.stationary(torch.from_numpy(between + FLOOR)).numpy()
        masses[free] = stays @ masses[held]
        return masses / masses.sum()

    def arrivals(self, labels: np.ndarray, log_masses: np.ndarray) -> Arrivals:
        """Solve Lq = 0 and LT = −1 outside the sets, for the chances and the time of the first arrival in one.

        Args:
            labels: The number of each state's set, or NOWHERE. Every deep well needs a set.
            log_masses: The stationary log probabilities, up to a constant. Only the rates depend on them.
        """
        count, free = labels.max() + 1, np.flatnonzero(labels == NOWHERE)
        values, clock = 1.0 * (labels[:, None] == np.arange(count + 1)), np.eye(count + 1)[-1]
        values[free] = self.solver(free)(self.matrix[free] @ values + clock)
        flows, rates = self.matrix @ values + clock, np.zeros((count, count))
        for k in np.unique(labels[labels != NOWHERE]):
            own = labels == k
            totals = np.exp(log_masses[own] - log_masses[own].max()) @ flows[own]
            rates[k] = np.where(np.arange(count) == k, 0, totals[:-1].clip(0) / totals[-1])
        return Arrivals(values[:, :-1].clip(0, 1), rates)
