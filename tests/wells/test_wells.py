"""Wells and barriers are those of V, whatever the drift's fixed points are."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from exact_landscapes import exact_landscape
from places import SAVED

import invdist
from invdist import System
from invdist.checks import Verdict
from invdist.wells.topography import Basins


def positions(wells):
    return np.array(sorted(well.position.tolist() for well in wells))


def test_noise_makes_wells_that_the_drift_lacks():
    """For dx = −x dt + sqrt(2ε(1 + 4 exp(−x²))) dW, p ∝ exp(∫ f/εD)/D: two peaks, where x = −ε D'."""
    system = System.from_equations({"x": "-x"}, sigma={"x": "sqrt(1 + 4*exp(-x^2))"}, domain=(-8, 8))

    def diffusion(x):
        return 1 + 4 * (-(x**2)).exp()

    def potential(x):
        return x**2 / 2 + 1.5 * diffusion(x).log()

    land = exact_landscape(system, 1.0, potential, [0], 2)
    np.testing.assert_allclose(positions(land.wells()), [[-(math.log(8) ** 0.5)], [math.log(8) ** 0.5]], atol=1e-6)
    assert land.barriers()[0].height == pytest.approx(1.5 * math.log(5) - math.log(12) / 2 - math.log(1.5))
    assert [well.probability for well in land.wells()] == pytest.approx([0.5, 0.5], abs=0.005)
    np.testing.assert_allclose(positions(land.attractors()), [[0]], atol=1e-9)


def test_a_rare_well_on_a_wall():
    def potential(x, y):
        return x**2 / 2 - x**3 / 3 + y**2 / 2

    system = System.from_equations({"x": "x^2 - x", "y": "-y"}, domain=[(-1, 1.2), (-1, 1)], walls=True)
    land = exact_landscape(system, 0.008, potential, [[0, 0], [1.2, 0]], 0.1)
    deep, rare = (
        scipy.integrate.quad(lambda x: np.exp(-potential(x, 0) / 0.008), *ends)[0] for ends in ((-1, 1), (1, 1.2))
    )
    np.testing.assert_allclose([well.position for well in land.wells()], [[0, 0], [1.2, 0]], atol=1e-6)
    assert land.wells()[1].probability == pytest.approx(rare / deep, rel=0.02)
    assert rare / deep < 1e-8
    assert [b.height for b in land.barriers()] == pytest.approx([1 / 6, 1 / 6 - potential(1.2, 0)])


def test_two_wells_on_a_circle_have_a_pass_each_way_round():
    system = System.from_equations({"x": "-2*sin(2*x) - sin(x)/2"}, domain=(0, 2 * math.pi), periodic=["x"])
    land = exact_landscape(system, 0.3, lambda x: -(2 * x).cos() - x.cos() / 2, [0, 3, 6], 1)
    np.testing.assert_allclose(np.cos([well.position[0] for well in land.wells()]), [1, -1], atol=1e-9)
    passes = sorted(b.position[0] for b in land.barriers() if b.source == 0)
    assert passes == pytest.approx([math.acos(-1 / 8), 2 * math.pi - math.acos(-1 / 8)])


def test_a_cycle_is_one_well_however_deep_its_dips():
    functions = {"s": "1 - x^2 - y^2"}
    system = System.from_equations({"x": "s*x - y", "y": "s*y + x"}, {}, functions, domain=(-2, 2))
    land = exact_landscape(system, 0.02, lambda x, y: (x**2 + y**2 - 1) ** 2 / 4 + 0.06 * x**2 + 0.01 * y, [0, 0], 1)
    assert [well.kind for well in land.wells()] == ["cycle"]
    assert land.wells()[0].position[1] < -0.9
    assert land.barriers() == []


def test_a_cycle_is_one_well_though_a_rest_point_lies_in_its_deepest_dip():
    """FitzHugh and Nagumo's neuron where it can rest or spike. The noise blurs the two, and the plateau is no well."""
    equations = {"v": "v - v^3/3 - w + 0.33", "w": "0.08*(v + 0.7 - 0.8*w)"}
    land = invdist.fit(System.from_equations(equations, sigma=[1, 0.1]), 0.005)
    assert sorted(attractor.kind for attractor in land.attractors()) == ["cycle", "point"]
    assert [well.kind for well in land.wells()] == ["cycle"]


