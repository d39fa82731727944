"""Converts libSBML's syntax trees to our expressions, with function definitions written out."""

from collections.abc import Callable, Collection, Iterator, Mapping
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


def children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def walk(node: Any, enters: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """Every node of a tree, but for those below one that it does not enter.

    There is no recursion, since libSBML nests a sum as deep as it is long.
    """
    pending = [node]
    while pending:
        part = pending.pop()
        yield part
        if enters(part):
            pending += children(part)


def names_in(node: Any, stand_ins: Collection[str] = ()) -> set[str]:
    """The ids that a formula uses as values. Those in `rateOf` or one of its `stand_ins` are no values."""

    def is_no_rate(part: Any) -> bool:
        return not (is_a_call(part, stand_ins) or part.getType() == libsbml.AST_FUNCTION_RATE_OF)

    return {part.getName() for part in walk(node, is_no_rate) if part.getType() == libsbml.AST_NAME}


def is_a_call(node: Any, names: Collection[str]) -> bool:
    return bool(node.getType() == libsbml.AST_FUNCTION and node.getName() in names)


def calls_in(tree: Any, names: Collection[str]) -> list[Any]:
    """The calls of these functions. Outer ones come before those inside them."""
    return [node for node in walk(tree) if is_a_call(node, names)]


def in_order(needs: Mapping[str, set[str]], what: str) -> list[str]:
    """The keys, each after those that it needs. `what` says in a message what the keys are."""
    try:
        graph = {key: sorted(name for name in needs[key] if name in needs) for key in needs}
        return list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        raise GhostsensError(
            f"The {what} {listed(cycle.args[1])} are defined in a circle. Break the circle."
        ) from None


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
        self._functions = {each.getId(): each for each in definitions if each.getBody() is not None}
        self._sizes: dict[Expr, tuple[int, int]] = {}
        self._may_draw = False
        self.draws: list[str] = []
        self.rate_functions = {name for name, each in self._functions.items() if _is_a_rate(each)}

        self._nodes_in_function: dict[str, int] = {}
        calls = {}
        for name, function in self._functions.items():
            calls[name] = {call.getName() for call in calls_in(function.getBody(), self._functions)}
        for name in in_order(calls, "function definitions"):
            self._nodes_in_function[name] = self._nodes_written_out(self._functions[name].getBody())

    def read(self, node: Any, lookup: Lookup, where: str, may_draw: bool = False) -> Expr:
        """The expression for a formula. One that cannot be simulated is refused with a GhostsensError.

        Args:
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
        parts = list(walk(node))
        calls = [part.getName() for part in parts if part.getType() == libsbml.AST_FUNCTION]
        return len(parts) + sum(self._nodes_in_function.get(name, 0) for name in calls)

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
        elif kind == libsbml.AST_FUNCTION_DELAY:
            raise GhostsensError(
                f"There is a delay() in {where}, and the simulation has no memory. "
                "Replace the delay with a chain of intermediate species."
            )
        else:
            raise GhostsensError(
                f"The function '{node.getName()}' in {where} is not supported. Write it out in plain "
                "arithmetic."
            )

        nodes, nesting = self._size(result)
        if nodes > limits.EXPRESSION_NODES or nesting > limits.EXPRESSION_DEPTH:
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

    def _size(self, expr: Expr) -> tuple[int, int]:
        """The nodes, with a shared part counted each time that it is used, and the levels of nesting."""
        if expr not in self._sizes:
            parts = [self._size(arg) for arg in expr.args]
            nesting = max((nesting for _, nesting in parts), default=0)
            self._sizes[expr] = 1 + sum(nodes for nodes, _ in parts), 1 + nesting
        return self._sizes[expr]


def _operands(node: Any) -> list[Any]:
    """The children, with the ladder that libSBML makes of a long sum or product laid flat."""
    if node.getType() not in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return children(node)
    parts = walk(node, lambda part: part.getType() == node.getType())  # from right to left
    return [part for part in parts if part.getType() != node.getType()][::-1]


def _rate(node: Any, lookup: Lookup, where: str) -> Expr:
    """The lookup knows the rate of an id by a name of its own."""
    names = [child.getName() for child in children(node) if child.getType() == libsbml.AST_NAME]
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


def _wrong_arguments(node: Any, where: str) -> GhostsensError:
    name = node.getName() or node.getOperatorName()
    return GhostsensError(f"'{name}' in {where} has the wrong number of arguments. Correct the formula.")


def _too_large(where: str) -> GhostsensError:
    return GhostsensError(
        f"With its functions and rules written out, {where} passes the limit of "
        f"{limits.EXPRESSION_NODES:,} terms or {limits.EXPRESSION_DEPTH} levels of nesting. Simplify it."
    )
