"""A time through a shallow third well agrees with its quadrature, though the rates alone make it too short."""

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape

import invdist
from conformance.line import Line
from invdist import System
from invdist.landscape.sensitivity import rates, simulated
from invdist.landscape.solution import Trait
from invdist.markov import chain
from invdist.passage.third_wells import core_shares, memory_errors


def three_wells(c, eps, **others):
    system = System.from_equations({"x": "-x*(x^2 - c^2)*(x^2 - 1) + 0.002", **others}, {"c": c}, domain=(-1.6, 1.6))
    return system, Line((-1.0, -c, 0.0, c, 1.0), 1.0, 1.0, -0.002, eps)


@pytest.mark.parametrize(("c", "eps", "others"), [(0.3, 0.01, {"y": "-y"}), (0.45, 0.004, {})])
def test_a_mesh_solves_for_the_time_and_its_slope(c, eps, others, tmp_path):
    system, line = three_wells(c, eps, **others)
    land = invdist.fit(system, eps)
    right, left, _ = range(3)
    times, exact = land.passage_time(left, right), line.time(-1, 1)
    assert abs(times.value - exact) < 3 * times.error < 0.01 * exact
    assert land.passage_time(right, left).value == pytest.approx(line.time(1, -1), rel=0.003)
    assert chain.mean_times(land._kinetics("auto").rates[0])[left, right] < 0.97 * exact
    raised, lowered = (three_wells(c * np.exp(step), eps)[1].time(-1, 1) for step in (1e-3, -1e-3))
    slope = land.sensitivity("passage_time", left, right, parameters=["c"])["c"]
    assert slope.value == pytest.approx(np.log(raised / lowered) / 2e-3, abs=0.01)
    land.save(tmp_path / "land.npz")
    assert invdist.load(tmp_path / "land.npz").passage_time(left, right) == times


def test_a_simulated_time_and_its_slope_have_the_memory_in_their_errors(monkeypatch):
    def potential(x, y):
        return x**6 / 6 - 1.16 * x**4 / 4 + 0.08 * x**2 - 0.002 * x + y**2 / 2

    system, line = three_wells(0.4, 0.007, y="-y")
    centres = [[x, 0] for x in np.linspace(-1.1, 1.1, 15)]
    land = exact_landscape(system, line.eps, potential, centres, 0.15, definition=system.definition)
    ends = land.basins([[-1, 0], [1, 0]]).tolist()
    value, error = land.passage_time(*ends)
    assert abs(value - line.time(-1, 1)) < 1.5 * error < 0.6 * value
    monkeypatch.setattr(rates, "SLOPES_BUDGET", 4e9)
    raised, lowered = (three_wells(0.4 * np.exp(step), line.eps)[1].time(-1, 1) for step in (1e-3, -1e-3))
    value, error = land.sensitivity("passage_time", *ends, parameters=["c"])["c"]
    assert abs(value - np.log(raised / lowered) / 2e-3) < 2 * error < abs(value)
    monkeypatch.setattr(simulated, "FORGETFUL", np.inf)
    assert land.sensitivity("passage_time", *ends, parameters=["c"])["c"].error < 0.9 * error


def test_frequent_passages_are_counted_through_a_third_well(monkeypatch):
    def potential(x):
        return x**6 / 6 - 1.25 * x**4 / 4 + x**2 / 8 - 0.002 * x

    system, line = three_wells(0.5, 0.012)
    land = exact_landscape(system, line.eps, potential, np.linspace(-1.1, 1.1, 15), 0.15, traits=Trait.ROUGH_GRADIENT)
    monkeypatch.setattr("invdist.landscape.passages.counts_between", None)
    left, middle, right = land.basins([[-1], [0], [1]]).tolist()
    times, ends = land.passage_times(), [line.core(well) for well in range(3)]
    for pair, (start, end) in {
        (left, right): (ends[0][1], ends[2][0]),
        (middle, left): (ends[1][0], ends[0][1]),
    }.items():
        assert abs(times.value[pair] - line.time(start, end)) < 3 * times.error[pair] < 0.12 * times.value[pair]


def test_only_a_well_on_the_way_counts():
    """Well 1 joins 0 and 2, and well 3 is a dead end beside 0."""
    joined = torch.tensor([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]]).bool()
    barriers = torch.tensor([[30.0], [1], [30], [1]]).double().where(joined, torch.inf)
    shows = memory_errors((-barriers).exp(), core_shares(barriers, 1)) > 1e-6
    assert shows.nonzero().tolist() == [[0, 2], [2, 0], [2, 3], [3, 2]]
