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

from invdist.passage.chain import DRAWS
from invdist.passage.crossings import Crossings, adapted_proposal, draw_crossings, pooled, spanning_tree
from invdist.passage.shots import Shooter

BATCH = 2**11  # In a batch, for each pair of saddles.
SHOTS = 8  # From each crossing. Its position then adds about as much scatter as its shots do, at about their cost.
GROUPS = 1024  # The bootstrap reweighs groups of crossings, so that its cost does not grow with their number.
PRECISION = 0.025  # Sampling stops at this relative error of each well's rate of escape,
MOST_BATCHES = 40  # or here,
MOST_WORK = 2e11  # or at this cost of the shots, in the simulator's products: about a minute.


class Reactive(NamedTuple):
    rates: Tensor  # (1 + DRAWS, wells, wells): the estimate, and then its bootstrap.
    crossings: Crossings
    imbalance: float  # The largest net flux across a cut, as a share of its passages, beyond what chance explains.
    unfinished: float  # The share of shots that reached no core.


def reactive_rates(shooter: Shooter, generator: torch.Generator) -> Reactive:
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
        escapes = found.rates.sum(2)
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
    groups = torch.arange(count) % GROUPS

    def grouped(terms: Tensor) -> Tensor:
        return terms.new_zeros(GROUPS, *terms.shape[1:]).index_add(0, groups, terms)

    net = grouped(net)
    scatter = net.norm(dim=0)
    counts = torch.randn(1 + DRAWS, GROUPS, generator=generator).double()
    counts[0] = 0
    counts += 1 - counts.mean(1, keepdim=True) * (count > 4 * GROUPS)  # A group's own mean is no scatter.
    balanced = counts - (counts @ (net / scatter)) @ torch.linalg.pinv(net / scatter)

    flux, lingering = chances.new_zeros(1 + DRAWS, wells, wells), chances.new_zeros(1 + DRAWS, wells)
    for i in range(wells):
        change = found.weights * ((found.source == i).double() - (found.target == i).double())
        flux[:, i], lingering[:, i] = (
            balanced @ grouped(change[:, None] * chances),
            balanced @ grouped(change * durations),
        )
    flux = flux.clamp(min=0) * (1 - torch.eye(wells))
    probabilities, errors = cores.probabilities
    errors = ((errors / probabilities) ** 2 + cores.terrain.density.log_normaliser.error**2).sqrt()
    noise = errors * torch.randn(1 + DRAWS, wells, generator=generator)
    noise[0] = 0
    last_in = (probabilities * noise.exp() + lingering).clamp(min=0.1 * probabilities)

    passages = torch.einsum("ic,ij,jc->c", cuts, flux[0], 1 - cuts)
    excess = ((net.sum(0).abs() - 3 * scatter) / passages).nan_to_num(0, 0, 0).clamp(min=0)
    return Reactive(flux / last_in[:, :, None], found, max(excess.tolist(), default=0.0), unfinished)
