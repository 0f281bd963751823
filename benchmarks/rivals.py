"""The alternatives to the default solver. Each scores its V on a stopwatch, now and then, until its time is up."""

import contextlib
import io
import os
from unittest.mock import patch

import numpy as np
import torch
from cases import Case, Stopwatch
from torch import Tensor

from invdist.datamodules.sde import point_data
from invdist.datamodules.trajectory import TrajectoryData, deterministic_trajectories
from invdist.networks.decomposition import PaperDrift
from invdist.objectives.decomposition import BETAS
from invdist.reference.mesh import EvenMesh
from invdist.reference.scheme import log_density
from invdist.seeds import stream
from invdist.settings.recipe import PaperSettings


def _gradient(values: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


@patch("invdist.networks.paper_layers.tanh", torch.tanh)  # Under nested autograd, one operation beats four.
def nested_autograd(case: Case, watch: Stopwatch, cap: float, mode: str, **changes: int) -> None:
    """The paper's recipe with the settings of solver=paper, and every derivative by autograd."""
    settings = PaperSettings(**case.config["paper"]["solver"] | changes).for_mode(mode)
    system, known = case.system, mode == "known"
    if known:
        data = point_data(system, case.eps, case.data(), settings.batch_size, 0)
    else:
        data = TrajectoryData(deterministic_trajectories(system, case.data(), 0), case.data(), settings.batch_size, 0)
    model = PaperDrift(system.dim, settings.width, settings.depth)
    model.initialise(data.points, data.drift, system.diffusion, settings, stream(0, "paper networks"))
    optimizer = torch.optim.Adam(model.float().parameters(), betas=BETAS)

    def parts(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gradient, g = _gradient(model.potential(x.T), x), model.residual(x)
        return gradient, g, g - model.diffusion @ gradient

    for step in range(1, settings.steps + 1):
        x, target, *rest = data.batch(step)
        gradient, g, drift = parts(x.requires_grad_())
        if not known:
            drift = parts(x + rest[0] / 2 * drift)[2]
            gradient, g, _ = parts(x := rest[1].requires_grad_())
        divergence = sum(_gradient(g[i], x)[i] for i in range(system.dim))
        constraint = ((gradient * g).sum(0) - case.eps * divergence).square().mean()
        loss = (drift - target).square().mean() + getattr(settings, f"lambda_{mode}") * constraint
        first, last = settings.learning_rate, settings.final_learning_rate
        optimizer.param_groups[0]["lr"] = first * (last / first) ** (step / settings.steps)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % (settings.steps // 100) == 0 or watch.seconds > cap:
            watch.score(lambda x: model.potential(x.float()))
            if watch.seconds > cap:
                break
    print(f"  {step} steps of {1000 * watch.seconds / step:.1f} ms")


def deepxde(case: Case, watch: Stopwatch, cap: float, steepness: float, rate: float, width: int) -> None:
    """The same equation for V, as a tanh network plus a quadratic in float64. Adam has the first 10 s."""
    os.environ["DDE_BACKEND"] = "pytorch"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        seconds = watch.seconds
        import deepxde as dde

        watch.started += watch.seconds - seconds
        dde.config.set_default_float("float64")
        dde.config.set_random_seed(0)
        system, variances = case.system, case.system.diffusion.diagonal()

        def residual(x: Tensor, value: Tensor) -> Tensor:
            gradient = dde.grad.jacobian(value, x, i=0)
            g = system.drift(x) + variances * gradient
            divergence = sum(dde.grad.jacobian(g, x, i=i, j=i) for i in range(system.dim))
            scale = (1 + g.square().sum(1, keepdim=True)).sqrt().detach()
            return ((gradient * g).sum(1, keepdim=True) - case.eps * divergence) / scale

        network = dde.nn.FNN([system.dim, width, width, 1], "tanh", "Glorot normal")
        network.apply_output_transform(lambda x, y: y + steepness * x.square().sum(1, keepdim=True))
        box = dde.geometry.Hypercube(system.box.lower.numpy(), system.box.upper.numpy())
        model = dde.Model(dde.data.PDE(box, residual, [], num_domain=2000), network)
        model.compile("adam", lr=rate)
        while watch.seconds < 10:
            model.train(iterations=250)
            watch.score(network)
        dde.optimizers.set_LBFGS_options(maxiter=250, gtol=0)
        model.compile("L-BFGS")
        while watch.seconds < cap:
            model.train()
            watch.score(network)
    torch.set_default_dtype(torch.float32)


def grid(case: Case, watch: Stopwatch, cap: float) -> None:
    """Scharfetter and Gummel's fluxes, extrapolated from two meshes. Each size is timed from the start."""
    box = case.system.box
    for cells in (60, 85, 120, 170, 240, 340):
        watch.started += watch.seconds
        meshes = [EvenMesh(box.lower.numpy(), box.upper.numpy(), n) for n in (cells, 2 * cells)]
        logs = [log_density(case.system, case.eps, mesh, np.array([-1.0, 0.0]), positive=True) for mesh in meshes]

        def potential(x: Tensor, meshes: list[EvenMesh] = meshes, logs: list[np.ndarray] = logs) -> np.ndarray:
            coarse, fine = (mesh.interpolate(part, x.numpy()) for mesh, part in zip(meshes, logs, strict=True))
            return -case.eps * (4 * fine - coarse) / 3

        watch.score(potential)
        if watch.seconds > cap:
            break
