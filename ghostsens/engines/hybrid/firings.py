"""The discrete firings within one step of a run or a pair, by the next reaction method (Anderson, 2007).

Meanwhile the fluids stand at their means over the step. What a firing adds to a continuous rate is summed,
and goes into the step afterwards. A firing that changes too much for that cuts the step short. The copies of
a pair are split-coupled. Each channel has its own random numbers, which couples runs at two resolutions too.
"""

import math

import numpy as np

from ghostsens.engines.hybrid.arrays import GOLDEN, MIXERS, Sheet
from ghostsens.engines.native.graph_rates import call_formula, compiled, inlined

FIRED_WITHOUT_REACTANTS = -1.0  # in place of a length
_MOST_SHIFT = 0.25  # of a fluid in a macro step, by the discrete firings; its response is taken to be linear
_OF_THE_PEAK = 0.01  # below which a variable with a rate rule counts as small
_MOST_OVER_FAST = 2  # a channel with so many times the firings of a fast one is to flow from here on
_HALF_WORD = 32


@inlined
def random_word(streams: np.ndarray, index: int) -> np.uint64:
    streams[index] += np.uint64(GOLDEN)
    word = streams[index]
    for turn in range(len(_SHIFTS)):
        word = (word ^ (word >> _SHIFTS[turn])) * _FACTORS[turn]
    return np.uint64(word)


_SHIFTS, _FACTORS = np.array(MIXERS, dtype=np.uint64).T.copy()


@inlined
def two_uniforms(streams: np.ndarray, index: int) -> tuple[float, float]:
    word = random_word(streams, index)
    high = np.int64(word >> np.uint64(_HALF_WORD))
    low = np.int64(word & np.uint64(2**_HALF_WORD - 1))
    return (high + 0.5) * 2.0**-_HALF_WORD, (low + 0.5) * 2.0**-_HALF_WORD


@inlined
def copy_lane(sheet: Sheet, lane: int, state: np.ndarray) -> None:
    for position in range(len(sheet.positions)):
        state[position] = sheet.positions[position].state[lane]


@inlined
def formula_in(sheet: Sheet, formula: int, state: np.ndarray, time: float) -> float:
    return call_formula(sheet.formula_function, formula, state, time, sheet.constants, None)  # type: ignore[call-arg]


@inlined
def _rate_in(sheet: Sheet, index: int, lane: int, state: np.ndarray) -> float:
    """The twin of `rosenbrock._rate`."""
    process = sheet.processes[index]
    is_averaged = process.is_averaged[lane]
    formula = process.law if is_averaged else process.propensity
    rate = formula_in(sheet, formula, state, sheet.control[0].times[lane])
    if is_averaged:
        rate = rate * process.factor[lane] + process.offset[lane]
    # A firing may leave a fluid below 0 until it is refilled, and a root of that is no number.
    return 0.0 if process.is_channel and not rate > 0 else rate


@compiled
def fire_within(
    sheet: Sheet, first: int, triggers: np.ndarray, function: int, constants: np.ndarray
) -> float:
    """For the run or pair that begins at the lane `first`. Returns how long the step lasts.

    The last three arguments are the formulas of the triggers, and their function and its constants.
    """
    control = sheet.control[0]
    copies = sheet.tuning.copies
    step = control.step[first]
    listed = _begin(sheet, first)
    while True:
        now = step
        chosen = -1
        for index in sheet.listed[:listed]:
            if sheet.processes[index].due < now:
                now = sheet.processes[index].due
                chosen = index
        if chosen < 0:
            break

        channel = sheet.processes[chosen]
        for_the_clock, for_the_copies = two_uniforms(channel.streams, first)
        height = for_the_copies * channel.hazard_now
        channel.clock[first] -= math.log(for_the_clock)
        control.discrete_firings += 1
        is_cut = False
        moved = 0  # a bit for each copy
        for copy in range(copies):
            lane = first + copy
            if channel.is_continuous[lane] or not height < channel.rate_now[copy]:
                continue
            if not _has_its_reactants(sheet, chosen, lane, copy):
                if channel.is_averaged[lane]:  # the factor on its law is out of date
                    continue
                control.failed_lane = lane
                _apply(sheet, chosen, lane, copy)
                return FIRED_WITHOUT_REACTANTS
            moved |= 1 << copy
            is_cut |= _apply(sheet, chosen, lane, copy)
            if not channel.may_be_fast:
                for event in range(len(triggers)):
                    holds = call_formula(
                        function, triggers[event], sheet.single[copy], control.times[lane], constants, None
                    )  # type: ignore[call-arg]
                    is_cut |= holds != sheet.triggered[lane, event]

        _catch_up(sheet, chosen, first, now)
        listed = _schedule(sheet, chosen, first, listed)
        for index in sheet.dependents[channel.dependents[0] : channel.dependents[1]]:
            _catch_up(sheet, index, first, now)
            for copy in range(copies):
                if moved >> copy & 1:
                    is_cut |= _update(sheet, index, first + copy, copy, step - now)
            listed = _schedule(sheet, index, first, listed)
        if is_cut:
            break

    for index in range(len(sheet.processes)):
        process = sheet.processes[index]
        if process.since >= 0:
            _catch_up(sheet, index, first, now)
            process.clock[first + copies - 1] = process.clock[first]
    return now


