"""Each cell's V, well and fate probabilities."""

from typing import Any

import numpy as np
import torch

from invdist.errors import InputError
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.progress import ProgressBar
from invdist.snapshots.reading import is_anndata
from invdist.snapshots.snapshots import Snapshots

PREFIX = "invdist_"  # Of the columns in an AnnData's obs.


class CellQueries(PassageQueries):
    """What can be asked of a landscape about thousands of states at once."""

    def fates(self, x: Any) -> Estimate:
        """The probability that the process, from each state, reaches each well's core before any other's.

        Args:
            x: States, along the last axis. Give them all in one call: thousands cost little more than ten.

        Returns:
            NumPy arrays of the probabilities and their numerical errors, with the wells along the last axis. The
            errors leave out those of a fitted drift. Behind a wall, the probabilities are NaN.
        """
        states = torch.as_tensor(self._on_states(lambda rows: rows, x)).detach().to("cpu", torch.float64)
        with ProgressBar("fates"):
            found = self._fates(states.reshape(-1, self.dim), tuple(range(len(self._wells))), None, "fates")
        self._warn(self._doubts())
        return Estimate(*(part.reshape(*states.shape[:-1], len(self._wells)).numpy() for part in found))

    def annotate(self, cells: Any) -> dict[str, np.ndarray]:
        """Each cell's V, well and fate probabilities. An AnnData also gets them in `obs`, as "invdist_V" and so on.

        Args:
            cells: `Snapshots`, an AnnData with the embedding that was fitted, a DataFrame, or (n, d) states.

        Returns:
            Columns, as `pandas.DataFrame` takes them: "V"; "well", the name or number of the likeliest fate, as text;
            "fate_WELL" for each well; and "fate_error", the largest error of those.
        """
        x, labels = self._states_of(cells), self.well_labels()
        fates = self.fates(x)
        columns = {"V": self.potential(x), "well": np.array(labels)[fates.value.argmax(1)]}
        columns |= {f"fate_{label}": fates.value[:, k] for k, label in enumerate(labels)}
        columns["fate_error"] = fates.error.max(1)
        if is_anndata(cells):
            earlier = [name for name in cells.obs.columns if str(name).startswith(f"{PREFIX}fate_")]
            obs = cells.obs.drop(columns=earlier).assign(**{PREFIX + name: part for name, part in columns.items()})
            obs[f"{PREFIX}well"] = obs[f"{PREFIX}well"].astype("category").cat.set_categories(labels)
            cells.obs = obs
        return columns

    def _states_of(self, cells: Any) -> np.ndarray:
        if isinstance(cells, Snapshots):
            if cells.names != self.names:
                raise InputError(f"The landscape's variables are {self.names}, but the cells' are {cells.names}.")
            cells = cells.states.numpy()
        elif is_anndata(cells):
            if "embedding" not in self.about:
                raise InputError("This landscape was not fitted to an AnnData. Give the cells' states as an array.")
            if (key := f"X_{self.about['embedding']['basis']}") not in cells.obsm:
                raise InputError(f"The landscape was fitted to obsm['{key}'], which this AnnData lacks.")
            cells = np.asarray(cells.obsm[key])[:, : self.dim]
        elif hasattr(cells, "columns") and set(self.names) <= set(cells.columns):
            cells = cells[list(self.names)]
        x = np.asarray(self._on_states(lambda rows: rows, cells), dtype=np.float64).reshape(-1, self.dim)
        if bad := int((~np.isfinite(self.potential(x))).sum()):
            raise InputError(f"{bad} cell(s) have a state that is missing, infinite or behind a wall. Leave them out.")
        return x
