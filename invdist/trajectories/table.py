"""Named columns, from whatever source. Each is converted only when it is asked for."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from invdist.errors import InputError
from invdist.trajectories.angles import Period
from invdist.trajectories.read_options import listed
from invdist.trajectories.rows import row_number


class Texts(NamedTuple):
    """A column as it is spelled: row i has `spellings[codes[i]]`."""

    codes: np.ndarray
    spellings: list[str]


class Columns(NamedTuple):
    numbers: dict[int, np.ndarray | InputError]  # An error is raised only if that column turns out to be needed.
    texts: dict[int, Texts]
    place: Callable[[int], str] = row_number
    apart: np.ndarray | None = None  # Whether something was skipped between each row and the next.


@dataclass
class DataTable:
    """Columns, and what their source declares about them.

    Attributes:
        load: Converts some columns to numbers and some to texts, in one pass over the source.
        text_columns, date_columns: Those that hold words, and those that hold dates or clock times.
        fractional: Some that are known to hold fractions, without loading them.
        aliases: Further rows of names, any of which the user may go by.
        headed: Whether the source names its columns.
        clock: The column that the format keeps its time or its frames in.
        auxiliary: The columns that the format writes beside the state.
        periods: Those of the columns that it declares to be angles.
        angular: Whether it says that its values are angles, but gives no period.
        individuals: The animal that each column belongs to, where several were tracked side by side.
        weights: The column that it declares to hold the rows' weights.
        labels: Each row's trajectory, where the source comes already split.
    """

    names: list[str]
    load: Callable[[Sequence[int], Sequence[int]], Columns]
    text_columns: list[int]
    date_columns: list[int]
    notes: list[str] = field(default_factory=list)
    aliases: list[list[str]] = field(default_factory=list)
    headed: bool = True
    fractional: list[int] = field(default_factory=list)
    clock: int | None = None
    auxiliary: list[int] = field(default_factory=list)
    periods: dict[int, Period] = field(default_factory=dict)
    angular: bool = False
    individuals: dict[int, str] = field(default_factory=dict)
    weights: int | None = None
    labels: np.ndarray | None = None
    cautions: list[str] = field(default_factory=list)
    loaded: Columns = field(default_factory=lambda: Columns({}, {}))

    def fetch(self, numbers: Iterable[int] = (), texts: Iterable[int] = ()) -> None:
        """Load all of these at once, which is quicker than one by one."""
        known = self.loaded
        wanted = sorted({*numbers} - known.numbers.keys()), sorted({*texts} - known.texts.keys())
        if any(wanted):
            new = self.load(*wanted)
            self.loaded = new._replace(numbers=known.numbers | new.numbers, texts=known.texts | new.texts)

    def numbers(self, column: int) -> np.ndarray:
        self.fetch(numbers=[column])
        if isinstance(values := self.loaded.numbers[column], InputError):
            raise values
        return values

    def numbers_if_any(self, column: int) -> np.ndarray | None:
        if column in self.text_columns or column in self.date_columns:
            return None
        self.fetch(numbers=[column])
        values = self.loaded.numbers[column]
        return None if isinstance(values, InputError) else values

    def texts(self, column: int) -> Texts:
        self.fetch(texts=[column])
        return self.loaded.texts[column]

    def length(self) -> int:
        known = [*self.loaded.numbers.values(), *(texts.codes for texts in self.loaded.texts.values())]
        return next((len(column) for column in known if isinstance(column, np.ndarray)), 0) or len(self.texts(0).codes)

    def place(self, row: int) -> str:
        return self.loaded.place(row)

    def where(self, test: Callable[[str], Any], among: Iterable[int] | None = None) -> list[int]:
        """The columns whose names pass a test."""
        return [i for i in (range(len(self.names)) if among is None else among) if test(self.names[i])]

    def listed(self, columns: Iterable[int] | None = None, most: int = 12) -> str:
        return listed(self.names if columns is None else [self.names[i] for i in columns], most)

    def check_names(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if name and count > 1]:
            raise InputError(f"Two columns are named {repeated[0]!r}. Rename one.")

    def find(self, name: Any) -> tuple[int, str] | None:
        """The column that goes by this name, and the name as the table spells it."""
        for same in (str.strip, lambda text: text.strip().casefold()):
            for names in (self.names, *self.aliases):
                matches = [i for i, heading in enumerate(names) if same(heading) == same(str(name))]
                if len(matches) == 1:
                    return matches[0], names[matches[0]]
        return None

    def named(self, name: Any, option: str) -> tuple[int, str]:
        if not isinstance(name, str | int):
            raise InputError(f"{option}= must name a column ({self.listed()}), not be a {type(name).__name__}.")
        if (found := self.find(name)) is None:
            raise InputError(f"{option}= names {name!r}, but the columns are {self.listed()}.")
        return found


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(count))


def as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)


def as_numbers(values: Any, what: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = as_array(values)
        if array.dtype.kind == "O" and hasattr(values, "isna"):
            array = np.where(values.isna(), np.nan, array)
        if array.dtype.kind not in "cmM":
            return array.astype(np.float64)
        cause = "it holds complex numbers" if array.dtype.kind == "c" else "it holds dates or durations"
    except (TypeError, ValueError) as error:
        cause = str(error)[:120]
    raise InputError(f"{what} must hold real numbers only ({cause}). To leave a column out, pick others with columns=.")
