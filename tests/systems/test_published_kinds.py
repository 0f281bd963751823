"""What published models need, each kind against its exact answer: time, events, laws, chemical noise and wiener."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
import yaml
from places import MODELS, ROOT

from invdist import InputError, System
from invdist.systems.arguments import as_box
from invdist.systems.configs import build_system

BINDING = {"e": "c - e*s", "c": "e*s - c", "s": "1 - s + c - e*s"}
EXCHANGE = {"a": "3*b - a", "b": "a - 3*b"}


def case(name, parameters=None, **settings):
    system = System.from_file(MODELS / name, parameters, **settings)
    system.check()
    json.dumps(system.about, allow_nan=False)
    return system


def diffusion(system, *state):
    return system.noise.diffusion(torch.tensor([state], dtype=torch.float64))[0].numpy()


def laws(system):
    return {name: pytest.approx(row.tolist(), rel=1e-6) for name, row in system.eliminated.items()}


@pytest.mark.parametrize(
    ("name", "time", "rest", "note"),
    [
        ("step_input.ode", None, 3, "long run"),
        ("step_input.ode", 9.9, 1, "frozen at t = 9.9"),
        ("periodic_input.ode", 2, math.sin(2), "frozen"),
        ("rising_supply.xml", "inf", 50, "long run"),
        ("rising_supply.xml", 1, 50 - 30 / math.e, "frozen"),
        ("timed_event.xml", math.inf, 50, "k = 50"),
        ("timed_event.xml", 9, 20, "k = 20"),
        ("timed_event.xml", 10, 50, "k = 50"),
        ("unused_time_function.ode", None, 1, "do not depend on it"),
        ("layout_in_level2.xml", None, 20, ""),
        ("render_misnamed.xml", 5, 20, "changes nothing"),
    ],
)
def test_where_a_model_rests(name, time, rest, note):
    system = case(name, time=time)
    assert system.drift([rest]).item() == pytest.approx(0, abs=1e-12) and system.drift([rest + 1]).item() < 0
    assert note in " ".join(system.notes)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("periodic_input.ode", {}, "line 3: .*explicit time.*time="),
        ("periodic_input.ode", {"time": "inf"}, "does not settle"),
        ("step_input.ode", {"time": -1}, "from 0 up"),
        ("state_event.xml", {"time": 1}, r"events \(divide\) that the state triggers.* X"),
        ("lists_out_of_order.xml", {}, "Incorrect ordering of components"),
        ("step_input.ode", {"noise": "chemical"}, "needs the reactions"),
        ("two_forms.xml", {"noise": "chemical", "sigma": 2}, "leave sigma out"),
        ("two_forms.xml", {"noise": "poisson"}, "only be chemical"),
        ("two_forms.xml", {"noise": "chemical", "initial": 0}, "all start at 0"),
        ("two_forms.xml", {"domain": (200, 300)}, "some amount is negative"),
    ],
)
def test_refusals(name, settings, message):
    with pytest.raises(InputError, match=message):
        case(name, **settings)


@pytest.mark.parametrize(
    ("drive", "limit"),
    [
        ("0*sin(t)", 0),
        ("x*t/(1 + t)", 2),
        ("exp(t)/(1 + exp(t))", 1),
        ("exp(-t)*sin(t) + heav(t - 1e9)", 1),
        ("sin(min(t, 1))", math.sin(1)),
        ("if(t < 100, mod(t, 3), 4)", 4),
        ("heav(1e-6 - mod(t, 1000))", None),
        ("1e-9*log(1 + t)", None),
        ("floor(t/1e6)", None),
        ("sin(x - t)", None),
        ("exp(t)/(1 + exp(t)) + heav(t - 1e4)", None),
    ],
)
def test_the_long_run_is_taken_only_where_there_is_one(drive, limit):
    if limit is None:
        with pytest.raises(InputError, match="time="):
            System.from_equations({"x": f"{drive} - x"})
    else:
        assert System.from_equations({"x": f"{drive} - x"}).drift([2]).item() == pytest.approx(limit - 2)


def test_events_fire_in_the_order_of_their_times(network):
    events = [("time > 5", {"k": "k + 1"}), ("time > 0", {"k": "20"}), ("time >= 2", {"k": "k*time"}, "10")]
    build = {"species": {"X": 0}, "reactions": [("> X", "k - X")], "parameters": {"k": 3, "next": 1}}
    assert [network(**build, events=events, time=t).drift([0]).item() for t in (0, 1, 6, "inf")] == [3, 20, 21, 40]
    for doses in [("time >= next", {"k": "k + 1", "next": "next + 24"}), ("sin(time/4) > 0", {"k": "k + 1"})]:
        assert network(**build, events=[doses], time=60).drift([0]).item() == 6
    with pytest.raises(InputError, match="recur.*time="):
        network(**build, events=[doses])


def test_xpp_events_of_time(tmp_path):
    (tmp_path / "m.ode").write_text("par a=1\nX'=a-x\nglobal 1 t-10 {a=a+2; x=0}\nglobal -1 {20-t} {a=2*a}")
    assert [System.from_file(tmp_path / "m.ode", time=t).drift([0]).item() for t in (5, 15, None)] == [1, 3, 6]


def test_totals_follow_the_inputs_and_events(network):
    pulse = System.from_equations(EXCHANGE | {"a": "3*b - a + 50*(t > 700)*(t < 700.1)"}, initial=[1, 1])
    assert laws(pulse) == {"b": [-1, 7]}
    reset = network({"A": 4, "B": 0}, [("A = B", "A - 3*B")], [("time > 50", {"A": "10"})])
    assert laws(reset) == {"B": [-1, 11]}


def test_two_forms():
    plain, chemical = case("two_forms.xml"), case("two_forms.xml", noise="chemical")
    for system in (plain, chemical):
        assert system.names == ("A",) and laws(system) == {"B": [-1, 100]} and system.drift([70]).item() == 20
        assert (system.box, system.space.upper.item(), system.walls.all()) == (None, 100, True)
    assert plain.diffusion.item() == 1 and plain.drift([70, 10]).tolist() == [-40, 40]
    assert diffusion(chemical, 60).item() == pytest.approx((60 + 3 * 40) / 2)
    assert chemical.diffusion.item() == pytest.approx(75, rel=0.15) and chemical.default_eps is None
    assert pickle.loads(pickle.dumps(chemical)).noise.graph == chemical.noise.graph
    # A smaller domain gains no walls, but the paths that leave it still cannot make an amount negative.
    box = chemical.with_box(as_box((60, 90), False, ["A"])).box
    assert not box.walls.any() and sorted(box.cuts.tolist()) == [[-1, 100], [1, 0]]


def test_bound_and_free():
    system = case("bound_and_free.yaml")
    assert system.dim == 2 and list(laws(system).values()) == [[-1, 0, 2]] and not system.drift([1, 1]).any()
    assert system.space.upper.tolist() == [2, math.inf]
    assert not case("bound_and_free.yaml", walls=False).space.has_walls


@pytest.mark.parametrize(
    ("settings", "names", "sigma"),
    [
        ({"sigma": [1, 2, 3], "domain": [(0, 2), (0, 2), (0, 9)], "walls": ["lower"] * 3}, ("e", "s"), [1, 3]),
        ({"sigma": {"s": 3, "c": 2, "e": 1}, "domain": dict.fromkeys("ecs", (0, 2))}, ("e", "s"), [1, 3]),
        ({"sigma": {"c": 2, "s": 3}}, ("c", "s"), [2, 3]),
        ({"domain": {"c": (0, 2), "s": (0, 9)}}, ("c", "s"), [1, 1]),
        ({"sigma": [0, 2, 3]}, ("c", "s"), [2, 3]),
        ({"sigma": np.array([4, 5]), "domain": [(0, 2), (0, 9)]}, ("e", "s"), [4, 5]),
    ],
)
def test_settings_for_all_the_variables_or_for_the_free_ones(settings, names, sigma):
    system = System.from_equations(BINDING, initial={"e": 2, "s": 1}, **settings)
    assert (system.names, system.sigma.diag().tolist()) == (names, sigma)


@pytest.mark.parametrize("sigma", [["sqrt(b)", "1"], lambda x: np.sqrt(x[:, ::-1])])
def test_noise_can_depend_on_an_eliminated_variable(sigma):
    assert diffusion(System.from_equations(EXCHANGE, initial=[4, 0], sigma=sigma), 1).item() == pytest.approx(3)


def test_the_abundant_species_is_eliminated_and_kept_positive(network):
    system = network({"A": 0, "B": 9, "C": 0}, [("A = B", "A - 50*B"), ("B = C", "B - C")], sizes={"C": 2})
    assert laws(system) == {"A": [-1, -2, 9]} and system.space.cuts.tolist() == [[-1, -2, 9]]


def test_a_placeholder_may_go_negative_and_what_nothing_makes_is_dropped(network):
    reactions = [("P > X", "5"), ("X > P", "X"), ("X Y > Y Y", "X*Y"), ("Y >", "Y")]
    system = network({"X": 1, "P": 1, "Y": 0}, reactions, noise="chemical")
    assert laws(system) == {"P": [-1, 2], "Y": [0, 0]} and system.space.upper.item() == math.inf


def test_a_total_of_zero_empties_its_species(network):
    reactions = [("P > X", "G"), ("X > P", "X"), ("X G = B", "X*G - B")]
    system = network({"P": 0, "X": 0, "G": 0, "B": 0}, reactions)
    assert laws(system) == {"P": [-1, 0], "G": [0, 0], "B": [0, 0]}


def test_variables_that_no_noise_reaches():
    equations, sigma = {"x": "u - x", "u": "2 - u"}, ["sqrt(x)", 0]
    assert laws(System.from_equations(equations, sigma=sigma, initial=1, walls="lower")) == {"u": [0, 2]}
    assert "No noise reaches u" in System.from_equations(equations, sigma=[1, 0]).notes[0]
    assert System.from_equations(equations | {"u": "1"}, sigma=sigma, initial=1, walls="lower").dim == 2


@pytest.mark.parametrize("settings", [{"walls": True}, {"sigma": [[1], [-1]]}])
def test_a_law_that_walls_or_sigma_already_handle_keeps_its_variables(settings):
    system = case("two_forms.xml", domain=(0, 100), **settings)
    assert system.names == ("A", "B") and "conserves A + B" in system.notes[0]
    assert case("free_between_walls.yaml", initial=0.5).dim == 1


def test_a_total_that_is_not_known():
    with pytest.raises(InputError, match=r"conserves a \+ b.*initial="):
        System.from_equations(EXCHANGE).check()
    with pytest.raises(InputError, match=r"noise conserve a \+ b.*initial="):
        System.from_equations(EXCHANGE, sigma=[["sqrt(a)"], ["-sqrt(a)"]])


@pytest.mark.parametrize(
    ("rates", "found"),
    [
        (("a*(b - 0.1) - 0.2*a", "0.3*a - b*a"), True),
        (("if(a > 1, b/(1 + a), 0) - a", "a + if(a > 1, -b/(a + 1), 0)"), True),
        (("b/a/b - a", "a - 1/a"), True),
        (("1e6*(b - a) - 1e-5*a", "1e6*(a - b)"), False),
        (("b - a", "a - b - if(a > 1e3, b, 0)"), False),
    ],
)
def test_laws_are_exact(rates, found):
    assert bool(System.from_equations(dict(zip("ab", rates, strict=True)), initial=2).eliminated) == found


def test_no_false_laws():
    assert case("gated_relaxation.yaml").dim == 2
    System(lambda x: np.stack([900 - x[:, 0], (abs(x[:, 0] - 900) < 1) * -x[:, 1]], 1), names=["x", "y"]).check()
    chain = yaml.safe_load((ROOT / "conf/system/linear.yaml").read_text())
    build_system(chain | {"dim": 300}).check()


def test_chemical_noise_minds_volumes_and_stoichiometry(network):
    system = network(
        {"A": 1, "B": 1}, [("> A", "7"), ("A A = B", "A^2 - 5*B"), ("B >", "B")], sizes={"A": 4}, noise="chemical"
    )
    steps, rates = np.array([[1 / 4, 0], [-2 / 4, 1], [2 / 4, -1], [0, -1]]), np.array([7, 9, 10, 2])
    np.testing.assert_allclose(system.drift([3, 2]), rates @ steps)
    np.testing.assert_allclose(diffusion(system, 3, 2), steps.T * rates @ steps / 2)
    assert system.noise.graph["columns"] == 4 and system.walls[:, 0].all() and "r1" in system.notes[1]
    assert diffusion(case("timed_event.xml", noise="chemical"), 30).item() == pytest.approx((50 + 30) / 2)


@pytest.mark.parametrize(
    ("scheme", "rate", "gross"),
    [
        ("A = B", "4*(A - B/2)/(1 + A + B)", 4 * (3 + 1) / 6),
        ("A = B", "2*A*(1 - B/(4*A))", 6 + 1),
        ("A > B", "2*A - B", 6 + 2),
        ("A = B", "2*A", 6),
        ("A = B", "(9 - B)*A - 2*B", 21 + 4),
        ("> B", "2*(9 - B)", 14),
        ("= B", "2*free", 14),
        ("= B", "2*(9 - B) - 3*B", 14 + 6),
        ("A = B", "A*(A - 1)", 6),
        ("A = B", "piecewise(2*A - B, A > 0, 0)", 6 + 2),
    ],
)
def test_a_rate_is_split_only_into_its_two_directions(network, scheme, rate, gross):
    reactions = [("> A", "5"), ("A >", "A"), ("B >", "B"), (scheme, rate)]
    system = network({"A": 1, "B": 1, "free": 0}, reactions, rules={"free": "9 - B"}, noise="chemical")
    assert 2 * diffusion(system, 3, 2)[1, 1] - 2 == pytest.approx(gross)


def test_a_rate_that_cannot_be_split_is_named(network):
    with pytest.raises(InputError, match="reaction r0: .*cannot be split"):
        network({"A": 1, "B": 2}, [("A = B", "ln(A/B)")], noise="chemical")


def test_wiener_terms(tmp_path):
    additive, growth = case("wiener_additive.ode"), case("wiener_multiplicative.ode")
    np.testing.assert_allclose(2 * additive.diffusion, [[0.16, 0.16], [0.16, 0.25]])
    assert additive.noise is None and additive.default_eps == growth.default_eps == 1
    assert growth.drift([2]).item() == -2 and 2 * diffusion(growth, 2).item() == pytest.approx(1)
    for plain in (case("wiener_multiplicative.ode", {"s": 0}), case("wiener_multiplicative.ode", sigma=1)):
        assert (plain.default_eps, plain.diffusion.item()) == (None, 1) and "wiener" in plain.notes[0]
    (tmp_path / "m.ode").write_text("w n\nx'=(n*x - 1)/(1 + x^2)")
    assert 2 * diffusion(System.from_file(tmp_path / "m.ode"), 2).item() == pytest.approx(0.16)
    (tmp_path / "m.ode").write_text("w n\nx'=tanh(n - x)")
    with pytest.raises(InputError, match="line 2: the noise n stands inside"):
        System.from_file(tmp_path / "m.ode")


def test_xpp_comments_folds_and_functions_of_time(tmp_path):
    system = case("percent_comments.ode")
    assert system.names == ("x", "y1", "y2") and system.drift([2, 1, 1]).tolist() == [-6, -1, -2]
    text = "% see [1..3] \\\nparm a=2 % strong\ns(t)=a*t\nPhi'=s-sin(2*pi*phi)\ny'=s(t-1)-y\n@ fold=phi, tor_per=1"
    (tmp_path / "m.ode").write_text(text)
    system = System.from_file(tmp_path / "m.ode", time=3)
    assert system.drift([0, 0]).tolist() == [6, 4] and system.space.upper.tolist() == [1, math.inf]
    assert system.about == {
        "source": "m.ode",
        "equations": {"Phi": "s - sin(2*pi*Phi)", "y": "s(t - 1) - y"},
        "functions": {"s(t)": "a*t"},
        "parameters": {"a": 2},
        "noise": "sigma = 1.",
    }


@pytest.mark.parametrize("text", ["-(x - 1)^2/(2*x)/3", "1 - (x - (2 - x))*-x", "(x^2)^3 - 2^-x + (x < 1) - -(1 + x)"])
def test_equations_are_written_out_as_they_are_read(text):
    system = System.from_equations({"x": text})
    assert System.from_equations(system.about["equations"]).drift([0.7]) == pytest.approx(system.drift([0.7]))


def test_settings_of_the_command_line(tmp_path):
    config = {"path": MODELS / "timed_event.xml", "noise": "chemical", "time": 5, "initial": {"X": 3}}
    assert build_system(config).drift([0]).item() == 20 and build_system(config).initial.item() > 3
    (tmp_path / "m.yaml").write_text("equations: {x: t - sin(x)}\ntime: 2\nperiodic: [x]\ndomain: [-pi, pi]")
    system = build_system({"path": tmp_path / "m.yaml"})
    assert system.drift([0]).item() == 2 and system.box.periodic.all()


def test_simulated_paths_have_the_gamma_law():
    system = System.from_equations({"x": "2 - x"}, sigma="sqrt(x)", walls="lower")
    data = system.simulate(eps=0.5, duration=8, step=4, paths=4000, start={"x": 7})
    x = data.states.view(4000, 3)
    assert data.names == ("x",) and (x[:, 0] == 7).all()
    assert (x[:, 2].mean().item(), x[:, 2].var().item()) == pytest.approx((2, 1), abs=0.07)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"eps": None}, "eps"),
        ({"step": 0}, "positive"),
        ({"step": 2}, "longer than the duration"),
        ({"step": 1e-12}, "limit"),
        ({"paths": 1.5}, "whole number"),
        ({"start": [1, 2]}, "one state"),
        ({"start": -1}, "behind a wall"),
    ],
)
def test_wrong_simulations(arguments, message):
    system = System.from_equations({"x": "-x"}, walls="lower")
    with pytest.raises(InputError, match=message):
        system.simulate(**{"eps": 0.1, "duration": 1, "step": 0.1} | arguments)
