"""The columns in which a pose tracker rates each of its points."""

from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories import names
from invdist.trajectories.options import Options
from invdist.trajectories.tables import Table

DOUBTFUL = 0.6  # The likelihood below which DeepLabCut, by default, leaves a point out of its own plots.


def likelihood_columns(table: Table) -> dict[int, str]:
    """Each column that rates the tracking of a point, with that point."""
    points = names.points_among(dict(enumerate(table.names)))
    rated = {i: names.confidence_of(name) for i, name in enumerate(table.names)} if points else {}
    return {i: point for i, point in rated.items() if point is not None and point in points}


def ratings_of(table: Table, state: Sequence[int]) -> dict[int, int]:
    """For each column of the state that has one, the column of its likelihood."""
    rating = {point: i for i, point in likelihood_columns(table).items()}
    places = {i: names.axis_of(table.names[i]) for i in state} if rating else {}
    return {i: rating[place[0]] for i, place in places.items() if place and place[0] in rating}


def without_unlikely(table: Table, options: Options, state: Sequence[int], values: np.ndarray) -> None:
    """Blank the values whose likelihood is below the user's threshold, or else say if many are low."""
    ratings = ratings_of(table, state)
    if options.likelihood is not None and not ratings:
        raise InputError(f"likelihood= was given, but no column rates the tracking of {table.listed(state)}.")
    least = DOUBTFUL if options.likelihood is None else options.likelihood
    low = np.zeros(values.shape, bool) if ratings else None
    for j, column in enumerate(state):
        if low is not None and column in ratings:
            low[:, j] = (table.numbers(ratings[column]) < least) & ~np.isnan(values[:, j])
    if low is not None and (count := low.any(1).sum()):
        if options.likelihood is None:
            table.notes.append(f"Kept {count} row(s) with a likelihood below {least}. likelihood={least} drops them.")
        else:
            table.notes.append(f"Took {count} row(s) with a likelihood below {least:g} as missing.")
            values[low] = np.nan
