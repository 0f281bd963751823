"""The likeliest path follows the dynamics in the direction asked."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import invdist
from invdist import System
from invdist.dynamics.jumps import saddle_at_jump
from invdist.errors import UntrustedWarning
from invdist.landscape.solution import Trait


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_both_ways_round_a_driven_circle_go_with_the_drive(ends):
    """V is about as high at the two saddles, and says nothing of the way that a walker takes."""
    system = System.from_equations({"a": "0.3 - sin(2*a) + 0.1*cos(a)", "y": "-y"}, periodic=["a"])
    path = invdist.fit(system, 0.08).transition_path(*ends)
    assert np.ptp(angles := np.unwrap(path[:, 0])) == pytest.approx(angles[-1] - angles[0], abs=0.01)
    assert angles[-1] - angles[0] == pytest.approx(np.pi, abs=0.2)


def test_a_ring_that_is_driven_hard_has_both_saddles_and_mirrored_paths():
    equations = {"x": "4*x*(1 - x^2 - y^2) - y*(0.3 - 2*x*y)", "y": "4*y*(1 - x^2 - y^2) + x*(0.3 - 2*x*y)"}
    land = invdist.fit(System.from_equations(equations), 0.05)
    assert len(land.barriers()) == 4
    assert land.transition_path(0, 1).mean(0) == pytest.approx(-land.transition_path(1, 0).mean(0), abs=0.05)


@pytest.mark.parametrize(("alpha", "furthest"), [(3, 0), (6, 0.292)])
def test_the_path_leaves_an_axis_of_symmetry_where_that_is_cheaper(alpha, furthest):
    """Maier and Stein's threshold is α = 4. The value is that of the least geometric action over 20 sines."""
    turned = {"x": "(u + v)/sqrt(2)", "y": "(u - v)/sqrt(2)", "f": f"x - x^3 - {alpha}*x*y^2", "g": "-(1 + x^2)*y"}
    land = invdist.fit(System.from_equations({"u": "(f + g)/sqrt(2)", "v": "(f - g)/sqrt(2)"}, functions=turned), 0.02)
    assert np.abs(np.diff(land.transition_path(0, 1))).max() / 2**0.5 == pytest.approx(furthest, abs=0.02)


@pytest.mark.parametrize("dim", [2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_pass_on_a_curved_threshold_is_where_its_two_sides_balance(dim, seed):
    """Both sides pull along the line through their own bottoms, which meets the threshold at the origin alone."""
    generator = torch.Generator().manual_seed(seed)
    bottom, off, *rows = torch.randn(dim + 2, dim, generator=generator, dtype=torch.float64) / dim**0.5
    bottom[0], pull = 1, torch.eye(dim) + (torch.stack(rows) - torch.stack(rows).T) / 2

    def drift(x):
        side = x[:, :1] + 0.3 * (x - x[:, :1] * bottom).square().sum(1, keepdim=True) > 0
        return (torch.where(side, bottom, -0.4 * bottom) - x) @ pull

    found = saddle_at_jump(drift, 0.07 * off, 1.4 * bottom / 8, torch.full_like(off, 0.2))
    assert found.norm() < 2e-3
    assert saddle_at_jump(lambda x: -x, off, bottom / 8, torch.ones_like(off)) is off


def test_a_path_crosses_a_threshold_at_its_pass_though_a_rough_landscape_misplaces_that():
    equations = {"x": "2*heav(x) - 1 - x + 0.5*y", "y": "-y - 0.5*(x + 1 - 2*heav(x))"}
    land = invdist.fit(System.from_equations(equations), 0.1)
    misplaced = [replace(barrier, position=np.add(barrier.position, [0.05, 0.2])) for barrier in land.barriers()]
    path = replace(land, _barriers=misplaced, traits=Trait.ROUGH_GRADIENT).transition_path(0, 1)
    assert np.linalg.norm(path, axis=1).min() < 1e-3


@pytest.mark.parametrize(("wells", "turns"), [(2, [1, 1]), (3, [1, 2])])
def test_a_driven_angle_alone_goes_with_its_drive(wells, turns):
    land = invdist.fit(System.from_equations({"a": f"0.3 - sin({wells}*a)"}, periodic=["a"]), 0.05)
    moves = [np.diff(np.unwrap(land.transition_path(*ends)[:, 0])).sum() for ends in ((0, 1), (1, 0))]
    assert sorted(moves) == pytest.approx(2 * np.pi / wells * np.array(turns), abs=0.01)


@pytest.mark.parametrize(
    ("equations", "start", "crossing"),
    [
        ({"x": "sign(x) - x + y", "y": "-y"}, 1, [0, -1 / 3]),
        ({"x": "sign(x + y - 0.3) - x", "y": "-3*y"}, 1, [0.475, -0.175]),
        ({"x": "sign(x + y - 0.3) - x", "y": "-3*y"}, -1, [-0.025, 0.325]),
    ],
)
def test_a_threshold_is_crossed_where_the_wells_own_quadratic_is_least(equations, start, crossing):
    land = invdist.fit(System.from_equations(equations, domain=(-3, 3)), 0.05)
    source = int(land.basins([start, 0]))
    assert np.linalg.norm(land.transition_path(source, 1 - source) - crossing, axis=1).min() < 0.01


def test_a_path_that_climbs_again_beyond_a_threshold_warns():
    land = invdist.fit(
        System.from_equations({"x": "heav(0.5 - y) - x", "y": "heav(0.4 - x) - y"}, domain=(-1, 2)), 0.03
    )
    with pytest.warns(UntrustedWarning, match="climbs again"):
        land.transition_path(0, 1)


def test_a_choice_of_routes_by_the_barriers_alone_warns():
    pendulum = System.from_equations({"a": "v", "v": "0.2 - sin(2*a) - v"}, sigma={"a": 0, "v": 1}, periodic=["a"])
    with pytest.warns(UntrustedWarning, match="chose among the saddles"):
        invdist.fit(pendulum, 0.2).transition_path(0, 1)
