"""Fit a case by one route, ask it every question, and judge the answers."""

import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

import invdist
from conformance.cases import Case
from conformance.questions import NINETY_PERCENT, Answer, Questions

Result = TypeVar("Result")
RIGHT, WARNED, DECLINED, UNFINISHED, WRONG, CRASHED = "right", "warned", "declined", "unfinished", "WRONG", "CRASHED"
OUTCOMES = (RIGHT, WARNED, DECLINED, UNFINISHED, WRONG, CRASHED)
FAILURES = (WRONG, CRASHED)
FAR_OUT = 4  # In standard errors. Chance alone puts one honest answer in 16,000 beyond it.
ROUNDING = 2e-5  # The relative error of the known answers' own quadratures.


class Finding(NamedTuple):
    """What became of one question.

    Attributes:
        route: The one that gave the landscape; or that was asked for, if there is none.
        outcome: "right"; "warned", for an answer that is outside its error bar but came with a warning; "declined",
            with an error that gives a reason; "unfinished" in the time allowed; "WRONG"; or "CRASHED".
        covered, intervals: How many of its 90% intervals held the known answer, and how many it had.
        numbers: How many values were judged.
    """

    seed: int
    asked: str
    route: str
    question: str
    outcome: str
    detail: str = ""
    covered: int = 0
    intervals: int = 0
    seconds: float = 0.0
    numbers: int = 0


def findings(
    case: Case, route: str, fit_limit: float = 0, question_limit: float = 0, skipped: Container[str] = ()
) -> Iterator[Finding]:
    """Give one for the fit, and then one for each question. The limits are in seconds, and 0 is none."""
    started = time.perf_counter()
    land, outcome, detail = _attempted(lambda: _fitted(case, route), fit_limit)
    fitted = Finding(case.seed, route, land.route if land else route, "fit", outcome, detail)
    yield fitted._replace(seconds=time.perf_counter() - started)
    if land is None or outcome != RIGHT:
        return
    for question, ask in (each for each in Questions(case, land) if each[0] not in skipped):
        started = time.perf_counter()
        answers, outcome, detail = _attempted(ask, question_limit)
        found = fitted._replace(question=question, outcome=outcome, detail=detail)
        found = found if answers is None else _judged(found, answers)
        yield found._replace(seconds=time.perf_counter() - started)


def _fitted(case: Case, route: str) -> invdist.Landscape:
    land = invdist.fit(case.system(), case.line.eps, route=route, progress=False)
    if not case.reloaded:
        return land
    with tempfile.TemporaryDirectory() as folder:
        land.save(path := Path(folder, "landscape.npz"))
        return invdist.load(path)


def _judged(found: Finding, answers: list[Answer]) -> Finding:
    wrong = [answer for answer in answers if not _miss(answer) <= FAR_OUT * answer.error]
    detail = "; ".join(
        f"{a.part} {a.value:.6g} ± {a.error:.2g}, not {min(a.known):.6g} to {max(a.known):.6g}".strip() for a in wrong
    )
    found = found._replace(numbers=len(answers))
    if found.outcome == WARNED:
        return found._replace(outcome=WARNED if wrong else RIGHT, detail=detail)
    held = [bool(_miss(answer) <= NINETY_PERCENT * answer.error) for answer in answers if answer.error]
    return found._replace(outcome=WRONG if wrong else RIGHT, detail=detail, covered=sum(held), intervals=len(held))


def _miss(answer: Answer) -> float:
    """The distance from the known range. It is NaN for a value that is."""
    low, high = min(answer.known), max(answer.known)
    return max(abs(min(max(answer.value, low), high) - answer.value) - ROUNDING * (abs(low) + 1e-4), 0)


def _attempted(work: Callable[[], Result], limit: float) -> tuple[Result | None, str, str]:
    """The result if there is one, its outcome before any comparison, and the words of its warning or error."""
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _time_limit(limit):
                result = work()
        except _OutOfTime:
            return None, UNFINISHED, ""
        except invdist.InvdistError as error:
            return None, DECLINED, str(error)
        except Exception as error:
            if 0 < limit < time.perf_counter() - started:  # Compiled code turns the alarm into a SystemError.
                return None, UNFINISHED, ""
            return None, CRASHED, repr(error)
    doubts = [str(each.message) for each in caught if issubclass(each.category, invdist.UntrustedWarning)]
    return result, WARNED if doubts else RIGHT, " ".join(doubts)


class _OutOfTime(BaseException):
    """No handler of the product's own errors catches it."""


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def expire(*_: object) -> None:
        raise _OutOfTime

    if not seconds or not hasattr(signal, "setitimer"):  # Windows has no such timer.
        yield
        return
    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
