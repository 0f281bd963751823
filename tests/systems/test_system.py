import numpy as np
import pytest
import torch
import yaml
from places import ROOT

from invdist import InputError, System
from invdist.cli.main import main
from invdist.systems.arguments import as_box
from invdist.systems.builders import drift_from_graph
from invdist.systems.configs import build_system

CONFIGS = {path.stem: yaml.safe_load(path.read_text()) for path in ROOT.glob("conf/system/*.yaml")}
PLANE = {"x": "-x", "y": "-y"}


def points(dim):
    return 0.1 + torch.rand(7, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("name", sorted(CONFIGS.keys() - {"file", "data", "snapshots"}))
def test_built_in_systems_pass_their_check_and_survive_saving(name):
    system = build_system(CONFIGS[name])
    system.check()
    x = points(system.dim)
    assert torch.equal(drift_from_graph(system.graph)(x), system.drift(x))
    assert torch.autograd.gradcheck(system.drift, x[:2].requires_grad_())


def test_example3_is_the_papers():
    system = build_system(CONFIGS["example3"] | {"dim": 4})
    b = np.array([[0.8, -0.5, 0, 0], [0, 1.25, -0.5, 0], [0, 0, 0.8, -0.5], [0, 0, 0, 1.25]])
    y = points(4).numpy()
    u, v = y[:, ::2], y[:, 1::2]
    h = np.stack([-u + v * (1 + np.sin(u)), -v - u * (1 + np.sin(u))], 2).reshape(-1, 4)
    np.testing.assert_allclose(system.drift(y @ b.T), h @ b.T)
    np.testing.assert_allclose(system.diffusion, b @ b.T)
    with pytest.raises(InputError, match="even"):
        build_system(CONFIGS["example3"] | {"dim": 5})


def in_numpy(x):
    return np.stack([np.sin(x[:, 1]), -(x[:, 0] ** 3)], axis=1)


def partly_detached(x):
    return torch.stack([torch.from_numpy(np.sin(x[:, 1].detach().numpy())), -(x[:, 0] ** 3)], 1)


def writing_to_its_argument(x):
    x[:, 0] = -(x[:, 0] ** 3)
    return np.column_stack([np.sin(x[:, 1]), x[:, 0].copy()])


@pytest.mark.parametrize("drift", [in_numpy, partly_detached, writing_to_its_argument])
@pytest.mark.parametrize("domain", [None, (-2, 2)])
def test_python_drifts_have_the_right_derivative(drift, domain):
    system, x = System(drift, domain), points(2).requires_grad_()
    (gradient,) = torch.autograd.grad(system.drift(x).sum(), x)
    assert system.names == ("x1", "x2")
    torch.testing.assert_close(x.detach(), points(2))
    torch.testing.assert_close(gradient, torch.stack([-3 * x[:, 0] ** 2, x[:, 1].cos()], 1), rtol=0, atol=1e-8)


def test_differences_are_one_sided_at_a_wall():
    x = torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    system = System(lambda x: np.sqrt(x) ** 4 - x, [(0, 1)], walls=True)
    assert torch.autograd.grad(system.drift(x).sum(), x)[0].item() == pytest.approx(-1, abs=1e-5)


def test_drift_answers_in_the_form_it_was_asked():
    system = System.from_equations(PLANE)
    np.testing.assert_array_equal(system.drift([1, 2]), [-1, -2])
    assert system.drift(torch.ones(3, 4, 2)).dtype == torch.float32
    assert system.drift(np.zeros((0, 2))).shape == (0, 2)


@pytest.mark.parametrize(
    ("walls", "domain", "expected"),
    [
        (True, (0, 1), [[1, 1], [1, 1]]),
        (True, None, [[1, 0], [1, 0]]),
        ("upper", (0, 1), [[0, 1], [0, 1]]),
        ({"y": "lower"}, {"y": (0, 1), "x": (-1, 1)}, [[0, 0], [1, 0]]),
        ([(False, True), True], [(0, 1), (0, 2)], [[0, 1], [1, 1]]),
    ],
)
def test_walls(walls, domain, expected):
    assert System.from_equations(PLANE, domain=domain, walls=walls).walls.int().tolist() == expected


@pytest.mark.parametrize(
    ("sigma", "diffusion"),
    [
        (2, [[4, 0], [0, 4]]),
        ([1, 2], [[1, 0], [0, 4]]),
        ({"y": 2, "x": 0}, [[0, 0], [0, 4]]),
        ([[1], [2]], [[1, 2], [2, 4]]),
    ],
)
def test_sigma(sigma, diffusion):
    assert System.from_equations(PLANE, sigma=sigma).diffusion.tolist() == diffusion


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": [1, 2, 3]}, "2×m"),
        ({"sigma": 0}, "no noise"),
        ({"sigma": float("nan")}, "finite"),
        ({"domain": (1, 0)}, "lower end"),
        ({"domain": {"x": (0, 1)}}, "no entry for y"),
        ({"domain": [(0, 1), (0,)]}, "equal length"),
        ({"walls": {"X": True}}, "Did you mean x"),
        ({"walls": "upper"}, "needs a domain"),
        ({"walls": "left"}, "lower or upper"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(InputError, match=message):
        System.from_equations(PLANE, **settings)


@pytest.mark.parametrize(
    ("drift", "domain", "message"),
    [
        (lambda x: x[:, 0], [(0, 1)] * 2, r"must map \(n, 2\)"),
        (lambda x: np.array([x[1], -x[0]]), [(0, 1)] * 2, "stack along axis 1"),
        (lambda t, x: -x, [(0, 1)], "one argument"),
        (lambda x: -x, (0, 1), "how many variables"),
        (lambda x: x.log(), [(-1, 1)], "NaN or infinite"),
    ],
)
def test_wrong_drifts(drift, domain, message):
    with pytest.raises(InputError, match=message):
        System(drift, domain).check()


def test_a_conserved_quantity_is_named_unless_walls_or_the_noise_keep_it():
    dimer = {"M": "2*(D - M^2)", "z": "-z", "D": "M^2 - D"}
    system = System.from_equations(dimer, domain=(0, 2), walls="lower")
    with pytest.raises(InputError, match=r"conserves M \+ 2 D,"):
        system.check()
    system.with_box(as_box((0, 2), True, system.names)).check()
    System.from_equations(dimer, domain=(0, 2), sigma=[[2, 0], [0, 1], [-1, 0]]).check()
    System.from_equations({"x": "1e6*(y - x) - x", "y": "1e6*(x - y)"}, domain=(0, 1)).check()


def test_a_deeply_nested_setting_is_refused_in_one_line(tmp_path, capsys):
    nested = [0, 1]
    for _ in range(500):
        nested = [nested]
    for make in (lambda: System(lambda x: -x, nested), lambda: System.from_equations({"x": "-x"}, domain=nested)):
        with pytest.raises(InputError, match="domain has brackets nested"):
            make()
    (tmp_path / "m.yaml").write_text("equations: {x: -x}\ndomain: " + "[" * 150 + "0, 1" + "]" * 150)
    with pytest.raises(InputError, match="domain has brackets nested"):
        System.from_file(tmp_path / "m.yaml")
    assert main(["system=double_well", "system.domain=" + "[" * 500 + "0,1" + "]" * 500]) == 1
    assert capsys.readouterr().err == "Error: system.domain has brackets nested more than 8 deep.\n"
