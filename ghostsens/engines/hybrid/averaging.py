"""Rates that are curved in a species whose noise is faster than a step, averaged over that noise.

An implicit step holds such a species at its mean. Its noise is taken to be Poisson's, as it is for simple
birth and death. Where that is not sure, a check leaves the average out, and so shows what is at stake.
"""

import math

from ghostsens.engines.hybrid.arrays import LANES, Sheet
from ghostsens.engines.hybrid.firings import copy_lane, formula_in
from ghostsens.engines.hybrid.vectors import Vector, in_any_lane, larger, load, smaller, splat, store, where
from ghostsens.engines.native.graph_rates import compiled, inlined

_NEGLIGIBLE = 2e-3  # the damped variance over the square of the count; a rate changes by about that share
_FEW = 30.0  # particles, below which Poisson's law is summed term by term
_TAIL = 5  # standard deviations


@inlined
def _damping(sheet: Sheet, position: int) -> Vector:
    own = sheet.positions[position]
    return load(own.damped) / (1.0 + load(own.state))


@compiled
def measure_the_damping(sheet: Sheet) -> bool:
    """From the rates at the start of a step. Returns whether any must be averaged."""
    control = sheet.control[0]
    fastest = splat(0.0)
    matters = splat(0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        if not own.is_count:
            continue
        diffusion = splat(0.0)
        for i in range(own.movers[0], own.movers[1]):
            mover = sheet.movers[i]
            process = sheet.processes[mover.process]
            rate = load(process.factor) * load(sheet.rates[mover.process])
            diffusion += (
                load(mover.amount) * load(mover.amount) * where(load(process.is_continuous), rate, 0.0)
            )
        store(own.diffusion, diffusion)
        decay = larger(load(own.decay), 0.0)
        relaxations = decay * load(control.step)
        store(own.damped, 1.0 - 1.0 / (1.0 + relaxations * (1.0 + 0.5 * relaxations)))
        if own.is_curved:
            matters += _damping(sheet, position) > _NEGLIGIBLE
        if sheet.tuning.shows_noise:
            fastest = larger(fastest, decay)
        elif sheet.tuning.is_whole:
            fastest = larger(fastest, where(load(own.state) < sheet.tuning.abundant, decay, 0.0))
    store(control.fastest, fastest)
    store(control.is_averaged, matters)
    return bool(in_any_lane(matters))


@compiled
def average_rates(sheet: Sheet, is_averaged: bool) -> None:
    """Sets the factor of each channel. If `is_averaged`, it does so where the positions have `settled`."""
    control = sheet.control[0]
    count = len(sheet.processes)
    for index in range(sheet.channels):
        process = sheet.processes[index]
        store(process.is_averaged, 0.0)
        if process.law == process.propensity:
            store(process.factor, 1.0)
        else:
            law = load(sheet.rates[index])
            store(process.factor, where(law > 0.0, larger(load(sheet.rates[count + index]), 0.0) / law, 1.0))
    if is_averaged:
        for lane in range(LANES):
            if control.is_averaged[lane] and control.step[lane] > 0:
                _average_in(sheet, lane)
    if sheet.tuning.is_a_check:
        _allow_for_covariances(sheet)


@inlined
def _allow_for_covariances(sheet: Sheet) -> None:
    """Two damped species in one rate are taken to be independent. A check has them avoid each other."""
    for index in range(sheet.channels):
        process = sheet.processes[index]
        if process.inputs[1] - process.inputs[0] < 2:
            continue
        largest = splat(0.0)
        second = splat(0.0)
        for i in range(process.inputs[0], process.inputs[1]):
            damping = _damping(sheet, sheet.inputs[i].position)
            second = larger(second, smaller(largest, damping))
            largest = larger(largest, damping)
        store(process.factor, load(process.factor) * (1.0 - 0.5 * second))
        store(process.is_averaged, larger(load(process.is_averaged), second > _NEGLIGIBLE))


@inlined
def _average_in(sheet: Sheet, lane: int) -> None:
    state = sheet.single[0]
    copy_lane(sheet, lane, state)
    for position in sheet.order:
        if sheet.positions[position].is_count:
            state[position] = max(sheet.positions[position].settled[lane], 0.0)
    time = sheet.control[0].times[lane]
    for index in range(sheet.channels):
        process = sheet.processes[index]
        unaveraged = rate = 0.0
        for i in range(process.inputs[0], process.inputs[1]):
            position = sheet.inputs[i].position
            damped = sheet.positions[position].damped[lane]
            if sheet.inputs[i].is_curved and damped > _NEGLIGIBLE * (1 + state[position]):
                if not process.is_averaged[lane]:
                    unaveraged = rate = formula_in(sheet, process.propensity, state, time)
                mean = _poisson_mean(sheet, process.propensity, position, time)
                rate += damped * _fano_factor(sheet, position, lane) * (mean - unaveraged)
                process.is_averaged[lane] = 1
        if process.is_averaged[lane]:
            factor = max(rate, 0.0) / formula_in(sheet, process.law, state, time)
            process.factor[lane] = factor if 0 <= factor < math.inf else 1.0


@inlined
def _poisson_mean(sheet: Sheet, formula: int, position: int, time: float) -> float:
    """Of a formula, while one count of `single[0]` varies about its value."""
    state = sheet.single[0]
    mean = state[position]
    total = 0.0
    if mean < _FEW:
        chance = math.exp(-mean)
        for count in range(int(mean + _TAIL * math.sqrt(mean)) + _TAIL):
            state[position] = count
            total += chance * formula_in(sheet, formula, state, time)
            chance *= mean / (count + 1)
    else:
        for sign in (-1, 1):
            state[position] = mean + sign * math.sqrt(mean)
            total += formula_in(sheet, formula, state, time) / 2
    state[position] = mean
    return total


@inlined
def _fano_factor(sheet: Sheet, position: int, lane: int) -> float:
    """Of the damped noise, by the size of its bursts. In a check it is 0, unless surely 1."""
    own = sheet.positions[position]
    is_sure = True
    squares = sizes = 0.0
    for mover in sheet.movers[own.movers[0] : own.movers[1]]:
        process = sheet.processes[mover.process]
        amount = mover.amount[lane]
        if not process.is_continuous[lane]:
            continue
        sizes += process.pace[lane] * abs(amount)
        squares += process.pace[lane] * amount**2
        is_sure &= process.changes[1] - process.changes[0] == 1 and abs(amount) == 1
        for read in sheet.inputs[process.inputs[0] : process.inputs[1]]:
            other = sheet.positions[read.position]
            if read.position == position:
                is_sure &= amount < 0 and not read.is_curved
            else:
                is_sure &= other.damped[lane] <= _NEGLIGIBLE * (1 + other.state[lane])
    if sheet.tuning.is_a_check:
        return 1.0 if is_sure else 0.0
    return squares / sizes if sizes > 0 else 1.0
