"""Other ways in which a document keeps time, rewritten as SBML's own time from 0."""

from typing import Any

import libsbml

from ghostsens.core.errors import listed
from ghostsens.core.notes import Note, Topic
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.model.sbml.from_mathml import names_in, walk


def shift_time(sbml: str, start: float) -> str:
    """The same model with time counted from its start."""
    document = libsbml.readSBMLFromString(sbml)
    for element in document.getModel().getListOfAllElements():
        if hasattr(element, "isSetMath") and element.isSetMath():
            formula = element.getMath().deepCopy()
            if any(node.getType() == libsbml.AST_NAME_TIME for node in walk(formula)):
                element.setMath(_shifted(formula, start))
    return str(libsbml.writeSBMLToString(document))


def _shifted(node: Any, start: float) -> Any:
    if node.getType() != libsbml.AST_NAME_TIME:
        for index in range(node.getNumChildren()):
            node.replaceChild(index, _shifted(node.getChild(index).deepCopy(), start), True)
        return node
    return _operation(libsbml.AST_PLUS, node, _number(start))


def write_out_clocks(sbml: str) -> tuple[str, list[Note]]:
    """The model with each parameter that rises at a constant rate as a function of time, and a note."""
    document = read_sbml(sbml)
    model = document.getModel()
    names = [rule.getVariable() for rule in model.getListOfRules() if _is_clock(model, rule)]
    for name in names:
        former = model.removeRule(name)  # owns its formula, so it must outlive the copying
        rate = former.getMath().deepCopy()
        given = model.removeInitialAssignment(name)
        start = given.getMath().deepCopy() if given else _number(model.getParameter(name).getValue())
        time = libsbml.ASTNode(libsbml.AST_NAME_TIME)
        time.setName("time")
        rule = model.createAssignmentRule()
        rule.setVariable(name)
        rule.setMath(_operation(libsbml.AST_PLUS, start, _operation(libsbml.AST_TIMES, rate, time)))
    note = Note(
        Topic.FILE,
        f"The rate rule for {listed(names)} has a constant rate, and was written as a function of time.",
    )
    return (libsbml.writeSBMLToString(document), [note]) if names else (sbml, [])


def _is_clock(model: Any, rule: Any) -> bool:
    name = rule.getVariable()
    if not (rule.isRate() and rule.isSetMath() and model.getParameter(name)):
        return False
    if any(event.getEventAssignment(name) for event in model.getListOfEvents()):
        return False
    given = model.getInitialAssignment(name)
    if given and not given.isSetMath():
        return False
    formulas = [rule.getMath(), *([given.getMath()] if given else [])]
    used = [model.getParameter(other) for formula in formulas for other in names_in(formula)]
    timeless = all(node.getType() != libsbml.AST_NAME_TIME for formula in formulas for node in walk(formula))
    return timeless and all(parameter and parameter.getConstant() for parameter in used)


def _number(value: float) -> Any:
    node = libsbml.ASTNode(libsbml.AST_REAL)
    node.setValue(float(value))
    return node


def _operation(kind: int, *operands: Any) -> Any:
    node = libsbml.ASTNode(kind)
    for operand in operands:
        node.addChild(operand)
    return node
