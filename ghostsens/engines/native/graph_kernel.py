"""Gillespie's direct method for one run of any network, driven by tables, so that it is seldom compiled.

`graph_arrays` describes the tables. The kernel's other parts are in `graph_rates`, `graph_short_step`,
`graph_flow`, `graph_rules` and `graph_events`. All of it is compiled by numba, and may allocate no array. A
test such as `not x < np.inf` is written so that it catches NaN too.
"""

from typing import Any

import numpy as np

from ghostsens.engines.native.graph_arrays import (
    BAD_STATE,
    BEGUN,
    CLOCK,
    FINISHED,
    FIRINGS_IN_ROW,
    FORMULA,
    NEXT_STEP,
    NOW,
    PAUSED,
    PEAK,
    ROW,
    RULE_STEPS,
    RUN,
    SLOT,
    STEP_LENGTH,
    KernelTables,
    Scratch,
)
from ghostsens.engines.native.graph_events import move_clock, settle
from ghostsens.engines.native.graph_flow import flow, within_stretch
from ghostsens.engines.native.graph_rates import (
    NO_CHANNEL,
    channel_at,
    evaluate,
    inlined,
    spliced,
    sum_groups,
    uniform,
    update_all_rates,
    update_rate,
)
from ghostsens.engines.native.graph_rules import FIRING, NO_NUMBER, ON_THE_WAY, follow_rules
from ghostsens.engines.native.graph_short_step import choose_flowing, short_step, take_the_rates_at_a_firing
from ghostsens.model.timing.stepping import JUST_AFTER, JUST_AFTER_ZERO, SAME_MOMENT

# Rounding builds up in the sums of the groups, so they are summed afresh after this many firings...
_FIRINGS_BETWEEN_SUMS = 4096
_LEAST_SHARE_OF_PEAK = 1e-6  # ...and when the total falls so low that the rounding of its peak could show
_FEWEST_PIECES = 256  # of a run, in the integral of a flowing rate; longer pieces could miss a short pulse


def simulate(
    tables: KernelTables,
    work: Scratch,
    queue: np.ndarray | None,
    flowing: np.ndarray | None,
    rules: np.ndarray | None,
    starts: np.ndarray,
    start: float,
    times: np.ndarray,
    strides: np.ndarray,
    preaverage: bool,
    most_firings: int,
    states: np.ndarray,
    terms: np.ndarray,
) -> int:
    """Simulates one run from each start. After a pause, a call with the same arguments goes on.

    Args:
        queue: [line, column], room for the events that wait at one moment.
        flowing, rules: `tables.flowing` and `tables.rule_position`. These and the queue are None where the
            network has no use for them, and numba then leaves their code out of the compilation.
        starts: [run, variable], the states at the time `start`.
        times: [run, row], the times of the rows, unless there are strides.
        strides: [row], the firings from each row to the next; or empty.
        preaverage: Whether each waiting time is replaced by its mean.
        most_firings: It pauses after about this many.
        states: [run, row, variable], to be filled.
        terms: [run, row, slot], to be filled with the jumps less the integrals. It may have no slots.

    Returns:
        FINISHED, PAUSED, or one of the failures in `graph_arrays`.
    """
    progress = work.progress
    by_steps = len(strides) > 0
    firings_left = most_firings
    while progress[RUN] < len(starts):
        run = progress[RUN]
        if not progress[BEGUN]:
            _begin_run(tables, work, starts, run, start)
        while progress[ROW] < times.shape[1]:
            if firings_left <= 0:
                return PAUSED
            row = progress[ROW]
            fired_before = progress[FIRINGS_IN_ROW]
            if by_steps:
                stop = np.inf
                firings = min(strides[row] - fired_before, _FIRINGS_BETWEEN_SUMS)
            else:
                stop = times[run, row]
                firings = _FIRINGS_BETWEEN_SUMS
            longest_piece = (times[run, -1] - start) / _FEWEST_PIECES

            status = _advance(tables, work, queue, flowing, rules, stop, firings, preaverage, longest_piece)
            firings_left -= progress[RULE_STEPS]
            progress[RULE_STEPS] = 0
            if status == FINISHED:
                firings_left -= progress[FIRINGS_IN_ROW] - fired_before + 1  # an empty row is work too
            elif status == PAUSED:
                firings_left -= firings
                sum_groups(tables, work)
                if not (by_steps and progress[FIRINGS_IN_ROW] >= strides[row]):
                    continue
            else:
                return status
            _record_row(tables, work, run, row, states, terms)
            progress[ROW] = row + 1
            progress[FIRINGS_IN_ROW] = 0
        progress[RUN] = run + 1
        progress[BEGUN] = 0
    return FINISHED


