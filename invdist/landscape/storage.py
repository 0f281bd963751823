"""A landscape on disk: a NumPy archive of plain arrays and one JSON header, which loads without running any code."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.atomic import written_whole
from invdist.box import Box
from invdist.checks import Check, Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density
from invdist.density.on_mesh import MeshDensity
from invdist.errors import InputError
from invdist.estimate import Estimate
from invdist.landscape.migrations import migrated
from invdist.landscape.queries import Queries
from invdist.landscape.solution import Trait
from invdist.networks.mesh import MeshPotential
from invdist.networks.registry import stored_class
from invdist.networks.stored import StoredNetwork
from invdist.sampling.truncated import Mixture
from invdist.sampling.warped import WarpedMixture
from invdist.settings.routes import own_slopes
from invdist.simulation.noise import StateNoise
from invdist.systems.builders import drift_from_graph
from invdist.systems.definition import Definition
from invdist.systems.noise.state_dependent import noise_from_graph
from invdist.wells.records import Barrier, Well

FORMAT = 4
FILE_NAME = "landscape.npz"  # In a run's folder.


def save(land: Queries, path: str | os.PathLike[str]) -> None:
    """The file appears whole or not at all, under exactly the name given."""
    path = _file(path)
    density, proposal = land.density, land.density.proposal
    networks = {"potential": density.network} | ({"drift": land.drift} if isinstance(land.drift, StoredNetwork) else {})
    noise, about = land.state_noise, land.about
    if noise is not None and isinstance(noise.sigma, StoredNetwork):
        networks["sigma"] = noise.sigma
    elif noise is not None and noise.graph is None:
        about = about | {"unsaved_noise": True}
    header = {
        "format": FORMAT,
        **{key: getattr(land, key) for key in ("names", "mode", "eps", "diffusion", "notes", "curves", "seconds")},
        "box": asdict(land.box),
        "support": asdict(density.support),
        "bottom": density.bottom,
        "log_normaliser": density.log_normaliser,
        "entropy_production": land.entropy_production(),
        "checks": [asdict(check) for check in land.verdict.checks],
        "wells": [asdict(well) for well in land.wells()],
        "barriers": [asdict(barrier) for barrier in land.barriers()],
        "networks": {role: {"kind": type(n).__name__, "shape": n.shape()} for role, n in networks.items()},
        "recipe": land.graph,
        "definition": land.definition and land.definition.to_json(),
        "route": land.route,
        "traits": [trait.name for trait in land.traits],
        "about": about,
        "eliminated": land.eliminated,
        "attractors": [asdict(well) for well in land._attractors],
        "noise": noise and {"recipe": noise.graph, "stratonovich": noise.stratonovich},
        "verdict": {key: value for key, value in asdict(land.verdict).items() if key != "checks"},
    }
    tensors = {f"proposal/{key}": value for key, value in _tensors_of(proposal).items()}
    tensors |= {f"{role}/{key}": value for role, n in networks.items() for key, value in n.state_dict().items()}
    tensors |= {f"arrays/{key}": value for key, value in land.arrays.items()}
    if land.validation_states is not None:
        tensors["witness"] = land.validation_states
    if land.error_bars is not None:
        tensors["tangents"] = land.error_bars.tangents
    text = json.dumps(header, default=lambda array: array.tolist()).encode()
    arrays: dict[str, Any] = {"header": np.frombuffer(text, np.uint8)} | {k: t.numpy() for k, t in tensors.items()}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_whole(path) as file:
            np.savez_compressed(file, **arrays)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Save the landscape somewhere else.") from None


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a saved landscape."""
    path = _file(path)
    if not path.is_file():
        raise InputError(f"There is no landscape at {path}. Give a saved file, or the folder of a finished run.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] > FORMAT:
                raise InputError(f"{path} has format {header['format']}, from a newer invdist. Upgrade to open it.")
            return _rebuild(*migrated(header, {k: torch.from_numpy(archive[k]) for k in archive if k != "header"}))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a saved landscape, or it is damaged or unreadable.") from None


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _tensors_of(proposal: Mixture | WarpedMixture) -> dict[str, Tensor]:
    return {field.name: getattr(proposal, field.name) for field in fields(proposal) if field.name != "box"}


def _rebuild(header: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    def under(prefix: str) -> dict[str, Tensor]:
        return {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}

    networks: dict[str, Any] = {}
    for role, entry in header["networks"].items():
        networks[role] = stored_class(entry["kind"], header["route"])(**entry["shape"]).requires_grad_(False)
        networks[role].load_state_dict(under(f"{role}/"))
    if any(tensor.isnan().any() for key, tensor in tensors.items() if not key.startswith(("arrays/", "witness"))):
        raise ValueError("NaN weights")
    bottom = torch.tensor(header["bottom"], dtype=torch.float64)
    potential, support = networks["potential"], _box(header["support"])
    if isinstance(potential, MeshPotential):
        density: Density = MeshDensity.of(potential, support, bottom)
    else:
        proposal = (WarpedMixture if "proposal/knots" in tensors else Mixture)(**under("proposal/"), box=support)
        density = Density(potential, header["eps"], proposal, bottom)
    vars(density)["log_normaliser"] = Estimate(*header["log_normaliser"])  # As saved, whatever torch now draws.
    graph, noise = header["recipe"], None
    drift = networks.get("drift") if graph is None else drift_from_graph(graph)
    if "sigma" in networks:
        noise = StateNoise(networks["sigma"])
    elif header["noise"] and header["noise"]["recipe"]:
        noise = noise_from_graph(header["noise"]["recipe"], header["noise"]["stratonovich"])
        drift = drift and noise.ito_drift(drift, header["eps"])
    elif header["about"].get("unsaved_noise"):
        drift = None  # It would pass for that of a system with constant noise.
    return dict(  # noqa: C408
        names=tuple(header["names"]),
        mode=header["mode"],
        diffusion=np.array(header["diffusion"]),
        box=_box(header["box"]),
        verdict=Verdict([Check(**check) for check in header["checks"]], **header["verdict"]),
        notes=header["notes"],
        curves={name: [(step, value) for step, value in curve] for name, curve in header["curves"].items()},
        seconds=header["seconds"],
        density=density,
        _wells=[Well(**_with_arrays(well)) for well in header["wells"]],
        _barriers=[Barrier(**_with_arrays(barrier)) for barrier in header["barriers"]],
        _entropy_production=Estimate(*header["entropy_production"]),
        drift=drift,
        state_noise=noise,
        _attractors=[Well(**_with_arrays(well)) for well in header["attractors"]],
        validation_states=tensors.get("witness"),
        arrays=under("arrays/"),
        route=header["route"],
        traits=Trait(sum(Trait[name].value for name in header["traits"])),
        own_slopes=own_slopes(header["route"]),
        about=header["about"],
        eliminated={name: np.array(row) for name, row in header["eliminated"].items()},
        graph=graph,
        definition=Definition.from_json(header["definition"]) if header.get("definition") else None,
        error_bars=ErrorBars(networks["potential"], bottom, tensors["tangents"]) if "tangents" in tensors else None,
    )


def _box(entry: dict[str, Any]) -> Box:
    lower, upper = torch.tensor([entry["lower"], entry["upper"]], dtype=torch.float64)
    return Box(
        lower,
        upper,
        torch.tensor(entry["walls"]),
        torch.tensor(entry["periodic"]),
        torch.tensor(entry["cuts"], dtype=torch.float64),
    )


def _with_arrays(entry: dict[str, Any]) -> dict[str, Any]:
    kinds: dict[str, Any] = {"position": np.array, "orbit": np.array, "interval": tuple}
    return {key: kinds[key](value) if key in kinds and value is not None else value for key, value in entry.items()}
