"""All that a fit is told besides its system or data."""

from dataclasses import dataclass, field
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.settings.data import DataSettings
from invdist.settings.fast import FastSettings
from invdist.settings.files import built_in, mode_block
from invdist.settings.memory import check_cost
from invdist.settings.methods import SOLVERS, SolverSettings, method_for
from invdist.settings.validation import require_choice, require_count, require_positive

ACCELERATORS = ("auto", "cpu", "cuda")
EXTREME_EPS = 1e100  # Beyond it, or its reciprocal, the cube of a variance is no float.
_NOISY = built_in("mode", "noisy")


@dataclass(frozen=True)
class Options:
    """The settings of one fit, checked as they are made.

    Attributes:
        mode: By default "known" for a system and "trajectory" for data.
        eps: The strength of the noise; None where the model or the data give it.
        seed: Of every random draw.
        solver: The solver's settings, whose class chooses it.
        data: The datasets that a system generates.
        transitions, noisy_step, resamples, noise: See conf/mode/noisy.yaml.
        method: The mode's own settings. Those not given come from the `method` block of its config file.

    Raises:
        InputError: For a value that cannot be used, or a size that this machine's memory cannot hold.
    """

    mode: str | None = None
    eps: float | None = None
    seed: int = 0
    solver: SolverSettings = field(default_factory=FastSettings)
    data: DataSettings = field(default_factory=DataSettings)
    transitions: int = _NOISY["transitions"]
    noisy_step: float = _NOISY["noisy_step"]
    resamples: int = _NOISY["resamples"]
    noise: str = _NOISY["noise"]
    method: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.mode is not None:
            method_for(self.mode, self.solver_name)
            own = {name: value for name, value in mode_block(self.mode).items() if name not in ("name", "recipe")}
            for name in self.method.keys() - own.keys():
                raise InputError(f"mode={self.mode} has no setting method.{name}.{suggestion(name, own, 'method.')}")
            object.__setattr__(self, "method", own | self.method)
        if self.eps is not None:
            require_positive("eps", self.eps)
            if not 1 / EXTREME_EPS < self.eps < EXTREME_EPS:
                raise InputError(f"eps is {self.eps:g}, too extreme to compute with. Change the model's units.")
        require_choice("noise", self.noise, ("auto", "constant", "state"))
        require_count("seed", self.seed, 0)
        require_count("transitions", self.transitions, 100)
        require_positive("noisy_step", self.noisy_step)
        require_count("resamples", self.resamples, 0)
        if 0 < self.resamples < 4:
            raise InputError(f"resamples is {self.resamples}, too few for error bars. Use 4 or more, or 0 for none.")
        self.check_cost(dim=1)

    def check_cost(self, dim: int) -> None:
        """Refuse sizes that cannot fit in memory with so many variables, and warn of very slow ones."""
        check_cost(self.mode, self.solver, self.data, self.transitions, self.resamples, dim)

    @property
    def solver_name(self) -> str:
        return next(name for name, kind in SOLVERS.items() if isinstance(self.solver, kind))
