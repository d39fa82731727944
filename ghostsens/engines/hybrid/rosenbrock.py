"""One step of the continuous processes in all lanes, by the L-stable method of Shampine and Reichelt (1997).

With J the Jacobian of the drift f, and W = I - gamma h J,

    W k1 = f(x),    W (k2 - k1) = f(x + h k1 / 2) - k1,    x' = x + h k2.

A step is first tried without noise, so that whether it is accepted does not depend on chance. Its noise, and
what discrete firings add to the rates, then pass through the same matrix. The state moves by whole processes,
so that conserved totals hold to rounding.
"""

import numpy as np

from ghostsens.engines.hybrid.arrays import Sheet
from ghostsens.engines.hybrid.averaging import average_rates, measure_the_damping, measure_the_steepness
from ghostsens.engines.hybrid.vectors import (
    Vector,
    call_rates,
    floor,
    in_any_lane,
    larger,
    load,
    normals,
    root,
    size,
    smaller,
    splat,
    store,
    swapped,
    where,
)
from ghostsens.engines.native.graph_rates import compiled, inlined
from ghostsens.model.timing.stepping import JUST_AFTER

_GAMMA = 1 - 0.5**0.5
_THIRD_STAGE = 6 + 2**0.5
# The tolerance of a macro step. The share of the noise must exceed what a step makes of a mode that is
# between slow and stiff, or no step could grow past one.
_RELATIVE = 1e-2
_OF_THE_NOISE = 0.2
_PARTICLES = 0.02
_OF_THE_PEAK = 1e-3  # below which a variable with a rate rule counts as small
_FIRST_STEP = 1e-3  # of the longest; such a variable has no scale while it has only been 0
_UNDERSHOOT = 0.05  # of a count, by which a step may take it below 0
# The hazard of a discrete channel is held over a step. It may change by this share and one firing, and bend
# by this share of its noise.
_HAZARD_CHANGE = 0.15
_HAZARD_BEND = 0.03
_STIFF = 30.0  # relaxation times in a step
_UNSETTLED = 0.1  # the share of a count by which it is off its balance
_LEAST_PIVOT = 0.2  # a mode that grows so fast would be damped, with a small estimate of the error
_FAR_TOO_LARGE = 1e3


@inlined
def _evaluate(sheet: Sheet, share: float, with_slopes: int) -> None:
    """The rates at `point`, at this share of the step."""
    control = sheet.control[0]
    time = load(control.now) + share * load(control.step)
    store(
        control.times, larger(load(control.clock), smaller(time, load(control.next_step) * (1 - JUST_AFTER)))
    )
    call_rates(sheet.rates_function, with_slopes, sheet.point, control.times, sheet.constants, sheet.rates)


@inlined
def _flow(sheet: Sheet, index: int) -> Vector:
    """Of a process at `point`; 0 if it is discrete."""
    process = sheet.processes[index]
    rate = load(process.factor) * load(sheet.rates[index]) + load(process.offset)
    return where(load(process.is_continuous), rate, 0.0)


@inlined
def _rate(sheet: Sheet, index: int) -> Vector:
    """The twin of `firings.rate_in`."""
    process = sheet.processes[index]
    averaged = load(process.factor) * load(sheet.rates[index]) + load(process.offset)
    rate = where(load(process.is_averaged), averaged, load(sheet.rates[len(sheet.processes) + index]))
    return larger(0.0, rate) if process.is_channel else rate


@inlined
def _add_up_the_drift(sheet: Sheet) -> None:
    """Into `side`."""
    for position in sheet.order:
        own = sheet.positions[position]
        total = splat(0.0)
        for i in range(own.movers[0], own.movers[1]):
            total += load(sheet.movers[i].amount) * _flow(sheet, sheet.movers[i].process)
        store(sheet.side[position], total)


@inlined
def _differentiate(sheet: Sheet) -> None:
    """Fills the matrix with -J."""
    matrix = sheet.matrix
    slopes = sheet.rates[2 * len(sheet.processes) :]
    for process in sheet.processes:
        factor = load(process.is_continuous) * load(process.factor)
        for i in range(process.inputs[0], process.inputs[1]):
            slope = factor * load(slopes[i])
            store(slopes[i], where(size(slope) < np.inf, slope, 0.0))
    for entry in range(len(matrix)):
        store(matrix[entry], 0.0)
    for product in sheet.products:
        term = load(sheet.changes[product.change].amount) * load(slopes[product.input])
        store(matrix[product.entry], load(matrix[product.entry]) - term)
    for position in sheet.order:
        own = sheet.positions[position]
        store(own.decay, load(matrix[own.lower[0] - 1]))


