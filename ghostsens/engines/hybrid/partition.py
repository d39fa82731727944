"""Which channels flow and which fire, after Salis and Kaznessis (2005); and the return to whole particles.

A channel flows while all that it changes is abundant, or while it fires many times in a step. When it stops,
its firings so far are rounded at random, so that counts are whole again and conserved totals hold.
"""

import math

import numpy as np

from ghostsens.engines.hybrid.arrays import LANES, Sheet
from ghostsens.engines.hybrid.firings import copy_lane, two_uniforms
from ghostsens.engines.hybrid.vectors import (
    Vector,
    floor,
    in_any_lane,
    larger,
    load,
    size,
    smaller,
    splat,
    store,
    swapped,
    uniforms,
    where,
)
from ghostsens.engines.native.graph_rates import compiled, inlined

# Shares of the thresholds, down to which a channel goes on flowing, and flows along with the other copy.
_TO_GO_ON = 0.7
_TO_FOLLOW = 0.3
_BY_CHANCE = 4  # so many firings in a short time do not show that a channel is fast
_WHOLE = 1e-4  # a count that is nearer to a whole number is off by rounding alone
_MOST_REPAIRS = 64


@inlined
def _either(sheet: Sheet, values: Vector) -> Vector:
    """The larger of the two copies."""
    return larger(values, swapped(values)) if sheet.tuning.copies > 1 else values


@compiled
def note_the_pace(sheet: Sheet) -> None:
    """After a step. The rate of a discrete channel is no guide if its reactants are soon used up."""
    control = sheet.control[0]
    step = load(control.step)
    is_accepted = load(control.is_accepted)
    memory = larger(1.0 - step / load(control.length), 0.0)
    # All are judged at once, so that the two ways of a fast exchange begin to flow together.
    most = splat(0.0)
    for channel in sheet.processes[: sheet.channels]:
        store(channel.counted, load(channel.counted) + is_accepted * load(channel.fired))
        store(channel.counted_for, load(channel.counted_for) + is_accepted * step)
        most = larger(most, load(channel.counted))
    is_time = _either(sheet, most > sheet.tuning.fast)

    for channel in sheet.processes[: sheet.channels]:
        is_fed = splat(1.0)
        is_plenty = splat(1.0)
        is_a_guide = splat(0.0)
        for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
            own = sheet.positions[change.position]
            is_abundant = load(own.state) > _TO_FOLLOW * sheet.tuning.abundant * size(load(change.amount))
            is_plenty *= is_abundant
            is_used = load(change.amount) < 0.0
            is_a_guide += is_used + load(own.is_fluid) * (1.0 - is_abundant)
            lasts = larger(load(own.state) > _BY_CHANCE * size(load(change.amount)), load(own.is_fluid))
            is_fed *= where(is_used, lasts, 1.0)

        is_continuous = load(channel.is_continuous)
        counted, counted_for = load(channel.counted), load(channel.counted_for)
        # A count tells the pace once it is large, or should long have been.
        is_late = (counted_for * load(channel.pace) > sheet.tuning.fast) + (
            counted_for > load(control.longest)
        )
        is_judged = is_accepted * (is_time * (counted > 2 * _BY_CHANCE) + is_late + is_continuous)
        store(channel.counted, where(is_judged, 0.0, counted))
        store(channel.counted_for, where(is_judged, 0.0, counted_for))
        seen = where(is_judged, larger((counted - _BY_CHANCE) / counted_for, 0.0), load(channel.pace))
        rate = load(channel.rate)
        if_discrete = where(is_fed * (is_plenty + is_a_guide), rate, seen)
        pace = where(is_continuous, larger(memory * load(channel.pace), rate), if_discrete)
        store(channel.pace, where(is_accepted, smaller(pace, 1e300), load(channel.pace)))
        store(channel.fired, where(is_accepted, 0.0, load(channel.fired)))


@compiled
def split(sheet: Sheet) -> None:
    control = sheet.control[0]
    tuning = sheet.tuning
    may_split = load(control.may_split)
    has_changed = splat(0.0)
    has_discrete = splat(0.0)
    for channel in sheet.processes[: sheet.channels]:
        plenty = splat(np.inf)
        meets_a_fluid = splat(0.0)
        for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
            own = sheet.positions[change.position]
            share = load(own.state) / (tuning.abundant * size(load(change.amount)))
            plenty = smaller(share, plenty)
            meets_a_fluid = larger(meets_a_fluid, load(own.is_fluid) * (share < 1.0))
        pace = load(channel.pace)
        if tuning.shows_noise:  # a few firings in all are far from normal
            plenty = smaller(plenty, pace * load(control.longest) * (tuning.fewest_steps / tuning.abundant))
        if channel.may_be_fast:  # each firing that moves a scarce fluid costs a step, so those flow sooner
            plenty = larger(plenty, pace * load(control.length) * (1.0 + meets_a_fluid) * (1 / tuning.fast))
        else:  # a trigger may be only a few firings from the start
            plenty = smaller(plenty, pace * load(control.now) * (1 / tuning.abundant))

        flowed = load(channel.is_continuous)
        flows = (_either(sheet, plenty) > where(_either(sheet, flowed), _TO_GO_ON, 1.0)) * (
            plenty > _TO_FOLLOW
        )
        flows = where(may_split, flows, flowed)
        store(channel.is_continuous, flows)
        store(channel.last_flowed, where(flowed + flows, load(control.now), load(channel.last_flowed)))
        has_discrete += flows < 1.0
        has_changed += (flows > flowed) + (flows < flowed)
        if in_any_lane(flows < flowed):
            fraction = where(flows < flowed, load(channel.fraction), 0.0)
            rounding = (fraction > uniforms(control.streams)) - fraction
            store(channel.fraction, load(channel.fraction) - fraction)
            for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
                own = sheet.positions[change.position]
                store(own.state, load(own.state) + load(change.amount) * rounding)
    store(control.has_discrete, has_discrete)
    if in_any_lane(has_changed):
        _find_the_fluids(sheet)


