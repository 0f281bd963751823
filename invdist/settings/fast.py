"""The settings of the default solver. None means that it chooses from the system itself."""

from dataclasses import dataclass

from invdist.settings.validation import require_choice, require_count, require_positive


@dataclass(frozen=True)
class FastSettings:
    effort: float = 1.0  # Trades time for accuracy: scales the iterations, and tightens the tolerance.
    width: int | None = None  # Units in each of the two hidden layers; a given width is never grown.
    points: int | None = None  # Collocation points of one iteration.
    first_step: float | None = None  # The first pseudo-time step, in the system's unit of time.
    pseudo_steps: int | None = None  # Steps along the Fokker–Planck flow; 0 is plain least squares.
    iterations: int | None = None  # The most iterations after those steps.
    tolerance: float | None = None  # The relative residual at which to stop.
    length_scale: float | None = None  # The network's unit of length, in standard deviations of the points.
    balance: bool = True  # Cool from a higher ε, and hold each basin's net flux at zero.
    retries: int = 1  # Further attempts after a failed verdict.
    route: str = "auto"  # "residual" or "simulation"; by default the first, and the second where that fails.

    def __post_init__(self) -> None:
        require_positive("solver.effort", self.effort)
        require_choice("solver.route", self.route, ("auto", "residual", "simulation"))
        require_count("solver.retries", self.retries, 0)
        for name in ("first_step", "tolerance", "length_scale"):
            if getattr(self, name) is not None:
                require_positive(f"solver.{name}", getattr(self, name))
        for name, least in (("width", 2), ("points", 50), ("pseudo_steps", 0), ("iterations", 1)):
            if getattr(self, name) is not None:
                require_count(f"solver.{name}", getattr(self, name), least)
