"""A reduction of a reaction network is proved or reported, and a rate law means the same however it is spelled."""

import numpy as np
import pytest
import torch
from places import MODELS

import invdist
from invdist import System, UntrustedWarning
from invdist.systems.molecules import CHANCE


@pytest.mark.parametrize("turnover", [1e-3, 1e-4])
def test_a_species_that_comes_back_from_a_deep_trough_is_kept(network, turnover):
    reactions = [("> S", "mu"), ("S >", "mu*S"), ("S I > I I", "3*S*I"), ("I >", "(1 + mu)*I")]
    system = network({"S": 0.999, "I": 0.001}, reactions, parameters={"mu": turnover}, noise="chemical").long_term
    assert system.names == ("S", "I") and any("trough" in note for note in system.notes)
    assert system.initial.tolist() == pytest.approx([(1 + turnover) / 3, 2 * turnover / 3], rel=0.01)


def test_a_species_that_cannot_invade_is_dropped(network):
    reactions = [("> S", "0.001"), ("S >", "0.001*S"), ("S I > I I", "0.9*S*I"), ("I >", "I")]
    assert network({"S": 3, "I": 0.001}, reactions, noise="chemical").long_term.names == ("S",)


def test_what_overshoots_zero_has_run_down_too(network):
    reactions = [("A > B", "0.01*A"), ("B > C", "50*B"), ("C >", "C"), ("> X", "1"), ("X >", "X + C")]
    assert network({"A": 5, "B": 0, "C": 0, "X": 1}, reactions, noise="chemical").long_term.names == ("X",)


def test_a_total_that_chance_decides_is_marked(network):
    reactions = [("S > P", "S"), ("S > Q", "S"), ("> X", "20*P"), ("X >", "X")]
    with pytest.warns(UntrustedWarning, match="chance decides what is left of P"):
        land = invdist.fit(network({"S": 5, "P": 0, "Q": 0, "X": 0}, reactions, noise="chemical"), 0.01)
    assert land.verdict.failed == {CHANCE}
    fixed = network({"S": 5, "P": 0, "X": 0}, [reactions[0], *reactions[2:]], noise="chemical")
    assert invdist.fit(fixed, 0.01).verdict.trusted


@pytest.mark.parametrize("spelling", ["expanded", "factored"])
def test_logistic_growth_is_births_less_deaths_in_any_spelling(spelling):
    land = invdist.fit(System.from_file(MODELS / f"harvested_logistic_{spelling}.xml", noise="chemical"), 1.0)
    mean, square = land.expectation(lambda x: np.hstack([x - 720, (x - 720) ** 2])).value
    assert square - mean**2 == pytest.approx(900, rel=0.02)


@pytest.mark.parametrize(
    ("scheme", "laws", "gross"),
    [
        ("> B", ["100 - B", "50 + 50 - B/2 - B/2", "-(B - 100)"], 100 + 2),
        ("> B", ["s - B - k*B", "s - k*B - B", "s - (B + k*B)"], 100 + 2 + 6),
        ("= B", ["s + k/(1 + B)", "s + k*(1 - B/(1 + B))"], 101),
        ("A = B", ["2*A - B", "3*A - (A + B)", "A - B + A"], 6 + 2),
    ],
)
def test_equal_laws_have_equal_noise(network, scheme, laws, gross):
    for law in laws:
        reactions = [("> A", "5"), ("A >", "A"), ("B >", "B"), (scheme, law)]
        system = network({"A": 1, "B": 1}, reactions, parameters={"s": 100, "k": 3}, noise="chemical")
        assert 2 * system.noise.diffusion(torch.tensor([[3.0, 2.0]]).double())[0, 1, 1] - 2 == pytest.approx(gross)


def test_a_given_start_reaches_the_initial_assignments():
    path = MODELS / "total_from_species.xml"
    assert System.from_file(path).parameters["tot"] == 200
    assert System.from_file(path, initial={"X": 100, "Y": 500}).parameters["tot"] == 1000


def test_no_birth_comes_from_nothing(network):
    system = network({"X": 10}, [("X > X X", "X"), ("X >", "X^2/40")], noise="chemical")
    assert not np.any(np.asarray(system.simulate(1.0, duration=500, step=10, paths=64, start=[0]).states))


def test_a_supply_that_is_taken_to_be_endless_is_reported(network):
    system = network({"X": 100, "S": 100}, [("S > X", "100"), ("X >", "X")], noise="chemical").long_term
    assert system.names == ("X",) and any("supply of S would run out" in note for note in system.notes)
