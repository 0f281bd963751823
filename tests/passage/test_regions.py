"""Times to regions that are thin, oblique, small or in several parts, on a mesh and in simulation."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.special import erfcx

import invdist
from invdist import System, UntrustedWarning
from invdist.passage import from_wells
from invdist.passage.escapes import AUDIT, Escapes
from invdist.passage.flat_fronts import flat_front
from invdist.passage.regions import Region
from invdist.seeds import stream

EPS = 0.1
BOWL = System.from_equations({"x": "-k*x", "y": "-y"}, {"k": 1, "b": -0.7})


def time_to(level, eps=EPS, k=1):
    """Siegert's time of an Ornstein–Uhlenbeck process, from its mean."""
    return math.sqrt(math.pi) / k * quad(lambda z: erfcx(-z), 0, level * math.sqrt(k / 2 / eps))[0]


@pytest.fixture(scope="module")
def bowl():
    return invdist.fit(BOWL, EPS)


@pytest.mark.parametrize(
    ("condition", "level"),
    [
        ("(x > 0.6 and x < 0.62) or x > 1.5", 0.6),
        ("x > 1 and x < 1.05", 1),
        ("abs((x + y)/sqrt(2) - 1.01) < 0.01", 1),
        ("abs(0.6*x - 0.8*y - 0.9) < 1e-7", 0.9),
        ("x < b", 0.7),
    ],
)
def test_no_path_passes_a_strip(bowl, condition, level):
    time = bowl.passage_time(0, condition)
    assert abs(time.value - time_to(level)) < 3 * time.error < 0.02 * time.value


def test_the_time_to_a_small_disc_follows_its_capacity(bowl):
    """Halving the radius adds log 2 / (2πεp) to the time, whatever the rest of the landscape is."""
    wide, narrow = (bowl.passage_time(0, f"(x - 0.5)^2 + y^2 < {radius}^2 or x > 2") for radius in (0.008, 0.004))
    assert narrow.value - wide.value == pytest.approx(math.log(2) * math.exp(0.5**2 / 2 / EPS), rel=0.03)


@pytest.mark.parametrize("region", ["abs((x + y)/sqrt(2) - 1.001) < 0.001", lambda x: np.abs(x[:, 0] - 1.02) < 0.02])
def test_a_simulated_path_does_not_step_over_a_strip(bowl, region, monkeypatch):
    monkeypatch.setattr(from_wells, "PRECISION", 0.06)
    time = bowl.passage_time(0, region, method="splitting")
    assert abs(time.value - time_to(1)) < 3 * time.error < 0.25 * time.value


def test_a_simulated_path_touches_a_half_space_between_two_looks(bowl, monkeypatch):
    monkeypatch.setattr(from_wells, "PRECISION", 0.06)
    time = bowl.passage_time(0, "x + y > sqrt(2)", method="splitting")
    assert abs(time.value - time_to(1)) < 3 * time.error < 0.25 * time.value


def test_a_function_that_is_too_thin_to_follow_is_marked(bowl, monkeypatch):
    monkeypatch.setattr(from_wells, "RATES_BUDGET", 1e8)
    monkeypatch.setattr("invdist.passage.watching.MOST_LOOKS", 2)
    with pytest.warns(UntrustedWarning, match="too thin.*as text"):
        bowl.passage_time(0, lambda x: np.abs(x[:, 0] - 0.6) < 1e-3, method="splitting")


def test_a_region_that_has_been_read_serves_as_its_condition_does(bowl):
    assert bowl.passage_time(0, bowl.region("x > 0.6")) == bowl.passage_time(0, "x > 0.6")


def test_a_time_to_a_region_has_slopes_and_a_parameter_may_move_it(bowl):
    found = bowl.sensitivity("passage_time", 0, "x < b")
    for name, changed in [("b", {"level": 0.7 * 1.0001}), ("k", {"k": 1.0001}), ("eps", {"eps": EPS * 1.0001})]:
        exact = math.log(time_to(**{"level": 0.7} | changed) / time_to(0.7)) / 1e-4
        assert abs(found[name].value - exact) < 3 * found[name].error < 0.1, name


@pytest.mark.parametrize("part", ["x == 1", "exp(-((x - 1)/1e-5)^2) > 0.5", "1/(x - 1) > 1e4", "floor(x) >= 1"])
def test_a_part_counts_however_it_is_written(part):
    land = invdist.fit(System.from_equations({"x": "-x"}, domain=(-2, 2)), EPS)
    assert land.passage_time(0, f"{part} or x > 1.3").value == pytest.approx(time_to(1), rel=1e-3)


def test_a_part_that_was_not_found_is_marked(bowl):
    with pytest.warns(UntrustedWarning, match="A part of the condition holds at no state"):
        bowl.passage_time(0, "x > 1 or (y > 1 and y < 0.5)")


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_wall_itself_can_be_the_region(method):
    time = invdist.fit(System.from_equations({"x": "1 - x"}, walls="lower"), EPS).passage_time(
        0, "x <= 0", method=method
    )
    assert abs(time.value - time_to(1)) < 2.5 * time.error < 0.12 * time.value


def front_of(holds):
    """The plane that is found from (1, 0, 0), for a well at the origin."""
    sde, axes = System.from_equations({"x": "-x", "y": "-y", "z": "-z"}).sde(EPS), torch.eye(3, dtype=torch.float64)
    return flat_front(Region(lambda x: holds(*x.T)), sde, axes[0], axes[0], 0.3 * axes.sum(0), 0 * axes[:1])


@pytest.mark.parametrize("holds", [lambda x, y, z: x + y / 2 > 1, lambda x, y, z: (x + y / 2 - 1.05).abs() < 0.05])
def test_a_half_space_and_a_slab_have_a_flat_front(holds):
    plane = front_of(holds)
    assert (plane / plane[0]).tolist() == pytest.approx([1, 0.5, 0, -1], abs=1e-9)


@pytest.mark.parametrize(
    "holds",
    [
        lambda x, y, z: x > 1 + 1e-3 * y**2,
        lambda x, y, z: (x > 1) & ((y - 0.5) ** 2 + z**2 > 0.2**2),
        lambda x, y, z: (x > 1) | ((x - 0.3) ** 2 + (y - 0.7) ** 2 + z**2 < 0.3**2),
        lambda x, y, z: (x > 1) | (y > 3),
    ],
    ids=["bent", "with a hole", "behind a ball", "with a far corner"],
)
def test_a_region_that_is_flat_only_nearby_has_none(holds):
    assert front_of(holds) is None


def test_a_touch_far_from_every_known_way_in_has_all_paths_watched(bowl):
    """The ways in are those of x > 1, but the region that is watched has a second part."""
    inside = torch.tensor([[1.5, 0.0]], dtype=torch.float64)
    sets, watch = from_wells.sets_with_region(BOWL.sde(EPS), bowl.wells(), [], bowl.region("x > 1"), inside)
    watch = replace(watch, region=bowl.region("x > 1 or x < -0.5"), plane=None)
    escapes, close = Escapes(sets, 0, watch, False, False, stream(0)), inside.new_tensor([[-0.49, 0]]).expand(400, 2)
    shares = [float(escapes.touched(close, close[None], 0.01).double().mean()) for _ in range(3 * AUDIT)]
    assert shares[0] == 0 and np.mean(shares[AUDIT:]) == pytest.approx(math.exp(-(0.01**2) / EPS / 0.01), abs=0.05)
