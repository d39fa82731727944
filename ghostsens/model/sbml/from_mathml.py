"""Converts libSBML's syntax trees to our expressions, with function definitions written out."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import listed
from ghostsens.model.algebra import Expr, number, state_symbol
from ghostsens.model.sbml.draws import distribution_of_function, distribution_of_node, drawn
from ghostsens.model.sbml.operators import OPERATORS

Lookup = Callable[[str], Expr | None]  # the expression for an id, or None if it is not defined

RATE_OF = "rate of "  # no id has a space


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def walk(node: Any) -> Iterator[Any]:
    """Every node of a tree. There is no recursion, since libSBML nests a sum as deep as it is long."""
    pending = [node]
    while pending:
        part = pending.pop()
        yield part
        pending += _children(part)


def names_in(node: Any, stand_ins: Collection[str] = ()) -> set[str]:
    """The ids that a formula uses as values. Those in `rateOf` or one of its `stand_ins` are no values."""
    names = set()
    pending = [node]
    while pending:
        part = pending.pop()
        if part.getType() == libsbml.AST_NAME:
            names.add(part.getName())
        is_a_stand_in = part.getType() == libsbml.AST_FUNCTION and part.getName() in stand_ins
        if not (is_a_stand_in or part.getType() == libsbml.AST_FUNCTION_RATE_OF):
            pending += _children(part)
    return names


def _calls_in(node: Any) -> set[str]:
    """The ids that a formula calls as functions."""
    return {part.getName() for part in walk(node) if part.getType() == libsbml.AST_FUNCTION}


def in_order(needs: Mapping[str, set[str]], what: str) -> list[str]:
    """The keys, each after those that it needs. `what` says in a message what the keys are."""
    try:
        graph = {key: sorted(name for name in needs[key] if name in needs) for key in needs}
        return list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        raise GhostsensError(
            f"The {what} {listed(cycle.args[1])} are defined in a circle. Break the circle."
        ) from None


@dataclass(kw_only=True, slots=True)
class _Size:
    """The size of an expression, with a shared part counted each time that it is used."""

    nodes: int
    nesting: int


class MathReader:
    """Converts the formulas of one model, or without a model, formulas that call no function definition.

    Functions and rules that use each other can make a short formula enormous, so sizes are checked against
    the limits both before and during a conversion.

    Attributes:
        draws: The names of the uniform numbers of the random draws so far.
        rate_functions: The ids of the function definitions that stand in for `rateOf`.
    """

    def __init__(self, model: Any = None) -> None:
        definitions = model.getListOfFunctionDefinitions() if model else []
        self._functions = {
            function.getId(): function for function in definitions if function.getBody() is not None
        }
        self._sizes: dict[Expr, _Size] = {}
        self._may_draw = False
        self.draws: list[str] = []
        self.rate_functions = {name for name, each in self._functions.items() if _is_a_rate(each)}

        self._nodes_in_function: dict[str, int] = {}
        calls = {name: _calls_in(function.getBody()) for name, function in self._functions.items()}
        for name in in_order(calls, "function definitions"):
            self._nodes_in_function[name] = self._nodes_written_out(self._functions[name].getBody())

    def read(self, node: Any, lookup: Lookup, where: str, may_draw: bool = False) -> Expr:
        """The expression for a formula. One that cannot be simulated is refused with a GhostsensError.

        Args:
            node: The root of libSBML's tree.
            lookup: Gives the expression for an id, or None if it is not defined.
            where: Says in a message whose formula it is.
            may_draw: Whether it is worked out only at moments, so that it may hold a random draw.
        """
        self._may_draw = may_draw
        if node is None:
            raise GhostsensError(f"There is no formula in {where}. Give it one.")
        if self._nodes_written_out(node) > limits.EXPRESSION_NODES:
            raise _too_large(where)
        return self._convert(node, lookup, where, depth=0)

    def _nodes_written_out(self, node: Any) -> int:
        """The nodes of a tree, with those of a function's body added for each call."""
        nodes = 0
        for part in walk(node):
            nodes += 1
            if part.getType() == libsbml.AST_FUNCTION:
                nodes += self._nodes_in_function.get(part.getName(), 0)
        return nodes

    def _convert(self, node: Any, lookup: Lookup, where: str, depth: int) -> Expr:
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_large(where)
        if node.isNumber():
            return number(node.getValue())
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            found = lookup(node.getName())
            if found is None:
                raise GhostsensError(f"'{node.getName()}' in {where} is not defined. Define or remove it.")
            return found

        function = self._functions.get(node.getName()) if kind == libsbml.AST_FUNCTION else None
        if kind == libsbml.AST_FUNCTION_RATE_OF or _is_a_rate(function):
            return _rate(node, lookup, where)
        args = [self._convert(child, lookup, where, depth + 1) for child in _operands(node)]
        if distribution := distribution_of_function(function) if function else distribution_of_node(node):
            result = self._draw(distribution, args, node.getName(), where)
        elif function:
            result = self._call(node, args, where, depth)
        elif kind in OPERATORS:
            try:
                result = OPERATORS[kind](*args)
            except TypeError:
                raise _wrong_arguments(node, where) from None
        else:
            raise _unsupported(node, where)

        size = self._size(result)
        if size.nodes > limits.EXPRESSION_NODES or size.nesting > limits.EXPRESSION_DEPTH:
            raise _too_large(where)
        return result

    def _draw(self, distribution: str, args: list[Expr], name: str, where: str) -> Expr:
        if not self._may_draw:
            raise GhostsensError(
                f"'{name}' in {where} is a random draw, which has a meaning only in an initial assignment or "
                "an event. Draw a parameter in one of those, and use that here."
            )
        self.draws.append(f"draw {len(self.draws) + 1}")
        result = drawn(distribution, state_symbol(self.draws[-1]), args)
        if result is None:
            raise GhostsensError(
                f"'{name}' in {where} is a random draw of a kind that ghostsens does not have with "
                f"{len(args)} arguments. Write it as a formula of a uniform or a normal draw."
            )
        return result

    def _call(self, node: Any, args: list[Expr], where: str, depth: int) -> Expr:
        """The body of the function definition that a node calls, with these arguments put in."""
        function = self._functions[node.getName()]
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(args):
            raise _wrong_arguments(node, where)
        arguments = dict(zip(names, args, strict=True))
        return self._convert(function.getBody(), arguments.get, where, depth + 1)

    def _size(self, expr: Expr) -> _Size:
        if expr not in self._sizes:
            parts = [self._size(arg) for arg in expr.args]
            self._sizes[expr] = _Size(
                nodes=1 + sum(part.nodes for part in parts),
                nesting=1 + max((part.nesting for part in parts), default=0),
            )
        return self._sizes[expr]


