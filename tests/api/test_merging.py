"""`merge`: results of different seeds as one."""

import numpy as np
import pytest
from sbml_builder import birth_death
from support import analyse, assert_agrees, expected, path_of, row, said

import ghostsens as gs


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


def test_merging(tmp_path):
    parts = [analyse(path_of("nanomolar"), events=5e4 * seed, seed=seed) for seed in (1, 2, 3)]
    parts[0].save(tmp_path / "first.json")
    merged = gs.merge([tmp_path / "first.json", *parts[1:]])
    assert_agrees(merged.table, expected("nanomolar", True), 0.02)
    errors = [part.table.stderr * part.run["simulated_time"] for part in parts]
    by_the_work = np.linalg.norm(errors, axis=0) / merged.run["simulated_time"]
    assert merged.table.stderr.to_numpy() == pytest.approx(by_the_work, rel=0.01)
    assert merged.run["events"] == sum(part.run["events"] for part in parts)
    other = {
        "same seed, 2": parts[1],
        "different models": analyse(path_of("nanomolar"), events=5e4, seed=4, set={"v": 21}),
        "different observables": analyse(path_of("nanomolar"), events=5e4, seed=4, parameters="v"),
    }
    for cause, part in other.items():
        with pytest.raises(gs.GhostsensError, match=cause):
            gs.merge([merged, part])


def test_results_of_different_estimators_merge():
    options = {"times": 1, "runs": 20_000, "engine": "native"}
    first = analyse(birth_death(), estimator="reweighting", seed=1, **options)
    second = analyse(birth_death(), estimator="pairs", seed=2, **options)
    merged = gs.merge([first, second])
    assert set(merged.table.estimator) == {"reweighting+pairs"}
    assert_agrees(merged.table, analyse(birth_death(), times=1, engine="fsp").table, within=0.03)
