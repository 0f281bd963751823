"""A system's SDE as a function of factors on its parameters, or on its terms. Sensitivities are taken through these."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError, suggestion
from invdist.simulation.sde import SDE
from invdist.systems.expressions.graph import Graph, copied, with_values
from invdist.systems.expressions.operations import STEPWISE
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.parser import Call
from invdist.systems.expressions.program import Program
from invdist.systems.noise.state_dependent import guarded_sigma, noise_from_graph, sigma_from_graph
from invdist.systems.parts import Parts, formulas_of, parts_of_model, sigma_formulas
from invdist.systems.periodic import wrapped_variables
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.system import System
from invdist.systems.terms import Term, with_term_factors

DISCONTINUOUS = (*STEPWISE, "mod", "rem")
_STEP = 1e-3  # Of a factor, in the differences that tell how totals and walls move. Most are linear in it.


class Factors:
    """Each of some parameters θ becomes θ exp(s), so that a derivative in s is one in log θ.

    The drift and the noise are exact for any factors. Conserved totals, walls and the values that events leave are
    linear in each factor, which is exact where they are proportional to it. A comparison of parameters stays as it is.

    Args:
        system: One that is written as equations.
        parameters: None for all the named ones; "terms" for each reaction, and each additive term of the other
            equations; or a list of names, either of parameters or of terms.

    Attributes:
        names: In the order of the logarithms s.
        formulas: What each name stands for: a parameter's value, or a term as text.
        left_out: Those whose change would break a conservation law, and so change the variables.
        graph: The expression graph of f, with the inputs (x, s). It is Stratonovich's drift if the system's is.
        sigma_graph: That of σ's "entries", with the same inputs; or None where σ is numbers or a Python function.
        enters: For each name, the axes of the variables whose drift, noise or walls it enters.
        in_noise, in_walls, in_thresholds: The names that enter σ; those that move a wall or a period; and those that
            move a place at which the drift or σ may jump.
    """

    @torch.inference_mode(False)
    def __init__(self, system: System, parameters: str | Sequence[str] | None = None) -> None:
        if system.definition is None:
            raise InputError(
                "A Python drift has no parameters or terms. Write it as equations, with System.from_equations or in a "
                "YAML model."
            )
        self._dim, self._settings, self._parts = system.dim, system.definition.settings, system.parts
        if system.definition.builder:
            self._parts = parts_of_model(system.definition.model, self._settings)
        model, chosen = _chosen(system.definition.model, self._parts, parameters)
        self._constants, self.left_out = _constants(self._parts), list[str]()
        # A term of a free variable's equation leaves the totals alone, and the eliminated variables follow.
        free = {list(model.equations)[axis] for axis in self._parts.reduction.free}
        slopes = self._slopes(model, [key for key, term in chosen.items() if term.variable not in free])
        self._keys = [key for key in chosen if key not in self.left_out]
        self.names, self.left_out = ([model.spellings.get(k, k) for k in keys] for keys in (self._keys, self.left_out))
        self.formulas = {name: chosen[key].formula for name, key in zip(self.names, self._keys, strict=True)}
        self._moves = np.array([slopes.get(key, 0 * self._constants) for key in self._keys])
        self._moves = self._moves.reshape(len(self.names), len(self._constants))
        self._build(replace(model, frozen=self._parts.model.frozen, scaled=self._keys))

    def sde(self, base: SDE, factors: Mapping[str, float], eps: float | None = None) -> SDE:
        """`base`, which is the system's own SDE on any domain, with some factors other than 1, or at another ε."""
        logs = np.zeros(len(self.names))
        for name, factor in factors.items():
            logs[self.index(name)] = math.log(factor)
        graph, scaled, eps = Graph(self._dim), self._scaled, base.eps if eps is None else eps
        values = dict(enumerate(logs.tolist(), self._dim))
        exported = graph.export(with_values(scaled.graph, scaled.drift, graph, values))
        noise, diffusion = base.noise, base.diffusion
        if not self.in_noise.isdisjoint(factors):
            nodes = with_values(scaled.graph, list(scaled.sigma.values()), graph, values)
            sigma = sigma_from_graph(graph, dict(zip(scaled.sigma, nodes, strict=True)), self._columns)
            if isinstance(sigma, Tensor):
                noise, diffusion = None, sigma @ sigma.T
            else:
                noise = noise_from_graph(sigma, self._parts.stratonovich)
        drift = Program(exported) if noise is None else noise.ito_drift(Program(exported), eps)
        domain, region = base.domain, base.region
        if not self.in_walls.isdisjoint(factors):
            before = _wall_rows(self._parts)
            after = before + np.tensordot(np.expm1(logs), self._split(self._moves)[1], 1)
            domain, region = _moved(domain, before, after), _moved(region, before, after)
        return SDE(drift, diffusion, eps, domain, region, noise, exported)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"There is no parameter or term {name}.{suggestion(str(name), self.names)}")
        return self.names.index(name)

    def reaches(self, name: str) -> set[int]:
        """The axes of the variables whose joint law it can change. The law of all the others stays exactly the same."""
        found = set(self.enters[name])
        while more := {axis for axis, reads in enumerate(self._reads) if reads & found} - found:
            found |= more
        return found

    def upstream(self, axes: Iterable[int]) -> set[int]:
        """These variables and all that drive them, which together follow an SDE of their own."""
        found = set(axes)
        while more := {k for axis in found for k in self._reads[axis] if k < self._dim} - found:
            found |= more
        return found

    def eliminated(self, factors: Mapping[str, float]) -> np.ndarray:
        """The rows of `System.eliminated`, in order, with these factors."""
        change = sum((factor - 1) * self._moves[self.index(name)] for name, factor in factors.items())
        return self._split((self._constants + change)[None])[0][0][self._parts.reduction.dropped]

    @cached_property
    def _reads(self) -> list[set[int]]:
        """For each variable, the inputs of its drift and its noise, and the variables with which it shares a wall."""
        scaled, walls = self._scaled, _wall_rows(self._parts)[:, :-1] != 0
        rows = [[node] for node in scaled.drift]
        for (row, _), node in scaled.sigma.items():
            rows[row].append(node)
        reads = [scaled.graph.variables(nodes) | _axes(walls[walls[:, k]].any(0)) for k, nodes in enumerate(rows)]
        return [each | set(range(self._dim)) for each in reads] if callable(self._parts.sigma) else reads

    def _slopes(self, model: Model, keys: list[str]) -> dict[str, np.ndarray]:
        """Of the constants, to each factor that moves any. Few do, so they are sought by halving the list."""
        if not keys:
            return {}
        parameters = dict(model.parameters)
        for k, key in enumerate(keys):  # Unequal steps, so that no two cancel.
            code = (*parameters[key].code, 1 + _STEP * math.sqrt(1 + k), Call("mul", 2))
            parameters[key] = replace(parameters[key], code=code)
        try:
            parts = parts_of_model(replace(model, parameters=parameters), self._settings)
            moved = _constants(parts) if parts.names == self._parts.names else None
        except InputError:
            moved = None
        if moved is not None and moved.shape == self._constants.shape:
            change = np.where(np.isclose(moved, self._constants, rtol=1e-10, atol=0), 0, moved - self._constants)
            if len(keys) == 1 or not change.any():
                return {keys[0]: change / _STEP}
        elif len(keys) == 1:
            self.left_out += keys
            return {}
        return self._slopes(model, keys[: len(keys) // 2]) | self._slopes(model, keys[len(keys) // 2 :])

    def _split(self, constants: np.ndarray) -> list[np.ndarray]:
        """Rows like `_constants`, as lifts, walls and frozen values."""
        lift, walls = self._parts.reduction.lift, _wall_rows(self._parts)
        first, second, rest = np.split(constants, [lift.size, lift.size + walls.size], axis=1)
        return [first.reshape(len(constants), *lift.shape), second.reshape(len(constants), *walls.shape), rest]

    def _build(self, model: Model) -> None:
        parts, dim, count = self._parts, self._dim, len(self.names)
        lifts, walls, frozen = self._split(self._moves)
        slopes = {
            name: dict(zip(self._keys, frozen[:, k].tolist(), strict=True)) for k, name in enumerate(model.frozen)
        }
        model = replace(model, frozen_slopes=slopes)
        own = formulas_of(model, parts.settings, parts.start)[0]
        noise, self._columns = (
            (own, 0) if own.sigma else sigma_formulas(model, parts.settings.sigma, parts.reduction) or (own, 0)
        )

        graph = Graph(dim + count, count)
        basis = [*wrapped_variables(graph, parts.space, parts.seams), graph.constant(1.0)]
        inputs = []
        for row, moves in zip(parts.reduction.lift, lifts.transpose(1, 2, 0), strict=True):
            used = np.flatnonzero((row != 0) | moves.any(1)).tolist()
            weights = [graph.linear_in_factors(float(row[k]), dict(enumerate(moves[k].tolist(), dim))) for k in used]
            inputs.append(
                graph.apply("sum", *(graph.apply("mul", w, basis[k]) for w, k in zip(weights, used, strict=True)))
            )
        inputs += range(dim, dim + count)
        rows = {axis: row for row, axis in enumerate(parts.reduction.free)}
        drift = copied(own.graph, [own.drift[axis] for axis in rows], graph, inputs)
        entries = zip(noise.sigma, copied(noise.graph, list(noise.sigma.values()), graph, inputs), strict=True)
        sigma = {(rows[axis], k): node for (axis, k), node in entries if axis in rows and graph.value(node) != 0}
        if own.sigma:  # The columns are those of the system's own σ, which has no empty ones.
            columns = sorted({k for _, k in sigma})
            sigma, self._columns = {(row, columns.index(k)): node for (row, k), node in sigma.items()}, len(columns)

        self._scaled = Formulas(graph, drift, sigma)
        self.graph, self.sigma_graph = graph.export(drift), None
        if sigma:
            self.sigma_graph = guarded_sigma(graph, sigma, self._columns)
        self.in_noise = {self.names[k - dim] for k in graph.variables(sigma.values()) if k >= dim}
        steps = [k for k in graph.needed([*drift, *sigma.values()]) if graph.nodes[k].operation in DISCONTINUOUS]
        self.in_thresholds = {self.names[k - dim] for k in graph.variables(steps) if k >= dim}
        self.in_walls = {name for name, moves in zip(self.names, walls, strict=True) if moves.any()}
        at_walls = _wall_rows(parts)[:, :-1] != 0
        self.enters = {
            name: {axis for axis, reads in enumerate(self._reads) if dim + k in reads}
            | _axes(at_walls[walls[k].any(1)].any(0))
            for k, name in enumerate(self.names)
        }


def _axes(mask: np.ndarray) -> set[int]:
    return set(np.flatnonzero(mask).tolist())


def _chosen(model: Model, parts: Parts, wanted: str | Iterable[str] | None) -> tuple[Model, dict[str, Term]]:
    """The model that has the wanted factors as parameters, and what each stands for, by its key there."""
    known = {key: Term(f"{value:.6g}", None) for key, value in parts.model.values().items()}
    if wanted is None:
        return model, known
    if not isinstance(wanted, Iterable):
        raise InputError(f'parameters must be "terms" or a list of names, not {wanted!r:.40}.')
    names = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if all(model.key(name) in known for name in names) and names != ["terms"]:
        return model, {model.key(name): known[model.key(name)] for name in names}
    model, terms = with_term_factors(model, parts.model)
    variables, lift = list(model.equations), parts.reduction.lift
    by_law = {variables[axis] for axis in parts.reduction.dropped if lift[axis, :-1].any()}
    terms = {name: term for name, term in terms.items() if term.variable not in by_law}
    if names == ["terms"]:
        return model, terms
    keys, known = [name if name in terms else model.key(name) for name in names], known | terms
    for name, key in zip(names, keys, strict=True):
        if key not in known:
            choices = [model.spellings.get(other, other) for other in known]
            raise InputError(f"There is no parameter or term {name}.{suggestion(name, choices)}")
    return model, {key: known[key] for key in keys}


def _wall_rows(parts: Parts) -> np.ndarray:
    """A row (a, b) of a·x + b ≥ 0 for each wall, and for each end of a period."""
    space, axes = parts.space, np.eye(len(parts.names))
    sides = (space.walls | space.periodic[:, None]).nonzero().tolist()
    rows = [[*-axes[k], space.upper[k]] if upper else [*axes[k], -space.lower[k]] for k, upper in sides]
    return np.vstack([np.array(rows, float).reshape(-1, len(axes) + 1), parts.bounds.numpy()])


def _constants(parts: Parts) -> np.ndarray:
    """The numbers that the parameters set outside the formulas: totals, walls, and the values that events leave."""
    return np.concatenate([parts.reduction.lift.ravel(), _wall_rows(parts).ravel(), list(parts.model.frozen.values())])


def _moved(box: Box, before: np.ndarray, after: np.ndarray) -> Box:
    """The box, with each of its walls that is a row of `before` moved to that row of `after`."""
    ends, cuts = torch.stack([box.lower, box.upper], 1), box.cuts.clone()
    for old, new in zip(before, after, strict=True):
        cuts[(box.cuts == torch.from_numpy(old)).all(1)] = torch.from_numpy(new)
        if len(axes := np.flatnonzero(old[:-1])) == 1:
            k, side = int(axes[0]), int(old[axes[0]] < 0)
            if math.isclose((box.lower, box.upper)[side][k], -old[-1] / old[k], rel_tol=1e-12):
                ends[k, side] = -new[-1] / new[k]
    return replace(box, lower=ends[:, 0], upper=ends[:, 1], cuts=cuts)
