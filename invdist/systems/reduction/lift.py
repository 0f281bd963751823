"""Which variables a model can do without: those that conservation laws give, and those that stay constant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.seeds import stream
from invdist.systems.expressions.program import Program
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.reduction.laws import subtracted, tidied
from invdist.systems.trial_states import noise_free_path

_COMPARABLE = 4  # Shares of a total within this factor count as equal, so that a sweep seldom changes the choice.


@dataclass(frozen=True)
class Reduction:
    """The axes of the `free` variables, and in `lift` a row (a, b) of a·x + b for each of the original ones."""

    free: list[int]
    lift: np.ndarray

    @classmethod
    def none(cls, dim: int) -> "Reduction":
        return cls(list(range(dim)), np.eye(dim, dim + 1))

    @property
    def dropped(self) -> list[int]:
        return sorted(set(range(len(self.lift))) - set(self.free))


def reduction_by(laws: np.ndarray, formulas: Formulas, state: Tensor, ranks: np.ndarray) -> Reduction:
    """Solve each law for one variable, with its total from the state.

    Of a law's variables, those of the highest rank come first, and none whose rank is negative is taken. Among those
    an abundant one is taken: the scarce ones then keep their precision, and their walls stay square to the axes.
    """
    path = noise_free_path(Program(formulas.export()), state)
    sizes, start = path[len(path) // 2 :].abs().mean(0).numpy(), state.numpy()
    laws, solved = laws.copy(), {}
    for row in range(len(laws)):
        weights = np.abs(laws[row])
        if (rank := ranks[weights > 0].max()) < 0:
            continue
        shares = np.where((weights > 0) & (ranks == rank), weights * sizes, -1)
        axis = int(np.flatnonzero(shares >= shares.max() / _COMPARABLE)[-1])
        law = laws[row] / laws[row, axis]
        laws = subtracted(laws, np.outer(laws[:, axis], law))
        laws[row], solved[axis] = law, row
    free = [axis for axis in range(len(state)) if axis not in solved]
    lift = np.eye(len(state), len(state) + 1)[:, [*free, -1]]
    for axis, row in solved.items():
        law = tidied(laws[row])
        lift[axis] = [*(0 - law[free]), law @ start]
    return Reduction(free, lift)


def resting_values(formulas: Formulas, axes: set[int], state: Tensor) -> dict[int, float]:
    """Where variables that depend only on each other come to rest; or nothing, if they do not."""
    others = {axis: float(value) for axis, value in enumerate(state) if axis not in axes}
    drift = Program(formulas.with_constants(others).export())
    path = noise_free_path(drift, state)
    sizes, speeds = path.abs().amax(0), drift(path).abs()
    if (
        len(path) < 3
        or ((path[-1] - path[-3]).abs() > 1e-9 * sizes).any()
        or (speeds[-1] > 1e-7 * speeds.amax(0)).any()
    ):
        return {}
    return {axis: float(path[-1, axis]) * bool(path[-1, axis].abs() > 1e-9 * sizes[axis]) for axis in axes}


def keeps_its_sign(formulas: Formulas, state: Tensor, axes: Sequence[int]) -> set[int]:
    """Those of the variables that behave as amounts: they start at 0 or above, and no drift takes them below it."""
    drift, draws = (
        Program(formulas.export()),
        torch.rand(64, len(state), generator=stream(0, "signs"), dtype=torch.float64),
    )
    x = draws * state.where(state != 0, state.abs().max().clamp(min=1e-30) if state.any() else 1.0)
    x = x * torch.logspace(-2, 1, len(x), dtype=torch.float64)[:, None]
    emptied = {axis: drift(x.index_fill(1, torch.tensor(axis), 0))[:, axis] for axis in axes}
    return {axis for axis, rates in emptied.items() if state[axis] >= 0 and not (rates < 0).any()}


class LiftedSigma:
    """A user's σ of all the original variables, as one of the free variables alone."""

    def __init__(self, function: Callable[[Any], Any], reduction: Reduction) -> None:
        self._function, self._reduction = function, reduction

    def __call__(self, x: Any) -> Any:
        lift = torch.from_numpy(self._reduction.lift) if isinstance(x, Tensor) else self._reduction.lift
        return self._function(x @ lift[:, :-1].T + lift[:, -1])[:, self._reduction.free]
