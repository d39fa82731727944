"""The expressions of a model: sympy's arithmetic plus a few nodes of our own.

Truth is the number 1 or 0, as in SBML Level 3 Version 2. sympy's own Piecewise, Max and relations are
avoided: they rewrite themselves on construction, which is slow and can change a law.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ghostsens.model.operations import OPERATIONS

Expr: TypeAlias = Any  # sympy carries no usable types

TIME = sp.Symbol("@time")
ZERO = sp.S.Zero
ONE = sp.S.One

# Whole exponents up to this stay exact integers, so that powers of a count cancel and have a degree.
_LARGEST_EXACT_EXPONENT = 64
# No engine has the digamma function, so the slope of a factorial is a central difference with this step.
# That is exact to about 1e-10.
_FACTORIAL_STEP = 1e-5
_ARITHMETIC = {sp.Add: "add", sp.Mul: "multiply", sp.Pow: "power"}


def constant_symbol(name: str) -> Expr:
    """The symbol of a parameter, a size or anything else that stays the same throughout a run."""
    return sp.Symbol(name)


def state_symbol(name: str) -> Expr:
    """The symbol of a count or a variable.

    No SBML id starts with '#', so a state never collides with its own initial value.
    """
    return sp.Symbol("#" + name)


@lru_cache(maxsize=100_000)  # sympy finds the symbols of an expression anew each time
def symbols_in(expr: Expr) -> frozenset[Expr]:
    if expr.is_Symbol:
        return frozenset([expr])
    return frozenset[Expr]().union(*map(symbols_in, expr.args))


def symbols_in_all(exprs: Iterable[Expr]) -> set[Expr]:
    return set[Expr]().union(*map(symbols_in, exprs))


@lru_cache(maxsize=100_000)
def states_in(expr: Expr) -> frozenset[Expr]:
    """The symbols in an expression that are states or time."""
    return frozenset(symbol for symbol in symbols_in(expr) if symbol.name[0] in "#@")


@lru_cache(maxsize=100_000)  # sympy's `atoms` walks a shared part each time that it is used
def nodes_in(expr: Expr, *kinds: type) -> frozenset[Expr]:
    """The parts of an expression that are of these kinds, at any depth."""
    inner = frozenset[Expr]().union(*(nodes_in(arg, *kinds) for arg in expr.args))
    return inner | {expr} if isinstance(expr, kinds) else inner


def varies(expr: Expr) -> bool:
    """Whether the expression holds a state or time."""
    return bool(states_in(expr))


def number(value: float) -> Expr:
    # Floats wherever possible: sympy would work out exact powers of integers to any length.
    return sp.Integer(int(value)) if value in (0, 1, -1) else sp.Float(float(value))


def as_float(expr: Expr) -> float:
    """The value of an expression that is a number, or NaN if it is no real one."""
    try:
        return float(expr)
    except (TypeError, OverflowError):  # complex, or complex infinity
        return math.nan


def compute(operation: str, *values: float) -> float:
    """An entry of OPERATIONS on single numbers. What is undefined gives NaN or infinity, not an error."""
    with np.errstate(all="ignore"):
        return float(OPERATIONS[operation](*map(np.float64, values)))


def power(base: Expr, exponent: Expr) -> Expr:
    """base^exponent, with powers of numbers worked out in floating point, as the engines do."""
    if base.is_Number and exponent.is_Number:
        return number(compute("power", as_float(base), as_float(exponent)))
    if exponent.is_Number:
        value = as_float(exponent)
        if abs(value) <= _LARGEST_EXACT_EXPONENT and value.is_integer():
            coefficient, rest = base.as_coeff_Mul()
            return power(coefficient, exponent) * rest ** int(exponent)
    return sp.Pow(base, exponent)


class Operation(sp.Function):
    """A node that stands for the entry of OPERATIONS with its name in lower case."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        """What sympy is to build in place of the node, or None to keep the node."""
        if all(arg.is_Number for arg in args):
            return number(compute(cls.__name__.lower(), *map(as_float, args)))
        return None

    def _eval_evalf(self, prec: int) -> None:
        return None  # only OPERATIONS gives a node its value, never sympy


class Condition(Operation):
    """A node whose value is 1 or 0."""


class Above(Condition):
    """a > b"""


class AtLeast(Condition):
    """a >= b"""


class Both(Condition):
    """a and b"""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr:
        if ZERO in (a, b):
            return ZERO
        if a == ONE:
            return b
        if b == ONE:
            return a
        return None


class Either(Condition):
    """a or b"""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr:
        if ONE in (a, b):
            return ONE
        if a == ZERO:
            return b
        if b == ZERO:
            return a
        return None


class Negation(Condition):
    """not a"""


class Choose(Operation):
    """a if the condition holds, else b"""

    @classmethod
    def eval(cls, condition: Expr, a: Expr, b: Expr) -> Expr:
        if condition.is_Number or a == b:
            return b if condition == ZERO else a
        return None


class Larger(Operation):
    """max(a, b)"""


class Smaller(Operation):
    """min(a, b), of two rates that are not negative."""


class Excess(Operation):
    """max(a - b, 0), of two rates. It is only ever a whole propensity."""


class Magnitude(Operation):
    """abs(a)"""


class Floor(Operation):
    """The whole number at or below a."""


class Finite(Operation):
    """a, or 0 where it is NaN: the limit of V^b ln V and its kin at a count of zero."""


class Exp(Operation):
    """e^a"""


class Log(Operation):
    """ln a"""


class Sin(Operation):
    """sin a"""


class Cos(Operation):
    """cos a"""


class Tanh(Operation):
    """tanh a"""


class Arctan(Operation):
    """arctan a"""


class Factorial(Operation):
    """a!"""


class Quantile(Operation):
    """A part of a random draw; see quantiles.py. Like a step, it has no derivative for a weight."""


class Scramble(Quantile):
    """The uniform number that follows u."""


class Probit(Quantile):
    """The quantile u of the standard normal distribution."""


class Ogive(Quantile):
    """The chance that a standard normal number is below a."""


class Gamma(Quantile):
    """Of (shape, u), for a scale of 1."""


class Poisson(Quantile):
    """Of (mean, u)."""


class Binomial(Quantile):
    """Of (trials, chance, u)."""


def equal(a: Expr, b: Expr) -> Expr:
    """The condition a == b, which forgives rounding as the other comparisons do."""
    return Both(AtLeast(a, b), AtLeast(b, a))


def truth(expr: Expr) -> Expr:
    """The condition that a number stands for."""
    return expr if isinstance(expr, Condition) else Above(Magnitude(expr), ZERO)


def operation_of(expr: Expr) -> str:
    """The key in OPERATIONS of the outermost node of an expression."""
    return _ARITHMETIC.get(expr.func) or expr.func.__name__.lower()


def value_of(expr: Expr, constants: Mapping[str, float]) -> float:
    """The value of an expression of constants alone."""
    if expr.is_Symbol:
        return constants[expr.name]
    if not expr.args:
        return as_float(expr)
    values = [value_of(arg, constants) for arg in expr.args]
    if expr.is_Add:
        return reduce(operator.add, values)
    if expr.is_Mul:
        return reduce(operator.mul, values)
    return compute(operation_of(expr), *values)


def is_reciprocal(expr: Expr) -> bool:
    """Whether it is a negative whole power."""
    return bool(expr.is_Pow and expr.exp.is_Integer and expr.exp < 0)


def polynomial_degree(expr: Expr) -> float:
    """The degree in the states and time, or infinity if the expression is no polynomial.

    It is the degree as written: nothing is multiplied out.
    """
    if not varies(expr):
        return 0
    if expr.is_Symbol:
        return 1
    if expr.is_Add or expr.is_Mul:
        degrees = [polynomial_degree(arg) for arg in expr.args]
        return max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return polynomial_degree(expr.base) * int(expr.exp)
    return math.inf


def rebuild(expr: Expr, change: Callable[[Expr], Expr | None]) -> Expr:
    """The expression with each outermost node for which `change` has an answer replaced."""

    @cache
    def rebuilt(part: Expr) -> Expr:
        changed = change(part)
        if changed is not None:
            return changed
        args = tuple(map(rebuilt, part.args))
        if args == part.args:
            return part
        return power(*args) if part.is_Pow else part.func(*args)

    return rebuilt(expr)


def substitute(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """The expression with some of its symbols or other parts replaced."""
    if not all(key.is_Symbol for key in replacements):
        return rebuild(expr, replacements.get)
    symbols = frozenset(replacements)
    return rebuild(
        expr, lambda part: part if symbols.isdisjoint(symbols_in(part)) else replacements.get(part)
    )


def fold(expr: Expr, constants: Mapping[str, float]) -> Expr:
    """The expression with numbers in place of its constants."""
    return rebuild(expr, lambda node: None if varies(node) else number(value_of(node, constants)))


# The derivative of each function of one argument.
_SLOPES: dict[type, Callable[[Expr], Expr]] = {
    Exp: Exp,
    Log: lambda a: 1 / a,
    Sin: Cos,
    Cos: lambda a: -Sin(a),
    Tanh: lambda a: 1 - Tanh(a) ** 2,
    Arctan: lambda a: 1 / (1 + a**2),
    Magnitude: lambda a: Above(a, ZERO) - Above(ZERO, a),
    Factorial: lambda a: (
        (Factorial(a + _FACTORIAL_STEP) - Factorial(a - _FACTORIAL_STEP)) / (2 * _FACTORIAL_STEP)
    ),
}


def derivative(expr: Expr, tangents: Mapping[Expr, Expr]) -> Expr:
    """The derivative of an expression, by the chain rule. Steps count as flat.

    Args:
        tangents: The derivatives of some symbols; all others have 0. With {x: ONE}, the result is d expr/dx.
    """
    symbols = frozenset(tangents)

    @cache  # rules that build on rules repeat the same parts many times over
    def slope_of(part: Expr) -> Expr:
        if not part.args or isinstance(part, Condition | Floor | Quantile):
            return tangents.get(part, ZERO)
        if symbols.isdisjoint(symbols_in(part)):
            return ZERO
        return _chain_rule(part, [slope_of(arg) for arg in part.args])

    return slope_of(expr)


def _chain_rule(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """`slopes` are the derivatives of the expression's arguments."""
    args = expr.args
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if expr.is_Add:
        return sp.Add(*slopes)
    if expr.is_Mul:
        moving = [index for index, slope in enumerate(slopes) if slope != ZERO]
        return sp.Add(*(sp.Mul(*args[:index], slopes[index], *args[index + 1 :]) for index in moving))
    if expr.is_Pow:
        return _power_rule(expr, *slopes)
    if isinstance(expr, Choose):
        return Choose(args[0], *slopes[1:])
    if isinstance(expr, Larger):
        return Choose(AtLeast(*args), *slopes)
    if isinstance(expr, Smaller):
        return Choose(Above(*args), *reversed(slopes))
    if isinstance(expr, Finite):
        return Finite(slopes[0])
    outer_slope = _SLOPES[expr.func](args[0])
    return Finite(outer_slope * slopes[0])


def _power_rule(expr: Expr, base_slope: Expr, exponent_slope: Expr) -> Expr:
    base, exponent = expr.args
    terms = []
    if base_slope != ZERO:
        terms.append(Finite(exponent * power(base, exponent - 1) * base_slope))
    if exponent_slope != ZERO:
        terms.append(Finite(expr * Log(base) * exponent_slope))
    return sp.Add(*terms)


class SymbolIndex:
    """Finds the few expressions of a long list that hold a symbol, without a look at the others."""

    def __init__(self, exprs: Iterable[Expr]) -> None:
        self._places: dict[Expr, list[int]] = {}
        for place, expr in enumerate(exprs):
            for symbol in symbols_in(expr):
                self._places.setdefault(symbol, []).append(place)

    def holding(self, symbols: Iterable[Expr]) -> list[int]:
        """The places of those with any of the symbols, in order."""
        return sorted({place for symbol in symbols for place in self._places.get(symbol, ())})
