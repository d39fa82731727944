"""Lag, burn-in and stopping; the methods of the paper; and runs that must not be trusted."""

import numpy as np
import pytest
from sbml_builder import LEAK, SCHLOEGL, SLOW_DRIVER, SWITCH, birth_death, sbml
from support import (
    analyse,
    assert_agrees,
    assert_matches_fsp,
    assert_near,
    expected,
    path_of,
    question,
    row,
    said,
    slow_if,
)

import ghostsens as gs
from ghostsens.theory.attractors import arrivals


@pytest.mark.parametrize(
    ("engine", "plain"),
    [("copasi", False), slow_if(True, "copasi", True), ("native", False), ("native", True)],
)
@pytest.mark.parametrize(
    "method",
    [
        {"method": "ensemble"},
        {"preaverage": True},
        {"preaverage": False},
        {"lag_steps": 30, "preaverage": False},
        {"lag_steps": 31, "preaverage": True},
    ],
    ids=str,
)
def test_each_method(method, plain, engine):
    """The total rate of this model depends strongly on its state, and its chain has period two."""
    rows = expected("dimer_squared_odd_start", True)
    result = analyse(
        path_of("dimer_squared_odd_start"),
        engine=engine,
        plain=plain,
        events=1e6 if plain else 1e5,
        **question(rows),
        **method,
    )
    assert_agrees(result.table, rows, 0.08)


def test_the_whole_correlation_function_follows_theory(engine):
    curve = analyse(birth_death(), engine=engine, preaverage=False, events=1e6).tables["correlation"]
    exact = np.where(curve.parameter == "k", 1, -8) * (1 - np.exp(-curve.lag))
    scale = np.where(curve.parameter == "k", 8, 1)
    assert curve.lag.min() < 0.6 < 10 < curve.lag.max()
    assert curve.chosen.sum() == 2
    assert_near(curve.correlation * scale, curve.stderr * scale, exact * scale, 0.06)


def test_the_weights_pass_their_checks(engine):
    checks = analyse(path_of("nanomolar"), engine=engine, events=4e5).tables["weights"]
    assert (checks.mean_z.abs() < 4.5).all()
    assert_near(checks.variance_ratio, checks.variance_ratio_stderr, 1, 0.03)


def test_a_gap_between_simulator_and_weights_is_caught(monkeypatch):
    from ghostsens.ghosts import driven

    written = driven.driven_model
    monkeypatch.setattr(
        driven, "driven_model", lambda network, *rest: written(network.with_constants({"g": 1.05}), *rest)
    )
    result = analyse(birth_death(), events=3e5, plain=True)
    assert row(result, "X", "g").status == "unconverged"
    assert said(result, "fails its checks")


def test_the_lag_follows_a_slow_mode_that_the_observable_hides(engine):
    result = assert_matches_fsp(SLOW_DRIVER, 0.15, engine=engine, observe="X", events=4e6)
    assert result.run["lag"] > 3000


def test_each_observable_gets_the_lag_that_it_needs():
    curve = analyse("constitutive_expression", engine="native", events=3e7).tables["correlation"]
    lags = curve[curve.chosen].groupby("observable").lag.max()
    assert 30 < lags["M"] < lags["N"] / 3


def test_burn_in_from_far_away(engine):
    found = row(analyse(birth_death(start=20_000), engine=engine, events=3e6), "X", "g")
    assert_near([found["mean"], found.sensitivity], [found.mean_stderr, found.stderr], [8, -8], 0.01)


def test_overrides():
    enough, short = (analyse(birth_death(), lag=lag, burn_in=30, events=3e5, plain=True) for lag in (8, 0.5))
    assert (enough.run["lag"], enough.run["burn_in"]) == (pytest.approx(8), 30)
    assert set(enough.table.status) == {"ok"}
    assert set(short.table.status) == {"unconverged"}
    assert_near(short.table.sensitivity[0], short.table.stderr[0], 1 - np.exp(-0.5), 0.03)


