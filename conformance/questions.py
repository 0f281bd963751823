"""The questions that are put to a landscape, each with its known answer.

A known answer is a range. Where a passage starts and ends, and which well a state on the ridge belongs to, are matters
of definition, and the range holds every reasonable one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

import invdist
from conformance.cases import Case
from conformance.line import DEEPEST, Line

NINETY_PERCENT = 1.645  # In standard errors.
STEP = 1e-4  # In log θ, of the known slopes.
SETTLING = 6  # In relaxation times: how much later than u the other variables may come into a core.
COMMITTOR_PRECISION = 0.02
# Of a path, a flux and a whole histogram: the misses that a reader would see in a figure.
PATH_MISS, FLUX_MISS, MARGINAL_MISS = 1.0, 0.1, 0.03


class Answer(NamedTuple):
    """A value with its standard error, which is 0 for one that is judged by the range alone."""

    value: float
    error: float
    known: Sequence[float]  # The right value lies between the least and the greatest of these.
    part: str = ""


Known = Callable[[Line], Sequence[float]]


class Questions:
    """Wells are counted here from left to right along u."""

    def __init__(self, case: Case, land: invdist.Landscape) -> None:
        self.case, self.line, self.land, self.count = case, case.line, land, len(case.line.bottoms)

    def __iter__(self) -> Iterator[tuple[str, Callable[[], list[Answer]]]]:
        """The name of each question that suits the case, and the function that asks it."""
        case, last = self.case, self.count - 1
        yield "wells", lambda: [Answer(len(self.numbers), 0, [self.count])]
        yield from (("means", self.means), ("slopes of a mean", self.slopes_of_mean))
        yield "slopes of a tail", self.slopes_of_tail
        if case.axis is not None:
            yield "marginal", self.marginal
        if case.has_known_potential:
            yield "flux", self.flux
        yield "time to a region", self.times_to_regions
        if case.has_known_times or case.dim <= 2:  # A simulation has the clock's identity built in.
            yield "slopes to a region", self.slopes_to_region
        if not last or len(self.land.wells()) != self.count:
            return
        yield from (("weights", self.weights), ("slopes of a weight", self.slopes_of_weight), ("path", self.path))
        yield "balance of the rates", self.balance
        if case.has_known_potential:
            yield from (("barriers", self.barriers), ("slopes of a barrier", self.slopes_of_barrier))
        yield "slopes of a time", self.slopes_of_time
        if case.has_known_times:
            yield from (("times", self.times), ("committor", self.committor), ("fates", self.fates))
            yield "fates of many", partial(self.fates, 100)
        if case.has_known_times and self.count == 3:
            yield "committor past a well", self.committor_past_a_well

    @cached_property
    def numbers(self) -> list[int]:
        """The landscape's own number for each well. It may also know one that lies higher than the quadratures go."""
        wells = self.land.wells()
        order = np.argsort(self._u([well.position for well in wells])).tolist()
        return [k for k in order if wells[k].depth < DEEPEST * self.line.eps]

    def weights(self) -> list[Answer]:
        """As log odds, in which their intervals are symmetric."""
        answers = []
        for k, number in enumerate(self.numbers):
            well = self.land.wells()[number]
            low, value, high = _log_odds([(ends := well.interval or (0, 1))[0], well.probability, ends[1]])
            known = _log_odds(self._weight(k, self.line))
            answers.append(Answer(value, (high - low) / 2 / NINETY_PERCENT, known, f"well {k}"))
        return answers

    def barriers(self) -> list[Answer]:
        answers = []
        for i, j in [ends for k in range(self.count - 1) for ends in ((k, k + 1), (k + 1, k))]:
            found = [b for b in self.land.barriers() if (b.source, b.target) == (self.numbers[i], self.numbers[j])]
            answer = Answer(math.inf, 0, [self.line.barrier(i, j)], f"{i} → {j}")
            if barrier := min(found, key=lambda barrier: barrier.height, default=None):
                reach = barrier.interval[1] - barrier.height if barrier.interval else math.inf
                answer = answer._replace(value=barrier.height, error=reach / NINETY_PERCENT)
            answers.append(answer)
        return answers

    def times(self) -> list[Answer]:
        """With three wells, the time across both barriers is the sum of those across each."""
        times = self.land.passage_times()

        def found(i: int, j: int) -> list[float]:
            return [float(part[self.numbers[i], self.numbers[j]]) for part in times]

        pairs = [(i, j) for i in range(self.count) for j in range(self.count) if i != j]
        answers = [Answer(*found(i, j), self._time(i, j, self.line), f"{i} → {j}") for i, j in pairs]
        if self.count == 3:
            (first, _), (second, _), (both, error) = found(0, 1), found(1, 2), found(0, 2)
            answers.append(Answer(both, error, np.multiply(first + second, [0.95, 1.05]), "their sum"))
        return answers

    def times_to_regions(self) -> list[Answer]:
        """Up the outer side of the last well: to all beyond a level, as a function; and to a thin strip, as text.

        No path passes a strip, so that a second part behind it changes nothing.
        """
        levels, u = [self._level(4), self._level(6 if self.case.has_known_times else 4)], self.case.written(0)
        width = self.line.width(self.line.bottoms[-1])
        half = width * 10 ** np.random.default_rng(self.case.seed).uniform(-3, -0.5)
        strip = f"abs({u} - ({levels[1] + half})) < {half} or {u} > {levels[1] + 2 * width}"
        near, far = (self.land.passage_time(self.numbers[-1], to) for to in (lambda x: self._u(x) > levels[0], strip))
        if not self.case.has_known_times:
            return [Answer(far.value - near.value, math.hypot(near.error, far.error), [0], "their difference")]
        known = [self._time_up(level, self.line) for level in levels]
        return [Answer(*near, known[0], "4ε up"), Answer(*far, known[1], "a strip 6ε up")]

    def balance(self) -> list[Answer]:
        """Rates times weights: as much probability flows into each well as out of it."""
        rates, weights = self.land.rates(), np.array([well.probability for well in self.land.wells()])
        answers = []
        for k, (number, weight) in enumerate(zip(self.numbers, self.weights(), strict=True)):
            flows, errors = weights * rates.value[:, number], weights * rates.error[:, number]
            error = math.hypot(np.linalg.norm(errors) / -flows[number], weight.error)
            # Having last been in a core is not quite lying in its basin.
            slack = 1e-3 + 2 * np.ptp(weight.known) - SETTLING * self.case.relaxation * rates.value[number, number]
            answers.append(Answer(flows.sum() / -flows[number], error, [-slack, slack], f"well {k}"))
        return answers

    def committor(self) -> list[Answer]:
        x, known = self._across_first_saddle
        values = self.land.committor(x, *self.numbers[:2], precision=COMMITTOR_PRECISION)
        return [Answer(value, COMMITTOR_PRECISION, ends) for value, ends in zip(values, known, strict=True)]

    def committor_past_a_well(self) -> list[Answer]:
        """Between the outer wells, from either saddle and from a side of the middle well."""
        line, (start, middle, end), (first, last) = self.line, self.line.bottoms, self.line.saddles
        u = np.array([first, (first + middle) / 2, last])
        cores = [(a, b) for a in (start, (start + first) / 2) for b in (end, (end + last) / 2)]
        values = self.land.committor(self.case.on_floor(u), *self.numbers[::2], precision=COMMITTOR_PRECISION)
        known = [[line.committor(place, *ends) for ends in cores] for place in u]
        return [Answer(value, COMMITTOR_PRECISION, ends) for value, ends in zip(values, known, strict=True)]

    def fates(self, copies: int = 1) -> list[Answer]:
        """With many copies of the states, they are answered as thousands of cells would be."""
        x, known = self._across_first_saddle
        values, errors = (part[: len(x), self.numbers[1]] for part in self.land.fates(np.tile(x, (copies, 1))))
        return [Answer(*answer) for answer in zip(values, errors, known, strict=True)]

    def path(self) -> list[Answer]:
        """How near it comes to the two wells and the saddle, in the widths of each."""
        line, z = self.line, self.case.plain(self.land.transition_path(*self.numbers[:2]))
        z = np.vstack([z[:-1] + share * np.diff(z, axis=0) for share in np.linspace(0, 1, 9)])
        marks = {"source": line.bottoms[0], "saddle": line.saddles[0], "target": line.bottoms[1]}
        places = {name: u * np.array([1, *self.case.gains]) for name, u in marks.items()}
        if self.case.family == "followers" and line.drop:
            places["saddle"][1:] -= self.case.gains * self.case.lags
        gaps = {name: np.linalg.norm(z - places[name], axis=1).min() / line.width(u) for name, u in marks.items()}
        return [Answer(gap, 0, [0, PATH_MISS], name) for name, gap in gaps.items()]

    def flux(self) -> list[Answer]:
        """The miss of J/p in the bulk, beside the drift's own size. At a wall, the part that crosses it.

        One that would show must lie within two of the flux's own errors.
        """
        z = self.case.plain(self.land.sample(400, seed=0))
        (known, pull), found = self.case.velocities(z), self._flux_velocity(z)
        miss, allowed = np.linalg.norm(found - known) / np.linalg.norm(pull), FLUX_MISS
        if miss > allowed:
            x = self.case.states(z)
            errors = self.land.flux_error(x) / np.exp(self.land.log_prob(x))[:, None]
            squares = errors**2 @ np.linalg.inv(self.case.matrix).T ** 2
            if growth := self.line.growth:
                squares[:, 0] /= (growth * np.exp(growth * z[:, 0])) ** 2
            allowed = max(allowed, 2 * math.sqrt(squares.sum()) / np.linalg.norm(pull))
        answers = [Answer(miss, 0, [0, allowed], "in the bulk")]
        if self.line.wall is not None:
            z[:, 0] = self.line.wall + 1e-9
            crossing = np.linalg.norm(self._flux_velocity(z)[:, 0]) / np.linalg.norm(pull)
            answers.append(Answer(crossing, 0, [0, FLUX_MISS], "through the wall"))
        return answers

    def means(self) -> list[Answer]:
        line, level = self.line, self._level(0.5)
        known = {"u": line.mean(line.u), "u²": line.mean(line.u**2), "a step": line.probability(level, math.inf)}
        values, errors = self.land.expectation(lambda x: np.stack([u := self._u(x), u**2, u > level], 1))
        return [Answer(*found, [known[part]], part) for *found, part in zip(values, errors, known, strict=True)]

    def marginal(self) -> list[Answer]:
        """The share of the probability that lies in the wrong bin, beyond what the bins' own errors allow."""
        marginal, axis = self.land.marginal(self.case.axis, bins=40), self.case.axis
        edges = np.linspace(*marginal.frame[0], 41)
        x = np.tile(self.case.on_floor(self.line.bottoms[:1]), (len(edges), 1))
        x[:, axis] = edges
        u = self._u(x)
        known = np.array([self.line.probability(*sorted(ends)) for ends in zip(u[:-1], u[1:], strict=True)])
        found, errors = np.array([marginal.density, marginal.error]) * np.diff(edges)
        own = sum(np.ptp(well.interval or (0, 1)) for well in self.land.wells()) / 2 if self.count > 1 else 0
        return [Answer(np.abs(found - known).sum() / 2, 0, [0, MARGINAL_MISS + errors.sum() + own])]

    def slopes_of_mean(self) -> list[Answer]:
        def u(x: np.ndarray) -> np.ndarray:
            return self._u(x)

        return self._slopes(("mean", u), lambda line: [line.mean(line.u)], 0)

    def slopes_of_tail(self) -> list[Answer]:
        level = self._level(2.5)
        return self._slopes(("mean", lambda x: self._u(x) > level), lambda line: [line.probability(level, math.inf)], 0)

    def slopes_to_region(self) -> list[Answer]:
        """The parameter b also moves the region."""
        level, width, b = self._level(5), self.line.width(self.line.bottoms[-1]), self.line.b
        region = f"{self.case.written(0)} > {level} + {width}*(b/({b}) - 1)"

        def known(line: Line) -> np.ndarray:
            return np.log(self._time_up(level + width * (line.b / b - 1), line))

        answers = self._slopes(("passage_time", self.numbers[-1], region), known, -1)
        return answers if self.case.has_known_times else answers[-1:]

    def slopes_of_weight(self) -> list[Answer]:
        return self._slopes(("probability", self.numbers[0]), lambda line: np.log(self._weight(0, line)), 0, True)

    def slopes_of_barrier(self) -> list[Answer]:
        return self._slopes(("barrier", *self.numbers[:2]), lambda line: [line.barrier(0, 1)], None, True)

    def slopes_of_time(self) -> list[Answer]:
        known = partial(self._time, 0, 1)
        answers = self._slopes(("passage_time", *self.numbers[:2]), lambda line: np.log(known(line)), -1, True)
        return answers if self.case.has_known_times else answers[len(self.line.parameters) :]

    def _slopes(
        self, quantity: tuple[object, ...], known: Known, total: float | None, idle: bool = False
    ) -> list[Answer]:
        """The slopes to the parameters of the clock add up to `total`. If `idle`, those that cannot matter join."""
        others = list(self.case.idle_parameters) * idle
        found, answers = self.land.sensitivity(*quantity, parameters=[*self.line.parameters, *others]), []
        for name in self.line.parameters:
            raised, lowered = (np.array(known(self.line.scaled(name, step))) for step in (STEP, -STEP))
            answers.append(Answer(*found[name], (raised - lowered) / (2 * STEP), name))
        answers += [Answer(*found[name], [0], name) for name in others]
        if total is not None:
            values, errors = np.transpose([found[name] for name in self.line.clock])
            answers.append(Answer(values.sum(), float(np.linalg.norm(errors)), [total], "the clock"))
        return answers

    def _level(self, rise: float) -> float:
        """The u that lies so many ε up the outer side of the last well."""
        line, bottom = self.line, self.line.bottoms[-1]
        return float(line.u[(line.u > bottom) & (np.interp(bottom, line.u, line.log_p) - line.log_p > rise)][0])

    def _time_up(self, level: float, line: Line) -> list[float]:
        """From within a width of the last well's bottom."""
        starts = line.bottoms[-1] + np.array([-1, 1]) * line.width(line.bottoms[-1])
        return [line.time(start, level) / self.case.pace for start in starts]

    def _weight(self, well: int, line: Line) -> list[float]:
        """Beyond one variable a ridge may slant, and so lie a width to either side of the saddle."""
        ends = np.array([-math.inf, *line.saddles, math.inf])[well : well + 2]
        reach = np.array([0, *map(line.width, line.saddles), 0])[well : well + 2] * [-1, 1] * (self.case.dim > 1)
        return [line.probability(*(ends + side * reach)) for side in (-1, 0, 1)]

    def _time(self, source: int, target: int, line: Line) -> list[float]:
        """From core to core. A core reaches at most half way to a saddle, and at least to the well's bottom."""
        start, end = line.bottoms[[source, target]]
        first, last = line.saddles[[source, target - 1] if source < target else [source - 1, target]]
        inner, outer = line.time((start + first) / 2, (last + end) / 2), line.time(start, end)
        settling = SETTLING * self.case.relaxation * self.line.k / line.k * (self.case.dim > 1)
        # The time between the cores proper lies between those, but its slopes need not.
        proper = line.time(line.core(source)[int(source < target)], line.core(target)[int(source > target)])
        return [inner / self.case.pace, proper / self.case.pace, outer / self.case.pace + settling]

    @cached_property
    def _across_first_saddle(self) -> tuple[np.ndarray, list[list[float]]]:
        """Three states, and the range of the committor at each."""
        line, (start, end), saddle = self.line, self.line.bottoms[:2], self.line.saddles[0]
        u = saddle + line.width(saddle) * np.array([-0.7, 0.1, 0.9])
        cores = [(a, b) for a in (start, (start + saddle) / 2) for b in (end, (end + saddle) / 2)]
        return self.case.on_floor(u), [[line.committor(place, *ends) for ends in cores] for place in u]

    def _u(self, x: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return self.case.plain(np.asarray(x))[:, 0]

    def _flux_velocity(self, z: np.ndarray) -> np.ndarray:
        """J/p, in the variables (u, y)."""
        x = self.case.states(z)
        velocity = self.land.flux(x) / np.exp(self.land.log_prob(x))[:, None] @ np.linalg.inv(self.case.matrix).T
        if growth := self.line.growth:
            velocity[:, 0] /= growth * np.exp(growth * z[:, 0])
        return velocity


def _log_odds(probabilities: Sequence[float]) -> np.ndarray:
    p = np.clip(probabilities, 1e-300, 1 - 1e-16)
    return np.log(p) - np.log1p(-p)
