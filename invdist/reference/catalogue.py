"""Which references a system has."""

from collections.abc import Mapping
from typing import Any

import torch

from invdist.box import Box
from invdist.reference.blocks import block_references
from invdist.reference.exact import formula_reference, gaussian_references, mixture_reference, solves
from invdist.reference.grid import fits_a_grid, grid_reference, is_plain
from invdist.reference.scoring import REGION_HEIGHT, Potential, Reference
from invdist.systems.arguments import as_box
from invdist.systems.builders import CoupledBlocks, GaussianMixture, LinearChain
from invdist.systems.configs import config_builder, config_model
from invdist.systems.expressions.parser import parse
from invdist.systems.expressions.program import Program
from invdist.systems.system import System


def references(
    config: Mapping[str, Any], system: System, eps: float, quasipotential: bool = False
) -> dict[str, Reference]:
    """Those that exist of "converged" (grid or exact), "paper" (Appendix A's) and "density" (on its own samples).

    `system` must have its box. A reference that ought to exist but cannot be computed raises InvdistError.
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
    if "builder" in config and (found := _built(config_builder(config), system, box, eps)):
        return found
    found = {}
    if formula := _formula(config, "potential", system, box, eps):
        description = "the exact potential, where V ≤ 20 eps"
        found["converged"] = formula_reference(formula, box, REGION_HEIGHT * eps, description)
    elif fits_a_grid(system):
        outer = _outer(wanted.get("domain"), system, box)
        stretch = 0 if box.walls[0, 1] else wanted.get("stretch", 0)
        found["converged"] = grid_reference(system, eps, outer=outer, stretch=stretch)
    if wanted.get("paper") and fits_a_grid(system):
        found["paper"] = grid_reference(system, eps, converged=False)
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


def _built(built: object, system: System, box: Box, eps: float) -> dict[str, Reference]:
    if box.has_walls:
        return {}
    if isinstance(built, LinearChain):
        return gaussian_references(built.matrix, system.diffusion, box, eps)
    if isinstance(built, CoupledBlocks) and torch.equal(built.sigma, system.sigma):
        return block_references(built, box, eps)
    if isinstance(built, GaussianMixture) and torch.equal(built.sigma, system.sigma):
        return dict.fromkeys(["converged", "density"], mixture_reference(built, box, eps))
    return {}


def _outer(domain: Any, system: System, box: Box) -> Box | None:
    """The config's wider box, made to hold the domain and to stop at its walls."""
    if domain is None:
        return None
    wide = as_box(domain, False, system.names)
    return Box(box.clamp(wide.lower.minimum(box.lower)), box.clamp(wide.upper.maximum(box.upper)), box.walls)
