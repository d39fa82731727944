"""Bounds on the value of an expression, by interval arithmetic. They are safe, and often too wide."""

import math
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

from ghostsens.model.algebra import (
    Arctan,
    Choose,
    Condition,
    Cos,
    Exp,
    Expr,
    Factorial,
    Floor,
    Larger,
    Log,
    Magnitude,
    Sin,
    Tanh,
    compute,
    value_of,
    varies,
)
from ghostsens.model.network import Network


class Range(NamedTuple):
    low: float
    high: float

    @property
    def sign(self) -> int:
        """1 if never negative, -1 if never positive, 0 if it may be either."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0


ANYTHING = Range(-math.inf, math.inf)
NOT_NEGATIVE = Range(0.0, math.inf)
_RISING = (Exp, Tanh, Arctan, Floor)


def _span(values: Iterable[float]) -> Range:
    values = list(values)
    return ANYTHING if any(map(math.isnan, values)) else Range(min(values), max(values))


def _product(a: Range, b: Range) -> Range:
    return _span(x * y if x and y else 0.0 for x in a for y in b)


def _power(base: Range, exponent: Range) -> Range:
    whole = exponent.low == exponent.high and exponent.low.is_integer()
    if whole and base.sign < 0:
        size = _power(Range(-base.high, -base.low), exponent)
        return Range(-size.high, -size.low) if exponent.low % 2 else size
    if whole and base.sign == 0:
        return ANYTHING if exponent.low % 2 else NOT_NEGATIVE
    if base.sign <= 0 and exponent.low < exponent.high:
        return ANYTHING
    # Any other power of a negative number is no number at all.
    return _span(compute("power", abs(max(x, 0.0)), y) for x in base for y in exponent)


def range_of(expr: Expr, constants: Mapping[str, float], known: Mapping[Expr, Range]) -> Range:
    """`known` has the ranges of some symbols or other parts. Any other state, and time, is not negative."""
    if expr in known:
        return known[expr]
    if not varies(expr):
        return _span([value_of(expr, constants)])
    if expr.is_Symbol or isinstance(expr, Factorial):
        return NOT_NEGATIVE
    if isinstance(expr, Condition):
        return Range(0.0, 1.0)
    if isinstance(expr, Sin | Cos):
        return Range(-1.0, 1.0)

    parts = [range_of(arg, constants, known) for arg in expr.args]
    if expr.is_Add:
        return _span([sum(part.low for part in parts), sum(part.high for part in parts)])
    if expr.is_Mul:
        return reduce(_product, parts)
    if expr.is_Pow:
        return _power(*parts)
    if isinstance(expr, Choose):
        return _span([*parts[1], *parts[2]])
    if isinstance(expr, Larger):
        return Range(max(part.low for part in parts), max(part.high for part in parts))
    if isinstance(expr, Magnitude):
        return Range(0.0, max(map(abs, parts[0])))
    if isinstance(expr, Log):
        return _span(compute("log", max(end, 0.0)) for end in parts[0])
    if isinstance(expr, _RISING):
        return _span(compute(type(expr).__name__.lower(), end) for end in parts[0])
    return ANYTHING


def variable_ranges(network: Network) -> dict[Expr, Range]:
    """What events can make of each variable. A bound that keeps moving is given up."""
    first = len(network.species)
    ranges = {
        network.symbols[i]: _span([network.declared_state[i]]) for i in range(first, len(network.state))
    }
    assignments = [
        (network.symbols[position], value)
        for event in network.events
        for position, value in event.assignments
        if position >= first
    ]
    patience = len(assignments)  # rounds in which a value can pass down a chain of events
    while True:
        before = dict(ranges)
        for symbol, value in assignments:
            old = ranges[symbol]
            new = _span([*old, *range_of(value, network.constants, ranges)])
            if patience <= 0 and new.low < old.low:
                new = new._replace(low=0.0 if new.low >= 0 else -math.inf)
            if patience <= 0 and new.high > old.high:
                new = new._replace(high=math.inf)
            ranges[symbol] = new
        if ranges == before:
            return ranges
        patience -= 1
