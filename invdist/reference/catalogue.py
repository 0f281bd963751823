"""Which references a system has."""

from collections.abc import Mapping
from typing import Any

import torch

from invdist.box import Box
from invdist.reference.blocks import block_references
from invdist.reference.by_mesh import MeshReference
from invdist.reference.exact import formula_reference, gaussian_references, mixture_reference, solves
from invdist.reference.grid import fits_a_grid, grid_reference, is_plain
from invdist.reference.scoring import REGION_HEIGHT, Potential, Reference
from invdist.systems.builders import CoupledBlocks, GaussianMixture, LinearChain
from invdist.systems.configs import config_builder, config_model
from invdist.systems.expressions.parser import parse
from invdist.systems.expressions.program import Program
from invdist.systems.system import System


def references(
    config: Mapping[str, Any], system: System, eps: float, quasipotential: bool = False, by_mesh: bool = True
) -> dict[str, Reference]:
    """Those that exist of "converged" (exact, or by a mesh), "paper" (Appendix A's) and "density" (on its own samples).

    `system` must have its box. A reference that ought to exist but cannot be computed raises InvdistError.
    Without `by_mesh` none is made by the mesh route, which is never scored against itself.
    """
    if config.get("clamp"):  # What the config says of references holds for the whole system.
        config = {}
    box, wanted = system.box, config.get("reference") or {}
    if box is None or not is_plain(system):
        return {}
    if quasipotential:
        if formula := _formula(config, "quasipotential", system, box, 0.0):
            return {
                "converged": formula_reference(formula, box, 1.0, "the exact quasipotential, where it is at most 1")
            }
        return {}
    if "builder" in config and (found := _built(config_builder(config), system, box, eps, by_mesh)):
        return found
    found = {}
    if formula := _formula(config, "potential", system, box, eps):
        description = "the exact potential, where V ≤ 20 eps"
        found["converged"] = formula_reference(formula, box, REGION_HEIGHT * eps, description)
    elif by_mesh and system.dim <= 2:
        found["converged"] = MeshReference(system, eps)
    if wanted.get("paper") and fits_a_grid(system):
        found["paper"] = grid_reference(system, eps)
    return found


def _formula(config: Mapping[str, Any], key: str, system: System, box: Box, eps: float) -> Potential | None:
    """The config's expression for V, if it has one that holds for the system as it is now set."""
    text = (config.get("reference") or {}).get(key)
    if text is None or box.has_walls or "equations" not in config:
        return None
    program = Program(config_model(config).export([parse(text, f"reference.{key}")]))

    def potential(x: torch.Tensor) -> torch.Tensor:
        return program(x)[:, 0]

    return potential if solves(potential, system, box, eps) else None


def _built(built: object, system: System, box: Box, eps: float, by_mesh: bool) -> dict[str, Reference]:
    if box.has_walls:
        return {}
    if isinstance(built, LinearChain):
        return gaussian_references(built.matrix, system.diffusion, box, eps)
    if isinstance(built, CoupledBlocks) and by_mesh and torch.equal(built.sigma, system.sigma):
        return block_references(built, box, eps)
    if isinstance(built, GaussianMixture) and torch.equal(built.sigma, system.sigma):
        return dict.fromkeys(["converged", "density"], mixture_reference(built, box, eps))
    return {}
