"""The graph kernel's way to the next firing where that comes before anything that flows has changed much.

One step of Kutta's method of third order spans the wait. The parabola through its three slopes then gives the
time of the firing, and all else at that time. Where firings are many, nearly all are found so, at a fraction
of the work of `graph_flow` and `graph_rules`. A column of the slopes is a rule or, after those, an entry.
"""

import numpy as np

from ghostsens.engines.native.graph_arrays import NOW, SLOT, KernelTables, Scratch
from ghostsens.engines.native.graph_flow import within_stretch
from ghostsens.engines.native.graph_rates import NO_CHANNEL, evaluate_slopes, inlined, spliced, uniform

# The rows of `Scratch.slopes`.
_START = 0
_MIDDLE = 1
_END = 2
_AT_THE_FIRING = 3

_MOST_RISE = 0.02  # of the total propensity during the wait; the firing is then close to the step's end
# How far the step may differ from one of second order, which is far more than its own error: in firings, or
# as a share of a variable.
_IN_FIRINGS = 2e-5
_OF_A_VARIABLE = 1e-7
_SHARE_OF_PEAK = 1e-3  # below this, a variable's error need not shrink with it


@inlined
def _take_slopes(tables: KernelTables, work: Scratch, stage: int, time: float) -> float:
    """Returns the total of the flowing propensities."""
    evaluate_slopes(tables, work, stage, within_stretch(work.moment, time))
    rules = len(tables.rule_position)
    total = 0.0
    for entry in range(tables.flowing_channels):
        total += work.slopes[stage, rules + entry]
    return total


@inlined
def _move(tables: KernelTables, work: Scratch, by_start: float, by_middle: float, by_end: float) -> None:
    """Sets the variables to those before the step, plus so much of each slope."""
    for rule in range(len(tables.rule_position)):
        work.state[tables.rule_position[rule]] = work.before[rule] + _mixed(
            work, rule, by_start, by_middle, by_end
        )


@inlined
def _mixed(work: Scratch, column: int, by_start: float, by_middle: float, by_end: float) -> float:
    slopes = work.slopes
    return (
        by_start * slopes[_START, column]
        + by_middle * slopes[_MIDDLE, column]
        + by_end * slopes[_END, column]
    )


@spliced
def short_step(tables: KernelTables, work: Scratch, steady: float, hazard: float, limit: float) -> float:
    """Goes on to a firing well before the limit, and returns its time; or else stays, and gives infinity."""
    now = work.moment[NOW]
    rules = len(tables.rule_position)
    first = steady + _take_slopes(tables, work, _START, now)
    wait = hazard / first
    if not now + 2 * wait < limit:
        return np.inf
    for rule in range(rules):
        work.before[rule] = work.state[tables.rule_position[rule]]
        work.peaks[rule] = max(work.peaks[rule], abs(work.before[rule]))
        work.slopes[_MIDDLE, rule] = work.slopes[_END, rule] = 0.0
    _move(tables, work, wait / 2, 0.0, 0.0)
    middle = steady + _take_slopes(tables, work, _MIDDLE, now + wait / 2)
    _move(tables, work, -wait, 2 * wait, 0.0)
    last = steady + _take_slopes(tables, work, _END, now + wait)

    is_smooth = abs(last - first) < _MOST_RISE * first
    for column in range(rules + tables.flowing_channels):
        tolerated = _IN_FIRINGS
        if column < rules:
            tolerated = _OF_A_VARIABLE * max(abs(work.before[column]), _SHARE_OF_PEAK * work.peaks[column])
        is_smooth &= abs(_mixed(work, column, 1.0, -2.0, 1.0)) * wait <= 6 * tolerated
    if not is_smooth:
        for rule in range(rules):
            work.state[tables.rule_position[rule]] = work.before[rule]
        return np.inf

    # The hazard that Simpson's rule leaves over is used up past the step's end, where the total is a line.
    left_over = (first - (first + 4 * middle + last) / 6) / last
    rise = (first - 4 * middle + 3 * last) / last
    share = 1 + left_over * (1 - rise * left_over / 2)
    by_end = wait * share * share * (2 * share / 3 - 0.5)
    by_middle = wait * share * share * (2 - 4 * share / 3)
    by_start = wait * share - by_middle - by_end
    _move(tables, work, by_start, by_middle, by_end)
    for entry in range(len(tables.flowing)):
        column = rules + entry
        work.integral[tables.flowing[entry, SLOT]] += _mixed(work, column, by_start, by_middle, by_end)
        at_the_firing = _mixed(
            work, column, (2 * share - 1) * (share - 1), 4 * share * (1 - share), share * (2 * share - 1)
        )
        work.slopes[_AT_THE_FIRING, column] = at_the_firing if work.slopes[_END, column] > 0 else 0.0
    return now + wait * share


@inlined
def take_the_rates_at_a_firing(tables: KernelTables, work: Scratch, now: float) -> None:
    """For one that `short_step` has not found."""
    _take_slopes(tables, work, _AT_THE_FIRING, now)


@spliced
def choose_flowing(tables: KernelTables, work: Scratch, steady: float) -> int:
    """Draws the flowing channel that fires now; NO_CHANNEL if it is to be one of the others."""
    rules = len(tables.rule_position)
    total = steady
    for entry in range(tables.flowing_channels):
        total += work.slopes[_AT_THE_FIRING, rules + entry]
    target = uniform(work.random) * total - steady
    channel = NO_CHANNEL
    for entry in range(tables.flowing_channels):
        if target >= 0:
            channel = tables.flowing[entry, SLOT]
            target -= work.slopes[_AT_THE_FIRING, rules + entry]
    return channel
