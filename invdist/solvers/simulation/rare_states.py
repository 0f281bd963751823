"""The states and the rates that splitting gives, where a plain run cannot weigh the wells."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.checks import Check, Verdict
from invdist.datamodules.simulated import ContrastData
from invdist.density.normalised import Density, Particles, lowest_point
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.markov import chain
from invdist.networks.corrected_mixture import CorrectedMixture
from invdist.objectives.simulation_led import SimulationLedDynamics
from invdist.passage.engine import HOPELESS, Splitting
from invdist.passage.escapes import Sample
from invdist.passage.kinetics import kinetics_of_sets
from invdist.passage.metastable import MetastableSets
from invdist.passage.upstream import upstream_sets
from invdist.progress import LESS_EFFORT, announce
from invdist.sampling.resampling import resampled
from invdist.sampling.samples import WeightedStates
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.settings.fast import FastSettings
from invdist.solvers.loop import train
from invdist.solvers.simulation.comparison import CONSIDERED, MORE_EFFORT, bulk_checks
from invdist.solvers.simulation.sampler import Sampler
from invdist.solvers.simulation.strata import Strata, fit_strata
from invdist.solvers.supervision import Session
from invdist.wells.intervals import Evidence, Labels

PRECISION = 0.035  # Of each weight, and each rate that matters, in the first run. The second may be half as sure.
SHAPES = 0.3  # The same, where a run has only to show the shape of p along the passes.
SPLITTING_BUDGET = 1.4e11  # The most for one run, in the simulator's products: about 40 s.
AFFORDABLE = 5  # Times that, for the least run that gives any rate.
INDEPENDENT = 100_000  # States of the bulk that V is fitted to. Half as many check a histogram to about 0.02.
STATES, STEPS = 100_000, 40  # Of the correction's training.
MOST_COPIES = 20  # Of one state among those.
MIXTURE_ERROR = 0.45  # In ε: what the mixtures of both runs may miss alike at a saddle.
WEIGHTS = "disagreement of the wells' weights with independent rates"
PASSES = "error of p along the passes"


class RareStates(Sampler):
    notes = (
        "A plain simulation cannot weigh these wells, so splitting did. Above the verdict's depth, V was checked "
        "only in the wells and along the passes.",
    )
    traits, second_share = Trait.SAMPLED_PASSES, 1 / 3

    def __init__(self, settings: FastSettings, seed: int, session: Session, sets: MetastableSets) -> None:
        super().__init__(settings, seed, session)
        self.sets, effort = sets, self.settings.effort
        self.precision, self.work = PRECISION / effort**0.5, SPLITTING_BUDGET * effort
        self.training = Splitting(sets, stream(seed, "splitting"), states=int(INDEPENDENT * effort))
        self.validation = Splitting(
            sets, stream(seed, "splitting for validation"), finer=True, states=int(INDEPENDENT * effort / 2)
        )
        # Where a few variables drive the passages, those alone give the rates, and far more cheaply.
        self.weighing, self.reweighing = self.training, self.validation
        if (upstream := upstream_sets(sets)) is not None:
            self.weighing = Splitting(upstream, stream(seed, "upstream"))
            self.reweighing = Splitting(upstream, stream(seed, "upstream for validation"), finer=True)

    def learned(self, attempt: int) -> Density:
        seed, sde, more = self.seed + 7919 * attempt, self.sets.sde, 2**attempt
        generator = stream(seed, "rare states")
        precision, work = self.precision / more**0.5, self.work * more
        self.weighing.most_work = AFFORDABLE * max(work, SPLITTING_BUDGET)
        self._run(self.weighing, self.training, precision, work, "splitting")
        if self.weighing.errors().max() > HOPELESS:  # No check could save that fit, so the second run is cut short.
            announce(f"This fit will not be trusted: splitting would take too long to weigh its wells. {MORE_EFFORT}")
            self.reweighing.most_work = 0
        samples = self.training.samples(self.weighing.weights())
        strata = fit_strata(self.sets, samples, generator)
        self.first = _thinned(samples, generator)
        states = _oversampled(self.first, strata, generator)
        network = CorrectedMixture.of(strata.model, states[:50_000], sde.eps, generator)
        noise = strata.proposal.sample(len(states), generator)
        data = ContrastData(network.standard(states), network.standard(noise[strata.model.box.contains(noise)]), seed)
        # In many variables the states are too few for long training, which would only learn them by heart.
        longer = 2.5 if sde.dim <= dimensions.DEEP_NETWORK else 1
        steps, stage = math.ceil(STEPS * longer * self.settings.effort), f"rare states {attempt + 1}"
        train(SimulationLedDynamics(network, "none", (1, 1), steps), data, self.session, stage, steps)
        density = Density(network.double().requires_grad_(False), sde.eps, strata.proposal, states[0])
        density = replace(density, bottom=lowest_point(density, torch.cat([self.sets.anchors, states[:2000]])))
        self._run(self.reweighing, self.validation, 2 * precision, work, "splitting, for the checks")
        samples = self.validation.samples(self.reweighing.weights())
        self.second, self.other_model = _thinned(samples, generator), fit_strata(self.sets, samples, generator).model
        return density

    @staticmethod
    def _run(for_rates: Splitting, for_states: Splitting, precision: float, work: float, title: str) -> None:
        if for_rates is for_states:
            for_rates.run(precision, work, title, shorter=LESS_EFFORT)
        else:
            for_rates.run(0.8 * precision, work / 2, f"{title}: rates", shorter=LESS_EFFORT)
            for_states.run(SHAPES, work / 3, f"{title}: states", shorter=LESS_EFFORT)

    def checks(self, density: Density) -> Verdict:
        sets, (x, weights, _) = self.sets, self.second
        drawn, heights = density.draw_with_heights(CONSIDERED, generator := stream(self.seed, "verdict"))
        cells, drawn_cells = sets.nearest(x)[1], sets.nearest(drawn.x)[1]
        simulated, modelled = cells.bincount(weights, len(sets)), drawn_cells.bincount(drawn.weights, len(sets))
        runs = self.weighing.counts(), self.reweighing.counts()
        errors = [chain.stationary(run.rates(generator)[1:, :, :-1]).log().std(0) for run in runs]
        scatter = torch.hypot(*errors)
        misses = (modelled / simulated).log().abs().nan_to_num(math.inf, math.inf)
        unweighed = sum(int((run.rates()[0].sum(1) == 0).sum()) for run in runs)
        checks = [
            Check.at_most(
                WEIGHTS,
                (misses - 3 * scatter).max().clamp(min=0),
                0.1,
                f"A second splitting run weighs a well differently. {MORE_EFFORT}",
                "The largest log ratio of a well's probability to what the rates of a second run give, beyond chance,",
            ),
            Check.at_most(
                "relative error of the wells' weights",
                math.inf if unweighed else max(errors[0].max(), errors[1].max() / 2),
                0.15,
                "Splitting could not weigh every well; each one's shape may be right. Raise solver.effort, or eps.",
                "The standard error of the log of the worst-known well's probability, or half that of its check,",
            ),
            Check.at_most(
                "escapes that reached no well",
                max(run.unfinished for run in (*runs, self.validation.counts())),
                0.02,
                "They run off, or stay in a well that the search missed. Widen the domain, or check the drift's signs.",
                "The share of the paths out of a well that were not seen to end in another",
            ),
            Check.at_most(
                "wells too slow to settle",
                sum(not one.is_settled for one in sets.sets),
                0,
                "A slow variable may be wrong there. Write the drift as equations, which can take implicit steps.",
                "The number of wells whose slowest motion takes more steps than splitting can afford",
            ),
            Check.at_most(
                PASSES,
                self._error_on_passes(self.second, drawn, (modelled / simulated).log()),
                0.7,
                f"The barriers may be wrong. {MORE_EFFORT}",
                "The log ratio to a second splitting run, within which nine in ten stretches of the passes stay,",
            ),
        ]

        def evened(weights: Tensor, cells: Tensor, masses: Tensor) -> Tensor:
            """Half by p and half evenly by well, so that a rare well's shape counts too."""
            return weights * (simulated + 1 / len(sets))[cells] / masses[cells] / 2

        evenly = evened(weights, cells, simulated), evened(drawn.weights, drawn_cells, modelled)
        shapes, depth = bulk_checks(density, self.second, drawn, heights, generator, evenly)
        return Verdict(checks + shapes, depth)

    def retry(self, verdict: Verdict) -> bool:
        """Both runs go on for as long again."""
        return all(check.value < 2 * check.limit for check in verdict.checks)

    def evidence(self, density: Density) -> Evidence:
        """The rates weigh the wells, and the second run's mixture gives another V."""

        def weighing(labels: Labels, count: int) -> Tensor:
            draws = chain.stationary(self.weighing.counts().rates(stream(0, "weights"))[..., :-1])
            return draws @ torch.nn.functional.one_hot(labels(self._bottoms), count).double()

        def deviations(x: Tensor) -> Tensor:
            return (-self.other_model.log_density(x) - density.potential(x) / density.eps)[None]

        is_weighed = bool(self.weighing.counts().rates()[0].any(1).all())
        return Evidence(deviations, weighing, 0 if is_weighed else math.inf, MIXTURE_ERROR)

    @property
    def _bottoms(self) -> Tensor:
        return torch.stack([one.anchors[0] for one in self.sets.sets])

    def finish(self, land: Landscape) -> None:
        """Keep the rates, which the fit has found on its way."""
        counts = self.weighing.counts()
        counts = counts if self.reweighing.is_unaffordable else counts.pooled(self.reweighing.counts())
        if (kinetics := kinetics_of_sets(self.sets, counts, land.basins(self._bottoms), len(land.wells()))) is not None:
            land.arrays.update(kinetics.arrays("auto") | kinetics.arrays("splitting"))

    def _error_on_passes(self, simulated: WeightedStates, modelled: Particles, offsets: Tensor) -> float:
        """Compare p with the second run on each level of each exit, beyond its weight's error and that run's."""
        errors, chance = [], self.validation.counts().rates(stream(0, "chance"))[1:].sum(2).log().std(0).nan_to_num(0)
        samples = [(simulated.x, simulated.weights), (modelled.x, modelled.weights)]
        cells = [self.sets.nearest(x)[1] for x, _ in samples]
        for k, origin in enumerate(self.sets.sets):
            masses, counts = [], []
            for (x, shares), cell in zip(samples, cells, strict=True):
                (progress, exits), weights = origin.progress(x[cell == k]), shares[cell == k]
                bins = (128 * exits + progress.long().clamp(0, 127)).where(progress > 2, 0)
                masses.append(bins.bincount(weights, 128 * len(origin.exits)))
                counts.append(masses[-1] ** 2 / bins.bincount(weights**2, 128 * len(origin.exits)))
            errors.append(
                ((masses[1] / masses[0]).log() - offsets[k])[(counts[0] > 30) & (counts[1] > 10)].abs() - chance[k]
            )
        return float(torch.cat(errors).quantile(0.9).clamp(min=0)) if sum(map(len, errors)) else math.inf


