"""From a seed to a reaction network under chemical noise, whose answers are known.

A `Species` u makes each further species y, which does not feed back. In disguise, each has a compartment of its own
size, births and deaths may be written as one net rate, and a species that runs down and a conserved pair are added.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import invdist
from conformance.cases import LOWEST_BARRIERS, Case
from conformance.line import Species
from conformance.sbml import network_in

DIMENSIONS = (1, 1, 2, 2, 3, 4, 5)
SHARE = 1 / 7  # Of all seeds.


def case_of(seed: int) -> Case:
    """Make the equations or the network that a seed stands for."""
    return (Network if np.random.default_rng([seed, 1]).random() < SHARE else Case).of(seed)


class Network(Case):
    """`factored` chooses between the spellings of a net rate. A y with no gain is one of a conserved pair."""

    @classmethod
    def of(cls, seed: int) -> "Network":
        random = np.random.default_rng(seed)
        dim, line = int(random.choice(DIMENSIONS)), _species(random)
        gains, matrix = random.uniform(0.3, 0.8, dim - 1), np.diag(10 ** random.uniform(-1.5, 1.5, dim))
        gains[:1] *= random.random() < 0.5
        shift, order = matrix @ np.append(0, gains == 0), random.permutation(dim)
        others = (random.uniform(1, 2.5, dim - 1), gains, np.zeros((dim, dim)), matrix[order], shift[order])
        family, pace = "product" if dim == 1 else "followers", float(10 ** random.uniform(-2, 2))
        return cls(seed, family, line, *others, pace, *(random.random(2) < 0.5).tolist())

    def __str__(self) -> str:
        return f"reactions of {self.dim} species, {len(self.line.bottoms)} well(s)"

    @property
    def idle_parameters(self) -> dict[str, float]:
        return {}

    def system(self) -> invdist.System:
        """The reactions as a user's SBML file would have them."""
        assert isinstance(self.line, Species)
        rows, units = np.abs(self.matrix).argmax(0), self.matrix.max(0)  # For each of (u, y).
        names, starts = [f"x{row}" for row in rows], self.on_floor(self.line.bottoms[:1])[0]
        z, sizes = [f"(x{row}/{unit})" for row, unit in zip(rows, units, strict=True)], {}
        terms = ["b", *(f"{rate}*{z[0]}^{n}" for n, rate in enumerate(self.line.coefficients) if n)]
        reactions = [(f"> {names[0]}", terms[0]), (f"{names[0]} >", terms[1])]
        if self.seed % 2:
            reactions = [(f"= {names[0]}", f"{terms[0]} - {terms[1]}")]
        if len(terms) > 2:
            net = f"{z[0]}^2*({self.line.coefficients[2]} - {z[0]})" if self.factored else f"{terms[2]} - {terms[3]}"
            reactions.append((f"{names[0]} {names[0]} = {names[0]} {names[0]} {names[0]}", net))
        species = {f"x{row}": float(start) for row, start in enumerate(starts)}
        for name, y, unit, rate, gain in zip(names[1:], z[1:], units[1:], self.stiffness, self.gains, strict=True):
            if gain:
                reactions.append((f"{names[0]} > {names[0]} {name}", f"{rate * gain}*{z[0]}"))
                reactions.append((f"{name} >", f"{rate}*{y}"))
            else:  # The two have the same law, and lie side by side in the order, so either may be the one kept.
                species[f"{name}_other"], sizes[f"{name}_other"] = species[name], 1 / unit
                reactions.append((f"{name} = {name}_other", f"{rate / 2}*({y} - {name}_other/{unit})"))
        species = dict(sorted(species.items())) | {"fuel": 0.1}
        reactions = [
            (scheme, f"{self.pace}*k*({rate})") for scheme, rate in [*reactions, (f"fuel > {names[0]}", "fuel")]
        ]
        sizes |= dict(zip(names, 1 / units, strict=True))
        given = {"parameters": {"k": self.line.k, "b": self.line.b}, "sizes": sizes, "noise": "chemical"}
        with tempfile.TemporaryDirectory() as folder:
            return network_in(Path(folder), species, reactions, **given)


def _species(random: np.random.Generator) -> Species:
    """With two wells, the saddle lies where they weigh about the same."""
    k, last = float(random.uniform(0.5, 2)), float(random.uniform(2.5, 3.5))
    if random.random() < 0.3:
        return Species((last,), 1.0, k, last, float(10 ** random.uniform(-4, -1.5)))

    def level(saddle: float) -> Species:
        return Species((1.0, saddle, last), 1.0, k, saddle * last, 1e-4)

    def tilt(saddle: float) -> float:
        u = np.linspace(1, last, 1000)
        return float((level(saddle).drift(u) / level(saddle).diffusion(u)).sum())

    line = level(brentq(tilt, 1, last))
    return replace(line, eps=line.barrier(0, 1) / float(random.uniform(*LOWEST_BARRIERS)))
