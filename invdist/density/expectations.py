"""Means under p, with errors that cover sampling, the wells' weights, and a tail that the support cuts off."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from invdist.density.normalised import Density
from invdist.density.of_samples import mean_of_samples, rare_part, unseen_part
from invdist.dynamics.faces import Faces
from invdist.errors import UntrustedWarning
from invdist.sampling.samples import WeightedStates

SHELL = 0.94  # The inner radius of a shell at the support's edge, over its outer one.
SLOWEST_FALL = 0.98  # From one shell to the next. A slower one is a mean that may not exist.
BESIDE_A_WALL = 0.2  # In standard deviations.
MIRRORED = 0.06  # The share of p there that a simulation's steps can misplace, if the drift presses on the wall.
LEARNED = 0.015  # About the total variation between a learned p and the process's own.
RARE = 1 / 3  # The relative error of what a mean owes to values that the simulation seldom or never saw.


def expectation(
    density: Density,
    function: Callable[[Tensor], Tensor],
    wells: Tensor,
    well_errors: Tensor,
    of_data: Tensor | None,
    states: Tensor | None,
    samples: WeightedStates | None,
) -> tuple[Tensor, Tensor]:
    """The mean of a function from (n, d) states to (n, ...) values, and its standard error.

    Args:
        wells: Each particle's.
        well_errors: The standard errors of the logs of the wells' odds.
        of_data: (resamples, particles): the deviations of log p that other data would give, which cover those too.
        states: Independent draws from the process. What they differ by, beyond chance, is V's error. They are too
            few to show a small one, so a share of the values' mean deviation is allowed for in any case.
        samples: The weighted states that V was learned from. Their own mean is given where that is the surer.
    """
    particles = density.particles
    values = function(particles.x)
    mean, error = density.mean(function, values)
    weights = particles.weights.view(-1, *[1] * (values.ndim - 1))
    terms = (weights * (values - mean)).where(weights > 0, 0)
    if of_data is not None:
        of_weights = torch.tensordot(of_data, terms, 1).norm(dim=0)
    else:
        of_weights = error_of_weights(terms, wells, well_errors)
    error, tail = error.hypot(of_weights), _cut_tail(density, terms.abs())
    if samples is not None:  # A learned V ends short of a heavy tail, which the states then show.
        at_samples = function(samples.x)
        own_terms = samples.weights.view(-1, *[1] * mean.ndim) * (at_samples - mean)
        tail = tail.maximum(unseen_part(at_samples, own_terms))
    if _matters(tail, terms, error):
        warnings.warn(
            f"A tail beyond the states that V was solved on could move this mean by {tail.max():.2g}, or more if it "
            "falls no faster than a power. The error bar includes that much. "
            + ("Widen the domain to be sure." if samples is None else "Raise solver.effort to see more of it."),
            UntrustedWarning,
            stacklevel=3,
        )
    # What no draw has met can still be nearly as likely as a few of them.
    seen = values[particles.weights > 0]
    error = torch.hypot(error, tail).where((seen != seen[0]).any(0), 3 / particles.effective)
    if states is not None:
        variance = torch.tensordot(particles.weights[particles.weights > 0], (seen - mean).square(), 1)
        excess = (function(states.double()).mean(0) - mean).square() - variance / len(states)
        error = error.maximum(excess.clamp(min=0).sqrt().nan_to_num(0)).hypot(LEARNED * terms.abs().sum(0))
        if samples is not None:
            sampled, own = mean_of_samples(samples, at_samples)
            is_surer = (own := own.hypot(of_weights).hypot(tail)) < error
            mean, error = sampled.where(is_surer, mean), own.where(is_surer, error)
            rare = rare_part(at_samples, values, terms).maximum(rare_part(at_samples, at_samples, own_terms))
            error = error.hypot(RARE * rare)
        error = error.hypot(MIRRORED * terms[beside_walls(density)].sum(0))
    return mean, error


def beside_walls(density: Density) -> Tensor:
    """Tell which of the particles lie in the layer along a wall that a simulation's steps do not resolve."""
    x, mean = density.particles.x, density.particles.mean
    spread = mean((x - mean(x)[0]).square())[0].sqrt()
    return (Faces.walls_of(density.support, spread).distances(x) < BESIDE_A_WALL).any(1)


def cuts_off_slopes(density: Density, function: Callable[[Tensor], Tensor], error: float) -> bool:
    """Tell whether the tail beyond the support could move a mean's slopes, which weigh it by about V/ε as well."""
    x, weights = density.particles.x[kept := density.particles.weights > 0], density.particles.weights[kept]
    values, levels = function(x), density.potential(x) / density.eps
    terms = torch.zeros_like(density.particles.weights)
    terms[kept] = weights * (values - weights @ values) * (levels - weights @ levels)
    return _matters(_cut_tail(density, terms.abs()), terms, error)


def _matters(tail: Tensor, terms: Tensor, error: Tensor | float) -> bool:
    return bool(((tail > error / 2) & (tail > 1e-3 * terms.abs().sum(0))).any())


def error_of_weights(terms: Tensor, wells: Tensor, well_errors: Tensor) -> Tensor:
    """Compute what the errors of the wells' log odds do to a mean, from each state's weighted offset from that mean."""
    by_well = terms.new_zeros(len(well_errors), *terms.shape[1:]).index_add(0, wells, terms)
    shifts = (by_well * well_errors.view(-1, *[1] * (terms.ndim - 1))).abs()
    # Each well's odds are against all the others, so with two wells one error would be counted twice.
    return shifts.amax(0) if len(shifts) <= 2 else shifts.norm(dim=0)


def _cut_tail(density: Density, terms: Tensor) -> Tensor:
    """The terms in the two outermost shells, continued as a geometric series."""
    box, centre = density.support, density.bottom
    offsets = density.particles.x - centre
    outwards = torch.stack([offsets / (box.lower - centre), offsets / (box.upper - centre)], 2).nan_to_num(0, 0, 0)
    radii = outwards.where(~box.walls & ~box.periodic[:, None], 0).amax((1, 2))
    outer, inner = terms[radii > SHELL].sum(0), terms[(radii > SHELL**2) & (radii <= SHELL)].sum(0)
    ratio = (outer / inner).nan_to_num(0).clamp(max=SLOWEST_FALL)
    return outer * ratio / (1 - ratio)
