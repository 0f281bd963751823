"""Noise that depends on the state, and periodic variables, as a System expresses them."""

import math
import pickle

import numpy as np
import pytest
import torch

from invdist import InputError, System, fit
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.noise import StateNoise
from invdist.systems.arguments import as_box
from invdist.systems.expressions.operations import OPERATIONS
from invdist.systems.expressions.program import Program

BETA = {"x": "2*(1 - x) - 3*x"}
ROOTS = {
    "text": "sqrt(x*(1 - x))",
    "factors": {"x": "sqrt(x)*(1 - x)^0.5"},
    "torch": lambda x: (x * (1 - x)).sqrt(),
    "numpy": lambda x: np.sqrt(x * (1 - x)),
    "matrix": lambda x: np.sqrt(x * (1 - x))[:, :, None] * np.array([0.6, 0.8]),
}


def states(*rows):
    return torch.tensor(rows, dtype=torch.float64).reshape(len(rows), -1)


@pytest.mark.parametrize("kind", ROOTS)
def test_a_root_has_the_right_diffusion_and_two_derivatives_up_to_the_walls(kind):
    system = System.from_equations(BETA, sigma=ROOTS[kind], domain=(0, 1), walls=True)
    system.check()
    x = states(0, 0.01, 0.3, 1)
    slope, curvature = with_divergence(system.noise.divergence, x)
    torch.testing.assert_close(system.noise.diffusion(x)[:, 0], x * (1 - x))
    torch.testing.assert_close(slope, 1 - 2 * x, rtol=0, atol=2e-4)
    np.testing.assert_allclose(curvature[1:3], -2, atol=1e-5)
    assert curvature.isfinite().all() and system.noise.sigma(states(-1e-3, 1.001)).abs().max() < 1e-4
    assert 0.15 < system.diffusion.item() <= 0.25
    assert (system.noise.graph is not None) == (kind in ("text", "factors"))


@pytest.mark.parametrize("kind", ["text", "torch", "numpy"])
def test_stratonovichs_drift_gains_half_the_slope_of_the_diffusion(kind):
    system = System.from_equations(BETA, sigma=ROOTS[kind], domain=(0, 1), walls=True, calculus="stratonovich")
    x = states(0, 0.3)
    drift, divergence = with_divergence(system.sde(0.2).drift, x)
    torch.testing.assert_close(drift, 2 - 5 * x + 0.1 * (1 - 2 * x), rtol=0, atol=1e-4)
    assert divergence[1] == pytest.approx(-5.2) and divergence.isfinite().all()


