"""The hybrid kernel: it fills the lanes with runs, chooses their steps, and records their rows.

All of it is compiled by numba, and may allocate no array. `arrays` describes the sheet that it works on.
"""

import math

import numpy as np

from ghostsens.engines.hybrid.arrays import STUCK, Sheet
from ghostsens.engines.hybrid.firings import (
    FIRED_WITHOUT_REACTANTS,
    copy_lane,
    fire_within,
    random_word,
    two_uniforms,
)
from ghostsens.engines.hybrid.partition import mend_negative_counts, note_the_pace, round_to_particles, split
from ghostsens.engines.hybrid.rosenbrock import take_step, try_step
from ghostsens.engines.hybrid.triggers import is_premature, room_before_a_trigger, run_events, within_stretch
from ghostsens.engines.native.graph_arrays import BAD_STATE, FINISHED, PAUSED, KernelTables, Scratch
from ghostsens.engines.native.graph_rates import compiled, evaluate, spliced
from ghostsens.model.timing.stepping import JUST_AFTER, JUST_AFTER_ZERO, SAME_MOMENT

_FIRST_MACRO_STEP = 1e-2  # of the longest
_MACRO_STEPS_BETWEEN_TRIES = 2
_LEAST_SHARE_OF_A_STEP = 0.1  # that a short one counts as toward those
# The next macro step, over the last.
_SAFETY = 0.8
_MOST_SHRINKING = 0.15
_MOST_GROWTH = 4.0
# Short steps keep fast channels discrete, and their firings keep the steps short. So after this many
# setbacks, a step is tried that is long enough for all of them to flow.
_MOST_SETBACKS = 16
_BOLD_GROWTH = 64
_SHORTEST = 1e-14  # of the time so far; a shorter step would not move it
_STRETCH = 1.1  # a step is lengthened by up to this, sooner than leave a sliver
_CLOSE_ROWS = 0.25  # of a macro step; down to there, each interval between two rows counts as one
# Before a row, steps are this share of the time that is left, until they resolve the fastest mode. That
# brings back the noise which long steps have damped.
_CLOSING_IN = 0.6
_RESOLVED = 0.5  # relaxation times in a macro step
_TO_SETTLE = 0.03  # of a step; the error that a stiff species far from its balance makes grows with it
_LAST_STEP = 0.25  # of a usual one; a scarce species that follows a fluid lags by half of it