@inlined
def _factorise(sheet: Sheet) -> Vector:
    """From -J to the LU factors of W, with inverse pivots. Returns the least pivot."""
    matrix = sheet.matrix
    step = _GAMMA * load(sheet.control[0].step)
    for entry in range(len(matrix)):
        store(matrix[entry], step * load(matrix[entry]))

    least = splat(1.0)
    done = 0
    for position in sheet.order:
        own = sheet.positions[position]
        pivot = 1.0 + load(matrix[own.lower[0] - 1])
        least = smaller(least, pivot)
        inverse = 1.0 / pivot
        store(matrix[own.lower[0] - 1], inverse)
        for below in range(own.lower[0], own.lower[1]):
            multiple = inverse * load(matrix[below])
            store(matrix[below], multiple)
            for beside in range(own.upper[0], own.upper[1]):
                target = matrix[sheet.targets[done]]
                store(target, load(target) - multiple * load(matrix[beside]))
                done += 1
    return least


@compiled
def _substitute(
    positions: np.ndarray, order: np.ndarray, partners: np.ndarray, matrix: np.ndarray, side: np.ndarray
) -> None:
    for position in order:
        own = positions[position]
        value = load(side[position])
        for entry in range(own.lower[0], own.lower[1]):
            store(side[partners[entry]], load(side[partners[entry]]) - load(matrix[entry]) * value)
    for position in order[::-1]:
        own = positions[position]
        value = load(side[position])
        for entry in range(own.upper[0], own.upper[1]):
            value -= load(matrix[entry]) * load(side[partners[entry]])
        store(side[position], value * load(matrix[own.lower[0] - 1]))


@inlined
def _solve(sheet: Sheet) -> None:
    _substitute(sheet.positions, sheet.order, sheet.partners, sheet.matrix, sheet.side)


@compiled
def try_step(sheet: Sheet) -> None:
    """Changes no state. It leaves the stages, the rates at the mean, and the error."""
    control = sheet.control[0]
    step = load(control.step)
    for position in sheet.order:
        store(sheet.point[position], load(sheet.positions[position].state))
    _evaluate(sheet, 0.0, 1)
    measure_the_steepness(sheet)
    _differentiate(sheet)
    is_averaged = measure_the_damping(sheet)
    least_pivot = _factorise(sheet)
    is_unsettled = splat(0.0)
    if is_averaged:
        _add_up_the_drift(sheet)
        _solve(sheet)
        for position in sheet.order:
            own = sheet.positions[position]
            store(own.settled, load(own.state) + _GAMMA * step * load(sheet.side[position]))
            if own.is_curved and own.is_count:
                is_far = size(load(own.settled) - load(own.state)) > _UNSETTLED * (1.0 + load(own.state))
                is_unsettled += is_far * (step * load(own.decay) > _STIFF)
    store(control.is_unsettled, is_unsettled * load(control.is_averaged))
    average_rates(sheet, is_averaged)
    _add_up_the_drift(sheet)
    for position in sheet.order:
        store(sheet.positions[position].drift, load(sheet.side[position]))
    _solve(sheet)

    for position in sheet.order:
        own = sheet.positions[position]
        store(own.first_stage, load(sheet.side[position]))
        store(sheet.point[position], load(own.state) + _GAMMA * step * load(own.first_stage))
    if in_any_lane(load(control.has_discrete)):
        _evaluate(sheet, _GAMMA, 0)
        for index in range(sheet.channels):
            store(sheet.processes[index].early_rate, _rate(sheet, index))

    for position in sheet.order:
        own = sheet.positions[position]
        store(sheet.point[position], load(own.state) + 0.5 * step * load(own.first_stage))
    _evaluate(sheet, 0.5, 0)
    for index in range(len(sheet.processes)):
        store(sheet.processes[index].middle_rate, _flow(sheet, index))
    _add_up_the_drift(sheet)
    for position in sheet.order:
        own = sheet.positions[position]
        store(own.middle_drift, load(sheet.side[position]))
        store(sheet.side[position], load(own.middle_drift) - load(own.first_stage))
    _solve(sheet)

    for position in sheet.order:
        own = sheet.positions[position]
        first = load(own.first_stage)
        second = first + load(sheet.side[position])
        store(own.second_stage, second)
        store(own.end, load(own.state) + step * second)
        # This is the middle for a slow mode, and the end for a stiff one.
        store(own.mean, load(own.state) + step * _GAMMA * ((1 - _GAMMA) * first + second))
        store(sheet.point[position], load(own.end))
    _evaluate(sheet, 1.0, 0)
    for index in range(len(sheet.processes)):
        store(sheet.processes[index].last_rate, _rate(sheet, index))
    error = _error_of_the_fluids(sheet)

    for position in sheet.order:
        store(sheet.point[position], load(sheet.positions[position].mean))
    _evaluate(sheet, 0.5, 0)
    error = _worse(error, _hold_the_hazards(sheet))
    store(control.error, where(least_pivot > _LEAST_PIVOT, error, _FAR_TOO_LARGE))


@inlined
def _worse(error: Vector, other: Vector) -> Vector:
    """What is no number counts as far too large."""
    return larger(error, smaller(other, _FAR_TOO_LARGE))


