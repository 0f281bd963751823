"""The baselines that train the density p_θ itself on the residual of the Fokker–Planck equation."""

from typing import Any

import torch
from torch import Tensor, nn

from invdist.box import Box
from invdist.datamodules.base import Batch
from invdist.networks.decomposition import DensityPotential
from invdist.objectives.decomposition import AdamObjective
from invdist.settings.recipe import PaperSettings


class _Density(AdamObjective):
    sigma: Tensor

    def __init__(self, model: DensityPotential, sigma: Tensor, settings: PaperSettings) -> None:
        super().__init__(settings)
        self.model = model
        self.register_buffer("sigma", sigma)

    def potential(self) -> nn.Module:
        return self.model

    def residual_loss(self, x: Tensor, drift: Tensor, divergence: Tensor) -> Tensor:
        return self.model.fokker_planck(x, drift, divergence[0], self.sigma).square().mean()


class AnchoredDensity(_Density):
    """Appendix B, by double shuffling: each step descends on the residual, and then on the misfit to given values."""

    def __init__(self, model: DensityPotential, sigma: Tensor, settings: PaperSettings) -> None:
        super().__init__(model, sigma, settings)
        self.automatic_optimization = False

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        x, drift, divergence, y, density = batch
        residual = self._descend(self.residual_loss(x, drift, divergence))
        misfit = self._descend((self.model.density(y) - density[0]).square().mean())
        return {"loss": residual + misfit, "residual": residual, "misfit": misfit}

    def _descend(self, loss: Tensor) -> Tensor:
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        return loss.detach()


class PenalisedDensity(_Density):
    """∫ |N p|² + λ₁ (∫ p − 1)² + λ₂ ∮ p², with the mass summed on a mesh. It is given no value of the density."""

    mesh: Tensor

    def __init__(self, model: DensityPotential, sigma: Tensor, box: Box, settings: PaperSettings) -> None:
        super().__init__(model, sigma, settings)
        self.volume, self.area = float(box.widths.prod()), float(2 * _face_areas(box).sum())
        cells = max(2, round(settings.batch_size ** (1 / box.dim)))
        centres = (torch.arange(cells) + 0.5) / cells
        unit_mesh = torch.cartesian_prod(*[centres] * box.dim).reshape(-1, box.dim)
        self.register_buffer("mesh", (box.lower + box.widths * unit_mesh).T.contiguous(), persistent=False)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        x, drift, divergence, edge = batch
        residual = self.volume * self.residual_loss(x, drift, divergence)
        normalisation = (self.volume * self.model.density(self.mesh).mean() - 1).square()
        boundary = self.area * self.model.density(edge).square().mean()
        loss = residual + self.settings.lambda_normalisation * normalisation + self.settings.lambda_boundary * boundary
        return {"loss": loss, "residual": residual, "normalisation": normalisation, "boundary": boundary}


def boundary_points(box: Box, count: int, generator: torch.Generator) -> Tensor:
    """Uniform on the surface of the box."""
    x = box.uniform(count, generator)
    faces = torch.multinomial(_face_areas(box).repeat(2), count, replacement=True, generator=generator)
    x[torch.arange(count), faces % box.dim] = torch.cat([box.lower, box.upper])[faces]
    return x


def _face_areas(box: Box) -> Tensor:
    return box.widths.prod() / box.widths
