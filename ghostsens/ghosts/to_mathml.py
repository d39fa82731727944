"""Our expressions as MathML that COPASI simulates correctly."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import TIME, Expr
from ghostsens.model.network import Network
from ghostsens.model.operations import TOLERANCE

TIME_MATHML = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
_FUNCTIONS = {
    sp.Add: "plus",
    sp.Pow: "power",
    al.Magnitude: "abs",
    al.Exp: "exp",
    al.Log: "ln",
    al.Sin: "sin",
    al.Cos: "cos",
    al.Tanh: "tanh",
    al.Arctan: "arctan",
    al.Factorial: "factorial",
}
_LOGIC = {al.Both: "and", al.Either: "or", al.Negation: "not"}

_LEAST_MARGIN = 1e-100  # keeps the sides of a comparison apart at 0, where a relative margin is none


def _apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _number(value: float) -> str:
    if math.isnan(value):
        return "<notanumber/>"
    if math.isinf(value):
        return "<infinity/>" if value > 0 else _apply("minus", "<infinity/>")
    return f"<cn>{value!r}</cn>"


def _math(content: str) -> str:
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{content}</math>'


class MathWriter:
    """Writes the expressions of one network, in the MathML that SBML Level 2 allows.

    Truth is a number in our expressions but not in that MathML, so values and conditions are written apart.
    """

    def __init__(self, network: Network, symbol: Callable[[Expr], str]) -> None:
        """`symbol` gives the MathML of a symbol."""
        self._counts = network.counts
        self._symbol = symbol

    def value(self, expr: Expr) -> str:
        """A <math> element whose value is a number."""
        return _math(self._value(expr))

    def condition(self, expr: Expr) -> str:
        """A <math> element whose value is true or false."""
        return _math(self._condition(expr))

    def _value(self, expr: Expr) -> str:
        if expr.is_Symbol:
            return self._symbol(expr)
        if not expr.args:
            return _number(al.as_float(expr))
        if isinstance(expr, al.Choose):
            return self._piecewise(*expr.args)
        if isinstance(expr, al.Condition):
            return self._piecewise(expr, al.ONE, al.ZERO)
        if isinstance(expr, al.Larger):
            return self._larger(*expr.args)
        if isinstance(expr, al.Smaller):
            return self._smaller(*expr.args)
        if isinstance(expr, al.Excess):  # COPASI cuts a propensity off at zero
            return _apply("minus", *map(self._value, expr.args))
        if isinstance(expr, al.Floor):
            return self._floor(*expr.args)
        if expr.is_Mul:
            return self._fraction(expr.args)
        return _apply(_FUNCTIONS[expr.func], *map(self._value, expr.args))

    def _piecewise(self, condition: Expr, value: Expr, otherwise: Expr) -> str:
        return (
            f"<piecewise><piece>{self._value(value)}{self._condition(condition)}</piece>"
            f"<otherwise>{self._value(otherwise)}</otherwise></piecewise>"
        )

    def _larger(self, a: Expr, b: Expr) -> str:
        """(a + b + |a - b|) / 2, since Level 2 has no max, and COPASI makes a piecewise into an event."""
        total = _apply("plus", self._value(a), self._value(b), self._value(al.Magnitude(a - b)))
        return _apply("divide", total, _number(2.0))

    def _smaller(self, a: Expr, b: Expr) -> str:
        """(a + b - |a - b|) / 2, as a product, which COPASI works out several times as fast as a quotient."""
        operands = self._value(a), self._value(b)
        gap = _apply("abs", _apply("minus", *operands))
        return _apply("times", _number(0.5), _apply("minus", _apply("plus", *operands), gap))

    def _floor(self, a: Expr) -> str:
        """Forgives the rounding of a value just under a whole number, as our own engines do."""
        nudged = a + TOLERANCE * (1 + al.Magnitude(a))
        return _apply("floor", self._value(nudged))

    def _fraction(self, factors: Sequence[Expr]) -> str:
        """A product, in which the factors with a negative whole exponent become a denominator."""
        below = [1 / factor for factor in factors if al.is_reciprocal(factor)]
        if not below:
            return self._product(factors)
        above = [factor for factor in factors if 1 / factor not in below]
        return _apply("divide", self._product(above), self._product(below))

    def _product(self, factors: Sequence[Expr]) -> str:
        return reduce(lambda a, b: _apply("times", a, b), map(self._value, factors or [al.ONE]))

    def _condition(self, expr: Expr) -> str:
        if expr.is_Number:
            return "<true/>" if expr != al.ZERO else "<false/>"
        if expr.func in _LOGIC:
            return _apply(_LOGIC[expr.func], *map(self._condition, expr.args))

        a, b = expr.args
        strict = isinstance(expr, al.Above)
        uses_sbml_time = TIME in al.symbols_in(expr) and self._symbol(TIME) == TIME_MATHML
        if uses_sbml_time or not al.varies(expr):
            return _apply("gt" if strict else "geq", self._value(a), self._value(b))
        return self._never_equal(a, b, strict)

    def _never_equal(self, a: Expr, b: Expr, strict: bool) -> str:
        """a > b if strict, or else a >= b, with the threshold moved so that the sides are never equal.

        COPASI misses a comparison whose two sides start equal.
        """
        offset, rest = (a - b).as_coeff_Add()
        if self._is_whole(rest):
            # The threshold goes halfway between the last whole number that fails and the first that holds.
            if strict:
                threshold = math.floor(-offset + ROUNDING) + 0.5
            else:
                threshold = math.ceil(-offset - ROUNDING) - 0.5
            return _apply("gt", self._value(rest), _number(threshold))

        margin = _apply("plus", self._value(TOLERANCE * al.Magnitude(b)), _number(_LEAST_MARGIN))
        moved = _apply("plus" if strict else "minus", self._value(b), margin)
        return _apply("gt", self._value(a), moved)

    def _is_whole(self, expr: Expr) -> bool:
        """Whether an expression is a sum of whole multiples of counts."""
        terms = [term.as_coeff_Mul() for term in sp.Add.make_args(expr)]
        return all(float(multiple).is_integer() and count in self._counts for multiple, count in terms)
