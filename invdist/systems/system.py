"""The stochastic system dx = f(x) dt + sqrt(2ε) σ dW."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.noise import StateNoise
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.systems import limits
from invdist.systems.arguments import as_box, as_numbers, as_sigma, as_walls
from invdist.systems.conservation import refuse_free_diffusion
from invdist.systems.equations import drift_from_recipe, model_from_text
from invdist.systems.expressions.model import Model
from invdist.systems.formats.files import is_python, read_function, read_model
from invdist.systems.python_drift import PythonDrift, infer_dimension


class System:
    """A drift f, a constant noise matrix σ, and the domain of interest.

    drift: a function from (n, d) to (n, d), written for torch or for NumPy.
    domain: one interval for all variables, one for each, or a mapping by name. If None, `fit` finds one.
    sigma: a number, a vector (the diagonal) or a d×m matrix.
    walls: True, "lower" or "upper" makes those sides of the domain reflecting; a mapping by name chooses them for each
        variable. With no domain, the walls are at 0, below the variables.
    names: the variables' names, x1, x2... by default.
    """

    def __init__(
        self,
        drift: Callable[[Any], Any],
        domain: Any = None,
        sigma: Any = 1.0,
        walls: Any = False,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(drift):
            raise InputError("The drift must be a function. For text, use System.from_equations or System.from_file.")
        self._describe(_names(drift, domain, sigma, names), domain, sigma, walls)
        self._drift: Callable[[Tensor], Tensor] = self._wrap(drift)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        parameters: Mapping[str, float | str] | None = None,
        functions: Mapping[str, str] | None = None,
        *,
        domain: Any = None,
        sigma: Any = 1.0,
        walls: Any = False,
    ) -> "System":
        """From each variable's rate as text. `functions` holds helpers, such as {"hill(u)": "u^4/(1 + u^4)"}."""
        return system_from_model(model_from_text(equations, parameters, functions), domain, sigma, walls)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        parameters: Mapping[str, float | str] | None = None,
        *,
        domain: Any = None,
        sigma: Any = None,
        walls: Any = None,
        names: Sequence[str] | None = None,
    ) -> "System":
        """From a YAML, XPPAUT (.ode) or SBML model, or from "file.py:function", whose variables `names` can name.

        `parameters`, and the settings that are not None, replace the file's own.
        """
        if is_python(path):
            return cls(read_function(path, parameters), domain, sigma, walls, names)
        if names is not None:
            raise InputError(f"names is for a Python drift: {path} names its own variables.")
        return system_from_model(read_model(path).overridden(parameters), domain, sigma, walls)

    def _describe(self, names: Sequence[str], domain: Any, sigma: Any, walls: Any) -> None:
        self.names = tuple(names)
        self.dim = len(self.names)
        if not 0 < self.dim <= limits.VARIABLES:
            raise InputError(f"A system needs 1 to {limits.VARIABLES} variables, and this has {self.dim}.")
        self.box = None if domain is None else as_box(domain, walls, self.names)
        self.walls = as_walls(walls, self.names, bounded=domain is not None)
        self.sigma = as_sigma(sigma, self.names)
        self.diffusion = self.sigma @ self.sigma.T
        self.noise: StateNoise | None = None  # Where σ depends on the state. `sigma` is then a typical value.
        self.eliminated: dict[str, Tensor] = {}  # Variables that a conservation law gives, each as (a, b) of a·x + b.
        self.notes: list[str] = []  # What was assumed in reading it.
        self.about: dict[str, Any] = {}  # For a reader, as plain JSON: its "source", "equations" and "parameters".
        self.default_eps: float | None = None  # Where the model sets the noise's strength itself.
        self.initial: Tensor | None = None
        self.recipe: dict[str, Any] | None = None

    def _wrap(self, function: Callable[[Any], Any]) -> PythonDrift:
        return PythonDrift(function, self._trial_points(self.dim + 31), self.box.widths if self.box else None)

    def _trial_points(self, count: int) -> Tensor:
        box = self.box or as_box((0, 2), False, self.names)
        return box.uniform(count, stream(0, "trial points"))

    @overload
    def drift(self, x: Tensor) -> Tensor: ...
    @overload
    def drift(self, x: ArrayLike) -> np.ndarray: ...
    def drift(self, x: Any) -> Any:
        """f at the states along the last axis of `x`. NumPy in, NumPy out; tensor in, tensor out."""
        if not isinstance(x, Tensor):
            with torch.no_grad():
                return self.drift(torch.from_numpy(np.array(x, dtype=np.float64))).numpy()
        if x.shape[-1:] != (self.dim,):
            raise InputError(f"States must have shape (n, {self.dim}), not {tuple(x.shape)}.")
        if x.ndim == 2 and x.dtype == torch.float64 and x.is_cpu:
            return self._drift(x)
        value = self._drift(x.reshape(-1, self.dim).to("cpu", torch.float64)).reshape(x.shape)
        return value.to(x) if x.is_floating_point() else value.to(x.device)

    @property
    def space(self) -> Box:
        """The domain; or if there is none yet, the whole state space, which is infinite on its open sides."""
        if self.box is not None:
            return self.box
        infinite = torch.full((self.dim,), torch.inf, dtype=torch.float64)
        return Box((-infinite).where(~self.walls[:, 0], 0), infinite, self.walls)

    def sde(self, eps: float, domain: Box | None = None, region: Box | None = None) -> SDE:
        """The system at one noise level, in Itô's form."""
        drift: Drift = self.drift if self.noise is None else self.noise.ito_drift(self.drift, eps)
        domain = domain or self.space
        graph = self.recipe if self.recipe and "nodes" in self.recipe else None
        return SDE(drift, self.diffusion, eps, domain, region or domain, self.noise, graph)

    def with_box(self, box: Box) -> "System":
        """The same system on another domain, with that domain's walls."""
        moved = copy.copy(self)
        moved.box, moved.walls = box, box.walls
        if isinstance(self._drift, PythonDrift):
            moved._drift = moved._wrap(self._drift.function)
        return moved

    def check(self) -> None:
        """Refuse a drift that is undefined in the domain, or that conserves a quantity on which the noise acts."""
        points = self._trial_points(max(2048, 4 * self.dim))
        with torch.no_grad():
            values = self.drift(points)
        if values.shape != points.shape:
            raise InputError(f"The drift gave shape {tuple(values.shape)} for states of shape {tuple(points.shape)}.")
        finite = values.isfinite().all(1)
        if self.box is not None and not finite.all():
            point = points[~finite][0].tolist()
            state = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names[:12], point, strict=False))
            raise InputError(
                f"The drift is NaN or infinite on {1 - finite.double().mean():.1%} of the domain, as at {state}. "
                "Mend it, or keep to where it is defined with a smaller domain and walls."
            )
        if finite.sum() >= 2 * self.dim + 16:
            refuse_free_diffusion(values[finite], self.diffusion, self.walls, self.names)

    def __repr__(self) -> str:
        domain = None if self.box is None else torch.stack([self.box.lower, self.box.upper], 1).tolist()
        return f"System(names={self.names}, domain={domain}, walls={bool(self.walls.any())})"


