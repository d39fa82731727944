"""COPASI through basico's public functions, which reads the ghost model by itself."""

import basico
import pytest
from sbml_builder import birth_death
from support import analyse, assert_agrees, assert_matches_fsp, expected, path_of, question, said

from ghostsens.engines.copasi import bindings, trust
from ghostsens.ghosts import driven


@pytest.mark.parametrize(
    ("name", "steady"),
    [
        ("dimer_combinatorial", False),
        ("induction_event", False),
        ("nanomolar", False),
        ("reversible_binding", True),
    ],
)
def test_it_agrees_with_the_exact_values(name, steady):
    exact = expected(name, steady)
    result = analyse(path_of(name), engine="basico", precision=0.12, **question(exact))
    assert_agrees(result.table, exact, within=0.15)
    assert result.run["engine"] == "basico"


def test_the_current_model_of_basico_stays():
    own = basico.new_model(name="the user's own")
    analyse(birth_death(), engine="basico", times=1, runs=20)
    assert basico.get_model_name() == "the user's own"
    basico.remove_datamodel(own)


def test_an_untested_copasi_is_used_once_it_passes_the_check(monkeypatch):
    monkeypatch.setattr(bindings, "version", lambda: "9.99.1")
    assert analyse(birth_death(), times=1, runs=20).run["engine"] == "copasi"
    assert trust._passes_the_test.cache_info().currsize == 1


def test_one_that_fails_it_is_run_through_basico(monkeypatch):
    monkeypatch.setattr(bindings, "version", lambda: "9.99.1")
    monkeypatch.setattr(trust, "_passes_the_test", lambda: False)
    result = assert_matches_fsp(birth_death(), 0.1, times=1, runs=600)
    assert result.run["engine"] == "basico"
    assert said(result, "not been tested with COPASI 9.99.1")


def test_the_check_fails_for_a_stepper_that_misses_events(monkeypatch):
    watched = driven._watched_triggers
    monkeypatch.setattr(driven, "_watched_triggers", lambda network: watched(network)[:1])
    with pytest.raises(AssertionError, match="known answer"):
        trust.known_answer()
