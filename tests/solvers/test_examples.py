"""Short fits of the paper's three examples, against their references."""

import pytest

import invdist
from invdist.reference.catalogue import references
from invdist.reference.grid import grid_reference
from invdist.settings.data import DataSettings
from invdist.settings.files import built_in
from invdist.settings.recipe import PaperSettings
from invdist.solvers.paper import train_paper
from invdist.solvers.supervision import Session
from invdist.systems.configs import build_system

pytestmark = pytest.mark.filterwarnings("ignore::invdist.UntrustedWarning")
SHORT = {"width": 10, "iterations": 12, "points": 400, "retries": 0}


def test_example_1_beats_the_published_error():
    system = build_system(built_in("system", "example1"))
    land = invdist.fit(system, 0.2, **SHORT)
    assert grid_reference(system, 0.2).score(land.potential)[0] < 0.0073


def test_example_2_takes_shape_in_a_short_recipe():
    config = built_in("system", "example2")
    system, short = build_system(config), {"steps": 1000, "batch_size": 500, "width": 30, "learning_rate": 0.015}
    potential, _ = train_paper(
        "known",
        system,
        box=system.box,
        diffusion=system.diffusion,
        eps=0.3,
        settings=PaperSettings(**config["paper"]["solver"] | short),
        data=DataSettings(**config["paper"]["data"] | {"uniform_points": 500, "sde_points": 2000}),
        seed=0,
        session=Session(),
    )
    # A flat V scores 1, and the whole recipe, with some hundreds of times the work, about 0.14.
    assert grid_reference(system, 0.3).score(potential)[0] < 0.45


def test_example_3_in_four_variables():
    config = built_in("system", "example3") | {"dim": 4}
    system = build_system(config)
    land = invdist.fit(system, 0.1, **SHORT)
    assert references(config, system, 0.1)["converged"].score(land.potential)[0] < 1e-3
