"""Known dynamics: V from the constraint r = ∇V·g − ε div g = 0, with f given.

`KnownDynamics`, of the default solver, sets g := f − ε div D + D∇V and trains V alone, by Levenberg–Marquardt. It
follows the Fokker–Planck flow ∂V/∂t = −r by implicit steps from a steep quadratic, which keeps probability from
entering through the edge; cools to the wanted ε with the basins' fluxes held in balance; and then polishes, widening
the network while that pays.

`PaperKnownDynamics` is the published form, which trains V and g together on L_dyn + λ L_con.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from invdist.datamodules.base import Batch
from invdist.datamodules.collocation import Candidates
from invdist.dynamics.balance import BasinIndicators, BorderRule
from invdist.dynamics.faces import HAIR
from invdist.dynamics.portrait import PhasePortrait
from invdist.networks.features import near_walls
from invdist.networks.potential import PotentialNetwork
from invdist.objectives.base import Objective
from invdist.objectives.decomposition import Decomposition
from invdist.objectives.least_squares.constraint import Constraint, Equation
from invdist.objectives.least_squares.plan import Plan
from invdist.objectives.least_squares.point_selection import CandidateResiduals
from invdist.optimisers.levenberg import LevenbergMarquardt
from invdist.progress import LESS_EFFORT
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.sde import SDE

EDGE_WORK = 400  # What a point on a basin's edge costs in an iteration, in multiplications for each parameter.


class KnownDynamics(Objective):
    """One training step is a few iterations on one choice of points."""

    diffusion: Tensor
    landmarks: Tensor
    shorter = LESS_EFFORT

    def __init__(
        self,
        sde: SDE,
        portrait: PhasePortrait,
        network: PotentialNetwork,
        basins: BasinIndicators | None,
        plan: Plan,
        seed: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.basins, self.plan, self.seed = network, basins, plan, seed
        self.register_buffer("diffusion", network.whiten_diffusion(sde.diffusion))
        landmarks = [a.orbit for a in portrait.attractors] + [s.position[None] for s in portrait.saddles]
        inside = torch.cat(landmarks)[sde.region.contains(torch.cat(landmarks))]
        if network.logs:  # A saddle on a wall where V is infinite says nothing of how high V matters.
            inside = inside[near_walls(network.whiten(inside), network.faces, None).value.amin(1) > math.log(HAIR)]
        self.register_buffer("landmarks", network.whiten(inside))
        self.noise = sde.noise
        self.edges: BorderRule | None = None
        self.errors: list[float] = []  # On fresh points, at each polishing step since the network last grew.
        self.work = 0.0  # Of the plan's budget.

    def configure_optimizers(self) -> LevenbergMarquardt:
        return LevenbergMarquardt(self.network.theta)

    def current_potential(self, x: Tensor) -> Tensor:
        return self.network(x.to(self.device)).cpu()

    def share_done(self, max_steps: int) -> float:
        """The budget tells it once the network has grown, and has slowed the steps."""
        spent = self.work / self.plan.budget
        return max(spent, self.steps_done / max_steps) if spent > 0.2 or math.isinf(self.plan.budget) else 0.0

    def training_step(self, batch: Candidates) -> dict[str, Tensor]:
        plan, step = self.plan, self.steps_done
        polishing = step >= len(plan.schedule)
        eps, inverse_step = (plan.eps, 0.0) if polishing else plan.schedule[step]
        if polishing and self._stalled():
            self.network.widen(min(plan.widest, round(1.35 * self.network.width)), stream(self.seed, "widen", step))
            self.errors = []
        problem, error = self._pose(eps, inverse_step, batch)
        optimizer: Any = self.optimizers()
        residuals = optimizer.step(lambda: optimizer.minimise(problem, plan.iterations(step)))
        if polishing:
            rows, columns = len(residuals), len(self.network.theta)
            self.work += plan.iterations(step) * rows * columns * min(rows, columns)
            self.errors.append(error)
            on_edges = 0 if problem.edges is None else EDGE_WORK * len(problem.edges.x)
            self.finished = plan.is_done(error, self.work, on_edges / (rows * min(rows, columns)))
        return {"loss": residuals.square().sum(), "fresh residual": torch.tensor(error)}

    def final_constraint(self, batch: Candidates) -> Constraint:
        self.edges = None
        return replace(self._pose(self.plan.eps, 0.0, batch)[0], noise=self.noise)

    def _stalled(self) -> bool:
        errors, may_grow = self.errors, self.network.width < self.plan.widest
        return may_grow and len(errors) >= 8 and min(errors[-4:]) > 0.5 * min(errors[-8:-4])

    def _pose(self, eps: float, inverse_step: float, batch: Candidates) -> tuple[Constraint, float]:
        """This step's problem, and the relative residual before it."""
        equation, count = Equation(self.network, self.diffusion, eps), self.plan.point_count(len(self.network.theta))
        candidates = CandidateResiduals(equation, batch, count, self.landmarks, self.plan.eps)
        problem = candidates.constraint(inverse_step, stream(self.seed, "choice", self.steps_done))
        if self.basins and not inverse_step and (balance := self._balance(equation, candidates.error)):
            problem = replace(problem, edges=balance[0], edge_weights=balance[1])
        return problem, candidates.error

    def _balance(self, equation: Equation, error: float) -> tuple[BorderRule, Tensor] | None:
        """The rule on the basins' edges, and weights at which its own error does no more harm than the residual's."""
        assert self.basins is not None
        network, step = self.network, self.steps_done
        polished = step - len(self.plan.schedule)
        sampled = network.dim > dimensions.QUADRATURE  # The rule then has to follow V as it changes.
        if self.edges is None or sampled and (polished < 0 and polished % 3 == 0 or polished in (0, 6)):
            generator = stream(self.seed, "edges", step)
            found = self.basins.edges(self.current_potential, equation.eps * float(network.energy), generator)
            found = found.to(self.device)
            self.edges = found._replace(
                x=network.whiten(found.x),
                drift=found.drift @ network.whitening,
                normals=found.normals @ torch.linalg.inv(network.whitening).T,
                one_way=found.one_way * network.energy,
                diffusion=None if found.diffusion is None else network.whiten_diffusion(found.diffusion),
            )
        self.edges = self.edges.to(self.device)  # A checkpoint is loaded on the CPU.
        if not self.edges.reach_every_basin():
            return None
        edges = self.edges.pruned(network.value(network.theta, self.edges.x), equation.eps, error * 0.003)
        noise = edges.errors(*network.value_and_gradient(network.theta, edges.x), self.diffusion, equation.eps)
        return edges, (0.5 * error / noise).clamp(max=0.1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        edges = None if self.edges is None else list(self.edges)
        checkpoint["fast"] = {"width": self.network.width, "errors": self.errors, "work": self.work, "edges": edges}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["fast"]
        self.network.widen(state["width"], stream(self.seed))
        self.errors, self.work = state["errors"], state["work"]
        self.edges = state["edges"] and BorderRule(*state["edges"])


class PaperKnownDynamics(Decomposition):
    """L_dyn compares f_θ with f, at the points where L_con is taken."""

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        x, drift = batch
        gradient = self.model.potential.gradient(x)
        g, divergence = self.model.residual.with_divergence(x)
        dynamics = (g - self.model.diffusion @ gradient - drift).square().mean()
        constraint = self.constraint_loss(gradient, g, divergence)
        loss = dynamics + self.settings.lambda_known * constraint
        return {"loss": loss, "dynamics": dynamics, "constraint": constraint}
