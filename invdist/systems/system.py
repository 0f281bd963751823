"""The stochastic system dx = f(x) dt + sqrt(2ε) σ dW."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.noise import StateNoise
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.systems.arguments import Settings, within
from invdist.systems.builders import drift_from_graph
from invdist.systems.definition import Definition
from invdist.systems.expressions.printer import listed
from invdist.systems.formats.equations import model_from_text
from invdist.systems.formats.readers import is_python, read_function, read_model
from invdist.systems.molecules import counters, drawn_on, dropping_extinct, molecule_counts
from invdist.systems.noise.state_dependent import missing_walls, state_noise
from invdist.systems.parts import Parts, parts_of_function, parts_of_model
from invdist.systems.periodic import apparent_periods, repeated, seams
from invdist.systems.python_drift import PythonDrift, names_of, numbered_names
from invdist.systems.reduction.laws import refuse_clocks, refuse_free_diffusion
from invdist.systems.simulate import checked_eps, recorded
from invdist.systems.trial_states import trial_points, typical_states
from invdist.trajectories.trajectories import Trajectories


class System:
    """A drift f, a noise matrix σ, and the space that the state moves in.

    Args:
        drift: A function from (n, d) to (n, d), written for torch or for NumPy.
        domain: One interval for all variables, one for each, or a mapping by name. If None, `fit` finds one.
        sigma: A number, the diagonal (in order or by name) or a d×m matrix, whose entries may be expressions in the
            variables; or a function from (n, d) to (n, d) or (n, d, m).
        walls: True, "lower" or "upper" makes those sides of the domain reflecting; a mapping by name chooses them for
            each variable. With no domain, the walls are at 0, below the variables.
        names: The variables' names, x1, x2... by default.
        periodic: The names of the variables that are angles. The domain of each is one period, by default 0 to 2π.
        calculus: How noise that depends on the state is read: "ito", the default, or "stratonovich".
        initial: A starting state, in order or by name, from which attractors are sought too.

    Attributes:
        box: The domain, or None if it is still to be found.
        noise: σ(x), or None where it is constant.
        sigma, diffusion: σ and D = σσᵀ; where they depend on the state, typical values.
        graph: The drift as an expression graph in plain JSON, or None for a Python function.
        eliminated: The variables that conservation laws give, each as the row (a, b) of a·x + b.
        notes: What was assumed in reading the model.
        about: The model for a reader, as plain JSON: "source", "equations", "functions", "parameters" and "noise".
        default_eps: The strength of the noise, where the model sets it.
        definition: The model and settings that it was made from, or None for a Python drift.
    """

    definition: Definition | None = None

    @torch.inference_mode(False)  # Tensors made in that mode could never be differentiated through.
    def __init__(
        self,
        drift: Callable[[Any], Any],
        domain: Any = None,
        sigma: Any = 1.0,
        walls: Any = False,
        names: Sequence[str] | None = None,
        *,
        periodic: Any = None,
        calculus: str | None = None,
        initial: Any = None,
    ) -> None:
        if not callable(drift):
            raise InputError("The drift must be a function. For text, use System.from_equations or System.from_file.")
        settings = Settings(domain, sigma, walls, periodic, calculus, initial)
        self._describe(parts_of_function(names_of(drift, settings, names), settings), drift)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        parameters: Mapping[str, float | str] | None = None,
        functions: Mapping[str, str] | None = None,
        *,
        domain: Any = None,
        sigma: Any = 1.0,
        walls: Any = None,
        periodic: Any = None,
        calculus: str | None = None,
        initial: Any = None,
        time: float | str | None = None,
    ) -> "System":
        """From each variable's rate as text.

        Args:
            equations: The rate of each variable, such as {"x": "a*x - x^3"}.
            parameters: Numbers, or expressions in each other.
            functions: Helpers, such as {"hill(u)": "u^4/(1 + u^4)"}.
            domain, sigma, walls, periodic, calculus, initial, time: As in `from_file`.
        """
        settings = Settings(domain, sigma, walls, periodic, calculus, initial, time)
        return system_from(Definition(model_from_text(equations, parameters, functions), settings))

    @classmethod
    @torch.inference_mode(False)
    def from_file(
        cls,
        path: str | os.PathLike[str],
        parameters: Mapping[str, float | str] | None = None,
        *,
        domain: Any = None,
        sigma: Any = None,
        walls: Any = None,
        names: Sequence[str] | None = None,
        periodic: Any = None,
        calculus: str | None = None,
        initial: Any = None,
        time: float | str | None = None,
        noise: str | None = None,
        clamp: Mapping[str, float | str] | None = None,
    ) -> "System":
        """From a model file. `parameters`, and the settings that are not None, replace the file's own.

        Args:
            path: A YAML, XPPAUT (.ode) or SBML model, or "file.py:function".
            parameters: New values, by name.
            domain, sigma, walls, periodic, calculus: As in `System`. `sigma` can also be "file.py:function".
            names: The variables of a Python function.
            initial: The starting state, in order or by name. It sets the totals of conservation laws.
            time: At which inputs and timed events are frozen. By default "inf", the long run, if they settle.
            noise: "chemical" for the chemical Langevin equation of an SBML model, in which eps is 1 / system size.
            clamp: Variables to hold at a value, by name, as `clamped` does.
        """
        if isinstance(sigma, str) and is_python(sigma):
            sigma = read_function(sigma, None)
        settings = Settings(domain, sigma, walls, periodic, calculus, initial, time, noise)
        if is_python(path):
            if clamp:
                raise _no_equations("variables to clamp")
            drift, system = read_function(path, parameters), cls.__new__(cls)
            system._describe(parts_of_function(names_of(drift, settings, names), settings), drift)
        elif names is not None:
            raise InputError(f"names is for a Python drift: {path} names its own variables.")
        else:
            system = system_from(Definition(read_model(path).overridden(parameters), settings).clamped(clamp or {}))
        system.about["source"] = os.path.basename(path)
        return system

    def _describe(self, parts: Parts, function: Callable[[Any], Any] | None = None) -> None:
        self.names, self.dim = parts.names, len(parts.names)
        self._space, self._bounds, self.walls = parts.space, parts.bounds, parts.space.walls
        self.parts = parts
        self.box = parts.space if parts.bounded else None
        self.initial, self.graph, self.eliminated = parts.initial, parts.graph, parts.eliminated
        self.notes, self.about, self.default_eps = list(parts.notes), parts.about, parts.default_eps
        self._drift: Callable[[Tensor], Tensor]
        self._drift = drift_from_graph(parts.graph or {}) if function is None else self._wrap(function)
        self.noise: StateNoise | None = None
        if isinstance(parts.sigma, Tensor):
            self.sigma = parts.sigma
        else:
            states = typical_states(self._drift, self._space, self.initial)
            self.noise, self.sigma = state_noise(parts.sigma, parts.stratonovich, self._space, states)
            if self.noise and (axes := missing_walls(self.noise, self._space, states)):
                silent = listed([self.names[axis] for axis in axes])
                self.notes.append(f"Below 0 there is no noise on {silent}, and no wall. Amounts need walls=lower.")
        self.diffusion = self.sigma @ self.sigma.T
        if not parts.seams and (
            axes := seams(self._drift, self.noise, self._space, self._trial_points(256), self.names)
        ):
            graph, sigma, function = (repeated(f, self._space, axes) for f in (parts.graph, parts.sigma, function))
            note = f"The formulas are taken on one period of {listed([self.names[k] for k in axes])}, and repeated."
            self._describe(replace(parts, graph=graph, sigma=sigma, seams=axes, notes=[*parts.notes, note]), function)

    def _wrap(self, function: Callable[[Any], Any]) -> PythonDrift:
        return PythonDrift(function, self._trial_points(self.dim + 31), self.box.widths if self.box else None)

    def _trial_points(self, count: int) -> Tensor:
        return trial_points(self.space, count)

    @overload
    def drift(self, x: Tensor) -> Tensor: ...
    @overload
    def drift(self, x: ArrayLike) -> np.ndarray: ...
    def drift(self, x: Any) -> Any:
        """f at the states along the last axis of `x`. NumPy in, NumPy out; tensor in, tensor out.

        Where variables were eliminated, states of all the model's variables get the rates of them all.
        """
        if not isinstance(x, Tensor):
            with torch.no_grad():
                return self.drift(torch.from_numpy(np.array(x, dtype=np.float64))).numpy()
        if x.shape[-1:] != (self.dim,):
            if self.parts.whole and x.shape[-1:] == (self.parts.whole["dim"],):
                return drift_from_graph(self.parts.whole)(x.reshape(-1, x.shape[-1]).to("cpu", torch.float64)).view(
                    x.shape
                )
            raise InputError(f"States must have shape (n, {self.dim}), not {tuple(x.shape)}.")
        if x.ndim == 2 and x.dtype == torch.float64 and x.is_cpu:
            return self._drift(x)
        value = self._drift(x.reshape(-1, self.dim).to("cpu", torch.float64)).reshape(x.shape)
        return value.to(x) if x.is_floating_point() else value.to(x.device)

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, by name. A Python drift has none."""
        if self.definition is None:
            return {}
        model = self.definition.model if self.definition.builder else self.parts.model
        return {model.spellings.get(name, name): value for name, value in model.values().items()}

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **more: float | str) -> "System":
        """A new system with other values of some parameters, as in `with_parameters(a=1.2)`.

        Parameters and settings that are expressions in them follow. A mapping serves for names such as `lambda`.
        """
        if self.definition is None:
            raise _no_equations("parameters")
        return self._remade(self.definition.with_parameters(_merged(values, more)))

    def clamped(self, values: Mapping[str, float | str] | None = None, /, **more: float | str) -> "System":
        """A new system with some variables held at a value: `clamped(NANOG=0)` is a knock-out.

        Each loses its equation and its noise, and becomes a parameter of the new system.
        """
        if self.definition is None:
            raise _no_equations("variables to clamp")
        return self._remade(self.definition.clamped(_merged(values, more)))

    @property
    def is_chemical(self) -> bool:
        """Whether the noise is that of the model's own reactions."""
        return self.parts.settings.noise == "chemical"

    @cached_property
    def long_term(self) -> "System":
        """What is left of a chemical system in the long run, which is what `fit` solves; any other system itself.

        Species that run down to 0 for good are dropped, and so are those that only count what has happened.
        """
        if self.definition is None or not self.is_chemical:
            return self
        system, definition = self, self.definition
        while True:
            if names := counters(system.parts):
                definition = definition.without_counters(names, drawn_on(system.parts, names))
            elif model := dropping_extinct(definition.model, system.parts):
                definition = replace(definition, source=model)
            else:
                return self if system.names == self.names and not system.parts.skips_trough else system
            system = self._remade(definition)

    @property
    def lasting(self) -> "System":
        """Another name for `long_term`."""
        return self.long_term

    def molecules(self, eps: float) -> dict[str, float]:
        """The typical number of molecules of each species, under chemical noise of strength eps = 1 / size.

        It is the mean over the late part of the noise-free path from the initial state. The chemical Langevin equation
        needs about ten of every species that matters.
        """
        if not self.is_chemical:
            raise InputError('Only an SBML model that is read with noise="chemical" has numbers of molecules.')
        if not checked_eps(eps):
            raise InputError("eps is 1 / system size, so it must be above 0.")
        return molecule_counts(self.long_term.parts, eps)

    def _remade(self, definition: Definition) -> "System":
        system = system_from(definition)
        system.about |= {key: value for key, value in self.about.items() if key == "source"}
        was_moved = self.box is not None and self.box is not self._space
        return system.with_box(self.box) if self.box and was_moved and system.names == self.names else system

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The former name of `graph`."""
        return self.graph

    @property
    def space(self) -> Box:
        """The domain; or if there is none yet, the whole state space, which is infinite on its open sides."""
        return self.box or self._space

    def sde(self, eps: float, domain: Box | None = None, region: Box | None = None) -> SDE:
        """The system at one noise level, in Itô's form."""
        drift: Drift = self.drift if self.noise is None else self.noise.ito_drift(self.drift, eps)
        domain = domain or self.space
        graph = self.graph if self.graph and "nodes" in self.graph else None  # A built-in matrix drift has none.
        return SDE(drift, self.diffusion, eps, domain, region or domain, self.noise, graph)

    @torch.inference_mode(False)
    def with_box(self, box: Box) -> "System":
        """The same system on another domain, with that domain's walls. Periodic variables and cuts stay as they are."""
        moved, box = copy.copy(self), within(box, self._space, self._bounds)
        moved.box, moved.walls = box, box.walls
        vars(moved).pop("long_term", None)
        if isinstance(self._drift, PythonDrift):
            moved._drift = moved._wrap(self._drift.function)
        return moved

    @torch.inference_mode(False)
    def check(self) -> None:
        """Refuse a drift or noise that is undefined in the domain, or a conserved quantity on which the noise acts."""
        points = self._trial_points(max(2048, 4 * self.dim))
        with torch.no_grad():
            values = self.drift(points)
            if values.shape != points.shape:
                shapes = f"{tuple(values.shape)} for states of shape {tuple(points.shape)}"
                raise InputError(f"The drift gave shape {shapes}.")
            finite = values.isfinite().all(1)
            self._refuse_undefined("The drift", points, finite)
            if self.noise is not None:
                self._refuse_undefined("sigma", points[:256], self.noise.sigma(points[:256]).isfinite().all(2).all(1))
        refuse_clocks(self.graph, self.diffusion, self.space, self.names)
        if finite.sum() >= 2 * self.dim + 16 and (self.dim > 1 or self.noise is None):  # Growing noise may confine it.
            x = points[finite] if self.initial is None else torch.cat([self.initial[None], points[finite]])
            refuse_free_diffusion(
                self.drift, x, self.diffusion, self.space, self.names, self.parts.law_remedy, self.graph
            )

    def _refuse_undefined(self, title: str, points: Tensor, finite: Tensor) -> None:
        if self.box is not None and not finite.all():
            point = points[~finite][0].tolist()
            state = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names[:12], point, strict=False))
            raise InputError(
                f"{title} is NaN or infinite on {1 - finite.double().mean():.1%} of the domain, as at {state}. "
                "Mend it, or keep to where it is defined with a smaller domain and walls."
            )

    @torch.inference_mode(False)
    def simulate(
        self, eps: float | None, duration: float, step: float, paths: int = 1, seed: int = 0, start: Any = None
    ) -> Trajectories:
        """Record paths of the noisy system. They reflect at its walls, and are not confined by the domain's open sides.

        Args:
            eps: The strength of the noise; or None where the model sets it.
            duration: The time that each path runs for.
            step: The time between recorded states. The integration takes shorter steps, as the system needs.
            paths: How many independent ones.
            seed: The same seed gives the same paths.
            start: One state, in order or by name, or one for each path. By default the model's initial state, or
                the middle of the domain, or 1 in each variable.

        Returns:
            The paths, each with its states at the times 0, step, 2 step... up to the duration.
        """
        eps = self.default_eps if eps is None else eps
        return recorded(self.sde(checked_eps(eps)), self.names, self.initial, duration, step, paths, seed, start)

    def apparent_periods(self) -> dict[str, float]:
        """The variables, not declared periodic, in which the drift repeats itself, each with its least period."""
        periods = apparent_periods(self.drift, self._trial_points(8))
        return {self.names[axis]: period for axis, period in periods.items() if not self.space.periodic[axis]}

    def __repr__(self) -> str:
        domain = None if self.box is None else torch.stack([self.box.lower, self.box.upper], 1).tolist()
        return f"System(names={self.names}, domain={domain}, walls={bool(self.walls.any())})"


@torch.inference_mode(False)
def system_from(definition: Definition) -> System:
    """A setting that is None is taken from the model's file."""
    system = System.__new__(System)
    if definition.builder:
        sigma = drift_from_graph(definition.builder).sigma  # type: ignore[attr-defined]
        settings = (
            replace(definition.settings, sigma=sigma) if definition.settings.sigma is None else definition.settings
        )
        system._describe(replace(parts_of_function(numbered_names(len(sigma)), settings), graph=definition.builder))
    else:
        system._describe(parts_of_model(definition.model, definition.settings))
    system.definition = definition.preferring(system.names)
    return system


def _merged(values: Any, more: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise InputError(f"Give the values by name, as in (a=1.2) or ({{'a': 1.2}}), not {values!r:.60}.")
    return {**(values or {}), **more}


def _no_equations(wanted: str) -> InputError:
    return InputError(
        f"A Python drift has no {wanted}. Write it as equations, with System.from_equations or in a YAML model, or "
        "make a new System from a changed function."
    )
