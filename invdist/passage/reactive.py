"""The rates between the wells, from V on the ridges and short simulations from there.

Let φᵢ be 1 in basin i and 0 outside it, qⱼ the chance that core j is reached next, and T the mean time until some core
is. The flux of passages from core i to core j, and the probability of having last been in core i, are

    νᵢⱼ = E[(φᵢ(X₀) − φᵢ(X_δ)) qⱼ(X_δ)] / δ,        ρᵢ = E[φᵢ] + E[(φᵢ(X₀) − φᵢ(X_δ)) T(X_δ)] / δ,

with X₀ drawn from p, for any lag δ, reversible or not. These are the quantities of transition path theory (E and
Vanden-Eijnden, 2006), moved by stationarity onto the paths that cross a ridge, as in Bennett and Chandler's reactive
flux. Shots give qⱼ and T without bias, so there is no basis to be too small. The rate is νᵢⱼ / ρᵢ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from invdist.density.reversed_paths import residual_integrals
from invdist.markov import chain
from invdist.passage.counts import Counts
from invdist.passage.crossings import Crossings, adapted_proposal, draw_crossings, pooled, spanning_tree
from invdist.passage.shots import Shooter
from invdist.seeds import stream

BATCH = 2**11  # In a batch, for each pair of saddles.
SHOTS = 8  # From each crossing. Its position then adds about as much scatter as its shots do, at about their cost.
GROUPS = 1024  # The crossings are dealt at random among so many replicas.
PRECISION = 0.025  # Sampling stops at this relative error of each well's rate of escape,
MOST_BATCHES = 40  # or here,
MOST_WORK = 2e11  # or at this cost of the shots, in the simulator's products: about a minute.
PATHS = 192  # That are reversed from the ridges, for V's error there.
DESCENTS = 1.5  # How long they are followed, in usual descents: nearly all are then in a well.
STEP_ERROR = 0.01  # Of the shots: a little over what their step does to a variance.


class Reactive(NamedTuple):
    counts: Counts
    crossings: Crossings
    imbalance: float  # The largest net flux across a cut, as a share of its passages, beyond what chance explains.


def rates_on_ridges(shooter: Shooter, imbalance: float) -> tuple[Tensor, float]:
    """Estimate the rates, with draws that carry all their errors, and the share of shots that reached no core."""
    generator, wells = stream(0, "passages"), len(shooter.cores)
    counts, crossings, own_imbalance = _sampled(shooter, generator)
    rates = counts.rates(generator)
    if crossings.weights.sum() > 0:
        x, means = _on_borders(crossings, wells, generator)
        # A ridge is fed from both sides, so its level is off by half of the error in the wells' relative depth.
        others = (max(imbalance, own_imbalance) / 2) ** 2 + (4 * counts.unfinished) ** 2 + STEP_ERROR**2
        errors = (_error_of_equation(shooter, x, means, generator).square() + others).sqrt()
        rates = rates * (errors.clamp(max=10) * chain.normal_draws(generator, wells, 1)).exp()
    memory = rates[0].sum(1) * shooter.descent
    # Where a passage starts, and what it remembers of the last one, changes its time by a part of a descent.
    return rates * (
        (memory.clamp(max=2)[:, None] / 2) * chain.normal_draws(generator, wells, 1)
    ).exp(), counts.unfinished


def _sampled(shooter: Shooter, generator: torch.Generator) -> Reactive:
    count = BATCH * min(1 + len(shooter.cores.rims) // 2, 4)
    proposal = adapted_proposal(shooter, count, generator)
    batches: list[Crossings] = []
    outcomes, wanted = [], 2
    while True:
        fresh = [draw_crossings(shooter, proposal, count, generator) for _ in range(wanted - len(batches))]
        batches += fresh
        outcomes.append(shooter(pooled(fresh).end, SHOTS, generator))
        chances, durations = (torch.cat(column) for column in zip(*outcomes, strict=True))
        found = _estimate(shooter, pooled(batches), chances, durations, generator)
        escapes = found.counts.rates(generator).sum(2)
        # A shallow well's rate is vague by its nature, and more samples would not sharpen it.
        vagueness = (escapes[0] * shooter.descent / 4 / PRECISION).clamp(min=1)
        error = float((escapes[1:].std(0) / escapes[0] / vagueness).nan_to_num(1, 1).max())
        affordable = len(batches) * MOST_WORK / max(len(chances) * SHOTS * shooter.cost, 1)
        wanted = int(min(1.1 * len(batches) * (error / PRECISION) ** 2 + 1, 4 * len(batches), MOST_BATCHES, affordable))
        if error <= PRECISION or wanted <= len(batches):
            return found


def _estimate(
    shooter: Shooter, found: Crossings, chances: Tensor, durations: Tensor, generator: torch.Generator
) -> Reactive:
    cores, wells, count = shooter.cores, len(shooter.cores), len(found.weights)
    unfinished = 1 - float(chances.sum(1).mean()) if count else 0.0
    chances = torch.nn.functional.normalize(chances, p=1, dim=1)
    # No net probability crosses any cut. Imposing that removes the main scatter, in how many go each way.
    sides = [side.double() for _, _, side in spanning_tree(found.traffic(wells))]
    cuts = torch.stack(sides, 1) if sides else chances.new_zeros(wells, 0)
    net = found.weights[:, None] * (cuts[found.source] - cuts[found.target])
    groups = torch.randint(GROUPS, (count,), generator=generator)

    def grouped(terms: Tensor) -> Tensor:
        return terms.new_zeros(GROUPS, *terms.shape[1:]).index_add(0, groups, terms)

    net = grouped(net)
    scatter = net.norm(dim=0)
    outcomes, inverse = torch.column_stack([chances, durations]), torch.linalg.pinv(net / scatter)
    changes = (found.weights * ((found.source == i).double() - (found.target == i).double()) for i in range(wells))
    sums = torch.stack([grouped(change[:, None] * outcomes) for change in changes])
    sums -= (net / scatter) @ (inverse @ sums)
    flux = sums[..., :-1] * (sums[..., :-1].sum(1, keepdim=True) > 0) * (1 - torch.eye(wells))[:, None]
    probabilities, errors = cores.probabilities
    lingering = sums[..., -1] * (sums[..., -1].sum(1) > -0.9 * probabilities)[:, None]
    biases = ((errors / probabilities) ** 2 + cores.surface.density.log_normaliser.error**2).sqrt()
    passages = torch.einsum("ic,ij,jc->c", cuts, flux.sum(1), 1 - cuts)
    excess = ((net.sum(0).abs() - 3 * scatter) / passages).nan_to_num(0, 0, 0).clamp(min=0)
    counts = Counts(flux, probabilities[:, None] / GROUPS + lingering, biases, unfinished)
    return Reactive(counts, found, max(excess.tolist(), default=0.0))


def _on_borders(found: Crossings, wells: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws from the crossings, as many from each border, and a (wells, wells, draws) matrix that averages them.

    Two wells with no border between them get the mean over the first one's borders.
    """
    faces, traffic = found.faces(wells), found.traffic(wells)
    shares = (found.weights / traffic.flatten()[faces]).nan_to_num(0)
    count = max(PATHS, 12 * len(faces.unique()))
    chosen = torch.multinomial(shares, count, replacement=True, generator=generator)
    means = torch.nn.functional.one_hot(faces[chosen], wells**2).T.double().view(wells, wells, count)
    means = torch.nn.functional.normalize(means + means.transpose(0, 1), p=1, dim=2)
    overall = torch.nn.functional.normalize((traffic[:, :, None] * means).sum(1), p=1, dim=1, eps=1e-300)
    return found.start[chosen], means.where(means.any(2, keepdim=True), overall[:, None])


def _error_of_equation(shooter: Shooter, x: Tensor, means: Tensor, generator: torch.Generator) -> Tensor:
    """(wells, wells): the error in the log of each rate that the residual of V's equation implies."""
    sde, surface, duration = shooter.simulator.sde, shooter.cores.surface, DESCENTS * shooter.descent
    found = residual_integrals(surface.density, sde, x, duration, surface.spread, generator, 16, through_walls=True)
    integral = (found[0] / sde.eps).nan_to_num(1e3, 1e3, 1e3)
    mean = means @ integral
    variance = (means.square() * (integral - mean[:, :, None]).square()).sum(2)
    return (mean.square() + variance).sqrt()
