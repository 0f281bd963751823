"""Sensitivities by simulation, which serve any route. V only says where the wells are, and what they weigh."""

import numpy as np
import torch

from invdist.errors import InvdistError
from invdist.estimate import Estimate
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.paired import PairedRuns
from invdist.landscape.sensitivity.question import Changes, Question

PRECISION = 0.02  # The standard error that is aimed at, as a share of the largest sensitivity.


def slopes(land: PassageQueries, changes: Changes, question: Question, precision: float = PRECISION) -> Estimate:
    if len(land.wells()) > 1:
        raise InvdistError("This sensitivity needs the slopes of the rates, which this route does not give.")
    nothing = np.zeros((1, len(changes.names)))
    runs = PairedRuns(land, changes, question, torch.ones(1, dtype=torch.float64))
    return runs.response(Estimate(nothing, nothing), precision)
