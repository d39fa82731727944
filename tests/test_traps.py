"""Models on which an error bar is easily too small: rare states, rare events, lasting chance, rounding."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import random_networks
from ghostsens.analysis.occupancy import Occupancy
from ghostsens.analysis.outskirts import explore, explore_steady_state
from ghostsens.analysis.unseen import missed_effect
from sbml_builder import birth_death, sbml
from scipy.stats import poisson
from support import MODELS, analyse, assert_agrees, assert_near, question, row, said

import ghostsens as gs
from ghostsens.analysis import transient
from ghostsens.analysis.jackknife import Noisy, blend
from ghostsens.analysis.study import Question, Study

TRAPS = MODELS / "traps"
EXPECTED = pd.read_csv(TRAPS / "expected.csv").fillna({"options": ""})
FOR_FSP = ["large_start", "rare_mutant"]
DECLINED = ["rare_trigger", "lasting_dose"]
ANSWERED = [n for n in EXPECTED.file.str.removesuffix(".xml").unique() if n not in FOR_FSP + DECLINED]


def trap(name):
    return TRAPS / f"{name}.xml", EXPECTED[EXPECTED.file == f"{name}.xml"]


@pytest.mark.parametrize("name", ANSWERED)
def test_sampling_is_right_within_its_error(name, engine):
    path, rows = trap(name)
    table = analyse(path, engine=engine, **question(rows)).table
    both = table.merge(rows, on=["observable", "parameter"], suffixes=("", "_exact"))
    assert set(both.status) == {"ok"}
    for _, part in both.groupby("observable"):
        assert_near(
            part.sensitivity * part.value, part.stderr * part.value, part.sensitivity_exact * part.value, 0.06
        )


@pytest.mark.parametrize("name", ANSWERED + FOR_FSP + ["rare_trigger"])
def test_the_exact_engine_is_right_within_its_error(name):
    path, rows = trap(name)
    assert_agrees(analyse(path, engine="fsp", **question(rows)).table, rows, 1e-4)


@pytest.mark.parametrize("name", ["saturation", "titration"])
def test_a_residual_in_rare_states_leaves_the_errors_honest(name):
    path, rows = trap(name)
    model = gs.load(path)
    tables = [
        analyse(model, engine="native", seed=seed, events=1e5, **question(rows)).table for seed in range(8)
    ]
    both = pd.concat(tables).merge(rows, on=["observable", "parameter"], suffixes=("", "_exact"))
    z = (both.sensitivity - both.sensitivity_exact) / both.stderr
    assert (both.status == "ok").mean() > 0.9
    assert 0.4 < np.sqrt(np.mean(z**2)) < 1.6


@pytest.mark.parametrize("seeds", [range(1, 7), range(7, 13)], ids=str)
def test_random_networks_agree_with_the_exact_engine(seeds):
    tables = []
    for seed in seeds:
        problem = random_networks.problem(seed, most_states=600)
        steady = np.isinf(problem.time)
        engine = "native" if steady or seed % 2 else "copasi"
        work = {"events": 1e8} if steady else {"runs": 20_000}
        sampled = problem.solve(engine=engine, seed=seed, workers=1, precision=0.1, **work).table
        tables.append(random_networks.compared(sampled, problem.solve(engine="fsp").table))
    rows = pd.concat(tables)
    ok = rows[rows.status == "ok"]
    assert len(ok) > 0.6 * len(rows)
    assert ok.z.max() < 5
    assert (ok.z < 1.96).mean() > 0.85
    assert ok.error.median() < 0.03


def test_a_diverging_control_variate_is_harmless():
    """Over several periods of a ring of repressors, the linearised backward equation explodes."""
    ring = [("A", "C"), ("B", "A"), ("C", "B")]
    reactions = [f"make{x}: -> {x}; k/(1 + ({y}/3)^n)" for x, y in ring] + [
        f"lose{x}: {x} -> ; {x}" for x, _ in ring
    ]
    model = sbml(reactions, {"A": 30, "B": 0, "C": 0}, {"k": 30, "n": 8})
    options = {"times": 300, "observe": "A", "parameters": "k", "engine": "native", "runs": 4000}
    found, plain = (row(analyse(model, plain=plain, **options), "A", "k") for plain in (False, True))
    assert found.sensitivity != 0
    assert found.stderr == pytest.approx(plain.stderr, rel=0.5)
    assert abs(found.sensitivity - plain.sensitivity) < 4.5 * np.hypot(found.stderr, plain.stderr)


@pytest.mark.parametrize("scale", [1e20, 1e150, np.inf])
def test_a_blend_with_a_wild_estimate_keeps_the_good_one(scale):
    noise = np.random.default_rng(1).normal(size=(2, 64, 50)) / 80
    good, wild = (
        Noisy(np.full(50, 5.0), noise[0] - noise[0].mean(axis=0)),
        Noisy(np.ones(50), noise[1] * scale),
    )
    mixed = blend(good, wild)[0]
    assert_near(mixed.value, mixed.stderr, 5, 0.03)


def test_one_failed_cross_check_condemns_every_row_of_the_control(monkeypatch):
    fit = transient.fit_transient_controls

    def with_a_wrong_start(*arguments):
        controls = fit(*arguments)
        return replace(controls, start=controls.start + np.array([1.0, 0, 0]))

    monkeypatch.setattr(transient, "fit_transient_controls", with_a_wrong_start)
    reactions = ["a: -> X; k", "b: X -> Y; g*X", "c: Y -> ; Y", "d: -> Z; k", "e: Z -> ; g*Z"]
    result = analyse(sbml(reactions, dict.fromkeys("XYZ", 0), {"k": 8, "g": 1}), times=2, runs=2000)
    assert result.table.status.tolist() == ["unconverged"] * 4 + ["ok"] * 2
    assert said(result, "disagree")


def test_the_outskirts_of_a_poisson_sample_have_their_true_probabilities():
    study = Study(gs.load(birth_death())._network, Question())
    trace = np.random.default_rng(1).poisson(8, (1, 8, 2000)).astype(float)
    outskirts = explore_steady_state(study, Occupancy.of_chains(trace), trace.size, 0.0)
    assert outskirts.states.max() > trace.max() + 8
    assert np.abs(np.log(outskirts.probabilities / poisson.pmf(outskirts.states[0], 8))).max() < np.log(4)


def test_the_outskirts_turn_corners():
    model = sbml(["a: -> X; k", "b: X -> ; X", "c: -> Y; k", "d: Y -> ; Y"], {"X": 0, "Y": 0}, {"k": 1e-3})
    study = Study(gs.load(model)._network, Question())
    found = explore(study, Occupancy.of_runs(np.zeros((2, 10, 1))), np.zeros(1), np.array([np.inf]))
    both = (found.states == 1).all(axis=0)
    assert found.probabilities[both] == pytest.approx(1e-6, rel=0.6)


def test_the_allowance_is_all_of_a_hidden_effect_and_little_of_a_sampled_one():
    assert missed_effect(np.array([0.01, 1000]), np.array([[500.0], [0.0]])) == pytest.approx(5)
    assert missed_effect(np.array([1000.0, 1000]), np.array([[1.0], [-1.0]])) < 0.05 * np.sqrt(2000)


@pytest.mark.parametrize("when", [{"events": 2e5}, {"times": 5, "runs": 500}], ids=["steady", "transient"])
@pytest.mark.parametrize("plain", [False, True])
def test_an_event_that_never_fired_gives_no_false_zero(when, plain, engine):
    result = analyse(
        TRAPS / "rare_trigger.xml",
        engine=engine,
        observe=["X", "Y"],
        parameters=["k", "g"],
        plain=plain,
        **when,
    )
    assert result.table.status.tolist() == ["ok", "ok", "unconverged", "unconverged"]
    assert not (result.table.sensitivity.abs() < 1e-9).any()
    assert said(result, "event '_E0' can fire")


def test_an_event_far_out_of_reach_raises_no_doubt():
    model = birth_death("k*on", extra={"on": 1}, events=[("X > 500", {"on": "0"})])
    found = row(analyse(model, parameters="k", events=1e5), "X", "k")
    assert found.status == "ok"
    assert_near(found.sensitivity, found.stderr, 1, 0.01)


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


@pytest.mark.parametrize("size", [1e5, 1e7, 1e10])
def test_the_moment_equations_keep_their_digits_at_large_counts(size):
    table = analyse(
        TRAPS / "large_start.xml", engine="fsp", times=5, observe="var(X)", set={"X": size, "k": size}
    ).table
    left = np.exp(-5)
    assert table["mean"][0] == pytest.approx(size * (1 - left**2), rel=1e-7)
    assert table.sensitivity.tolist() == pytest.approx([1 - left, size * (10 * left**2 + left - 1)], rel=1e-7)


def test_the_projection_keeps_its_digits_beside_a_large_conserved_count():
    model = sbml(["r: S <-> C; k*S/1e8*(1 + C/1e9) - C"], {"S": 1e8, "C": 0}, {"k": 4})
    result = analyse(model, engine="fsp", observe="var(S)")
    assert result.run["solver"] == "finite state projection"
    assert (result.table["mean"][0], result.table.sensitivity[0]) == pytest.approx((4, 1), rel=1e-5)


def test_an_event_beyond_every_box_is_no_zero():
    result = analyse(birth_death(), engine="fsp", times=1, observe=["X>40", "X>4000"], parameters="k")
    assert result.table.sensitivity[0] == pytest.approx(
        poisson.pmf(40, 8 * (1 - np.exp(-1))) * (1 - np.exp(-1)), rel=1e-4, abs=0
    )
    assert (result.table.status[1], np.isnan(result.table.sensitivity[1])) == ("unconverged", True)


def test_merging_keeps_floors_and_allowances_whole():
    parts = [analyse(birth_death(), events=3e4, seed=seed) for seed in range(4)]
    merged = gs.merge([gs.merge(parts[:2]), *parts[2:]])
    exact, noisy = (row(merged, "X", name).stderr / row(parts[0], "X", name).stderr for name in ("k", "g"))
    assert exact == pytest.approx(1, rel=0.05)
    assert noisy == pytest.approx(0.5, rel=0.3)
    for part in parts:
        part.tables["allowance"]["stderr"] = part.table.stderr
    assert gs.merge(parts).table.stderr[1] == pytest.approx(
        np.mean([part.table.stderr[1] for part in parts]), rel=0.02
    )


def test_parts_that_disagree_are_not_merged_as_ok():
    parts = [analyse(birth_death(), times=1, runs=400, seed=seed) for seed in (1, 2)]
    parts[0].table.loc[1, "sensitivity"] *= 3
    merged = gs.merge(parts)
    assert set(merged.table.status) == {"unconverged"}
    assert said(merged, "the parts disagree")


@pytest.mark.parametrize(
    ("model", "moved"),
    [
        (birth_death("k*(p - X)", extra={"p": 4}), {"p": 4.2}),
        (birth_death("k*max(p - X, 0)", extra={"p": 3.9}, level=(3, 2)), {"p": 4.1}),
    ],
)
@pytest.mark.parametrize("parameters", [None, "g"])
def test_reweighting_to_paths_that_cannot_happen_now_is_refused(model, moved, parameters):
    with pytest.raises(gs.GhostsensError, match=r"Cannot reweight.*--set"):
        analyse(model, times=2, runs=300, reweight=moved, parameters=parameters)


def test_a_rare_choice_in_an_assignment_gives_no_false_zero():
    reactions = ["make: -> X; k", "decay: X -> ; X", "y: -> Y; 1 + 1e6*D", "dy: Y -> ; Y"]
    events = [("time >= 3", {"D": "piecewise(1, X >= 28, 0)"})]
    result = analyse(sbml(reactions, {"X": 10, "Y": 0}, {"k": 10, "D": 0}, events=events), times=5, runs=2000)
    assert (row(result, "X", "k").status, row(result, "Y", "k").status) == ("ok", "unconverged")


def test_the_projection_follows_a_rare_jump_far_out_of_its_box():
    model = birth_death(events=[("time >= 3", {"X": "X + piecewise(1000, X >= 23, 0)"})])
    found, before = row(analyse(model, engine="fsp", times=5), "X", "k"), 1 - np.exp(-3)
    by_the_jump = 1000 * np.exp(-2) * poisson.pmf(22, 8 * before) * before
    assert_near(found.sensitivity, found.stderr, 1 - np.exp(-5) + by_the_jump, 1e-4)


def test_a_variance_that_rounding_would_spoil_gets_advice_that_works():
    model = gs.load(birth_death(start=3e8), set={"k": 300, "g": 1e-6})
    observe = ["var(X)", "sd(X)", "var(X - 3e8)"]
    result = analyse(model, times=0.01, observe=observe, parameters="k", engine="native", runs=20_000)
    assert result.table.status.tolist() == ["unconverged", "unconverged", "ok"]
    assert_near(result.table.sensitivity[2], result.table.stderr[2], 0.01, 0.05)
    assert said(result, "var(X - 3e8)")


def test_a_burst_that_never_came_is_inside_the_error_of_the_mean():
    model = sbml(["make: -> X; k", "decay: X -> ; X", "burst: -> 100000 X; 1e-6"], {"X": 0}, {"k": 10})
    found = row(analyse(model, times=3, runs=50_000, engine="native"), "X", "k")
    assert_near(found["mean"], found.mean_stderr, 10.1 * (1 - np.exp(-3)), 0.03)
