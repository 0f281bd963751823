"""Species that run down to 0 for good.

A set of species that nothing makes once they are all gone is a siphon, and the noise cannot bring it back either. The
noise-free path tells which siphons empty.
"""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.parser import Call, parse
from invdist.systems.expressions.program import Program
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.trial_states import noise_free_steps

_PRECISION = 1e-7  # What the species leave sets totals, whose slopes are taken by differences.
_GONE = 1e-8  # Of a species' peak: well above the solver's error.
_STARVED = 1e-15  # At rest below this share of its peak a species is absent, though a steep Hill term still makes it.
_STAGE, _STAGES = 600, 60  # Steps, which are some turns of an oscillator; and how many such stages are followed.


def run_down(formulas: Formulas, state: Tensor, model: Model) -> tuple[set[int], Tensor, float]:
    """The axes of the species that run down from the state; a later state; and the time by which 99% is gone."""
    moving = [formulas.graph.value(node) != 0 for node in formulas.drift]
    species = {k for k, name in enumerate(model.equations) if name in model.species and moving[k]}
    steps = noise_free_steps(Program(formulas.export()), state, _PRECISION)
    peaks, before, gone = state.abs(), torch.full_like(state, torch.inf), set[int]()
    history = [(0.0, state)]
    for _ in range(_STAGES):
        stage = list(islice(steps, _STAGE))
        path = torch.stack([state, *(x for _, x in stage)])
        if not path.isfinite().all():
            break
        history += stage
        is_over = len(path) <= _STAGE
        state, peaks = path[-1], peaks.maximum(path.abs().amax(0))
        level = (path[-1:] if is_over else path[_STAGE // 2 :]).abs().amax(0)
        starved = {k for k in species if is_over and 0 < level[k] <= _STARVED * peaks[k]}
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
        max([t for (t, _), some in zip(history, present, strict=True) if some], default=0),
    )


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