@inlined
def _find_the_fluids(sheet: Sheet) -> None:
    """All other counts become whole. They are so already, unless an event has set them while they flowed."""
    control = sheet.control[0]
    offsets = _WHOLE + (1 - 2 * _WHOLE) * uniforms(control.streams)
    is_negative = splat(0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        is_fluid = splat(0.0)
        for mover in sheet.movers[own.movers[0] : own.movers[1]]:
            is_fluid = larger(is_fluid, load(sheet.processes[mover.process].is_continuous))
        store(own.is_fluid, is_fluid)
        if own.is_count:
            store(own.state, where(is_fluid, load(own.state), floor(load(own.state) + offsets)))
            is_negative += load(own.state) < 0.0
    store(control.is_negative, is_negative)
    mend_negative_counts(sheet)


@compiled
def mend_negative_counts(sheet: Sheet) -> None:
    state = sheet.single[0]
    for lane in range(LANES):
        if sheet.control[0].is_negative[lane]:
            copy_lane(sheet, lane, state)
            _refill(sheet, lane, state, False)
            for position in sheet.order:
                sheet.positions[position].state[lane] = state[position]


@compiled
def round_to_particles(sheet: Sheet, lane: int, state: np.ndarray) -> None:
    """Rounds a copy of the state of a lane. The copies of a pair get the same random numbers."""
    streams = sheet.control[0].streams
    for channel in sheet.processes[: sheet.channels]:
        fraction = channel.fraction[lane]
        rounding = (fraction > two_uniforms(streams, lane)[0]) - fraction
        for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
            state[change.position] += change.amount[lane] * rounding
    offset = _WHOLE + (1 - 2 * _WHOLE) * two_uniforms(streams, lane)[0]
    for position in sheet.order:
        if sheet.positions[position].is_count:
            state[position] = np.floor(state[position] + offset)
    _refill(sheet, lane, state, True)


@compiled
def _refill(sheet: Sheet, lane: int, state: np.ndarray, is_rounded: bool) -> None:
    """Raises each negative count to 0 by a channel that has flowed, forward or backward, as has room."""
    last = -1
    for _ in range(_MOST_REPAIRS):
        lowest = -1
        for position in sheet.order:
            if sheet.positions[position].is_count and state[position] < (state[lowest] if lowest >= 0 else 0):
                lowest = position
        if lowest < 0:
            return

        own = sheet.positions[lowest]
        is_fluid = own.is_fluid[lane] > 0 and not is_rounded
        best = -1
        best_firings = 0.0
        best_rank = (False, -1.0, -1.0)
        for mover in sheet.movers[own.movers[0] : own.movers[1]]:
            channel = sheet.processes[mover.process]
            is_apt = mover.amount[lane] != 0 and channel.is_continuous[lane] >= own.is_fluid[lane]
            if mover.process == last or channel.last_flowed[lane] < 0 or not is_apt:
                continue
            needed = -state[lowest] / abs(mover.amount[lane])
            firings = math.copysign(needed if is_fluid else np.ceil(needed), mover.amount[lane])
            has_room = True
            for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
                has_room &= state[change.position] + firings * change.amount[lane] > -_WHOLE
            rank = (has_room, channel.last_flowed[lane], channel.pace[lane])
            if rank > best_rank:
                best, best_firings, best_rank = mover.process, firings, rank
        if best < 0 or state[lowest] > -(_WHOLE**2):
            state[lowest] = 0
            continue

        channel = sheet.processes[best]
        for change in sheet.changes[channel.changes[0] : channel.changes[1]]:
            state[change.position] += best_firings * change.amount[lane]
        if is_fluid:
            channel.fraction[lane] = (channel.fraction[lane] + best_firings) % 1
        last = -1 if best_rank[0] else best
    for position in sheet.order:
        if sheet.positions[position].is_count:
            state[position] = max(state[position], 0.0)
