"""The settings of the default solver. None means that it chooses from the system itself."""

from dataclasses import dataclass

from invdist.settings.files import built_in
from invdist.settings.routes import ROUTES
from invdist.settings.validation import require_choice, require_count, require_positive

_DEFAULTS = built_in("solver", "fast")


@dataclass(frozen=True)
class FastSettings:
    """The `solver.*` of solver=fast. conf/solver/fast.yaml holds their defaults, and says what each does."""

    effort: float = _DEFAULTS["effort"]
    width: int | None = _DEFAULTS["width"]
    points: int | None = _DEFAULTS["points"]
    first_step: float | None = _DEFAULTS["first_step"]
    pseudo_steps: int | None = _DEFAULTS["pseudo_steps"]
    iterations: int | None = _DEFAULTS["iterations"]
    tolerance: float | None = _DEFAULTS["tolerance"]
    length_scale: float | None = _DEFAULTS["length_scale"]
    balance: bool = _DEFAULTS["balance"]
    retries: int = _DEFAULTS["retries"]
    route: str = _DEFAULTS["route"]
    depth: float | None = _DEFAULTS["depth"]

    def __post_init__(self) -> None:
        require_positive("solver.effort", self.effort)
        require_choice("solver.route", self.route, ("auto", "network", *ROUTES))
        require_count("solver.retries", self.retries, 0)
        for name in ("depth", "first_step", "tolerance", "length_scale"):
            if getattr(self, name) is not None:
                require_positive(f"solver.{name}", getattr(self, name))
        for name, least in (("width", 2), ("points", 50), ("pseudo_steps", 0), ("iterations", 1)):
            if getattr(self, name) is not None:
                require_count(f"solver.{name}", getattr(self, name), least)
