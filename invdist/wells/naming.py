"""The names that users give to wells, and the variables that tell the wells apart."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from invdist.density.marginals import Draws, few_draws, shortest, wrapped
from invdist.density.normalised import Density
from invdist.errors import InputError, suggestion
from invdist.notation import rounded
from invdist.wells.records import Well

LONGEST_NAME = 60
APART = 3  # Widths. Two wells that far apart in a variable show as two in its marginal.
FEWEST_TERMS = 3  # Of a description, where so many variables differ.


def well_number(wells: Sequence[Well], well: object) -> int:
    """The place in `wells` of one that is given by its number or its name."""
    names = [each.name for each in wells]
    if isinstance(well, Integral) and 0 <= int(well) < len(wells):
        return int(well)
    if isinstance(well, str) and well and well in names:
        return names.index(well)
    hint = suggestion(well, filter(None, names)) if isinstance(well, str) else ""
    if isinstance(well, str) and not any(names):
        hint = " None has a name yet: see name_wells."
    numbers = (
        f"The wells have the numbers 0 to {len(wells) - 1}" if len(wells) > 1 else "The only well has the number 0"
    )
    raise InputError(f"There is no well {well!r:.80}. {numbers if wells else 'None was found'}.{hint}")


def checked_names(names: Any) -> dict[Any, str]:
    """Names as {well: name}, from that or from a list. None and "" stand for no name."""
    if isinstance(names, str) or not isinstance(names, Mapping | Sequence):
        raise InputError(f"Give the wells' names as {{0: 'off', 1: 'on'}} or ['off', 'on'], not {names!r:.60}.")
    given = dict(names if isinstance(names, Mapping) else enumerate(names))
    for name in given.values():
        if name is None:
            continue
        if not isinstance(name, str) or re.fullmatch(r"\s*[-+]?[\d.]+\s*", name):
            raise InputError(f"A well's name is text that cannot be taken for its number, and {name!r:.60} is not.")
        if len(name) > LONGEST_NAME or re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", name):
            raise InputError(f"A well's name is one line of at most {LONGEST_NAME} characters, not {name!r:.80}.")
    return {well: (name or "").strip() for well, name in given.items()}


def renamed(wells: Sequence[Well], names: Any) -> list[Well]:
    """The same wells, with new names for those in `names`."""
    given = {well_number(wells, well): name for well, name in checked_names(names).items()}
    result = [replace(well, name=given.get(k, well.name)) for k, well in enumerate(wells)]
    taken = [well.name for well in result if well.name]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(f"Two wells would be called {twice[0]!r}. Give each a name of its own.")
    return result


@dataclass(frozen=True, eq=False)
class Contrast:
    """How the wells differ in each variable, measured in widths of a well so that units do not matter."""

    wells: Sequence[Well]
    variables: Sequence[str]
    density: Density

    @property
    def draws(self) -> Draws:
        return few_draws(self.density)

    @cached_property
    def centres(self) -> np.ndarray:
        """(wells, d): the bottom of a point well, and the mean of a cycle or a set."""
        box = self.draws.box
        means = [well.position + shortest(box, well.orbit - well.position).mean(0) for well in self.wells]
        return wrapped(box, np.reshape(means, (-1, box.dim)))

    @cached_property
    def widths(self) -> np.ndarray:
        """(d,): each variable's standard deviation under p, about the nearest well."""
        x, spread = self.draws.resampled(2000), np.sqrt(np.diag(self.draws.covariance))
        if len(self.wells) < 2:
            return spread
        offsets = shortest(self.draws.box, x[:, None] - self.centres)
        nearest = np.square(offsets / (spread + np.ptp(self.centres, axis=0))).sum(2).argmin(1)
        return np.sqrt(np.square(offsets[np.arange(len(x)), nearest]).mean(0)).clip(1e-300)

    @cached_property
    def gaps(self) -> np.ndarray:
        """(pairs of wells, d): their signed distance, in widths."""
        i, j = np.triu_indices(len(self.wells), 1)
        return shortest(self.draws.box, self.centres[i] - self.centres[j]) / self.widths

    @cached_property
    def ranking(self) -> list[int]:
        """All variables: first a few that between them tell every well from every other, then by their gaps.

        With one well, the widest come first.
        """
        sizes = np.square(self.gaps).sum(0) if len(self.wells) > 1 else self.widths
        rest = np.argsort(-sizes, kind="stable").tolist()
        return list(dict.fromkeys([*self._sufficient, *rest]))

    @cached_property
    def differing(self) -> list[int]:
        """The start of the ranking: the variables in which some wells lie clearly apart."""
        clear = np.abs(self.gaps).max(0, initial=0) > APART
        return [i for i in self.ranking if clear[i] or i in self._sufficient]

    @cached_property
    def descriptions(self) -> list[str]:
        """For each well, as "NANOG high, GATA6 low"."""
        chosen = self.differing[: max(FEWEST_TERMS, len(self._sufficient))] or sorted(self.ranking[:FEWEST_TERMS])
        terms = zip(*(self._terms(i) for i in chosen), strict=True)
        kinds = {"cycle": "cycle around ", "set": "set around "}
        return [kinds.get(well.kind, "") + ", ".join(own) for well, own in zip(self.wells, terms, strict=True)]

    @cached_property
    def _sufficient(self) -> list[int]:
        """Greedily, the variable with the largest gaps between the pairs of wells that none so far tells apart."""
        squares, chosen = np.square(self.gaps), list[int]()
        while squares.any():
            chosen.append(int(squares.sum(0).argmax()))
            told = np.array([a != b for a, b in combinations(self._terms(chosen[-1]), 2)])
            told &= squares[:, chosen[-1]] >= np.minimum(APART**2, squares.max(1))
            squares[told], squares[:, chosen[-1]] = 0, 0
        return chosen

    def _terms(self, variable: int) -> list[str]:
        """The words "high" and "low" where the wells fall into two groups, and otherwise the values."""
        values, name, width = self.centres[:, variable], self.variables[variable], self.widths[variable]
        span = np.ptp(values)
        in_two_groups = span > width and (np.abs(values - values.min() - span / 2) > span / 6).all()
        if in_two_groups and len(self.variables) > 2 and not self.draws.box.periodic[variable]:
            return [f"{name} {'high' if value > values.min() + span / 2 else 'low'}" for value in values]
        return [f"{name} ≈ {rounded(value, width / 2)}" for value in values]
