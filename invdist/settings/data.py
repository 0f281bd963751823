"""The sizes and steps of the paper's three datasets. None means that it is chosen from the system itself."""

from dataclasses import dataclass

from invdist.errors import InputError
from invdist.settings.validation import require_count, require_positive


@dataclass(frozen=True)
class DataSettings:
    """The command line's `data.*`. The sizes are those of the paper's Example 1."""

    uniform_points: int = 10_000  # Dataset (i): uniform on the domain.
    sde_points: int = 0  # Dataset (ii): from the SDE, and mixed with (i).
    sde_step: float | None = None  # Δt₁, of Euler–Maruyama.
    sde_distance: float | None = None  # Points further than this from the domain are left out; None keeps all.
    trajectories: int = 500  # Dataset (iii): deterministic, from uniform starts.
    pairs: int = 100  # On each trajectory, ten steps apart.
    step: float | None = None  # Δt₂, of the fourth-order Runge–Kutta method and between the two states of a pair.
    radius: float | None = None  # r, the least distance between two representative points.

    def __post_init__(self) -> None:
        for name, least in (("uniform_points", 0), ("sde_points", 0), ("trajectories", 1), ("pairs", 1)):
            require_count(f"data.{name}", getattr(self, name), least)
        for name in ("sde_step", "sde_distance", "step", "radius"):
            if getattr(self, name) is not None:
                require_positive(f"data.{name}", getattr(self, name))
        if self.uniform_points + self.sde_points == 0:
            raise InputError("data.uniform_points and data.sde_points are both 0. Give one of them some points.")
