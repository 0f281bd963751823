"""Bring the contents of a saved landscape up to the present format."""

from typing import Any

from torch import Tensor

Header = dict[str, Any]
Tensors = dict[str, Tensor]


def migrated(header: Header, tensors: Tensors) -> tuple[Header, Tensors]:
    if header["format"] < 2:
        header = _from_format_1(header)
    if header["format"] < 4:
        header = header | {"traits": _traits(header)}
        tensors = {key.replace("/footprint.", "/cell_region."): value for key, value in tensors.items()}
    return header, tensors


def _from_format_1(header: Header) -> Header:
    """Fill in what format 1 lacked: it had constant noise, no angles and one route, and attractors for wells."""
    added: Header = {"route": "residual", "about": {}, "eliminated": {}, "noise": None, "verdict": {}}
    boxes = {key: header[key] | {"periodic": [], "cuts": []} for key in ("box", "support")}
    return header | added | boxes | {"attractors": header["wells"]}


def _traits(header: Header) -> list[str]:
    """Infer the traits from the mode and the route, which implied them up to format 3."""
    mode, route = header["mode"], header["route"]
    traits = {
        "FITTED_DRIFT": mode in ("trajectory", "quasipotential", "noisy", "snapshots"),
        "NOISY_DATA": mode in ("noisy", "snapshots"),
        "NO_DYNAMICS": header["about"].get("reweighted"),
        "FITTED_TO_STATES": route == "occupancy",
        "CELLS": mode == "snapshots",
        "CHECKED_AT_ALL_STATES": route == "lattice",
        "ROUGH_GRADIENT": route == "simulation",
        "SAMPLED_PASSES": header["networks"]["potential"]["kind"] == "CorrectedMixture",
    }
    return [name for name, holds in traits.items() if holds]
