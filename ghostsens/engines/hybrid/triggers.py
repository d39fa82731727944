"""Events in the hybrid kernel. The graph kernel runs them; this finds when a fluid sets one off."""

import math

import numpy as np

from ghostsens.engines.hybrid.arrays import Sheet
from ghostsens.engines.hybrid.firings import copy_lane
from ghostsens.engines.native.graph_arrays import CLOCK, CREEPS, NEXT_STEP, KernelTables, Scratch
from ghostsens.engines.native.graph_events import move_clock, settle
from ghostsens.engines.native.graph_rates import compiled, evaluate, inlined
from ghostsens.model.timing.stepping import JUST_AFTER

_HALVINGS = 20  # of a step, in the search for a crossing
_NEAR_THE_END = 0.997  # a step that has its crossing later than this is kept
_WITHIN_REACH = 4  # standard deviations
_NOISE_IN_A_STEP = 0.25  # relaxation times in a macro step, while noise alone could set a trigger off
# Nearer to it, steps shrink down to that over this, and over the cube of the fineness. Crossings between
# steps are missed as the root of their length, so a check then misses four times as many.
_FINER_AT_A_TRIGGER = 16
_LATE_BY_NOISE = 4e-3  # of the time so far, by which noise may delay a drift that is sure to cross


@inlined
def within_stretch(sheet: Sheet, lane: int, time: float) -> float:
    control = sheet.control[0]
    return max(control.clock[lane], min(time, control.next_step[lane] * (1 - JUST_AFTER)))


@compiled
def run_events(
    sheet: Sheet, tables: KernelTables, work: Scratch, queue: np.ndarray, lane: int, clock: float, moves: bool
) -> int:
    """Those that are due at the `clock`. If it `moves`, the lane's clock goes there. Returns a status."""
    control = sheet.control[0]
    copy_lane(sheet, lane, work.state)
    for event in range(len(work.triggered)):
        work.triggered[event] = sheet.triggered[lane, event]
    for word in range(len(work.random)):
        work.random[word] = sheet.event_streams[lane, word]
    work.moment[CLOCK] = control.clock[lane]
    work.moment[NEXT_STEP] = control.next_step[lane]

    status = move_clock(tables, work, queue, clock) if moves else settle(tables, work, queue, clock)

    control.clock[lane] = work.moment[CLOCK]
    control.next_step[lane] = work.moment[NEXT_STEP]
    for word in range(len(work.random)):
        sheet.event_streams[lane, word] = work.random[word]
    for event in range(len(work.triggered)):
        sheet.triggered[lane, event] = work.triggered[event]
    for position in range(len(sheet.positions)):
        sheet.positions[position].state[lane] = work.state[position]
        sheet.point[position, lane] = work.state[position]
    return status


@inlined
def _any_flips(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int, time: float) -> bool:
    for event in range(len(tables.triggers)):
        if tables.event_flags[event, CREEPS]:
            continue
        if evaluate(tables, work, tables.triggers[event], time) != sheet.triggered[lane, event]:
            return True
    return False


@compiled
def _flips_in_particles(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int, time: float) -> bool:
    """A count of 229.1 is not yet above 229, so a trigger must flip whichever way the fluids are rounded."""
    flips = _any_flips(sheet, tables, work, lane, time)
    for upward in (False, True):
        if not flips:
            break
        for position in sheet.order:
            own = sheet.positions[position]
            count = sheet.single[0, position] = work.state[position]
            if own.is_count and own.is_fluid[lane]:
                work.state[position] = np.ceil(count) if upward else np.floor(count)
        flips = _any_flips(sheet, tables, work, lane, time)
        for position in sheet.order:
            work.state[position] = sheet.single[0, position]
    return flips


@inlined
def is_premature(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int, time: float) -> bool:
    """Whether a trigger has flipped only by a fraction of a particle."""
    copy_lane(sheet, lane, work.state)
    return _any_flips(sheet, tables, work, lane, time) and not _flips_in_particles(
        sheet, tables, work, lane, time
    )


@inlined
def _has_crossed(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int, share: float) -> bool:
    """By this share of the step that was tried, along a straight line."""
    control = sheet.control[0]
    for position in sheet.order:
        own = sheet.positions[position]
        work.state[position] = own.state[lane] + share * (own.end[lane] - own.state[lane])
    time = within_stretch(sheet, lane, control.now[lane] + share * control.step[lane])
    return bool(_flips_in_particles(sheet, tables, work, lane, time))


@inlined
def _room_for_noise(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int, position: int) -> float:
    """How long the step may be, so that the noise of one fluid does not cross a trigger unseen."""
    control = sheet.control[0]
    fineness = sheet.tuning.fineness
    own = sheet.positions[position]
    count = own.state[lane]
    room = control.step[lane]
    drift = (own.end[lane] - count) / room
    turnover = max(own.decay[lane], own.diffusion[lane] / (2 * count))
    longest = _NOISE_IN_A_STEP / fineness / turnover
    shortest = min(longest, control.now[lane] + room) / (_FINER_AT_A_TRIGGER * fineness**3)
    while room > shortest > 0:
        spread = math.sqrt(own.diffusion[lane] / (2 * max(own.decay[lane], 0.0) + 1 / room))
        reach = _WITHIN_REACH * spread
        is_on_time = spread * fineness**2 < _LATE_BY_NOISE * abs(drift) * (control.now[lane] + room)
        move = 0.0 if is_on_time and abs(drift) * room > reach else drift * room
        is_near = False
        for furthest in (min(move, 0.0) - reach, max(move, 0.0) + reach):
            work.state[position] = count + furthest
            is_near |= _any_flips(sheet, tables, work, lane, control.clock[lane])
        if not is_near:
            break
        room = min(room / 2, longest * _NEAR_THE_END)
    work.state[position] = count
    return room if room < control.step[lane] else math.inf


@compiled
def room_before_a_trigger(sheet: Sheet, tables: KernelTables, work: Scratch, lane: int) -> float:
    """How long the step that was tried may be; infinite if it is short enough."""
    step = sheet.control[0].step[lane]
    copy_lane(sheet, lane, work.state)
    room = math.inf
    for position in sheet.order:
        own = sheet.positions[position]
        if own.is_watched and own.is_count and own.is_fluid[lane]:
            room = min(room, _room_for_noise(sheet, tables, work, lane, position))

    before = 0.0
    after = _NEAR_THE_END
    for halving in range(_HALVINGS):
        share = (before + after) / 2 if halving else after
        if _has_crossed(sheet, tables, work, lane, share):
            after = share
        elif halving:
            before = share
        else:
            return room
    return min(room, step * after / math.sqrt(_NEAR_THE_END))
