"""From a model and its settings to the parts of a system: freeze time, find the noise, eliminate, and confine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.arguments import Settings, as_numbers, as_sigma, as_space, by_name, confined
from invdist.systems.expressions.parsed_model import Model, map_leaves
from invdist.systems.expressions.parser import Expression
from invdist.systems.expressions.printer import described, described_sigma
from invdist.systems.noise.chemical import chemical_formulas
from invdist.systems.noise.state_dependent import sigma_from_graph
from invdist.systems.noise.wiener import wiener_formulas
from invdist.systems.reduction.elimination import Elimination, for_free, is_listed
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.reduction.lift import LiftedSigma, Reduction
from invdist.systems.reduction.timeline import Timeline, as_time


@dataclass
class Parts:
    """The fields of a `System`, which describes the public ones."""

    names: tuple[str, ...]
    space: Box
    bounded: bool  # Whether the space is a whole domain.
    bounds: Tensor  # Rows (a, b) that keep a·x + b ≥ 0 on any domain.
    sigma: Tensor | dict[str, Any] | Callable[[Any], Any]  # A matrix, an expression graph or a function.
    stratonovich: bool
    initial: Tensor | None
    graph: dict[str, Any] | None
    whole: dict[str, Any] | None  # The expression graph of the drift before variables were eliminated.
    eliminated: dict[str, Tensor]
    law_remedy: str  # For a conservation law that is left.
    notes: list[str]
    about: dict[str, Any]
    default_eps: float | None
    model: Model  # Frozen in time.
    settings: Settings  # With those of the model's file filled in.
    start: Tensor  # Of all the model's variables, at time 0.
    reduction: Reduction
    seams: list[int] = field(default_factory=list)  # The periodic axes along which the formulas were repeated.
    chance_totals: list[str] = field(default_factory=list)  # These two are as in `Elimination`.
    skips_trough: bool = False


def parts_of_function(names: Sequence[str], settings: Settings) -> Parts:
    """The parts of a system whose drift is a Python function, without that drift."""
    if not 0 < len(names) <= limits.VARIABLES:
        raise InputError(f"A system needs 1 to {limits.VARIABLES} variables, and this has {len(names)}.")
    if settings.time is not None:
        raise InputError("time= is for equations and model files. A Python drift takes the state alone.")
    parts = parts_of_model(Model(dict.fromkeys(names, Expression((0.0,), ""))), settings, has_drift=False)
    return replace(parts, graph=None, about={"noise": parts.about["noise"]})


def parts_of_model(model: Model, given: Settings, has_drift: bool = True) -> Parts:
    """A setting that is None is taken from the model's file."""
    settings = _completed(given, model)
    initial = _initial(model, settings.initial)
    start = torch.zeros(len(model.names), dtype=torch.float64) if initial is None else initial
    texts = [model.parsed(leaf, "sigma") for leaf in _leaves(settings.sigma) if isinstance(leaf, str | Expression)]
    timeline = Timeline(model, texts, as_time(settings.time, model), start)
    model = timeline.model
    formulas, noise_notes = formulas_of(model, settings, start)
    notes, is_own = model.notes + timeline.notes + noise_notes, bool(formulas.sigma)

    plan = Elimination(model, settings, formulas, timeline, start)
    sigma = own_sigma(formulas) if is_own else _sigma_of_all(model, settings.sigma)
    if has_drift:
        plan.choose(sigma, initial is not None or model.dialect.xpp)
    reduction = plan.reduction
    names = tuple(model.names[axis] for axis in reduction.free)
    reduced = plan.formulas.restricted(reduction.free, reduction.lift) if reduction.dropped else formulas
    if reduction.dropped or sigma is None:
        sigma = own_sigma(reduced) if is_own else _given_sigma(model, settings.sigma, reduction)

    domain = for_free(settings.domain, model.names, reduction, axes=2)
    walls = for_free(settings.walls, model.names, reduction)
    space, bounded = as_space(domain, walls, settings.periodic, names)
    bounds = plan.bounds()
    stratonovich = _is_stratonovich(settings.calculus)
    if is_own and model.wieners and settings.calculus is None and not isinstance(sigma, Tensor):
        stratonovich = _is_stratonovich(model.wiener_calculus)
        notes.append(
            f"The wiener terms are read as {'Stratonovich' if stratonovich else 'Itô'}'s: XPPAUT integrates them as "
            "Itô's with meth=euler, and as Stratonovich's with its accurate methods. Give calculus= to choose."
        )
    noise = noise_notes[0].rstrip(".") if is_own else described_sigma(settings.sigma)
    reading = "" if isinstance(sigma, Tensor) else f", read as {'Stratonovich' if stratonovich else 'Itô'}'s"
    return Parts(
        names=names,
        space=confined(space, bounds) if len(bounds) else space,
        bounded=bounded,
        bounds=bounds,
        sigma=sigma,
        stratonovich=stratonovich,
        initial=None if initial is None else plan.state[reduction.free],
        graph=reduced.export(),
        whole=formulas.export() if reduction.dropped else None,
        eliminated={model.names[axis]: torch.tensor(reduction.lift[axis]) for axis in reduction.dropped},
        law_remedy=plan.remedy,
        notes=notes + plan.notes,
        about=described(model) | {"noise": f"{noise}{reading}."},
        default_eps=1.0 if is_own and model.wieners else None,
        model=model,
        settings=settings,
        start=start,
        reduction=reduction,
        chance_totals=plan.chance_totals,
        skips_trough=plan.skips_trough,
    )


