"""The models of models/biased and their kin: no row is both wrong and ok, and errors keep shrinking."""

from time import time as now

import numpy as np
import pandas as pd
import pytest
import wider_networks
from sbml_builder import birth_death, sbml
from scipy.stats import poisson
from support import MODELS, analyse, assert_agrees, assert_near, network_of, question, row, said

import ghostsens as gs
from ghostsens.core.settings import Question, Work
from ghostsens.diagnostics.departures import departures_over_time
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Overrun
from ghostsens.estimators.likelihood_ratio.steady.pilot import SteadyPilot
from ghostsens.model.weights import Weights
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import Scout
from ghostsens.runner.workers import Workers
from ghostsens.study.study import Study

BIASED = MODELS / "biased"
EXPECTED = pd.read_csv(BIASED / "expected.csv")
NATIVE = {"engine": "native"}


def exact_rows(name, time):
    return EXPECTED[(EXPECTED.file == f"{name}.xml") & (EXPECTED.time == time)]


@pytest.mark.parametrize(
    ("name", "time", "parameter", "precision"),
    [("limiting_reagent", 5, "L0", 0.12), ("delay_corner", 20, "lag", 0.03)],
)
def test_a_corner_inside_the_usual_step(name, time, parameter, precision):
    exact = exact_rows(name, time).query("parameter == @parameter")
    table = analyse(BIASED / f"{name}.xml", precision=precision, **question(exact), **NATIVE).table
    assert table.status[0] == "ok"
    assert_near(table.sensitivity, table.stderr, exact.sensitivity, within=1.2 * precision)


def test_a_corner_that_only_the_large_step_of_a_delay_would_pass():
    exact = exact_rows("delay_corner", 21).query("parameter == 'lag'")
    model = gs.load(BIASED / "delay_corner.xml")
    tables = [analyse(model, seed=seed, **question(exact), **NATIVE).table for seed in range(8)]
    rows = pd.concat(tables)
    assert set(rows.status) == {"ok"}
    error = np.sqrt((rows.stderr**2).sum()) / len(rows)
    assert_near(rows.sensitivity.mean(), error, exact.sensitivity, within=0.025)


def test_the_noise_of_a_reporter_does_not_hide_a_corner_in_a_rate():
    """A is about max(a - b, 0), with a corner 2% away. M hardly shows A beside its own noise."""
    reactions = ["ma: -> A; a", "mb: -> B; b", "ab: A + B -> ; 100*A*B", "da: A -> ; A", "db: B -> ; B"]
    reporter = ["make: -> M; 2 + A/100", "decay: M -> ; M"]
    values = {"a": 20_400, "b": 20_000}
    model = sbml([*reactions, *reporter], {"A": 400, "B": 0, "M": 6}, values)
    table = analyse(model, times=1, observe="M", parameters="a", estimator="pairs", runs=4000, **NATIVE).table
    # A - B is linear, and B is next to nothing.
    assert table.status[0] == "ok"
    assert_near(table.sensitivity, table.stderr, (1 - 2 / np.e) / 100, within=0.06)


@pytest.mark.parametrize("estimator", ["reweighting", "pairs"])
@pytest.mark.parametrize(("name", "time"), [("rare_escape", 20), ("rare_path_term", 5)])
def test_a_departure_that_hardly_any_run_makes_is_inside_the_error(name, time, estimator):
    exact = exact_rows(name, time)
    result = analyse(BIASED / f"{name}.xml", runs=3000, estimator=estimator, **question(exact), **NATIVE)
    table = result.table.merge(exact, on="parameter", suffixes=("", "_exact"))
    is_right = (table.sensitivity - table.sensitivity_exact).abs() < 3 * table.stderr
    assert (is_right | (table.status != "ok")).all()
    assert (result.tables["allowance"].unseen_states * table.value > 0.01).all()


@pytest.mark.parametrize(("name", "time"), [("rare_escape", 20), ("rare_path_term", 5)])
def test_and_enough_runs_then_give_the_right_value(name, time):
    exact = exact_rows(name, time)
    assert_agrees(
        analyse(BIASED / f"{name}.xml", precision=0.1, **question(exact), **NATIVE).table, exact, 0.12
    )


