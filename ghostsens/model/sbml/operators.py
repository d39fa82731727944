"""MathML's operators and constants, in terms of the few operations that our expressions have."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import libsbml
import sympy as sp

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr

SBML_AVOGADRO = 6.02214179e23  # the value of 2006, at which the standard fixes its symbol
_HALF = al.number(0.5)

Operator = Callable[..., Expr]


def _minus(a: Expr, b: Expr = None) -> Expr:
    return -a if b is None else a - b


def _divide(a: Expr, b: Expr) -> Expr:
    return a * al.power(b, -ONE)


def _root(first: Expr, second: Expr = None) -> Expr:
    """Of two operands, the first is the degree. Without one, it is 2."""
    if second is None:
        return al.power(first, _HALF)
    return al.power(second, _divide(ONE, first))


def _log(first: Expr, second: Expr = None) -> Expr:
    """Of two operands, the first is the base. Without one, it is 10."""
    if second is None:
        return al.Log(first) / math.log(10)
    return _divide(al.Log(second), al.Log(first))


def _quotient(a: Expr, b: Expr) -> Expr:
    """a / b, rounded toward zero."""
    ratio = _divide(a, b)
    return al.Choose(al.AtLeast(ratio, ZERO), al.Floor(ratio), -al.Floor(-ratio))


def _piecewise(*args: Expr) -> Expr:
    """The operands are a value and a condition for each piece, and then perhaps the value otherwise."""
    pieces = list(zip(args[::2], args[1::2], strict=False))
    result = args[-1] if len(args) % 2 else sp.nan
    for value, condition in reversed(pieces):
        result = al.Choose(al.truth(condition), value, result)
    return result


def _chain(relation: Callable[[Expr, Expr], Expr]) -> Operator:
    """A relation of any number of operands, as in a < b < c."""
    return lambda *args: reduce(al.Both, (relation(a, b) for a, b in pairwise(args)), ONE)


def _xor(a: Expr, b: Expr) -> Expr:
    return al.Both(al.Either(a, b), al.Negation(al.Both(a, b)))


def _tan(a: Expr) -> Expr:
    return _divide(al.Sin(a), al.Cos(a))


def _sinh(a: Expr) -> Expr:
    return (al.Exp(a) - al.Exp(-a)) * _HALF


def _cosh(a: Expr) -> Expr:
    return (al.Exp(a) + al.Exp(-a)) * _HALF


def _arcsin(a: Expr) -> Expr:
    # The half-angle form has no division by zero at 1 and -1.
    return 2 * al.Arctan(_divide(a, 1 + al.power(1 - a * a, _HALF)))


def _arccos(a: Expr) -> Expr:
    return math.pi / 2 - _arcsin(a)


def _arcsinh(a: Expr) -> Expr:
    return al.Log(a + al.power(a * a + 1, _HALF))


def _arccosh(a: Expr) -> Expr:
    return al.Log(a + al.power(a * a - 1, _HALF))


def _arctanh(a: Expr) -> Expr:
    return al.Log(_divide(1 + a, 1 - a)) * _HALF


def _one_over(function: Operator) -> Operator:
    return lambda a: _divide(ONE, function(a))


def _of_reciprocal(function: Operator) -> Operator:
    return lambda a: function(_divide(ONE, a))


# By libSBML's type of node. The wrong number of operands is to raise a TypeError, which is why some of our
# own operations, which take any number, are wrapped in a lambda.
OPERATORS: dict[int, Operator] = {
    libsbml.AST_PLUS: sp.Add,
    libsbml.AST_TIMES: sp.Mul,
    libsbml.AST_MINUS: _minus,
    libsbml.AST_DIVIDE: _divide,
    libsbml.AST_POWER: al.power,
    libsbml.AST_FUNCTION_POWER: al.power,
    libsbml.AST_FUNCTION_ROOT: _root,
    libsbml.AST_FUNCTION_EXP: lambda a: al.Exp(a),
    libsbml.AST_FUNCTION_LN: lambda a: al.Log(a),
    libsbml.AST_FUNCTION_LOG: _log,
    libsbml.AST_FUNCTION_ABS: lambda a: al.Magnitude(a),
    libsbml.AST_FUNCTION_FLOOR: lambda a: al.Floor(a),
    libsbml.AST_FUNCTION_CEILING: lambda a: -al.Floor(-a),
    libsbml.AST_FUNCTION_FACTORIAL: lambda a: al.Factorial(a),
    libsbml.AST_FUNCTION_MAX: lambda *args: reduce(al.Larger, args),
    libsbml.AST_FUNCTION_MIN: lambda *args: -reduce(al.Larger, (-arg for arg in args)),
    libsbml.AST_FUNCTION_QUOTIENT: _quotient,
    libsbml.AST_FUNCTION_REM: lambda a, b: a - b * _quotient(a, b),
    libsbml.AST_FUNCTION_PIECEWISE: _piecewise,
    # Circular functions
    libsbml.AST_FUNCTION_SIN: lambda a: al.Sin(a),
    libsbml.AST_FUNCTION_COS: lambda a: al.Cos(a),
    libsbml.AST_FUNCTION_TAN: _tan,
    libsbml.AST_FUNCTION_CSC: _one_over(al.Sin),
    libsbml.AST_FUNCTION_SEC: _one_over(al.Cos),
    libsbml.AST_FUNCTION_COT: _one_over(_tan),
    libsbml.AST_FUNCTION_ARCSIN: _arcsin,
    libsbml.AST_FUNCTION_ARCCOS: _arccos,
    libsbml.AST_FUNCTION_ARCTAN: lambda a: al.Arctan(a),
    libsbml.AST_FUNCTION_ARCCSC: _of_reciprocal(_arcsin),
    libsbml.AST_FUNCTION_ARCSEC: _of_reciprocal(_arccos),
    libsbml.AST_FUNCTION_ARCCOT: _of_reciprocal(al.Arctan),
    # Hyperbolic functions
    libsbml.AST_FUNCTION_SINH: _sinh,
    libsbml.AST_FUNCTION_COSH: _cosh,
    libsbml.AST_FUNCTION_TANH: lambda a: al.Tanh(a),
    libsbml.AST_FUNCTION_CSCH: _one_over(_sinh),
    libsbml.AST_FUNCTION_SECH: _one_over(_cosh),
    libsbml.AST_FUNCTION_COTH: _one_over(al.Tanh),
    libsbml.AST_FUNCTION_ARCSINH: _arcsinh,
    libsbml.AST_FUNCTION_ARCCOSH: _arccosh,
    libsbml.AST_FUNCTION_ARCTANH: _arctanh,
    libsbml.AST_FUNCTION_ARCCSCH: _of_reciprocal(_arcsinh),
    libsbml.AST_FUNCTION_ARCSECH: _of_reciprocal(_arccosh),
    libsbml.AST_FUNCTION_ARCCOTH: _of_reciprocal(_arctanh),
    # Relations and logic
    libsbml.AST_RELATIONAL_GT: _chain(al.Above),
    libsbml.AST_RELATIONAL_GEQ: _chain(al.AtLeast),
    libsbml.AST_RELATIONAL_LT: _chain(lambda a, b: al.Above(b, a)),
    libsbml.AST_RELATIONAL_LEQ: _chain(lambda a, b: al.AtLeast(b, a)),
    libsbml.AST_RELATIONAL_EQ: _chain(al.equal),
    libsbml.AST_RELATIONAL_NEQ: lambda a, b: al.Negation(al.equal(a, b)),
    libsbml.AST_LOGICAL_AND: lambda *args: reduce(al.Both, map(al.truth, args), ONE),
    libsbml.AST_LOGICAL_OR: lambda *args: reduce(al.Either, map(al.truth, args), ZERO),
    libsbml.AST_LOGICAL_XOR: lambda *args: reduce(_xor, map(al.truth, args), ZERO),
    libsbml.AST_LOGICAL_NOT: lambda a: al.Negation(al.truth(a)),
    libsbml.AST_LOGICAL_IMPLIES: lambda a, b: al.Either(al.Negation(al.truth(a)), al.truth(b)),
    # Constants and time
    libsbml.AST_CONSTANT_TRUE: lambda: ONE,
    libsbml.AST_CONSTANT_FALSE: lambda: ZERO,
    libsbml.AST_CONSTANT_PI: lambda: al.number(math.pi),
    libsbml.AST_CONSTANT_E: lambda: al.number(math.e),
    libsbml.AST_NAME_AVOGADRO: lambda: al.number(SBML_AVOGADRO),
    libsbml.AST_NAME_TIME: lambda: TIME,
}
