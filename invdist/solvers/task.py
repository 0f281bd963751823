"""What a method of `settings/methods.py` is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from invdist.box import Box
from invdist.datamodules.trajectory import deterministic_trajectories
from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.settings.options import Options
from invdist.solvers.inputs import Recorded, Sampled
from invdist.solvers.problem import with_found_domain
from invdist.solvers.supervision import Session
from invdist.systems.system import System


@dataclass(frozen=True, eq=False)
class Task:
    """One fit, with its input checked.

    Attributes:
        source: The system, or the user's recordings or snapshots.
        options: The mode, ε, the seed and the solver's settings.
        session: Where to checkpoint and log. Pass it to `train`.
        density: Values of p, for the one baseline that the paper defines by them.
        notes: Filled with what was chosen for the user.
        previous: As in `Problem`.
    """

    source: System | Recorded | Sampled
    options: Options
    session: Session
    density: Callable[[Tensor], Tensor] | None = None
    notes: list[str] = field(default_factory=list)
    previous: Landscape | None = None

    @cached_property
    def system(self) -> System:
        """The system with a domain, which is found now if it has none."""
        assert isinstance(self.source, System), "Only a method that takes data is given any."
        if self.source.box is not None:
            return self.source
        system, note = with_found_domain(self.source, self.options.eps or 0.0, self.options.seed)
        self.notes.append(note)
        return system

    @property
    def eps(self) -> float:
        assert self.options.eps is not None, "Only a method that learns eps is given none."
        return self.options.eps

    @property
    def box(self) -> Box:
        return self.source.box if isinstance(self.source, Recorded) else self.system.space

    @property
    def diffusion(self) -> Tensor:
        """D as given, or the identity."""
        return torch.eye(self.box.dim, dtype=torch.float64) if self.source.diffusion is None else self.source.diffusion

    def require_plain(self, what: str) -> None:
        """Refuse noise that depends on the state, angles and slanted walls, for a method that knows none."""
        features = {
            "noise that depends on the state": isinstance(self.source, System) and self.source.noise is not None,
            "periodic variables": self.box.has_angles,
            "variables that a conservation law keeps from going negative": len(self.box.cuts) > 0,
        }
        for feature in filter(features.get, features):
            remedy = "Use solver=fast"
            if isinstance(self.source, System):
                remedy += " with mode=known or mode=noisy"
            raise InputError(f"{what} does not support {feature}. {remedy}.")

    def noise_free_runs(self, further: Tensor | None = None) -> Recorded:
        """The user's data, or dataset (iii) of the system with any `further` starts. No fit to them sees its drift."""
        if isinstance(self.source, Recorded):
            return self.source
        self.require_plain(f"mode={self.options.mode} on a system's own runs")
        runs = deterministic_trajectories(self.system, self.options.data, self.options.seed, further)
        return Recorded(runs, self.diffusion, self.box, True)