def test_a_rare_large_term_of_the_last_state_is_inside_the_error_of_pairs():
    options = {"times": 5, "observe": "X + 1e6*(X >= 28)", "parameters": "k"}
    model = BIASED / "rare_path_term.xml"
    exact = analyse(model, engine="fsp", **options).table.sensitivity[0]
    for seed in range(4):
        found = analyse(model, estimator="pairs", runs=3000, seed=seed, **options, **NATIVE).table.iloc[0]
        assert exact > 4 * abs(found.sensitivity)
        assert abs(found.sensitivity - exact) < 2 * found.stderr < 10 * exact


@pytest.mark.parametrize("when", [{"events": 3e5}, {"times": 1, "start": "steady", "runs": 600}], ids=str)
def test_a_steady_state_with_an_extinction_that_no_run_has_seen(when, engine):
    result = analyse(BIASED / "fade_out.xml", observe="I", parameters="g", engine=engine, **when)
    assert result.table["mean"][0] > 28, "with this seed the infection does die out"
    assert result.table.status[0] == "unconverged"
    assert said(result, "stay there for long")


def test_an_event_that_always_resets_a_count_is_no_lasting_departure():
    model = sbml(
        ["fire: -> T; k", "lose: P -> ; P"],
        {"T": 0, "P": 0},
        {"k": 2},
        events=[("T > 0", {"T": "0", "P": "P + 4"})],
    )
    found = row(analyse(model, observe="P", events=1e6, **NATIVE), "P", "k")
    assert found.status == "ok"
    assert_near(found.sensitivity, found.stderr, 4, within=0.05)


@pytest.mark.parametrize("estimator", ["auto", "pairs"])
def test_the_bins_of_a_narrow_distribution_are_not_smoothed(estimator):
    model = birth_death(start=1000, extra={"k": 1000})
    options = {"times": 0.5, "distribution": "X", "parameters": "k", "runs": 60_000}
    exact = analyse(model, engine="fsp", **options | {"runs": None}).tables["distribution"]
    found = analyse(model, estimator=estimator, **options, **NATIVE).tables["distribution"]
    both = found.merge(exact, on="q", suffixes=("", "_exact")).query("status == 'ok'")
    z = (both.sensitivity - both.sensitivity_exact).abs() / both.stderr
    assert len(both) > 0.85 * len(found)
    assert z.max() < 4.5
    assert (z < 1.96).mean() > 0.9
    assert both.stderr.max() < 0.3 * both.sensitivity_exact.abs().max()


def test_a_second_derivative_that_needs_two_rare_firings_is_in_doubt():
    result = analyse(BIASED / "hessian_rare.xml", times=1, observe="M", hessian=True, runs=20_000, **NATIVE)
    status = result.tables["hessian"].set_index(["parameter", "other_parameter"]).status
    assert (status["u", "u"], status["k", "g"]) == ("unconverged", "ok")
    assert said(result, "some rows of the Hessian")


def test_the_lag_of_pairs_grows_with_the_work():
    model = gs.load(BIASED / "steady_floor.xml")
    short, long = (analyse(model, estimator="pairs", events=events, **NATIVE).table for events in (1e6, 1e8))
    assert_agrees(long, analyse(model, engine="fsp").table, within=0.003)
    assert (long[["stderr", "mean_stderr"]] < short[["stderr", "mean_stderr"]] / 4).all(axis=None)


def test_a_lag_in_firings_is_long_enough_for_a_gene_that_is_seldom_on():
    exact = pd.read_csv(MODELS / "misread/expected.csv").query("file == 'one_gene_moles.xml'")
    model = gs.load(MODELS / "misread/one_gene_moles.xml", counts=True)
    for seed in range(4):
        assert_agrees(
            analyse(model, observe="rna", events=2e6, seed=seed, **NATIVE).table, exact, within=0.03
        )


@pytest.mark.parametrize("runs", [8, 11, 20])
def test_the_mean_of_a_few_runs_has_about_the_usual_error(runs, engine):
    ratios = []
    for seed in range(3):
        table = analyse(
            birth_death(), times=1, observe=["X", "X^2"], runs=runs, engine=engine, seed=seed
        ).table
        first, second = table.drop_duplicates("observable")["mean"]
        ratios.append(table.mean_stderr[0] / np.sqrt((second - first**2) / (runs - 1)))
        assert set(table.status) == {"unconverged"}
    assert 1 < np.median(ratios) < 1.5
    assert max(ratios) < 2


