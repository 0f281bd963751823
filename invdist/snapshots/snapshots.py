"""The user's snapshots, checked."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.snapshots import reading
from invdist.trajectories.formats.arrays import table_of
from invdist.trajectories.read_options import as_list
from invdist.trajectories.reading import read_table
from invdist.trajectories.rows import row_number
from invdist.trajectories.table import default_names

FEWEST_CELLS = 30
MOST_VARIABLES = 50
FLAT = 1e-10  # The least variance of the standardised states in any direction.


class Snapshots:
    """States x, each with a noisy measurement of the drift f(x), as cells with their RNA velocities are.

    The states need not be drawn from the invariant density. They only say where f is known.

    Args:
        states, velocities: Arrays of one shape, with a row for each cell and a column for each variable.
        names: The variables'. By default a DataFrame's own, or x1, x2...

    Attributes:
        states, velocities: (n, d) tensors, in the order given.
        source: The name of the file that they came from, if any.
        embedding, labels: For an AnnData, the "basis" and "components" that were taken, and the cells' names.

    Raises:
        InputError: For shapes that differ, a value that is missing or infinite, or too few cells.
    """

    def __init__(self, states: Any, velocities: Any, *, names: Sequence[str] | None = None) -> None:
        if names is None and all(isinstance(name, str) for name in getattr(states, "columns", [0])):
            names = list(states.columns)
        if hasattr(states, "iloc") and hasattr(velocities, "iloc") and _reordered(states.index, velocities.index):
            raise InputError("The states and the velocities list the cells in different orders. Sort them alike.")
        self._take(states, velocities, names, row_number)

    @classmethod
    def read(
        cls,
        path: Any,
        *,
        columns: Sequence[str] | None = None,
        velocities: Sequence[str] | None = None,
        basis: str | None = None,
        components: int | None = None,
        layer: str | None = None,
    ) -> "Snapshots":
        """Snapshots from a table or an AnnData. What had to be assumed comes as a warning.

        Args:
            path: A table's file, a DataFrame, an .h5ad file or an AnnData.
            columns, velocities: A table's columns of states and of their velocities, in the same order. By default
                those whose names go together, as x1 and v1, or x and dx/dt.
            basis: An AnnData's embedding: obsm["X_BASIS"], with obsm["velocity_BASIS"]. For "pca" the velocity layer
                is projected if the second is missing. By default "umap", or else the first that has velocities.
            components: How many of its first axes to keep. By default up to ten.
            layer: The key of its velocities, if that is not "velocity".
        """
        source = Path(path).expanduser() if isinstance(path, str | os.PathLike) else path
        is_file = isinstance(source, Path)
        if reading.is_anndata(source) or (is_file and source.suffix.lower() == ".h5ad"):
            _refuse("a table", "an AnnData, which takes basis=", columns=columns, velocities=velocities)
            adata = reading.open_h5ad(source, layer or "velocity") if is_file else source
            found = reading.from_anndata(adata, basis, components, layer or "velocity")
        elif is_file or reading.is_table(source):
            _refuse("an AnnData", "a table, which takes columns=", basis=basis, components=components, layer=layer)
            found = reading.from_table(read_table(source) if is_file else table_of(source), columns, velocities)
        else:
            raise InputError(
                f"Snapshots.read takes a file name, a DataFrame or an AnnData, not a {type(path).__name__}. "
                "For arrays, use Snapshots(states, velocities)."
            )
        snapshots = cls.__new__(cls)
        snapshots._take(found.states, found.velocities, found.names, found.place)
        snapshots.source, snapshots.embedding = source.name if is_file else None, found.embedding
        snapshots.labels = found.labels
        return snapshots

    @property
    def dim(self) -> int:
        return len(self.names)

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"Snapshots({len(self)} cells of {', '.join(self.names)})"

    def _take(self, states: Any, velocities: Any, names: Any, place: Callable[[int], str]) -> None:
        x, v = _matrix(states, "states"), _matrix(velocities, "velocities")
        if x.shape != v.shape:
            raise InputError(
                f"The states have shape {tuple(x.shape)} and the velocities {tuple(v.shape)}. "
                "Give one velocity for each cell and variable."
            )
        count, dim = x.shape
        if not 1 <= dim <= MOST_VARIABLES:
            raise InputError(
                f"The snapshots have {dim} variables, and 1 to {MOST_VARIABLES} are possible. Each row must be a cell. "
                "Of many genes, take the first principal components."
            )
        self.names = tuple(map(str, as_list(names))) or default_names(dim)
        if len(self.names) != dim or len(set(self.names)) != dim:
            raise InputError(f"The {dim} variables need as many different names, not {list(self.names)}.")
        for what, values in (("state", x), ("velocity", v)):
            if len(bad := (~values.isfinite()).nonzero()):
                row, column = bad[0].tolist()
                raise InputError(
                    f"{len(bad[:, 0].unique())} cell(s) have a {what} that is missing (NaN) or infinite, the first at "
                    f"{place(row)}, in {self.names[column]}. Leave those cells out."
                )
        if count < (fewest := max(FEWEST_CELLS, 5 * dim)):
            raise InputError(f"There are {count} cell(s), and a drift in {dim} variable(s) takes at least {fewest}.")
        if not v.any():
            raise InputError("Every velocity is zero. Check that they were computed, and that these are their columns.")
        if (constant := (x == x[0]).all(0)).any():
            raise InputError(f"{self.names[int(constant.nonzero()[0])]} is the same in every cell. Leave it out.")
        if torch.linalg.eigvalsh(torch.corrcoef(x.T).view(dim, dim))[0] < FLAT:
            raise InputError("One variable is a linear combination of the others, in every cell. Leave one out.")
        self.states, self.velocities = x, v
        self.source: str | None = None
        self.embedding: dict[str, Any] | None = None
        self.labels: list[str] | None = None


def _matrix(values: Any, what: str) -> Tensor:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
    try:
        values = values.toarray() if hasattr(values, "toarray") else values
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} must be an array of real numbers ({str(error)[:100]}). For a file, use Snapshots.read."
        ) from None
    if array.ndim not in (1, 2):
        raise InputError(f"The {what} must have a row for each cell and a column for each variable, not {array.shape}.")
    return torch.from_numpy(np.array(array[:, None] if array.ndim == 1 else array, order="C"))


def _reordered(one: Any, other: Any) -> bool:
    return not one.equals(other) and set(one) == set(other)


def _refuse(owner: str, instead: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{name}= is for {owner}, and this is {instead}.")
