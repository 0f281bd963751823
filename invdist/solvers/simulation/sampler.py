"""What the simulation-led route needs of a way to sample p: a plain run, or splitting."""

from typing import ClassVar

from invdist.checks import Verdict
from invdist.density.normalised import Density
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.sampling.samples import WeightedStates
from invdist.settings.fast import FastSettings
from invdist.solvers.supervision import Session
from invdist.wells.intervals import Evidence


class Sampler:
    """It makes two independent runs, and learns V from the first. One object serves all the attempts of a fit.

    Attributes:
        first, second: The runs' weighted states, from `learned` on. The second has half the step.
        second_share: That run's share of what the two tell together.
        notes, traits: Of the landscape.
    """

    first: WeightedStates
    second: WeightedStates
    second_share: float
    notes: ClassVar[tuple[str, ...]] = ()
    traits: ClassVar[Trait] = Trait(0)

    def __init__(self, settings: FastSettings, seed: int, session: Session) -> None:
        self.settings, self.seed, self.session = settings, seed, session

    def learned(self, attempt: int) -> Density:
        raise NotImplementedError

    def checks(self, density: Density) -> Verdict:
        """Compare p with the second run, and check the runs themselves."""
        raise NotImplementedError

    def retry(self, verdict: Verdict) -> bool:
        raise NotImplementedError

    def evidence(self, density: Density) -> Evidence:
        raise NotImplementedError

    def finish(self, land: Landscape) -> None:
        """Keep any answers that the runs have found on their way."""
