"""Coupled pairs against exact values, and the guards on their bias."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sbml_builder import LEAK, QUEUE, ROTOR, SWITCH, birth_death, document, sbml
from support import (
    MODELS,
    analyse,
    assert_agrees,
    assert_matches_fsp,
    assert_near,
    question,
    row,
    said,
    slow_if,
)

import ghostsens as gs
from ghostsens.estimators.coupled import design, phase
from ghostsens.estimators.coupled.sampler import PairSampler

REACH = pd.read_csv(MODELS / "reach/expected.csv")
PAIRS = {"estimator": "pairs"}


@pytest.mark.parametrize("name", REACH.file.unique())
def test_no_parameter_is_out_of_reach(name, engine):
    exact = REACH[REACH.file == name]
    result = analyse(MODELS / "reach" / name, engine=engine, **question(exact))
    if name == "zero_rate.xml":  # a value of 0 would scale the comparison away
        assert_near(result.table.sensitivity, result.table.stderr, exact.sensitivity, within=0.06)
    assert_agrees(result.table, exact, within=0.06)
    assert "pairs" in set(result.table.estimator)


@pytest.mark.parametrize("name", REACH.file.unique())
def test_the_exact_engine_reaches_them_too(name):
    exact = REACH[REACH.file == name]
    table = analyse(MODELS / "reach" / name, engine="fsp", **question(exact)).table
    assert (table.status == "ok").all()
    assert_near(table.sensitivity, table.stderr, exact.sensitivity, within=0.01)
    assert table.sensitivity.to_numpy() == pytest.approx(exact.sensitivity, rel=1e-4)
    assert table["mean"].to_numpy() == pytest.approx(exact["mean"], rel=1e-5)


@pytest.mark.parametrize("when", [{"times": [1, 3]}, {}], ids=["transient", "steady"])
def test_means_and_statistics(when, engine):
    observe = ["X", "var(X)", "fano(X)", "X>4", "g*X"]
    result = assert_matches_fsp(
        LEAK, 0.15, engine=engine, observe=observe[:2], precision=0.07, **when, **PAIRS
    )
    assert set(result.table.estimator) == {"pairs"}
    if engine == "native":
        assert_matches_fsp(LEAK, 0.15, engine=engine, observe=observe[2:], precision=0.1, **when, **PAIRS)


def test_a_distribution():
    options = {"times": 1, "distribution": "X", "parameters": ["k", "g"]}
    exact = analyse(birth_death(), engine="fsp", **options).tables["distribution"]
    found = analyse(birth_death(), engine="native", runs=300_000, **options, **PAIRS).tables["distribution"]
    both = found[found.status == "ok"].merge(exact, on=["parameter", "q"], suffixes=("", "_exact"))
    assert both.q.nunique() > 8
    for _, rows in both.groupby("parameter"):
        assert_near(rows.sensitivity, rows.stderr, rows.sensitivity_exact, within=0.1)


def test_each_copy_has_its_own_events(engine):
    model = birth_death("k*on", extra={"on": 1}, events=[("X > 8", {"on": "0"}), ("X == 6", {"on": "1"})])
    assert_matches_fsp(model, 0.1, engine=engine, times=2, parameters=["k", "g"], precision=0.08, **PAIRS)


def test_an_exponent_of_a_count():
    assert_matches_fsp(SWITCH, 0.1, engine="native", times=2, observe="U", **PAIRS)


def test_a_threshold_moves_by_one_particle(engine):
    model = birth_death("piecewise(k, X < K, 1)", extra={"K": 5})
    up, down = (analyse(model, engine="fsp", times=2, set={"K": K}).table["mean"][0] for K in (6, 4))
    for name in (engine, "fsp"):
        result = analyse(model, engine=name, times=2, parameters="K")
        assert_near(result.table.sensitivity, result.table.stderr, (up - down) / 2, within=0.06)
        assert said(result, "one particle more and one less")


def test_an_initial_count_of_zero_has_the_forward_difference(engine):
    result = analyse(birth_death(), engine=engine, times=1, parameters="X")
    assert_near(result.table.sensitivity, result.table.stderr, np.exp(-1), within=0.06)
    assert said(result, "one particle more makes")


def test_a_large_initial_count_takes_larger_steps():
    model = sbml(["decay: X -> ; g*X"], {"X": 2000}, {"g": 1})
    result = analyse(model, engine="native", times=1, parameters="X", runs=1000)
    # By single particles, the error of so many pairs would be 3%.
    assert_near(result.table.sensitivity, result.table.stderr, np.exp(-1), within=0.015)


def test_a_steady_state_forgets_an_initial_count():
    result = analyse(birth_death(start=3), engine="native", parameters=["X", "k"])
    assert (row(result, "X", "X").sensitivity, row(result, "X", "X").status) == (0, "ok")


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
def test_the_size_of_a_burst(engine):
    doc = document(["make: -> X; k", "decay: X -> ; g*X"], {"X": 0}, {"k": 2, "g": 1, "b": 3})
    model = doc.getModel()
    model.getReaction("make").getProduct(0).setId("size")
    assignment = model.createInitialAssignment()
    assignment.setSymbol("size")
    assignment.setMath(model.getReaction("make").getKineticLaw().getMath())
    assignment.getMath().setName("b")
    result = analyse(doc, engine=engine, times=1, parameters="b")
    assert_near(result.table.sensitivity, result.table.stderr, 2 * (1 - np.exp(-1)), within=0.06)


def test_a_law_at_its_edge_has_the_derivative_from_inside():
    model = sbml(["make: -> X; k*(1 - p)", "decay: X -> ; X"], {"X": 2}, {"k": 8, "p": 1})
    result = analyse(model, engine="native", times=1, parameters="p", one_way="make")
    assert_near(result.table.sensitivity, result.table.stderr, -8 * (1 - np.exp(-1)), within=0.06)
    assert said(result, "from below")


def test_an_event_just_before_the_time_of_interest_is_not_stepped_past_it():
    model = birth_death("k*on", extra={"on": 0, "t0": 1.98}, events=[("time >= t0", {"on": "1"})])
    result = analyse(model, engine="native", times=2, parameters="t0")
    assert_near(result.table.sensitivity, result.table.stderr, -8 * np.exp(-0.02), within=0.06)


@pytest.mark.parametrize("engine", ["native", "fsp"])
def test_an_event_at_the_very_time_has_no_derivative(engine):
    model = birth_death(extra={"t0": 1}, events=[("time >= t0", {"X": "X + 5"})])
    table = analyse(model, engine=engine, times=[1, 2], parameters="t0").table
    assert table.status.tolist() == ["unconverged", "ok"]
    assert np.isnan(table.sensitivity[0])
    assert_near(table.sensitivity[1], table.stderr[1], 5 * np.exp(-1), within=0.06)


def test_a_switch_has_no_derivative_where_it_jumps_and_zero_elsewhere():
    model = birth_death("piecewise(2*k, knockout == 1, k)", extra={"knockout": 0})
    off = row(analyse(model, times=1, runs=500), "X", "knockout")
    assert (off.sensitivity, off.status) == (0, "ok")
    assert (
        row(analyse(model, times=1, runs=500, set={"knockout": 1}), "X", "knockout").status == "unsupported"
    )


def test_a_queue_near_saturation():
    assert_matches_fsp(QUEUE, 0.15, engine="native", events=2e8, **PAIRS)


@cache
def exact_table(model, time):
    return analyse(model, engine="fsp", times=time).table


@pytest.mark.parametrize("step", [slow_if(True, 0.1), 0.3, 0.6])
@pytest.mark.parametrize(
    ("model", "time", "in_phase"),
    [(ROTOR, 8, False), (ROTOR, 8, True), (QUEUE, 200, False)],
    ids=["rotor", "rotor in phase", "queue"],
)
def test_too_large_a_step_gives_no_wrong_ok_row(model, time, in_phase, step, monkeypatch):
    monkeypatch.setattr(phase, "can_be_kept_in_phase", lambda study: in_phase)
    usual = design.perturbation_together
    monkeypatch.setattr(
        design, "perturbation_together", lambda study: replace(usual(study), step=step, largest_step=step)
    )
    monkeypatch.setattr(phase, "step_in_phase", lambda pairs: step)
    monkeypatch.setattr(PairSampler, "start_again_if_needed", lambda sampler: False)
    exact = exact_table(model, time)
    result = analyse(model, engine="native", runs=30_000, times=time, **PAIRS)
    table = result.table
    is_wrong = (table.sensitivity - exact.sensitivity).abs() > 4.5 * table.stderr
    assert not (is_wrong & (table.status == "ok")).any()
    if (
        model is ROTOR and step > 0.1 and not in_phase
    ):  # the step really is too large, and that is what is said
        assert is_wrong.any()
        assert said(result, "step between the copies")


def test_the_step_shrinks_until_it_is_small_enough(monkeypatch):
    monkeypatch.setattr(design, "USUAL_STEP", 0.3)
    monkeypatch.setattr(design, "LARGEST_STEP", 0.3)
    monkeypatch.setattr(phase, "step_in_phase", lambda pairs: 0.3)
    result = analyse(ROTOR, engine="native", times=8, precision=0.04, **PAIRS)
    assert_agrees(result.table, exact_table(ROTOR, 8), within=0.05)


@pytest.mark.parametrize("seed", [slow_if(seed > 3, seed) for seed in range(1, 7)])
def test_a_step_that_tips_a_switch_is_not_kept(seed):
    """The gene is on 2% of the time. The usual step turns it on in many copies, and so does the large one."""
    model = sbml(
        ["make: -> X; a + b*X^4/(K^4 + X^4)", "decay: X -> ; g*X"],
        {"X": 8},
        {"a": 8, "b": 45, "K": 30, "g": 1},
    )
    exact = analyse(model, engine="fsp", observe="var(X)").table
    table = analyse(model, engine="native", observe="var(X)", events=1e8, seed=seed, **PAIRS).table
    assert_near(
        table.sensitivity * table.value, table.stderr * table.value, exact.sensitivity * exact.value, 0.15
    )


def test_auto_turns_to_pairs_where_they_win(monkeypatch):
    """Five times the molecules make five times the firings, and the phase stays sharp."""
    model = ROTOR.replace('initialAmount="100"', 'initialAmount="500"').replace(
        'initialAmount="40"', 'initialAmount="200"'
    )
    assert model != ROTOR
    monkeypatch.setattr("ghostsens.runner.schedule._SECONDS_WORTH_RECRUITS", 0.1)  # the job is a short one
    options = {"engine": "native", "times": 3, "observe": "A", "events": 2e8}
    auto = analyse(model, **options).table
    reweighting = analyse(model, estimator="reweighting", **options).table
    assert (auto.status == "ok").all()
    assert auto.estimator.str.contains("pairs").any()
    assert set(reweighting.estimator) == {"reweighting"}
    assert (auto.stderr * auto.value).max() < 0.7 * (reweighting.stderr * reweighting.value).max()
    gap = auto.sensitivity - reweighting.sensitivity
    assert (gap.abs() < 4.5 * np.hypot(auto.stderr, reweighting.stderr)).all()


def test_a_model_that_breaks_at_nearby_values_keeps_its_other_rows(engine):
    # With one particle less the root is no number.
    model = sbml(
        ["make: -> X; k*sqrt(Y - 1)", "decay: X -> ; X", "keep: Y -> Y; 1"],
        {"X": 3, "Y": 1},
        {"k": 1, "g": 1},
    )
    result = analyse(model, times=1, observe="X", parameters=["Y", "decay"], runs=2000, engine=engine)
    assert result.table.status.tolist() == ["unsupported", "ok"]
    assert said(result, "cannot be run at nearby values")


def test_plain_and_reweighting_alone_still_decline():
    for options in ({"plain": True}, {"estimator": "reweighting"}):
        table = analyse(birth_death(start=3), times=1, parameters=["X", "k"], runs=500, **options).table
        assert table.status.tolist() == ["unsupported", "ok"]
        assert table.estimator.tolist() == ["none", "reweighting"]


@pytest.mark.parametrize("options", [{"plain": True}, {"hessian": True}, {"engine": "fsp"}])
def test_options_that_do_not_go_with_pairs(options):
    with pytest.raises(gs.GhostsensError, match="--estimator"):
        analyse(birth_death(), times=1, **options, **PAIRS)


def test_a_seed_repeats_pairs_on_any_number_of_workers():
    options = {"engine": "native", "times": 8, "runs": 20_000, **PAIRS}
    pd.testing.assert_frame_equal(analyse(ROTOR, **options).table, analyse(ROTOR, workers=2, **options).table)


def assert_slope(model, parameter, exact, within=0.08, **options):
    result = analyse(model, engine="native", parameters=parameter, **{"observe": "X"} | options)
    assert (result.table.status == "ok").all(), result.notes
    assert_near(result.table.sensitivity, result.table.stderr, exact, within=within)


def test_a_rate_that_also_sets_a_small_start_takes_small_steps():
    assert_slope(birth_death(extra={"k": 1}, initial={"X": "k/g"}), "g", -1, times=10)


def test_a_step_does_not_cross_the_edge_of_a_law():
    model = birth_death("k*(1 - p)", extra={"k": 100, "p": 0.99})
    assert_slope(model, "p", -100 * (1 - np.exp(-5)), times=5, **PAIRS)


def test_a_step_does_not_flip_a_switch_nearby():
    model = birth_death("S*piecewise(1.2, S > 10, 1)", extra={"S": 10.2})
    assert_slope(model, "S", 1.2 * (1 - np.exp(-5)), times=5)


def test_a_step_does_not_span_a_wave():
    model = birth_death("k*(1 + 0.9*sin(2*pi*time/P))", extra={"k": 2, "P": 4})
    frequency = np.pi / 2
    # The mean is k + 0.9 k (sin wt - w cos wt) / (1 + w^2), and t is eight whole periods.
    by_frequency = 1.8 * (31 / (1 + frequency**2) + 2 * frequency**2 / (1 + frequency**2) ** 2)
    exact = -by_frequency * frequency / 4
    assert_slope(model, "P", exact, within=0.15, times=32, precision=0.12, **PAIRS)


def test_a_number_of_doses_moves_by_one_dose():
    dosing = ("time >= n + 1 && n < N", {"X": "X + 10", "n": "n + 1"})
    model = sbml(["decay: X -> ; g*X"], {"X": 0}, {"g": 0.1, "n": 0, "N": 5}, events=[dosing])
    assert_slope(model, "N", 5 * (np.exp(-0.25) + np.exp(-0.15)), times=7.5, max_seconds=10)


def test_a_steady_state_waits_for_what_a_step_from_zero_starts():
    reactions = ["make: -> X; k + leak + c*Z", "decay: X -> ; X", "wake: -> Z; leak", "rest: Z -> ; Z/50"]
    model = sbml(reactions, {"X": 10, "Z": 0}, {"k": 10, "leak": 0, "c": 0.04})
    assert_slope(model, "leak", 1 + 0.04 * 50, precision=0.07)


def test_a_parameter_whose_pairs_had_no_time_is_unconverged(monkeypatch):
    def interrupt(sampler):
        raise KeyboardInterrupt

    monkeypatch.setattr(PairSampler, "prepare", interrupt)
    result = analyse(birth_death(start=3), times=1, parameters=["X", "k"])
    assert result.table.status.tolist() == ["unconverged", "ok"]
    assert np.isnan(result.table.sensitivity[0])
    assert said(result, "before the coupled pairs")


def test_a_rate_of_zero_that_only_a_run_shows_to_be_out_of_sight():
    model = birth_death("p + k*X/(1 + X)", start=1, extra={"p": 0})
    means = [analyse(model, engine="fsp", times=2, set={"p": p}).table["mean"][0] for p in (0, 0.001)]
    assert_slope(model, "p", (means[1] - means[0]) / 0.001, times=2)


@pytest.mark.parametrize("engine", ["native", "fsp"])
def test_a_rate_constant_of_one_is_not_taken_for_a_count(engine):
    """Y starts at g and stays there, so g sets a count. A step of one particle would stop all decay."""
    model = sbml(
        ["make: -> X; k*Y", "decay: X -> ; g*X"], {"X": 0, "Y": 1}, {"k": 8, "g": 1}, initial={"Y": "g"}
    )
    options = {"estimator": "pairs", "precision": 0.1} if engine == "native" else {}
    found = analyse(model, engine=engine, times=6, observe="X", parameters=["k", "g"], **options).table
    # The mean is 8 Y (1 - exp(-6 g))/g, and Y follows g on average.
    exact = [8 * (1 - np.exp(-6)), 48 * np.exp(-6)]
    assert_near(found.sensitivity * found.value, found.stderr * found.value, exact, 0.12)


def test_the_martingale_lowers_the_error_and_adds_no_bias(engine, monkeypatch):
    reactions = ["make: -> A; k", "turn: 2 A -> B; c*A*(A - 1)", "lose: B -> ; g*B"]
    model = sbml(reactions, {"A": 0, "B": 0}, {"k": 400, "c": 0.005, "g": 0.3})
    options = {"times": 3, "observe": "B", "engine": engine, "estimator": "pairs", "runs": 4000}
    controlled = analyse(model, **options).table
    limit = analyse(model, times=3, observe="B", engine="lna").table  # it is within 0.1% at these counts
    assert_near(controlled.elasticity, controlled.elasticity_stderr + 3e-4, limit.elasticity, within=0.02)
    monkeypatch.setattr(PairSampler, "_add_the_martingale", lambda *_: None)
    plain = analyse(model, **options).table
    assert (controlled.stderr < 0.7 * plain.stderr).all()


def test_a_run_stops_once_it_is_decided(engine):
    """Left to itself it would grow to e^40. By the gambler's ruin, it gets to 5 with a chance of 16 in 31."""
    model = sbml(["split: I -> 2 I; b*I", "die: I -> ; I"], {"I": 1}, {"b": 2})
    table = analyse(model, times=40, observe="reached(I >= 5)", engine=engine, runs=20_000).table
    assert_near(table["mean"], table.mean_stderr, 16 / 31, within=0.02)
    assert_near(table.sensitivity, table.stderr, 208 / 961, within=0.08)


@pytest.mark.parametrize(
    "options", [{"engine": "native", **PAIRS}, {"engine": "hybrid"}], ids=["pairs", "hybrid"]
)
def test_parameters_that_get_no_pairs_still_get_their_answer(options):
    reactions = ["make: -> A; k", "lose: A -> ; A", "bind: A + B -> ; z*A*B", "other: -> D; y"]
    values = {"k": 5, "z": 0, "y": 0, "n": 2}
    model = sbml([*reactions, "more: -> A; 0.1*(A - 2)^n"], {"A": 0, "B": 0, "D": 0}, values)
    result = analyse(model, times=0.5, observe="A", runs=500, **options)
    table = result.table.set_index("parameter")
    assert table.sensitivity[["z", "y"]].tolist() == [0, 0]
    assert table.status.tolist() == [table.status["k"]] * 3 + ["unsupported"]
    assert said(result, "exponent of a number that may be negative")
