"""States and velocities from a table's columns, or from an AnnData's embedding."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from invdist.errors import InputError, suggestion
from invdist.settings.validation import require_count
from invdist.trajectories.read_options import as_list
from invdist.trajectories.table import DataTable

DEFAULT_COMPONENTS = 10
CELLS_PER_COMPONENT = 50  # With fewer, the default keeps fewer components.
# How tables name the velocity of a variable, such as vx, dx/dt or x_dot for x.
VELOCITY_NAMES = ("v{}", "vel{}", "velocity{}", "d{}", "d{}dt", "{}dot", "{}vel", "{}velocity")


class Selection(NamedTuple):
    states: Any
    velocities: Any
    names: list[str]
    place: Callable[[int], str]  # Where the user finds a row.
    embedding: dict[str, Any] | None = None  # The "basis" and "components" of an AnnData that were taken.
    labels: list[str] | None = None  # The cells' own names.


def from_table(table: DataTable, columns: Any, velocities: Any) -> Selection:
    """The named columns. Velocities that are not named are found by the names of their variables."""
    table.check_names()
    states = [table.named(name, "columns")[0] for name in as_list(columns)]
    rates = [table.named(name, "velocities")[0] for name in as_list(velocities)]
    if not (states and rates):
        pairs = [(i, j) for i, j in _pairs(table.names) if i in (states or [i]) and j in (rates or [j])]
        pairs.sort(key=lambda pair: states.index(pair[0]) if states else rates.index(pair[1]) if rates else 0)
        one_each = len({column for pair in pairs for column in pair}) == 2 * len(pairs)
        if not pairs or not one_each or len(pairs) < len(states + rates):
            raise InputError(
                f"Cannot tell which columns are the states and which their velocities, among {table.listed()}. "
                "Name them, in the same order, with columns= and velocities=."
            )
        states, rates = [i for i, _ in pairs], [j for _, j in pairs]
        table.notes.append(f"Took {table.listed(rates)} for the velocities of {table.listed(states)}.")
        if others := [i for i in range(len(table.names)) if i not in states + rates]:
            table.notes.append(f"Left out {table.listed(others)}. To choose, give columns= and velocities=.")
    if len(states) != len(rates):
        raise InputError(f"columns= names {len(states)} and velocities= {len(rates)}. Give a velocity for each column.")
    if len({*states, *rates}) < 2 * len(states):
        raise InputError("A column is named twice in columns= and velocities=. Give each once.")
    table.fetch(numbers=states + rates)
    x, v = (np.stack([table.numbers(i) for i in part], 1) for part in (states, rates))
    values = np.hstack([x, v])
    if len(values) > 2 and values[-1].any() and np.allclose(values[-1], values[:-1].sum(0), rtol=1e-3, atol=0):
        raise InputError(f"The last row, {table.place(len(x) - 1)}, is the total of the others. Remove it.")
    for note in table.notes:
        warnings.warn(note, stacklevel=3)
    return Selection(x, v, [table.names[i] for i in states], table.place)


def _pairs(names: list[str]) -> list[tuple[int, int]]:
    """Each (variable, velocity) that the names suggest."""
    bare = [re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", name)).casefold() for name in names]
    pairs = []
    for i, name in enumerate(bare):
        stems = {name, name.removeprefix("x")} - {""}  # v1 goes with x1, and velocity_umap1 with X_umap1.
        wanted = {pattern.format(stem) for pattern in VELOCITY_NAMES for stem in stems}
        pairs += [(i, j) for j, other in enumerate(bare) if other in wanted]
    return pairs


def is_anndata(source: object) -> bool:
    return all(hasattr(source, part) for part in ("obs", "obsm", "layers", "varm"))


def open_h5ad(path: str | os.PathLike[str], layer: str) -> Any:
    """An AnnData with only what the snapshots need, since the counts may not fit in memory."""
    try:
        import anndata
        import h5py
    except ImportError:
        raise InputError(f"Reading {path} needs the anndata package: pip install 'invdist[anndata]'.") from None
    if not Path(path).is_file():
        raise InputError(f"There is no file {path} (the working folder is {Path.cwd()}).")
    try:
        with h5py.File(path, "r") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of the formats of older releases, which are read all the same.
            if not isinstance(file["obs"], h5py.Group):  # Before anndata 0.7, the parts could not be read alone.
                return anndata.read_h5ad(path)
            parts = {key: anndata.io.read_elem(file[key]) for key in ("obs", "var", "obsm", "varm") if key in file}
            if layer in file.get("layers", ()) and "PCs" in parts.get("varm", ()):
                parts["layers"] = {layer: anndata.io.read_elem(file["layers"][layer])}
            return anndata.AnnData(**parts)
    except MemoryError:
        raise
    except Exception as error:  # anndata has error classes of its own, which it does not export.
        raise InputError(f"Cannot read {path} as AnnData: {str(error)[:160]}. Save it again with write_h5ad.") from None


def from_anndata(adata: Any, basis: str | None, components: int | None, layer: str) -> Selection:
    """obsm["X_BASIS"] and obsm["LAYER_BASIS"], as scVelo and dynamo write them."""
    bases = [key.removeprefix("X_") for key in adata.obsm if key.startswith("X_")]
    projectable = layer in adata.layers and "PCs" in adata.varm
    usable = [name for name in bases if f"{layer}_{name}" in adata.obsm or (name == "pca" and projectable)]
    offer = f" Velocities can be had for basis={' or '.join(usable)}." if usable else ""
    if basis is None:
        if not usable:
            raise InputError(
                f"The AnnData has no embedding with velocities: obsm has {', '.join(adata.obsm) or 'nothing'}, and "
                f"none is {layer}_BASIS. Run scvelo.tl.velocity_embedding, or name the velocities' key with layer=."
            )
        basis = "umap" if "umap" in usable else usable[0]
        warnings.warn(f"Took the basis {basis}.{offer if len(usable) > 1 else ''}", stacklevel=3)
    basis = str(basis).removeprefix("X_")
    if basis not in bases:
        raise InputError(f"The AnnData has no obsm['X_{basis}'].{offer or suggestion(basis, bases)}")
    if basis not in usable:
        raise InputError(
            f"The AnnData has no obsm['{layer}_{basis}']. Run scvelo.tl.velocity_embedding(adata, basis='{basis}')."
            + offer
        )
    states = np.asarray(adata.obsm[f"X_{basis}"])
    if f"{layer}_{basis}" in adata.obsm:
        velocities = np.asarray(adata.obsm[f"{layer}_{basis}"])
    else:
        velocities = _projected(adata.layers[layer], np.asarray(adata.varm["PCs"]), layer)
    if states.ndim != 2 or velocities.ndim != 2:
        raise InputError(f"obsm['X_{basis}'] and its velocities must each have a row for a cell and a column an axis.")
    available = min(states.shape[1], velocities.shape[1])
    if components is None:
        components = min(available, DEFAULT_COMPONENTS, max(2, len(states) // CELLS_PER_COMPONENT))
        if components < states.shape[1]:
            note = f"Took the first {components} of {states.shape[1]} components. To choose, give components=."
            warnings.warn(note, stacklevel=3)
    require_count("components", components, 1)
    if components > available:
        raise InputError(f"components is {components}, but basis={basis} has velocities for only {available}.")
    return Selection(
        states[:, :components],
        velocities[:, :components],
        [f"{basis}_{k + 1}" for k in range(components)],
        lambda row: f"cell {adata.obs_names[row]!r}",
        {"basis": basis, "components": int(components)},
        list(map(str, adata.obs_names)),
    )


def _projected(velocities: Any, loadings: np.ndarray, layer: str) -> np.ndarray:
    """The genes' velocities on the principal axes. scVelo gives NaN in every cell for a gene that it could not fit."""
    unfitted = np.ones(len(loadings), dtype=bool)
    blocks = [slice(first, first + 1024) for first in range(0, velocities.shape[0], 1024)]

    def dense(rows: slice) -> np.ndarray:
        return np.asarray(velocities[rows].toarray() if hasattr(velocities, "toarray") else velocities[rows])

    for rows in blocks:
        unfitted &= np.isnan(dense(rows)).all(0)
    if unfitted.all():
        raise InputError(f"layers['{layer}'] holds no numbers. Compute the velocities first.")
    left_out = f", leaving out {unfitted.sum()} of {len(unfitted)} genes that have none" if unfitted.any() else ""
    warnings.warn(f"Projected the velocities of layers['{layer}'] by varm['PCs']{left_out}.", stacklevel=4)
    return np.concatenate([dense(rows)[:, ~unfitted] @ loadings[~unfitted].astype(np.float64) for rows in blocks])


def is_table(source: object) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns")
