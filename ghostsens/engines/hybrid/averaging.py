"""Rates that are curved in a species whose noise is faster than a step, averaged over that noise.

An implicit step holds such a species at its mean. Its noise is taken to be Poisson's, as it is for simple
birth and death. Where that is not sure, a check leaves the average out, and so shows what is at stake.
"""

import math

import numpy as np

from ghostsens.engines.hybrid.arrays import LANES, Sheet
from ghostsens.engines.hybrid.firings import copy_lane, formula_in
from ghostsens.engines.hybrid.vectors import (
    Vector,
    in_any_lane,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
    where,
)
from ghostsens.engines.native.graph_rates import compiled, inlined

# The damped variance over the square of the count, times the steepness. A rate changes by about that share.
_NEGLIGIBLE = 2e-3
_STEEPEST = 400.0  # what a law with a jump counts as, so that it is averaged up to 200,000 particles
_WITHOUT_BURSTS = 2.0  # times Poisson's variance; a species gets as much from partners in binding alone
_FEW = 30.0  # particles, below which Poisson's law is summed term by term
_TAIL = 5  # standard deviations


def _gauss_hermite(points: int) -> np.ndarray:
    """[point, node and weight], for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return np.column_stack([nodes, weights / weights.sum()])


# For more particles. A check has fewer points, so the gap shows a law that is too steep for them.
_RULE = _gauss_hermite(7)
_RULE_OF_A_CHECK = _gauss_hermite(4)
# The rule of three points has these two beside the mean.
_SIDES = (-(3**0.5), 3**0.5)
_WEIGHT_OF_A_SIDE = 1 / 6


@inlined
def _damping(sheet: Sheet, position: int) -> Vector:
    """The variance that the rates do not see, over the square of the count."""
    own = sheet.positions[position]
    return load(own.damped) / (1.0 + load(own.state)) + load(own.bursts)


@inlined
def measure_the_steepness(sheet: Sheet) -> None:
    """From the rates and their slopes at the start of a step."""
    slopes = sheet.rates[2 * len(sheet.processes) :]
    for position in sheet.order:
        store(sheet.positions[position].steepness, 1.0)
    for index in range(len(sheet.processes)):
        span = sheet.processes[index].inputs
        for i in range(span[0], span[1]):
            own = sheet.positions[sheet.inputs[i].position]
            if sheet.inputs[i].jumps:
                store(own.steepness, _STEEPEST)
            elif sheet.inputs[i].is_curved:
                elasticity = load(slopes[i]) * load(own.state) / load(sheet.rates[index])
                square = where(elasticity * elasticity > 1.0, elasticity * elasticity, 1.0)
                store(own.steepness, larger(load(own.steepness), smaller(square, _STEEPEST)))


@inlined
def _inherit(sheet: Sheet, entry: int, position: int, source: int) -> None:
    """Adds to `side` the variance that a species has from the damped noise of another (Paulsson, 2004)."""
    own, other = sheet.positions[position], sheet.positions[source]
    decay = larger(load(own.decay), 0.0)
    slope = load(sheet.matrix[entry])
    count = load(other.state)
    of_the_source = count * (load(other.damped) + count * load(other.bursts))
    variance = slope * slope * of_the_source / (decay * (decay + larger(load(other.decay), 0.0)))
    store(sheet.side[position], load(sheet.side[position]) + where(variance < np.inf, variance, 0.0))


@inlined
def _pass_on_the_bursts(sheet: Sheet) -> None:
    """As from a few mRNAs to many proteins. They get one link further with each step."""
    for position in sheet.order:
        store(sheet.side[position], 0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        for entry in range(own.lower[0], own.lower[1]):
            _inherit(sheet, entry, np.int64(sheet.partners[entry]), position)
        for entry in range(own.upper[0], own.upper[1]):
            _inherit(sheet, entry, position, np.int64(sheet.partners[entry]))
    for position in sheet.order:
        own = sheet.positions[position]
        count = 1.0 + load(own.state)
        excess = larger(load(sheet.side[position]) / count - _WITHOUT_BURSTS, 0.0) / count
        store(own.bursts, load(own.damped) * smaller(excess, 1.0) if own.is_count else splat(0.0))


@compiled
def measure_the_damping(sheet: Sheet) -> bool:
    """From the rates and -J at the start of a step. Returns whether any rate must be averaged."""
    control = sheet.control[0]
    fastest = splat(0.0)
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
        store(own.narrowness, smaller(diffusion / (2.0 * decay * load(own.state)), 1.0))
        store(own.steepness, larger(load(own.steepness) * load(own.narrowness), 1.0))
        relaxations = decay * load(control.step)
        store(own.damped, 1.0 - 1.0 / (1.0 + relaxations * (1.0 + 0.5 * relaxations)))
        if sheet.tuning.shows_noise:
            fastest = larger(fastest, decay)
        elif sheet.tuning.is_whole:
            fastest = larger(fastest, where(load(own.state) < sheet.tuning.abundant, decay, 0.0))
    store(control.fastest, fastest)

    _pass_on_the_bursts(sheet)
    matters = splat(0.0)
    for position in sheet.order:
        own = sheet.positions[position]
        if own.is_curved and own.is_count:
            matters += _damping(sheet, position) * load(own.steepness) > _NEGLIGIBLE
    store(control.is_averaged, matters)
    return bool(in_any_lane(matters))


@compiled
def average_rates(sheet: Sheet, is_averaged: bool) -> None:
    """Sets the factor and offset of each process; if `is_averaged`, where the positions have `settled`."""
    control = sheet.control[0]
    count = len(sheet.processes)
    for index in range(count):
        process = sheet.processes[index]
        store(process.is_averaged, 0.0)
        store(process.offset, 0.0)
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
    """Two damped species in one rate are taken to be independent. A check has them avoid each other.

    The bursts of one may come from the other, and then have all the covariance that their variances allow.
    """
    for process in sheet.processes:
        if process.inputs[1] - process.inputs[0] < 2:
            continue
        largest = second = most_bursts = product = splat(0.0)
        for i in range(process.inputs[0], process.inputs[1]):
            damping = _damping(sheet, sheet.inputs[i].position)
            bursts = load(sheet.positions[sheet.inputs[i].position].bursts)
            second = larger(second, smaller(largest, damping))
            product = larger(product, larger(bursts * largest, most_bursts * damping))
            largest = larger(largest, damping)
            most_bursts = larger(most_bursts, bursts)
        factor = (1.0 - 0.5 * smaller(second, 1.0)) / (1.0 + root(product))
        store(process.factor, load(process.factor) * factor)
        store(process.is_averaged, larger(load(process.is_averaged), factor < 1 - 0.5 * _NEGLIGIBLE))


@inlined
def _matters(sheet: Sheet, index: int, lane: int) -> bool:
    """Whether a rate is to be averaged over this one of the inputs."""
    own = sheet.positions[sheet.inputs[index].position]
    damping = own.damped[lane] / (1 + max(own.settled[lane], 0.0)) + own.bursts[lane]
    return bool(sheet.inputs[index].is_curved and damping * own.steepness[lane] > _NEGLIGIBLE)


@inlined
def _average_in(sheet: Sheet, lane: int) -> None:
    state = sheet.single[0]
    copy_lane(sheet, lane, state)
    for position in sheet.order:
        if sheet.positions[position].is_count:
            state[position] = max(sheet.positions[position].settled[lane], 0.0)
    time = sheet.control[0].times[lane]
    for process in sheet.processes:
        unaveraged = rate = 0.0
        for i in range(process.inputs[0], process.inputs[1]):
            if not _matters(sheet, i, lane):
                continue
            if not process.is_averaged[lane]:
                unaveraged = rate = formula_in(sheet, process.propensity, state, time)
                process.is_averaged[lane] = 1
            position = sheet.inputs[i].position
            own = sheet.positions[position]
            share = own.damped[lane] * _fano_factor(sheet, position, lane)
            if not sheet.tuning.is_a_check:  # which leaves out all that is rough
                share += own.bursts[lane] * state[position]
                for earlier in range(process.inputs[0], i):
                    if _matters(sheet, earlier, lane):
                        other = sheet.inputs[earlier].position
                        both = _interaction(sheet, process.propensity, position, other, lane, time)
                        rate += own.damped[lane] * sheet.positions[other].damped[lane] * both
            if share:
                rate += share * (_poisson_mean(sheet, process.propensity, position, lane, time) - unaveraged)
        if process.is_averaged[lane]:
            law = formula_in(sheet, process.law, state, time)
            factor = max(rate, 0.0) / law
            process.factor[lane] = factor if process.is_channel and 0 <= factor < math.inf else 1.0
            if abs(rate) < math.inf and (not process.is_channel or (law == 0 and rate > 0)):
                process.offset[lane] = rate - law


@inlined
def _quantile(sheet: Sheet, position: int, lane: int, mean: float, normal: float) -> float:
    """Of a count. The expansion of Cornish and Fisher gives it Poisson's skew."""
    narrowness = sheet.positions[position].narrowness[lane]
    skew = narrowness * (normal * normal - 1) / 6
    return max(mean + normal * math.sqrt(max(narrowness, 0.0) * mean) + skew, 0.0) if mean else 0.0


