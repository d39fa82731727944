"""Rate rules, delays, draws, fractions and cycles, against exact values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sbml_builder import DIVIDING, FIXED_LIFETIME, birth_death, document, sbml, with_draws
from scipy import stats
from support import (
    MODELS,
    TRAPS,
    analyse,
    assert_agrees,
    assert_matches_fsp,
    assert_near,
    network_of,
    question,
    row,
    said,
)

import ghostsens as gs
from ghostsens.model import parameters, quantiles
from ghostsens.model.observables import parse_observable

KINDS = pd.read_csv(MODELS / "kinds/expected.csv")


def assert_slopes(result, exact, within):
    table = result.table
    assert (table.status == "ok").all(), result.notes
    assert_near(table.sensitivity * table.value, table.stderr * table.value, exact * table.value, within)


def assert_means(result, exact, within=0.05):
    table = result.table.drop_duplicates(["observable", "time"])
    for mean, error, value in zip(table["mean"], table.mean_stderr, exact, strict=True):
        assert_near(mean, error, value, within)


@pytest.mark.parametrize("name", KINDS.file.unique())
def test_each_kind_with_no_engine_named(name):
    exact = KINDS[KINDS.file == name]
    result = analyse(MODELS / "kinds" / name, precision=0.12, **question(exact))
    assert_agrees(result.table, exact, within=0.15)
    assert said(result, "so the native engine ran it") == (result.run["engine"] == "native")


@pytest.mark.parametrize("name", ["delayed_event.xml", "division.xml", "random_start.xml"])
def test_what_copasi_can_run_is_the_same_natively(name):
    exact = KINDS[KINDS.file == name]
    assert_agrees(
        analyse(MODELS / "kinds" / name, engine="native", precision=0.1, **question(exact)).table, exact, 0.12
    )


@pytest.mark.parametrize("engine", ["copasi", "fsp", "basico"])
def test_a_named_engine_is_not_replaced(engine):
    with pytest.raises(gs.GhostsensError, match=r"rate rule changes 'V'.*--engine native"):
        analyse(MODELS / "kinds/growing_volume.xml", times=1, engine=engine)


@pytest.mark.parametrize("name", ["growing_volume", "delayed_event", "division", "fractional_yield"])
def test_no_ghost_model_is_written_that_copasi_would_get_wrong(name):
    with pytest.raises(gs.GhostsensError, match="a ghost model in COPASI cannot simulate"):
        gs.add_ghosts(MODELS / f"kinds/{name}.xml", duration=1)


def test_pairs_take_over_where_rate_rules_are_many(monkeypatch):
    monkeypatch.setattr(parameters, "_MOST_FURTHER_RULES", 0)
    exact = KINDS[KINDS.file == "growing_volume.xml"]
    result = analyse(MODELS / "kinds/growing_volume.xml", **question(exact))
    assert_agrees(result.table, exact, within=0.06)
    assert row(result, "X", "mu").estimator == "pairs"


def test_a_trigger_on_a_continuous_variable():
    # V reaches 2 at the time ln 2 / mu, from which on X is made.
    model = birth_death(
        "k*on", extra={"on": 0, "V": 1, "mu": 0.7}, rates={"V": "mu*V"}, events=[("V >= 2", {"on": "1"})]
    )
    left = np.exp(-(2 - np.log(2) / 0.7))
    result = analyse(model, times=2, parameters=["k", "mu"])
    assert_slopes(result, [1 - left, 8 * left * np.log(2) / 0.7**2], within=0.06)


def test_a_concentration_with_a_rate_rule_in_a_growing_cell():
    doc = document(["make: -> X; k*S"], {"X": 0, "$S": 3}, {"k": 2}, rates={"S": "-S", "cell": "cell"})
    doc.getModel().getSpecies("S").setHasOnlySubstanceUnits(False)
    result = analyse(doc, times=1, observe=["X", "S"], runs=2000)
    assert row(result, "S", "k")["mean"] == pytest.approx(3, rel=1e-6)  # the amount stays
    assert_near(row(result, "X", "k").sensitivity, row(result, "X", "k").stderr, 3 * (1 - np.exp(-1)), 0.05)


def test_the_rate_of_a_count_is_that_of_its_reactions():
    model = birth_death(extra={"r": 0}, rules={"r": "rateOf(X)"}, level=(3, 2))
    table = analyse(model, times=1, observe="r", engine="fsp").table
    assert table["mean"][0] == pytest.approx(8 * np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("when", [{"times": 3}, {}], ids=["transient", "steady"])
def test_many_events_can_be_pending(when):
    result = analyse(
        FIXED_LIFETIME, engine="native", observe="X", parameters=["k", "D"], precision=0.08, **when
    )
    assert_slopes(result, [1, 2], within=0.1)
    assert_means(result, [2])


def test_an_event_that_is_not_persistent_is_dropped(engine):
    events = [("G > 0", {"Y": "Y + G"}, {"delay": "D", "persistent": False})]
    model = sbml(["off: G -> ; b*G"], {"G": 1, "Y": 0}, {"b": 0.5, "D": 1}, events=events)
    result = analyse(model, engine=engine, times=2, observe="Y", parameters=["b", "D"], precision=0.1)
    assert_slopes(result, np.exp(-0.5) * np.array([-1, -0.5]), within=0.12)


def test_a_delayed_event_remembers_the_values_at_its_trigger(engine):
    model = birth_death(extra={"Y": 0}, events=[("time >= 1", {"Y": "X"}, {"delay": "2"})])
    result = analyse(model, engine=engine, times=4, observe="Y", parameters="k", runs=3000)
    assert_means(result, [8 * (1 - np.exp(-1))])


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("normal(5, 2)", stats.norm(5, 2)),
        ("normal(5, 2, 4, 9)", stats.truncnorm(-0.5, 2, 5, 2)),
        ("lognormal(1, 0.3)", stats.lognorm(0.3, scale=np.e)),
        ("exponential(2)", stats.expon(scale=0.5)),
        ("exponential(2, 1, 2)", stats.truncexpon(2, 1, 0.5)),
        ("gamma(3, 2)", stats.gamma(3, scale=2)),
        ("chisquare(4)", stats.chi2(4)),
        ("rayleigh(2)", stats.rayleigh(scale=2)),
        ("laplace(5, 2)", stats.laplace(5, 2)),
        ("bernoulli(0.3)", stats.bernoulli(0.3)),
        ("binomial(9, 0.3)", stats.binom(9, 0.3)),
        ("poisson(2.5)", stats.poisson(2.5)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_distribution(draw, law):
    model = with_draws(["decay: X -> ; g*X"], {"X": 1}, {"g": 1, "z": 0}, initial={"z": draw})
    result = analyse(model, times=1, observe=["z", "var(z)"], runs=6000, plain=True, engine="native")
    assert_means(result, law.stats())


def test_whole_quantiles_are_those_of_scipy():
    random = np.random.default_rng(1)
    for _ in range(200):
        u, chance = random.random(2)
        size = int(10 ** random.uniform(0, 5))
        assert quantiles.binomial(size, chance, u) == stats.binom.ppf(u, size, chance)
        assert quantiles.poisson(size * chance, u) == stats.poisson.ppf(u, size * chance)


def test_an_event_draws_anew_each_time(engine):
    events = [("time >= next", {"X": "X + poisson(2)", "next": "next + 1"})]
    model = with_draws(["decay: X -> ; g*X"], {"X": 0}, {"g": 1e-9, "next": 1}, events=events)
    result = analyse(model, engine=engine, times=5.5, observe=["X", "var(X)"], runs=2000, plain=True)
    assert_means(result, [10, 10])  # with one draw for all five, the variance would be 50


@pytest.mark.parametrize(
    ("name", "variance"),
    [("poisson_event.cps", 19.801), ("poisson_event_exported.xml", 19.801), ("annotated_draw.xml", 9.671)],
)
def test_draws_as_copasi_and_annotations_spell_them(name, variance):
    assert_means(
        analyse(TRAPS / "files" / name, times=2, observe="var(X)", runs=3000, plain=True), [variance]
    )


def test_a_draw_in_a_law_is_refused():
    with pytest.raises(gs.GhostsensError, match="only in an initial assignment or an event"):
        gs.load(with_draws(["make: -> X; uniform(0, 1)"], {"X": 0}))


def test_a_random_rate_has_no_one_steady_state():
    result = analyse(MODELS / "kinds/extrinsic_noise.xml", events=3e5)
    assert (result.table.status == "unconverged").all()
    assert said(result, "chance decides")


def test_fractions_keep_the_mean_and_the_totals():
    model = sbml(["move: 0.5 A -> 0.5 B + 1.25 C; k*A"], {"A": 20, "B": 0, "C": 0}, {"k": 1})
    table = analyse(model, times=1, observe=["B", "C", "var(A + B)"], engine="fsp").table
    moved = 20 * (1 - np.exp(-0.5))
    assert table["mean"].tolist() == pytest.approx([moved, 2.5 * moved, 0], rel=1e-5, abs=1e-6)


def test_the_steady_state_of_a_square_wave(engine):
    result = analyse(birth_death("piecewise(k, sin(time) > 0, 0)"), engine=engine, precision=0.08)
    assert_slopes(result, [0.5, -4], within=0.1)


def test_the_frequency_of_a_drive_is_left_to_pairs():
    model = birth_death("k*(1 + sin(w*time))", extra={"w": 1})
    result = analyse(model, observe="var(X)", parameters=["k", "w"], engine="native", events=5e5)
    assert row(result, "var(X)", "w").estimator == "pairs"  # its weight would grow with the time
    assert_means(result, [24])  # k/g + k^2 / 2 (g^2 + w^2)


def test_the_steady_state_of_a_dividing_cell():
    result = analyse(DIVIDING, engine="native", parameters="k", precision=0.08)
    assert_slopes(result, [1.5], within=0.1)
    assert_means(result, [12])


def test_a_cell_that_divides_at_twice_its_volume():
    model = sbml(
        ["make: -> X; k"],
        {"X": 0},
        {"k": 8, "V": 1, "mu": np.log(2)},
        rates={"V": "mu*V"},
        events=[("V >= 2", {"V": "V/2", "X": "X/2"})],
    )
    assert_slopes(analyse(model, parameters=["k", "mu"], precision=0.1), [1.5, -12 / np.log(2)], within=0.12)


def test_a_law_that_is_zero_over_zero_without_its_reactant(engine):
    species, values = {"A": 3, "B": 0}, {"k": 2}
    written = sbml(["use: A -> ; k*A/(A + B)", "never: B -> ; B"], species, values)
    meant = sbml(["use: A -> ; piecewise(k, A > 0, 0)"], species, values)
    result = analyse(written, engine=engine, times=1.5, observe="A", runs=4000)
    assert_agrees(result.table, analyse(meant, engine="fsp", times=1.5, observe="A").table, within=0.06)
    assert said(result, "was taken as 0")


def test_a_reaction_cannot_fire_without_its_reactant(engine):
    # The rate equations settle at A = 3, but a run can use up A.
    model = sbml(["make: -> A; 4", "use: A -> ; k", "decay: A -> ; A"], {"A": 3}, {"k": 1})
    result = assert_matches_fsp(model, 0.06, engine=engine, times=4)
    assert said(result, "% of the firings of 'use'")


def test_a_model_without_parameters_is_studied_by_its_reactions():
    table = analyse(sbml(["make: -> X; 8", "decay: X -> ; X"], {"X": 0}), engine="fsp").table
    assert dict(zip(table.parameter, table.sensitivity, strict=True)) == pytest.approx(
        {"make": 8, "decay": -8}
    )


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp", "lna"])
def test_a_step_from_the_steady_state(engine):
    result = analyse(birth_death(), engine=engine, times=[0, 0.5], start="steady", step={"k": 20})
    left = np.exp(-np.array([0, 0.5]))
    by_g = -8 * left - 20 * (1 - left) + 12 * np.array([0, 0.5]) * left
    table = result.table.fillna({"stderr": 1e-4, "mean_stderr": 1e-4})
    assert table.time.tolist() == [0, 0.5, 0, 0.5]
    assert_near(table.sensitivity * table.value, table.stderr * table.value, [*8 * left, *by_g], within=0.06)
    assert_near(table["mean"][:2], table.mean_stderr[:2], 20 - 12 * left, within=0.03)


def test_timed_events_count_from_the_steady_start():
    model = birth_death("k*on", extra={"on": 1}, events=[("time >= 1", {"on": "0"})])
    table = analyse(
        model, engine="fsp", times=[0.5, 2], start="steady", parameters="k", observe=["X", "time"]
    ).table
    assert table["mean"].tolist() == pytest.approx([8, 8 / np.e, 0.5, 2], rel=1e-4)


def test_results_of_different_starts_do_not_merge():
    parts = [
        analyse(birth_death(), times=1, runs=100, seed=n, start=how) for n, how in enumerate(["steady", None])
    ]
    with pytest.raises(gs.GhostsensError, match="different starts"):
        gs.merge(parts)


@pytest.mark.parametrize(
    ("law", "events"),
    [("k + off*X/(K + X)", []), ("k + K*Y", []), ("k*u", [("time > 9", {"u": "K"})])],
    ids=["constant", "species", "late event"],
)
def test_a_term_that_is_switched_off_has_a_slope_of_exactly_zero(law, events):
    reactions = [f"make: -> X; {law}", "decay: X -> ; X"]
    model = sbml(reactions, {"X": 0, "Y": 0}, {"k": 8, "K": 2, "off": 0, "u": 1}, events=events)
    result = analyse(model, times=1, observe="X", parameters=["k", "K"], runs=1000)
    assert (result.table.status == "ok").all()
    assert row(result, "X", "K").sensitivity == 0
    assert_near(row(result, "X", "k").sensitivity, row(result, "X", "k").stderr, 1 - np.exp(-1), 0.05)


def test_a_delay_holds_for_a_trigger_on_both_time_and_state():
    model = sbml(
        ["make: -> X; k"],
        {"X": 0},
        {"k": 1, "done": 0},
        events=[("time > 0.5 && X > 2", {"done": "1"}, {"delay": "1"})],
    )
    table = analyse(model, engine="native", times=4, observe="done").table
    assert_near(table["mean"], table.mean_stderr, stats.poisson.sf(2, 3), within=0.05)
    assert_near(table.sensitivity, table.stderr, 3 * stats.poisson.pmf(2, 3), within=0.06)


def test_a_rule_with_the_rate_of_a_count_is_no_clock():
    model = birth_death(extra={"p": 0}, rates={"p": "rateOf(X)"}, level=(3, 2))
    table = analyse(model, engine="lna", times=1, observe="p", parameters="k").table
    assert table.sensitivity.tolist() == pytest.approx([1 - 1 / np.e], rel=1e-4)


def test_a_clock_may_start_at_random():
    model = with_draws(
        ["make: -> X; k*p"], {"X": 0}, {"k": 8, "p": 0}, rates={"p": "1"}, initial={"p": "uniform(0, 1)"}
    )
    table = analyse(model, times=1, observe="X").table
    assert_near(table.sensitivity, table.stderr, 1, within=0.06)


def test_the_rate_of_a_reaction_counts_firings_that_round_to_nothing():
    model = sbml(["make: -> 0.3 X; k", "decay: X -> ; X"], {"X": 0}, {"k": 8})
    table = analyse(model, engine="fsp", times=1, observe=["make", "average(make)"]).table
    assert table[["mean", "sensitivity"]].to_numpy() == pytest.approx(np.array([[8, 1], [8, 1]]))


@pytest.mark.parametrize(
    "options",
    [
        {"initial": {"z": "bernoulli(0.0005)"}},
        {"initial": {"z": "poisson(0.0005)"}},
        {"initial": {"u": "normal(0, 1)"}, "rules": {"z": "piecewise(1, u > 3.3, 0)"}},
        {"events": [("time >= 0.2", {"z": "piecewise(1, uniform(0, 1) < 0.0005, 0)"})]},
        {"events": [("time >= 0.2", {"u": "normal(0, 1)"})], "rules": {"z": "max(u - 3.3, 0)"}},
        {"initial": {"u": "exponential(0.0005)"}, "events": [("time > u", {"z": "1"})]},
        {"events": [("time >= 0", {"z": "1"}, {"delay": "exponential(0.0005)"})]},
    ],
    ids=["bernoulli", "poisson", "tail", "event", "kink", "moment", "delay"],
)
def test_a_draw_with_a_rare_outcome_is_in_doubt(options):
    model = with_draws(
        ["make: -> X; k*(1 + 200*z)", "decay: X -> ; X"], {"X": 0}, {"k": 8, "z": 0, "u": 0}, **options
    )
    result = analyse(model, engine="native", times=1, observe="X", parameters="k", runs=600)
    assert result.table.status.tolist() == ["unconverged"]
    assert said(result, "a random draw has an outcome")


def test_a_steady_start_waits_for_what_a_step_brings_into_play():
    reactions = ["make: -> X; 1 + on*Z", "decay: X -> ; X", "fill: -> Z; k", "drain: Z -> ; 0.01*Z"]
    model = sbml(reactions, {"X": 1, "Z": 0}, {"on": 0, "k": 0.003})
    table = analyse(
        model, engine="lna", times=1, start="steady", step={"on": 1}, observe="X", parameters="k"
    ).table
    assert table.sensitivity.tolist() == pytest.approx([100 * (1 - 1 / np.e)], rel=1e-3)


@pytest.mark.parametrize("trigger", ["time >= 0.3", "time/60 >= 0.005"])
@pytest.mark.parametrize("engine", ["copasi", "native"])
def test_an_event_is_seen_at_its_very_moment_after_a_long_lead(trigger, engine):
    model = sbml(
        ["make: -> X; k", "decay: X -> ; X/7000"],
        {"X": 0},
        {"k": 1e-3, "on": 0},
        events=[(trigger, {"on": "1"})],
    )
    table = analyse(
        model, engine=engine, times=[0.29, 0.3], start="steady", observe=["on", "X"], runs=64
    ).table
    assert table["mean"].tolist()[:2] == [0, 1]


@pytest.mark.parametrize(
    "formula", ["floor(time/0.3)", "floor(time*10)/3", "time >= 0.3", "1 - (time > 0.3)"]
)
def test_a_lead_does_not_move_a_step_by_rounding(formula):
    for lead in (1e4, 3.7e4, 9.8e4, 2.1e5):
        network = replace(network_of(birth_death()), lead=lead)
        (expr,) = parse_observable(formula, network).arguments
        assert network.compile([expr]).at(network.declared_state, lead + 0.3) == pytest.approx([1])


def test_a_steady_start_with_events_pending():
    result = analyse(
        FIXED_LIFETIME, engine="native", times=0.5, start="steady", observe="X", parameters="k", precision=0.1
    )
    assert_near(result.table.sensitivity, result.table.stderr, 1, within=0.12)


@pytest.mark.parametrize("clipped", ["max(z, 0)", "piecewise(z, z > 0, 0)"])
def test_a_draw_that_is_seldom_clipped_is_not_in_doubt(clipped):
    model = with_draws(
        [f"make: -> X; k*{clipped}"], {"X": 0}, {"k": 8, "z": 0}, initial={"z": "normal(1, 0.2)"}
    )
    table = analyse(model, engine="native", times=1, runs=600).table
    assert table.status.tolist() == ["ok"]
    assert_near(table.sensitivity, table.stderr, 1, within=0.06)


@pytest.mark.parametrize("engine", ["native", "fsp", "lna"])
def test_a_factor_on_a_reaction_reaches_the_formulas_that_use_its_rate(engine):
    model = sbml(
        ["make: -> X; k", "copy: -> Y; make"], {"X": 0, "Y": 0}, {"k": 8, "v": 0}, rules={"v": "make"}
    )
    table = analyse(model, engine=engine, times=1, observe=["v", "Y"], parameters="make").table
    assert_near(table.sensitivity, table.stderr.fillna(1e-3), 8, within=0.06)


def test_a_run_ends_where_its_only_law_is_minus_zero():
    model = sbml(["pair: 2 X -> ; k*X*(X - 1)"], {"X": 10}, {"k": 0.5})
    assert_matches_fsp(model, 0.06, engine="native", times=1, max_seconds=30)


# A + B relaxes ten million times more slowly than A and B exchange. The mean of B is k/g.
SLOW_TOTAL = sbml(
    ["make: -> A; k", "there: A -> B; 1000*A", "back: B -> A; 1000*B", "lose: B -> ; g*B"],
    {"A": 5, "B": 0},
    {"k": 8e-4, "g": 1e-4},
)


def test_a_slow_total_behind_a_fast_exchange_is_in_doubt():
    result = analyse(SLOW_TOTAL, engine="native", observe="B", parameters="k", events=1e6)
    assert result.table.status.tolist() == ["unconverged"]
    assert said(result, "too rarely to show a steady state")


@pytest.mark.parametrize("engine", ["fsp", "lna"])
def test_a_steady_start_waits_for_a_slow_total(engine):
    table = analyse(SLOW_TOTAL, engine=engine, times=1, start="steady", observe="B", parameters="k").table
    assert table[["mean", "sensitivity"]].to_numpy()[0] == pytest.approx([8, 1e4], rel=1e-4)
