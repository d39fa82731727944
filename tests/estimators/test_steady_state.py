"""Burn-in, the methods of the paper, and runs too short to be trusted."""

import numpy as np
import pytest
from sbml_builder import SCHLOEGL, SLOW_DRIVER, SWITCH, birth_death, sbml
from support import (
    analyse,
    assert_agrees,
    assert_matches_fsp,
    assert_near,
    calls_of,
    expected,
    network_of,
    path_of,
    question,
    row,
    said,
    slow_if,
)

from ghostsens.estimators.likelihood_ratio.steady.pilot import SteadyPilot
from ghostsens.solvers.ode.attractors import arrivals, attractors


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
        (SCHLOEGL, {"events": 1e6}, "another stable state, near 'X' = 5"),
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


def test_one_glimpse_of_a_second_mode_is_not_enough(monkeypatch):
    """With this seed, one chain of the pilot flips just before its end."""
    settled = calls_of(monkeypatch, SteadyPilot, "settle")
    result = analyse("toggle_switch", engine="native", events=1e5, seed=56)

    pilot = settled[0][0]
    network = network_of("toggle_switch")
    modes = attractors(network, network.declared_state, 0.0)
    assert len(modes) == 2
    assert arrivals(pilot.trace, modes).sum() == 1, "this seed does not give exactly one flip"
    assert set(result.table.status) == {"unconverged"}


def test_constant_columns_conservation_and_huge_counts():
    model = sbml(
        ["bind: A + E <-> C + E; 1e-7*k*A*E - C", "idle: Z -> ; Z"],
        {"A": 10, "E": 1e7, "C": 0, "Z": 0},
        {"k": 2},
    )
    found = row(analyse(model, observe="C", events=1e5), "C", "k")
    assert_near(found.sensitivity, found.stderr, 10 / 9, 0.01)


def test_disjoint_windows_of_an_even_lag_see_both_phases_of_a_periodic_chain():
    rows = expected("dimer_squared_odd_start", True)
    options = {"plain": True, "events": 1e6, "preaverage": True, "lag_steps": 14, "engine": "native"}
    for seed in range(4):
        result = analyse(path_of("dimer_squared_odd_start"), seed=seed, **question(rows), **options)
        assert_agrees(result.table, rows, 0.08)
