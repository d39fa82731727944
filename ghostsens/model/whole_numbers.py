"""Parameters that act through a whole number: an initial count, a dose, or a threshold on counts.

A mean is then no smooth function of the parameter, and has no derivative. Its sensitivity is defined as the
central difference by one particle, per unit of the parameter.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, ZERO, Expr
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter, jumps_with

_TRIED_COUNTS = (0.0, *(2.0**power for power in range(53)))  # between two of them, a threshold is sought
_FEWEST_ON_A_CURVE = 2  # a threshold c/k that lies below this count is not moved by one with any fit step
_LARGE_COUNT = 30  # beside this, a step of 1 is no larger than the usual one, whatever the parameter does


@dataclass(frozen=True, kw_only=True)
class Particle:
    """The change of a parameter that moves each of its whole numbers by at least one."""

    step: float
    side: int  # 0 for a central difference; +1 or -1 if only that way keeps all counts from 0 up
    has_a_count_of_zero: bool  # that is why it has a side
    # Whether the parameter itself is to be stepped by this. It is not if it only has a count follow it, as g
    # has in X = k/g, since a step of that size would be far too large for its other effects.
    is_its_unit: bool


def one_particle(
    network: Network, parameter: Parameter, observed: Sequence[Expr], starts: Sequence[int]
) -> Particle | None:
    """None if the parameter acts through no whole number.

    Args:
        observed: The functions that are asked about, which may have a threshold of their own.
        starts: The species whose initial count matters.
    """
    by_start = {position: _slope(network.start[position], parameter, network) for position in starts}
    needs_whole_steps = burst_slopes(network, parameter)
    needs_whole_steps += _of_steps([*observed, *formulas_of(network)], parameter, network)
    # A species is stepped by one particle of its own, whatever share of that the other counts follow by.
    of_starts = [1.0] if parameter.is_an_initial_count else by_start.values()
    doses = [value for position, value in network.assignments if position < len(network.species)]
    slopes = [*of_starts, *(_slope(dose, parameter, network) for dose in doses), *needs_whole_steps]
    slopes = [abs(slope) for slope in slopes if slope and math.isfinite(slope)]
    if not slopes:
        return None

    step = 1 / min(slopes)
    counts = network.rounded_start
    too_few = [slope for at, slope in by_start.items() if counts[at] < abs(slope) * step * (1 - ROUNDING)]
    would_change_sign = 0 <= parameter.value < step * (1 - ROUNDING)
    return Particle(
        step=step,
        side=(1 if too_few[0] > 0 else -1) if too_few else int(would_change_sign),
        has_a_count_of_zero=any(slope and not counts[at] for at, slope in by_start.items()),
        is_its_unit=parameter.is_an_initial_count
        or any(needs_whole_steps)
        or _is_an_amount(network, parameter, step),
    )


def _is_an_amount(network: Network, parameter: Parameter, step: float) -> bool:
    """Whether counts are linear in the parameter, and it is a count itself or stands in no law."""
    amounts = [*network.start, *(value for _, value in network.assignments)]
    if any(parameter.stands_in(parameter.derivative(amount)) for amount in amounts):
        return False
    laws = [channel.propensity for channel in network.channels]
    if not (parameter.acts_through_variables or any(map(parameter.stands_in, laws))):
        return True
    # A rate constant of 1 can set a count by coincidence, as k does in a start of k/g.
    is_whole = abs(step - 1) < ROUNDING and parameter.value.is_integer()
    return is_whole and (parameter.value >= _LARGE_COUNT or _is_a_total(network, parameter, laws))


def _is_a_total(network: Network, parameter: Parameter, laws: Sequence[Expr]) -> bool:
    """Whether a law has the difference between the parameter and a count, as in k (N - C)."""
    for total in set[Expr]().union(*(al.nodes_in(law, sp.Add) for law in laws)):
        own_slope = _slope(total, parameter, network)
        for count in al.symbols_in(total) & network.counts:
            slope = al.derivative(total, {count: ONE})
            if not al.varies(slope) and own_slope * al.value_of(slope, network.constants) < 0:
                return True
    return False


def burst_slopes(network: Network, parameter: Parameter) -> list[float]:
    """By how many particles a unit of the parameter changes each product whose stoichiometry it sets."""
    slopes = [each for channel in network.channels for each in channel.change_slopes]
    return [slope for name, _, slope in slopes if name == parameter.name]


def _slope(expr: Expr, parameter: Parameter, network: Network) -> float:
    """Per unit of the parameter; 0 unless it is the same in every state. A floor is taken as its argument."""
    if isinstance(expr, al.Floor):
        expr = expr.args[0]
    slope = parameter.derivative(expr)
    return 0.0 if al.varies(slope) else al.value_of(slope, network.constants)


def formulas_of(network: Network) -> Iterator[Expr]:
    yield from (channel.propensity for channel in network.channels)
    yield from network.start
    yield from (rate for _, rate in network.rate_rules)
    for event in network.events:
        yield event.trigger
        yield from event.values


def acting_on(network: Network, positions: Collection[int]) -> Network:
    """With only the channels, events and rules that change one of these parts of the state."""
    channels = [each for each in network.channels if not each.moved.isdisjoint(positions)]
    return replace(
        network,
        channels=tuple(channels),
        events=tuple(event for event in network.events if not event.targets.isdisjoint(positions)),
        rate_rules=tuple(rule for rule in network.rate_rules if rule[0] in positions),
    )


def _of_steps(exprs: Sequence[Expr], parameter: Parameter, network: Network) -> Iterator[float]:
    """For each step in the expressions that the parameter moves, the particles per unit of the parameter."""
    seen = set()
    pending = list(exprs)
    while pending:
        expr = pending.pop()
        if expr in seen or not jumps_with(expr, parameter):  # a mere kink leaves the mean smooth enough
            continue
        seen.add(expr)
        if isinstance(expr, al.Floor) and not al.varies(expr):
            yield _slope(expr, parameter, network)
            continue
        if isinstance(expr, al.Above | al.AtLeast):
            gap = expr.args[0] - expr.args[1]
            slope = _of_a_threshold(gap, parameter, network)
            is_curved = parameter.stands_in(parameter.derivative(gap)) or al.varies(parameter.derivative(gap))
            if not is_curved or abs(slope * parameter.value) >= _FEWEST_ON_A_CURVE:
                yield slope
        pending += expr.args


def _of_a_threshold(gap: Expr, parameter: Parameter, network: Network) -> float:
    """0 unless the gap is linear in counts, or holds only one. Other thresholds have no one spacing."""
    counts = network.counts | _counters(network)
    moving = sorted(al.states_in(gap), key=str)
    if not moving or not counts.issuperset(moving):
        return 0.0
    per_particle = {symbol: al.derivative(gap, {symbol: ONE}) for symbol in moving}
    if any(map(al.varies, per_particle.values())):
        return _along_a_count(gap, moving[0], parameter, network) if len(moving) == 1 else 0.0
    sizes = {symbol: abs(al.value_of(slope, network.constants)) for symbol, slope in per_particle.items()}
    finest = min(moving, key=sizes.__getitem__)
    if not sizes[finest]:
        return 0.0
    if not al.varies(parameter.derivative(gap)):
        return _slope(gap, parameter, network) / sizes[finest]
    # The parameter is a factor on counts, as in a threshold on a rate.
    others = {symbol: ZERO for symbol in moving if symbol != finest}
    return _along_a_count(al.substitute(gap, others), finest, parameter, network)


def _along_a_count(gap: Expr, count: Expr, parameter: Parameter, network: Network) -> float:
    """How far a unit of the parameter moves the first count at which the gap is 0; or 0 if there is none."""
    from scipy.optimize import brentq  # it is slow to import, and seldom needed

    def at(expr: Expr, value: float) -> float:
        return al.value_of(expr, {**network.constants, count.name: value})

    by_parameter = parameter.derivative(gap)
    if not al.states_in(by_parameter) <= {count}:
        return 0.0
    for low, high in pairwise(_TRIED_COUNTS):
        if at(gap, low) * at(gap, high) <= 0:
            root = brentq(partial(at, gap), low, high)
            by_count = at(al.derivative(gap, {count: ONE}), root)
            # No count lies below 0, so a threshold there is never crossed.
            return at(by_parameter, root) / by_count if by_count and root > 0 else 0.0
    return 0.0


def _counters(network: Network) -> set[Expr]:
    """The variables that start at a whole number and that events raise by one, such as a number of doses."""
    raised = set()
    spoilt = {network.symbols[position] for position in network.flowing}
    for position, value in network.assignments:
        symbol = network.symbols[position]
        if value - symbol == ONE:
            raised.add(symbol)
        elif al.varies(value) or not al.value_of(value, network.constants).is_integer():
            spoilt.add(symbol)
    starts = dict(zip(network.symbols, network.declared_state, strict=True))
    return {symbol for symbol in raised - spoilt if float(starts[symbol]).is_integer()}
