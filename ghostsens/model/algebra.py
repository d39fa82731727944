"""The expressions of a model: sympy's arithmetic plus a few nodes of our own.

Truth is the number 1 or 0, as in SBML Level 3 Version 2. sympy's own Piecewise, Max and relations are
avoided: they rewrite themselves on construction, which is slow and can change a law.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ghostsens.model.operations import OPERATIONS

Expr: TypeAlias = Any  # sympy carries no usable types

TIME = sp.Symbol("@time")
ZERO, ONE = sp.S.Zero, sp.S.One


def constant_symbol(name: str) -> Expr:
    return sp.Symbol(name)


def state_symbol(name: str) -> Expr:
    """No SBML id starts with '#', so a state never collides with its own initial value."""
    return sp.Symbol("#" + name)


@lru_cache(maxsize=100_000)  # sympy finds the symbols of an expression anew each time
def states_in(expr: Expr) -> frozenset[Expr]:
    """The symbols in an expression that are states or time."""
    if expr.is_Symbol:
        return frozenset([expr] if expr.name[0] in "#@" else [])
    return frozenset[Expr]().union(*map(states_in, expr.args))


def varies(expr: Expr) -> bool:
    """Whether the expression holds a state or time."""
    return bool(states_in(expr))


def number(value: float) -> Expr:
    # Floats wherever possible: sympy would work out exact powers of integers to any length.
    return sp.Integer(int(value)) if value in (0, 1, -1) else sp.Float(float(value))


def as_float(expr: Expr) -> float:
    try:
        return float(expr)
    except (TypeError, OverflowError):  # complex, or complex infinity
        return math.nan


def compute(operation: str, *values: float) -> float:
    with np.errstate(all="ignore"):
        return float(OPERATIONS[operation](*map(np.float64, values)))


def power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        return number(compute("power", as_float(base), as_float(exponent)))
    if exponent.is_Number and abs(as_float(exponent)) <= 64 and as_float(exponent).is_integer():
        coefficient, rest = base.as_coeff_Mul()
        return power(coefficient, exponent) * rest ** int(exponent)
    return sp.Pow(base, exponent)


class Operation(sp.Function):
    """A node that stands for the entry of OPERATIONS with its name in lower case."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        if all(arg.is_Number for arg in args):
            return number(compute(cls.__name__.lower(), *map(as_float, args)))
        return None

    def _eval_evalf(self, prec: int) -> None:
        return None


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
        return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else None


class Either(Condition):
    """a or b"""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr:
        return ONE if ONE in (a, b) else b if a == ZERO else a if b == ZERO else None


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


def equal(a: Expr, b: Expr) -> Expr:
    return Both(AtLeast(a, b), AtLeast(b, a))


def truth(expr: Expr) -> Expr:
    """The condition that a number stands for."""
    return expr if isinstance(expr, Condition) else Above(Magnitude(expr), ZERO)


def _operation_of(expr: Expr) -> str:
    return {sp.Add: "add", sp.Mul: "multiply", sp.Pow: "power"}.get(expr.func) or expr.func.__name__.lower()


def value_of(expr: Expr, constants: Mapping[str, float]) -> float:
    """The value of an expression of constants alone."""
    if expr.is_Symbol:
        return constants[expr.name]
    if not expr.args:
        return as_float(expr)
    values = [value_of(arg, constants) for arg in expr.args]
    if expr.is_Add or expr.is_Mul:
        return reduce(lambda a, b: a + b if expr.is_Add else a * b, values)
    return compute(_operation_of(expr), *values)


def polynomial_degree(expr: Expr) -> float:
    """In the states and time, as written: nothing is multiplied out. Infinite if it is no polynomial."""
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
    changed = change(expr)
    if changed is not None:
        return changed
    args = tuple(rebuild(arg, change) for arg in expr.args)
    if args == expr.args:
        return expr
    return power(*args) if expr.is_Pow else expr.func(*args)


def substitute(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return rebuild(expr, replacements.get)


def fold(expr: Expr, constants: Mapping[str, float]) -> Expr:
    """The expression with numbers in place of its constants."""
    return rebuild(expr, lambda node: None if varies(node) else number(value_of(node, constants)))


_SLOPES: dict[type, Callable[[Expr], Expr]] = {
    Exp: Exp,
    Log: lambda a: 1 / a,
    Sin: Cos,
    Cos: lambda a: -Sin(a),
    Tanh: lambda a: 1 - Tanh(a) ** 2,
    Arctan: lambda a: 1 / (1 + a**2),
    Magnitude: lambda a: Above(a, ZERO) - Above(ZERO, a),
    # No engine has the digamma function; this is exact to about 1e-10.
    Factorial: lambda a: (Factorial(a + 1e-5) - Factorial(a - 1e-5)) / 2e-5,
}


def derivative(expr: Expr, seeds: Mapping[Expr, Expr]) -> Expr:
    """The chain rule, given the derivatives of some symbols. Steps count as flat."""
    if not expr.args or isinstance(expr, Condition | Floor):
        return seeds.get(expr, ZERO)
    args = expr.args
    slopes = [derivative(arg, seeds) for arg in args]
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if expr.is_Add:
        return sp.Add(*slopes)
    if expr.is_Mul:
        return sp.Add(*(sp.Mul(*args[:i], s, *args[i + 1 :]) for i, s in enumerate(slopes) if s != ZERO))
    if isinstance(expr, Choose):
        return Choose(args[0], *slopes[1:])
    if isinstance(expr, Larger):
        return Choose(AtLeast(*args), *slopes)
    if expr.is_Pow:
        base, exponent = args
        terms = [exponent * power(base, exponent - 1) * slopes[0], expr * Log(base) * slopes[1]]
        terms = [term for term, slope in zip(terms, slopes, strict=True) if slope != ZERO]
    else:
        terms = [slopes[0] if isinstance(expr, Finite) else _SLOPES[expr.func](args[0]) * slopes[0]]
    return sp.Add(*(Finite(term) for term in terms))
