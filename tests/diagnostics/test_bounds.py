"""What is rare but provably small gets a bound, and does not hold up a run."""

import numpy as np
from sbml_builder import sbml
from support import analyse, assert_near, row

ALONE = {"estimator": "reweighting", "engine": "native"}
EPIDEMIC_SLOPES = [2.4756, 40.358]  # by b and g, from the master equation, which takes fsp 40 seconds


def with_a_side_reaction(change):
    reactions = ["make: -> X; k", "decay: X -> ; g*X", f"side: -> {change} X; rare"]
    return sbml(reactions, {"X": 0}, {"k": 80, "g": 1, "rare": 1e-7})


def test_a_reaction_that_never_fires_gets_a_bound():
    result = analyse(with_a_side_reaction(1), times=2, **ALONE)
    assert result.tables["weights"].firings.iloc[-1] == 0
    assert result.run["stopped_by"] == "precision"
    rare = row(result, "X", "rare")
    assert rare.status == "ok"
    assert abs(rare.sensitivity - (1 - np.exp(-2))) <= rare.stderr
    assert rare.stderr * rare.value < 0.01 * row(result, "X", "k").sensitivity * 80


def test_but_not_if_one_firing_would_matter():
    result = analyse(with_a_side_reaction(100_000), times=2, runs=2000, **ALONE)
    assert row(result, "X", "rare").status == "unconverged"


def test_an_epidemic_that_dies_out_in_a_few_runs():
    reactions = ["infect: S + I -> 2 I; b*S*I/100", "recover: I -> ; g*I"]
    model = sbml(reactions, {"S": 400, "I": 3}, {"b": 3, "g": 1})
    options = {"times": 4, "observe": "400 - S - I"}
    result = analyse(model, runs=9000, **options, **ALONE)
    assert (result.table.status == "ok").all()
    assert_near(result.table.sensitivity, result.table.stderr, EPIDEMIC_SLOPES, within=0.1)
    # Three cases, each with a chance of 1 in 12, die out in 5 of the runs. Those carry most of the variance.
    mean = result.table["mean"][0]
    assert mean**2 / 12**3 > 5 * (400 - mean)
