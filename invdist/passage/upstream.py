"""The variables that drive the passages. Those that only follow change no rate, and need not be simulated for one."""

import torch

from invdist.passage.exits import PathExit, PathGuess
from invdist.passage.metastable import MetastableSets
from invdist.passage.subsystem import subsystem
from invdist.systems.expressions.graph import imported

WORTHWHILE = 0.7  # The largest share of the variables for which a second set of exits pays.


def upstream_sets(sets: MetastableSets) -> MetastableSets | None:
    """The same sets in the least closed subsystem that holds every saddle's instability; None if there is none."""
    sde, exits = sets.sde, [(k, exit) for k, one in enumerate(sets.sets) for exit in one.exits]
    paths = [(k, exit) for k, exit in exits if isinstance(exit, PathExit) and exit.slowest < torch.inf]
    uncorrelated = sde.noise is None and torch.equal(sde.diffusion, sde.diffusion.diagonal().diag())
    if sde.graph is None or not uncorrelated or len(sde.region.cuts) or not paths or len(paths) < len(exits):
        return None
    graph, outputs = imported(sde.graph)
    sizes = torch.stack([exit.normals[:, -1].abs() * sets.scale for _, exit in paths])
    needed = set((sizes > 1e-6 * sizes.amax(1, keepdim=True)).any(0).nonzero()[:, 0].tolist())
    while more := graph.variables(outputs[axis] for axis in needed) - needed:
        needed |= more
    if len(axes := sorted(needed)) > WORTHWHILE * sde.dim:
        return None
    guesses = [PathGuess(k, exit.target, exit.path[:, axes]) for k, exit in paths]
    return MetastableSets(subsystem(sde, axes), [one.anchors[:, axes] for one in sets.sets], guesses)