def test_the_wiggles_of_a_learned_potential_are_not_wells():
    def potential(x, y):
        return (x**2 - 1) ** 2 / 4 + y**2 / 2 + 0.008 * (25 * x).sin() * (25 * y).cos()

    system = System.from_equations({"x": "x - x^3", "y": "-y"}, domain=(-2, 2))
    land = exact_landscape(system, 0.04, potential, [[-1, 0], [1, 0]], 0.3, route="simulation")
    np.testing.assert_allclose(positions(land.wells()), [[-1, 0], [1, 0]], atol=0.15)
    assert land.barriers()[0].height == pytest.approx(0.25, abs=0.02)


def test_four_wells_in_fifty_dimensions():
    def slope(x):
        return torch.cat([x[:, :2] ** 3 - x[:, :2], x[:, 2:]], 1)

    def potential(*x):
        x = torch.stack(x, 1)
        return (x[:, :2] ** 2 - 1).square().sum(1) / 4 + x[:, 2:].square().sum(1) / 2

    corners = [[a, b] + [0] * 48 for a in (-1, 1) for b in (-1, 1)]
    land = exact_landscape(System(lambda x: -slope(x), domain=[(-2, 2)] * 50), 0.02, potential, corners, 0.14)
    assert [well.probability for well in land.wells()] == pytest.approx([0.25] * 4, abs=0.03)
    assert [b.height for b in land.barriers()] == pytest.approx([0.25] * 8)


def test_the_wells_of_format_1_are_its_attractors():
    land = invdist.load(SAVED / "format1_known.npz")
    assert positions(land.attractors()) == positions(land.wells())
    assert land.drift_saddles().shape == (0, 1)


def test_a_well_gets_a_pass_even_if_the_descents_from_it_stall(monkeypatch):
    descend = Basins.__call__
    monkeypatch.setattr(Basins, "__call__", lambda self, x: descend(self, x) * (self.rims is not None))
    system = invdist.System.from_equations({"x": "x - x^3 - 0.1"}, domain=(-2.5, 2.5))
    land = exact_landscape(system, 0.05, lambda x: (x**2 - 1) ** 2 / 4 + x / 10, [-1, 1], 0.2)
    assert [barrier.height for barrier in land.barriers()] == pytest.approx([0.3574, 0.1577], abs=2e-3)


def test_a_heavy_tail_neither_merges_nor_moves_the_wells():
    land = invdist.fit(System.from_equations({"x": "-0.4*x/(1 + x^2) + 3*x*exp(-x^2)"}), 0.1)
    assert sorted(well.position[0] for well in land.wells()) == pytest.approx([-1.877, 1.877], abs=1e-3)
    (well,) = invdist.fit(System.from_equations({"x": "-0.15*x/(1 + x^2)"}), 0.1).wells()
    assert well.position == pytest.approx(0, abs=1e-3)


def test_a_high_dip_within_the_error_of_v_is_no_well():
    """The drift has no such dip, so the residual shows it. It must join the well beside it, and not the next."""

    def potential(x):
        return (x**2 - 1) ** 2 / 4 - 0.1 * torch.exp(-(((x - 1.5) / 0.037) ** 2))

    system = System.from_equations({"x": "x - x^3"}, domain=(-2.5, 2.5))
    land = exact_landscape(system, 0.04, potential, [-1, 0, 1, 1.5], 0.2, verdict=Verdict([], 20))
    assert len(land.wells()) == len(land.barriers()) == 2


def test_a_tail_over_twenty_orders_of_magnitude_leaves_the_well_and_its_times_in_place():
    land = invdist.fit(System.from_equations({"x": "-x/(1 + x^2)"}), 0.8)
    assert land.wells()[0].position == pytest.approx(0, abs=1e-3)
    law = scipy.stats.t(0.25, scale=2)
    time = land.passage_time(0, "x > 2")
    assert abs(time.value - scipy.integrate.quad(lambda x: law.cdf(x) / law.pdf(x) / 0.8, 0, 2)[0]) < 3 * time.error < 1


def test_a_wall_on_which_p_is_infinite_holds_one_well():
    system = System.from_equations({"x": "0.7 - x", "y": "-y"}, sigma={"x": "sqrt(x)", "y": 1}, walls={"x": "lower"})
    assert len(invdist.fit(system, 1.0).wells()) == 1


def test_basins_take_states_as_every_other_query_does():
    land = invdist.fit(System.from_equations({"x": "x - x^3 - 0.1", "y": "-y"}), 0.1)
    assert land.basins([[-1, 0], [1, 0], [math.nan, 0]]).tolist() == [0, 1, -1]
    assert land.basins(torch.tensor([1.0, 0.0])).tolist() == 1
    for states in ("x", [[0, 1], [1]], torch.zeros(2, 3)):
        with pytest.raises(invdist.InputError, match="States must"):
            land.basins(states)
