"""States and events that are too rare to be sampled must not make an error bar too small."""

import numpy as np
import pytest
from sbml_builder import LEAK, birth_death, sbml
from scipy.stats import poisson
from support import TRAPS, analyse, assert_near, calls_of, network_of, row, said

from ghostsens.core.settings import Question
from ghostsens.diagnostics.allowances import missed_effect
from ghostsens.diagnostics.jackknife import Tally
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.rare_events import CountEvents
from ghostsens.diagnostics.tail_states import explore, explore_steady_state
from ghostsens.study.study import Study


def test_the_tail_states_of_a_poisson_sample_have_their_true_probabilities():
    study = Study(network_of(birth_death()), Question())
    trace = np.random.default_rng(1).poisson(8, (1, 8, 2000)).astype(float)
    tail_states = explore_steady_state(study, Occupancy.of_chains(trace), trace.size, 0.0)
    assert tail_states.states.max() > trace.max() + 8
    assert np.abs(np.log(tail_states.probabilities / poisson.pmf(tail_states.states[0], 8))).max() < np.log(4)


def test_the_tail_states_turn_corners():
    model = sbml(["a: -> X; k", "b: X -> ; X", "c: -> Y; k", "d: Y -> ; Y"], {"X": 0, "Y": 0}, {"k": 1e-3})
    study = Study(network_of(model), Question())
    found = explore(study, Occupancy.of_runs(np.zeros((2, 10, 1))), np.zeros(1), np.array([np.inf]))
    both = (found.states == 1).all(axis=0)
    assert found.probabilities[both] == pytest.approx(1e-6, rel=0.6)


def test_the_allowance_is_all_of_a_hidden_effect_and_little_of_a_sampled_one():
    assert missed_effect(np.array([0.01, 1000]), np.array([[500.0], [0.0]])) == pytest.approx(5)
    assert missed_effect(np.array([1000.0, 1000]), np.array([[1.0], [-1.0]])) < 0.05 * np.sqrt(2000)


@pytest.mark.parametrize("when", [{"events": 2e5}, {"times": 5, "runs": 500}], ids=["steady", "transient"])
@pytest.mark.parametrize("plain", [False, True])
def test_an_event_that_never_fired_gives_no_false_zero(when, plain, engine, monkeypatch):
    judged = calls_of(monkeypatch, CountEvents, "too_rare")
    result = analyse(
        TRAPS / "rare_trigger.xml",
        engine=engine,
        observe=["X", "Y"],
        parameters=["k", "g"],
        plain=plain,
        **when,
    )
    _, firings, _ = judged[-1]
    assert not firings.any(), "with this seed the event does fire"
    assert result.table.status.tolist() == ["ok", "ok", "unconverged", "unconverged"]
    assert not (result.table.sensitivity.abs() < 1e-9).any()
    assert said(result, "event '_E0' can fire")


def test_an_event_far_out_of_reach_raises_no_doubt():
    model = birth_death("k*on", extra={"on": 1}, events=[("X > 500", {"on": "0"})])
    found = row(analyse(model, parameters="k", events=1e5), "X", "k")
    assert found.status == "ok"
    assert_near(found.sensitivity, found.stderr, 1, 0.01)


def test_a_rare_choice_in_an_assignment_gives_no_false_zero():
    reactions = ["make: -> X; k", "decay: X -> ; X", "y: -> Y; 1 + 1e6*D", "dy: Y -> ; Y"]
    events = [("time >= 3", {"D": "piecewise(1, X >= 28, 0)"})]
    result = analyse(sbml(reactions, {"X": 10, "Y": 0}, {"k": 10, "D": 0}, events=events), times=5, runs=2000)
    assert row(result, "Y", "k")["mean"] < 2, "the choice was made in some run, which adds 400 to this mean"
    assert (row(result, "X", "k").status, row(result, "Y", "k").status) == ("ok", "unconverged")


def test_a_burst_that_never_came_is_inside_the_error_of_the_mean(monkeypatch):
    added = calls_of(monkeypatch, Tally, "add_all")
    model = sbml(["make: -> X; k", "decay: X -> ; X", "burst: -> 100000 X; 1e-6"], {"X": 0}, {"k": 10})
    found = row(analyse(model, times=3, runs=50_000, engine="native"), "X", "k")
    made, _, bursts = sum(blocks.checks.firings.sum(axis=0) for _, blocks, _ in added)
    assert made > 0
    assert bursts == 0, "with this seed a burst does come, so the test is not of what it says"
    assert_near(found["mean"], found.mean_stderr, 10.1 * (1 - np.exp(-3)), 0.03)


def test_only_the_row_of_a_rare_reaction_is_in_doubt():
    result = analyse(LEAK, events=3e4, parameters=["k", "leak"])
    firings = result.tables["weights"].set_index("parameter").firings
    assert firings["leak"] < 20 < firings["k"]
    assert result.table.status.tolist() == ["ok", "unconverged"]


@pytest.mark.parametrize("when", [{"events": 2e4}, {"times": 1, "runs": 500}], ids=["steady", "transient"])
def test_an_observable_that_no_reaction_changes(when):
    table = analyse(birth_death(), observe="2*k", **when).table.set_index("parameter")
    assert table.sensitivity.to_dict() == pytest.approx({"k": 2, "g": 0})
    assert set(table.status) == {"ok"}