@inlined
def _begin(sheet: Sheet, first: int) -> int:
    """Returns how many channels are listed."""
    step = sheet.control[0].step[first]
    for copy in range(sheet.tuning.copies):
        for position in range(len(sheet.positions)):
            sheet.single[copy, position] = sheet.point[position, first + copy]
            sheet.shift[copy, position] = 0
    listed = 0
    for index in range(len(sheet.processes)):
        process = sheet.processes[index]
        process.since = -1.0
        process.is_listed = 0
        if step * process.hazard[first] > process.clock[first] and process.hazard[first] > 0:
            _catch_up(sheet, index, first, 0.0)
            listed = _schedule(sheet, index, first, listed)
    return listed


@inlined
def _catch_up(sheet: Sheet, index: int, first: int, now: float) -> None:
    """Sums how far a process has been from its rate at the mean. The step itself takes care of that rate."""
    process = sheet.processes[index]
    if process.since < 0:  # no firing has touched it yet
        process.hazard_now = process.hazard[first]
        for copy in range(sheet.tuning.copies):
            process.rate_now[copy] = process.rate[first + copy]
    else:
        passed = now - process.since
        process.clock[first] -= passed * (process.hazard_now - process.hazard[first])
        for copy in range(sheet.tuning.copies):
            process.excess[first + copy] += passed * (process.rate_now[copy] - process.rate[first + copy])
    process.since = now


@inlined
def _schedule(sheet: Sheet, index: int, first: int, listed: int) -> int:
    process = sheet.processes[index]
    hazard = 0.0
    for copy in range(sheet.tuning.copies):
        if not process.is_continuous[first + copy]:
            hazard = max(hazard, process.rate_now[copy])
    process.hazard_now = hazard
    left = process.clock[first] - process.since * process.hazard[first]
    process.due = process.since + max(left, 0.0) / hazard if hazard > 0 else math.inf
    if process.due < sheet.control[0].step[first] and not process.is_listed:
        process.is_listed = 1
        sheet.listed[listed] = index
        return listed + 1
    return listed


@inlined
def _has_its_reactants(sheet: Sheet, index: int, lane: int, copy: int) -> bool:
    """A fluid that runs short is refilled afterwards."""
    span = sheet.processes[index].changes
    for change in sheet.changes[span[0] : span[1]]:
        is_short = sheet.single[copy, change.position] + change.amount[lane] < 0
        if is_short and not sheet.positions[change.position].is_fluid[lane]:
            return False
    return True


@inlined
def _tolerated(sheet: Sheet, position: int, lane: int) -> float:
    own = sheet.positions[position]
    scale = abs(own.mean[lane]) if own.is_count else max(abs(own.mean[lane]), _OF_THE_PEAK * own.peak[lane])
    return _MOST_SHIFT / sheet.tuning.fineness * scale


@inlined
def _apply(sheet: Sheet, index: int, lane: int, copy: int) -> bool:
    """One firing in one copy. Returns whether the step must end."""
    channel = sheet.processes[index]
    channel.fired[lane] += 1
    is_cut = channel.fired[lane] > _MOST_OVER_FAST * sheet.tuning.fast
    for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
        own = sheet.positions[change.position]
        sheet.single[copy, change.position] += change.amount[lane]
        own.jump[lane] += change.amount[lane]
        if own.is_fluid[lane] and own.is_read:
            is_cut |= abs(own.jump[lane]) > _tolerated(sheet, change.position, lane)
    return is_cut


@inlined
def _update(sheet: Sheet, index: int, lane: int, copy: int, time_left: float) -> bool:
    """The rate of a process in one copy. Returns whether the step must end."""
    process = sheet.processes[index]
    before = process.rate_now[copy]
    process.rate_now[copy] = _rate_in(sheet, index, lane, sheet.single[copy])
    if not process.is_continuous[lane]:
        return False
    firings = (process.rate_now[copy] - before) * time_left
    is_cut = False
    for change in sheet.changes[process.changes[0] : process.changes[1]]:
        own = sheet.positions[change.position]
        if own.is_read or own.is_watched:
            shift = change.amount[lane] * firings / (1 + max(own.decay[lane], 0.0) * time_left)
            sheet.shift[copy, change.position] += shift
            is_cut |= not abs(sheet.shift[copy, change.position]) <= _tolerated(sheet, change.position, lane)
    return is_cut
