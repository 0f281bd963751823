"""The settings of the paper's recipe. Its three examples bring their published values in their own configs."""

from dataclasses import dataclass, replace
from typing import Any

from invdist.errors import InputError
from invdist.settings.files import built_in, mode_block
from invdist.settings.validation import require_count, require_positive

DENSITY_LOSSES = ("data", "penalty")

_DEFAULTS = built_in("solver", "paper")
_OPEN = [name for name, value in _DEFAULTS.items() if value is None]  # What the paper leaves open.


@dataclass(frozen=True)
class PaperSettings:
    """The `solver.*` of solver=paper. conf/solver/paper.yaml holds their defaults, and says what each does."""

    width: int = _DEFAULTS["width"]
    depth: int = _DEFAULTS["depth"]
    lambda_known: float = _DEFAULTS["lambda_known"]
    lambda_trajectory: float = _DEFAULTS["lambda_trajectory"]
    batch_size: int = _DEFAULTS["batch_size"]
    steps: int = _DEFAULTS["steps"]
    learning_rate: float | None = _DEFAULTS["learning_rate"]
    final_learning_rate: float | None = _DEFAULTS["final_learning_rate"]
    first_rho: float | None = _DEFAULTS["first_rho"]
    potential_gain: float | None = _DEFAULTS["potential_gain"]
    residual_gain: float | None = _DEFAULTS["residual_gain"]
    input_gain: float | None = _DEFAULTS["input_gain"]
    density_loss: str = _DEFAULTS["density_loss"]
    density_points: int = _DEFAULTS["density_points"]
    lambda_normalisation: float = _DEFAULTS["lambda_normalisation"]
    lambda_boundary: float = _DEFAULTS["lambda_boundary"]

    def __post_init__(self) -> None:
        for name in ("width", "depth", "batch_size", "steps", "density_points"):
            require_count(f"solver.{name}", getattr(self, name), 1)
        for name in ("known", "trajectory", "normalisation", "boundary"):
            require_positive(f"solver.lambda_{name}", getattr(self, f"lambda_{name}"))
        for name in _OPEN:
            if getattr(self, name) is not None:
                require_positive(f"solver.{name}", getattr(self, name))
        if self.density_loss not in DENSITY_LOSSES:
            raise InputError(f"solver.density_loss must be data or penalty, but is {self.density_loss!r}.")

    def for_mode(self, mode: str) -> Any:
        """These settings with no None left. A mode that has no recipe of its own takes that of known dynamics."""
        recipe = mode_block("known")["recipe"] | mode_block(mode).get("recipe", {})
        return replace(self, **{name: getattr(self, name) or recipe[name] for name in _OPEN})
