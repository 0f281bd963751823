"""The Gaussian route: expand V around the one rest point of the drift, and check how far up the series holds."""

import math
from dataclasses import replace
from functools import cache, cached_property

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check, Verdict
from invdist.density.normalised import Density
from invdist.dynamics.attractors import Attractor
from invdist.dynamics.far_starts import attracting, other_ends, starts_around
from invdist.dynamics.linear_noise import LinearNoise, linear_noise
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import PhasePortrait
from invdist.errors import FitError
from invdist.networks.series import GaussianPotential
from invdist.notation import state
from invdist.passage.dominance import weightless
from invdist.sampling.truncated import Mixture
from invdist.seeds import stream
from invdist.series.expansion import Expansion, affordable_degree
from invdist.series.tilted_flux import tilted_errors
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE
from invdist.solvers import policy
from invdist.solvers.problem import domain_note
from invdist.solvers.route import Candidate, Route
from invdist.verdict.equation_checks import normalisation_check
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import SOLVED, Basins, Topography

FLUX, OTHERS = "error implied by the flux", "starts that end elsewhere"
LIMIT = 0.02  # Of V, as on the residual route.
DEPTHS = (20, 12, 8, 5)  # In ε. The verdict speaks for the highest that passes.
UNCORRECTED = 5  # A plain Gaussian passes only where the well is about so many times narrower.
REMOTE = 600.0  # In ε. A well so much higher is left out, as its probability and its times are beyond a float.
MOST_ATTRACTORS = 8
SHOWN, SOLVED_TO = 6.5, 10  # In standard deviations: a domain that holds V ≤ 20ε, and the support.


class Gaussian(Route):
    is_network = False

    def suits(self) -> bool:
        if not policy.gaussian_may_suit(self.problem) or self.problem.linear_noise is None:
            return False
        if not self._is_narrow():
            return False
        return not len(self.other_ends) and self._is_narrow()  # The search may have moved it to another attractor.

    def _is_narrow(self) -> bool:
        sde, linear = self.problem.sde, self.linear
        if not policy.is_clear_of_walls(linear.wall_distance(sde.region)):
            return False
        if affordable_degree(sde) > 2:
            share = self.cubic.sizes(DEPTHS[-1]).get(3, math.inf)
        else:  # With no series, nothing corrects what the drift has beyond its linear part.
            z = torch.randn(64, sde.dim, generator=stream(0, "narrow"), dtype=torch.float64)
            share = UNCORRECTED * float(linear.misses(sde.drift, z).median())
        return policy.is_narrow(share)

    @cached_property
    def linear(self) -> LinearNoise:
        if self.problem.system is None or self.problem.sde.region.has_angles:
            raise FitError("The Gaussian route needs the system's own drift, and no angles. Leave solver.route out.")
        if self.problem.linear_noise is None:
            raise FitError(
                "The Gaussian route needs a stable rest point inside the walls, with noise that reaches every "
                "direction, and the drift leads to none. Leave solver.route out."
            )
        return self.problem.linear_noise

    @cached_property
    def other_ends(self) -> Tensor:
        """Where paths end that come neither to the well nor to a weightless one. The well is then the heaviest."""
        problem, sde, generator = self.problem, self.problem.sde, stream(self.options.seed, "other attractors")
        first, known = self.linear, [self.linear]
        for _ in range(MOST_ATTRACTORS):
            starts = torch.cat([*problem.sightings, starts_around(sde, self.linear, problem.domain, generator)])
            ends = other_ends(sde, self.linear, starts, known)
            problem.sightings.append(points := attracting(sde, self.linear, ends))
            if not len(points) or (other := linear_noise(sde, points[0], follow=False)) is None:
                break
            if (heaviest := _heaviest(sde, known := [*known, other])) is None:
                break
            self.linear = heaviest
        if len(ends):
            problem.sightings.append(first.mean[None])
        else:
            problem.weightless.extend(each.mean[None] for each in known if each is not self.linear)
        if self.linear is not first:
            vars(self).pop("cubic", None)
        return ends

    @cached_property
    def cubic(self) -> Expansion:
        return Expansion(self.problem.sde, self.linear, min(3, affordable_degree(self.problem.sde)))

    @cached_property
    def expansion(self) -> Expansion:
        degree = affordable_degree(self.problem.sde)
        return self.cubic if degree <= 3 else Expansion(self.problem.sde, self.linear, degree, self.cubic.bend)

    def fit(self, attempt: int) -> Candidate:
        self.other_ends  # noqa: B018  It decides which well is expanded.
        return self.candidate(self.expansion.potential(self.expansion.best_degree(DEPTHS[1])))

    def candidate(self, potential: GaussianPotential) -> Candidate:
        """Normalise V on a box around the well."""
        linear, space, given = self.linear, self.problem.sde.region, self.problem.domain
        domain, support = (_box_around(potential, space, reach) for reach in (SHOWN, SOLVED_TO))
        notes = [_description(potential)]
        if given is None:
            notes.append(domain_note(self.problem.names, domain))
        else:
            domain = confined(given, space)
            support = space.spanning(support.lower.minimum(domain.lower), support.upper.maximum(domain.upper))
        sde = replace(self.problem.sde, domain=domain, region=support)
        sde = replace(sde, diffusion=sde.diffusion_at(linear.mean[None])[0])
        rates, slopes = linear.eigenvalues, linear.root @ linear.slopes @ torch.linalg.inv(linear.root)
        rest = Attractor("point", linear.mean[None], -float(rates.real.max()), slopes)
        flow = Flow.of(sde, support, float(rates.abs().max()))
        portrait = PhasePortrait(flow, [rest], [], [linear.covariance / sde.eps], linear.mean[None][:0])
        topography = _one_well if potential.degree == 2 else None
        return Candidate(_normalised(potential, linear, support), sde, SOLVED, portrait, notes, topography=topography)

    def checks(self, candidate: Candidate) -> Verdict:
        potential = candidate.density.network
        assert isinstance(potential, GaussianPotential)
        depth, self.error = self._depth_and_error(potential)
        flux = Check.at_most(
            FLUX,
            self.error,
            LIMIT,
            "The well is too wide or too near a wall for a series around its bottom. Leave solver.route out.",
            meaning="The largest relative error in V that follows from the flux it leaves unbalanced",
        )
        end = state(self.problem.names, self.other_ends[:1].flatten().tolist())
        others = Check.at_most(
            OTHERS,
            len(self.other_ends),
            0,
            f"The drift may have another attractor, as a path ends at {end}. Leave solver.route out.",
            meaning="The number of noise-free paths, from near and far, that were seen not to come to the well",
        )
        return Verdict([flux, others, normalisation_check(candidate.density)], depth)

    def _depth_and_error(self, potential: GaussianPotential) -> tuple[int, float]:
        """The greatest of the depths at which V passes, or else the least; and V's relative error there."""
        generator = stream(self.options.seed, "verdict")

        @cache
        def error(depth: int) -> float:
            return float(tilted_errors(potential, self.problem.sde, self.linear, depth, generator).max()) / depth

        is_hopeless = error(DEPTHS[0]) > LIMIT and error(DEPTHS[-1]) > LIMIT
        depth = DEPTHS[-1] if is_hopeless else next(depth for depth in DEPTHS if error(depth) <= LIMIT)
        return depth, error(depth)

    def should_fall_back(self, verdict: Verdict) -> bool:
        return not verdict.trusted or not policy.gaussian_suffices(
            self.problem, self.linear.eigenvalues.abs(), self.error, verdict.depth, self.settings.depth
        )