def system_from_recipe(recipe: dict[str, Any], names: Sequence[str], domain: Any, sigma: Any, walls: Any) -> System:
    system = System.__new__(System)
    system._describe(names, domain, sigma, walls)
    system._drift, system.recipe = drift_from_recipe(recipe), recipe
    return system


def system_from_model(model: Model, domain: Any, sigma: Any, walls: Any) -> System:
    """A setting that is None is taken from the model's file."""
    given = {"domain": domain, "sigma": sigma, "walls": walls}
    settings = {key: model.setting(key) if value is None else value for key, value in given.items()}
    system = system_from_recipe(model.recipe(), model.names, **settings)
    if (initial := model.initial_state()) is not None:
        system.initial = torch.tensor(initial, dtype=torch.float64)
    return system


def numbered_names(dim: int) -> list[str]:
    return [f"x{k + 1}" for k in range(dim)]


def _names(drift: Callable[[Any], Any], domain: Any, sigma: Any, names: Sequence[str] | None) -> Sequence[str]:
    if names is not None:
        listed = list(names) if hasattr(names, "__iter__") and not isinstance(names, str) else [names]
        if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
            raise InputError(f"names must be distinct strings, not {names!r:.80}.")
        return [str(name) for name in listed]
    for title, given, axes in [("domain", domain, 2), ("sigma", sigma, 1)]:
        if isinstance(given, Mapping):
            return list(given)
        if given is not None and (values := as_numbers(given, title)).ndim >= axes:
            return numbered_names(len(values))
    return numbered_names(infer_dimension(drift))
