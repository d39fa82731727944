"""The direct method for one trajectory of any network, driven by tables, so that it is compiled only once.

A firing updates only the rates that depend on it, and brings only their integrals up to date. Channels
are chosen by the sums of groups, then within one. Mass-action rates are computed here; other formulas come
from the model's own compiled function, `evaluate(formula, state, time, constants)`.

A slot is a rate with its integral: the propensities first, then the rates of the other terms.
"""

from collections import namedtuple
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ghostsens.model.event_runner import MOST_EVENTS_AT_ONCE, WHOLE_TOLERANCE
from ghostsens.model.timetable import JUST_AFTER

FINISHED, PAUSED, BAD_STATE, BAD_ASSIGNMENT, ENDLESS_EVENTS = range(5)
RUN, ROW, DONE, BEGUN, CULPRIT = range(5)  # places in `progress`
NOW, CLOCK, NEXT_STEP, PEAK = range(4)  # places in `moment`
PERSISTENT, USES_TRIGGER_VALUES, CONTESTED = range(3)  # columns of `event_flags`
MASS_ACTION, FLOWING = -1, -2  # in place of a slot's formula
SHIFT = 4  # a group has 16 channels

# Lists of lists are an array of items with one of where each list starts.
Tables = namedtuple(
    "Tables",
    "function constants channels counts coefficient factors formula flowing "
    "change_start change_position change_step dependent_start dependent jump_start jump_slot watched "
    "triggers priorities event_flags assignment_start assignment_position assignment_formula "
    "assignment_volume steps",
)
Work = namedtuple("Work", "state rate since integral jumps firings groups triggered random moment progress")


# Without reference counts, passing the tuples of arrays costs nothing.
_helper = numba.njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = numba.njit(
    error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
)


@intrinsic
def _call(_: Any, address: Any, formula: Any, state: Any, time: Any, constants: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = [context.make_array(signature.args[i])(context, builder, args[i]).data for i in (2, 4)]
        kind = ir.FunctionType(ir.DoubleType(), [args[1].type, data[0].type, args[3].type, data[1].type])
        return builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), [args[1], data[0], args[3], data[1]]
        )

    return numba.float64(numba.int64, numba.int64, state, numba.float64, constants), generate


@_inlined
def _evaluate(t: Any, w: Any, formula: int, time: float) -> float:
    return _call(t.function, formula, w.state, time, t.constants)  # type: ignore[call-arg]


@_inlined
def _uniform(s: Any) -> float:
    """In [0, 1), by xoshiro256+ (Blackman and Vigna)."""
    bits, shifted = s[0] + s[3], s[1] << np.uint64(17)
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= shifted
    s[3] = (s[3] << np.uint64(45)) | (s[3] >> np.uint64(19))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@_inlined
def _update(t: Any, w: Any, slot: Any, now: float) -> None:
    if t.formula[slot] == MASS_ACTION:
        rate = (
            t.coefficient[slot]
            * w.state[t.factors[slot, 0]]
            * w.state[t.factors[slot, 1]]
            * w.state[t.factors[slot, 2]]
        )
    else:
        rate = _evaluate(t, w, t.formula[slot], w.moment[CLOCK])
    before = w.rate[slot]
    w.integral[slot] += before * (now - w.since[slot])
    w.since[slot], w.rate[slot] = now, rate
    if slot < t.channels:
        w.groups[slot >> np.uint32(SHIFT)] += rate - before


@_helper
def _sum_up(t: Any, w: Any) -> None:
    """Clears the rounding that adding differences leaves in the partial sums."""
    w.groups[:] = 0.0
    for channel in range(t.channels):
        w.groups[channel >> SHIFT] += w.rate[channel]
    w.moment[PEAK] = 0.0


@_helper
def _update_all(t: Any, w: Any) -> None:
    for slot in range(len(w.rate)):
        if t.formula[slot] != FLOWING:
            _update(t, w, np.uint32(slot), w.moment[NOW])
    _sum_up(t, w)


@_inlined
def _choose(t: Any, w: Any, target: float) -> int:
    """-1 if rounding has left the target past the end."""
    for group in range(len(w.groups)):
        if target < w.groups[group]:
            for channel in range(group << SHIFT, min((group + 1) << SHIFT, t.channels)):
                target -= w.rate[channel]
                if target < 0:
                    return channel
            break
        target -= w.groups[group]
    return -1


