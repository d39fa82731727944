"""Models with no steady state, or with one that chance decides."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import ALL_ENGINES, TRAPS, analyse, assert_near, row, said

import ghostsens as gs


@ALL_ENGINES
@pytest.mark.parametrize(
    "model",
    [
        sbml(["make: -> X; k"], {"X": 0}, {"k": 1}),
        birth_death("2*g*X", start=50),
        birth_death("0.5*g*X", start=50),
        sbml(["catch: S + I -> 2 I; b*S*I", "heal: I -> ; I"], {"S": 50, "I": 3}, {"b": 0.05}),
        birth_death("k*(1 + floor(time))"),
    ],
    ids=["linear growth", "exponential growth", "extinction", "epidemic", "rising rate"],
)
def test_no_steady_state_points_to_transient(model, engine):
    with pytest.raises(gs.GhostsensError, match=r"no steady state.*`transient`"):
        analyse(model, engine=engine)


def test_a_sink_does_not_spoil_the_rest():
    result = analyse(sbml(["make: -> X; k", "decay: X -> Sink; X"], {"X": 0, "Sink": 0}, {"k": 8}))
    assert_near(row(result, "X", "k").sensitivity, row(result, "X", "k").stderr, 1, 0.05)
    assert row(result, "Sink", "k").status == "unconverged"
    assert np.isnan(row(result, "Sink", "k").sensitivity)
    assert said(result, "'Sink' grows without bound")
    assert result.run["stopped_by"] == "precision"


LATCH = [("time > 1", {"on": "X"})]
EPIDEMIC = ["catch: I -> 2 I; k*I", "heal: I -> ; I + I*(I - 1)/4"]


@pytest.mark.parametrize(
    ("model", "observe"),
    [
        (TRAPS / "lasting_dose.xml", "X"),
        (birth_death("k*(1 + on)", extra={"on": 0}, events=LATCH), "X"),
        (sbml(EPIDEMIC, {"I": 1}, {"k": 400}), "I"),
        (sbml(EPIDEMIC, {"I": 1600}, {"k": 400}, events=[("time > 0.1", {"I": "2"})]), "I"),
        (birth_death("k*(1 + on)", extra={"on": 0}, events=[("time < 1 && X > 12", {"on": "1"})]), "X"),
    ],
    ids=[
        "a dose that binds for good",
        "a count that is kept",
        "a founder",
        "a bottleneck",
        "a closed window",
    ],
)
def test_a_steady_state_that_chance_decides_gets_no_number(model, observe):
    result = analyse(model, observe=observe, engine="native", events=3e6)
    assert result.table.sensitivity.isna().all()
    assert said(result, "chance decides")


def test_a_dose_that_is_used_up_in_one_way_is_forgotten():
    reactions = ["bind: E + I -> ; E*I", "make: -> X; k*E", "decay: X -> ; X", "wash: D -> X; D"]
    found = row(analyse(sbml(reactions, {"E": 20, "I": 5, "X": 0, "D": 9}, {"k": 2}), observe="X"), "X", "k")
    assert found.status == "ok"
    assert_near(found.sensitivity, found.stderr, 15, 0.01)