def _heaviest(sde: SDE, wells: list[LinearNoise]) -> LinearNoise | None:
    """Find the well that holds all of the probability, if there is one."""
    points = torch.stack([well.mean for well in wells])
    # No barrier is much higher than its well's parabola is at the next well.
    if max(float(well.whitened(points).square().sum(1).sort().values[1]) / 2 for well in wells) < REMOTE:
        return None
    light = weightless(sde, points, REMOTE)
    return wells[int(light.long().argmin())] if light.sum() == len(wells) - 1 else None


def _box_around(potential: GaussianPotential, space: Box, reach: float) -> Box:
    """Make the box out to so many standard deviations of each bent variable, as far as the walls allow."""
    shifts = reach * potential.whitening.T.sum(0)
    lower, upper = potential.states(torch.stack([-shifts, shifts]))[0].clamp(*space.limits)
    return space.spanning(lower, upper)


def _normalised(potential: GaussianPotential, linear: LinearNoise, support: Box) -> Density:
    """The proposal is the linear noise approximation, refitted to V."""
    factor = linear.spread[:, None] * torch.linalg.cholesky(linear.covariance / linear.spread.outer(linear.spread))
    proposal = Mixture(linear.mean[None], factor[None], torch.ones(1, dtype=torch.float64), support)
    w = torch.zeros(1, support.dim, dtype=torch.float64)
    for _ in range(0 if potential.degree == 2 else 20):  # The curvature of V is about 1 in w.
        with torch.enable_grad():
            w = (w - torch.autograd.grad(potential.height(w.requires_grad_()).sum(), w)[0].clamp(-0.5, 0.5)).detach()
    density = Density(potential, float(potential.eps), proposal.with_tails(), support.clamp(potential.states(w)[0])[0])
    if potential.degree == 2:  # In so many variables a refitted covariance would be the worse one.
        return density
    x, log_ratios = density.draw(2**13, stream(0, "proposal"))
    return replace(density, proposal=proposal.refitted(x, log_ratios, 1).with_tails())


def _one_well(surface: EnergySurface, attractors: list[Attractor]) -> Topography:
    """A Gaussian has no other minimum, and in many variables a search for one would take most of the time."""
    bottom = surface.density.bottom[None]
    return Topography(bottom, [], Basins(surface, bottom, torch.zeros(1, dtype=torch.long), bottom[:0]), [0])


def _description(potential: GaussianPotential) -> str:
    if potential.degree == 2 and potential.bend.any():
        return "The density is the linear noise approximation around the drift's rest point, skewed as counts are."
    if potential.degree == 2:
        return "The density is the Gaussian of the linear noise approximation, around the drift's rest point."
    return (
        "The density is the linear noise approximation around the drift's rest point, corrected by the terms of V "
        f"up to degree {potential.degree}."
    )
