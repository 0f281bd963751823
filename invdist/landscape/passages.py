"""What can be asked of a landscape about the passages between its wells."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.density.on_mesh import MeshDensity
from invdist.errors import InputError, UntrustedWarning, explained, suggestion
from invdist.estimate import Estimate
from invdist.landscape.counted import COUNTED, CountedTimes
from invdist.landscape.queries import Queries
from invdist.landscape.result_tables import PairEstimate
from invdist.landscape.solution import Trait
from invdist.markov import chain
from invdist.passage.cores import SampledCores
from invdist.passage.entries import doubts_of_parts, states_in
from invdist.passage.fates import Engines, fates_among
from invdist.passage.frequent import HIGHEST, counted_kinetics
from invdist.passage.from_wells import counts_between, sets_with_region, time_to_region
from invdist.passage.kinetics import (
    COUNTABLE,
    METHODS,
    ROUGH,
    Kinetics,
    caveats,
    estimate,
    kinetics_of_sets,
    simulated_kinetics,
    with_data_errors,
)
from invdist.passage.mesh_regions import RegionOnMesh
from invdist.passage.on_mesh import MeshPassages
from invdist.passage.recorded import STATES, CountedPassages, FittedRuns
from invdist.passage.regions import Condition, Region, is_condition, region_of
from invdist.passage.shots import Shooter
from invdist.passage.third_wells import core_shares, lowest_passes, memory_errors
from invdist.progress import ProgressBar

Target = int | Condition
OTHER_METHOD = 'Try method="splitting", or fit again with a larger solver.effort.'
LESS_PRECISE = (
    "These chances have errors of up to {:.2g}, more than was asked for: paths rest in a third well whose rates are no "
    "surer, or meet a jump of the drift that is too large to resolve."
)
THROUGH = "passage/auto/through third wells"
SHOWS = 0.01  # A smaller relative error from a third well's memory is only added to the error bar.
GOOD_SOLVE = 0.04  # A simulation is tried too where a mesh leaves a larger relative error in a time to a region.


class PassageQueries(Queries):
    """Nothing is computed until it is asked for. The rates are then kept, and saved with the landscape.

    Wells are numbered as in `wells()`. A passage ends in a well's core: the part of it with the lowest V that holds
    half of its probability. Each query warns with the sentences of `passage_caveats` that concern it.
    """

    @property
    def has_rates(self) -> bool:
        """Whether the rates and times are at hand, so that asking for them starts no simulation."""
        counted = self._counted("auto")
        only_counted = counted is not None and counted.suffice("auto") and not counted.has_sound_dynamics
        return only_counted or "passage/auto/rates" in self.arrays

    @cached_property
    def mesh_passages(self) -> MeshPassages | None:
        """The linear solves that take the place of simulations, if V was solved on a mesh."""
        if not isinstance(self.density, MeshDensity) or not self.verdict.density_trusted:
            return None
        found = MeshPassages(self.sde("A passage"), self.density, self._wells, self.basins)
        return found if found.holds_the_wells else None

    def passage_time(self, source: int | str, target: Target, *, method: str = "auto") -> Estimate:
        """The mean time from one well until another well's core, or a region, is first reached, by any way.

        Args:
            source: A well's number or name.
            target: Likewise; or a region, as a condition such as "x > 2 or y < b", which may use the model's
                parameters, or as a function from (n, d) states to n truth values.
            method: Between wells: "landscape" for V on the ridges and short simulations from there; "splitting",
                which does not rely on V's values; or "auto", for a linear solve on a mesh, and else the first where
                V is good enough, or a plain simulation where passages are frequent. A recording's times are "counted"
                in it, where it holds enough passages.

        Returns:
            The time and its standard error, which covers sampling, the time step and any error in V.

        Raises:
            InputError: For a condition that cannot be read, that holds nowhere, or that holds in the source.
        """
        if callable(target) or self.is_region(target):
            with explained("The computation of this time", OTHER_METHOD):
                return self._time_to_region(self.well_number(source), self.region(target), method)  # type: ignore[arg-type]
        source, target = self._two_wells(source, target)
        times = self._times(method)
        self._warn(self.passage_caveats(source, target, method=method))
        return Estimate(float(times.value[source, target]), float(times.error[source, target]))

    def is_region(self, target: Target) -> bool:
        """Tell whether the target of a passage is a region, and not a well."""
        return callable(target) or (
            isinstance(target, str) and target not in self.well_labels() and is_condition(target)
        )

    def region(self, condition: Condition) -> Region:
        """Read a condition on the variables, which may use the model's parameters."""
        if isinstance(condition, Region):
            return condition
        parameters = self.about.get("parameters", {}) | (self.definition.values if self.definition else {})
        return region_of(condition, self.names, self.eliminated, parameters)

    def passage_times(self, *, method: str = "auto") -> Estimate:
        """Every `passage_time`, as (wells, wells) arrays with a row for each source."""
        times = self._times(method)
        self._warn(self.passage_caveats(method=method))
        return PairEstimate.of(self, "time", times)

    def rates(self, *, method: str = "auto") -> Estimate:
        """The rates of direct jumps between the wells, with their standard errors. `method` is as in `passage_time`.

        Returns:
            (wells, wells) arrays. Row i holds the rates out of well i, and on the diagonal minus their sum, so that
            the wells' probabilities evolve as P(0) @ expm(rates × t).
        """
        if (counted := self._counted(method)) and counted.suffice(method):
            found = counted.rates()
        else:
            rates = self._kinetics(method).rates
            found = estimate(rates - rates.sum(2).diag_embed())
        self._warn(self.passage_caveats(method=method))
        return PairEstimate.of(self, "rate", found)

    def committor(self, x: Any, source: int | str, target: int | str, *, precision: float = 0.005) -> Any:
        """The chance of reaching the target's core before the source's: solved in few variables, or else simulated.

        Args:
            x: States, along the last axis. Behind a wall the result is NaN.
            source, target: The wells' numbers or names.
            precision: The standard error of each value. A state with even odds takes 1/(4 precision²) simulations,
                so 0.03 suits a picture.
        """
        source, target = self._two_wells(source, target)
        if not isinstance(precision, Real) or not 1e-4 <= float(precision) <= 0.5:
            raise InputError(f"precision must be a number from 1e-4 to 0.5, not {precision!r}.")
        ends, errors = (min(source, target), max(source, target)), [0.0]

        def chances(x: Tensor) -> Tensor:
            values, own = self._fates(x.detach(), ends, float(precision), "A passage")[:, :, ends.index(target)]
            errors.extend(own[own.isfinite()].tolist())
            return values

        values = self._on_states(chances, x)
        self._warn(self._doubts() + [LESS_PRECISE.format(max(errors))] * (max(errors) > 1.5 * float(precision)))
        return values

    def passage_caveats(self, *wells: int | str, method: str = "auto") -> list[str]:
        """A sentence for each reason to doubt the times and rates of these wells, or of all; none if there is none.

        It computes nothing, so what only the rates can show is said once they have been asked for.
        """
        numbers = [self.well_number(well) for well in wells] or list(range(len(self._wells)))
        of_counts = counted.caveats(numbers, method) if (counted := self._counted(method)) else []
        if counted and counted.suffice(method):
            return self._doubts(["density"]) + of_counts
        kinetics = self._known_kinetics(method)
        if len(self._wells) < 2:
            return []
        found = self._doubts() + caveats(kinetics, numbers, self._lowest_barriers, [w.probability for w in self._wells])
        if Trait.NOISY_DATA in self.traits and not self.has_error_bars:
            found.append("The landscape has no error bars, so those of the times leave out the randomness of the data.")
        return found + of_counts

    def _doubts(self, parts: Sequence[str] = ("density", "dynamics")) -> list[str]:
        failed = {p: [c.name for c in self.verdict.checks if not c.passed and c.part == p] for p in parts}
        sentences = {
            "density": "The landscape is not trusted ({}), so its wells may be wrong or incomplete.",
            "dynamics": "The dynamics are not trusted ({}), so the times may be wrong by more than their error bars.",
        }
        return [sentences[part].format("; ".join(names)) for part, names in failed.items() if names]

    @staticmethod
    def _warn(caveats: list[str]) -> None:
        if caveats:
            warnings.warn(" ".join(caveats), UntrustedWarning, stacklevel=3)

    def _times(self, method: str) -> Estimate:
        fitted = partial(self._times_of_dynamics, method)
        return counted.times(method, fitted) if (counted := self._counted(method)) else fitted()

    @torch.inference_mode(False)
    @torch.no_grad()
    @np.errstate(invalid="ignore")  # A time may be 0 or infinite.
    def _times_of_dynamics(self, method: str) -> Estimate:
        """Compute the times from the rates. Where a third well's memory would show, a mesh solves for that pair."""
        rates = self._kinetics(method).rates
        value, error = estimate(chain.mean_times(rates))
        if len(value) < 3:
            return Estimate(value, error)
        memory = memory_errors(rates[0], core_shares(self._barrier_matrix, self.dim)).numpy()
        if method == "auto" and THROUGH not in self.arrays and self.has_drift and self.mesh_passages is not None:
            with ProgressBar("passage times"), explained("The computation of the times", OTHER_METHOD):
                self.arrays[THROUGH] = self.mesh_passages.times(memory * value > error.clip(SHOWS * value))
        if method == "auto" and THROUGH in self.arrays:
            solved, own = self.arrays[THROUGH].numpy()
            pairs = np.isfinite(solved)
            error[pairs] = (solved * np.hypot(own, self.has_error_bars * error / value))[pairs]
            value[pairs], memory[pairs] = solved[pairs], 0
        return Estimate(value, np.hypot(error, np.nan_to_num(memory * value)))

    def _counted(self, method: str) -> CountedTimes | None:
        """The recording's own passages, unless another method is asked for."""
        if not isinstance(method, str):
            raise InputError(f"method must be one of {', '.join([*METHODS, COUNTED])}, not {method!r:.40}.")
        if method == COUNTED and self._recording is None:
            raise InputError(
                "Passages are counted only in an unbiased recording whose runs forget their starts, and this landscape "
                'holds none. Use method="auto".'
            )
        return self._recording if method in ("auto", COUNTED) else None

    def _known_kinetics(self, method: str) -> Kinetics | None:
        if method not in METHODS:
            raise InputError(
                f"There is no method {method!r} for passages.{suggestion(str(method), [*METHODS, COUNTED])}"
            )
        if len(self._wells) < 2:
            nothing = torch.zeros(1, dtype=torch.float64)
            return Kinetics(nothing.expand(2, 1, 1), nothing, nothing[0])
        keys = [f"passage/{method}/{field}" for field in Kinetics._fields]
        return Kinetics(*(self.arrays[key] for key in keys)) if keys[0] in self.arrays else None

    @torch.inference_mode(False)  # V and the drift are differentiated, whatever mode the caller is in.
    @torch.no_grad()
    def _kinetics(self, method: str) -> Kinetics:
        if (found := self._known_kinetics(method)) is None:
            with ProgressBar("passage times"), explained("The computation of the rates", OTHER_METHOD):
                found = self._found_kinetics(method)
            if self.error_bars is not None:
                found = with_data_errors(found, self.error_bars, self._wells, self._barriers, self.eps)
            self.arrays.update(found.arrays(method))
        return found

    def _found_kinetics(self, method: str) -> Kinetics:
        """Solve on the generator if there is one, and else simulate."""
        if method == "auto" and self.mesh_passages is not None:
            nothing = torch.zeros(len(self._wells), dtype=torch.float64)
            return Kinetics(self.mesh_passages.rates(), nothing, nothing[0])
        is_solved = self.verdict.density_trusted and Trait.ROUGH_GRADIENT not in self.traits
        on_ridges = is_solved and max(self._lowest_barriers) > COUNTABLE
        if method == "auto" and not on_ridges and (counted := self._frequent_passages):
            kinetics, self.arrays[THROUGH] = counted
            return kinetics
        imbalance = 0.0 if self.has_error_bars else float(self.log_odds_errors.max())
        return simulated_kinetics(lambda: self._shooter, self._split, method, on_ridges, imbalance)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _frequent_passages(self) -> tuple[Kinetics, Tensor] | None:
        return counted_kinetics(self._shooter) if max(self._lowest_barriers) < HIGHEST else None

    @torch.inference_mode(False)
    @torch.no_grad()
    def _fates(self, x: Tensor, ends: tuple[int, ...], precision: float | None, what: str) -> Tensor:
        """Find the chance of reaching each of these cores first, with its error. Behind a wall both are NaN."""
        sde, valid = self.sde(what), x.isfinite().all(1) & self.potential(x.nan_to_num(0, 0, 0)).isfinite()
        if len(self._wells) == 1:
            return x.new_tensor([1, 0]).view(2, 1, 1).where(valid[:, None], torch.nan)
        lazy = (lambda: self._cores, lambda: self._shooter, lambda: self._kinetics("auto").rates)
        engines = Engines(sde, self.mesh_passages, *lazy, self._lowest_barriers)
        with explained("The computation of the chances", "Fit again with a larger solver.effort."):
            return fates_among(x.where(valid[:, None], torch.nan), ends, precision, engines)

    def _split(self) -> Kinetics:
        sets, counts = counts_between(self._process, self._wells, self._barriers)
        found = kinetics_of_sets(sets, counts, torch.arange(len(sets)), len(sets))
        assert found is not None
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def _time_to_region(self, source: int, region: Region, method: str) -> Estimate:
        inside = states_in(region, self.density, self._wells, source)
        if (counted := self._counted(method)) and (found := counted.to_region(source, region, method)):
            self._warn(self._doubts(["density"]) + found[1])
            return found[0]
        mesh, of_data = self.mesh_passages if method == "auto" else None, self._error_of_data(source, inside[0])
        solved, doubts = mesh and RegionOnMesh.of(mesh, source, region, inside), list[str]()
        value, error = solved.time(region) if solved else (math.nan, math.inf)
        if not error < GOOD_SOLVE * value:
            sets, watch = sets_with_region(self._process, self._wells, self._barriers, region, inside)
            of_fit = self._known_kinetics("splitting") if Trait.SAMPLED_PASSES in self.traits else None
            times, own = time_to_region(sets, watch, source, of_fit.rates if of_fit and len(sets) > 1 else None)
            if any(well.kind != "point" for well in self._wells):
                own.append("From a cycle, a brief visit to the region can go unseen, so the time may be too long.")
            simulated = estimate(times)
            if not error < value * (ROUGH if own else simulated.error / simulated.value):
                value, error, doubts = float(simulated.value), float(simulated.error), own
        if not error < ROUGH * value:
            doubts.append("Too few paths reached the region for this time to be more than an order of magnitude.")
        self._warn(self._doubts() + doubts + doubts_of_parts(region, inside))
        return Estimate(value, math.hypot(error, of_data * value if of_data else 0))

    def _error_of_data(self, source: int, end: Tensor) -> float:
        """Estimate the relative error that the data give a time, from the least certain climb towards a state."""
        if self.error_bars is None:
            return 0.0
        marks = [self._wells[source].position, end.numpy(), *(b.position for b in self._barriers if b.source == source)]
        changes = self.error_bars.deviations(torch.from_numpy(np.array(marks)))
        return float((changes[:, 1:] - changes[:, :1]).norm(dim=0).max()) / self.eps

    @property
    def _lowest_barriers(self) -> list[float]:
        """Each well's, in ε."""
        return self._barrier_matrix.amin(1).tolist()

    @property
    def _barrier_matrix(self) -> torch.Tensor:
        """The lowest from each well to each other, in ε."""
        return lowest_passes(((b.source, b.target, b.height / self.eps) for b in self._barriers), len(self._wells))

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _recording(self) -> CountedTimes | None:
        if STATES not in self.arrays:
            return None
        cores = self._cores
        recording = CountedPassages.of(self.arrays, cores, len(cores))
        return CountedTimes(recording, lambda: FittedRuns(recording, self._process, cores), self.verdict, self.notes)

    @cached_property
    def _cores(self) -> SampledCores:
        return SampledCores.of(self.basins, torch.from_numpy(np.array([well.position for well in self._wells])))

    @cached_property
    def _shooter(self) -> Shooter:
        return Shooter.of(self._process, self._cores, min(self._lowest_barriers) if self._barriers else 0)