@pytest.mark.parametrize(
    "text",
    [
        "exp(x*y) + tanh(z)*sin(x)/(2 + cos(y*z))",
        "sqrt(x + y^2)*log(2 + z) + x^1.3",
        "abs(x - y) + min(x, z)*max(y, 0.5) + if(x > z, log(x - z + 1), y*z)",
        "1/(1 + exp(-x*y)) + atan(z)",
    ],
)
def test_the_written_divergence_and_the_compiled_values_are_autograds(text):
    sigma = [[text, "x*y", 0], [0, text, "z"], ["y", 0, text]]
    noise = System.from_equations({name: f"-{name}" for name in "xyz"}, sigma=sigma, domain=(0, 1), walls=True).noise
    x, v = 0.05 + torch.rand(2, 100, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    by_torch = noise.sigma(x.clone().requires_grad_()).detach()
    assert (noise.slope is None) == ("atan" in text)
    torch.testing.assert_close(noise.divergence(x), StateNoise(noise.sigma).divergence(x), rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(noise.sigma(x), by_torch, rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(noise.applied(x, v), (by_torch @ by_torch.mT @ v[..., None])[..., 0])
    torch.testing.assert_close(noise.along(x, v[0]), v[0] @ by_torch)


def test_stratonovichs_noise_may_not_jump():
    system = System.from_equations({"x": "x - x^3"}, sigma="1 + heav(x)/2", calculus="stratonovich", domain=(-2.5, 2.5))
    with pytest.raises(InputError, match="Smooth the jump"):
        fit(system, 0.1)


def test_a_matrix_of_expressions_in_yaml(tmp_path):
    text = "equations: {x: -x, y: -y}\nparameters: {s: 2}\nsigma: [[s*y, 1], [x, 0]]\ncalculus: stratonovich"
    (tmp_path / "m.yaml").write_text(text)
    system, x = System.from_file(tmp_path / "m.yaml", {"s": 3}), states([2, 5])
    assert system.noise.diffusion(x).tolist() == [[[226, 30], [30, 4]]]
    np.testing.assert_allclose(system.sde(0.5).drift(x), [[-2 + 0.5 * 6, -5 + 0.5 * 15]])
    assert torch.linalg.eigvalsh(system.diffusion).min() > 0


@pytest.mark.parametrize("sigma", ["2", "k + 0*x", {"x": "sqrt(k^2)"}, lambda x: 2 + 0 * x])
def test_a_sigma_that_is_constant_after_all(sigma):
    system = System.from_equations({"x": "-x"}, {"k": 2}, sigma=sigma)
    assert system.noise is None and system.sigma.tolist() == [[2]]


@pytest.mark.parametrize("sigma", ["sqrt(x)", torch.sqrt])
def test_a_root_with_no_wall_is_pointed_out_even_in_inference_mode(sigma):
    with torch.inference_mode():
        system = System.from_equations({"x": "1 - x"}, sigma=sigma)
    assert "no wall" in system.notes[0] and system.sde(0.5).flux_drift(states(2)).item() == pytest.approx(-1.5)
    with pytest.raises(InputError, match="sigma is NaN"):
        System.from_equations({"x": "1 - x"}, sigma="log(x)", domain=(-1, 1)).check()


def test_text_noise_on_a_python_drift():
    system = System(lambda x: 1 - x, sigma={"n": "sqrt(n)"}, walls="lower")
    assert system.names == ("n",) and system.noise.diffusion(states(3)).item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": "sqrt(z)"}, "sigma: z is not defined"),
        ({"sigma": ["x"] * 3}, "2×m"),
        ({"sigma": "0*x"}, "no noise"),
        ({"sigma": lambda x: x[:, 0]}, "sigma must map"),
        ({"sigma": lambda t, x: x}, "sigma failed"),
        ({"calculus": "klimontovich"}, "ito or stratonovich"),
        ({"periodic": ["X"]}, "Did you mean x"),
        ({"periodic": ["y"]}, "drift does not repeat"),
        ({"periodic": ["x"], "domain": (0, 5)}, "period is 6.283185"),
        ({"periodic": ["x"], "sigma": "1 + x^2"}, "noise does not repeat"),
        ({"periodic": ["x"], "walls": {"x": "lower"}}, "cannot have a wall"),
        ({"initial": [1, 2, 3]}, "one number for each"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(InputError, match=message):
        System.from_equations({"x": "y - sin(x)", "y": "-y"}, **settings)


@pytest.mark.parametrize(
    "settings", [{"periodic": "x", "domain": {"x": ("-pi", "pi")}}, {"periodic": {"x": (-math.pi, math.pi)}}]
)
def test_a_period_alone_leaves_the_domain_to_be_found(settings):
    system = System.from_equations({"x": "y - sin(x)", "y": "-y"}, walls="lower", **settings)
    assert system.box is None and system.walls.tolist() == [[False, False], [True, False]]
    assert (system.space.lower.tolist(), system.space.upper.tolist()) == ([-math.pi, 0], [math.pi, math.inf])
    box = system.with_box(as_box((0, 1), True, system.names)).box
    assert (box.periodic.tolist(), box.upper.tolist(), box.walls[0].any()) == ([True, False], [math.pi, 1], False)


def test_free_rotation_is_no_conservation_law():
    system = System.from_equations({"x": "sin(y - x)", "y": "sin(x - y)"}, domain=(0, 6.28), periodic=True, initial=0)
    system.check()
    assert system.box.periodic.tolist() == [True, True]


@pytest.mark.parametrize(
    ("rate", "periods"),
    [
        ("0.5 - sin(x)", {"x": 2 * math.pi}),
        ("y + cos(2*pi*x/24) + 0.9*sin(6*pi*x/24)", {"x": 24}),
        ("y - sin(x) - 0.01*x", {}),
        ("tanh(x)", {}),
        ("exp(-x^2)", {}),
        ("y", {}),
    ],
)
def test_apparent_periods(rate, periods):
    assert System.from_equations({"x": rate, "y": "-y"}).apparent_periods() == pytest.approx(periods)


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation_can_be_pickled(name):
    program = Program({"dim": 3, "nodes": [[name, list(range(OPERATIONS[name][0])), []]], "outputs": [3]})
    x = states([0.3, 0.6, 2], [1.5, 0, 1])
    torch.testing.assert_close(pickle.loads(pickle.dumps(program))(x), program(x), equal_nan=True)


@pytest.mark.parametrize("sigma", ["sqrt(x)", np.sqrt, torch.sqrt])
def test_a_system_with_noise_can_be_pickled(sigma):
    system = System.from_equations({"x": "1 - tanh(x)*x"}, sigma=sigma, walls="lower", calculus="stratonovich")
    x = states(0.5, 2)
    assert torch.equal(pickle.loads(pickle.dumps(system)).sde(0.1).flux_drift(x), system.sde(0.1).flux_drift(x))
