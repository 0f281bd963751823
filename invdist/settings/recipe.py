"""The settings of the paper's recipe. Its three examples bring their published values in their own configs."""

from dataclasses import dataclass, replace
from typing import Any

from invdist.errors import InputError
from invdist.settings.validation import require_count, require_positive

DENSITY_LOSSES = ("data", "penalty")

# What the paper leaves open, as chosen on Example 1. With known dynamics V_θ starts steep and g_θ small, because from a
# flat V_θ Adam finds a solution whose probability enters through the edge.
_OPEN = ("learning_rate", "final_learning_rate", "first_rho", "potential_gain", "residual_gain", "input_gain")
_CHOSEN = {
    "known": (2e-2, 3e-4, 2.0, 1.5, 0.15, 3.0),
    "trajectory": (5e-3, 1e-4, 1.0, 1.5, 1.5, 1.0),
    "quasipotential": (1e-2, 1e-4, 1.0, 1.5, 1.5, 1.0),
    "density": (3e-3, 1e-4, 1.0, 1.0, 1.0, 3.0),
}


@dataclass(frozen=True)
class PaperSettings:
    width: int = 50  # Units in each hidden layer.
    depth: int = 2  # Hidden layers.
    lambda_known: float = 1.0  # λ in L_dyn + λ L_con, with known dynamics
    lambda_trajectory: float = 0.1  # and with trajectories, the quasipotential included.
    batch_size: int = 5000
    steps: int = 12_000
    learning_rate: float | None = None  # Adam's first rate. None, here and below, is the mode's own default.
    final_learning_rate: float | None = None  # Its last, after exponential decay.
    first_rho: float | None = None  # The quadratic's ρ at the start, in standardised coordinates.
    potential_gain: float | None = None  # The unit of the network in V_θ.
    residual_gain: float | None = None  # The unit of g_θ, as a multiple of the typical drift.
    input_gain: float | None = None  # The size of the first layer's weights at the start.
    density_loss: str = "data"  # "data" is Appendix B's; "penalty" has the normalisation and boundary terms.
    density_points: int = 500  # Where "data" is given the density.
    lambda_normalisation: float = 1.0  # λ₁ and
    lambda_boundary: float = 1.0  # λ₂ of "penalty".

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
        """These settings with no None left."""
        chosen: dict[str, Any] = {k: getattr(self, k) or v for k, v in zip(_OPEN, _CHOSEN[mode], strict=True)}
        return replace(self, **chosen)
