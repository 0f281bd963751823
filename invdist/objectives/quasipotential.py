"""The quasipotential, by the orthogonal decomposition of Lin, Li and Ren (2021): the limit ε = 0 of the constraint."""

from torch import Tensor
from torch.nn.functional import leaky_relu

from invdist.objectives.partially_known_dynamics import PaperPartiallyKnownDynamics

NEGATIVE_WEIGHT = 0.1
WARM_UP = 0.25  # The share of the steps.
FLOOR = 0.1  # Under |∇V||g|, as a share of its median. Near an equilibrium the cosine turns fast enough to jolt Adam.


class Quasipotential(PaperPartiallyKnownDynamics):
    def constraint_loss(self, gradient: Tensor, g: Tensor, divergence: Tensor) -> Tensor:
        """The mean squared cosine between ∇V and g. Negative cosines, along which V still falls, count for less.

        From a random start that loss has poor minima, so the warm-up follows the landscape as its ε falls to 0.
        """
        if (remaining := 1 - self.steps_done / (WARM_UP * self.settings.steps)) > 0:
            return super().constraint_loss(gradient, g, remaining * divergence)
        squares = gradient.square().sum(0) * g.square().sum(0)
        lengths = (squares + FLOOR**2 * squares.detach().median() + 1e-20).sqrt()
        return leaky_relu((gradient * g).sum(0) / lengths, NEGATIVE_WEIGHT**0.5).square().mean()