@spliced
def _begin_run(tables: KernelTables, work: Scratch, starts: np.ndarray, run: int, start: float) -> None:
    for position in range(starts.shape[1]):
        work.state[position] = starts[run, position]
    for slot in range(len(work.rate)):
        work.rate[slot] = 0.0
        work.integral[slot] = 0.0
        work.since[slot] = start
        # The firings go on from earlier runs, so a channel's jumps start by taking those off.
        work.jumps[slot] = -work.firings[slot] if slot < tables.channels else 0.0
    for rule in range(len(work.peaks)):
        work.peaks[rule] = 0.0
    work.moment[STEP_LENGTH] = np.inf
    work.moment[NOW] = start
    work.moment[CLOCK] = start
    # Taking the start as a step in time leads to the search for the first real one.
    work.moment[NEXT_STEP] = start if len(tables.step_times) else np.inf
    for event in range(len(tables.triggers)):
        work.triggered[event] = evaluate(tables, work, tables.triggers[event], start)
    update_all_rates(tables, work)
    work.progress[BEGUN] = 1
    work.progress[ROW] = 0
    work.progress[FIRINGS_IN_ROW] = 0


@spliced
def _record_row(
    tables: KernelTables, work: Scratch, run: int, row: int, states: np.ndarray, terms: np.ndarray
) -> None:
    for position in range(states.shape[2]):
        states[run, row, position] = work.state[position]
    for slot in range(terms.shape[2]):
        jumps = work.jumps[slot] + (work.firings[slot] if slot < tables.channels else 0.0)
        since_update = work.rate[slot] * (work.moment[NOW] - work.since[slot])
        terms[run, row, slot] = jumps - work.integral[slot] - since_update


@spliced
def _advance(
    tables: KernelTables,
    work: Scratch,
    queue: Any,
    flowing: np.ndarray | None,
    rules: np.ndarray | None,
    stop: float,
    firings: int,
    preaverage: bool,
    longest_piece: float,
) -> int:
    """The hot loop, which goes on to the time `stop`, or through so many firings and steps in time.

    Returns FINISHED if the run is at the stop, PAUSED if that is still ahead, or a failure.
    """
    for _ in range(firings):
        steady = _steady_total(tables, work)
        if not steady < np.inf:
            return BAD_STATE
        hazard = 1.0 if preaverage else -np.log(1.0 - uniform(work.random))
        limit = min(stop, work.moment[NEXT_STEP])
        now = np.inf
        if (rules is not None or flowing is not None) and not len(tables.flowing_triggers):
            now = short_step(tables, work, steady, hazard, min(limit, work.moment[NOW] + longest_piece))
        was_short = now < np.inf
        if was_short:
            due = True
        elif rules is not None:
            now, reason = follow_rules(tables, work, steady, hazard, limit, longest_piece)
            work.moment[NOW] = now
            if reason == NO_NUMBER:
                return BAD_STATE
            if reason == ON_THE_WAY:
                status = move_clock(tables, work, queue, within_stretch(work.moment, now))
                if status != FINISHED:
                    return status
                continue
            due = reason == FIRING
        elif flowing is not None:
            now, due = flow(tables, work, steady, hazard, limit, longest_piece)
            if now != now:  # NaN
                return BAD_STATE
        else:
            now = work.moment[NOW] + hazard / steady
            due = now < limit

        if due:
            work.moment[NOW] = now
            if flowing is not None and not was_short:
                take_the_rates_at_a_firing(tables, work, now)
            status = _fire(tables, work, queue, flowing, steady, now, stop)
            if status != FINISHED:
                return status
        else:  # having no memory, the run draws anew from the limit
            work.moment[NOW] = max(limit, work.moment[NOW])
            status = _step_in_time(tables, work, queue, stop)
            if status != PAUSED:
                return status
    return PAUSED