@pytest.mark.parametrize("engine", ["native", "fsp"])
@pytest.mark.parametrize("level", [2, 9])
def test_a_wait_that_many_runs_never_end_has_a_note(level, engine):
    runs = {"runs": 2000} if engine == "native" else {}
    result = analyse(birth_death(), times=1, observe=f"wait(X >= {level})", engine=engine, **runs)
    assert poisson.cdf(1, 8 * (1 - 1 / np.e)) < 0.05
    assert said(result, "was never met by time 1") == (level == 9)


def test_the_fisher_information_says_what_it_is_of():
    assert said(analyse(birth_death(), times=1, fisher=True, runs=500), "that of whole paths")


def test_an_extinction_is_not_cleared_by_a_probe_that_comes_back():
    """The infection is gone for half a percent of the time, which makes 8% of the slopes."""
    asked = wider_networks.question(108)
    assert asked.kind == "epidemic"
    for seed in range(6):
        assert set(asked.solve(seed=seed, workers=1, events=1e6, **NATIVE).table.status) == {"unconverged"}


def test_random_questions_of_the_wider_kind_agree_with_their_exact_answers():
    parts = []
    for seed in range(100, 110):
        asked = wider_networks.question(seed)
        work = {"runs": 8000} if "times" in asked.asked else {"events": 2e7}
        found = asked.solve(seed=seed, workers=1, precision=0.1, **work, **NATIVE)
        parts.append(wider_networks.compared(found, asked.exact_tables(max_seconds=300)))
    rows = pd.concat(parts).query("table == 'main'")
    ok = rows[rows.status == "ok"]
    assert len(ok) > 0.6 * len(rows)
    assert ok.z.max() < 5
    assert (ok.z < 1.96).mean() > 0.85
    assert (ok.stderr / ok.true.abs()).median() < 0.1


CHECKPOINT = sbml(
    ["repair: D -> ; c*D", "make: -> M; 2*(1 + 2000*on)", "decay: M -> ; M"],
    {"D": 3, "M": 0},
    {"c": 11, "on": 0},
    events=[("time >= 1", {"on": "piecewise(1, D > 0, 0)"})],
)
RELAPSE = sbml(
    [
        "kill: X -> ; c*X*piecewise(1, time < 1, 0)",
        "grow: X -> 2 X; 2*X*piecewise(1, time >= 1 && X < 1000, 0)",
        "make: -> M; 2 + 4*X",
        "decay: M -> ; M",
    ],
    {"X": 3, "M": 0},
    {"c": 11},
)


@pytest.mark.parametrize("model", [CHECKPOINT, RELAPSE], ids=["checkpoint", "relapse"])
def test_a_survivor_that_no_run_has_is_inside_the_error(model, engine):
    """One of three particles lasts to the time 1 with a chance of 3 exp(-c), and then M goes to 4,000."""
    found = analyse(model, times=12, observe="M", parameters="c", engine=engine, runs=2000).table.iloc[0]
    exact = -4000 * 3 * np.exp(-11)
    assert abs(found.sensitivity - exact) < 3 * found.stderr
    assert found.stderr < 50 * abs(exact)  # the chance of a survivor is known only roughly


def test_a_corner_in_species_that_are_gone_by_the_time_of_interest():
    """Binding is so fast that C starts at min(L0, R0), and M counts some of it. One more L adds nothing."""
    reactions = ["bind: L + R -> C; 1e4*L*R", "lose: L -> ; L", "waste: R -> ; R", "decay: C -> ; C"]
    model = sbml(
        [*reactions, "make: -> M; C/50"],
        {"L": 0, "R": 0, "C": 0, "M": 0},
        {"L0": 510, "R0": 500},
        initial={"L": "L0", "R": "R0"},
    )
    table = analyse(model, times=15, observe="M", parameters=["L0", "R0"], runs=10_000, **NATIVE).table
    assert set(table.status) == {"ok"}
    assert_near(table.sensitivity, table.stderr, table.parameter.map({"L0": 0, "R0": 0.02}), within=0.08)


def test_a_second_derivative_by_what_moves_a_corner_in_time():
    model = sbml(
        ["make: -> X; k*min(cap, 1 + time)", "decay: X -> ; X"], {"X": 0}, {"k": 8, "cap": 1.5}, level=(3, 2)
    )
    result = analyse(model, times=1, hessian=True, runs=20_000, **NATIVE)
    hessian = result.tables["hessian"].set_index(["parameter", "other_parameter"])
    assert hessian.status["cap", "cap"] == "unsupported"
    mixed = hessian.loc["k", "cap"]
    assert mixed.status == "ok"
    assert_near(mixed.hessian, mixed.stderr, 1 - np.exp(-0.5), within=0.12)


