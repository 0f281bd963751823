"""Means whose plain quadrature, or whose V, would be wrong with a narrow error bar."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_landscapes import exact_landscape
from scipy.stats import norm

import invdist
from invdist import System
from invdist.landscape.solution import Trait
from invdist.seeds import stream


def test_a_spike_between_the_nodes_is_not_zero():
    land = invdist.fit(System.from_equations({"x": "0.3 - x"}), 0.1)
    found = land.expectation(lambda x: np.abs(x[:, 0] - 0.7) < 1e-5)
    assert abs(found.value - 2e-5 * norm.pdf(0.7, 0.3, 0.1**0.5)) < 3 * found.error < 1e-4


def test_a_jump_of_the_noise_on_a_line_is_solved_for():
    land = invdist.fit(System.from_equations({"x": "-x"}, sigma="1 + 2*heav(x - 0.2)"), 0.1)
    below, above = norm.cdf(0.2 / 0.1**0.5), np.exp(-0.2 + 0.04 / 1.8) / 3 * norm.sf(0.2 / 0.9**0.5)
    assert land.route == "mesh" and land.verdict.trusted
    assert land.expectation(lambda x: x[:, 0] > 0.2).value == pytest.approx(above / (below + above), abs=1e-5)


def test_a_second_simulation_widens_the_error_of_a_learned_potential_that_is_off():
    system, states = System.from_equations({"x": "-x"}), 0.1**0.5 * torch.randn(20_000, 1, generator=stream(0))
    land = exact_landscape(system, 0.1, lambda x: (x - 0.03) ** 2 / 2, [0], 0.4, traits=Trait.ROUGH_GRADIENT)
    alone, checked = (replace(land, validation_states=s).expectation(lambda x: x[:, 0]) for s in (None, states))
    assert 3 * checked.error > abs(checked.value) > 6 * alone.error


def test_a_line_produces_no_entropy_though_p_is_infinite_on_its_wall():
    land = invdist.fit(System.from_equations({"x": "0.2 - x"}, sigma="sqrt(x)", walls="lower"), 1.0)
    assert land.entropy_production().value == 0


@pytest.mark.parametrize(("function", "remedy"), [("x^2", "lambda x"), (lambda x: "a", "array of numbers")])
def test_a_mean_of_no_numbers_is_refused_with_the_form_to_use(function, remedy):
    with pytest.raises(invdist.InputError, match=remedy):
        invdist.fit(System.from_equations({"x": "-x"}), 0.1).expectation(function)
