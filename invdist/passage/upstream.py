"""The variables that drive the passages. Those that only follow change no rate, and need not be simulated for one."""

import torch

from invdist.box import Box
from invdist.passage.exits import PathExit, Way
from invdist.passage.metastable import MetastableSets
from invdist.simulation.sde import SDE
from invdist.systems.expressions.graph import imported
from invdist.systems.expressions.program import Program

WORTHWHILE = 0.7  # The largest share of the variables for which a second set of exits pays.


def upstream_sets(sets: MetastableSets) -> MetastableSets | None:
    """The same sets in the least closed subsystem that holds every saddle's instability; None if there is none."""
    sde, exits = sets.sde, [(k, way) for k, one in enumerate(sets.sets) for way in one.exits]
    paths = [(k, way) for k, way in exits if isinstance(way, PathExit) and way.slowest < torch.inf]
    uncorrelated = sde.noise is None and torch.equal(sde.diffusion, sde.diffusion.diagonal().diag())
    if sde.graph is None or not uncorrelated or len(sde.region.cuts) or not paths or len(paths) < len(exits):
        return None
    graph, outputs = imported(sde.graph)
    sizes = torch.stack([way.normals[:, -1].abs() * sets.scale for _, way in paths])
    needed = set((sizes > 1e-6 * sizes.amax(1, keepdim=True)).any(0).nonzero()[:, 0].tolist())
    while more := graph.variables(outputs[axis] for axis in needed) - needed:
        needed |= more
    if len(axes := sorted(needed)) > WORTHWHILE * sde.dim:
        return None
    whole = graph.export([outputs[axis] for axis in axes])

    def renumbered(nodes: list[int]) -> list[int]:
        return [axes.index(node) if node < sde.dim else node - sde.dim + len(axes) for node in nodes]

    nodes = [[operation, renumbered(arguments), numbers] for operation, arguments, numbers in whole["nodes"]]
    part = {"dim": len(axes), "nodes": nodes, "outputs": renumbered(whole["outputs"])}
    box = Box(*(side[axes] for side in (sets.box.lower, sets.box.upper, sets.box.walls, sets.box.periodic)))
    smaller = SDE(Program(part), sde.diffusion[axes][:, axes], sde.eps, box, box, None, part)
    ways = [Way(k, way.target, way.path[:, axes]) for k, way in paths]
    return MetastableSets(smaller, [one.anchors[:, axes] for one in sets.sets], ways)
