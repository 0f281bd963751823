"""The chemical Langevin equation of a model's reactions.

At system size Ω a one-way reaction of rate a fires Ωa times in unit time, and each firing moves the state by s/Ω. With
ε = 1/Ω, its column of σ is s sqrt(a/2). A net rate hides two such reactions, and has to be split into them.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.printer import listed
from invdist.systems.expressions.program import Program
from invdist.systems.noise.net_rates import Rates
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.trial_states import around, noise_free_path

_JITTER = 1e-5  # Around the noise-free path: enough to tip a net rate that is at equilibrium, and no other.


def chemical_formulas(model: Model, start: Tensor) -> tuple[Formulas, list[str]]:
    """The drift with a column of σ for each one-way reaction, and notes on how the rates were read."""
    if not model.reactions:
        raise InputError(
            "noise=chemical needs the reactions of an SBML model, and this model has none. Give its noise as sigma, "
            "with a column of stoichiometry × sqrt(rate/2) for each one-way reaction."
        )
    dim, axes = len(model.equations), {name: axis for axis, name in enumerate(model.equations)}
    changes = [change for reaction in model.reactions for change in reaction.changes.values()]
    graph, nodes = model.expanded([*model.equations.values(), *changes])
    drift, steps = nodes[:dim], iter(nodes[dim:])
    rates = Rates(model, _visited(replace(model, scaled=[], frozen_slopes={}), start))

    sigma: dict[tuple[int, int], int] = {}
    split, doubtful, column = [], [], 0
    for reaction in model.reactions:
        step = {axes[name]: next(steps) for name in reaction.changes}
        parts, in_doubt = rates.one_way(reaction, {axis: graph.nominal(node) or 0.0 for axis, node in step.items()})
        if len(parts) == 2:
            split.append(reaction.name)
        if in_doubt:
            doubtful.append(reaction.name)
        for direction, part in zip((1.0, -1.0), rates.written_into(graph, parts), strict=False):
            if graph.nominal(part) != 0:
                root = graph.linear(0.0, [(graph.apply("sqrt", part), direction * math.sqrt(0.5))])
                sigma |= {(axis, column): graph.apply("mul", node, root) for axis, node in step.items()}
                column += 1
    notes = [f"The noise is that of {column} one-way reactions, by the chemical Langevin equation at size 1/eps."]
    if split:
        notes.append(f"These rates were read as forward less backward, with noise from both: {listed(split)}.")
    if doubtful:
        notes.append(
            f"These rates hold a difference, but were read as one-way, as k*(total - X) is: {listed(doubtful)}. If one "
            "is forward less backward, its noise is too small: write it as two reactions."
        )
    return Formulas(graph, drift, sigma), notes


def _visited(model: Model, start: Tensor) -> Tensor:
    """States along the noise-free path, at which the signs of the rates are judged."""
    graph, drift = model.expanded(list(model.equations.values()))
    floor = torch.tensor([0.0 if name in model.species else -math.inf for name in model.equations]).double()
    floor[sorted(set(range(graph.dim)) - graph.variables(drift))] = -math.inf  # Placeholders, which may go negative.
    return around(noise_free_path(Program(graph.export(drift)), start, floor.maximum), _JITTER)
