"""Our expressions as MathML that COPASI simulates correctly."""

import math
from collections.abc import Callable
from functools import reduce

import sympy as sp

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
    def __init__(self, network: Network, symbol: Callable[[Expr], str]) -> None:
        """`symbol` gives the MathML of a symbol."""
        self._counts = set(network.symbols[: len(network.species)])
        self._symbol = symbol

    def value(self, expr: Expr) -> str:
        return _math(self._value(expr))

    def condition(self, expr: Expr) -> str:
        return _math(self._condition(expr))

    def _value(self, expr: Expr) -> str:
        if expr.is_Symbol:
            return self._symbol(expr)
        if not expr.args:
            return _number(al.as_float(expr))
        if isinstance(expr, al.Condition | al.Choose):
            condition, a, b = expr.args if isinstance(expr, al.Choose) else (expr, al.ONE, al.ZERO)
            return (
                f"<piecewise><piece>{self._value(a)}{self._condition(condition)}</piece>"
                f"<otherwise>{self._value(b)}</otherwise></piecewise>"
            )
        if isinstance(expr, al.Larger):
            # Level 2 has no max, and COPASI makes a piecewise into an event.
            a, b = expr.args
            total = _apply("plus", *map(self._value, (a, b, al.Magnitude(a - b))))
            return _apply("divide", total, _number(2.0))
        if isinstance(expr, al.Floor):
            return _apply("floor", self._value(expr.args[0] + TOLERANCE * (1 + al.Magnitude(expr.args[0]))))
        if expr.is_Mul:
            below = [1 / arg for arg in expr.args if arg.is_Pow and arg.exp.is_Integer and arg.exp < 0]
            above = self._product([arg for arg in expr.args if 1 / arg not in below] if below else expr.args)
            return _apply("divide", above, self._product(below)) if below else above
        return _apply(_FUNCTIONS[expr.func], *map(self._value, expr.args))

    def _product(self, factors: list[Expr]) -> str:
        return reduce(lambda a, b: _apply("times", a, b), map(self._value, factors or [al.ONE]))

    def _condition(self, expr: Expr) -> str:
        if expr.is_Number:
            return "<true/>" if expr != al.ZERO else "<false/>"
        if expr.func in _LOGIC:
            return _apply(_LOGIC[expr.func], *map(self._condition, expr.args))
        a, b = expr.args
        strict = isinstance(expr, al.Above)
        if not al.varies(expr) or (TIME in expr.free_symbols and self._symbol(TIME) == TIME_MATHML):
            return _apply("gt" if strict else "geq", self._value(a), self._value(b))
        # COPASI misses a comparison whose two sides start equal, so they are kept from ever being equal.
        offset, rest = (a - b).as_coeff_Add()
        terms = [term.as_coeff_Mul() for term in sp.Add.make_args(rest)]
        if all(float(n).is_integer() and count in self._counts for n, count in terms):
            edge = math.floor(-offset + 1e-9) + 0.5 if strict else math.ceil(-offset - 1e-9) - 0.5
            return _apply("gt", self._value(rest), _number(edge))
        margin = _apply("plus", self._value(TOLERANCE * al.Magnitude(b)), _number(1e-100))
        return _apply("gt", self._value(a), _apply("plus" if strict else "minus", self._value(b), margin))
