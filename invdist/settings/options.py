"""All that a fit is told besides its system or data."""

from dataclasses import dataclass, field

from invdist.errors import InputError
from invdist.settings.data import DataSettings
from invdist.settings.fast import FastSettings
from invdist.settings.methods import SOLVERS, method_for
from invdist.settings.recipe import PaperSettings
from invdist.settings.validation import require_choice, require_count, require_positive


@dataclass(frozen=True)
class Options:
    mode: str | None = None  # By default "known" for a system and "trajectory" for data.
    eps: float | None = None
    seed: int = 0
    solver: FastSettings | PaperSettings = field(default_factory=FastSettings)
    data: DataSettings = field(default_factory=DataSettings)
    transitions: int = 10**6  # How much noisy data a system generates for itself,
    noisy_step: float = 0.01  # and at what step.
    resamples: int = 32  # Behind the error bars of mode=noisy; 0 turns them off.
    noise: str = "auto"  # Of mode=noisy: "constant", "state", or whichever held-out data prefer.

    def __post_init__(self) -> None:
        if self.mode is not None:
            method_for(self.mode, self.solver_name)
        if self.eps is not None:
            require_positive("eps", self.eps)
        require_choice("noise", self.noise, ("auto", "constant", "state"))
        require_count("seed", self.seed, 0)
        require_count("transitions", self.transitions, 100)
        require_positive("noisy_step", self.noisy_step)
        require_count("resamples", self.resamples, 0)
        if 0 < self.resamples < 4:
            raise InputError(f"resamples is {self.resamples}, too few for error bars. Use 4 or more, or 0 for none.")

    @property
    def solver_name(self) -> str:
        return next(name for name, kind in SOLVERS.items() if isinstance(self.solver, kind))
