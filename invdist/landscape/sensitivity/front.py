"""From a user's question to its sensitivities: the checks on it, an engine's numbers, and what is said of them."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from invdist.density.expectations import cuts_off_slopes
from invdist.errors import UntrustedWarning, explained
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity import asking, engines
from invdist.landscape.sensitivity.question import EPS, Changes, Question
from invdist.landscape.sensitivity.result import CANNOT_MATTER, LOST, Sensitivities
from invdist.progress import ProgressBar

ZEROS = ("0", "-0")
SIGNIFICANT = 2  # In standard errors.
FAINT = 1.0  # In ε. A well with a lower barrier is hardly one.
NEAR_FOLD = 0.05  # A well is about to vanish if so small a relative change of one parameter removes it.
NEGLIGIBLE = 0.01  # Of the largest sensitivity; and of the probability, for a well that may affect a mean.


@torch.inference_mode(False)  # The drift is differentiated, whatever mode the caller is in.
@torch.no_grad()
def sensitivities(
    land: PassageQueries, quantity: str, of: Sequence[Any], parameters: str | Iterable[str] | None
) -> Sensitivities:
    """Check the question, compute its slopes, and mark those that are not to be taken as they stand."""
    changes, shown = asking.changes_of(land, parameters)
    question, title, eliminated = asking.question_of(land, changes, quantity, of)
    with ProgressBar("sensitivities"), explained("The computation of the slopes", "Use invdist.scan."):
        values, errors = (np.array(part, float) for part in _slopes(land, changes, question))
        if eliminated is not None:
            values += _moves_of_total(land, changes, eliminated)
        slopes, marks = {}, {}
        for name, value, error in zip(changes.names, values.tolist(), errors.tolist(), strict=True):
            # A slow follower can still delay an arrival, and an engine that sees this is believed.
            seen = abs(value) > max(2 * SIGNIFICANT * error, NEGLIGIBLE * np.abs(values).max())
            if (
                _is_certain(land, question)
                or _is_zero(changes, name)
                or not (changes.can_matter(name, question) or seen or (eliminated and value and not error))
            ):
                value, error, marks[name] = 0.0, 0.0, CANNOT_MATTER
            elif not (value or error):  # No draw has seen it act, which bounds nothing.
                error, marks[name] = np.inf, LOST
            elif not abs(value) >= SIGNIFICANT * error:
                marks[name] = LOST
            slopes[name] = Estimate(value, error if error >= 0 else np.inf)
        vanishing = _vanishing(land, changes, question)
    marks = {name: mark for name in shown if (mark := _mark(marks.get(name), vanishing.get(name)))}
    factors = changes.factors
    formulas = {name: factors.formulas[changes.in_model(name)] for name in shown if factors and name != EPS}
    doubts = _doubts(land, question, [marks[name] for name in marks if name in vanishing])
    if question.function is not None and cuts_off_slopes(land.density, question.function, errors.max()):
        doubts.append("A tail beyond the states that V was solved on could move these slopes. Widen the domain.")
    if doubts:
        warnings.warn(" ".join(doubts), UntrustedWarning, stacklevel=5)
    notes = doubts + _remarks(changes, parameters, formulas)
    return Sensitivities({n: slopes[n] for n in shown}, title, marks, formulas | {EPS: f"{land.eps:.6g}"}, notes)


def _is_certain(land: PassageQueries, question: Question) -> bool:
    return question.kind == "probability" and len(land.wells()) == 1


def _is_zero(changes: Changes, name: str) -> bool:
    return name != EPS and changes.factors is not None and changes.factors.formulas[changes.in_model(name)] in ZEROS


def _slopes(land: PassageQueries, changes: Changes, question: Question) -> Estimate:
    if _is_certain(land, question):
        return Estimate(np.zeros(len(changes.names)), np.zeros(len(changes.names)))
    return (land.own_slopes or engines.slopes)(land, changes, question)


def _moves_of_total(land: PassageQueries, changes: Changes, variable: str) -> np.ndarray:
    """An eliminated variable is a·x + b, and a parameter may change a and b too."""
    if (factors := changes.factors) is None:
        return np.zeros(1)
    row, mean = list(land.eliminated).index(variable), np.append(land.expectation(lambda x: x).value, 1)
    moves = [factors.eliminated({changes.in_model(name): 2.0}) - factors.eliminated({}) for name in changes.names[:-1]]
    return np.array([*(move[row] @ mean for move in moves), 0])


def _vanishing(land: PassageQueries, changes: Changes, question: Question) -> dict[str, str]:
    """Name the well that is about to vanish, for each parameter that brings it near its fold."""
    wells = question.wells or [k for k, well in enumerate(land.wells()) if well.probability > NEGLIGIBLE]
    found: dict[str, str] = {}
    for well in wells:
        barrier = min((b for b in land.barriers() if b.source == well), key=lambda b: b.height, default=None)
        if barrier is None:
            continue
        near = np.full(len(changes.names), barrier.height < FAINT * land.eps)
        if not near.all() and well in wells[: 1 if question.wells else None]:
            axes = asking.deciding_wells(land, changes)
            asked = Question("barrier", (well, barrier.target), barrier, axes=axes, rough=True)
            slope, error = _slopes(land, changes, asked)
            # Near a fold, a barrier goes as the distance from it to the power 3/2.
            near = NEAR_FOLD * (np.abs(slope) - SIGNIFICANT * error) > 1.5 * barrier.height
        text = f"well {land.well_labels()[well]} is about to vanish"
        found = {name: text for name, close in zip(changes.names, near, strict=True) if close} | found
    return found


def _mark(own: str | None, vanishing: str | None) -> str:
    return own if own == CANNOT_MATTER else "; ".join(filter(None, [vanishing, own]))


def _doubts(land: PassageQueries, question: Question, marks: list[str]) -> list[str]:
    doubts = [] if land.verdict.trusted else ["The landscape is NOT TRUSTED, and so neither are its sensitivities."]
    for mark in dict.fromkeys(mark.partition(";")[0] for mark in marks if mark != CANNOT_MATTER):
        doubts.append(f"As {mark}, the marked sensitivities hold only for very small changes. Use invdist.scan.")
    return doubts


def _remarks(changes: Changes, parameters: object, formulas: dict[str, str]) -> list[str]:
    notes, factors = [], changes.factors
    if parameters is None and factors is not None and not factors.names:
        notes.append('The model has no named parameters. parameters="terms" puts a factor on each of its terms.')
    if factors is not None and factors.left_out:
        notes.append(f"Left out, as a change would break a conservation law: {', '.join(factors.left_out)}.")
    if zeros := [name for name, formula in formulas.items() if formula in ZEROS]:
        notes.append(f"A factor does nothing to a parameter that is 0: {', '.join(zeros)}. Use invdist.scan.")
    return notes
