"""Each check fails on the fault that it is for."""

import numpy as np
import pytest
import torch
from torch import nn

import invdist
from invdist.solvers.inputs import from_equations
from invdist.verdict import equation_checks as verdict
from invdist.verdict.assessment import assess

EPS = 0.02
DOUBLE_WELL = invdist.System.from_equations({"x": "x - x^3", "y": "-y"}, domain=(-2, 2))


class Given(nn.Module):
    def __init__(self, potential):
        super().__init__()
        self.forward = lambda x: potential(*x.T)


def failed(land):
    return {check.name for check in land.verdict.checks if not check.passed}


def judged(potential, system=DOUBLE_WELL, eps=EPS):
    problem = from_equations(system, system.box, "known", eps, 0)
    return failed(assess(problem, Given(potential), problem.search.sde.region, 0))


def exact(x, y):
    return (x**2 - 1) ** 2 / 4 + y**2 / 2


def test_the_exact_potential_passes():
    assert judged(exact) == set()


def test_a_wrong_shape_fails():
    assert {verdict.RESIDUAL, verdict.SIMULATION} <= judged(lambda x, y: exact(x, y) + y**2 / 4)


def test_a_shifted_well_fails_though_its_residual_is_tiny():
    """p = exp(−V/ε) (1 + 3q), with q the committor, solves the equation but for a source of exp(−12)."""
    assert judged(lambda x, y: exact(x, y) - EPS * (1 + 3 * torch.special.ndtr(x / EPS**0.5)).log()) == {
        verdict.BALANCE
    }


def test_probability_that_enters_through_the_edge_fails():
    """For dx = −x dt + sqrt(2) dW, p = exp(−x²/2) (2 + erfi-like growth) has a constant flux and no residual."""
    system = invdist.System.from_equations({"x": "-x"}, domain=(-2, 2))

    def potential(x):
        integral = sum(
            x ** (2 * k + 1) / (2**k * float(np.prod(range(1, k + 1), dtype=float)) * (2 * k + 1)) for k in range(30)
        )
        return x**2 / 2 - (40 + integral).clamp(min=1e-3).log()

    assert verdict.INFLOW in judged(potential, system, 1.0)


def test_a_starved_fit_tries_again_and_then_warns():
    with pytest.warns(invdist.UntrustedWarning, match="may be wrong"):
        land = invdist.fit(DOUBLE_WELL, eps=0.1, width=3, pseudo_steps=1, iterations=1)
    assert not land.verdict.trusted and land.verdict.reasons
    assert "best of 2 attempts" in land.notes[-1]


def test_data_that_miss_a_basin_fail():
    starts, times = np.linspace(0.3, 2, 30)[:, None], np.arange(60) * 0.05
    states = starts / np.sqrt(starts**2 + (1 - starts**2) * np.exp(-2 * times))  # Solutions of x' = x − x³.
    with pytest.warns(invdist.UntrustedWarning):
        land = invdist.fit(invdist.Trajectories(states[..., None], step=0.05), eps=0.1, domain=(-2, 2), retries=0)
    assert "unvisited share of the domain" in failed(land)


def test_a_modes_name_does_not_set_how_shallow_a_well_may_be():
    """The noise makes two wells, with a barrier of about 0.4ε, where the drift has one attractor."""
    sigma = {"x": "sqrt(1 + 1.2*exp(-x^2))"}
    system = invdist.System.from_equations({"x": "-x*(1 + 1.2*exp(-x^2))/4"}, sigma=sigma, domain=(-12, 12))
    problem = from_equations(system, system.box, "heated", 1.0, 0)
    land = assess(problem, Given(lambda x: x**2 / 8 + (1.2 * (-(x**2)).exp()).log1p()), problem.search.sde.region, 0)
    assert len(land.attractors()) == 1 and len(land.wells()) == 2 and land.barriers()[0].height < 0.6


@pytest.mark.parametrize(("tilt", "failures"), [(0, set()), (0.1, {verdict.SLOW})])
def test_an_error_in_a_very_slow_variable_fails_though_its_residual_is_tiny(tilt, failures):
    system = invdist.System.from_equations({"x": "-1e-5*x", "y": "-y"}, sigma=[1e-5**0.5, 1], domain=(-2.5, 2.5))
    assert judged(lambda x, y: (x**2 + y**2) / 2 + tilt * x, system) == failures
