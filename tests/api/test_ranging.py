"""`sobol`. The mean of a birth and death is a product of powers, whose indices are known."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import SEEDED, assert_near, cli, said

import ghostsens as gs
from ghostsens.ranges.space import quasi_random

MAKING = sbml(
    ["make: -> X; a*b^2*(On + Off)", "on: Off -> On; c*Off", "aside: -> Y; d"],
    {"X": 0, "Y": 0, "Off": 1, "On": 0},
    {"a": 2, "b": 1, "c": 1, "d": 1},
)


def moment(power, fold):
    return np.sinh(power * np.log(fold)) / (power * np.log(fold))


def of_a_product(powers, fold):
    """[parameter, first order or total]"""
    powers = np.array(powers)
    squared_cvs = moment(2 * powers, fold) / moment(powers, fold) ** 2 - 1
    whole = np.prod(1 + squared_cvs)
    return np.column_stack([squared_cvs, squared_cvs * whole / (1 + squared_cvs)]) / (whole - 1)


def assert_indices(table, exact, within=0.04):
    assert_near(table[["first_order", "total"]], table[["first_order_stderr", "total_stderr"]], exact, within)


@pytest.mark.parametrize("engine", ["copasi", "native", "hybrid", "fsp", "lna"])
def test_every_engine_gives_the_indices_of_the_mean(engine):
    found = gs.sobol(MAKING, 1, observe="X", fold=2, engine=engine, precision=0.02, **SEEDED)
    table = found.table.set_index("parameter")
    assert set(table.status) == {"approximate" if engine in ("hybrid", "lna") else "ok"}
    assert_indices(table.loc[["a", "b", "c"]], [*of_a_product([1, 2], 2), [0, 0]])
    assert (table.loc["d", ["first_order", "first_order_stderr", "total", "total_stderr"]] == 0).all()
    effect = found.tables["main_effects"].query("parameter == 'a'")
    assert_near(
        effect["mean"] / effect.value,
        np.hypot(effect.mean_stderr / effect.value, 0.003),
        moment(2, 2),
        within=0.06,
    )


def test_the_share_of_chance():
    row = (
        gs.sobol(MAKING, 1, observe="X", fold=2, engine="native", precision=0.02, **SEEDED)
        .tables["variation"]
        .iloc[0]
    )
    mean = 2 * moment(1, 2) * moment(2, 2)
    variance = 4 * moment(2, 2) * moment(4, 2) - mean**2
    assert_near(row.from_parameters, row.stderr, variance / (variance + mean), within=0.02)


def test_a_statistic_in_the_steady_state():
    model = birth_death(extra={"k": 8, "g": 1})
    found = gs.sobol(model, observe=["X", "var(X)"], fold=2, engine="native", precision=0.03, **SEEDED)
    assert set(found.table.status) == {"ok"}
    assert_indices(found.table, np.tile(of_a_product([1, -1], 2), (2, 1)), within=0.07)
    assert list(found.tables["variation"].observable) == ["X"]


def test_own_ranges_and_an_initial_count():
    model = birth_death(start=5, extra={"k": 0, "g": 1})
    found = gs.sobol(
        model,
        1,
        observe="peak(X)",
        ranges={"X": (20, 80), "g": (1, 9)},
        engine="native",
        precision=0.02,
        **SEEDED,
    )
    assert list(found.table.parameter) == ["X", "g"]
    assert_indices(found.table, [[1, 1], [0, 0]])


def test_where_the_model_explodes_is_counted():
    model = sbml(["split: X -> 2 X; b*X", "die: X -> ; X"], {"X": 20}, {"b": 1})
    found = gs.sobol(model, 30, ranges={"b": (0.02, 2)}, engine="native", runs=1000, **SEEDED)
    assert set(found.table.status) == {"unconverged"}
    assert said(found, "mostly where 'b' is high")
    assert found.tables["failures"].value.min() > 1


def test_where_there_is_no_steady_state_is_counted():
    model = sbml(["enter: -> X; 5", "split: X -> 2 X; b*X", "die: X -> ; X"], {"X": 5}, {"b": 0.3})
    found = gs.sobol(model, ranges={"b": (0.05, 2)}, engine="native", runs=256, **SEEDED)
    assert set(found.table.status) == {"unconverged"}
    assert said(found, "no steady state")


def test_what_does_not_vary_has_no_index():
    table = gs.sobol(
        MAKING, 1, observe="On + Off", engine="native", max_seconds=20, **SEEDED
    ).table.set_index("parameter")
    assert np.isnan(table.total["c"])
    assert table.status["c"] != "ok"


def test_seeds_merge_and_repeat(tmp_path):
    (tmp_path / "m.xml").write_text(MAKING)
    asked = [
        "--times",
        1,
        "--observe",
        "X",
        "--fold",
        2,
        "--engine",
        "native",
        "--runs",
        20_000,
        "--workers",
        1,
    ]
    for seed in range(4):
        assert (
            cli("sobol", "m.xml", *asked, "--seed", seed, "--output", f"{seed}.json", cwd=tmp_path).returncode
            == 0
        )
    files = ["--output", "all.json", "--plot", "all.png", "--report", "all.html"]
    assert cli("merge", *(f"{seed}.json" for seed in range(4)), *files, cwd=tmp_path).returncode == 0
    merged, first = (gs.read_result(tmp_path / name).table for name in ("all.json", "0.json"))
    assert_indices(merged[:2], of_a_product([1, 2], 2))
    assert (merged.total_stderr[:2] < 0.7 * first.total_stderr[:2]).all()
    again = gs.sobol(MAKING, 1, observe="X", fold=2, engine="native", runs=20_000, seed=0)
    assert again.table.total.equals(first.total)
    with pytest.raises(gs.GhostsensError, match="different ranges"):
        gs.merge([again, gs.sobol(MAKING, 1, observe="X", engine="native", runs=500, **SEEDED)])


def test_the_parts_of_a_sequence_join():
    parts = [quasi_random(3, 7, first, 5) for first in (0, 5)]
    assert (np.vstack(parts) == quasi_random(3, 7, 0, 10)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fold": 1}, "above 1"),
        ({"ranges": {"a": (2, 1)}}, "rising"),
        ({"ranges": {"e": (1, 2)}}, "'e'"),
        ({"parameters": "a", "set": {"a": 0}}, "give it a --range"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gs.GhostsensError, match=message):
        gs.sobol(MAKING, 1, **options)


@pytest.mark.parametrize("seed", range(4))
def test_rare_large_bursts_are_not_taken_for_no_effect(seed):
    model = sbml(["make: -> X; k", "burst: -> 100000 X; r"], {"X": 0}, {"k": 50, "r": 1e-4})
    found = gs.sobol(
        model,
        1,
        ranges={"k": (20, 200), "r": (1e-5, 3e-3)},
        engine="native",
        runs=40_000,
        seed=seed,
        workers=1,
    )
    assert set(found.table.status) == {"unconverged"}


@pytest.mark.parametrize("seed", range(3))
def test_a_solver_looks_into_the_corners(seed):
    model = birth_death(make="k + 1000*(k/g/38)^60/(1 + (k/g/38)^60)", extra={"k": 5, "g": 1})
    found = gs.sobol(model, 2, engine="lna", runs=32, seed=seed)
    assert set(found.table.status) == {"unconverged"}