@spliced
def _steady_total(tables: KernelTables, work: Scratch) -> float:
    """The total of the propensities that do not flow."""
    total = _total_of_groups(work.groups)
    if total < _LEAST_SHARE_OF_PEAK * work.moment[PEAK]:
        sum_groups(tables, work)
        total = _total_of_groups(work.groups)
    work.moment[PEAK] = max(work.moment[PEAK], total)
    return total


@inlined
def _total_of_groups(groups: np.ndarray) -> float:
    """A plain loop, which compiles faster than `groups.sum()`."""
    total = 0.0
    for group in groups:
        total += group
    return total


@spliced
def _step_in_time(tables: KernelTables, work: Scratch, queue: np.ndarray | None, stop: float) -> int:
    """Takes the next step in time, unless the stop comes first.

    Returns FINISHED if the run is at the stop, PAUSED if that is still ahead, or a failure.
    """
    if queue is None:
        return FINISHED
    step = work.moment[NEXT_STEP]
    if step * (1 - SAME_MOMENT) > stop or step == np.inf:
        return FINISHED
    status = settle(tables, work, queue, max(step, work.moment[CLOCK]))
    # A row at the step itself does not see what comes only after that moment.
    if status != FINISHED or step * (1 + SAME_MOMENT) >= stop:
        return status
    status = move_clock(tables, work, queue, step * (1 + JUST_AFTER) + JUST_AFTER_ZERO)
    update_all_rates(tables, work)
    return PAUSED if status == FINISHED else status


@spliced
def _fire(
    tables: KernelTables,
    work: Scratch,
    queue: np.ndarray | None,
    flowing: np.ndarray | None,
    steady: float,
    now: float,
    stop: float,
) -> int:
    """Draws a channel and fires it, with any events that follow. Returns FINISHED or a failure."""
    clock = work.moment[CLOCK]
    channel = NO_CHANNEL
    if flowing is not None:
        clock = max(clock, now)
        channel = choose_flowing(tables, work, steady)
    if channel < 0:
        channel = channel_at(tables, work, uniform(work.random) * steady)
    if channel < 0:  # the firing was due only to rounding in the sums
        sum_groups(tables, work)
        return FINISHED

    work.firings[channel] += 1
    work.progress[FIRINGS_IN_ROW] += 1
    # A jump belongs to the state before the firing.
    for i in range(tables.jump_start[channel], tables.jump_start[channel + 1]):
        work.jumps[tables.jump[i, SLOT]] += evaluate(tables, work, tables.jump[i, FORMULA], clock)
    lowest = 0.0
    for i in range(tables.change_start[channel], tables.change_start[channel + 1]):
        work.state[tables.change_position[i]] += tables.change_amount[i]
        lowest = min(lowest, work.state[tables.change_position[i]])
    if lowest < 0:
        return BAD_STATE
    for i in range(tables.dependent_start[channel], tables.dependent_start[channel + 1]):
        update_rate(tables, work, tables.dependent[i], now)
    if queue is None:
        return FINISHED
    if tables.watched[channel]:
        # By steps there is no stop, and the clock stands still.
        return move_clock(tables, work, queue, now if stop < np.inf else clock)
    return FINISHED
