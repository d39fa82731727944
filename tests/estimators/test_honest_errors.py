"""Error bars hold on random networks, and on the models of models/traps, where they are easily too small."""

import numpy as np
import pandas as pd
import pytest
import random_networks
from sbml_builder import sbml
from support import TRAPS, analyse, assert_agrees, assert_near, question, slow_if

import ghostsens as gs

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
        analyse(model, engine="native", seed=seed, events=4e5, **question(rows)).table for seed in range(12)
    ]
    both = pd.concat(tables).merge(rows, on=["observable", "parameter"], suffixes=("", "_exact"))
    z = (both.sensitivity - both.sensitivity_exact) / both.stderr
    assert (both.status == "ok").mean() > 0.9
    assert 0.4 < np.sqrt(np.mean(z**2)) < 1.6


@pytest.mark.parametrize("seeds", [range(1, 7), slow_if(True, range(7, 13))], ids=str)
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


def seldom_two(**options):
    """The rows of twelve seeds for a species that is at 2 in one run in 40,000, beside the exact values."""
    model = gs.load(sbml(["make: -> A; k/(1 + 2*A^4)", "decay: A -> ; 0.3*A"], {"A": 0}, {"k": 0.045}))
    asked = {"times": 0.3, "observe": ["var(A)", "fano(A)"], "parameters": "k"}
    exact = analyse(model, engine="fsp", **asked).table
    tables = [
        analyse(model, engine="native", seed=seed, runs=30_000, **asked, **options).table
        for seed in range(12)
    ]
    return pd.concat(tables).merge(exact, on="observable", suffixes=("", "_exact"))


@pytest.mark.parametrize("options", [{"estimator": "reweighting"}, {"plain": True}, {"estimator": "pairs"}])
def test_a_count_that_no_run_reached_is_inside_the_error_of_a_variance(options):
    rows = seldom_two(**options)
    assert_near(rows["mean"], rows.mean_stderr, rows.mean_exact, 0.05)
    assert (abs(rows.sensitivity - rows.sensitivity_exact) < 4.5 * rows.stderr).all()
    if options == {"estimator": "reweighting"}:
        variances = rows[rows.observable == "var(A)"]
        assert_near(variances.sensitivity, variances.stderr, variances.sensitivity_exact, 0.1)


def test_a_mean_is_not_zero_for_want_of_samples_if_the_pairs_saw_more():
    model = gs.load(sbml(["make: -> A; k", "decay: A -> ; g*A"], {"A": 0}, {"k": 0.0006, "g": 0.3}))
    options = {"engine": "native", "estimator": "pairs", "events": 16_000}
    rows = pd.concat([analyse(model, seed=seed, **options).table for seed in range(30)]).query(
        "status == 'ok'"
    )
    assert len(rows) > 30
    assert (abs(rows["mean"] - 0.002) < 4.5 * rows.mean_stderr).all()
    assert rows.mean_stderr.median() < 0.0006
