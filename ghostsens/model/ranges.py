"""Bounds on the value of an expression, by interval arithmetic. They are safe, and often too wide."""

import itertools
import math
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

from ghostsens.model import algebra as al
from ghostsens.model.algebra import Expr
from ghostsens.model.network import Network


class Range(NamedTuple):
    """An interval that includes its ends. Iterating over it gives the two ends."""

    low: float
    high: float

    @property
    def sign(self) -> int:
        """1 if never negative, -1 if never positive, 0 if it may be either."""
        if self.low >= 0:
            return 1
        if self.high <= 0:
            return -1
        return 0


ANYTHING = Range(-math.inf, math.inf)
NOT_NEGATIVE = Range(0.0, math.inf)
# Functions that take the ends of a range to the ends of theirs.
_RISING = (al.Exp, al.Tanh, al.Arctan, al.Floor)


def _span(values: Iterable[float]) -> Range:
    """The smallest range that holds the values. Nothing is known if one is NaN."""
    values = list(values)
    return ANYTHING if any(map(math.isnan, values)) else Range(min(values), max(values))


def _product(a: Range, b: Range) -> Range:
    # An infinite end is never reached, so its product with 0 is 0.
    return _span(x * y if x and y else 0.0 for x, y in itertools.product(a, b))


def _power(base: Range, exponent: Range) -> Range:
    is_whole = exponent.low == exponent.high and exponent.low.is_integer()
    is_odd = is_whole and exponent.low % 2 == 1
    if is_whole and base.sign < 0:
        size = _power(_negated(base), exponent)
        return _negated(size) if is_odd else size
    if is_whole and base.sign == 0:
        return ANYTHING if is_odd else NOT_NEGATIVE
    if base.sign <= 0 and exponent.low < exponent.high:
        return ANYTHING
    # Any other power of a negative number is no number at all. abs turns -0.0 into 0.0.
    bases = [abs(max(end, 0.0)) for end in base]
    return _span(al.compute("power", x, y) for x, y in itertools.product(bases, exponent))


def _negated(a: Range) -> Range:
    return Range(-a.high, -a.low)


def range_of(expr: Expr, constants: Mapping[str, float], known: Mapping[Expr, Range]) -> Range:
    """A range that holds every value of the expression.

    Args:
        known: The ranges of some symbols or other parts. Any other state, and time, is not negative.
    """
    if expr in known:
        return known[expr]
    if not al.varies(expr):
        return _span([al.value_of(expr, constants)])
    if expr.is_Symbol or isinstance(expr, al.Factorial | al.Gamma | al.Poisson | al.Binomial):
        return NOT_NEGATIVE
    if isinstance(expr, al.Condition | al.Scramble | al.Ogive):
        return Range(0.0, 1.0)
    if isinstance(expr, al.Sin | al.Cos):
        return Range(-1.0, 1.0)
    return _combined(expr, [range_of(arg, constants, known) for arg in expr.args])


def _combined(expr: Expr, parts: list[Range]) -> Range:
    """The range of an expression, from the ranges of its arguments."""
    if expr.is_Add:
        return _span([sum(part.low for part in parts), sum(part.high for part in parts)])
    if expr.is_Mul:
        return reduce(_product, parts)
    if expr.is_Pow:
        return _power(*parts)
    if isinstance(expr, al.Choose):
        _, if_true, if_false = parts
        return _span([*if_true, *if_false])
    if isinstance(expr, al.Larger):
        return Range(max(part.low for part in parts), max(part.high for part in parts))
    if isinstance(expr, al.Magnitude):
        return Range(0.0, max(map(abs, parts[0])))
    if isinstance(expr, al.Log):
        return _span(al.compute("log", max(end, 0.0)) for end in parts[0])
    if isinstance(expr, _RISING):
        return _span(al.compute(al.operation_of(expr), end) for end in parts[0])
    return ANYTHING


def variable_ranges(network: Network) -> dict[Expr, Range]:
    """What events and rules can make of each variable, by symbol. A bound that keeps moving is given up."""
    variables = range(len(network.species), len(network.state))
    ranges = {network.symbols[at]: _span([network.declared_state[at]]) for at in variables}
    ranges |= {network.symbols[at]: Range(0.0, 1.0) for at in network.draws}
    assignments = [(network.symbols[at], value) for at, value in network.assignments if at in variables]

    rounds_left = len(assignments)  # enough for a value to pass down any chain of events
    while True:
        before = dict(ranges)
        for symbol, value in assignments:
            old = ranges[symbol]
            new = _span([*old, *range_of(value, network.constants, ranges)])
            ranges[symbol] = new if rounds_left > 0 else _widened(old, new)
        for position, rate in network.rate_rules:  # it cannot get below 0 if it does not fall at 0
            symbol = network.symbols[position]
            at_zero = range_of(rate, network.constants, {**ranges, symbol: Range(0.0, 0.0)})
            ranges[symbol] = NOT_NEGATIVE if ranges[symbol].low >= 0 and at_zero.low >= 0 else ANYTHING
        if ranges == before:
            return ranges
        rounds_left -= 1


def _widened(old: Range, new: Range) -> Range:
    """The new range without the bounds that have moved. A lower one stops at 0 first, to keep the sign."""
    low, high = new
    if low < old.low:
        low = 0.0 if low >= 0 else -math.inf
    if high > old.high:
        high = math.inf
    return Range(low, high)