@_helper
def _flowing_rate(t: Any, w: Any, entry: int, time: float) -> float:
    """Of a slot that varies continuously with time; between two steps in time, never across one."""
    return _evaluate(
        t, w, t.flowing[entry, 1], max(w.moment[CLOCK], min(time, w.moment[NEXT_STEP] * (1 - JUST_AFTER)))
    )


@_helper
def _area(t: Any, w: Any, first: int, last: int, low: float, high: float) -> float:
    """The integral of some flowing slots together, by the five-point Lobatto rule."""
    middle, half, total = (low + high) / 2, (high - low) / 2, 0.0
    for node, weight in (
        (-1.0, 0.1),
        (-((3 / 7) ** 0.5), 49 / 90),
        (0.0, 32 / 45),
        ((3 / 7) ** 0.5, 49 / 90),
        (1.0, 0.1),
    ):
        for entry in range(first, last):
            total += weight * _flowing_rate(t, w, entry, middle + half * node)
    return total * half


@_helper
def _flow(t: Any, w: Any, steady: float, hazard: float, stop: float, longest: float) -> tuple[float, bool]:
    """Goes on until the total propensity has added up to `hazard`, or to `stop`, and integrates the flowing
    slots on the way. `steady` is the total of the others. Returns the time, and whether a firing is due."""
    channels = 0
    while channels < len(t.flowing) and t.flowing[channels, 0] < t.channels:
        channels += 1
    now, length, due = w.moment[NOW], longest, False
    while now < stop and not due:
        total = steady
        for entry in range(channels):
            total += _flowing_rate(t, w, entry, now)
        length = min(2 * length, longest, 2 * hazard / total + 1e-15 * now)
        while True:
            end = min(now + length, stop)
            middle = (now + end) / 2
            gained = _area(t, w, 0, channels, now, middle) + _area(t, w, 0, channels, middle, end)
            if not abs(gained - _area(t, w, 0, channels, now, end)) > 1e-10 or length < 1e-14 * now + 1e-300:
                break
            length /= 2
        gained += steady * (end - now)
        if not gained < np.inf:
            return np.nan, False
        if gained >= hazard:  # Newton's method, kept inside a bracket
            due, low, high = True, now, end
            end = now + (end - now) * hazard / gained
            for _ in range(100):
                excess, total = _area(t, w, 0, channels, now, end) + steady * (end - now) - hazard, steady
                if abs(excess) < 1e-10:
                    break
                for entry in range(channels):
                    total += _flowing_rate(t, w, entry, end)
                low, high = (low, end) if excess > 0 else (end, high)
                end = end - excess / total if low < end - excess / total < high else (low + high) / 2
        for entry in range(len(t.flowing)):
            w.integral[t.flowing[entry, 0]] += _area(t, w, entry, entry + 1, now, end)
        now, hazard = end, hazard - gained
    return now, due


@_helper
def _volume(t: Any, w: Any, assignment: int, clock: float) -> float:
    formula = t.assignment_volume[assignment]
    return 1.0 if formula < 0 else _evaluate(t, w, formula, clock)


@_helper
def _work_out(t: Any, w: Any, queue: Any, line: int, event: int, clock: float) -> None:
    """Writes the values of an event into a line of the queue, per volume where that may yet change."""
    first = t.assignment_start[event]
    for i in range(first, t.assignment_start[event + 1]):
        queue[line, 1 + i - first] = _evaluate(t, w, t.assignment_formula[i], clock) / _volume(t, w, i, clock)


@_helper
def _next_in_queue(t: Any, w: Any, queue: Any, waiting: int, clock: float) -> int:
    """The line of the event that goes first, or -1. Drops those whose trigger did not last."""
    chosen, highest, ties = -1, -np.inf, 0
    for line in range(waiting):
        event = int(queue[line, 0])
        if event < 0 or not (w.triggered[event] or t.event_flags[event, PERSISTENT]):
            queue[line, 0] = -1
            continue
        priority = _evaluate(t, w, t.priorities[event], clock)
        contested = t.event_flags[event, CONTESTED]
        if chosen < 0 or priority > highest:
            chosen, highest, ties = line, priority, 1 if contested else 0
        elif priority == highest and ties and contested:
            ties += 1
            if _uniform(w.random) * ties < 1:  # leaves each of the tied events equally likely
                chosen = line
    return chosen


