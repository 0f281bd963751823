"""The compiled flow against exact paths, and what the search makes of strange attractors and of poles."""

import math
from dataclasses import replace

import pytest
import torch

from conformance.sbml import network_in
from invdist import System
from invdist.dynamics.portrait import find_phase_portrait
from invdist.seeds import stream
from invdist.simulation.flow import Flow
from invdist.solvers.inputs import from_equations


def test_compiled_steps_follow_a_spiral_a_wall_and_an_angle():
    system = System.from_equations(
        {"x": "-x/5 - y", "y": "x - y/5", "z": "-1", "a": "2"},
        domain=[(-2, 2), (-2, 2), (0, 2), (0, math.tau)],
        walls={"z": "lower"},
        periodic=["a"],
    )
    flow, x = Flow.of(system.sde(1.0)), system.box.uniform(70, stream(0))
    paths, times = flow.trace(x, 100, 1e-7)
    exact = torch.complex(x[:, 0], x[:, 1])[:, None] * (times * (-0.2 + 1j)).exp()
    assert flow.graph and times[:, -1].min() > 1
    assert (torch.complex(paths[..., 0], paths[..., 1]) - exact).abs().max() < 1e-4
    assert (paths[..., 2] - (x[:, 2:3] - times).clamp(min=0)).abs().max() < 0.02
    assert torch.allclose(paths[..., 3], x[:, 3:] + 2 * times)
    assert torch.equal(flow.advance(x, 100, 1e-7), paths[:, -1])


def test_compiled_steps_slide_along_a_slanted_wall_to_its_nearest_point():
    sde = System.from_equations({"x": "2 - x", "y": "1 - y", "z": "-z"}, domain=(-3, 3)).sde(1.0)
    box = replace(sde.region, cuts=torch.tensor([[-1.0, -1, 0, 1]], dtype=torch.float64))
    ends = Flow.of(sde, box).advance(box.clamp(box.uniform(9, stream(0))), 300)
    assert (ends - torch.tensor([1, 0, 0])).abs().max() < 1e-3


def test_a_strange_attractor_is_known_for_one_and_has_both_of_its_wings():
    lorenz = System.from_equations(
        {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8*z/3"}, domain=[(-25, 25), (-30, 30), (0, 50)]
    )
    portrait = find_phase_portrait(lorenz.sde(1.0), lorenz.box.uniform(200, stream(0)))
    (found,) = [attractor for attractor in portrait.attractors if attractor.is_strange]
    assert found.orbit[:, 0].min() < -10 and found.orbit[:, 0].max() > 10


def test_a_rest_point_behind_the_pole_of_a_rate_law_is_left_out(tmp_path):
    """The root at 1.0125 lies beyond the pole at 1.01, which no path crosses."""
    reactions = [("> M", "0.2*(1 - M)/(1.01 - M)"), ("M >", "M/(0.01 + M)"), ("> A", "1"), ("A >", "A")]
    system = network_in(tmp_path, {"M": 0.5, "A": 1}, reactions, noise="chemical", domain=(0, 1.2))
    (found,) = from_equations(system, system.box, "known", 1e-4, 0).search.portrait.attractors
    assert float(found.orbit[0, 0]) == pytest.approx(0.002469, rel=1e-3)


@pytest.mark.parametrize(("growth", "radii"), [("-100*(s - 1)*(s - 1.105)*(s - 1.21)", [1, 1.1]), ("(1 - s)/15", [1])])
def test_two_close_cycles_are_told_apart_from_a_slow_spiral(growth, radii):
    rings = System.from_equations(
        {"x": "g*x - 3*y", "y": "g*y + 3*x"}, functions={"s": "x^2 + y^2", "g": growth}, domain=(-1.5, 1.5)
    )
    portrait = find_phase_portrait(rings.sde(1.0), rings.box.uniform(200, stream(0)))
    found = sorted(float(attractor.orbit.norm(dim=1).mean()) for attractor in portrait.attractors)
    assert found == pytest.approx(radii, abs=0.03)


def test_a_slow_saddle_beside_fast_variables_is_found_and_is_no_attractor():
    system = System.from_equations({"x": "1e-4*(y - x^3)", "y": "x - y", "z": "y - z"}, domain=(-2, 2))
    portrait = find_phase_portrait(system.sde(0.01), system.box.uniform(256, stream(0)))
    assert [attractor.kind for attractor in portrait.attractors] == ["point", "point"]
    assert len(portrait.saddles) == 1 and portrait.saddles[0].position.abs().max() < 1e-3
