"""The grid of a transient, and its sums against plain loops over a few made-up runs.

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
from ghostsens.estimators.likelihood_ratio.transient.plan import (
    TransientPlan,
    nodes_at,
    random_fractions,
    time_grid,
)
from ghostsens.estimators.likelihood_ratio.transient.sums import transient_sums
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

EDGES = np.array([0, 0.2, 1, 1.5, 2])
TIMES = [1, 2]
CENTRE = np.array([[5.0, 7.0], [30.0, 50.0]])  # [function, output]
BATCHES = 2
BATCH_SIZE = 3
RUNS = BATCHES * BATCH_SIZE
ROWS = len(EDGES) - 1 + len(TIMES)  # a node in each interval, and the outputs
RANDOM = np.random.default_rng(1)
COUNTS = RANDOM.integers(1, 12, (RUNS, ROWS)).astype(float)
SCORES = RANDOM.normal(size=(RUNS, ROWS, 2)).cumsum(axis=1)  # [run, row, parameter]
PLAN = TransientPlan(edges=EDGES, outputs=np.searchsorted(EDGES, TIMES), centre=CENTRE)
ROW_TIMES, RULE = nodes_at(PLAN, random_fractions(PLAN, BATCHES, RANDOM))  # [batch, row]


def functions(x, output):
    return np.array([x, x**2]) - CENTRE[:, output]


def propensities(x):
    return np.array([8, x])


@pytest.fixture(scope="module")
def weights():
    question = Question.of(times=TIMES, observe=["X", "g*X^2"], fisher=True)
    return PathWeights(Study(network_of(birth_death()), question))


@pytest.fixture(scope="module")
def controlled_plan(weights):
    """Its control variate has random coefficients: a fitted one leaves next to nothing to compare."""
    random = np.random.default_rng(2)
    states = random.poisson(8 * (1 - np.exp(-EDGES)), (1, 200, len(EDGES))).astype(float)
    controls = PLAN.fitted(weights.study, states, with_controls=True).controls
    drawn = {name: random.normal(size=getattr(controls, name).shape) for name in ("table", "ends", "start")}
    return replace(PLAN, controls=replace(controls, **drawn))


def sums_of(weights, plan, batches=range(BATCHES)):
    runs = slice(batches.start * BATCH_SIZE, batches.stop * BATCH_SIZE)
    samples = Samples(
        times=np.repeat(ROW_TIMES[batches], BATCH_SIZE, axis=0),
        states=COUNTS[None, runs],
        weights=SCORES[runs],
        firings=np.array([20.0, 10.0]) * len(batches),
    )
    return transient_sums(weights, plan, samples, replace(RULE, fractions=RULE.fractions[batches]))


def test_each_interval_has_one_node_and_rows_are_in_order():
    assert (np.diff(ROW_TIMES) > 0).all()
    assert (ROW_TIMES[:, RULE.output_rows] == TIMES).all()
    assert (np.digitize(ROW_TIMES[:, RULE.node_rows], EDGES) == np.arange(1, len(EDGES))).all()


@pytest.mark.parametrize("output", range(len(TIMES)))
def test_sums_at_an_output_time(output, weights):
    sums = sums_of(weights, PLAN)
    row = RULE.output_rows[output]

    def over_runs(term):
        return pytest.approx(sum(term(COUNTS[run, row], SCORES[run, row]) for run in range(RUNS)))

    assert sums.runs == RUNS
    assert sums.control is None
    assert sums.first[output] == over_runs(lambda x, w: functions(x, output))
    assert sums.second[output] == over_runs(lambda x, w: functions(x, output) ** 2)
    assert sums.multipliers[output] == over_runs(lambda x, w: w)
    assert sums.products[output] == over_runs(lambda x, w: np.outer(functions(x, output), w))
    assert sums.direct[output] == over_runs(lambda x, w: np.array([[0, 0], [0, x**2]]))
    assert sums.checks.drift[output] == over_runs(lambda x, w: w)

    steps = np.diff(SCORES[:, : row + 1], axis=1, prepend=0).reshape(-1, 2)
    assert sums.checks.scatter[output] == pytest.approx(sum(step**2 for step in steps))
    assert sums.information[output] == pytest.approx(sum(np.outer(step, step) for step in steps))


def test_the_flux_is_an_integral_over_the_nodes(weights):
    flux = 0
    for run in range(RUNS):
        for row, width in zip(RULE.node_rows, np.diff(EDGES), strict=True):
            flux += width * propensities(COUNTS[run, row])
    assert sums_of(weights, PLAN).checks.flux == pytest.approx(flux)


def control_at(controls, interval, time, x):
    """u, [output, function], by interpolation in its table."""
    table = controls.table[interval]
    at_points = controls.basis(np.array([[x]]))[:, 0] @ table  # [point, target]
    points = np.linspace(EDGES[interval], EDGES[interval + 1], len(table))
    return np.array([np.interp(time, points, target) for target in at_points.T]).reshape(len(TIMES), 2)


def test_the_sums_of_a_control_variate(weights, controlled_plan):
    controls = controlled_plan.controls
    sums = sums_of(weights, controlled_plan).control

    integral = 0  # [output, function, parameter]
    expected_end = RUNS * controls.start.reshape(len(TIMES), 2)
    for run, (interval, row) in product(range(RUNS), enumerate(RULE.node_rows)):
        batch = run // BATCH_SIZE
        x = COUNTS[run, row]
        time = ROW_TIMES[batch, row]
        here = control_at(controls, interval, time, x)
        jumps = np.stack([control_at(controls, interval, time, x + step) - here for step in (1, -1)], axis=-1)
        by_channel = jumps * propensities(x)  # each parameter is the rate constant of one channel
        residual = (control_at(controls, interval, time + 1e-6, x) - here) / 1e-6 + by_channel.sum(axis=-1)
        batch_mean = SCORES[batch * BATCH_SIZE : (batch + 1) * BATCH_SIZE, row].mean(axis=0)
        centred = (SCORES[run, row] - batch_mean) * BATCH_SIZE / (BATCH_SIZE - 1)
        width = EDGES[interval + 1] - EDGES[interval]
        integral += width * (by_channel + residual[..., None] * centred)
        expected_end += width * residual
    assert sums.integral == pytest.approx(integral, rel=1e-5)

    for output, row in enumerate(RULE.output_rows):
        ends = controls.basis(COUNTS[None, :, row]).T @ controls.ends[output]  # [run, function]
        misfits = np.array([functions(x, output) for x in COUNTS[:, row]]) - ends
        assert sums.misfit[output] == pytest.approx(misfits.sum(axis=0))
        assert sums.misfit_products[output] == pytest.approx(sum(map(np.outer, misfits, SCORES[:, row])))
        assert sums.mean_gap[output] == pytest.approx(expected_end[output] - ends.sum(axis=0), rel=1e-5)


def test_batches_add_up_to_the_whole(weights, controlled_plan):
    for plan in (PLAN, controlled_plan):
        parts = sums_of(weights, plan, range(1)) + sums_of(weights, plan, range(1, BATCHES))
        assert_same_sums(parts, sums_of(weights, plan))


@pytest.mark.parametrize("seed", range(10))
def test_a_time_grid_holds_its_times(seed):
    random = np.random.default_rng(seed)
    times = np.sort(10 ** random.uniform(-3, 3, random.integers(1, 60)))
    edges = time_grid(times, 10 ** random.uniform(-3, 9))
    assert (edges[0], edges[-1]) == (0, times[-1])
    assert np.isin(times, edges).all()
    assert len(edges) < 80 + 3 * len(times)
