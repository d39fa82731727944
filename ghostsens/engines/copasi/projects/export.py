"""SBML that means what a COPASI model means.

COPASI's export is right about the structure of a model, but not about all that a formula can refer to. It
drops a formula with a particle flux in it, takes the rate of an amount for that of a concentration, and takes
any number near its particle factor for that factor. So such references are hidden from it behind plain global
quantities, and are written into its SBML afterwards.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import COPASI
import libsbml
from COPASI import CModelEntity

from ghostsens.core.errors import GhostsensError
from ghostsens.engines.copasi.bindings import entities_of
from ghostsens.engines.copasi.projects.infix import HELPERS, references_in, rewritten

_INITIAL = "Initial"  # begins the name of a reference to a value at the start
# The references that the export gets right. Species have none of these.
_SAFE = {"Time", "Value", "InitialValue", "Volume", "InitialVolume", "Flux"}
_SAFE |= {"Avogadro Constant", "Quantity Conversion Factor"}
# Those that `_meaning` writes. Any other is refused.
_KNOWN = {"Concentration", "ParticleNumber", "Rate", "ParticleNumberRate", "ParticleFlux"}
_KNOWN |= {"InitialConcentration", "InitialParticleNumber", "Initial Time"}
_RATE_OF = "ghostsens_rate_of"
_AS_A_RATE = (
    '<symbols xmlns="http://sbml.org/annotations/symbols" '
    'definition="http://en.wikipedia.org/wiki/Derivative"/>'
)
_NAME = re.compile(r"<ci>\s*(\w+)\s*</ci>")


class _FormulaPlace(NamedTuple):
    """A place in a model that holds a formula."""

    text: str
    replace: Callable[[str], Any]
    owner: str  # for messages
    is_initial: bool = False


class _StandIn(NamedTuple):
    """A global quantity in the place of a reference."""

    quantity: Any
    reference: Any
    is_remembered: bool  # it is an initial value that a formula uses during the run


def plain_sbml(data_model: Any) -> str:
    """What COPASI exports by itself."""
    sbml = str(data_model.exportSBMLToString(3, 1))  # level 3, version 1
    if not sbml:
        raise RuntimeError("its export gave nothing")
    return sbml


def common_name(part: Any) -> str:
    """What identifies a part of a model in every copy of that model."""
    return str(part.getCN().getString())


def sbml_ids(model: Any) -> dict[str, str]:
    """Of a model that has been exported, by common name."""
    parts = [*entities_of(model), *model.getReactions(), *model.getEvents()]
    return {common_name(part): part.getSBMLId() for part in parts}


def faithful_sbml(data_model: Any) -> str:
    """The model is changed on the way, and is of no use afterwards but for its ids."""
    model = data_model.getModel()
    for compartment in model.getCompartments():
        # In COPASI a size counts whatever the dimensions are. In SBML it would not.
        if compartment.getDimensionality() == 0:
            compartment.setDimensionality(3)
    for reaction in model.getReactions():
        _equalise_namesakes(data_model, reaction)
    with ExitStack() as restoring:
        _rewrite_functions(restoring)
        priorities = _priorities_as_rules(model)
        stand_ins = _hide_references(data_model)
        model.forceCompile()
        document = libsbml.readSBMLFromString(plain_sbml(data_model))
    sbml_model = document.getModel()
    for event, quantity in priorities:
        rule = sbml_model.removeRule(quantity.getSBMLId())
        sbml_model.removeParameter(quantity.getSBMLId())
        if exported := sbml_model.getEvent(event.getSBMLId()):
            exported.createPriority().setMath(rule.getMath())
    return _with_references(document, model, stand_ins)


def _equalise_namesakes(data_model: Any, reaction: Any) -> None:
    """Of local parameters with one name, the export takes the first, whichever is in use."""
    arguments = reaction.getFunctionParameters()
    values = {}
    for name in (arguments.getParameter(index).getObjectName() for index in range(arguments.size())):
        if reaction.isLocalParameter(name):
            values[name] = data_model.getObject(reaction.getParameterCNs(name)[0]).getDblValue()
    parameters = reaction.getParameters()
    for parameter in map(parameters.getParameter, range(parameters.size())):
        if parameter.getObjectName() in values:
            parameter.setDblValue(values[parameter.getObjectName()])


def _priorities_as_rules(model: Any) -> list[tuple[Any, Any]]:
    """The export drops the priority of an event. Returns each such event with a quantity that holds it."""
    priorities: list[tuple[Any, Any]] = []
    for event in model.getEvents():
        if formula := event.getPriorityExpression():
            quantity = model.createModelValue(f"ghostsens_priority_{len(priorities)}", 0.0)
            quantity.setStatus(CModelEntity.Status_ASSIGNMENT)
            quantity.setExpression(formula)
            priorities.append((event, quantity))
    return priorities


def _rewrite_functions(restoring: ExitStack) -> None:
    """All models of a process share the functions, so they are to be changed back."""
    database = COPASI.CRootContainer.getFunctionList()
    functions = [function for function in database.loadedFunctions() if not function.isReadOnly()]
    for name, body in HELPERS.items():
        if database.findFunction(name) is None:
            database.createFunction(name, COPASI.CEvaluationTree.UserDefined).setInfix(body)
    for function in functions:
        text = function.getInfix()
        if function.getObjectName() not in HELPERS and (new_text := rewritten(text, {})) != text:
            restoring.callback(function.setInfix, text)
            function.setInfix(new_text)


def _formulas(model: Any) -> Iterator[_FormulaPlace]:
    for entity in entities_of(model):
        owner = f"'{entity.getObjectName()}'"
        status = entity.getStatus()
        if status in (CModelEntity.Status_ASSIGNMENT, CModelEntity.Status_ODE):
            yield _FormulaPlace(entity.getExpression(), entity.setExpression, owner)
        if status != CModelEntity.Status_ASSIGNMENT:
            text = entity.getInitialExpression()
            yield _FormulaPlace(text, entity.setInitialExpression, owner, is_initial=True)
    for event in model.getEvents():
        owner = f"event '{event.getObjectName()}'"
        yield _FormulaPlace(event.getTriggerExpression(), event.setTriggerExpression, owner)
        yield _FormulaPlace(event.getDelayExpression(), event.setDelayExpression, owner)
        yield _FormulaPlace(event.getPriorityExpression(), event.setPriorityExpression, owner)
        for assignment in event.getAssignments():
            yield _FormulaPlace(assignment.getExpression(), assignment.setExpression, owner)


def _hide_references(data_model: Any) -> list[_StandIn]:
    """Rewrites every formula of the model, and returns the stand-ins that this took."""
    model = data_model.getModel()
    stand_ins: dict[tuple[str, bool], _StandIn] = {}
    for formula in list(_formulas(model)):
        names = {}
        for name in references_in(formula.text):
            reference = _referred_to(data_model, name, formula)
            if reference.getObjectName() in _SAFE:
                continue
            is_remembered = reference.getObjectName().startswith(_INITIAL) and not formula.is_initial
            if (name, is_remembered) not in stand_ins:
                quantity = model.createModelValue(f"ghostsens_reference_{len(stand_ins)}", 0.0)
                stand_ins[name, is_remembered] = _StandIn(quantity, reference, is_remembered)
            quantity = stand_ins[name, is_remembered].quantity
            value = (
                quantity.getInitialValueReference() if formula.is_initial else quantity.getValueReference()
            )
            names[name] = common_name(value)
        text = rewritten(formula.text, names)
        if text != formula.text:
            formula.replace(text)
    return list(stand_ins.values())


def _referred_to(data_model: Any, name: str, formula: _FormulaPlace) -> Any:
    reference = data_model.getObject(COPASI.CCommonName(name))
    if reference is None:
        raise GhostsensError(
            f"A formula of {formula.owner} refers to something that is not in the model, "
            f"{name.partition(',Vector=')[2] or name}. Correct it in COPASI."
        )
    if reference.getObjectName() not in _SAFE | _KNOWN:
        raise GhostsensError(
            f"A formula of {formula.owner} uses {reference.getObjectDisplayName()}, which ghostsens cannot "
            "read. Write it out in concentrations, particle numbers and fluxes."
        )
    return reference


def _with_references(document: Any, model: Any, stand_ins: list[_StandIn]) -> str:
    """The SBML with the MathML of each reference in place of its stand-in."""
    sbml_model = document.getModel()
    meanings = {}
    for quantity, reference, is_remembered in stand_ins:
        name = quantity.getSBMLId()
        meaning = _meaning(reference, model, sbml_model)
        if is_remembered:
            sbml_model.getParameter(name).setName(reference.getObjectDisplayName())
            assignment = sbml_model.createInitialAssignment()
            assignment.setSymbol(name)
            math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{meaning}</math>'
            assignment.setMath(libsbml.readMathMLFromString(math))
        else:
            sbml_model.removeParameter(name)
            meanings[name] = meaning
    if any(_RATE_OF in meaning for meaning in meanings.values()):
        function = sbml_model.createFunctionDefinition()
        function.setId(_RATE_OF)
        function.setMath(libsbml.parseL3Formula("lambda(a, NaN)"))
        function.setAnnotation(_AS_A_RATE)
    return _NAME.sub(lambda found: meanings.get(found[1], found[0]), libsbml.writeSBMLToString(document))


def _meaning(reference: Any, model: Any, sbml_model: Any) -> str:
    """A reference as MathML. An initial value is written like the present one."""
    kind = reference.getObjectName().removeprefix(_INITIAL).strip()
    if kind == "Time":
        return _number(model.getInitialTime())
    owner = reference.getObjectParent()
    own = _name(owner.getSBMLId())
    particles = _number(model.getQuantity2NumberFactor())
    if kind == "ParticleFlux":
        return _apply("times", own, particles)
    species = sbml_model.getSpecies(owner.getSBMLId())
    if species is None:
        return _rate(own)

    # The export makes all species amounts if any volume varies, and else all concentrations.
    volume = _name(species.getCompartment())
    if not species.getHasOnlySubstanceUnits():
        concentration = _rate(own) if kind.endswith("Rate") else own
        is_a_count = kind.startswith("ParticleNumber")
        return _apply("times", concentration, volume, particles) if is_a_count else concentration
    if kind.startswith("ParticleNumber"):
        return _apply("times", _rate(own) if kind.endswith("Rate") else own, particles)
    concentration = _apply("divide", own, volume)
    if kind == "Concentration":
        return concentration
    dilution = _apply("times", concentration, _rate(volume))
    return _apply("divide", _apply("minus", _rate(own), dilution), volume)


def _name(sbml_id: str) -> str:
    return f"<ci>{sbml_id}</ci>"


def _number(value: float) -> str:
    return f"<cn>{value!r}</cn>"


def _apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _rate(name: str) -> str:
    return f"<apply>{_name(_RATE_OF)}{name}</apply>"
