"""The SDE of some variables that no other drives. It has the rates of the whole, and costs far less to simulate."""

from collections.abc import Mapping, Sequence
from typing import Any

from invdist.box import Box
from invdist.simulation.sde import SDE
from invdist.systems.expressions.graph import Graph, copied, imported
from invdist.systems.expressions.program import Program
from invdist.systems.noise.state_dependent import noise_from_graph


def subsystem(sde: SDE, axes: list[int]) -> SDE:
    """`sde` is written as equations, unless the axes are all of them."""
    if len(axes) == sde.dim:
        return sde
    assert sde.graph is not None
    graph, noise = restricted(sde.graph, axes, axes), None
    if sde.noise is not None and sde.noise.graph is not None:
        noise = noise_from_graph(restricted_sigma(sde.noise.graph, axes, axes), sde.noise.stratonovich)
    drift = Program(graph) if noise is None else noise.ito_drift(Program(graph), sde.eps)
    return SDE(
        drift, sde.diffusion[axes][:, axes], sde.eps, _face(sde.domain, axes), _face(sde.region, axes), noise, graph
    )


def restricted(exported: Mapping[str, Any], outputs: Sequence[int], inputs: list[int]) -> dict[str, Any]:
    """Some outputs of an expression graph, as functions of some of its inputs. The other inputs are 0."""
    (source, nodes), graph = imported(exported), Graph(len(inputs))
    variables = [inputs.index(k) if k in inputs else graph.constant(0.0) for k in range(source.dim)]
    return graph.export(copied(source, [nodes[k] for k in outputs], graph, variables))


def restricted_sigma(exported: Mapping[str, Any], axes: list[int], inputs: list[int]) -> dict[str, Any]:
    """The same for the rows `axes` of σ's graph."""
    entries = {k: [axes.index(row), column] for k, (row, column) in enumerate(exported["entries"]) if row in axes}
    return restricted(exported, list(entries), inputs) | {
        "entries": [*entries.values()],
        "columns": exported["columns"],
    }


def _face(box: Box, axes: list[int]) -> Box:
    cuts = box.cuts[box.cuts[:, axes].any(1)][:, [*axes, -1]]
    return Box(box.lower[axes], box.upper[axes], box.walls[axes], box.periodic[axes], cuts)