def _operands(node: Any) -> list[Any]:
    """The children, with the ladder that libSBML makes of a long sum or product laid flat."""
    if node.getType() not in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return _children(node)
    flat = []
    pending = [node]
    while pending:
        part = pending.pop()
        if part.getType() == node.getType():
            pending += reversed(_children(part))
        else:
            flat.append(part)
    return flat


def _rate(node: Any, lookup: Lookup, where: str) -> Expr:
    """The lookup knows the rate of an id by a name of its own."""
    names = [child.getName() for child in _children(node) if child.getType() == libsbml.AST_NAME]
    rate = lookup(RATE_OF + names[0]) if len(names) == node.getNumChildren() == 1 else None
    if rate is None:
        raise GhostsensError(
            f"'{node.getName()}' in {where} must be the rate of one id of the model, outside any function "
            "definition. Write the rate laws that you mean in its place."
        )
    return rate


def _is_a_rate(function: Any) -> bool:
    """Before Level 3 Version 2, a definition with an annotation stands in for `rateOf`."""
    annotation = function.getAnnotationString() if function else ""
    return "sbml.org/annotations/symbols" in annotation and "Derivative" in annotation


def _unsupported(node: Any, where: str) -> GhostsensError:
    if node.getType() == libsbml.AST_FUNCTION_DELAY:
        return GhostsensError(
            f"There is a delay() in {where}, and the simulation has no memory. "
            "Replace the delay with a chain of intermediate species."
        )
    return GhostsensError(
        f"The function '{node.getName()}' in {where} is not supported. Write it out in plain arithmetic."
    )


def _wrong_arguments(node: Any, where: str) -> GhostsensError:
    name = node.getName() or node.getOperatorName()
    return GhostsensError(f"'{name}' in {where} has the wrong number of arguments. Correct the formula.")


def _too_large(where: str) -> GhostsensError:
    return GhostsensError(
        f"With its functions and rules written out, {where} passes the limit of "
        f"{limits.EXPRESSION_NODES:,} terms or {limits.EXPRESSION_DEPTH} levels of nesting. Simplify it."
    )
