"""Error bars hold on random networks, and on the models of models/traps, where they are easily too small."""

import numpy as np
import pandas as pd
import pytest
import random_networks
from support import TRAPS, analyse, assert_agrees, assert_near, question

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
