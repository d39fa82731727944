"""The graph kernel's handling of events. It must stay in step with `model/timing/event_runner.py`.

Events that have been triggered wait in `queue`, [line, column]. A line has an event's number and its values.
"""

import numpy as np

from ghostsens.core.tolerances import ROUNDING
from ghostsens.engines.native.graph_arrays import (
    BAD_ASSIGNMENT,
    CLOCK,
    CONTESTED,
    ENDLESS_EVENTS,
    EVENT,
    FINISHED,
    FIRST_VALUE,
    FIXED_VOLUME,
    LAST_EVENT,
    NEXT_STEP,
    PERSISTENT,
    USES_TRIGGER_VALUES,
    KernelTables,
    Scratch,
)
from ghostsens.engines.native.graph_rates import compiled, evaluate, spliced, uniform, update_all_rates
from ghostsens.model.timing.event_runner import LOWEST_COUNT, MOST_EVENTS_AT_ONCE

_NO_EVENT = -1  # in a line whose event has been executed or dropped
_NO_LINE = -1


@compiled
def _volume(tables: KernelTables, work: Scratch, assignment: int, clock: float) -> float:
    formula = tables.assignment_volume[assignment]
    return 1.0 if formula == FIXED_VOLUME else evaluate(tables, work, formula, clock)


@compiled
def _work_out(
    tables: KernelTables, work: Scratch, queue: np.ndarray, line: int, event: int, clock: float
) -> None:
    """Writes the values of an event into a line of the queue, per volume where that may yet change."""
    first = tables.assignment_start[event]
    for i in range(first, tables.assignment_start[event + 1]):
        value = evaluate(tables, work, tables.assignment_formula[i], clock)
        queue[line, FIRST_VALUE + i - first] = value / _volume(tables, work, i, clock)


@spliced
def _next_in_queue(tables: KernelTables, work: Scratch, queue: np.ndarray, lines: int, clock: float) -> int:
    """The line of the event that goes first, or _NO_LINE. Drops those whose trigger did not last."""
    chosen = _NO_LINE
    highest = -np.inf
    ties = 0  # contested events of the highest priority, if the first with that priority is one
    for line in range(lines):
        event = int(queue[line, EVENT])
        if event == _NO_EVENT or not (work.triggered[event] or tables.event_flags[event, PERSISTENT]):
            queue[line, EVENT] = _NO_EVENT
            continue
        priority = evaluate(tables, work, tables.priorities[event], clock)
        contested = tables.event_flags[event, CONTESTED]
        if chosen == _NO_LINE or priority > highest:
            chosen = line
            highest = priority
            ties = 1 if contested else 0
        elif priority == highest and ties and contested:
            ties += 1
            if uniform(work.random) * ties < 1:  # leaves each of the tied events equally likely
                chosen = line
    return chosen


@compiled
def _rounded(count: float, random: np.ndarray) -> float:
    """The count rounded up or down at random, so that its mean stays."""
    whole = np.floor(max(count, 0.0) + ROUNDING)
    fraction = count - whole
    if fraction >= ROUNDING and uniform(random) < fraction:
        return whole + 1
    return whole


@spliced
def _execute(
    tables: KernelTables, work: Scratch, queue: np.ndarray, line: int, event: int, clock: float
) -> int:
    """Makes the assignments of the event in a line. Returns FINISHED or BAD_ASSIGNMENT."""
    first = tables.assignment_start[event]
    end = tables.assignment_start[event + 1]
    if not tables.event_flags[event, USES_TRIGGER_VALUES]:
        _work_out(tables, work, queue, line, event, clock)
    # All volumes are read before any assignment can change one.
    for i in range(first, end):
        queue[line, FIRST_VALUE + i - first] *= _volume(tables, work, i, clock)
    has_acted = False
    for i in range(first, end):
        value = queue[line, FIRST_VALUE + i - first]
        position = tables.assignment_position[i]
        is_count = position < tables.species
        if not abs(value) < np.inf or (is_count and value < LOWEST_COUNT):
            return BAD_ASSIGNMENT
        before = work.state[position]
        work.state[position] = _rounded(value, work.random) if is_count else value
        has_acted |= work.state[position] != before
    work.acts[event] += has_acted
    return FINISHED


@compiled
def settle(tables: KernelTables, work: Scratch, queue: np.ndarray, clock: float) -> int:
    """Runs the events whose trigger has turned true, and those that they set off.

    This is the twin of `EventRunner.settle`. It returns FINISHED, BAD_ASSIGNMENT or ENDLESS_EVENTS.
    """
    # The lines in use; none is used twice. For a plain 0, numba would compile `_work_out` a second time.
    lines = np.int64(0)
    any_executed = False
    for _ in range(MOST_EVENTS_AT_ONCE):
        for event in range(len(tables.triggers)):
            trigger = evaluate(tables, work, tables.triggers[event], clock)
            if trigger > work.triggered[event]:
                if lines == len(queue):
                    return ENDLESS_EVENTS
                queue[lines, EVENT] = event
                _work_out(tables, work, queue, lines, event, clock)
                lines += 1
            work.triggered[event] = trigger

        line = _next_in_queue(tables, work, queue, lines, clock)
        if line == _NO_LINE:
            if any_executed:
                update_all_rates(tables, work)
            return FINISHED
        event = int(queue[line, EVENT])
        queue[line, EVENT] = _NO_EVENT
        work.progress[LAST_EVENT] = event
        any_executed = True
        status = _execute(tables, work, queue, line, event, clock)
        if status != FINISHED:
            return status
    return ENDLESS_EVENTS


@compiled
def move_clock(tables: KernelTables, work: Scratch, queue: np.ndarray, clock: float) -> int:
    """Moves the clock forward, runs any events, and finds the next step in time. Returns as `settle` does."""
    work.moment[CLOCK] = max(clock, work.moment[CLOCK])
    status = settle(tables, work, queue, work.moment[CLOCK])
    work.moment[NEXT_STEP] = np.inf
    for formula in tables.step_times:
        step = evaluate(tables, work, formula, work.moment[CLOCK])
        if work.moment[CLOCK] < step < work.moment[NEXT_STEP]:
            work.moment[NEXT_STEP] = step
    return status
