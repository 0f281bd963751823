"""The fitted result, and what can be asked of it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.arrays import on_states, values_of
from invdist.checks import Verdict
from invdist.density.expectations import expectation
from invdist.density.flux import WalkersFlux, mesh_flux_errors
from invdist.density.marginals import Marginal, Marginals
from invdist.density.on_mesh import MeshDensity
from invdist.errors import InputError, InvdistError, UntrustedWarning, explained
from invdist.estimate import NINETY_PERCENT, Estimate
from invdist.landscape.solution import Solution, Trait
from invdist.passage.paths import TransitionPaths
from invdist.sampling.samples import WeightedStates
from invdist.sampling.truncated import Mixture
from invdist.seeds import stream
from invdist.settings.memory import require_memory
from invdist.settings.validation import require_count
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.wells.naming import Contrast, well_number
from invdist.wells.records import Barrier, Well
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import ORBIT_STARTS, Basins

PASS_NODES = 12  # From a well to a saddle. Up to a barrier of 30ε they lie about a standard deviation apart.


class Queries(Solution):
    """What can be asked of a solution's density and wells. Its figures and its files are built on this.

    Functions of states take them along the last axis: NumPy in, NumPy out; tensor in, tensor out.
    """

    @property
    def eps(self) -> float:
        return self.density.eps

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def domain(self) -> np.ndarray:
        """(d, 2): as given, or as found."""
        return torch.stack([self.box.lower, self.box.upper], 1).numpy()

    @property
    def has_drift(self) -> bool:
        """False once a landscape of a Python function has been saved and loaded."""
        return self.drift is not None

    @property
    def has_error_bars(self) -> bool:
        return self.error_bars is not None

    @property
    def log_odds_errors(self) -> Tensor:
        """The standard errors that V itself gives the log odds of the wells."""
        return self.arrays.get("wells/errors", torch.zeros(len(self._wells), dtype=torch.float64))

    def potential(self, x: Any) -> Any:
        """V, with minimum 0. It is infinite behind a wall."""
        return self._on_states(self._potential, x)

    def log_prob(self, x: Any) -> Any:
        return self._on_states(self._log_prob, x)

    def log_normaliser(self) -> Estimate:
        """log Z, where p = exp(−V/ε)/Z, with its standard error."""
        return self.density.log_normaliser

    def flux(self, x: Any) -> Any:
        """The stationary probability current J = p (f − ε div D + D∇V), which `flux_error` gives the error of.

        Where V was learned from a simulation its slopes are too rough for that, and walkers correct it. It warns if
        other walkers then contradict it.
        """
        values = self._on_states(lambda x: self._log_prob(x).exp()[:, None] * self.flux_velocity(x), x)
        if Trait.ROUGH_GRADIENT in self.traits and not (check := self._walkers_flux.check).passed:
            warnings.warn(Verdict([check]).reasons[0], UntrustedWarning, stacklevel=2)
        return values

    def flux_error(self, x: Any) -> Any:
        """The standard error of each component of `flux`, for the drift as it was given or fitted.

        On a mesh it is the difference from a coarser one. Otherwise it is p times the usual miss of J/p that simulated
        walkers show, which speaks for the bulk of p.
        """

        def errors(x: Tensor) -> Tensor:
            if not isinstance(self.density, MeshDensity):
                return self._log_prob(x).exp()[:, None] * self._walkers_flux.errors
            return self._log_prob(x).exp()[:, None] * mesh_flux_errors(self.density, self.sde("flux"), x)

        return self._on_states(errors, x)

    def flux_velocity(self, x: Tensor) -> Tensor:
        """J/p at (n, d) tensors. It is finite where p underflows."""
        if Trait.ROUGH_GRADIENT in self.traits:
            return self._walkers_flux(x)
        return self.sde("flux").flux_velocity(x, self.density.gradient(x))

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    @explained("The simulation of the flux", "Fit again with another seed.")
    def _walkers_flux(self) -> WalkersFlux:
        self._require_drift("flux")
        return WalkersFlux(self.density, self._process, corrected=Trait.ROUGH_GRADIENT in self.traits)

    def diffusion_at(self, x: Any) -> Any:
        """D = σσᵀ at each state: (n, d) gives (n, d, d)."""
        if self.state_noise is None and not (self.about.get("unsaved_noise") or Trait.NO_DYNAMICS in self.traits):
            return self._on_states(lambda x: torch.from_numpy(self.diffusion).repeat(len(x), 1, 1), x)
        return self._on_states(self.sde("diffusion_at").diffusion_at, x)

    def potential_interval(self, x: Any) -> tuple[Any, Any]:
        """The lower and upper ends of V's 90% interval."""
        if (bars := self.error_bars) is None:
            raise InvdistError("This landscape has no error bars. They come with mode='noisy', unless resamples=0.")
        value, error = self.potential(x), self._on_states(lambda x: bars.deviations(x).norm(dim=0), x)
        return value - NINETY_PERCENT * error, value + NINETY_PERCENT * error

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        """(n, d) draws from p; new ones at each call, unless a seed is given."""
        n = int(n) if isinstance(n, float) and n % 1 == 0 else n
        require_count("n", n, 1)
        require_memory(f"A sample of {n:,} states", 64 * (self.dim + 2) * int(n))
        if seed is not None and not (isinstance(seed, Real) and np.isfinite(float(seed))):
            raise InputError(f"seed must be a whole number, but is {seed!r}.")
        seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
        return self.density.sample(int(n), stream(int(seed), "sample")).numpy()

    def expectation(self, function: Callable[[np.ndarray], Any]) -> Estimate:
        """The mean under p of a function of (n, d) arrays, with its standard error. Each has the shape of one value.

        The error covers sampling, the wells' weights, the scatter of any data, and what a second simulation shows of
        a learned V. The simulated states themselves give the mean where they are surer than such a V.
        It warns if a tail beyond the domain could move the mean.
        """

        def on_tensor(x: Tensor) -> Tensor:
            values = values_of(function, x)
            if values.shape[:1] != x.shape[:1]:
                raise InputError(f"The function must give a value for each row, but gave shape {tuple(values.shape)}.")
            return values

        wells = self.basins.nearest(self.density.particles.x)
        states = self.validation_states if Trait.ROUGH_GRADIENT in self.traits else None
        evidence = self.log_odds_errors, self._log_p_deviations, states, self._samples
        mean, error = expectation(self.density, on_tensor, wells, *evidence)
        return Estimate(mean.numpy()[()], error.numpy()[()])

    @cached_property
    @torch.no_grad()
    def _log_p_deviations(self) -> Tensor | None:
        """What resampled data would change log p by at each particle, up to a constant."""
        if self.error_bars is None:
            return None
        return -self.error_bars.deviations(self.density.particles.x).nan_to_num(0, 0, 0) / self.eps

    def marginal(self, *axes: Any, bins: int = 60, range: Any = None) -> Marginal:
        """The density of one or two axes, as a smooth histogram.

        Args:
            axes: Variables by name or number, or principal axes "PC1", "PC2"...
            bins: Along each.
            range: A (low, high) for each. By default it holds the bulk of p, and every well and saddle.
        """
        with explained("The marginal", "Try fewer bins, or another range."):
            found = self._marginals(self.names, axes, bins, self.eliminated, range)
            return found.learned_from(self._samples) if Trait.ROUGH_GRADIENT in self.traits else found

    @cached_property
    def _samples(self) -> WeightedStates | None:
        return WeightedStates.kept_in(self.arrays, self.density.support)

    @cached_property
    def _marginals(self) -> Marginals:
        marks = [well.position for well in self._wells] + [barrier.position for barrier in self._barriers]
        return Marginals(self.density, np.reshape(marks, (-1, self.dim)), self._over_passes)

    @cached_property
    def rough_marginals(self) -> Marginals:
        """The marginals from fewer draws, which are good enough for a picture."""
        return Marginals(self.density, self._marginals.landmarks, self._marginals.over_passes, rough=True)

    def _over_passes(self) -> Mixture | None:
        """Gaussians along the valleys from the wells to their saddles. Splitting's mixture has those already."""
        if not self._barriers or Trait.SAMPLED_PASSES in self.traits:
            return None
        surface = self.basins.surface
        ends = torch.from_numpy(np.array([(self._wells[b.source].position, b.position) for b in self._barriers[:48]]))
        steps = torch.linspace(0, 1, PASS_NODES, dtype=torch.float64)[:, None]
        lines = ends[:, :1] + steps * surface.box.shortest(ends.diff(dim=1))
        return surface.gaussians(surface.box.wrap(surface.relax(lines).flatten(0, 1)))

    def wells(self) -> list[Well]:
        """The wells of V, the likeliest first. The valley of a cycle is one well, whatever dips it has."""
        return list(self._wells)

    def well_number(self, well: int | str) -> int:
        """The place in `wells()` of a well that is given by its name, or by its number."""
        return well_number(self._wells, well)

    def well_labels(self) -> list[str]:
        """Each well's name, or its number if it has none."""
        return [well.name or str(k) for k, well in enumerate(self._wells)]

    @property
    def contrast(self) -> Contrast:
        """What sets the wells apart: `descriptions` of them, and a `ranking` of the variables."""
        known = vars(self).get("_contrast")
        if known is None or known.wells is not self._wells or known.variables != self.names:
            known = vars(self)["_contrast"] = Contrast(self._wells, self.names, self.density)
        return known

    @cached_property
    def basins(self) -> Basins:
        """A function from (n, d) arrays or tensors to the number of the well that each state descends to."""
        density, spread = self.density, self.arrays.get("wells/spread")
        surface = EnergySurface.over(density, density.particles.x) if spread is None else EnergySurface(density, spread)
        # Format 1 has no anchors, and its wells' orbits serve.
        orbits = [torch.from_numpy(well.orbit[:: max(1, len(well.orbit) // ORBIT_STARTS)]) for well in self._wells]
        owners = torch.cat([torch.full((len(orbit),), k) for k, orbit in enumerate(orbits)])
        saddles = (torch.from_numpy(b.position)[None] for b in self._barriers if b.source < b.target)
        anchors, owners = self.arrays.get("wells/anchors", torch.cat(orbits)), self.arrays.get("wells/owners", owners)
        return Basins(surface, anchors, owners, torch.cat([anchors[:0], *saddles]))

    def attractors(self) -> list[Well]:
        """The attractors of the drift, the likeliest first. The wells tend to them as ε → 0."""
        return list(self._attractors)

    def drift_saddles(self) -> np.ndarray:
        """(k, d): the saddles of the drift between its attractors, where the fit looked for them."""
        if "saddles" in self.arrays:
            return self.arrays["saddles"].numpy().copy()
        return np.array([b.position for b in self._barriers if b.source < b.target]).reshape(-1, self.dim)  # Format 1.

    def barriers(self) -> list[Barrier]:
        """Two for each saddle of V: one from either side."""
        return list(self._barriers)

    def transition_path(self, source: int | str, target: int | str) -> np.ndarray:
        """(k, d): the likeliest path from one well to another, for small ε. Wells go by number or name."""
        self._require_drift("transition_path")
        with torch.no_grad(), explained("The search for the path", "See barriers() for the saddles between the wells."):
            path, doubts = self._paths.between(*self._two_wells(source, target))
        if doubts:
            warnings.warn(" ".join(doubts), UntrustedWarning, stacklevel=2)
        return path.numpy()

    @cached_property
    def _paths(self) -> TransitionPaths:
        saddles, scale = map(torch.from_numpy, (self.drift_saddles(), self.contrast.widths))
        parts = (self.sde("transition_path"), self.density, self._wells, self._barriers, saddles, scale)
        return TransitionPaths(*parts, is_rough=Trait.ROUGH_GRADIENT in self.traits)

    def entropy_production(self) -> Estimate:
        """The rate ∫ J·(εD)⁻¹J / p, in nats for each unit of time. It is infinite if the noise is degenerate."""
        return self._entropy_production

    def __repr__(self) -> str:
        verdict = "trusted" if self.verdict.trusted else "NOT TRUSTED"
        return f"Landscape({self.dim} variable(s), eps={self.eps:g}, {len(self._wells)} well(s), {verdict})"

    def _potential(self, x: Tensor) -> Tensor:
        behind = ((self.box.clamp(x) - x).abs() > 1e-6 * self.box.widths).any(1)
        return self.density.potential(x).masked_fill(behind, torch.inf)

    def _log_prob(self, x: Tensor) -> Tensor:
        return -self._potential(x) / self.eps - self.density.log_normaliser.value

    def sde(self, what: str) -> SDE:
        graph = self.graph if self.graph and "nodes" in self.graph else None
        diffusion = torch.from_numpy(self.diffusion)
        return SDE(
            self._require_drift(what), diffusion, self.eps, self.box, self.density.support, self.state_noise, graph
        )

    @property
    def _process(self) -> SDE:
        """A simulation may leave the support, and must still meet the domain's walls."""
        sde, support = self.sde("A passage"), self.density.support
        return replace(sde, region=self.box.including(torch.stack([support.lower, support.upper])))

    def _two_wells(self, source: int | str, target: int | str) -> tuple[int, int]:
        if len(self._wells) < 2 or self.well_number(source) == self.well_number(target):
            raise InputError(f"Give the numbers of two different wells, of which there are {len(self._wells)}, from 0.")
        return self.well_number(source), self.well_number(target)

    def _require_drift(self, what: str) -> Drift:
        if Trait.NO_DYNAMICS in self.traits:
            raise InputError(f"{what} needs the dynamics, and a reweighted run gives only p. Fit an unbiased run.")
        if self.drift is None:
            raise InvdistError(
                f"{what} needs the drift, and a Python function is not saved with its landscape. "
                "Pass the system again: invdist.load(path, system)."
            )
        return self.drift

    def _on_states(self, function: Callable[[Tensor], Tensor], x: Any) -> Any:
        return on_states(function, x, self.dim)