def test_a_job_goes_on_until_its_second_derivatives_are_out_of_doubt():
    """The main rows are precise after the first runs, in which the rare reaction hardly fires twice."""
    model = sbml(["make: -> X; k", "leak: -> X; u", "decay: X -> ; X"], {"X": 0}, {"k": 8, "u": 0.06})
    hessian = analyse(model, times=1, observe="X^2", hessian=True, precision=0.2, **NATIVE).tables["hessian"]
    assert set(hessian.status) == {"ok"}
    by_k = hessian.query("parameter == other_parameter == 'k'")
    assert_near(by_k.hessian, by_k.stderr, 2 * (1 - np.exp(-1)) ** 2, within=0.15)


def test_a_departure_in_the_pilot_does_not_pass_for_what_is_usual():
    study = Study(network_of(birth_death()), Question.of(times=1, observe="X"))
    states = np.random.default_rng(1).poisson(8, (1, 200, 2)).astype(float)
    edges = np.array([0.0, 1.0])
    no_tail_states = Occupancy.of_runs(states).select([])

    def departures():
        return departures_over_time(study, edges, states, no_tail_states, lambda *_: None)

    assert departures() is None
    states[0, 17, 1] = 150
    assert departures().rates == pytest.approx([1 / 200])
    assert departures().effects.item() == pytest.approx(142, abs=1)


def test_a_search_that_runs_out_of_time_does_not_undo_an_earlier_one(monkeypatch):
    study = Study(network_of(BIASED / "fade_out.xml"), Question.of(observe="I"))
    budget = Budget(Work.of(seed=1, progress=False), workers=1, started=now())
    simulator = EngineChoice(**NATIVE).simulator(study.network, Weights.of(study.network, []))
    pilot = SteadyPilot(study, Scout(simulator, budget, Workers(1)), budget)
    pilot.settle(None)
    pilot.look_beyond()
    assert pilot.departures.lasting
    monkeypatch.setattr(budget, "_deadline", 0.0)
    with pytest.raises(Overrun):
        pilot.look_beyond()
    assert pilot.departures.lasting


@pytest.mark.parametrize("seed", range(3))
def test_an_extinction_that_the_pilot_has_seen_a_few_times(seed):
    """The time without infection is 0.6% of all, and makes a tenth of the slope, which is 61.3."""
    reactions = ["catch: S + I -> 2 I; b*S*I/121", "heal: I -> S; I", "enter: S -> I; 0.000179*S"]
    model = sbml(reactions, {"S": 101, "I": 20}, {"b": 1.54})
    found = analyse(model, observe="I", events=2e7, seed=seed, **NATIVE).table.iloc[0]
    assert found.status == "unconverged" or abs(found.sensitivity - 61.32) < 3 * found.stderr


@pytest.mark.parametrize("seed", [2, 3])
def test_a_count_that_is_zero_at_the_low_of_a_cycle_has_not_died_out(seed):
    result = analyse(MODELS / "kinds/periodic_drive.xml", precision=0.12, seed=seed, **NATIVE)
    assert set(result.table.status) == {"ok"}


def test_rare_pauses_are_sampled_by_time():
    """By firings, a run of this length would have about one row in which the infection is gone."""
    asked = wider_networks.question(50270)
    exact = asked.exact_tables(max_seconds=300)
    results = [asked.solve(seed=seed, workers=1, events=1e7, **NATIVE) for seed in range(4)]
    assert not any(result.run["preaveraged"] for result in results)
    rows = pd.concat(wider_networks.compared(result, exact) for result in results).query("status == 'ok'")
    assert len(rows) >= 4
    assert_near(rows.found, rows.stderr, rows.true, 0.02)


def test_a_few_visits_to_another_stable_state_are_not_enough():
    asked = wider_networks.question(50017)
    short, long = (asked.solve(seed=1, workers=1, events=events, **NATIVE) for events in (5e6, 1e8))
    assert said(short, "went there too seldom")
    rows = wider_networks.compared(long, asked.exact_tables(max_seconds=300))
    assert set(rows.status) == {"ok"}
    assert_near(rows.found * rows.value, rows.stderr * rows.value, rows.true * rows.value, 0.02)
