"""The rate equations and their stable states."""

import numpy as np
import pytest
from sbml_builder import birth_death
from support import analyse, path_of

from ghostsens.solvers.ode.attractors import arrivals


def test_mean_field_across_an_event_and_for_a_deterministic_law():
    table = analyse(
        path_of("induction_event"), engine="fsp", times=[2, 5], parameters=["k", "g"], mean_field=True
    ).table
    assert table.mean_field_sensitivity.tolist() == pytest.approx(table.sensitivity.tolist(), rel=1e-4)
    dimer = analyse(
        path_of("dimer_squared_odd_start"), engine="fsp", observe="B", mean_field=True
    ).table.iloc[0]
    assert 0.2 * (7 - 2 * dimer.mean_field_mean) ** 2 == pytest.approx(dimer.mean_field_mean)
    reset = analyse(
        birth_death(events=[("X >= 4", {"X": "0"})]), times=1, mean_field=True, runs=8
    ).table.iloc[0]
    assert reset.mean_field_mean == pytest.approx(8 * (1 - np.exp(np.log(2) - 1)), rel=1e-5)


def test_arrivals_count_crossings_and_not_lingering():
    chains = np.array([[[0, 0, 100, 90, 30, 100, 0, 100], [100, 100, 100, 30, 30, 100, 0, 0]]], dtype=float)
    assert arrivals(chains, np.array([[0.0], [100.0], [400.0]])).tolist() == [2, 2, 0]
    assert np.isinf(arrivals(chains, np.array([[100.0], [101.0]]))).all()