def _completed(given: Settings, model: Model) -> Settings:
    unset = [item.name for item in fields(given) if getattr(given, item.name) is None]
    settings = replace(given, **{key: model.settings.get(key) for key in unset})
    periodic = (
        model.numbers(settings.periodic, "periodic") if isinstance(settings.periodic, Mapping) else settings.periodic
    )
    noise = None if settings.noise is None else str(settings.noise).lower()
    if noise not in (None, "chemical"):
        raise InputError(f"noise can only be chemical, not {settings.noise!r:.40}. Give any other noise as sigma.")
    if noise and settings.sigma is not None:
        raise InputError("noise=chemical sets the noise itself, so leave sigma out. Its strength is eps = 1 / size.")
    if noise and _is_stratonovich(settings.calculus):
        raise InputError("The chemical Langevin equation is Itô's, so leave calculus out.")
    return replace(settings, domain=model.numbers(settings.domain, "domain"), periodic=periodic, noise=noise)


def formulas_of(model: Model, settings: Settings, start: Tensor) -> tuple[Formulas, list[str]]:
    """The drift, with the model's own noise if that is the one to use. The first note then describes it."""
    if settings.noise == "chemical":
        formulas, notes = chemical_formulas(model, start)
        if not formulas.sigma:
            raise InputError("With these parameters every reaction's rate is 0, so there is no chemical noise.")
        return formulas, notes
    if not model.wieners:
        return Formulas(*model.expanded(list(model.equations.values()))), []
    terms = f"the file's wiener terms ({', '.join(model.wieners[:8])})"
    if settings.sigma is not None:
        return Formulas(*model.expanded(list(model.equations.values()))), [f"sigma takes the place of {terms}."]
    formulas = wiener_formulas(model)
    if not formulas.sigma:
        return formulas, [f"With these parameters {terms} are 0, so the noise is sigma = 1 at the eps that you give."]
    return formulas, [f"The noise is that of {terms}, which have their own strength at eps = 1."]


def own_sigma(formulas: Formulas) -> Tensor | dict[str, Any]:
    """The model's own σ, without its empty columns."""
    columns = {column: k for k, column in enumerate(sorted({column for _, column in formulas.sigma}))}
    entries = {(row, columns[column]): node for (row, column), node in formulas.sigma.items()}
    return sigma_from_graph(formulas.graph, entries, max(len(columns), 1))


def _leaves(setting: Any) -> list[Any]:
    leaves: list[Any] = []
    map_leaves(leaves.append, setting)
    return leaves


def _given_sigma(model: Model, sigma: Any, reduction: Reduction) -> Any:
    """The rows of the free variables. Expressions and functions see all the variables."""
    if callable(sigma):
        return LiftedSigma(sigma, reduction) if reduction.dropped else sigma
    if (found := sigma_formulas(model, sigma, reduction)) is None:
        return as_sigma(for_free(sigma, model.names, reduction), [model.names[axis] for axis in reduction.free])
    formulas, columns = found
    if reduction.dropped:
        formulas = formulas.restricted(reduction.free, reduction.lift)
    return sigma_from_graph(formulas.graph, formulas.sigma, columns)


def sigma_formulas(model: Model, sigma: Any, reduction: Reduction) -> tuple[Formulas, int] | None:
    """A given σ as formulas in all the variables, and its number of columns; or None if it has no expressions."""
    sigma = for_free(sigma, model.names, reduction)
    names, leaves = [model.names[axis] for axis in reduction.free], _leaves(sigma)
    if not any(isinstance(leaf, str | Expression) for leaf in leaves):
        return None
    graph, nodes = model.expanded([model.parsed(leaf, "sigma") for leaf in leaves])
    numbers = iter(range(1, len(leaves) + 1))  # The leaves are numbered, and the numbers laid out as a sigma.
    places = as_sigma(map_leaves(lambda _: next(numbers), sigma), names).long()
    entries = {(reduction.free[i], j): nodes[places[i, j] - 1] for i, j in places.nonzero().tolist()}
    return Formulas(graph, [0] * len(model.names), entries), places.shape[1]


def _sigma_of_all(model: Model, sigma: Any) -> Any:
    """σ for all the variables, or None if it is given for fewer variables than the model has."""
    if (isinstance(sigma, Mapping) or is_listed(sigma)) and len(sigma) != len(model.names):
        return None
    return _given_sigma(model, sigma, Reduction.none(len(model.names)))


def _is_stratonovich(calculus: Any) -> bool:
    word = str("ito" if calculus is None else calculus).lower().replace("ô", "o").replace("ō", "o")
    if word not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be ito or stratonovich, not {calculus!r:.40}.")
    return word == "stratonovich"


def _initial(model: Model, given: Any) -> Tensor | None:
    """Values given by name replace the file's, and a variable that has neither starts at 0."""
    own, names = model.initial_state(), model.names
    if given is None:
        return None if own is None else torch.tensor(own, dtype=torch.float64)
    given = model.numbers(given, "initial")
    if isinstance(given, Mapping):
        given = by_name(dict(zip(names, own or [0.0] * len(names), strict=True)) | {**given}, names, "initial")
    state = as_numbers(given, "initial")
    if state.shape not in [(), (len(names),)]:
        raise InputError(f"initial must have one number for each of {', '.join(names[:10])}, or name those it sets.")
    return state.expand(len(names)).clone()
