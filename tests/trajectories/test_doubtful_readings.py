"""Model files that are easy to misread in silence, each against what its own program makes of it."""

import numpy as np
import pytest
import torch
from places import MODELS

from invdist import InputError, System


def diffusion(system, *state):
    return system.sde(1).diffusion_at(torch.tensor([state], dtype=torch.float64))[0].numpy()


def xpp(tmp_path, text, **settings):
    (tmp_path / "m.ode").write_text(text)
    return System.from_file(tmp_path / "m.ode", **settings)


@pytest.mark.parametrize(
    ("name", "state", "expected", "note"),
    [
        ("supply_less_decay.xml", 9, 10, "noise from both: r1"),
        ("reversible_mistaken_for_pairs.xml", 2, 4.1, "noise from both: r1"),
        ("activation_level2_default.xml", 0.9, 0.9, "read as one-way, as k*(total - X) is: r1"),
    ],
)
def test_hidden_reactions(name, state, expected, note):
    system = System.from_file(MODELS / name, noise="chemical")
    assert diffusion(system, state).item() == pytest.approx(expected) and note in " ".join(system.notes)


@pytest.mark.parametrize(
    ("scheme", "rate", "gross", "in_doubt"),
    [
        ("> X", "in_X*(ks - kd*X)", 9 + 2, False),
        ("> X", "(ks - kd*X)/2", (9 + 2) / 2, False),
        ("> X", "ks*X - kd*X^2", 18 + 4, False),
        ("> X", "ks*X - 8.5*kd*X", 1, True),
        ("X >", "kd*X - 0.1", 2 + 0.1, False),
        ("Out > X", "kd*(Out - X)", 9 + 2, False),
        ("X X ~ X One", "X*(X - One)", 4 + 2, False),
        ("= X", "kd*(ks - X)", 9 + 2, False),
        ("~ X", "kd*(ks - X)", 7, True),
        ("~ X", "ks*(1 - X/(1 + X))", 3, True),
        ("> X", "ks - ks*X/(1 + X)", 3, True),
        ("> X", "X*(ks - 8.5*kd)", 1, True),
        ("> X", "ks*X*(1 - kd/2)", 9, False),
        ("> X", "ks*X - ks*kd*X/2", 9, False),
        ("X >", "X*(X - kd)", 2, False),
    ],
)
def test_a_net_rate_is_told_by_its_form(network, scheme, rate, gross, in_doubt):
    species, parameters = {"X": 2, "Out": 9, "One": 1}, {"ks": 9, "kd": 1}
    reactions = [(scheme, rate), ("> X", "3"), ("X >", "4*X")]
    system = network(species, reactions, parameters=parameters, held=["Out", "One"], noise="chemical")
    assert 2 * diffusion(system, 2).item() - 11 == pytest.approx(gross)
    assert any("read as one-way" in note for note in system.notes) == in_doubt


def test_arrays_count_down_too(tmp_path):
    system = System.from_file(MODELS / "descending_array.ode")
    assert system.drift(system.initial).tolist() == [-1, 3, 2, 1]
    system = xpp(tmp_path, "%[3..1]\nu[j]'=[j]-u[j]\n%\ninit u[2..1]=5")
    assert system.names == ("u3", "u2", "u1") and system.initial.tolist() == [0, 5, 5]


def test_a_formula_as_a_start_gets_a_note():
    notes = " ".join(System.from_file(MODELS / "formula_as_start.ode").notes)
    assert "x starts at a" in notes and "starts it at 0" in notes and "starts it at 1" in notes


def test_xpp_modulus(tmp_path):
    assert System.from_file(MODELS / "negative_modulus.ode").drift([[4], [-4]]).ravel().tolist() == [1, -4]
    assert xpp(tmp_path, "x'=mod(x,y)\ny'=-y").drift([[-4, 3], [4, -3]])[:, 0].tolist() == [2, 1]


def test_wiener_follows_the_method_of_integration(tmp_path):
    text, one = (MODELS / "wiener_default_method.ode").read_text(), torch.ones(1, 1, dtype=torch.float64)
    for option, settings, added in [
        ("", {}, 0.32),
        ("@ dt=0.01, METHOD=Euler\n", {}, 0),
        ("@ meth=modeuler\n", {}, 0.32),
        ("", {"calculus": "ito"}, 0),
        ("", {"sigma": "x"}, 0),
    ]:
        assert xpp(tmp_path, option + text, **settings).sde(1).drift(one).item() == pytest.approx(added)
    assert "neither" in xpp(tmp_path, "@ meth=backeul\n" + text).notes[0]


def test_a_ring_needs_only_matching_ends():
    ring = System.from_file(MODELS / "ring_with_matching_ends.yaml")
    assert diffusion(ring, 2.5).item() == pytest.approx(1 / 1.5) and "repeated" in ring.notes[-1]
    python = System(lambda x: x - x**3, [(-1, 1)], sigma=lambda x: 1 + x**2, periodic=True)
    assert python.drift([2.5]).item() == pytest.approx(0.375) and diffusion(python, -1.5).item() == 1.25**2
    for drift in ("-x", "cos(x)"):
        with pytest.raises(InputError, match="does not repeat"):
            System.from_equations({"x": drift}, domain=(-1, 1), periodic=True)


def test_a_sum_that_walls_push_both_ways_is_not_conserved():
    for initial in (None, [1, 1]):
        system = System.from_file(MODELS / "two_pulls_to_walls.yaml", initial=initial)
        system.check()
        assert system.names == ("x", "y")
    System.from_equations({"x": "1 - x - y", "y": "1 - x - y"}, walls="lower").check()
    with pytest.raises(InputError, match="conserves"):  # Walls push a − b both ways, but a + c only up.
        System(
            lambda x: (x[:, 2] - x[:, 0] * x[:, 1])[:, None] * np.array([1, 1, -1]), walls="lower", names=list("abc")
        ).check()
