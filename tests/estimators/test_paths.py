"""Observables of a whole path, and the rates of reactions."""

import numpy as np
import pandas as pd
import pytest
from exporting import roadrunner_runs
from sbml_builder import birth_death, sbml
from support import MODELS, analyse, assert_agrees, assert_matches_fsp, assert_near, question, row, slow_if

import ghostsens as gs

PATHS = MODELS / "reach/paths.xml"  # X is made at the rate k = 10, and each is lost at the rate g = 1
KNOWN = pd.read_csv(MODELS / "reach/paths.csv").drop(columns=["file", "options", "value"])
OVER_TIME = KNOWN[KNOWN.time == 3]
STEADY = KNOWN[KNOWN.time > 3]
COMBINED = ["var(average(X))", "cv(wait(X >= 9))", "cycles(X >= 9, X <= 7)", "cov(X, average(lost))"]


@pytest.mark.parametrize("rows", [OVER_TIME, STEADY], ids=["transient", "steady"])
def test_the_master_equation_has_the_known_values(rows):
    table = analyse(PATHS, engine="fsp", **question(rows)).table
    np.testing.assert_allclose(table[["mean", "sensitivity"]], rows[["mean", "sensitivity"]], rtol=1e-5)


def test_the_master_equation_has_the_variance_of_an_average():
    """Each particle adds its own time alive, so the variance is k times the integral of that squared."""
    born = np.linspace(0, 3, 30_001)
    squared_time_alive = 2 - 2 * np.exp(-born) * (1 + born)
    exact = 10 * np.trapezoid(squared_time_alive, born) / 9
    found = row(analyse(PATHS, engine="fsp", times=3, observe="var(average(X))"), "var(average(X))", "k")
    assert [found["mean"], found.sensitivity] == pytest.approx([exact, exact / 10], rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "engine"),
    [(OVER_TIME, "native"), (OVER_TIME, "copasi"), (STEADY, "native"), slow_if(True, STEADY, "copasi")],
)
def test_sampling_has_the_known_values(rows, engine):
    assert_agrees(analyse(PATHS, engine=engine, precision=0.1, **question(rows)).table, rows, 0.12)


@pytest.mark.parametrize(
    ("engine", "estimator"),
    [
        ("native", "reweighting"),
        ("native", "pairs"),
        slow_if(True, "copasi", "reweighting"),
        slow_if(True, "copasi", "pairs"),
    ],
)
def test_paths_combine_with_statistics(engine, estimator):
    assert_matches_fsp(
        PATHS, 0.15, engine=engine, estimator=estimator, times=2, observe=COMBINED, precision=0.12
    )


def test_pairs_give_a_steady_frequency():
    result = analyse(PATHS, engine="native", estimator="pairs", precision=0.1, **question(STEADY))
    assert_agrees(result.table, STEADY, 0.12)


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
def test_a_path_is_exact_in_each_run(engine):
    """The time that X spends at 0 is the wait for the first X, and each birth is a cycle."""
    model = sbml(["make: -> X; k"], {"X": 0}, {"k": 2})
    gaps = ["time*average(X == 0) - wait(X > 0)", "cycles(X == 1, X == 0) - reached(X >= 1)"]
    observe = [f"({gap})^2" for gap in gaps]
    work = {} if engine == "fsp" else {"runs": 200, "estimator": "reweighting"}
    table = analyse(model, engine=engine, times=1, observe=[*observe, "wait(X > 0)"], **work).table
    assert table["mean"][:2].abs().max() < 1e-9
    assert_near(table["mean"][2], table.mean_stderr[2], (1 - np.exp(-2)) / 2, 0.1)


def test_a_condition_is_seen_before_an_event_undoes_it(engine):
    model = birth_death(events=[("X >= 8", {"X": "2"})])
    observe = ["reached(X >= 8)", "cycles(X >= 8, X <= 2)"]
    result = assert_matches_fsp(model, 0.12, engine=engine, times=3, observe=observe, runs=2000)
    assert result.table["mean"].min() > 0.5


