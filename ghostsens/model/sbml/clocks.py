"""Other ways in which a document keeps time, rewritten as SBML's own time from 0."""

import re
from typing import Any

import libsbml

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import each_of, listed
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.model.sbml.draws import distribution_of_function, distribution_of_node
from ghostsens.model.sbml.elements import has_math
from ghostsens.model.sbml.from_mathml import names_in, walk

_NAME_OF_TIME = re.compile(r"<(?:\w+:)?ci>\s*(t|time)\s*<")


def shift_time(sbml: str, start: float) -> str:
    """The same model with time counted from its start: `time` becomes `time + start` in every formula."""
    if start == 0:
        return sbml
    document = libsbml.readSBMLFromString(sbml)
    for element in document.getModel().getListOfAllElements():
        if has_math(element) and _uses_time(element.getMath()):
            element.setMath(_shifted(element.getMath().deepCopy(), start))
    return str(libsbml.writeSBMLToString(document))


def _shifted(node: Any, start: float) -> Any:
    if node.getType() == libsbml.AST_NAME_TIME:
        return _operation(libsbml.AST_PLUS, node, _number(start))
    for index in range(node.getNumChildren()):
        # A copy, since the last argument has libSBML delete the child that is replaced.
        child = node.getChild(index).deepCopy()
        node.replaceChild(index, _shifted(child, start), True)
    return node


def with_t_as_time(sbml: str) -> tuple[str, list[Note]]:
    """The model with the time for a `t` that it does not define, as GillesPy2 writes it; and notes."""
    if not (names := set(_NAME_OF_TIME.findall(sbml))):
        return sbml, []
    document = read_sbml(sbml)
    model = document.getModel()
    elements = list(model.getListOfAllElements())
    undefined = names - {element.getIdAttribute() for element in elements if element.isSetIdAttribute()}
    found = set()
    for element in elements:
        if has_math(element) and not isinstance(element, libsbml.FunctionDefinition):
            for node in walk(element.getMath()):
                if node.getType() == libsbml.AST_NAME and node.getName() in undefined:
                    found.add(node.getName())
                    node.setType(libsbml.AST_NAME_TIME)
    if not found:
        return sbml, []
    text = f"The model uses {listed(sorted(found))} and does not define it, so it was read as the time."
    return libsbml.writeSBMLToString(document), [Note(Topic.FILE, text)]


def write_out_clocks(sbml: str) -> tuple[str, list[Note]]:
    """The model with each parameter that changes at a constant rate as a function of time, and notes."""
    if "rateRule" not in sbml:
        return sbml, []
    document = read_sbml(sbml)
    model = document.getModel()
    clocks = [rule.getVariable() for rule in model.getListOfRules() if _is_clock(model, rule)]
    if not clocks:
        return sbml, []
    for name in clocks:
        _write_out_clock(model, name)
    text = f"The rate rule for {each_of(clocks)} has a constant rate, and was written as a function of time."
    return libsbml.writeSBMLToString(document), [Note(Topic.FILE, text)]


def _write_out_clock(model: Any, name: str) -> None:
    """Replaces the rate rule of a clock with the assignment rule `start + rate * time`."""
    rate_rule = model.removeRule(name)  # owns its formula, so it must outlive the copying
    rate = rate_rule.getMath().deepCopy()
    assignment = model.removeInitialAssignment(name)
    start = assignment.getMath().deepCopy() if assignment else _number(model.getParameter(name).getValue())
    time = libsbml.ASTNode(libsbml.AST_NAME_TIME)
    time.setName("time")

    rule = model.createAssignmentRule()
    rule.setVariable(name)
    rule.setMath(_operation(libsbml.AST_PLUS, start, _operation(libsbml.AST_TIMES, rate, time)))


def _is_clock(model: Any, rule: Any) -> bool:
    """Whether this is the rate rule of a parameter that no event sets, with a constant rate and start."""
    name = rule.getVariable()
    if not (rule.isRate() and rule.isSetMath() and model.getParameter(name)):
        return False
    if sum(other.getVariable() == name for other in model.getListOfRules()) > 1:
        return False  # the reader refuses that
    if any(event.getEventAssignment(name) for event in model.getListOfEvents()):
        return False
    assignment = model.getInitialAssignment(name)
    if assignment and not (assignment.isSetMath() and _is_constant(model, assignment.getMath())):
        return False
    return _is_constant(model, rule.getMath())


def _is_constant(model: Any, formula: Any) -> bool:
    """Whether a formula holds nothing but numbers and constant parameters."""
    if _uses_time(formula) or _has_a_rate_or_a_draw(model, formula):
        return False
    parameters = [model.getParameter(name) for name in names_in(formula)]
    return all(parameter and parameter.getConstant() for parameter in parameters)


def _has_a_rate_or_a_draw(model: Any, formula: Any) -> bool:
    """Also in the functions that it calls."""
    pending = [formula]
    called = set()
    while pending:
        for node in walk(pending.pop()):
            if node.getType() == libsbml.AST_FUNCTION_RATE_OF or distribution_of_node(node):
                return True
            function = node.getType() == libsbml.AST_FUNCTION and model.getFunctionDefinition(node.getName())
            if function and distribution_of_function(function):
                return True
            if function and function.isSetMath() and function.getId() not in called:
                called.add(function.getId())
                pending.append(function.getMath())
    return False


def _uses_time(formula: Any) -> bool:
    return any(node.getType() == libsbml.AST_NAME_TIME for node in walk(formula))


def _number(value: float) -> Any:
    node = libsbml.ASTNode(libsbml.AST_REAL)
    node.setValue(float(value))
    return node


def _operation(kind: int, *operands: Any) -> Any:
    node = libsbml.ASTNode(kind)
    for operand in operands:
        node.addChild(operand)
    return node
