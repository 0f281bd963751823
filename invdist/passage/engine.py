"""The rare-event engine: the rates between metastable sets, their weights, and weighted states along the passes.

Each set has its own ensemble and its own clock. They are coupled only by where walkers enter a core, which is updated
between rounds, as in Bello-Rivas and Elber's exact milestoning. Rounds go to the sets whose rates are least certain.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from invdist.markov import chain
from invdist.passage.counts import Counts
from invdist.passage.escapes import REPLICAS, Escapes, Sample
from invdist.passage.metastable import MetastableSets
from invdist.passage.watching import Watch
from invdist.progress import ProgressBar
from invdist.sampling.resampling import resampled
from invdist.seeds import stream

BURN_IN = 5  # In relaxation times, and one more for every four levels of the climb.
ROUND = 12  # In relaxation times.
FORECASTS = (0.1, 0.3, 1.0)  # The shares of the burn-in after which its cost is foreseen. It grows as walkers climb.
OVERTIME = 2.5  # Times the work allowed, while an error is more than twice what is wanted.
HOPELESS = 0.4  # The error that the work allowed would leave, from which on no overtime would make a rate usable.
ENTRIES = 2000  # States in which a core was entered, that are kept to restart from.
ROUGHLY = 0.25  # The relative error that any rate may keep. One that is less well known could matter unseen.

Aim = Callable[[Tensor], Tensor]  # From (..., sets, targets) rates to a positive quantity.


class Splitting:
    """One run of the engine.

    Args:
        watch: On a further target, from which walkers are put back.
        finer: Whether to halve the time step.
        states: The independent states that are wanted of the bulk, if its shape is to be learned too.

    Attributes:
        most_work: That the burn-in and a first round may take, which no budget can shorten.
    """

    most_work, is_unaffordable = math.inf, False

    def __init__(
        self,
        sets: MetastableSets,
        generator: torch.Generator,
        watch: Watch | None = None,
        finer: bool = False,
        states: int = 0,
    ) -> None:
        self.sets, self.generator, self.states = sets, generator, states
        self.escapes = [Escapes(sets, k, watch, finer, states > 0, generator) for k in range(len(sets))]

    def run(
        self, precision: float, work: float, title: str = "splitting", aim: Aim | None = None, shorter: str = ""
    ) -> Counts:
        """Split until the weights and the rates that matter have this relative error, or so many products are spent.

        With an `aim`, only that quantity needs this error, and the rates need to be known roughly. `shorter` is what
        a user can do about a long run.
        """
        with ProgressBar(title, total=100) as bar:
            shown = 0
            if not self.escapes[0].clock:  # Otherwise this goes on from an earlier call.
                self._burn_in()
            wanted = [] if self.is_unaffordable else list(self.escapes)
            while wanted:
                for one in wanted:
                    one.run(max(ROUND * one.origin.relaxation, one.clock / 4))
                self._exchange_entries()
                errors, spent = self.errors(), sum(one.work for one in self.escapes)
                errors = errors if aim is None else self._errors_of(aim).maximum(errors * precision / ROUGHLY)
                shares = (self.weights() + 1 / len(self.sets)) / 2
                seen = errors.new_tensor([one.independent_states for one in self.escapes])
                errors = errors.maximum(precision * (self.states * shares / seen).sqrt())
                worst = float(errors.max())
                # A set that has seen no escape at all must not starve the others.
                gains = errors.clamp(max=0.5).square() / torch.tensor([one.work for one in self.escapes])
                gains = gains.where(errors > precision, 0)
                wanted = [one for one, gain in zip(self.escapes, gains, strict=True) if gain > gains.max() / 2]
                is_hopeless = min(worst, 1) * (spent / work) ** 0.5 > HOPELESS and spent > work / 3
                wanted = [] if is_hopeless or spent > work * (OVERTIME if worst > 2 * precision else 1) else wanted
                done = int(100 * min(max(spent / work, (precision / max(worst, precision)) ** 2), 1))
                bar.update(max(done - shown, 0))
                bar.expect((shown := max(shown, done)) / 100, shorter)
        return self.counts()

    def counts(self) -> Counts:
        arrivals = torch.stack([one.arrivals for one in self.escapes])
        unfinished = [one.unfinished / (one.unfinished + float(one.arrivals.sum()) or 1) for one in self.escapes]
        biases = arrivals.new_tensor([one.origin.step_error for one in self.escapes])
        return Counts(arrivals, torch.stack([one.time for one in self.escapes]), biases, max(unfinished))

    def weights(self) -> Tensor:
        """The probability of having last been in each core."""
        return chain.stationary(self.counts().rates()[0, :, :-1])

    def errors(self) -> Tensor:
        """Compute the largest relative error that each set's rates give to its outflow, or to another's inflow."""
        counts = self.counts()
        rates = counts.rates()[0]
        arrivals = counts.arrivals * (rates > 0)[:, None]
        scatter = (arrivals - rates[:, None] * counts.time[..., None]) / counts.time.sum(1)[:, None, None]
        outflow = scatter.sum(2).norm(dim=1) / rates.sum(1)
        weights = self.weights()[:, None]
        inflow = (weights * scatter.norm(dim=1) / (weights * rates).sum(0)).nan_to_num(0).amax(1)
        errors = outflow.nan_to_num(math.inf).maximum(inflow) * (REPLICAS / (REPLICAS - 1)) ** 0.5
        # A weight gathers the errors of all the rates on the way to its set.
        draws = counts._replace(biases=0 * counts.biases).rates(stream(0, "errors"))[1:, :, :-1]
        gathered = chain.stationary(draws).log().std(0).max() / errors.max()
        return errors * gathered.nan_to_num(1).clamp(min=1)

    def samples(self, weights: Tensor | None = None) -> list[Sample]:
        """Give each set's states, weighted to add up to its probability: by this run, unless those are given."""
        parts = zip((one.sample() for one in self.escapes), self.weights() if weights is None else weights, strict=True)
        return [part._replace(weights=part.weights * weight) for part, weight in parts]

    def _errors_of(self, aim: Aim) -> Tensor:
        """Share out the relative error of a quantity among the sets, the largest share being all of it."""
        counts = self.counts()
        draws = counts._replace(biases=0 * counts.biases).rates(stream(0, "errors"))
        alone = torch.eye(len(self.sets), dtype=torch.bool)[..., None]
        errors = torch.stack([aim(draws[1:].where(row, draws[0])).log().std() for row in alone]).nan_to_num(1, 1)
        return errors * errors.norm() / errors.max().clamp(min=1e-300)

    def _burn_in(self) -> None:
        """Run two passes for a shallow well: the second starts from the entry states that the first recorded."""
        unsettled = self.escapes
        for _ in range(2):
            for one in unsettled:
                one.forget()
            lengths = {one: BURN_IN + int(one.levels.max()) / 4 for one in unsettled}
            if not self._burned_in(lengths):
                self.is_unaffordable = True
                for one in self.escapes:  # The states so far show the wells' shapes, but the escapes are no rates.
                    one.arrivals.zero_()
                return
            self._exchange_entries()
            unsettled = [one for one in unsettled if one.arrivals.sum() > 0.01 * REPLICAS]
        for one in self.escapes:
            one.forget()

    def _burned_in(self, lengths: dict[Escapes, float]) -> bool:
        """Run each for so many relaxation times; or stop, once its pace shows that `most_work` would not suffice."""
        done = 0.0
        for share in FORECASTS if math.isfinite(self.most_work) else [1.0]:
            foreseen = 0.0
            for one, length in lengths.items():
                before = one.work
                one.run((share - done) * length * one.origin.relaxation, adapt=True)
                foreseen += (one.work - before) / (share - done) * (1 - share + ROUND / length)
            if (done := share) < 1 and foreseen + sum(one.work for one in self.escapes) > self.most_work:
                return False
        return True

    def _exchange_entries(self) -> None:
        found = [
            part._replace(weights=part.weights * weight / one.time.sum())
            for one, weight in zip(self.escapes, self.weights(), strict=True)
            for part in one.entries
        ]
        if not found:
            return
        entries = Sample.joined(found)
        for k, one in enumerate(self.escapes):
            if (own := entries.take(entries.exits == k)).weights.sum() > 0:
                one.starts = own.x[resampled(own.weights, ENTRIES, self.generator)]