@_helper
def _execute(t: Any, w: Any, queue: Any, line: int, event: int, clock: float) -> int:
    first, end = t.assignment_start[event], t.assignment_start[event + 1]
    if not t.event_flags[event, USES_TRIGGER_VALUES]:
        _work_out(t, w, queue, line, event, clock)
    for i in range(first, end):
        queue[line, 1 + i - first] *= _volume(t, w, i, clock)
    for i in range(first, end):
        value, is_count = queue[line, 1 + i - first], t.assignment_position[i] < t.counts
        if not abs(value) < np.inf or (is_count and value < -0.5):
            return BAD_ASSIGNMENT
        if is_count:  # up or down, so that the mean stays
            whole = np.floor(max(value, 0.0) + WHOLE_TOLERANCE)
            fraction = value - whole
            value = whole + 1 if fraction >= WHOLE_TOLERANCE and _uniform(w.random) < fraction else whole
        w.state[t.assignment_position[i]] = value
    return FINISHED


@_helper
def _settle(t: Any, w: Any, queue: Any, clock: float) -> int:
    """The twin of `EventRunner.settle`. A line of `queue` is an event's number and its values."""
    waiting, fired = 0, False
    for _ in range(MOST_EVENTS_AT_ONCE):
        for event in range(len(t.triggers)):
            now = _evaluate(t, w, t.triggers[event], clock)
            if now > w.triggered[event]:
                if waiting == len(queue):
                    return ENDLESS_EVENTS
                queue[waiting, 0] = event
                _work_out(t, w, queue, waiting, event, clock)
                waiting += 1
            w.triggered[event] = now
        line = _next_in_queue(t, w, queue, waiting, clock)
        if line < 0:
            if fired:
                _update_all(t, w)
            return FINISHED
        event, fired = int(queue[line, 0]), True
        queue[line, 0], w.progress[CULPRIT] = -1, event
        status = _execute(t, w, queue, line, event, clock)
        if status:
            return status
    return ENDLESS_EVENTS


@_helper
def _cross(t: Any, w: Any, queue: Any, clock: float) -> int:
    """Moves the clock, runs any events, and looks for the next step in time."""
    w.moment[CLOCK] = max(clock, w.moment[CLOCK])
    status = _settle(t, w, queue, w.moment[CLOCK])
    w.moment[NEXT_STEP] = np.inf
    for formula in t.steps:
        step = _evaluate(t, w, formula, w.moment[CLOCK])
        if w.moment[CLOCK] < step < w.moment[NEXT_STEP]:
            w.moment[NEXT_STEP] = step
    return status


