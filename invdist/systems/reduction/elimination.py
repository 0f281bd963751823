"""Whether to eliminate variables, given what the user said of them, and the bounds that then keep amounts positive."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.systems.arguments import Settings, as_space, periodic_names
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.printer import listed
from invdist.systems.expressions.program import Program
from invdist.systems.noise.state_dependent import SigmaProgram
from invdist.systems.reduction.extinction import run_down
from invdist.systems.reduction.formulas import Formulas
from invdist.systems.reduction.laws import is_noisy, written_sum, written_terms
from invdist.systems.reduction.lift import Reduction, keeps_its_sign, reduction_by, resting_values
from invdist.systems.reduction.timeline import Timeline
from invdist.systems.trial_states import scattered_states, trial_points


def is_listed(setting: Any, axes: int = 1) -> bool:
    """Whether it has an entry for each variable, in order. One entry of a domain has two `axes`."""
    if hasattr(setting, "ndim"):
        return bool(setting.ndim >= axes)
    return isinstance(setting, list | tuple) and (axes == 1 or (len(setting) > 0 and is_listed(setting[0])))


def for_free(setting: Any, names: Sequence[str], reduction: Reduction, axes: int = 1) -> Any:
    """A setting without the entries of the eliminated variables."""
    if not reduction.dropped:
        return setting
    if isinstance(setting, Mapping):
        dropped = {names[axis] for axis in reduction.dropped}
        return {name: value for name, value in setting.items() if name not in dropped}
    if is_listed(setting, axes) and len(setting) == len(names):
        entries = setting.tolist() if hasattr(setting, "tolist") else setting
        return [entries[axis] for axis in reduction.free]
    return setting


class Elimination:
    """The choice of the variables to eliminate, which `choose` makes.

    Attributes:
        formulas: Those given, with the variables that stay constant held at their values.
        state: The one that sets the totals.
        extinct: The axes of the species that run down to 0 for good, if the model drops those.
        chance_totals: The totals that the noise decides as those run down. They are held at their noise-free values.
        skips_trough: Whether `state` was moved past a trough in which some species may die out by chance.
        remedy: What the user can do about a law that is left.
    """

    def __init__(self, model: Model, settings: Settings, formulas: Formulas, timeline: Timeline, start: Tensor) -> None:
        self._model, self._settings, self._timeline, self._names = model, settings, timeline, model.names
        self.formulas, self.state, self.reduction = formulas, start, Reduction.none(len(start))
        self.notes: list[str] = []
        self.extinct: set[int] = set()
        self.chance_totals: list[str] = []
        self.skips_trough, self._lifetime = False, 0.0
        self.remedy = "Clamp one of its species" if settings.noise == "chemical" else "Use it to eliminate a variable"
        self._space = self._space_of_all()

    def _space_of_all(self) -> Box | None:
        """None if the domain or the walls are given for fewer variables than the model has."""
        try:
            return as_space(self._settings.domain, self._settings.walls, self._settings.periodic, self._names)[0]
        except InputError:  # It is raised again, unless an elimination makes them fit.
            return None

    def choose(self, sigma: Any, has_start: bool) -> None:
        """`sigma` is that of all the variables: a matrix, a graph or a function; or None if given for fewer."""
        laws, noisy = self.formulas.laws(), _noisy_axes(sigma, len(self._names))
        quiet = self.formulas.unreached(noisy)
        # A constant sigma that the user made to respect the laws is a choice to keep the variables.
        is_users = isinstance(sigma, Tensor) and not self.formulas.sigma and self._settings.initial is None
        if not has_start:
            self.remedy = "Give the initial state, as initial=, to have it eliminated at that total"
            respected = [law for law in laws if not _is_disturbed(law, sigma)]
            if respected and not isinstance(sigma, Tensor):
                law = written_sum(respected[0], self._names)
                raise InputError(f"The drift and the noise conserve {law}, whose total is not known. {self.remedy}.")
            self._note_kept(respected, sigma)
        elif is_users and self._are_harmless(laws, sigma):
            self._note_kept(list(laws), sigma)
            self.state = self._timeline.final_state(needed=False) if self._timeline.jumping else self.state
        else:
            self._eliminate(self._hold_constants(laws, quiet), noisy, sigma)
        if left := quiet - set(self.reduction.dropped):
            self.notes.append(
                f"No noise reaches {self._listed(left)}, so the density has no width there. Give each some noise, or "
                "make it a parameter."
            )

    def _held(self) -> np.ndarray:
        """The variables that walls on both sides, or a circle, or a drift into their one wall, keep from spreading."""
        if (space := self._space) is None:
            return np.zeros(len(self._names), bool)
        held = (space.walls.all(1) | space.periodic).numpy()
        if space.walls.any() and not self._model.species and not held.all():
            x = trial_points(space, 64)
            rates = Program(self.formulas.export())(torch.cat([x, scattered_states(space, x, 256)]))
            held = held | (space.walls[:, 0] & (rates < 0).all(0) | space.walls[:, 1] & (rates > 0).all(0)).numpy()
        return held

    def _are_harmless(self, laws: np.ndarray, sigma: Tensor) -> bool:
        noisy = [law for law in laws if _is_disturbed(law, sigma)]
        return not len(laws) or (self._space is not None and all(self._held()[law != 0].all() for law in noisy))

    def _note_kept(self, laws: list[np.ndarray], sigma: Any) -> None:
        for law in laws[:8]:
            fate = "the noise spreads it over all the values that the domain allows"
            if not _is_disturbed(law, sigma):
                fate = "so does the noise, so each total has a density of its own. Eliminate it to pick one"
                if self._settings.initial is None:
                    fate += ", by giving initial="
            self.notes.append(f"The drift conserves {written_sum(law, self._names)}, and {fate}.")

    def _hold_constants(self, laws: np.ndarray, quiet: set[int]) -> np.ndarray:
        """Hold the variables that nothing makes, or that come to rest untouched by noise. Returns the laws then."""
        timeline, dim = self._timeline, len(self._names)
        driven = Formulas(timeline.graph, timeline.nodes) if timeline.matters else self.formulas
        zeros = {axis for axis in range(dim) if self.state[axis] == 0} - timeline.jumping
        if self._settings.noise != "chemical":  # Other noise moves a species off 0, unless it shares a total.
            shared = self.formulas.laws_of_what_is_read().any(0) & ~self._held()
            zeros = {axis for axis in zeros if shared[axis] and self._names[axis] in self._model.species}
        if absent := driven.absent(zeros):
            driven, self.formulas = (
                each.with_constants(dict.fromkeys(absent, 0.0)) for each in (driven, self.formulas)
            )
            laws = self.formulas.laws()
            quiet |= self.formulas.unreached({row for row, _ in self.formulas.sigma}) if self.formulas.sigma else set()
        quiet = {axis for axis in quiet if self.formulas.graph.value(self.formulas.drift[axis]) != 0}
        if timeline.matters:
            needed = bool(len(laws) > len(driven.laws()) or laws[:, sorted(timeline.jumping)].any())
            if needed or timeline.jumping or self.formulas.sigma:  # The model's own noise may not move it off 0.
                self.state = timeline.final_state(needed)
        if self._model.drops_extinct:
            self.extinct, returning, end, self._lifetime = run_down(self.formulas, self.state, self._model)
            self.state, self.skips_trough = end if self.extinct or returning else self.state, bool(returning)
            if returning:
                self.notes.append(
                    f"From the initial state, these pass through so deep a trough that they may die out by chance: "
                    f"{self._listed(returning)}. A trace of them would grow again, and this is the long run if it does."
                )
            if self.extinct:
                self.formulas, before = self.formulas.with_constants(dict.fromkeys(self.extinct, 0.0)), laws
                laws, moving = self.formulas.laws(), [self.formulas.graph.value(k) != 0 for k in self.formulas.drift]
                self.chance_totals = self._decided_by_chance(before, laws)
                quiet = {k for k in self.formulas.unreached({row for row, _ in self.formulas.sigma}) if moving[k]}
        if quiet and (values := resting_values(self.formulas, quiet, self.state)):
            rested = self.formulas.with_constants(values)
            # A law that holds only once they rest has a total that their transient decides, so they have to stay.
            apart = int((~laws[:, sorted(quiet)].any(1)).sum())
            if len(more := rested.laws()) == apart + len(quiet):
                self.formulas, laws, self.state = rested, more, self.state.clone()
                self.state[list(values)] = torch.tensor(list(values.values()), dtype=torch.float64)
        return laws

    def _decided_by_chance(self, before: np.ndarray, laws: np.ndarray) -> list[str]:
        """Write the totals that some rate reads, and that are conserved only once the extinct species are gone."""
        fixed = np.vstack([before, np.eye(before.shape[1])[sorted(self.extinct)]])
        left = laws - np.linalg.lstsq(fixed.T, laws.T)[0].T @ fixed
        read = sorted(self.formulas.graph.variables([*self.formulas.drift, *self.formulas.sigma.values()]))
        by_chance = laws[(np.abs(left).max(1) > 1e-8 * np.abs(laws).max(1)) & laws[:, read].any(1)]
        return [written_sum(law, self._names) for law in by_chance]

    def _eliminate(self, laws: np.ndarray, noisy: set[int], sigma: Any) -> None:
        if not len(laws):
            return
        names, settings, formulas = self._names, self._settings, self.formulas
        angles = periodic_names(settings.periodic, names)
        listings = [
            each for each in (settings.domain, settings.sigma) if isinstance(each, Mapping) and each.keys() - angles
        ]
        read = formulas.graph.variables([*formulas.drift, *formulas.sigma.values()])
        # First those that the settings leave out, then those with no noise, then those that no rate reads.
        # Before all of these, a changed copy of a system eliminates what the original did.
        ranks = 8 * np.array([name not in self._model.preferred for name in names]) + np.array(
            [
                4 * any(name not in each for each in listings) + 2 * (k not in noisy) + (k not in read)
                for k, name in enumerate(names)
            ]
        )
        held = self._held()
        for law in [] if formulas.sigma else laws:
            if held[law != 0].all() and _is_disturbed(law, sigma):
                ranks[law != 0] = -1
        ranks[[names.index(name) for name in angles]] = -1
        reduction = reduction_by(laws, formulas, self.state, ranks)
        if not reduction.free and self.extinct:
            raise InputError(
                f"Nothing is left to have a landscape: no reaction fires once these have run down to 0 for good: "
                f"{self._listed(self.extinct)}. Give a species a supply, or clamp it above 0."
            )
        if not reduction.free:
            remedy = "For free diffusion, give a domain with walls on both sides"
            if self._model.species and not self.state.any():
                remedy = "They all start at 0, and nothing makes them: give their amounts with initial="
            raise InputError(f"Nothing in this model changes ({self._listed(range(len(names)))}). {remedy}.")
        self.reduction = reduction
        self._note_eliminated()
        self._note_kept([law for law in laws if not law[reduction.dropped].any()], sigma)

    def _note_eliminated(self) -> None:
        free, lift = [self._names[axis] for axis in self.reduction.free], self.reduction.lift
        written = {
            k: f"{self._names[k]} = {written_terms(lift[k, :-1], free, lift[k, -1])}" for k in self.reduction.dropped
        }
        if self.extinct:
            self.notes.append(
                f"These run down to 0 for good, by about t = {self._lifetime:.1g}, and were dropped: "
                f"{self._listed(self.extinct)}. The others keep what the noise-free model leaves them. Clamp one to "
                "study the time before."
            )
        if constants := [text for k, text in written.items() if not lift[k, :-1].any() and k not in self.extinct]:
            self.notes.append(
                f"These stay constant, or come to rest with no noise, and were dropped: {listed(constants, '; ')}."
            )
        if laws := [text for k, text in written.items() if lift[k, :-1].any()]:
            noise = "" if self.formulas.sigma else f" sigma acts on {listed(free)}."
            start = "the initial state and the inputs since" if self._timeline.matters else "the initial state"
            self.notes.append(
                f"Eliminated by conservation laws, with totals from {start}: {listed(laws, '; ')}.{noise}"
            )

    def bounds(self) -> Tensor:
        """Rows (a, b) of a·x + b ≥ 0: amounts stay positive, and eliminated variables keep their walls."""
        names, lift, walls, space = self._names, self.reduction.lift, self._settings.walls, self._space
        moving = [axis for axis in self.reduction.dropped if lift[axis, :-1].any()]
        rows, one = [], np.eye(lift.shape[1])[-1]
        for axis in moving:
            if space is None:
                break
            rows += [lift[axis] - float(space.lower[axis]) * one] if space.walls[axis, 0] else []
            rows += [float(space.upper[axis]) * one - lift[axis]] if space.walls[axis, 1] else []
        shared = [axis for k, axis in enumerate(self.reduction.free) if lift[moving, k].any()]
        amounts = self._amounts([*moving, *shared]) if moving else set()
        if self._settings.noise == "chemical":
            amounts |= {axis for axis in self.reduction.free if names[axis] in self._model.species}
        # Walls that were turned off by name, or all at once, stay off.
        said = walls if isinstance(walls, Mapping) else dict.fromkeys(names, walls)
        amounts = {k for k in amounts if str(said.get(names[k], True)).lower() not in ("false", "no", "off")}
        if amounts and walls is None:
            self.notes.append(f"Walls keep {self._listed(amounts)} from going negative.")
        return torch.tensor(np.array(rows + [lift[axis] for axis in sorted(amounts)])).view(-1, lift.shape[1])

    def _amounts(self, axes: list[int]) -> set[int]:
        """Declared species, but for placeholders that no rate reads; or else the members of laws that act as such."""
        formulas, lift = self.formulas, self.reduction.lift
        positive, read = keeps_its_sign(formulas, self.state, axes), formulas.graph.variables(formulas.drift)
        if self._model.species:
            declared = {axis for axis in axes if self._names[axis] in self._model.species and self.state[axis] >= 0}
            return {axis for axis in declared if axis in read or (axis in positive and (lift[axis] > 0).any())}
        amounts: set[int] = set()
        for axis in set(axes) & set(self.reduction.dropped):
            members = {axis, *(free for k, free in enumerate(self.reduction.free) if lift[axis, k])}
            amounts |= members if members <= positive and lift[axis, -1] > 0 else set()
        return amounts

    def _listed(self, axes: Iterable[int]) -> str:
        return listed([self._names[axis] for axis in sorted(axes)])


def _noisy_axes(sigma: Any, dim: int) -> set[int]:
    if isinstance(sigma, Tensor):
        return set(sigma.any(1).nonzero()[:, 0].tolist())
    return {row for row, _ in sigma["entries"]} if isinstance(sigma, dict) else set(range(dim))


def _is_disturbed(law: np.ndarray, sigma: Any) -> bool:
    """Whether the noise moves the conserved quantity. A Python function is taken to."""
    if isinstance(sigma, dict):
        x = torch.rand(16, len(law), generator=stream(0, "laws"), dtype=torch.float64)
        matrices = SigmaProgram(sigma)(torch.cat([x, x / len(law), 100 * x])).nan_to_num(0, 0, 0)
        sigma = torch.cat(matrices.unbind(), 1)
    return not isinstance(sigma, Tensor) or is_noisy(torch.from_numpy(law), sigma @ sigma.T)
