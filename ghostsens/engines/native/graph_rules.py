"""The graph kernel's way from one firing to the next, where rate rules or triggers change on it.

The variables and the integrals of all flowing slots are one system of differential equations, which is solved
by the method of Dormand and Prince (J. Comput. Appl. Math. 6, 1980). A step that goes past the next firing,
or past the change of a trigger, is taken back and made shorter. See `graph_flow` for the words.
"""

import numpy as np

from ghostsens.core.tolerances import TINY
from ghostsens.engines.native.graph_arrays import (
    NOW,
    RULE_STEPS,
    SLOT,
    STAGES,
    STEP_LENGTH,
    KernelTables,
    Scratch,
)
from ghostsens.engines.native.graph_flow import total_at, within_stretch
from ghostsens.engines.native.graph_rates import compiled, evaluate, evaluate_slopes, spliced

# Why `follow_rules` ends.
AT_THE_STOP = 0
FIRING = 1
ON_THE_WAY = 2  # a trigger may have changed
NO_NUMBER = 3

# The error of a step, as a share of a variable, or in firings. It is a tenth of the floor under all errors.
_TOLERANCE = 1e-7
_SHARE_OF_PEAK = 1e-3  # below this, a variable's error need not shrink with it
_SHORTEST_STEP = 1e-9  # of the longest; a jump or a trigger is found to within this
_TIME_RESOLUTION = 1e-15  # of the time
_MOST_STEPS = 100  # in one call, so that the kernel can pause
# The factor on the length of the next step, by the usual rule for a method of order 5.
_SAFETY = 0.9
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 5.0

# The tableau. Its last stage is at the end of the step, so the last row has the weights of the solution.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_COEFFICIENTS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@compiled
def follow_rules(
    tables: KernelTables, work: Scratch, steady: float, hazard: float, stop: float, longest: float
) -> tuple[float, int]:
    """Goes on until the hazard is reached, a trigger changes, or the time is `stop`. Returns when and why."""
    now = work.moment[NOW]
    to_firing = hazard / total_at(tables, work, steady, now)
    to_trigger = np.inf
    for _ in range(_MOST_STEPS):
        if now >= stop:
            return now, AT_THE_STOP
        shortest = _SHORTEST_STEP * longest + _TIME_RESOLUTION * now
        accurate = max(min(work.moment[STEP_LENGTH], longest), shortest)
        length = min(accurate, to_firing, to_trigger, stop - now)
        error, gained = _try_step(tables, work, now, length)
        gained += steady * length
        factor = min(_SAFETY * error**-0.2, _MOST_FACTOR) if error < np.inf else 0.0
        if length == accurate or not error <= 1:
            work.moment[STEP_LENGTH] = length * max(factor, _LEAST_FACTOR)
        has_crossed = _trigger_changed(tables, work, now + length)

        overshoots = gained > hazard + _TOLERANCE
        if length > shortest and (not error <= 1 or overshoots or has_crossed):
            if error <= 1 and overshoots:
                to_firing = length * hazard / gained
            elif error <= 1:
                to_trigger = length / 2
            for rule in range(len(tables.rule_position)):
                work.state[tables.rule_position[rule]] = work.before[rule]
            continue
        if not error + gained < np.inf:
            return now, NO_NUMBER

        _add_to_integrals(tables, work, length)
        now = stop if length == stop - now else now + length
        hazard -= gained
        if has_crossed:
            return now, ON_THE_WAY
        if hazard < _TOLERANCE:
            return now, FIRING
        to_firing = hazard / total_at(tables, work, steady, now)
    return now, ON_THE_WAY


@spliced
def _try_step(tables: KernelTables, work: Scratch, now: float, length: float) -> tuple[float, float]:
    """Moves the variables. Returns the error over the tolerated one, and the integral of the propensities."""
    rules = len(tables.rule_position)
    work.progress[RULE_STEPS] += 1
    for rule in range(rules):
        work.before[rule] = work.state[tables.rule_position[rule]]
        work.peaks[rule] = max(work.peaks[rule], abs(work.before[rule]))
    for stage in range(STAGES):
        for rule in range(rules):
            slope = 0.0
            for earlier in range(stage):
                slope += _COEFFICIENTS[stage, earlier] * work.slopes[earlier, rule]
            work.state[tables.rule_position[rule]] = work.before[rule] + length * slope
        evaluate_slopes(tables, work, stage, within_stretch(work.moment, now + _NODES[stage] * length))

    error = 0.0  # a sum, which passes NaN on
    gained = 0.0
    for column in range(rules + tables.flowing_channels):
        miss = 0.0
        for stage in range(STAGES):
            miss += _ERRORS[stage] * work.slopes[stage, column]
        size = 1.0
        if column < rules:
            size = max(
                abs(work.state[tables.rule_position[column]]), _SHARE_OF_PEAK * work.peaks[column], TINY
            )
        else:
            gained += length * _mean_slope(work.slopes, column)
        error += abs(length * miss) / size
    return error / _TOLERANCE, gained


@compiled
def _mean_slope(slopes: np.ndarray, column: int) -> float:
    mean = 0.0
    for stage in range(STAGES - 1):
        mean += _COEFFICIENTS[STAGES - 1, stage] * slopes[stage, column]
    return mean


@spliced
def _add_to_integrals(tables: KernelTables, work: Scratch, length: float) -> None:
    for entry in range(len(tables.flowing)):
        mean = _mean_slope(work.slopes, len(tables.rule_position) + entry)
        work.integral[tables.flowing[entry, SLOT]] += length * mean


@spliced
def _trigger_changed(tables: KernelTables, work: Scratch, time: float) -> bool:
    has_changed = False
    for event in tables.flowing_triggers:
        trigger = evaluate(tables, work, tables.triggers[event], within_stretch(work.moment, time))
        has_changed = has_changed or trigger != work.triggered[event]
    return has_changed