@_helper
def _advance(t: Any, w: Any, queue: Any, stop: float, firings: int, preaverage: bool, longest: float) -> int:
    """To the time `stop`, or PAUSED after so many firings."""
    for _ in range(firings):
        total = 0.0
        for part in w.groups:
            total += part
        if total < 1e-6 * w.moment[PEAK]:
            _sum_up(t, w)
            total = w.groups.sum()
        w.moment[PEAK] = max(w.moment[PEAK], total)
        if not total < np.inf:
            return BAD_STATE
        hazard = 1.0 if preaverage else -np.log(1.0 - _uniform(w.random))
        limit, now = min(stop, w.moment[NEXT_STEP]), w.moment[NOW]
        if len(t.flowing):
            now, due = _flow(t, w, total, hazard, limit, longest)
            if now != now:
                return BAD_STATE
        else:
            now += hazard / total
            due = now < limit
        if not due:
            w.moment[NOW] = now = max(limit, w.moment[NOW])
            step = w.moment[NEXT_STEP]
            if step * (1 - 1e-12) > stop or step == np.inf:
                return FINISHED
            status = _settle(t, w, queue, max(step, w.moment[CLOCK]))
            if status or step * (1 + 1e-12) >= stop:  # what comes only after this moment is not seen at it
                return status
            status = _cross(t, w, queue, step * (1 + JUST_AFTER) + 1e-30)
            _update_all(t, w)
            if status:
                return status
            continue

        w.moment[NOW], channel, clock = now, -1, w.moment[CLOCK]
        if len(t.flowing):
            clock, whole = max(clock, now), total
            for entry in range(len(t.flowing)):
                whole += _flowing_rate(t, w, entry, now) if t.flowing[entry, 0] < t.channels else 0.0
            target = _uniform(w.random) * whole - total
            for entry in range(len(t.flowing)):
                if target >= 0 and t.flowing[entry, 0] < t.channels:
                    channel, target = t.flowing[entry, 0], target - _flowing_rate(t, w, entry, now)
        if channel < 0:
            channel = _choose(t, w, _uniform(w.random) * total)
        if channel < 0:
            _sum_up(t, w)
            continue
        w.firings[channel] += 1
        w.progress[DONE] += 1
        for i in range(t.jump_start[channel], t.jump_start[channel + 1]):
            w.jumps[t.jump_slot[i, 0]] += _evaluate(t, w, t.jump_slot[i, 1], clock)
        lowest = 0.0
        for i in range(t.change_start[channel], t.change_start[channel + 1]):
            w.state[t.change_position[i]] += t.change_step[i]
            lowest = min(lowest, w.state[t.change_position[i]])
        if lowest < 0:
            return BAD_STATE
        for i in range(t.dependent_start[channel], t.dependent_start[channel + 1]):
            _update(t, w, t.dependent[i], now)
        if t.watched[channel]:
            status = _cross(t, w, queue, now if stop < np.inf else clock)
            if status:
                return status
    return PAUSED


def simulate(
    t: Any,
    w: Any,
    queue: Any,
    starts: Any,
    start: float,
    times: Any,
    strides: Any,
    preaverage: bool,
    fuel: int,
    states: Any,
    terms: Any,
) -> int:
    """Fills `states`, [run, row, variable], and `terms`, [run, row, slot]: jumps less integrals. Rows are at
    `times` or, if there are any, after `strides`. Returns PAUSED after about `fuel` firings."""
    progress = w.progress
    while progress[RUN] < len(starts):
        run = progress[RUN]
        if not progress[BEGUN]:
            for i in range(starts.shape[1]):
                w.state[i] = starts[run, i]
            for slot in range(len(w.rate)):
                w.rate[slot], w.integral[slot], w.since[slot] = 0.0, 0.0, start
                w.jumps[slot] = -w.firings[slot] if slot < t.channels else 0.0
            w.moment[NOW], w.moment[CLOCK], w.moment[NEXT_STEP] = (
                start,
                start,
                start if len(t.steps) else np.inf,
            )
            for event in range(len(t.triggers)):
                w.triggered[event] = _evaluate(t, w, t.triggers[event], start)
            _update_all(t, w)
            progress[BEGUN], progress[ROW], progress[DONE] = 1, 0, 0
        while progress[ROW] < times.shape[1]:
            row = progress[ROW]
            if fuel <= 0:
                return PAUSED
            stop, firings = (
                (np.inf, min(strides[row] - progress[DONE], 4096))
                if len(strides)
                else (times[run, row], 4096)
            )
            before = progress[DONE]
            status = _advance(t, w, queue, stop, firings, preaverage, (times[run, -1] - start) / 256)
            fuel -= firings if status == PAUSED else progress[DONE] - before + 1
            if status > PAUSED:
                return status
            if status == PAUSED:
                _sum_up(t, w)
                if not (len(strides) and progress[DONE] >= strides[row]):
                    continue
            for i in range(starts.shape[1]):
                states[run, row, i] = w.state[i]
            for slot in range(terms.shape[2]):
                jumps = w.jumps[slot] + (w.firings[slot] if slot < t.channels else 0.0)
                terms[run, row, slot] = (
                    jumps - w.integral[slot] - w.rate[slot] * (w.moment[NOW] - w.since[slot])
                )
            progress[ROW], progress[DONE] = row + 1, 0
        progress[RUN], progress[BEGUN] = run + 1, 0
    return FINISHED