def simulate(
    sheet: Sheet,
    tables: KernelTables,
    work: Scratch,
    queue: np.ndarray,
    starts: np.ndarray,
    seeds: np.ndarray,
    start: float,
    times: np.ndarray,
    most_sweeps: int,
    states: np.ndarray,
) -> int:
    """Simulates one run or pair from each start. After a pause, a call with the same arguments goes on.

    Args:
        tables, work, queue: What the graph kernel needs to run the events.
        starts: [run, copy, position], the states at the time `start`.
        seeds: [run].
        times: [run, row].
        most_sweeps: It pauses after trying so many steps in all lanes.
        states: [run, copy, row, position], to be filled.

    Returns:
        FINISHED, PAUSED, or a failure.
    """
    control = sheet.control[0]
    copies = sheet.tuning.copies
    has_events = len(tables.triggers) + len(tables.step_times) > 0
    for _ in range(most_sweeps):
        busy = 0
        for slot in range(len(sheet.runs)):
            run = sheet.runs[slot]
            if not run.is_cut:
                status = _get_ready(sheet, tables, work, queue, slot, starts, seeds, start, times, states)
                if status != FINISHED:
                    return status
            busy += run.index >= 0
        if not busy:
            return FINISHED
        control.steps += busy * copies

        split(sheet)
        try_step(sheet)
        for slot in range(len(sheet.runs)):
            status = _judge(sheet, tables, work, slot, times)
            if status != FINISHED:
                return status
        take_step(sheet)
        mend_negative_counts(sheet)
        note_the_pace(sheet)
        for lane in range(len(control.now)):
            if control.is_accepted[lane]:
                control.now[lane] = sheet.runs[lane // copies].goal
                clock = within_stretch(sheet, lane, control.now[lane])
                if has_events and not is_premature(sheet, tables, work, lane, clock):
                    status = run_events(sheet, tables, work, queue, lane, clock, True)
                    if status != FINISHED:
                        return status
    return PAUSED


@spliced
def _get_ready(
    sheet: Sheet,
    tables: KernelTables,
    work: Scratch,
    queue: np.ndarray,
    slot: int,
    starts: np.ndarray,
    seeds: np.ndarray,
    start: float,
    times: np.ndarray,
    states: np.ndarray,
) -> int:
    """Does all that takes no time, up to the plan of the next step. Returns FINISHED or a failure."""
    control = sheet.control[0]
    run = sheet.runs[slot]
    copies = sheet.tuning.copies
    first = slot * copies
    while True:
        if run.index < 0:
            if control.next_run == len(starts):
                _set_step(sheet, slot, 0.0, False)
                return FINISHED
            _begin_run(sheet, tables, work, slot, starts, seeds, start, times)
        now = control.now[first]
        stop = times[run.index, run.row]

        has_moved = False
        for lane in range(first, first + copies):
            moment = control.next_step[lane]
            # A row at a step in time does not see what comes only after that moment.
            for turn in range(2 if moment * (1 + SAME_MOMENT) < stop else 1):
                if moment * (1 - SAME_MOMENT) > now:
                    break
                clock = (
                    moment * (1 + JUST_AFTER) + JUST_AFTER_ZERO if turn else max(moment, control.clock[lane])
                )
                status = run_events(sheet, tables, work, queue, lane, clock, turn > 0)
                if status != FINISHED:
                    return status
                has_moved |= turn > 0
        if has_moved:
            continue
        if now < stop * (1 - 2 * SAME_MOMENT):
            _plan_step(sheet, slot, stop, stop - (times[run.index, run.row - 1] if run.row else start))
            return FINISHED

        for copy in range(copies):
            row = states[run.index, copy, run.row]
            copy_lane(sheet, first + copy, row)
            if sheet.tuning.is_whole:
                round_to_particles(sheet, first + copy, row)
        run.row += 1
        if run.row == times.shape[1]:
            run.index = -1


@compiled
def _begin_run(
    sheet: Sheet,
    tables: KernelTables,
    work: Scratch,
    slot: int,
    starts: np.ndarray,
    seeds: np.ndarray,
    start: float,
    times: np.ndarray,
) -> None:
    control = sheet.control[0]
    run = sheet.runs[slot]
    run.index = control.next_run
    control.next_run += 1
    longest = (times[run.index, -1] - start) / sheet.tuning.fewest_steps
    run.row = 0
    run.last_step = 0
    run.setbacks = 0
    run.macro_step = _FIRST_MACRO_STEP * longest
    run.steps_to_go = 0
    run.limit = math.inf
    for copy in range(sheet.tuning.copies):
        lane = slot * sheet.tuning.copies + copy
        control.now[lane] = start
        control.clock[lane] = start
        # Taking the start as a step in time leads to the search for the first real one.
        control.next_step[lane] = start if len(tables.step_times) else math.inf
        control.longest[lane] = longest
        control.fastest[lane] = 0
        control.streams[lane] = seeds[run.index]
        for position in range(len(sheet.positions)):
            own = sheet.positions[position]
            value = starts[run.index, copy, position]
            own.state[lane] = sheet.point[position, lane] = work.state[position] = value
            own.peak[lane] = abs(value)
            own.is_fluid[lane] = not own.is_count
            own.bursts[lane] = own.damped[lane] = 0
        for process in sheet.processes:
            process.is_continuous[lane] = not process.is_channel
            process.pace[lane] = process.fraction[lane] = 0
            process.counted[lane] = process.counted_for[lane] = 0
            process.factor[lane] = 1
            process.last_flowed[lane] = -1
            process.streams[lane] = random_word(control.streams, lane)
            process.clock[lane] = -math.log(two_uniforms(process.streams, lane)[0])
        for word in range(sheet.event_streams.shape[1]):
            sheet.event_streams[lane, word] = random_word(control.streams, lane)
        for event in range(len(tables.triggers)):
            sheet.triggered[lane, event] = evaluate(tables, work, tables.triggers[event], start)


@spliced
def _set_step(sheet: Sheet, slot: int, step: float, may_split: bool) -> None:
    control = sheet.control[0]
    for lane in range(slot * sheet.tuning.copies, (slot + 1) * sheet.tuning.copies):
        control.step[lane] = step
        control.may_split[lane] = may_split
        sheet.runs[slot].goal = control.now[lane] + step


@spliced
def _closing_in(sheet: Sheet, time_left: float) -> float:
    return _CLOSING_IN * time_left / (sheet.tuning.fineness if sheet.tuning.shows_noise else 1)


@spliced
def _room_before_a_row(sheet: Sheet, first: int, time_left: float) -> float:
    fastest = max(sheet.control[0].fastest[first], sheet.control[0].fastest[first + sheet.tuning.copies - 1])
    resolving = _RESOLVED / fastest if fastest > 0 else math.inf
    return max(_closing_in(sheet, time_left), resolving / sheet.tuning.fineness)


@spliced
def _plan_step(sheet: Sheet, slot: int, stop: float, interval: float) -> None:
    """A real step, or the try of a whole macro step. `interval` is that between the rows around it."""
    control = sheet.control[0]
    tuning = sheet.tuning
    run = sheet.runs[slot]
    first = slot * tuning.copies
    last = first + tuning.copies - 1
    now = control.now[first]
    length = run.macro_step / tuning.fineness
    if tuning.is_whole:
        length = min(length, _closing_in(sheet, stop - now))
    control.length[first] = control.length[last] = length
    if run.steps_to_go <= 0:
        _set_step(sheet, slot, run.macro_step, True)
        return

    usual = min(run.macro_step, max(interval, _CLOSE_ROWS * run.macro_step)) / tuning.fineness
    step = min(usual, run.limit, _room_before_a_row(sheet, first, stop - now))
    goal = min(stop, control.next_step[first], control.next_step[last])
    last_step = _LAST_STEP * run.macro_step / tuning.fineness
    if goal == stop and stop - now > 2 * last_step:
        goal -= last_step
    is_there = goal - now <= min(_STRETCH * step, run.limit)
    _set_step(sheet, slot, goal - now if is_there else step, True)
    if is_there:
        run.goal = goal


@spliced
def _judge(sheet: Sheet, tables: KernelTables, work: Scratch, slot: int, times: np.ndarray) -> int:
    """Accepts the step that was tried, or says what to try next. Returns FINISHED or a failure."""
    control = sheet.control[0]
    tuning = sheet.tuning
    run = sheet.runs[slot]
    first = slot * tuning.copies
    last = first + tuning.copies - 1
    control.is_accepted[first] = control.is_accepted[last] = 0
    if run.index < 0:
        return FINISHED
    step = control.step[first]
    now = control.now[first]
    if not run.is_cut:
        error = max(control.error[first], control.error[last])
        if error > 1 or run.steps_to_go <= 0:
            run.setbacks += error > 1
            _adapt(sheet, slot, error)
            control.failed_lane = first if control.error[first] == error else last
            is_stuck = run.macro_step < _SHORTEST * max(now, _SHORTEST * control.longest[first])
            return STUCK if is_stuck else FINISHED

        room = _room_before_a_row(sheet, first, times[run.index, run.row] - now)
        room = room if room * _STRETCH**2 < step else math.inf
        is_sudden = run.limit == math.inf or run.last_step < _TO_SETTLE * step
        if is_sudden and control.is_unsettled[first] + control.is_unsettled[last]:
            room = min(room, _TO_SETTLE * step)
        for lane in range(first, last + 1 if len(tables.triggers) else first):
            room = min(room, room_before_a_trigger(sheet, tables, work, lane))
        room = max(room, _SHORTEST * max(now, control.longest[first]))
        if room < step:
            run.limit = room
            return FINISHED

        if control.has_firings[first]:
            length = fire_within(sheet, first, tables.triggers, tables.function, tables.constants)
            if length == FIRED_WITHOUT_REACTANTS:
                return BAD_STATE
            if length < step:
                run.is_cut = 1
                run.setbacks += 1
                _set_step(sheet, slot, length, False)
                return FINISHED
    run.is_cut = 0
    run.last_step = step
    run.limit = math.inf
    run.steps_to_go -= max(step * tuning.fineness / run.macro_step, _LEAST_SHARE_OF_A_STEP)
    if run.setbacks > _MOST_SETBACKS:
        run.macro_step = min(_BOLD_GROWTH * run.macro_step, control.longest[first])
        run.steps_to_go = run.setbacks = 0
    control.is_accepted[first] = control.is_accepted[last] = 1
    return FINISHED


@spliced
def _adapt(sheet: Sheet, slot: int, error: float) -> None:
    """The macro step, after its try or a real step that failed.

    A real step is a fixed part of it, so that a finer run has shorter steps whatever limits them.
    """
    control = sheet.control[0]
    run = sheet.runs[slot]
    fineness = sheet.tuning.fineness
    step = control.step[slot * sheet.tuning.copies]
    longest = control.longest[slot * sheet.tuning.copies]
    factor = min(max(_SAFETY * error ** (-1 / 3), _MOST_SHRINKING), _MOST_GROWTH)
    if run.steps_to_go > 0:
        run.macro_step = min(factor * step * fineness, _SAFETY * run.macro_step)
        run.limit = min(run.limit, factor * step)
        return
    run.macro_step = min(factor * step, longest)
    if error <= 1:
        run.steps_to_go = (
            int(_MACRO_STEPS_BETWEEN_TRIES * fineness) if factor < _MOST_GROWTH or step >= longest else 1
        )
