"""The size of a chemical system in molecules, and which of its species have a long run at all."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from invdist.checks import Check
from invdist.errors import InputError
from invdist.systems.expressions.graph import imported
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.printer import listed
from invdist.systems.expressions.program import Program
from invdist.systems.parts import Parts
from invdist.systems.reduction.extinction import stopped_when_empty
from invdist.systems.trial_states import noise_free_path, noise_free_steps

CHANCE = "totals that chance decides"
FEW = 10  # Against Gillespie's method the spread is right to 1% with tens of molecules, and 14% too small with four.
_AMPLE = 100  # What a suggested size gives the scarcest species.
_RUN_AWAY = 1e25  # Times the start: more than a mole from one molecule.
_STEPS = 2000  # Of the noise-free path: some turns of an oscillator.


def counters(parts: Parts) -> list[str]:
    """The variables that no rate of the others reads and nothing bounds, and the eliminated ones that follow them."""
    graph, drift = imported(parts.graph or {})
    reads = [graph.variables([node]) for node in drift]
    if isinstance(parts.sigma, dict):
        graph, entries = imported(parts.sigma)
        for (row, _), node in zip(parts.sigma["entries"], entries, strict=True):
            reads[row] |= graph.variables([node])
    bounded = (parts.space.walls.all(1) | parts.space.periodic).nonzero()[:, 0].tolist()
    kept = set(range(len(drift)))
    while unread := kept.difference(bounded, *(reads[axis] for axis in kept)):
        kept -= unread
    follows = np.delete(parts.reduction.lift[:, :-1], sorted(kept), 1).any(1)
    return [name for name, is_counter in zip(parts.model.names, np.ravel(follows), strict=True) if is_counter]


def drawn_on(parts: Parts, names: list[str]) -> list[str]:
    """Pick those of these counters that the reactions use up, whatever is left of them."""
    if parts.initial is None:
        return []
    drift = Program(parts.graph or {})
    changes = drift(noise_free_path(drift, parts.initial)[-1:])[0].tolist()
    return [name for name, change in zip(parts.names, changes, strict=True) if name in names and change < 0]


def dropping_extinct(model: Model, parts: Parts) -> Model | None:
    """The model, told to drop the species that run down; or None if a rough path shows that none does.

    A model is refused if that path grows without bound.
    """
    if parts.initial is None or model.drops_extinct:
        return None
    drift, limits = Program(parts.graph or {}), parts.space.limits
    steps = noise_free_steps(lambda x: drift(x.clamp(*limits)), parts.initial)  # A negative trace would grow too.
    path = np.array([parts.initial.numpy(), *(x.numpy() for _, x in islice(steps, _STEPS // 4) if x.isfinite().all())])
    size = max(np.abs(path[0]).max(), 1)
    for _, x in islice(steps, _STEPS if path[-1].max() > 1e3 * size else 0):
        if x.max() > _RUN_AWAY * size:
            raise InputError(
                f"The system has no invariant distribution: {parts.names[x.argmax()]} grows without bound along the "
                "noise-free path. Give it a limit or a faster decay, or clamp what feeds it."
            )
    lift = parts.reduction.lift
    amounts = path @ lift[:, :-1].T + lift[:, -1]
    late, peaks = (amounts[-1:] if len(path) < _STEPS // 4 else amounts[len(path) // 2 :]), amounts.max(0)
    if not ((late.min(0) <= 0.5 * peaks) & lift[:, :-1].any(1)).any():
        return None
    # A law that ignores its reactant, such as a constant rate, takes the noise-free path below 0.
    ranges = zip(model.equations, peaks.tolist(), amounts.min(0).tolist(), strict=True)
    read = _that_matter(parts, {name: peak for name, peak, least in ranges if 0 < peak < -1e3 * least})
    return replace(stopped_when_empty(model, read), drops_extinct=True)


def molecule_counts(parts: Parts, eps: float, mean: Tensor | None = None) -> dict[str, float]:
    """Of the species at a state of the free variables; by default at the late mean of the noise-free path."""
    model, lift = parts.model, parts.reduction.lift
    amounts = lift[:, :-1] @ (_late_mean(parts) if mean is None else mean).numpy() + lift[:, -1]
    species = [(name, amount) for name, amount in zip(model.equations, amounts, strict=True) if name in model.molecule]
    graph, nodes = model.expanded([model.molecule[name] for name, _ in species])
    units = Program(graph.export(nodes))(torch.from_numpy(amounts)[None])[0].tolist() if species else []
    return {name: float(amount) / unit / eps for (name, amount), unit in zip(species, units, strict=True)}


def size_notes(parts: Parts, eps: float, mean: Tensor) -> tuple[str, list[str]]:
    """A note with the mean counts, and a warning if a species that matters is too scarce for the Langevin equation."""
    counts = _that_matter(parts, molecule_counts(parts, eps, mean))
    texts = {name: f"{name} {float(f'{count:.3g}'):g}" for name, count in counts.items()}
    note = f"Mean numbers of molecules at size {1 / eps:.3g}, the fewest first: {listed(list(texts.values()))}."
    if not (scarce := [texts[name] for name, count in counts.items() if count < FEW]):
        return note, []
    return note, [
        f"Some species have under {FEW} molecules ({listed(scarce)}), too few for the chemical Langevin equation: the "
        "reactions themselves may have another distribution. Lower eps, which is 1 / size, if the true size allows."
    ]


def reduction_checks(parts: Parts) -> list[Check]:
    """Give a failed check if a total that chance decides has been taken as fixed, and else none."""
    advice = (
        f"As some species run down, chance decides what is left of {listed(parts.chance_totals)}, and each run keeps "
        "its own. This is the landscape for the noise-free amount, so its spread is too small. To choose the amount, "
        "set it with initial= and start the species that run down at 0."
    )
    meaning = "The number of totals that differ from run to run, and were held fixed,"
    return [Check.at_most(CHANCE, len(parts.chance_totals), 0, advice, meaning)] if parts.chance_totals else []


def suggested_eps(parts: Parts) -> str | None:
    """Advice on eps, for a system with chemical noise."""
    counts = _that_matter(parts, molecule_counts(parts, 1.0)) if parts.settings.noise == "chemical" else {}
    if not (present := [(name, count) for name, count in counts.items() if count > 0]):
        return None
    (scarcest, least), (commonest, most) = present[0], present[-1]
    size = 10.0 ** math.ceil(math.log10(_AMPLE / least))
    others = f" and {commonest} {most * size:.3g}" if len(present) > 1 else ""
    return (
        f"For chemical noise it is 1 / size, so eps=1 if the model counts molecules. If the size is not known, try "
        f"eps={1 / size:g}, which gives {scarcest} {least * size:.3g} molecules{others}."
    )


def _that_matter(parts: Parts, counts: dict[str, float]) -> dict[str, float]:
    """Those of the species that vary and that some rate reads, the fewest first."""
    graph, drift = imported(parts.whole or parts.graph or {})
    names = list(parts.model.equations)
    read = {names[axis] for axis in graph.variables(drift) if parts.reduction.lift[axis, :-1].any()}
    return {name: counts[name] for name in sorted(counts, key=counts.__getitem__) if name in read}


def _late_mean(parts: Parts) -> Tensor:
    """Where the path comes to rest, or else its mean in time over its second half."""
    start = torch.zeros(len(parts.names), dtype=torch.float64) if parts.initial is None else parts.initial
    steps = [(0.0, start), *islice(noise_free_steps(Program(parts.graph or {}), start), _STEPS)]
    times, path = (
        np.array(part) for part in zip(*((t, x.numpy()) for t, x in steps if x.isfinite().all()), strict=True)
    )
    half = len(times) // 2
    if len(steps) <= _STEPS or times[-1] == times[half]:
        return torch.from_numpy(path[-1])
    return torch.from_numpy(np.trapezoid(path[half:], times[half:], axis=0) / (times[-1] - times[half]))
