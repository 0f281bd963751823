"""Species that run down or only count, and the size of a chemical system in molecules."""

import math

import numpy as np
import pytest

import invdist
from invdist import InputError, System
from invdist.systems.factors import Factors

BIRTH_AND_DEATH = [("> X", "5"), ("X >", "X")]
EXCHANGE = [("A > B", "A"), ("B > A", "3*B")]


@pytest.mark.parametrize(
    ("species", "reactions", "note"),
    [
        ({"S": 2}, [("S > X", "S")], "run down to 0 for good, by about t = 5, and were dropped: S."),
        ({"S": 2}, [("S S > X", "S^2")], "were dropped: S."),
        ({"S": 2}, [("S > S S", "0.1*X*S"), ("S >", "S")], "were dropped: S."),
        ({"S": 2}, [("S >", "0.1"), ("> X", "S")], "were dropped: S."),
        ({"C": 0, "E": 0}, [("> C E", "X"), ("> E", "C")], "no rate reads them, and were dropped: C, E."),
    ],
)
def test_what_does_not_last_is_dropped(network, species, reactions, note):
    system = network({"X": 1} | species, BIRTH_AND_DEATH + reactions, noise="chemical")
    assert system.dim > 1 and system.long_term.names == ("X",) and note in " ".join(system.long_term.notes)
    assert system.long_term.drift([2]) == pytest.approx(3)


def test_what_lasts_is_kept(network):
    """Predators and prey fall a thousandfold in each turn, and a scarce species has a supply."""
    reactions = [("A > A A", "A"), ("A B > B B", "A*B"), ("B >", "B"), ("> X", "1e-12"), ("X >", "X")]
    system = network({"A": 9, "B": 1, "X": 1}, reactions, noise="chemical")
    assert system.long_term is system


def test_what_runs_down_leaves_its_share_of_a_total(network):
    reactions = [*EXCHANGE, ("S > A", "k*S"), ("S >", "S")]
    system = network({"A": 1, "B": 0, "S": 4}, reactions, parameters={"k": 3}, noise="chemical").long_term
    assert system.dim == 1 and system.molecules(0.01) == pytest.approx({"A": 300, "B": 100, "S": 0}, rel=1e-5)
    (kept,) = [k for k, name in enumerate(system.eliminated) if name != "S"]
    slope = (Factors(system, ["k"]).eliminated({"k": 1.01})[kept, -1] - 4) / 0.01
    assert slope == pytest.approx(4 * 3 / 4**2, rel=0.01)


@pytest.mark.parametrize("reactions", [[("X >", "X")], [("> X", "1")]])
def test_a_model_with_nothing_left_is_refused(network, reactions):
    with pytest.raises(InputError, match="Nothing is left to have a landscape.* X"):
        invdist.fit(network({"X": 1}, reactions, noise="chemical"), 0.01)


def test_molecules_count_volumes_and_suggest_a_size(network):
    system = network({"X": 1}, BIRTH_AND_DEATH, sizes={"X": 0.1}, noise="chemical")
    assert system.molecules(0.02) == pytest.approx({"X": 5 * 0.1 * 50})
    with pytest.raises(InputError, match="try eps=0.001, which gives X 500 molecules"):
        invdist.fit(system)
    with pytest.raises(InputError, match="chemical"):
        System.from_equations({"x": "-x"}).molecules(0.1)


def test_few_molecules_get_a_warning(network, tmp_path):
    system = network({"X": 1, "S": 1}, [*BIRTH_AND_DEATH, ("S > X", "S")], noise="chemical")
    few, many = (invdist.fit(system, eps) for eps in (1, 0.01))
    assert few.names == ("X",) and "under 10 molecules (X 5" in few.verdict.warnings[0] and not many.verdict.warnings
    assert "at size 100, the fewest first: X 500." in " ".join(many.notes)
    np.testing.assert_allclose(many.sample(4000).std(), math.sqrt(0.05), rtol=0.05)
    few.save(tmp_path / "few.npz")
    assert invdist.load(tmp_path / "few.npz", system).verdict.warnings == few.verdict.warnings


def test_a_network_that_grows_for_ever_is_refused(network):
    with pytest.raises(InputError, match="X grows without bound"):
        invdist.fit(network({"X": 1}, [("X > X X", "2*X"), ("X >", "X")], noise="chemical"), 0.01)
