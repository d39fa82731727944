"""Peaks, conditional means and formulas of statistics, against closed forms."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import analyse, assert_agrees, assert_near, said, slow_if

# It grows until it reaches 3 or dies out, as in the gambler's ruin.
RUIN = sbml(
    ["grow: I -> 2 I; b*I*piecewise(1, I < 3, 0)", "die: I -> ; d*I*piecewise(1, I < 3, 0)"],
    {"I": 1},
    {"b": 1, "d": 2},
)
PAIR = sbml(["both: -> A + B; k", "one: -> A; j"], {"A": 0, "B": 0}, {"k": 3, "j": 1})


def ruin(b):
    """The mean peak, and the mean peak of the runs that got to 2."""
    odds = 2 / b
    to_two, to_three = 1 / (1 + odds), 1 / (1 + odds + odds**2)
    return np.array([1 + to_two + to_three, 2 + to_three / to_two])


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp", slow_if(True, "hybrid")])
def test_a_peak_and_a_condition_on_it(engine):
    observe = ["peak(I)", "given(peak(I), peak(I) >= 2)"]
    table = analyse(RUIN, times=30, observe=observe, parameters="b", engine=engine, runs=30_000).table
    assert set(table.status) == {"approximate" if engine == "hybrid" else "ok"}
    assert_near(table["mean"], table.mean_stderr, ruin(1), within=0.01)
    assert_near(table.sensitivity, table.stderr, (ruin(1.0001) - ruin(0.9999)) / 0.0002, within=0.15)


@pytest.mark.parametrize("engine", ["native", slow_if(True, "copasi")])
def test_the_time_of_a_peak_and_a_trough(engine):
    model = birth_death(start=4, extra={"k": 2, "g": 1})
    asked = {"times": 2, "observe": ["peak_time(X)", "trough(X)"]}
    assert_agrees(
        analyse(model, engine=engine, runs=40_000, **asked).table,
        analyse(model, engine="fsp", **asked).table,
        0.12,
    )


@pytest.mark.parametrize("engine", ["native", "fsp"])
def test_formulas_of_statistics(engine):
    observe = ["corr(A, B)", "cv(B)^2", "var(A)/mean(B)"]
    table = analyse(PAIR, times=2, observe=observe, parameters="k", engine=engine, runs=100_000).table
    assert_near(table["mean"], table.mean_stderr, [0.75**0.5, 1 / 6, 4 / 3], within=0.02)
    assert_near(table.sensitivity, table.stderr, [0.75**-0.5 / 32, -1 / 18, -1 / 9], within=0.15)


def test_a_condition_that_few_runs_meet():
    result = analyse(PAIR, times=2, observe="given(A, B > 14)", parameters="k", engine="native", runs=4000)
    assert set(result.table.status) == {"unconverged"}
    assert said(result, "too few runs met its condition")


def test_the_rate_equations_have_a_peak():
    model = sbml(["turn: A -> B; a*A", "lose: B -> ; B"], {"A": 1e6, "B": 0}, {"a": 2})
    table = analyse(model, times=5, observe=["peak(B)", "peak_time(B)"], engine="lna").table
    assert table["mean"].to_numpy() == pytest.approx([5e5, np.log(2)], rel=2e-3)
    assert table.sensitivity.iloc[1] == pytest.approx(0.5 - np.log(2), rel=0.02)
