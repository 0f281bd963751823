"""Changed and clamped systems, and the SDE as a function of factors on its parameters or terms."""

import json
import math

import numpy as np
import pytest
import torch
from places import MODELS

from invdist import InputError, System
from invdist.settings.files import built_in
from invdist.systems.configs import build_system
from invdist.systems.definition import Definition
from invdist.systems.expressions.program import Program
from invdist.systems.factors import Factors
from invdist.systems.system import system_from

SWITCH = {"u": "a/(1 + v^n) - u", "v": "b/(1 + u^n) - v", "g": "(2*u^2/(1 + u^2) + 0.1 - g)/tau"}
VALUES = {"a": 3, "b": "a - 1", "n": 2, "tau": 4, "unused": 7}


def states(system):
    return 0.1 + 0.3 * torch.rand(5, system.dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def assert_same(first, second, x, rtol=1e-9):
    np.testing.assert_allclose(first.drift(x), second.drift(x), rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(first.diffusion_at(x), second.diffusion_at(x), rtol=rtol, atol=1e-12)
    for part in ("lower", "upper", "cuts"):
        np.testing.assert_allclose(getattr(first.region, part), getattr(second.region, part), rtol=rtol)


def assert_factors_match_new_systems(system):
    system = system_from(Definition.from_json(json.loads(json.dumps(system.definition.to_json()))))
    factors, x, base = Factors(system), states(system), system.sde(0.1)
    logs = torch.zeros(1, len(factors.names), dtype=torch.float64).expand(len(x), -1).clone().requires_grad_()
    (slopes,) = torch.autograd.grad(Program(factors.graph)(torch.cat([x, logs], 1)).sum(), logs)
    for k, (name, value) in enumerate(system.parameters.items()):
        changed = system.with_parameters({name: 1.2 * value})
        assert_same(factors.sde(base, {name: 1.2}), changed.sde(0.1), x)
        up, down = (system.with_parameters({name: value * math.exp(h)}).drift(x).sum(1) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(slopes[:, k], (up - down) / 2e-5, rtol=1e-6, atol=1e-8)
    return factors


def test_parameters_and_what_follows_them():
    system = System.from_equations(SWITCH, VALUES, domain=(0, "2*a"))
    changed = system.with_parameters(a=5)
    assert changed.parameters == {"a": 5, "b": 4, "n": 2, "tau": 4, "unused": 7} and system.parameters["b"] == 2
    assert changed.drift([0, 0, 0]).tolist()[:2] == [5, 4] and changed.box.upper[0] == 10
    with pytest.raises(InputError, match="no parameter taux. Did you mean tau"):
        system.with_parameters(taux=1)
    with pytest.raises(InputError, match="that is a variable"):
        system.with_parameters(u=1)


def test_a_changed_system_keeps_its_variables():
    system = System.from_equations({"a": "k*b - a", "b": "a - k*b"}, {"k": 100}, initial=[1, 0])
    assert system.names == system.with_parameters(k=0.01).names == ("b",)


def test_a_clamped_variable_leaves_the_settings():
    system = System.from_equations(
        SWITCH, VALUES, domain=[[0, 1], [0, 2], [0, 3]], sigma=[1, 2, "v"], walls={"v": "lower"}, initial=[4, 5, 6]
    )
    clamped = system.clamped(v=3)
    assert clamped.names == ("u", "g") and clamped.box.upper.tolist() == [1, 3] and clamped.initial.tolist() == [4, 6]
    assert clamped.sigma.diagonal().tolist() == [1, 3] and clamped.drift([0, 0])[0] == pytest.approx(0.3)
    assert clamped.with_parameters(v=0).drift([0, 0])[0] == 3
    python = System.from_equations(SWITCH, VALUES, sigma=lambda x: 1 + x.sum(1)[:, None] + 0 * x).clamped(v=3)
    assert python.noise.diffusion(torch.ones(1, 2, dtype=torch.float64))[0, 0, 0] == pytest.approx(36)
    for values, message in [
        ({"U": 0}, "Did you mean u"),
        ({"a": 0}, "is a parameter"),
        (dict.fromkeys("uvg", 0), "Every"),
    ]:
        with pytest.raises(InputError, match=message):
            system.clamped(values)


def test_a_clamped_species_is_a_reservoir(network, tmp_path):
    system = network({"A": 3, "B": 1}, [("A > B", "2*A"), ("B > A", "B")], noise="chemical").clamped(A=5)
    one = torch.ones(1, 1, dtype=torch.float64)
    assert system.names == ("B",) and system.drift(one) == 9 and system.noise.diffusion(one) == pytest.approx(5.5)
    (tmp_path / "m.ode").write_text("par Km=2\nGene'=km-gene\ny'=Gene-y")
    system = System.from_file(tmp_path / "m.ode", clamp={"GENE": 4})
    assert system.parameters == {"Km": 2, "Gene": 4} and system.with_parameters(gene=1).drift([0]) == 1


def test_a_python_drift_says_what_to_do():
    system = System(lambda x: -x, names=["x", "y"])
    assert system.parameters == {}
    for call in (lambda: system.with_parameters(a=1), lambda: system.clamped(x=0), lambda: Factors(system)):
        with pytest.raises(InputError, match="Write it as equations"):
            call()


@pytest.mark.parametrize("name", ["example3", "linear", "mixture"])
def test_matrix_drifts_have_parameters_and_clamps(name):
    system = build_system(built_in("system", name) | {"dim": 4})
    x = states(system).index_fill(1, torch.tensor(1), 0.2)
    clamped = build_system(built_in("system", name) | {"dim": 4, "clamp": {"x2": 0.2}})
    np.testing.assert_allclose(clamped.drift(x[:, [0, 2, 3]]), system.drift(x)[:, [0, 2, 3]], rtol=1e-9)
    np.testing.assert_allclose(clamped.diffusion, system.diffusion[[0, 2, 3]][:, [0, 2, 3]])
    assert_factors_match_new_systems(system)


def test_the_command_line_clamps(cli, undrawn):
    status, _, error = cli("system=example1", "system.clamp.z=0")
    assert status == 1 and "no variable z to clamp" in error


def test_factors_on_parameters_in_the_noise_and_the_walls():
    system = System.from_equations(
        SWITCH,
        VALUES,
        sigma=["sqrt(a*u)", 1, 1],
        calculus="stratonovich",
        domain={"u": (0, 5), "v": (0, 5), "g": (0, "tau")},
        walls=True,
    )
    factors = assert_factors_match_new_systems(system)
    assert factors.in_noise == {"a"} and factors.in_walls == {"tau"}
    assert factors.enters == {"a": {0, 1}, "b": {1}, "n": {0, 1}, "tau": {2}, "unused": set()}
    assert [factors.reaches(name) for name in ("b", "tau", "unused")] == [{0, 1, 2}, {2}, set()]


def test_factors_on_totals_events_and_resting_variables(network):
    equations = {"a": "k*c*z - a", "b": "a - b", "c": "b - k*c*z", "z": "supply - z"}
    initial, values = {"a": "total", "z": 1}, {"k": 2, "total": 3, "supply": 0.5}
    system = System.from_equations(equations, values, initial=initial, sigma={"a": 1, "b": 1, "c": 1, "z": 0})
    factors = Factors(system)
    for name, value in values.items():
        assert_same(
            factors.sde(system.sde(1), {name: 1.5}),
            system.with_parameters({name: 1.5 * value}).sde(1),
            states(system),
            1e-6,
        )
    assert factors.in_walls == {"total"} and factors.eliminated({"total": 2})[0, -1] == pytest.approx(6)
    events, values = [("time > 5", {"k": "3*late"})], {"k": 1, "late": 2}
    system = network({"A": 1}, [("> A", "k"), ("A >", "A")], events, parameters=values, noise="chemical")
    factors, one = Factors(system, ["k", "late"]), torch.ones(1, 1, dtype=torch.float64)
    assert factors.sde(system.sde(1), {"late": 2}).drift(one) == pytest.approx(11) and factors.enters["k"] == set()


def test_a_parameter_that_would_break_a_law_is_left_out():
    system = System.from_equations({"a": "c*b - p*a", "b": "q*a - c*b"}, {"p": 1, "q": 1, "c": 2}, initial=[1, 1])
    factors = Factors(system)
    assert (factors.names, factors.left_out) == (["c"], ["p", "q"])


def test_exponents_and_switches_have_derivatives():
    system = System.from_equations({"x": "if(on == 1, -x^n, x)"}, {"on": 1, "n": 3})
    inputs = torch.tensor([[-2.0, 0, 0], [0, 0, 0]], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(Program(Factors(system).graph)(inputs).sum(), inputs)
    np.testing.assert_allclose(slopes, [[-12, 0, 24 * math.log(2)], [0, 0, 0]])


def test_terms_are_named_for_their_links():
    system = System.from_equations(SWITCH | {"w": "f(w)"}, VALUES, {"f(x)": "x - x^3 - (x - sin(u)) + u*v/g"})
    factors = Factors(system, "terms")
    assert factors.names == [
        *("v inhibits u", "decay of u", "u inhibits v", "decay of v", "u activates g", "supply of g", "decay of g"),
        *("w activates w", "decay of w (-w^3)", "decay of w (-w)", "sin(u) in w'", "u and v activate w, g inhibits w"),
    ]
    x = states(system)
    change = factors.sde(system.sde(1), {"supply of g": 3}).drift(x) - system.drift(x)
    np.testing.assert_allclose(change, [[0, 0, 0.05, 0]] * len(x), atol=1e-14)
    assert Factors(system, ["decay of u", "a"]).enters == {"decay of u": {0}, "a": {0, 1}}
    with pytest.raises(InputError, match="Did you mean .*v inhibits u"):
        Factors(system, ["v inhibit u"])


def test_a_factor_on_a_reaction_scales_its_noise():
    system = System.from_file(MODELS / "supply_less_decay.xml", noise="chemical")
    factors, x = Factors(system, "terms"), torch.tensor([[9.0]], dtype=torch.float64)
    assert factors.names == ["r1: -> X", "r2: X ->"] and factors.in_noise == set(factors.names)
    doubled = factors.sde(system.sde(1), {"r1: -> X": 2})
    assert doubled.drift(x) == pytest.approx(1) and doubled.diffusion_at(x) == pytest.approx((2 * 19 + 1) / 2)
    assert_factors_match_new_systems(System.from_file(MODELS / "wiener_default_method.ode"))
