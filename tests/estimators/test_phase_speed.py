"""Pairs of an oscillator, whose copies are kept in phase."""

import logging

import numpy as np
import pytest
from sbml_builder import ROTOR, SWITCH
from support import analyse, assert_matches_fsp

from ghostsens.estimators.coupled import phase

OPTIONS = {"times": [0, 4, 8], "estimator": "pairs", "observe": ["A", "var(A)"]}


def test_the_slowing_is_undone(caplog):
    with caplog.at_level(logging.INFO, "ghostsens"):
        assert_matches_fsp(ROTOR, 0.1, engine="native", runs=60_000, **OPTIONS)
    assert "kept in phase" in caplog.text


def test_the_slowing_is_undone_in_copasi(caplog):
    with caplog.at_level(logging.INFO, "ghostsens"):
        assert_matches_fsp(ROTOR, 0.15, times=6.5, observe="A", estimator="pairs", runs=3500)
    assert "kept in phase" in caplog.text


@pytest.mark.parametrize(("model", "has_a_rhythm"), [(ROTOR, True), (SWITCH, False)], ids=["rotor", "switch"])
def test_only_an_oscillator_has_a_phase_speed(model, has_a_rhythm, monkeypatch):
    found = []
    phase_speed = phase.phase_speed
    monkeypatch.setattr(phase, "phase_speed", lambda *given: found.append(phase_speed(*given)) or found[-1])
    analyse(model, engine="native", times=8 if has_a_rhythm else 100, estimator="pairs", runs=200)
    # All four parameters of the rotor are rates, so together they are its speed.
    assert np.sum(found[0]) == pytest.approx(float(has_a_rhythm), abs=0.1)
