"""The likeliest path follows the dynamics in the direction asked."""

import numpy as np
import pytest

import invdist
from invdist import System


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
