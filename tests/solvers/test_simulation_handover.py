"""What is handed to the simulation-led route, and what it refuses: jumps, the edge of the data, and no density."""

from unittest.mock import Mock

import pytest
import torch
from places import ROOT

import invdist
from invdist import InputError, System
from invdist.checks import Verdict
from invdist.datamodules.trajectory import deterministic_trajectories, outlying_starts
from invdist.dynamics.fate import followed
from invdist.dynamics.jumps import jump_checks
from invdist.seeds import stream
from invdist.settings.data import DataSettings
from invdist.solvers.residual.route import Residual
from invdist.solvers.simulation import route as simulation_led
from invdist.solvers.simulation.long_run import long_run
from invdist.solvers.simulation.route import SimulationLed
from invdist.verdict.coverage import Coverage

EXAMPLES = ROOT / "examples"


class Reached(Exception):
    pass


@pytest.mark.parametrize(("name", "eps"), [("van_der_pol", 0.05), ("morris_lecar", 0.5)])
def test_a_stiff_cycle_is_handed_to_the_simulation_with_no_refusal(name, eps, monkeypatch):
    def reached(problem, *_):
        raise Reached(long_run(problem, 0.05, 0))

    monkeypatch.setattr(simulation_led, "long_run", reached)
    monkeypatch.setattr(Residual, "checks", None)  # The residual route must be left before its verdict.
    with pytest.raises(Reached) as handed:
        invdist.fit(System.from_file(EXAMPLES / f"{name}.yaml"), eps, route="network")
    assert handed.value.args[0].memory < 0.15 and not handed.value.args[0].lost


@pytest.mark.parametrize(("lowest", "walls", "passed"), [(-2, False, True), (0, False, False), (0, True, True)])
def test_the_edge_of_the_data_passes_only_where_it_is_out_of_reach_or_a_true_wall(lowest, walls, passed):
    """With reflection at the data's edge, dx = −x dt + sqrt(0.2) dW has a normal law, or half of one."""
    system = System.from_equations({"x": "-x"}, domain=(lowest, 2), walls=walls)
    coverage = Coverage(deterministic_trajectories(system, DataSettings(trajectories=200, pairs=20), 0), 0, None)
    fenced = coverage.with_walls_at_edge(system.box.widened(2))
    assert fenced.walls.all() and [fenced.lower, fenced.upper] == pytest.approx([lowest, 2], abs=0.1)
    x = 0.1**0.5 * torch.randn(2000, 1, generator=stream(0), dtype=torch.float64)
    assert coverage.edge_check(x if lowest else x.abs(), system.box).passed == passed


def test_further_trajectories_start_only_where_the_noise_leaves_the_domain():
    starts = outlying_starts(System.from_equations({"x": "-x"}, domain=(-0.5, 4)), 0.1, 50, 0)
    assert len(starts) == 50 and starts.max() < -0.5 and starts.min() < -4 * 0.1**0.5
    assert not len(outlying_starts(System.from_equations({"x": "-x"}, domain=(-4, 4)), 0.1, 50, 0))


JUMPS = [
    ("-x", "1 + heav(x - 1)", "noise"),
    ("-x + 0.15*heav(x - 0.6)", 1, "drift"),
    ("-x", "if(x < 0, 1, 1.1)", "noise"),
]


@pytest.mark.parametrize(("drift", "sigma", "part"), JUMPS)
def test_equations_that_jump_are_handed_to_the_simulation(drift, sigma, part, monkeypatch):
    def reached(problem, *_):
        raise Reached(problem.search.jumps[0].name)

    monkeypatch.setattr(simulation_led, "long_run", reached)
    monkeypatch.setattr(Residual, "fit", None)
    with pytest.raises(Reached, match=f"jump in the {part}"):
        invdist.fit(System.from_equations({"x": drift}, sigma=sigma, domain=(-2, 3)), 0.1, route="network")


def test_a_simulation_is_not_trusted_across_a_jump_of_the_noise():
    """Nor does a jump of the drift hide it."""
    sde = System.from_equations({"x": "heav(x) - x"}, sigma="1 + heav(x)", domain=(-2, 3)).sde(0.1)
    route = SimulationLed(Mock(coverage=None), Mock(), Mock())
    route.sampler = Mock(checks=lambda _: Verdict([]))
    assert route.checks(Mock(sde=sde)).failed == {"jump in the noise"}


def test_the_residual_is_not_trusted_across_a_jump():
    with pytest.warns(invdist.UntrustedWarning):
        land = invdist.fit(System.from_equations({"x": "-x"}, sigma="1 + heav(x)", domain=(-2, 3)), 0.1, iterations=1)
    assert land.route == "residual" and any(reason.startswith("Jump in the noise") for reason in land.verdict.reasons)


@pytest.mark.parametrize("drift", ["abs(x - y)", "tanh(1e4*x)", "1/(x - 0.3)", "sqrt(abs(x))", "(x + 0.1) - x - 0.1"])
def test_a_kink_a_pole_and_rounding_are_no_jumps(drift):
    assert not jump_checks(System.from_equations({"x": "-x", "y": drift}, domain=(-2, 3)).sde(0.1))


@pytest.mark.parametrize(
    ("equations", "settings", "message"),
    [
        ({"x": "-x", "y": "y^3"}, {"domain": (-2, 2)}, "y runs off to infinity"),
        ({"x": "-x", "y": "0.3 + exp(-x^2)/(1 + y^2)"}, {}, "y runs off to infinity"),
        ({"x": "v", "v": "-x"}, {}, "x spreads ever further"),
        (
            {"a": "1 - a", "b": "-a*b"},
            {"sigma": {"a": "sqrt(a)", "b": "sqrt(b)"}, "initial": [1, 1]},
            "b runs down to 0",
        ),
    ],
)
def test_a_system_with_no_density_is_told_which_variable_is_at_fault(equations, settings, message):
    with pytest.raises(InputError, match=message):
        invdist.fit(System.from_equations(equations, **settings), eps=0.1)


def test_a_path_that_returns_from_afar_is_no_escape():
    """From c = 8, m passes 1e14 before it falls back to a cycle."""
    sde = System.from_equations({"m": "3.5*c + c*m^2 - 10*m/(m + 1)", "c": "1.2 - m"}, walls="lower").sde(0.01)
    end, escaped = followed(sde, torch.tensor([8.0, 8.0], dtype=torch.float64))
    assert not escaped and end.max() < 4


@pytest.mark.parametrize("options", [{"solver": "paper"}, {"mode": "trajectory"}, {"mode": "quasipotential"}])
def test_a_method_that_would_take_the_noise_for_constant_refuses(options):
    system = System.from_equations({"x": "1 - x"}, sigma={"x": "sqrt(x)"}, domain=(0, 4), walls="lower")
    with pytest.raises(InputError, match="does not support noise that depends on the state. Use solver=fast"):
        invdist.fit(system, eps=0.1, **options)
