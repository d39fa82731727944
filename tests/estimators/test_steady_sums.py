"""The sums of a steady state, against plain loops over a few made-up rows.

The model is birth and death, with k = 8 and g = 1. The functions are X and g*X^2, and the parameters k and g.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from sbml_builder import birth_death
from support import assert_same_sums, network_of

from ghostsens.core.samples import Samples
from ghostsens.core.settings import Question
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.estimators.likelihood_ratio.steady.sums import CONTROLLED, PLAIN, steady_sums
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

RUNS = 3
ROWS = 11
LAGS = [1, 2, 5]
LEAD = LAGS[-1]
SPACING = 0.25
CENTRE = 7.0
RANDOM = np.random.default_rng(1)
COUNTS = RANDOM.integers(4, 12, (RUNS, ROWS)).astype(float)
HISTORY = RANDOM.normal(size=(RUNS, LEAD + ROWS, 2)).cumsum(axis=1)  # [run, row, parameter]
CELLS = list(product(range(RUNS), range(ROWS)))

STRIDES = pytest.mark.parametrize("stride", [None, 4], ids=["by time", "by firings"])


def functions(x):
    return np.array([x - CENTRE, x**2 - CENTRE**2])


def propensities(x):
    return np.array([8, x])


def dwell(x, stride):
    return stride / propensities(x).sum() if stride else SPACING


def gained(run, row, lag):
    return HISTORY[run, LEAD + row] - HISTORY[run, LEAD + row - lag]


def weights_and_plan(stride, **asked):
    """The plan has a control variate, unless the question is plain."""
    study = Study(network_of(birth_death()), Question.of(observe=["X", "g*X^2"], **asked))
    plan = SteadyPlan(
        spacing=SPACING,
        stride=stride,
        lags=np.array(LAGS),
        relaxation=np.ones(2),
        centre=np.array([CENTRE]),
        clock=0.0,
    )
    trace = np.random.default_rng(2).poisson(8, (1, 8, 200)).astype(float)
    return PathWeights(study), plan.fitted(study, trace)


def sums_of(weights, plan, runs=slice(None), first=0, last=ROWS):
    counts = COUNTS[runs, first:last]
    history = HISTORY[runs, first : LEAD + last]
    times = np.broadcast_to(SPACING * np.arange(first, last), counts.shape)
    samples = Samples(
        times=times,
        states=counts[None],
        weights=history[:, LEAD:],
        firings=np.array([2.0, 3.0]) * counts.size,
    )
    return steady_sums(weights, plan, samples, history, first)


@STRIDES
def test_integrals_over_time(stride):
    sums = sums_of(*weights_and_plan(stride, plain=True))

    def integral(integrand):
        return pytest.approx(sum(dwell(x, stride) * integrand(x) for x in COUNTS.ravel()))

    def dwell_slope(x):
        """dln dwell / dln k"""
        return -propensities(x) / propensities(x).sum() if stride else np.zeros(2)

    assert (sums.rows, sums.stretches) == (RUNS * ROWS, RUNS)
    assert sums.time == integral(lambda x: 1)
    assert sums.first == integral(lambda x: np.append(functions(x), x - CENTRE))
    assert sums.second == integral(lambda x: np.append(functions(x), x - CENTRE) ** 2)
    assert sums.residual == integral(lambda x: functions(x)[None])
    assert sums.dwell_slope == integral(dwell_slope)
    assert sums.direct[PLAIN] == integral(
        lambda x: np.array([[0, 0], [0, x**2]]) + np.outer(functions(x), dwell_slope(x))
    )
    assert sums.checks.flux == integral(propensities)
    assert sums.checks.flux_squared == integral(lambda x: dwell(x, stride) * propensities(x) ** 2)
    assert sums.information is None


def test_the_increments_of_the_weights():
    sums = sums_of(*weights_and_plan(None, fisher=True))
    steps = [gained(run, row, 1) for run, row in CELLS]
    assert sums.checks.drift[0] == pytest.approx(sum(steps))
    assert sums.checks.scatter[0] == pytest.approx(sum(step**2 for step in steps))
    assert sums.information[0] == pytest.approx(sum(np.outer(step, step) for step in steps))


@STRIDES
@pytest.mark.parametrize("plain", [True, False])
def test_sums_over_windows(plain, stride):
    lagged = sums_of(*weights_and_plan(stride, plain=plain)).lagged
    for index, lag in enumerate(LAGS):
        time = residual = multiplier = both = 0
        for run, row in CELLS:
            if plain and row % lag:  # the paper's windows do not overlap
                continue
            x = COUNTS[run, row]
            time += dwell(x, stride)
            residual += dwell(x, stride) * functions(x)
            multiplier += dwell(x, stride) * gained(run, row, lag)
            both += dwell(x, stride) * np.outer(functions(x), gained(run, row, lag))
        assert lagged.time[index] == pytest.approx(time)
        assert lagged.residual[index, PLAIN] == pytest.approx(residual)
        assert lagged.multiplier[index] == pytest.approx(multiplier)
        assert lagged.product[index, PLAIN] == pytest.approx(both)


def test_the_terms_of_a_control_variate():
    weights, plan = weights_and_plan(None)
    # A fitted one leaves a constant residual, which would hide a mix-up of rows.
    coefficients = np.random.default_rng(3).normal(size=plan.controls.coefficients.shape)
    sums = sums_of(weights, replace(plan, controls=replace(plan.controls, coefficients=coefficients)))

    def control(x):
        return plan.controls.basis(np.array([[x]]))[:, 0] @ coefficients

    residual = pushed = both = 0
    for run, row in CELLS:
        x = COUNTS[run, row]
        # [function, channel]; each parameter is the rate constant of one channel.
        by_channel = np.column_stack(
            [control(x + 1) - control(x), control(x - 1) - control(x)]
        ) * propensities(x)
        here = functions(x) + by_channel.sum(axis=1)
        residual += SPACING * here
        pushed += SPACING * by_channel
        both += SPACING * np.outer(here, gained(run, row, LAGS[-1]))
    assert sums.residual[CONTROLLED] == pytest.approx(residual)
    assert sums.direct[CONTROLLED] == pytest.approx(sums.direct[PLAIN] + pushed)
    assert sums.lagged.product[-1, CONTROLLED] == pytest.approx(both)


@STRIDES
@pytest.mark.parametrize("asked", [{"plain": True}, {}, {"fisher": True}], ids=str)
def test_parts_add_up_to_the_whole(asked, stride):
    weights, plan = weights_and_plan(stride, **asked)
    whole = sums_of(weights, plan)
    by_runs = sums_of(weights, plan, runs=slice(1)) + sums_of(weights, plan, runs=slice(1, None))
    assert_same_sums(by_runs, whole)
    by_rows = sums_of(weights, plan, last=3) + sums_of(weights, plan, first=3)  # inside a window
    assert_same_sums(by_rows, whole, but=["stretches"])
    assert by_rows.stretches == 2 * RUNS