def test_a_path_begins_after_the_lead_into_the_steady_state():
    observe = ["average(X)", "reached(X >= 14)", "wait(X >= 14)"]
    options = {"observe": observe, "start": "steady", "parameters": "k"}
    exact = analyse(PATHS, engine="fsp", times=[1e-4, 1], **options).table
    at_least_14 = 0.135536  # of a Poisson count with the mean 10
    assert list(exact["mean"][exact.time < 1]) == pytest.approx(
        [10, at_least_14, 1e-4 * (1 - at_least_14)], rel=2e-3
    )
    sampled = analyse(PATHS, engine="native", times=1, precision=0.1, **options).table
    assert_agrees(sampled, exact[exact.time == 1], 0.12)


def test_a_threshold_is_a_parameter_like_any_other():
    model = birth_death(extra={"level": 9})
    options = {"times": 2, "observe": "reached(X >= level)", "parameters": ["k", "level"]}
    assert_matches_fsp(model, 0.12, engine="native", precision=0.1, **options)


@pytest.mark.parametrize("observable", ["reached(X >= 60)", "wait(X >= 60)", "cycles(X >= 60, X <= 5)"])
def test_what_never_happened_is_not_ok(observable, engine):
    table = analyse(PATHS, engine=engine, times=0.7, observe=observable, runs=500).table
    assert (table.status == "unconverged").all()


@pytest.mark.parametrize("engine", ["fsp", "lna"])
def test_the_rate_of_a_reaction_is_its_net_rate(engine):
    model = sbml(["flip: A <-> B; f*A - b*B"], {"A": 20, "B": 0}, {"f": 2, "b": 1})
    result = analyse(
        model, engine=engine, times=0.5, observe=["flip", "average(flip)", "B"], parameters="flip"
    )
    rate, average, made = result.table["mean"]
    assert rate == pytest.approx(40 * np.exp(-1.5), rel=1e-4)
    assert 0.5 * average == pytest.approx(made, rel=1e-4)
    assert 0.5 * result.table.sensitivity[1] == pytest.approx(result.table.sensitivity[2], rel=1e-4)


@pytest.mark.parametrize("rows", [OVER_TIME, STEADY], ids=["transient", "steady"])
def test_an_export_of_every_firing_has_paths(rows):
    ghost = gs.add_ghosts(PATHS)
    course = (3, None, 2500) if rows is OVER_TIME else (40_000, None, 1)
    result = gs.analyze(ghost, roadrunner_runs(ghost.sbml, *course), **question(rows))
    assert_agrees(result.table, rows, 0.15)


def test_an_export_on_a_grid_has_no_paths():
    ghost = gs.add_ghosts(PATHS)
    with pytest.raises(gs.GhostsensError, match="after every firing"):
        gs.analyze(ghost, roadrunner_runs(ghost.sbml, 3, 30, 50), times=3, observe="average(X)")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"observe": "reached(X > 3)"}, "no steady state"),
        ({"observe": "1/cycles(X > 9, X < 3)"}, "must be the whole"),
        ({"observe": "var(average(X))"}, "must be the whole"),
        ({"distribution": "average(X)"}, "no distribution"),
        ({"observe": "cycles(X > 3)", "times": 1}, "takes 2 arguments"),
        ({"observe": "reached(average(X) > 3)", "times": 1}, "cannot stand inside"),
        ({"observe": "average(X) > 3", "times": 1, "engine": "fsp"}, "only the moments"),
        ({"observe": "reached(X > 3)", "times": 1, "engine": "lna"}, "chance events"),
        ({"observe": "wait(X > 3)", "times": 1, "engine": "basico"}, "every firing"),
        ({"observe": "wait(X > 3)", "times": 1, "mean_field": True}, "no mean field"),
    ],
)
def test_what_has_no_meaning_is_refused(options, cause):
    with pytest.raises(gs.GhostsensError, match=cause):
        analyse(PATHS, **options)


def test_the_master_equation_counts_the_time_in_which_nothing_can_fire():
    model = sbml(["decay: X -> ; X"], {"X": 0}, {"T": 1}, events=[("time >= T", {"X": "5"})])
    table = analyse(model, engine="fsp", times=2, observe="wait(X >= 2)", parameters="T").table
    assert table[["mean", "sensitivity"]].to_numpy() == pytest.approx(np.array([[1, 1]]))


def test_cycles_from_a_steady_start():
    question = {"observe": "cycles(X >= 10, X <= 7)", "engine": "fsp"}
    frequency = analyse(PATHS, **question).table
    counts = analyse(PATHS, times=[10, 12], start="steady", **question).table
    assert np.diff(counts["mean"])[0] / 2 == pytest.approx(frequency["mean"][0], rel=1e-3)
