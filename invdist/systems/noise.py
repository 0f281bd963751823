"""State-dependent noise from its saved recipe."""

from typing import Any

import torch
from torch import Tensor

from invdist.simulation.noise import StateNoise
from invdist.systems.expressions.program import Program


class SigmaProgram:
    """σ(x), (n, d) -> (n, d, m), from the recipe that `StateNoise` describes."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        self._program, self._shape = Program(recipe), (recipe["dim"], recipe["columns"])
        self._places = torch.tensor([row * recipe["columns"] + column for row, column in recipe["entries"]])

    def __call__(self, x: Tensor) -> Tensor:
        matrix = x.new_zeros(len(x), self._shape[0] * self._shape[1])
        return matrix.index_add(1, self._places, self._program(x)).view(len(x), *self._shape)


def noise_from_recipe(recipe: dict[str, Any], stratonovich: bool = False) -> StateNoise:
    return StateNoise(SigmaProgram(recipe), stratonovich, recipe)
