"""Fit a system at each value of one parameter, each fit from the last."""

import math
import signal
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

from invdist.errors import FitError, InputError, Interrupted, InvdistError, UntrustedWarning, suggestion
from invdist.fitting import fit
from invdist.landscape.landscape import Landscape
from invdist.landscape.metrics import passage_metrics, well_metrics
from invdist.progress import ProgressBar, showing_progress
from invdist.scans.result import Scan
from invdist.scans.tracking import Metrics
from invdist.settings.compiled import many_fits
from invdist.systems.system import System
from invdist.trajectories.trajectories import Trajectories

Source = System | Trajectories


def scan(
    system: Source | Callable[[float], System],
    parameter: str,
    values: Iterable[float],
    eps: float | None = None,
    *,
    passage_times: bool = True,
    progress: bool | None = None,
    **settings: Any,
) -> Scan:
    """The landscape at each value of a parameter or of ε, with the wells followed through their births and deaths.

    A value that fails is warned of and listed in `failures`. Ctrl-C returns the values that are done.

    Args:
        system: The system; or for a Python drift, a function that makes the System for a value.
        parameter: Its name, or "eps" for the noise. If the model has a parameter named eps, give `eps=` to scan that.
        values: Neighbours should be close, since each fit starts from the last and a well is known by its place.
        eps: The strength of the noise, unless that is scanned or the model sets it.
        passage_times: Whether to compute the times between the wells. In many variables they may cost as much as a fit.
        progress, settings: As in `invdist.fit`.

    Returns:
        The landscapes, with their table and their diagram.

    Raises:
        InputError: For an unknown parameter, for values that are not numbers, or if no value can be fitted.
    """
    numbers, case = _checked(values), _cases(system, parameter, eps)
    landscapes: list[Landscape | None] = [None] * len(numbers)
    metrics: list[Metrics | None] = [None] * len(numbers)
    errors: dict[float, BaseException] = {}
    start = settings.pop("start", None)
    order = sorted(range(len(numbers)), key=numbers.__getitem__, reverse=numbers[0] > numbers[-1])
    with showing_progress(progress), many_fits(len(numbers)), ProgressBar(f"scan of {parameter}", len(numbers)) as bar:
        for k in order:
            try:
                with warnings.catch_warnings(action="ignore", category=UntrustedWarning):  # One warning, at the end.
                    start = land = fit(*case(numbers[k]), start=start, progress=progress, **settings)
                    run = well_metrics(land) | {"trusted": land.verdict.trusted}
                    landscapes[k], metrics[k] = land, run
                    if passage_times and len(land.wells()) > 1:
                        run |= passage_metrics(land)
            except KeyboardInterrupt as stop:
                if not any(landscapes) or (isinstance(stop, Interrupted) and stop.exit_status != 128 + signal.SIGINT):
                    raise
                errors |= {numbers[later]: stop for later in order[order.index(k) :]}
                break
            except Exception as error:  # Whatever it is, it must not lose the other values.
                errors[numbers[k]] = error
            bar.update()
    if not any(landscapes):
        value, cause = next(iter(errors.items()))
        kind = InputError if isinstance(cause, InputError) else FitError
        raise kind(f"No value could be fitted. At {parameter} = {value:.6g}: {_cause(cause)}") from cause
    result = Scan(parameter, numbers, landscapes, metrics, {value: _cause(error) for value, error in errors.items()})
    if errors or not all(land.verdict.trusted for land in landscapes if land):
        doubts = [note for note in result.notes if not note.startswith(("Well ", "The times"))]
        warnings.warn(" ".join(doubts), UntrustedWarning, stacklevel=2)
    return result


def _checked(values: Any) -> list[float]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    listed = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else []
    if not listed or not all(isinstance(value, Real) and math.isfinite(value) for value in listed):
        raise InputError(f"values must be finite numbers, such as numpy.linspace(0.5, 1.5, 21), not {values!r:.60}.")
    if len(set(listed)) < len(listed):
        raise InputError(f"The value {max(listed, key=listed.count):.6g} is given more than once. Give each just once.")
    return list(map(float, listed))


def _cases(system: Any, parameter: Any, eps: float | None) -> Callable[[float], tuple[Source, float | None]]:
    """What to fit for a value, and at which ε."""
    if not isinstance(parameter, str):
        raise InputError(f'Name what is scanned, as in scan(system, "a", values), not {parameter!r:.40}.')
    if not isinstance(system, Source):
        if not callable(system):
            raise InputError(f"scan takes a System, or a function from a value to one, not a {type(system).__name__}.")
        return lambda value: (system(value), value if parameter == "eps" and eps is None else eps)
    if parameter == "eps" and eps is None:
        return lambda value: (system, value)
    if parameter == "eps" and "eps" not in getattr(system, "parameters", {}):
        raise InputError("eps is what is scanned, so leave eps= out.")
    if isinstance(system, Trajectories):
        raise InputError("A recording has no parameters. Scan a System, or fit the recording of each value by itself.")
    if system.definition is None:
        raise InputError(
            "A Python drift has no parameters. Give a function that makes the System for a value, as in "
            f'scan(lambda value: System(...), "{parameter}", values); or write the drift as equations.'
        )
    if parameter in system.names:
        raise InputError(
            f"{parameter} is a variable. To hold it at each value, scan system.clamped({{{parameter!r}: 0}})."
        )
    if parameter not in system.parameters:
        try:
            system.with_parameters({parameter: 1.0})  # Some formats ignore case.
        except InputError:
            hint = suggestion(parameter, [*system.parameters, "eps"])
            raise InputError(f"The model has no parameter {parameter}.{hint}") from None
    if eps is None and system.default_eps is None:
        raise InputError("eps, the strength of the noise, is missing. Give it, as in eps=0.1.")
    return lambda value: (system.with_parameters({parameter: value}), eps)


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "The scan was interrupted."
    return str(error) if isinstance(error, InvdistError) else f"{type(error).__name__}: {error}"
