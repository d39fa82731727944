"""Relaxation times, the correlation function, and the lag at which it is read."""

import math

import numpy as np
import pytest
from sbml_builder import SLOW_DRIVER, birth_death
from scipy.signal import lfilter
from support import analyse, assert_matches_fsp, assert_near

from ghostsens.estimators.likelihood_ratio.steady.relaxation import slowest_time


def test_a_slow_mode_is_found_where_each_series_hides_it():
    random = np.random.default_rng(1)
    fast, slow = (
        lfilter([math.sqrt(1 - r * r)], [1, -r], random.normal(size=(8, 20_000)))
        for r in np.exp([-1 / 2, -1 / 100])
    )
    assert slowest_time(np.array([fast + 0.1 * slow])) < 4
    assert slowest_time(np.array([fast + 0.1 * slow, fast - 0.1 * slow])) == pytest.approx(100, rel=0.2)
    assert slowest_time(np.array([fast + 5 * np.arange(8)[:, None]])) == math.inf


def test_the_whole_correlation_function_follows_theory(engine):
    curve = analyse(birth_death(), engine=engine, preaverage=False, events=1e6).tables["correlation"]
    exact = np.where(curve.parameter == "k", 1, -8) * (1 - np.exp(-curve.lag))
    scale = np.where(curve.parameter == "k", 8, 1)
    assert curve.lag.min() < 0.6 < 10 < curve.lag.max()
    assert curve.chosen.sum() == 2
    assert_near(curve.correlation * scale, curve.stderr * scale, exact * scale, 0.06)


def test_the_lag_follows_a_slow_mode_that_the_observable_hides(engine):
    result = assert_matches_fsp(SLOW_DRIVER, 0.15, engine=engine, observe="X", events=4e6)
    assert result.run["lag"] > 3000


def test_each_observable_gets_the_lag_that_it_needs():
    curve = analyse("constitutive_expression", engine="native", events=3e7).tables["correlation"]
    lags = curve[curve.chosen].groupby("observable").lag.max()
    assert 30 < lags["M"] < lags["N"] / 3