def test_a_bistable_model(engine):
    assert_matches_fsp(SWITCH, 0.1, engine=engine, events=6e5)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (SLOW_DRIVER, {"observe": "X", "events": 2e4}, "never became stationary"),
        ("toggle_switch", {"events": 1e5}, "Unconverged"),
        (SCHLOEGL, {"events": 1e6}, "another stable state, near X = 5"),
        (birth_death(), {"observe": "X>40", "events": 1e5}, "same value in every sample"),
        (birth_death(), {"events": 2000}, "Unconverged"),
        (
            sbml(
                ["on: -> G; 1e-7*(1 - G)", "off: G -> ; 1e-7*G", "make: -> X; k*(1 + G)", "decay: X -> ; X"],
                {"G": 0, "X": 0},
                {"k": 5},
            ),
            {"events": 1e5, "observe": "X"},
            "'G' fired too rarely",
        ),
    ],
)
def test_too_little_work_is_unconverged(model, options, reason, engine):
    result = analyse(model, engine=engine, **options)
    assert set(result.table.status) == {"unconverged"}
    assert said(result, reason)
    assert not (result.table.sensitivity == 0).any()


def test_one_glimpse_of_a_second_mode_is_not_enough():
    """With this seed, one chain of the pilot flips just before its end."""
    result = analyse("toggle_switch", engine="native", events=1e5, seed=56)
    assert set(result.table.status) == {"unconverged"}


def test_arrivals_count_crossings_and_not_lingering():
    chains = np.array([[[0, 0, 100, 90, 30, 100, 0, 100], [100, 100, 100, 30, 30, 100, 0, 0]]], dtype=float)
    assert arrivals(chains, np.array([[0.0], [100.0], [400.0]])).tolist() == [2, 2, 0]
    assert np.isinf(arrivals(chains, np.array([[100.0], [101.0]]))).all()


def test_only_the_row_of_a_rare_reaction_is_in_doubt():
    result = analyse(LEAK, events=3e4, parameters=["k", "leak"])
    assert result.table.status.tolist() == ["ok", "unconverged"]


@pytest.mark.parametrize("times", [{}, {"times": 3}])
def test_a_state_too_brief_to_be_sampled_does_not_fool_the_control_variate(times):
    model = sbml(
        ["make: -> I; k", "pass: I -> X; fast*I", "lose: I -> ; 1e7*I", "decay: X -> ; X"],
        {"I": 0, "X": 0},
        {"k": 10, "fast": 1e7},
    )
    assert_matches_fsp(model, 0.15, observe="X", events=6e5, **times)


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
@pytest.mark.parametrize(
    "model",
    [
        sbml(["make: -> X; k"], {"X": 0}, {"k": 1}),
        birth_death("2*g*X", start=50),
        birth_death("0.5*g*X", start=50),
        sbml(["catch: S + I -> 2 I; b*S*I", "heal: I -> ; I"], {"S": 50, "I": 3}, {"b": 0.05}),
        birth_death("piecewise(k, sin(time) > 0, 0)"),
    ],
    ids=["linear growth", "exponential growth", "extinction", "epidemic", "forcing"],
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


@pytest.mark.parametrize("times", [{}, {"times": 1}])
def test_precision_is_met(times):
    result = analyse(path_of("nanomolar"), precision=0.004, **times)
    table = result.table
    assert result.run["stopped_by"] == "precision"
    assert 0.001 < (table.stderr * table.value).max() / (table.sensitivity * table.value).abs().max() <= 0.004


def test_running_out_of_time_mentions_the_native_engine():
    result = analyse(path_of("nanomolar"), precision=1e-6, max_seconds=3)
    assert result.run["stopped_by"] == "time"
    assert said(result, "--engine native")


def test_constant_columns_conservation_and_huge_counts():
    model = sbml(
        ["bind: A + E <-> C + E; 1e-7*k*A*E - C", "idle: Z -> ; Z"],
        {"A": 10, "E": 1e7, "C": 0, "Z": 0},
        {"k": 2},
    )
    found = row(analyse(model, observe="C", events=1e5), "C", "k")
    assert_near(found.sensitivity, found.stderr, 10 / 9, 0.01)


def test_too_few_events_are_not_blamed_on_the_model():
    with pytest.raises(gs.GhostsensError, match="--events is too small"):
        analyse(birth_death(), times=1e6, events=1e5)


def test_no_time_at_all_still_gives_a_table():
    result = analyse("toggle_switch", max_seconds=1e-3)
    assert set(result.table.status) == {"unconverged"}
    assert result.table.sensitivity.isna().all()
    assert said(result, "seconds ran out")
