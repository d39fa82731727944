"""libSBML's syntax trees to our expressions, with function definitions written out."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import libsbml
import sympy as sp

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError, listed
from ghostsens.model.algebra import (
    ONE,
    TIME,
    ZERO,
    Above,
    Arctan,
    AtLeast,
    Both,
    Choose,
    Cos,
    Either,
    Exp,
    Expr,
    Factorial,
    Floor,
    Larger,
    Log,
    Magnitude,
    Negation,
    Sin,
    Tanh,
    equal,
    number,
    power,
    truth,
)

AVOGADRO = 6.02214076e23
_HALF = number(0.5)


def _divide(a: Expr, b: Expr) -> Expr:
    return a * power(b, -ONE)


def _chain(relation: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *args: reduce(Both, (relation(a, b) for a, b in pairwise(args)), ONE)


def _piecewise(*args: Expr) -> Expr:
    result = args[-1] if len(args) % 2 else sp.nan
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = Choose(truth(condition), value, result)
    return result


def _quotient(a: Expr, b: Expr) -> Expr:
    ratio = _divide(a, b)
    return Choose(AtLeast(ratio, ZERO), Floor(ratio), -Floor(-ratio))


def _xor(a: Expr, b: Expr) -> Expr:
    return Both(Either(a, b), Negation(Both(a, b)))


_UNARY: dict[str, Callable[[Expr], Expr]] = {
    "SIN": Sin,
    "COS": Cos,
    "TAN": lambda a: _divide(Sin(a), Cos(a)),
    "SINH": lambda a: (Exp(a) - Exp(-a)) * _HALF,
    "COSH": lambda a: (Exp(a) + Exp(-a)) * _HALF,
    "TANH": Tanh,
    "ARCSIN": lambda a: 2 * Arctan(_divide(a, 1 + power(1 - a * a, _HALF))),
    "ARCCOS": lambda a: math.pi / 2 - _UNARY["ARCSIN"](a),
    "ARCTAN": Arctan,
    "ARCSINH": lambda a: Log(a + power(a * a + 1, _HALF)),
    "ARCCOSH": lambda a: Log(a + power(a * a - 1, _HALF)),
    "ARCTANH": lambda a: Log(_divide(1 + a, 1 - a)) * _HALF,
}


def _reciprocals() -> Iterator[tuple[str, Callable[..., Expr]]]:
    for name, of in {"SEC": "COS", "CSC": "SIN", "COT": "TAN"}.items():
        for h in ("", "H"):
            yield name + h, lambda a, f=_UNARY[of + h]: _divide(ONE, f(a))
            yield "ARC" + name + h, lambda a, f=_UNARY["ARC" + of + h]: f(_divide(ONE, a))


_BY_NAME: dict[str, Callable[..., Expr]] = {
    **{"FUNCTION_" + name: function for name, function in [*_UNARY.items(), *_reciprocals()]},
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": _divide,
    "POWER": power,
    "FUNCTION_POWER": power,
    "FUNCTION_ROOT": lambda n, a=None: power(n, _HALF) if a is None else power(a, _divide(ONE, n)),
    "FUNCTION_EXP": lambda a: Exp(a),
    "FUNCTION_LN": lambda a: Log(a),
    "FUNCTION_LOG": lambda b, a=None: Log(b) / math.log(10) if a is None else _divide(Log(a), Log(b)),
    "FUNCTION_ABS": lambda a: Magnitude(a),
    "FUNCTION_FLOOR": lambda a: Floor(a),
    "FUNCTION_CEILING": lambda a: -Floor(-a),
    "FUNCTION_FACTORIAL": lambda a: Factorial(a),
    "FUNCTION_MAX": lambda *args: reduce(Larger, args),
    "FUNCTION_MIN": lambda *args: -reduce(Larger, (-arg for arg in args)),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "FUNCTION_PIECEWISE": _piecewise,
    "RELATIONAL_GT": _chain(Above),
    "RELATIONAL_GEQ": _chain(AtLeast),
    "RELATIONAL_LT": _chain(lambda a, b: Above(b, a)),
    "RELATIONAL_LEQ": _chain(lambda a, b: AtLeast(b, a)),
    "RELATIONAL_EQ": _chain(equal),
    "RELATIONAL_NEQ": lambda a, b: Negation(equal(a, b)),
    "LOGICAL_AND": lambda *args: reduce(Both, map(truth, args), ONE),
    "LOGICAL_OR": lambda *args: reduce(Either, map(truth, args), ZERO),
    "LOGICAL_XOR": lambda *args: reduce(_xor, map(truth, args), ZERO),
    "LOGICAL_NOT": lambda a: Negation(truth(a)),
    "LOGICAL_IMPLIES": lambda a, b: Either(Negation(truth(a)), truth(b)),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_E": lambda: number(math.e),
    "NAME_AVOGADRO": lambda: number(AVOGADRO),
    "NAME_TIME": lambda: TIME,
}
_OPERATORS = {getattr(libsbml, "AST_" + name): function for name, function in _BY_NAME.items()}
_DRAWS = {getattr(libsbml, name) for name in dir(libsbml) if name.startswith("AST_DISTRIB_FUNCTION_")}
# The names that COPASI gives its random functions. Other tools may drop the annotation that goes with them.
_COPASI_DRAWS = {"RUNIFORM", "RNORMAL", "RGAMMA", "RPOISSON"}


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def walk(node: Any) -> Iterator[Any]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += _children(node)


def names_in(node: Any) -> set[str]:
    return {part.getName() for part in walk(node) if part.getType() == libsbml.AST_NAME}


def in_order(needs: Mapping[str, set[str]], what: str) -> list[str]:
    """The keys, each after those that it needs."""
    try:
        graph = {key: sorted(needs[key] & needs.keys()) for key in needs}
        return list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        raise GhostsensError(
            f"The {what} {listed(cycle.args[1])} are defined in a circle. Break the circle."
        ) from None


class MathReader:
    """Converts the formulas of one model."""

    def __init__(self, model: Any = None) -> None:
        definitions = model.getListOfFunctionDefinitions() if model else []
        self._functions = {f.getId(): f for f in definitions if f.getBody() is not None}
        self._written_out: dict[str, int] = {}
        self._extents: dict[Expr, tuple[int, int]] = {}
        calls = {
            name: {n.getName() for n in walk(f.getBody()) if n.getType() == libsbml.AST_FUNCTION}
            for name, f in self._functions.items()
        }
        for name in in_order(calls, "function definitions"):
            self._written_out[name] = self._size(self._functions[name].getBody())

    def read(self, node: Any, lookup: Callable[[str], Expr | None], where: str) -> Expr:
        """`lookup` gives the expression for an id; `where` says in a message whose formula it is."""
        if node is None:
            raise GhostsensError(f"There is no formula in {where}. Give it one.")
        if self._size(node) > limits.EXPRESSION_NODES:
            raise _too_large(where)
        return self._convert(node, lookup, where, 0)

    def _size(self, node: Any) -> int:
        return sum(
            1 + (self._written_out.get(n.getName(), 0) if n.getType() == libsbml.AST_FUNCTION else 0)
            for n in walk(node)
        )

    def _convert(self, node: Any, lookup: Callable[[str], Expr | None], where: str, depth: int) -> Expr:
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_large(where)
        kind = node.getType()
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            found = lookup(node.getName())
            if found is None:
                raise GhostsensError(f"'{node.getName()}' in {where} is not defined. Define or remove it.")
            return found
        args = [self._convert(child, lookup, where, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION and node.getName() in self._functions:
            function = self._functions[node.getName()]
            _refuse_stand_in(function, where)
            names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
            if len(names) != len(args):
                raise _wrong_arguments(node, where)
            result = self._convert(
                function.getBody(), dict(zip(names, args, strict=True)).get, where, depth + 1
            )
        elif kind in _OPERATORS:
            try:
                result = _OPERATORS[kind](*args)
            except TypeError:
                raise _wrong_arguments(node, where) from None
        elif kind == libsbml.AST_FUNCTION_DELAY:
            raise GhostsensError(
                f"There is a delay() in {where}, and the simulation has no memory. "
                "Replace the delay with a chain of intermediate species."
            )
        elif kind in _DRAWS:
            raise _random_draw(node.getName(), where)
        else:
            raise GhostsensError(
                f"The function '{node.getName()}' in {where} is not supported. Write it out in plain "
                "arithmetic."
            )
        nodes, nesting = self._extent(result)
        if nodes > limits.EXPRESSION_NODES or nesting > limits.EXPRESSION_DEPTH:
            raise _too_large(where)
        return result

    def _extent(self, expr: Expr) -> tuple[int, int]:
        """Nodes and nesting, counting a shared part each time that it is used."""
        if expr not in self._extents:
            parts = [self._extent(arg) for arg in expr.args]
            self._extents[expr] = 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)
        return self._extents[expr]


def _operands(node: Any) -> list[Any]:
    """The children, with the ladder that libSBML makes of a long sum or product laid flat."""
    if node.getType() not in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return _children(node)
    flat, pending = [], [node]
    while pending:
        part = pending.pop()
        if part.getType() == node.getType():
            pending += reversed(_children(part))
        else:
            flat.append(part)
    return flat


def _refuse_stand_in(function: Any, where: str) -> None:
    """Some definitions only stand in for what plain SBML cannot say, and an annotation has their meaning."""
    name, annotation = function.getId(), function.getAnnotationString()
    if "sbml.org/annotations/distribution" in annotation or name in _COPASI_DRAWS:
        raise _random_draw(name, where)
    if "sbml.org/annotations/symbols" in annotation and "Derivative" in annotation:
        raise GhostsensError(
            f"'{name}' in {where} is a rate of change (rateOf, or COPASI's Rate), which a count that jumps "
            "does not have. Write the rate laws that you mean in its place."
        )


def _random_draw(name: str, where: str) -> GhostsensError:
    return GhostsensError(
        f"'{name}' in {where} is a random draw, which ghostsens cannot simulate. Its mean would give the "
        "wrong noise; if that is acceptable, write the mean in its place."
    )


def _wrong_arguments(node: Any, where: str) -> GhostsensError:
    name = node.getName() or node.getOperatorName()
    return GhostsensError(f"'{name}' in {where} has the wrong number of arguments. Correct the formula.")


def _too_large(where: str) -> GhostsensError:
    return GhostsensError(
        f"With its functions and rules written out, {where} passes the limit of "
        f"{limits.EXPRESSION_NODES:,} terms or {limits.EXPRESSION_DEPTH} levels of nesting. Simplify it."
    )
