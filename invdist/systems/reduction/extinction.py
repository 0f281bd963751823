"""Species that run down to 0 for good.

A set of species that nothing makes once they are all gone is a siphon, and the noise cannot bring it back either. The
noise-free path tells which siphons empty. One is dropped only if a trace of it would not grow again in the end.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.parser import Call, parse
from invdist.systems.expressions.program import Program
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.trial_states import noise_free_steps

_PRECISION = 1e-7  # What the species leave sets totals, whose slopes are taken by differences.
_GONE = 1e-8  # Of a species' peak: well above the solver's error.
_TRACE = 1e-10
_STARVED = 1e-15  # At rest below this share of its peak a species is absent, though a steep Hill term still makes it.
_STAGE, _STAGES = 600, 60  # Steps, which are some turns of an oscillator; and how many such stages are followed.


class RunDown(NamedTuple):
    """What becomes of the species that the noise-free path takes to 0."""

    gone: set[int]
    returning: set[int]  # Those that only pass through a trough, which is too deep for the path to be followed.
    state: Tensor  # Where the others are then, or rest together with those that return.
    time: float  # Until which there is some of them left.


def run_down(formulas: Formulas, state: Tensor, model: Model) -> RunDown:
    """Follow the noise-free path from a state until it shows which species are gone for good."""
    gone, state, peaks, time = _emptied(formulas, state, model)
    returning = set[int]()
    while gone and (growing := _growing_again(formulas, gone, state, peaks))[0]:
        gone, returning = formulas.absent(gone - growing[0]), returning | growing[0]
        revived = {k for k in range(len(state)) if growing[1][k] == 0 and peaks[k] > 0} - gone
        state = _at_rest_with(formulas.with_constants(dict.fromkeys(gone, 0.0)), growing[1], sorted(revived), peaks)
    return RunDown(gone, returning, state, time)


def _growing_again(formulas: Formulas, gone: set[int], state: Tensor, peaks: Tensor) -> tuple[set[int], Tensor]:
    """Find the species of which a trace would grow once the others have settled, and the state that those reach."""
    rest = Program(formulas.with_constants(dict.fromkeys(gone, 0.0)).export())
    steps = [(0.0, state), *(step for step in islice(noise_free_steps(rest, state, _PRECISION), 4 * _STAGE))]
    late = [step for step in steps[-1 if len(steps) <= 4 * _STAGE else 2 * _STAGE :] if step[1].isfinite().all()]
    if not late:
        return set(), state
    axes, path = sorted(gone), torch.stack([x for _, x in late])
    shares = torch.tensor([t for t, _ in late]).diff(prepend=torch.tensor([late[0][0] - 1e-300])).double() + 1e-300
    traces = torch.eye(len(state), dtype=torch.float64)[axes] * _TRACE * peaks.clamp(min=1e-100)
    rates = Program(formulas.export())((path[:, None] + traces).flatten(0, 1)).view(len(path), len(axes), -1)
    growth = torch.tensordot(shares / shares.sum(), rates[..., axes] / traces.sum(0)[axes], 1).T.nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eig(growth)
    growing = vectors[:, values.real > 1e-6 * values.abs().max() + 1e-300].abs()
    return {axes[k] for k in (growing > 1e-9).any(1).nonzero()[:, 0]}, path[-1]


def _at_rest_with(formulas: Formulas, state: Tensor, revived: list[int], peaks: Tensor) -> Tensor:
    """Seek a rest point with the same totals at which these species are present; or else give a trace of each."""
    drift, laws, sizes = Program(formulas.export()), formulas.laws(), peaks.clamp(min=1e-100).numpy()
    is_revived = np.isin(np.arange(len(state)), revived)

    def states(u: np.ndarray) -> np.ndarray:
        return sizes * np.where(is_revived, np.exp(u.clip(-200, 20)), u)

    def misses(u: np.ndarray) -> np.ndarray:
        """Rates for each unit of a revived species, so that its absence is no root."""
        x = states(u)
        rates = drift(torch.from_numpy(x)[None])[0].numpy() / np.where(is_revived, x, sizes)
        return np.nan_to_num(np.append(rates, laws @ (x - state.numpy()) / (np.abs(laws) @ sizes)))

    for share in (1e-3, 1e-1, 1e-6):
        start = np.where(is_revived, np.log(share), state.numpy() / sizes)
        units = np.abs(scipy.optimize.approx_fprime(start, misses)).max(1).clip(1e-300)
        found = scipy.optimize.least_squares(lambda u, units=units: misses(u) / units, start, gtol=1e-14, xtol=1e-14)
        if np.abs(found.fun).max() < 1e-9 and (states(found.x) >= 0)[state.numpy() >= 0].all():
            return torch.from_numpy(states(found.x))
    return torch.from_numpy(states(np.where(is_revived, np.log(_TRACE), state.numpy() / sizes)))


def _emptied(formulas: Formulas, state: Tensor, model: Model) -> tuple[set[int], Tensor, Tensor, float]:
    """Find the siphons that empty, the state then, each variable's peak, and how long some of them is left."""
    moving = [formulas.graph.value(node) != 0 for node in formulas.drift]
    species = {k for k, name in enumerate(model.equations) if name in model.species and moving[k]}
    floor = torch.tensor([0.0 if k in species and state[k] >= 0 else -torch.inf for k in range(len(state))]).double()
    drift = Program(formulas.export())
    steps = noise_free_steps(lambda x: drift(x.maximum(floor)), state, _PRECISION)  # A negative trace would grow too.
    peaks, before, gone = state.abs(), torch.full_like(state, torch.inf), set[int]()
    history = [(0.0, state)]
    for _ in range(_STAGES):
        stage = [(time, x.maximum(floor)) for time, x in islice(steps, _STAGE)]
        path = torch.stack([state, *(x for _, x in stage)])
        if not path.isfinite().all():
            break
        history += stage
        is_over = len(path) <= _STAGE
        state, peaks = path[-1], peaks.maximum(path.abs().amax(0))
        level = (path[-1:] if is_over else path[_STAGE // 2 :]).abs().amax(0)
        held = level.where(level > 0, _held_by_supply(drift, state, peaks))  # The solver may have overshot so little.
        starved = {k for k in species if is_over and 0 < held[k] <= _STARVED * peaks[k]}
        rest = formulas.with_constants(dict.fromkeys(starved, 0.0))
        gone = rest.absent({k for k in species if level[k] <= _GONE * peaks[k]})
        if is_over or formulas.absent({k for k in species if level[k] < 0.99 * before[k]} | gone) == gone:
            break
        before = level
    axes = torch.tensor(sorted(gone), dtype=torch.long)
    present = (torch.stack([x for _, x in history]) > 0.01 * peaks)[:, axes].any(1).tolist()
    return (
        gone,
        state.index_fill(0, axes, 0),
        peaks,
        max([t for (t, _), some in zip(history, present, strict=True) if some], default=0),
    )


def _held_by_supply(drift: Program, state: Tensor, peaks: Tensor) -> Tensor:
    """Find the amount at which each absent species would decay as fast as it is made."""
    traces, supply = _TRACE * peaks, drift(state[None])[0]
    return (supply * traces / (supply - drift(state + traces.diag()).diagonal())).nan_to_num(0, 0, 0)


def stopped_when_empty(model: Model, peaks: dict[str, float]) -> Model:
    """The model in which the reactions that use up these species stop as they near 0, whatever their laws say."""
    helpers = dict(model.helpers)
    for reaction in model.reactions:
        for name in (name for name in peaks if name in reaction.reactants and name in reaction.changes):
            rate = helpers[reaction.name][1]
            if name not in rate.code:
                share = parse(f"{name}/(abs({name}) + {100 * _GONE * peaks[name]!r})", rate.place)
                helpers[reaction.name] = ((), replace(rate, code=(*rate.code, *share.code, Call("mul", 2))))
    return replace(model, helpers=helpers)
