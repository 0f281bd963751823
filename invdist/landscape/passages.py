"""What can be asked of a landscape about the passages between its wells."""

import warnings
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from invdist.errors import InputError, UntrustedWarning, suggestion
from invdist.estimate import Estimate
from invdist.landscape.queries import Queries
from invdist.landscape.result_tables import PairEstimate
from invdist.passage import chain
from invdist.passage.committor import committor
from invdist.passage.cores import Cores
from invdist.passage.kinetics import METHODS, Kinetics, estimate, find_kinetics
from invdist.passage.shots import Shooter
from invdist.progress import ProgressBar
from invdist.seeds import stream


class PassageQueries(Queries):
    """Nothing is computed until it is asked for. The rates are then kept, and saved with the landscape.

    Wells are numbered as in `wells()`. A passage ends in a well's core: the part of it with the lowest V that holds
    half of its probability. Each query warns with the sentences of `passage_caveats` that concern it.
    """

    @property
    def has_rates(self) -> bool:
        """Whether the rates and times are at hand, so that asking for them starts no simulation."""
        return "passage/auto/rates" in self.arrays

    def passage_time(self, source: int | str, target: int | str, *, method: str = "auto") -> Estimate:
        """The mean time from one well until the core of another is first reached, by any way.

        Args:
            source, target: The wells' numbers or names.
            method: "landscape" for V on the ridges and short simulations from there; "splitting", which does not
                rely on V's values; or "auto", for the first, the second where V is not good enough, and plain
                simulation where every well is shallow.

        Returns:
            The time and its standard error, which covers sampling and the error in V.
        """
        source, target = self._two_wells(source, target)
        times = estimate(chain.mean_times(self._kinetics(method).rates))
        self._warn(self.passage_caveats(source, target, method=method))
        return Estimate(float(times.value[source, target]), float(times.error[source, target]))

    def passage_times(self, *, method: str = "auto") -> Estimate:
        """Every `passage_time`, as (wells, wells) arrays with a row for each source."""
        self._warn(self.passage_caveats(method=method))
        return PairEstimate.of(self, "time", estimate(chain.mean_times(self._kinetics(method).rates)))

    def rates(self, *, method: str = "auto") -> Estimate:
        """The rates of direct jumps between the wells, with their standard errors. `method` is as in `passage_time`.

        Returns:
            (wells, wells) arrays. Row i holds the rates out of well i, and on the diagonal minus their sum, so that
            the wells' probabilities evolve as P(0) @ expm(rates × t).
        """
        self._warn(self.passage_caveats(method=method))
        rates = self._kinetics(method).rates
        return PairEstimate.of(self, "rate", estimate(rates - rates.sum(2).diag_embed()))

    def committor(self, x: Any, source: int | str, target: int | str, *, precision: float = 0.005) -> Any:
        """The chance of reaching the target's core before the source's, by simulation from each state.

        Args:
            x: States, along the last axis. Behind a wall the result is NaN.
            source, target: The wells' numbers or names.
            precision: The standard error of each value. A state with even odds takes 1/(4 precision²) simulations,
                so 0.03 suits a picture.
        """
        source, target = self._two_wells(source, target)
        if not isinstance(precision, Real) or not 1e-4 <= float(precision) <= 0.5:
            raise InputError(f"precision must be a number from 1e-4 to 0.5, not {precision!r}.")
        generator = stream(0, "committor")

        @torch.inference_mode(False)
        @torch.no_grad()
        def chances(x: Tensor) -> Tensor:
            rates = self._kinetics("auto").rates[0] if len(self._wells) > 2 else x.new_ones(2, 2)
            x = x.detach().masked_fill(self._potential(x.detach()).isinf()[:, None], torch.nan)
            return committor(self._shooter, x, chain.committors(rates, source, target), precision, generator)

        values = self._on_states(chances, x)
        self._warn(self._doubts())
        return values

    def passage_caveats(self, *wells: int | str, method: str = "auto") -> list[str]:
        """A sentence for each reason to doubt the times and rates of these wells, or of all; none if there is none."""
        numbers = [self.well_number(well) for well in wells] or list(range(len(self._wells)))
        kinetics = self._kinetics(method)
        if len(self._wells) < 2:
            return []
        found = self._doubts() + kinetics.caveats(numbers, self._barriers, self.eps)
        if self.mode == "noisy" and not self.has_error_bars:
            found.append("The landscape has no error bars, so those of the times leave out the randomness of the data.")
        return found

    def _doubts(self) -> list[str]:
        failed = {
            p: [c.name for c in self.verdict.checks if not c.passed and c.part == p] for p in ("density", "dynamics")
        }
        sentences = {
            "density": "The landscape is not trusted ({}), so its wells may be wrong or incomplete.",
            "dynamics": "The dynamics are not trusted ({}), so the times may be wrong by more than their error bars.",
        }
        return [sentences[part].format("; ".join(names)) for part, names in failed.items() if names]

    @staticmethod
    def _warn(caveats: list[str]) -> None:
        if caveats:
            warnings.warn(" ".join(caveats), UntrustedWarning, stacklevel=3)

    @torch.inference_mode(False)  # V and the drift are differentiated, whatever mode the caller is in.
    @torch.no_grad()
    def _kinetics(self, method: str) -> Kinetics:
        if method not in METHODS:
            raise InputError(f"There is no method {method!r} for passages.{suggestion(str(method), METHODS)}")
        if len(self._wells) < 2:
            nothing = torch.zeros(1, dtype=torch.float64)
            return Kinetics(nothing.expand(2, 1, 1), nothing, nothing.bool(), nothing[0])
        keys = [f"passage/{method}/{field}" for field in Kinetics._fields]
        if keys[0] not in self.arrays:
            with ProgressBar("passage times"):
                found = find_kinetics(self._shooter, self._barriers, self.verdict, self.error_bars, method)
            self.arrays |= dict(zip(keys, found, strict=True))
        return Kinetics(*(self.arrays[key] for key in keys))

    @cached_property
    def _shooter(self) -> Shooter:
        sde, support = self.sde("A passage"), self.density.support
        # A simulation may leave the support, and must still meet the domain's walls.
        sde = replace(sde, region=self.box.including(torch.stack([support.lower, support.upper])))
        cores = Cores.of(self.density, self._wells, self._barriers, self.arrays)
        return Shooter.of(sde, cores, min((b.height for b in self._barriers), default=0) / self.eps)
