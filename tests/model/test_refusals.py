"""Models that cannot be run are refused, with the cause."""

import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from support import MODELS, analyse, network_of

import ghostsens as gs
from ghostsens.model.validity import check_states


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("drains_below_zero", "'drain' drove the count of 'X' below zero"),
        ("too_many_particles", "(?s)busiest reaction is '(make|decay)'.*--system-size"),
    ],
)
@pytest.mark.parametrize("call", [gs.steady_state, gs.check, lambda model: gs.transient(model, 10)])
def test_refusals_name_the_cause(name, named, call):
    with pytest.raises(gs.GhostsensError, match=named):
        call(MODELS / f"refused/{name}.xml")


def algebraic():
    doc = document(["make: -> X; k"], {"X": 0}, {"k": 1})
    doc.getModel().createAlgebraicRule().setFormula("k - 1")
    return doc


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (algebraic(), "algebraic rule"),
        (birth_death("delay(X, 1)"), r"delay\(\) in the rate law of reaction 'make'"),
        (birth_death(events=[("X > 3", {"X": "0"}, {"delay": "-1"})]), "'event0' .* delay is below zero"),
        (birth_death("k*X/(X + X^2)"), "'make' is not a number"),
        (birth_death("k/(X - 3)^2"), "'make' is not a number"),
        (birth_death("k*nothing"), "'nothing' in the rate law of reaction 'make' is not defined"),
        (birth_death("a", extra={"a": 1, "b": 1}, rules={"a": "b", "b": "a"}), "in a circle"),
        (birth_death(events=[("time > 1", {"X": "-4"})]), "'event0' sets a count below zero"),
        (birth_death(events=[("X > 3", {"X": "0"}), ("X < 1", {"X": "9"})]), "keeps setting off events"),
    ],
)
def test_refusals(model, cause, engine):
    with pytest.raises(gs.GhostsensError, match=cause):
        analyse(model, times=2, runs=200, engine=engine)


def test_a_function_with_too_many_arguments_is_refused():
    model = birth_death("k + sin(X)").replace("<sin/>", "<sin/><cn>2</cn>")
    assert "<cn>2</cn>" in model
    with pytest.raises(gs.GhostsensError, match="make"):
        gs.check(model)


def test_rates_that_are_finite_but_too_large_to_add_up():
    model = sbml(["a: -> X; 1e308*X", "b: -> X; 1.5e308*X"], {"X": 1}, {})
    states = np.ones((1, 1))
    network = network_of(model)
    with pytest.raises(gs.GhostsensError, match="reaction 'b'"), np.errstate(over="ignore"):
        check_states(network, states, network.propensities(states, 0.0))


@pytest.mark.parametrize("events", [[], [("time > 0.1", {"Y": "1"}, {})]], ids=["plain", "with an event"])
def test_fixed_work_ends_if_some_runs_explode(events, engine):
    """The rate equations die out from this start, so only a run can show it."""
    reactions = ["grow: 2 X -> 3 X; k*X*(X - 1)", "die: X -> ; g*X"]
    model = sbml(reactions, {"X": 6, "Y": 0}, {"k": 0.1, "g": 1}, events=events)
    with pytest.raises(gs.GhostsensError, match=r"explodes.*'grow'"):
        analyse(model, engine=engine, times=5, runs=300)