@inlined
def _error_of_the_fluids(sheet: Sheet) -> Vector:
    """From a third stage. It passes through the matrix again, so that no stiff mode has to be resolved."""
    control = sheet.control[0]
    step = load(control.step)
    _add_up_the_drift(sheet)
    for position in sheet.order:
        own = sheet.positions[position]
        lag = _THIRD_STAGE * (load(own.second_stage) - load(own.middle_drift))
        store(
            sheet.side[position],
            load(sheet.side[position]) - lag - 2.0 * (load(own.first_stage) - load(own.drift)),
        )
    _solve(sheet)
    for position in sheet.order:
        own = sheet.positions[position]
        bend = load(own.first_stage) - 2.0 * load(own.second_stage) + load(sheet.side[position])
        store(sheet.side[position], step * (1 / 6) * bend)
    _solve(sheet)

    error = splat(0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        scale = larger(size(load(own.state)), size(load(own.end)))
        if own.is_count:
            tolerance = _RELATIVE * scale + _OF_THE_NOISE * root(scale) + _PARTICLES
            error = _worse(error, (0.0 - load(own.end)) / (_UNDERSHOOT * load(own.state) + _PARTICLES))
        else:
            tolerance = _RELATIVE * larger(scale, _OF_THE_PEAK * load(own.peak)) + 1e-300
            tolerance = where(
                (load(own.peak) > 0.0) + (step > _FIRST_STEP * load(control.longest)), tolerance, np.inf
            )
        error = _worse(error, size(load(sheet.side[position])) / tolerance)
    return error


@inlined
def _hold_the_hazards(sheet: Sheet) -> Vector:
    """Takes the rates at the mean for the whole step, and returns the error of that."""
    control = sheet.control[0]
    step = load(control.step)
    error = splat(0.0)
    has_firings = splat(0.0)
    for index in range(len(sheet.processes)):
        process = sheet.processes[index]
        rate = _rate(sheet, index)
        store(process.rate, rate)
        error = _worse(error, 0.0 * rate)  # a root has no value if the mean of a count is a little below 0
        is_continuous = load(process.is_continuous)
        hazard = where(is_continuous, 0.0, rate)
        last = load(process.last_rate)
        change = 2.0 * step * size(last - rate) / (1.0 + _HAZARD_CHANGE * step * rate)
        on_a_line = _GAMMA * last + (1 - _GAMMA) * load(process.early_rate)
        bend = step * size(on_a_line - rate) / (1.0 + root(step * rate))
        error = _worse(
            error, where(is_continuous, 0.0, larger(change * root(change), bend * (1 / _HAZARD_BEND)))
        )
        if sheet.tuning.copies > 1:
            hazard = larger(hazard, swapped(hazard))
        store(process.hazard, hazard)
        has_firings += (step * hazard > load(process.clock)) * (hazard > 0.0)
    store(control.has_firings, has_firings)
    return error


@compiled
def take_step(sheet: Sheet) -> None:
    """Moves the lanes whose step is accepted, with noise and with the discrete firings."""
    control = sheet.control[0]
    step = load(control.step)
    is_accepted = load(control.is_accepted)
    for process in sheet.processes:
        forcing = load(process.excess)
        if process.is_channel:
            forcing += root(larger(step * load(process.rate) + forcing, 0.0)) * normals(control.streams)
        # No longer needed as such, `last_rate` keeps the firings beyond those of the step that was tried.
        store(process.last_rate, where(load(process.is_continuous) * is_accepted, forcing, 0.0))
    for position in sheet.order:
        own = sheet.positions[position]
        total = splat(0.0)
        for i in range(own.movers[0], own.movers[1]):
            total += load(sheet.movers[i].amount) * load(sheet.processes[sheet.movers[i].process].last_rate)
        store(sheet.side[position], total)
    _solve(sheet)
    for position in sheet.order:
        own = sheet.positions[position]
        store(own.drift, step * (load(own.second_stage) - load(own.first_stage)) + load(sheet.side[position]))
    _solve(sheet)
    for position in sheet.order:
        moved = load(sheet.positions[position].drift) + (1 - _GAMMA) * load(sheet.side[position])
        store(sheet.side[position], _GAMMA * step * moved)

    slopes = sheet.rates[2 * len(sheet.processes) :]
    for process in sheet.processes:
        flux = step * load(process.middle_rate) + load(process.last_rate)
        for i in range(process.inputs[0], process.inputs[1]):
            flux += load(slopes[i]) * load(sheet.side[sheet.inputs[i].position])
        flux = where(is_accepted, flux, 0.0)
        store(process.last_rate, flux)
        fraction = load(process.fraction) + (flux - floor(flux))
        store(process.fraction, fraction - floor(fraction))
        store(process.firings, load(process.firings) + flux + is_accepted * load(process.fired))
        store(process.clock, load(process.clock) - where(is_accepted, step * load(process.hazard), 0.0))
        store(process.excess, where(is_accepted, 0.0, load(process.excess)))

    is_negative = splat(0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        change = is_accepted * load(own.jump)
        store(own.jump, load(own.jump) - change)
        for i in range(own.movers[0], own.movers[1]):
            change += load(sheet.movers[i].amount) * load(sheet.processes[sheet.movers[i].process].last_rate)
        state = load(own.state) + change
        store(own.state, state)
        store(own.peak, larger(size(state), load(own.peak)))
        if own.is_count:
            is_negative += state < 0.0
    store(control.is_negative, is_negative)
