"""One test of a result that needs no reference solution."""

import math
from dataclasses import dataclass, field
from typing import SupportsFloat

from invdist.notation import number
from invdist.tabular import Table, Tabular


@dataclass(frozen=True)
class Check:
    """A measured value against its limit.

    Attributes:
        advice: What a failure means, and what to do about it.
        part: What a failure puts in doubt: "density", or only the "dynamics" (drift, flux and times).
        meaning: What the value measures, as the subject of a sentence.
        is_floor: Whether the limit is a lower one.
    """

    name: str
    value: float
    limit: float
    passed: bool
    advice: str
    part: str = "density"
    meaning: str = ""
    is_floor: bool = False

    @classmethod
    def at_most(cls, name: str, value: SupportsFloat, limit: float, advice: str, meaning: str = "") -> "Check":
        """A value that could not be computed counts as infinite, and fails."""
        value = math.inf if math.isnan(float(value)) else float(value)
        return cls(name, value, limit, value <= limit, advice, meaning=meaning)


@dataclass(frozen=True, repr=False)
class Verdict(Tabular):
    """The checks of a result. It prints as a table, with advice for those that failed."""

    checks: list[Check]
    depth: float = 20.0  # It speaks for V up to so many ε above the minimum.
    warnings: list[str] = field(default_factory=list)  # Doubts about the model itself, which fail no check.

    @property
    def trusted(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def failed(self) -> set[str]:
        """The names of the checks that failed."""
        return {check.name for check in self.checks if not check.passed}

    @property
    def shortfall(self) -> float:
        """How badly it failed, for choosing among attempts: 0 if it is trusted."""
        failed = [check for check in self.checks if not check.passed]
        return sum(1 + math.log1p(c.value / c.limit) if c.limit and math.isfinite(c.value) else 10 for c in failed)

    @property
    def density_trusted(self) -> bool:
        """Whether p and V passed, whatever became of the drift, the flux and the passage times."""
        return all(check.passed for check in self.checks if check.part == "density")

    @property
    def reasons(self) -> list[str]:
        """One for each failed check: what it means, and what to do."""
        failed = [check for check in self.checks if not check.passed]
        return [f"{c.name[0].upper()}{c.name[1:]}: {c.value:.2g} (limit {c.limit:.2g}). {c.advice}" for c in failed]

    def table(self) -> Table:
        rows = [
            [c.name, c.part, float(c.value), float(c.limit), bool(c.passed), c.meaning, "" if c.passed else c.advice]
            for c in self.checks
        ]
        return Table(["check", "part", "value", "limit", "passed", "meaning", "advice"], rows)

    def short_table(self) -> Table:
        checks = sorted(self.checks, key=lambda check: check.passed)
        rows = [[c.name, number(c.value, 2), number(c.limit), "passed" if c.passed else "FAILED"] for c in checks]
        if self.trusted:
            reach = f", for V up to {number(self.depth)}ε above its minimum" if 0 < self.depth < math.inf else ""
            outcome = f"Trusted{reach}."
        else:
            outcome = "NOT TRUSTED for its dynamics, though p and V passed." if self.density_trusted else "NOT TRUSTED."
        return Table(["Check", "Value", "Limit", "Outcome"], rows, [outcome, *self.reasons, *self.warnings])