def _thinned(samples: list[Sample], generator: torch.Generator) -> WeightedStates:
    """Thin to at most 3 × STATES, with weights that keep the means: by p, evenly by well, and evenly by level."""
    whole = Sample.joined(
        [part._replace(exits=part.exits * (part.progress >= 1) + 64 * k) for k, part in enumerate(samples)]
    )
    strata = (128 * whole.exits + (whole.progress + 8).long().clamp(0, 127)).unique(return_inverse=True)[1]
    masses = strata.bincount(whole.weights)
    in_well = torch.cat([part.weights / part.weights.sum() / len(samples) for part in samples])
    chances = (STATES * (in_well + whole.weights * (1 + 1 / (len(masses) * masses[strata])))).clamp(max=1)
    kept = torch.rand(len(chances), generator=generator, dtype=torch.float64) < chances
    weights = whole.weights / chances
    return WeightedStates(whole.x[kept].double(), weights[kept] / weights[kept].sum(), whole.replicas[kept])


def _oversampled(sample: WeightedStates, strata: Strata, generator: torch.Generator) -> Tensor:
    """States from p times proposal/model. Their log odds against draws of the proposal are then the model's error."""
    sample = sample.take(torch.arange(0, len(sample.x), 1 + len(sample.x) // (2 * STATES)))
    x = sample.x
    weights = (sample.weights.log() + strata.proposal.log_density(x) - strata.model.log_density(x)).softmax(0)
    for _ in range(3):  # The cap is a share of the total, which one outlier can set.
        weights = weights.clamp(max=float(weights.sum()) * MOST_COPIES / min(STATES, len(x)))
    return x[resampled(weights, STATES, generator)]
