"""The one way from routes to a landscape: fit, check, keep the best, and find its wells and their intervals."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from invdist.checks import Check, Verdict
from invdist.dynamics.attractors import distances
from invdist.errors import FitError, InputError, NoDensityError, explained
from invdist.landscape.assembly import assemble
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.notation import state
from invdist.progress import ProgressBar
from invdist.settings.routes import own_slopes
from invdist.solvers.problem import SAME_ATTRACTOR, Givens, Problem
from invdist.solvers.route import AnyRoute, Candidate
from invdist.wells.intervals import Evidence

ANOTHER_WAY = "Try another seed or solver.route, or give a domain with walls."
UNWEIGHED = "attractors that were not weighed"


class _Attempt(NamedTuple):
    name: str
    route: AnyRoute[Any]
    problem: Givens  # As it stood. A route may pose it again.
    candidate: Candidate
    verdict: Verdict


def best_landscape(routes: Iterable[tuple[str, AnyRoute[Any]]], retries: int = 0) -> Landscape:
    """Take the first candidate of these named routes that passes its checks, or else the one that fails by least."""
    attempts, checking, failure = list[_Attempt](), 0.0, None
    for name, route in routes:
        try:
            for attempt in range(1 + retries):
                with explained(f"The {name} route", ANOTHER_WAY):
                    candidate, started = route.fit(attempt), time.perf_counter()
                    at_walls = route.problem.wall_checks(candidate.density)
                    with ProgressBar("checking the fit"):
                        verdict = route.checks(candidate)
                verdict = replace(verdict, checks=[*verdict.checks, *candidate.checks, *_unweighed(route, candidate)])
                checking += time.perf_counter() - started
                whole = replace(verdict, checks=[*verdict.checks, *at_walls])  # No other attempt would mend those.
                attempts.append(_Attempt(name, route, route.problem, candidate, whole))
                if verdict.trusted or attempt == retries or not route.retry(verdict):
                    break
        except NoDensityError:
            raise
        except (FitError, InputError) as error:
            failure = error
            continue
        failure = None
        if not route.should_fall_back(verdict):
            break
    # An InputError from the last route says that there is no density, which outweighs a doubtful earlier fit.
    if failure is not None and (not attempts or isinstance(failure, InputError)):
        raise failure
    started, best = time.perf_counter(), min(reversed(attempts), key=lambda attempt: attempt.verdict.shortfall)
    with ProgressBar("finding the wells"), explained("The search for the wells", ANOTHER_WAY):
        best.route.finish(land := _assembled(*best))
    land.seconds["verdict"] = checking + time.perf_counter() - started
    if len(attempts) > 1 and not attempts[0].verdict.trusted:
        land.notes.append(f"The first fit failed its checks. This is the best of {len(attempts)} attempts.")
    return land


def _unweighed(route: AnyRoute[Any], candidate: Candidate) -> list[Check]:
    """Give a failed check if any stage saw the drift rest where this candidate has no attractor; and else none."""
    if not isinstance(problem := route.problem, Problem) or not problem.sightings:
        return []
    seen = problem.without_weightless(torch.cat(problem.sightings))
    if (portrait := candidate.portrait or problem.known_portrait) is None:
        seen = seen[~candidate.density.support.contains(seen)]
    elif len(seen):
        seen = seen[distances(portrait.flow, seen, portrait.attractors).amin(1) > SAME_ATTRACTOR]
    if not len(seen):
        return []
    advice = f"The drift also rests at {state(problem.names, seen[0].tolist())}. Give a domain that holds it, or walls."
    return [Check.at_most(UNWEIGHED, len(seen), 0, advice, "The number of stable states that V leaves out")]


def _assembled(name: str, route: AnyRoute[Any], problem: Givens, candidate: Candidate, verdict: Verdict) -> Landscape:
    """Add the problem's own checks, notes and traits to the route's."""
    candidate = replace(candidate, portrait=candidate.portrait or problem.known_portrait)
    return assemble(
        candidate.density,
        candidate.sde,
        candidate.portrait,
        names=problem.names,
        mode=problem.mode,
        route=name,
        traits=problem.traits | candidate.traits,
        verdict=Verdict([*verdict.checks, *problem.checks], verdict.depth),
        seed=route.options.seed,
        resolution=candidate.resolution,
        error_bars=candidate.error_bars,
        evidence=_evidence(route, problem, candidate, verdict),
        notes=[*problem.notes, *candidate.notes, *problem.far_notes],
        validation_states=candidate.validation_states,
        arrays=candidate.arrays,
        topography=candidate.topography,
        graph=problem.graph,
        own_slopes=own_slopes(name),
    )


def _evidence(route: AnyRoute[Any], problem: Givens, candidate: Candidate, verdict: Verdict) -> Evidence | None:
    """Intervals that knew nothing of the noise in the data would pass for the whole error, so there are then none."""
    if (bars := candidate.error_bars) is None:
        return None if Trait.NOISY_DATA in problem.traits else route.evidence(candidate, verdict)
    own = route.evidence(candidate, verdict)
    return replace(own, deviations=lambda x: bars.deviations(x) / candidate.density.eps)
