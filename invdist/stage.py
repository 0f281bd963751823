"""A part of a fit that goes step by step, and so can be logged, interrupted and resumed."""

from typing import Any

from torch import Tensor

from invdist.errors import FitError

CHECKPOINT_FORMAT = 1


class Stage:
    """What `solvers/supervision.py` keeps track of. One that trains is also a LightningModule: an `Objective`.

    Attributes:
        gauges: The terms that are no losses, and are drawn apart from them.
        shorter: What a user can do if it is long. Without that, its time is not foretold.
        steps_done: Counted by the loop, over all sittings.
        finished: Set by a stage that stops itself.
        curves: The (step, value) pairs of each term.
    """

    gauges: tuple[str, ...] = ("width", "held_out_gain")
    shorter = ""

    def __init__(self) -> None:
        super().__init__()
        self.steps_done = 0
        self.finished = False
        self.curves: dict[str, list[tuple[int, float]]] = {}

    def current_potential(self, x: Tensor) -> Tensor | None:
        """V as it stands, at float64 points on the CPU; None for a stage that has no potential."""
        return None

    def share_done(self, max_steps: int) -> float:
        """Give the share of its time that has passed, if it goes on to the end."""
        return self.steps_done / max_steps

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": CHECKPOINT_FORMAT, "steps": self.steps_done, "finished": self.finished, "curves": self.curves}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["format"] > CHECKPOINT_FORMAT:
            raise FitError("This checkpoint was written by a newer invdist. Upgrade, or start a new run.")
        self.steps_done, self.finished, self.curves = state["steps"], state["finished"], state["curves"]
