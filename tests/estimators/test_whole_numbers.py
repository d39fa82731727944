"""Parameters that act through whole numbers: initial counts, thresholds and stoichiometries."""

import libsbml
import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from scipy import stats
from support import analyse, assert_near, row, said

import ghostsens as gs

SAMPLED_AND_EXACT = pytest.mark.parametrize("engine", ["native", "fsp"])
MEAN = 8 * (1 - np.exp(-1))  # of birth_death at time 1
DECAYING = ["a: A -> ; k*A", "b: B -> ; k*B"]


def assert_slope(found, exact, within=0.06):
    assert found.status == "ok"
    assert_near(found.sensitivity, found.stderr + 1e-4 * abs(exact), exact, within)


@SAMPLED_AND_EXACT
def test_a_start_that_follows_a_rate_constant(engine):
    model = birth_death(initial={"X": "k/g"})
    result = analyse(model, engine=engine, times=1)
    assert_slope(row(result, "X", "k"), 1)
    assert_slope(row(result, "X", "g"), -8)


@SAMPLED_AND_EXACT
@pytest.mark.parametrize(("start", "slope"), [("50 - A", -1), ("0.3*A", 0.3)])
def test_other_initial_values_follow_an_initial_count(engine, start, slope):
    model = sbml(DECAYING, {"A": 20, "B": 0}, {"k": 1}, initial={"B": start})
    result = analyse(model, engine=engine, times=1, parameters="A")
    assert_slope(row(result, "A", "A"), np.exp(-1))
    assert_slope(row(result, "B", "A"), slope * np.exp(-1))
    assert result.run["model_checksum"] == gs.load(model).checksum


def test_a_constant_follows_an_initial_count():
    model = sbml(DECAYING[:1], {"A": 20}, {"k": 1, "A0": 0}, initial={"A0": "A"})
    result = analyse(model, engine="fsp", times=1, observe=["A/A0", "A"], parameters="A")
    assert list(result.table.sensitivity) == pytest.approx([0, np.exp(-1)], abs=1e-9)


def test_a_steady_state_keeps_an_initial_count_that_an_event_has_stored():
    reactions = ["a: A -> ; A", "make: -> X; k*B", "decay: X -> ; X"]
    model = sbml(reactions, {"A": 5, "X": 0}, {"k": 2, "B": 0}, events=[("time >= 0", {"B": "A"})])
    assert_slope(row(analyse(model, engine="fsp", observe="X", parameters="A"), "X", "A"), 2)


@SAMPLED_AND_EXACT
def test_a_threshold_in_one_observable_does_not_set_the_step_of_another(engine):
    model = birth_death(extra={"level": 5})
    result = analyse(model, engine=engine, times=1, observe=["X > level", "X > level/4"], parameters="level")
    above = stats.poisson(MEAN).sf
    assert_slope(row(result, "X > level", "level"), (above(6) - above(4)) / 2)
    assert_slope(row(result, "X > level/4", "level"), (above(2) - above(0)) / 8)
    assert said(result, "For 'X > level/4', 'level' acts through a whole number")


def test_nor_that_of_an_observable_without_one():
    observe = ["X", "wait(X > 0.25*k/g)"]
    result = analyse(
        birth_death(), engine="native", times=1, observe=observe, parameters="g", estimator="pairs"
    )
    assert_slope(row(result, "X", "g"), 8 * (2 * np.exp(-1) - 1))


@SAMPLED_AND_EXACT
@pytest.mark.parametrize("condition", ["X > 5.5/g", "decay > 5.5", "(g*X)^2 > 30.25"])
def test_a_threshold_moves_by_one_particle_however_it_is_written(engine, condition):
    step = 1 / 5.5
    above = [stats.poisson(8 / g * (1 - np.exp(-g))).sf(np.floor(5.5 / g)) for g in (1 + step, 1 - step)]
    result = analyse(birth_death(), engine=engine, times=1, observe=condition, parameters="g")
    assert_slope(result.table.iloc[0], (above[0] - above[1]) / (2 * step))


@pytest.mark.parametrize(("count", "status"), [(4, "unsupported"), (2000, "ok")])
def test_a_threshold_on_a_ratio_has_a_slope_only_for_large_counts(count, status):
    model = sbml(DECAYING, {"A": count, "B": count}, {"k": 1, "ratio": 1.01})
    result = analyse(
        model, engine="native", times=0.5, observe="A > ratio*(B + 1)^2/(B + 1.5)", parameters="ratio"
    )
    assert list(result.table.status) == [status]
    assert said(result, "a few jumps") == (status != "ok")


def with_stoichiometries(reactions, references):
    """The parameter n sets each of these references, given as (reaction, getter)."""
    doc = document(reactions, {"A": 0, "B": 10}, {"n": 2, "k": 1})
    model = doc.getModel()
    for index, (reaction, getter) in enumerate(references):
        getattr(model.getReaction(reaction), getter)(0).setId(f"size{index}")
        assignment = model.createInitialAssignment()
        assignment.setSymbol(f"size{index}")
        assignment.setMath(libsbml.parseL3Formula("n"))
    return doc


@SAMPLED_AND_EXACT
def test_a_stoichiometry_is_not_stepped_in_one_reaction_alone(engine):
    reactions = ["join: A -> B; k*A*(A - 1)", "split: B -> A; k*B"]
    model = with_stoichiometries(reactions, [("join", "getReactant"), ("split", "getProduct")])
    runs = {"runs": 2000} if engine == "native" else {}
    result = analyse(model, engine=engine, times=1, observe="A", parameters=["n", "k"], **runs)
    assert list(result.table.status) == ["unsupported", "ok"]


def test_the_rate_equations_do_not_give_a_burst_size_a_slope_of_zero():
    model = with_stoichiometries(["split: B -> A; k*B"], [("split", "getProduct")])
    result = analyse(model, engine="lna", times=1, observe="A", parameters=["n", "k"], mean_field=True)
    assert list(result.table.status) == ["unsupported", "approximate"]
    assert (
        list(result.table.sensitivity.isna())
        == list(result.table.mean_field_sensitivity.isna())
        == [True, False]
    )


@SAMPLED_AND_EXACT
@pytest.mark.parametrize(
    ("condition", "events"), [("X > floor(level)", []), ("X > level", [("time > 5", {"level": "2*level"})])]
)
def test_a_threshold_behind_a_floor_or_a_late_event(engine, condition, events):
    model = birth_death(extra={"level": 5.5}, events=events)
    result = analyse(model, engine=engine, times=1, observe=condition, parameters="level")
    above = stats.poisson(MEAN).sf
    assert_slope(result.table.iloc[0], (above(6) - above(4)) / 2)


@SAMPLED_AND_EXACT
@pytest.mark.parametrize("condition", ["X > level*time", "X*X*Y > 10*level", "X/size > level"])
def test_a_threshold_that_no_small_step_crosses_is_not_given_a_slope_of_zero(engine, condition):
    model = sbml(
        ["make: -> X; 8", "decay: X -> ; X", "add: -> Y; 2"],
        {"X": 0, "Y": 0},
        {"level": 4.5, "size": 2},
        events=[("time > 0.5", {"size": "1"})],
    )
    result = analyse(model, engine=engine, times=1, observe=condition, parameters="level")
    assert result.table.status.tolist() == ["unsupported"]