@inlined
def _poisson_mean(sheet: Sheet, formula: int, position: int, lane: int, time: float) -> float:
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
        rule = _RULE_OF_A_CHECK if sheet.tuning.is_a_check else _RULE
        for point in range(len(rule)):
            state[position] = _quantile(sheet, position, lane, mean, rule[point, 0])
            total += rule[point, 1] * formula_in(sheet, formula, state, time)
    state[position] = mean
    return total


@inlined
def _interaction(sheet: Sheet, formula: int, first: int, second: int, lane: int, time: float) -> float:
    """Roughly, what the noise of two counts together adds to a formula, beyond that of each."""
    state = sheet.single[0]
    one, other = state[first], state[second]
    centre = formula_in(sheet, formula, state, time)
    total = len(_SIDES) ** 2 * centre
    for side in _SIDES:
        state[first] = one
        state[second] = _quantile(sheet, second, lane, other, side)
        total -= len(_SIDES) * formula_in(sheet, formula, state, time)
        state[first] = _quantile(sheet, first, lane, one, side)
        state[second] = other
        total -= len(_SIDES) * formula_in(sheet, formula, state, time)
        for other_side in _SIDES:
            state[second] = _quantile(sheet, second, lane, other, other_side)
            total += formula_in(sheet, formula, state, time)
    state[first], state[second] = one, other
    return _WEIGHT_OF_A_SIDE**2 * total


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
