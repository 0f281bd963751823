"""What a fit leaves: a density, its wells, and a verdict. It is frozen once built."""

from collections.abc import Callable
from dataclasses import FrozenInstanceError, dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from invdist.box import Box
from invdist.checks import Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density
from invdist.estimate import Estimate
from invdist.simulation.noise import StateNoise
from invdist.simulation.steps import Drift
from invdist.systems.definition import Definition
from invdist.wells.records import Barrier, Well

LABELS = {"names", "mode", "route", "notes", "about", "curves", "seconds"}  # For the reader. No number depends on them.


class Trait(Flag):
    """What is true of a solution and changes how it is questioned. Files hold these names, which must never change."""

    FITTED_DRIFT = auto()  # The drift was learned from data, and so has no parameters.
    NOISY_DATA = auto()  # Other data would give another V, which only `error_bars` can show.
    NO_DYNAMICS = auto()  # Only p is known.
    FITTED_TO_STATES = auto()  # p was fitted to the validation states, which therefore cannot test it.
    CELLS = auto()  # The validation states are cells, which a picture must hold however high they lie.
    CHECKED_AT_ALL_STATES = auto()  # The verdict's depth is only that of the highest of those.
    ROUGH_GRADIENT = auto()  # V was learned from samples, and does not solve its equation on the ridges.
    SAMPLED_PASSES = auto()  # The density's own proposal reaches over the saddles.


@dataclass(eq=False, repr=False, kw_only=True)
class Solution:
    """All that a `Landscape` holds. What it is like is in `traits`: no answer depends on its `mode` or `route`."""

    names: tuple[str, ...]
    mode: str
    route: str = "residual"
    traits: Trait = Trait(0)
    diffusion: np.ndarray  # D; a typical value where it depends on the state, for which see `diffusion_at`.
    box: Box
    verdict: Verdict
    notes: list[str] = field(default_factory=list)  # What was chosen or assumed on the user's behalf.
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    # Plain JSON for a reader: the "source", "equations" and "parameters", and the "version" that made it.
    about: dict[str, Any] = field(default_factory=dict)
    eliminated: dict[str, np.ndarray] = field(default_factory=dict)  # By conservation laws: (a, b) of a·x + b.
    validation_states: Tensor | None = None  # Some simulated or recorded states, for the report to draw beside p.
    state_noise: StateNoise | None = None
    arrays: dict[str, Tensor] = field(default_factory=dict)  # Whatever else is saved, and the answers found so far.
    density: Density
    _wells: list[Well]
    _barriers: list[Barrier]
    _attractors: list[Well] = field(default_factory=list)  # Of the drift.
    _entropy_production: Estimate
    drift: Drift | None  # Itô's.
    graph: dict[str, Any] | None = None  # Of a drift that can be saved as text.
    definition: Definition | None = None  # The model and its parameters, where V is that of the equations themselves.
    error_bars: ErrorBars | None = None
    own_slopes: Callable[..., Estimate] | None = None  # In place of the core's sensitivities.

    def frozen(self) -> Self:
        """Forbid any further assignment, but to the labels. `fit` and `load` end with this."""
        vars(self)["_is_frozen"] = True
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached engines out of a pickle, since they hold closures. They are made again when needed."""
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached_property)}

    def __setattr__(self, name: str, value: object) -> None:
        if "_is_frozen" in vars(self) and name in self.__dataclass_fields__.keys() - LABELS:
            raise FrozenInstanceError(f"A landscape is frozen. Make a copy with dataclasses.replace(land, {name}=...).")
        super().__setattr__(name, value)
