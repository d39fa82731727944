"""Rewrites a model in particles, with each formula spelt out as its Network has it.

No simulator then has a unit to convert or a law to correct.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import each_of
from ghostsens.ghosts.editor import Editor, set_reference
from ghostsens.model import algebra as al
from ghostsens.model.algebra import Expr
from ghostsens.model.network import Channel, Event, Network
from ghostsens.model.sbml.events import active_events
from ghostsens.model.validity import rounding_events


def rewrite_values(editor: Editor) -> None:
    """Puts the units, the rules and the initial values into particles."""
    model = editor.model
    network = editor.network
    _declare_items(editor)

    for rule in list(model.getListOfRules()):
        name = rule.getVariable()
        if name in network.quantities and rule.isSetMath():
            editor.set_formula(rule, network.quantities[name])
        else:  # it is empty, or sets a stoichiometry, which is written as a number
            model.removeRule(name)

    for assignment in list(model.getListOfInitialAssignments()):
        name = assignment.getSymbol()
        # A stoichiometry is written as a number, and so is a value that the user has set.
        if name not in editor.starts or name in network.constants:
            model.removeInitialAssignment(name)

    for name, start in editor.starts.items():
        if model.getRule(name) is None:
            _set_start(editor, name, start)

    if set(network.particles_per_unit.values()) != {1.0}:
        model.getListOfConstraints().clear()  # they speak of the former units


def _declare_items(editor: Editor) -> None:
    """COPASI takes laws as they are only if a unit with the id `substance` is one item."""
    model = editor.model
    _vacate_substance_unit(editor)
    definition = model.getUnitDefinition("substance") or model.createUnitDefinition()
    definition.setId("substance")
    unit = definition.createUnit()
    unit.initDefaults()
    unit.setKind(libsbml.UNIT_KIND_ITEM)

    if model.getLevel() > 2:
        model.setSubstanceUnits("substance")
        model.setExtentUnits("substance")
        model.unsetConversionFactor()
    for species in model.getListOfSpecies():
        species.setHasOnlySubstanceUnits(True)
        species.unsetSubstanceUnits()
        species.unsetSpatialSizeUnits()
        species.unsetConversionFactor()


def _vacate_substance_unit(editor: Editor) -> None:
    """Renames the model's own unit `substance` if parameters are measured in it, or else empties it."""
    former = editor.model.getUnitDefinition("substance")
    if former is None:
        return
    parameters = [
        element
        for element in editor.model.getListOfAllElements()
        if isinstance(element, libsbml.Parameter) and element.getUnits() == "substance"
    ]
    if not parameters:
        former.getListOfUnits().clear()
        return
    former.setId(editor.fresh_id("former_substance"))
    for parameter in parameters:
        parameter.setUnits(former.getId())


def _set_start(editor: Editor, name: str, start: Expr) -> None:
    """Writes the initial value of an id as a number, and also as a formula where it follows parameters."""
    model = editor.model
    network = editor.network
    value = al.value_of(start, network.constants)
    if "." in name:
        reaction, _, local = name.partition(".")
        if (parameter := model.getReaction(reaction).getKineticLaw().getParameter(local)) is not None:
            parameter.setValue(value)
        return

    # An initial assignment cannot use the id that it sets.
    formula = al.substitute(start, {al.constant_symbol(name): al.number(network.constants.get(name, 0))})
    if name in network.species:
        value = float(network.rounded_start[network.species.index(name)])
        formula = _rounded(formula)
    _set_number(model, name, value)

    assignment = model.getInitialAssignment(name)
    if assignment is None and any(symbol.name in network.parameters for symbol in al.symbols_in(formula)):
        assignment = model.createInitialAssignment()
    if assignment is not None:
        assignment.setSymbol(name)
        editor.set_initial_formula(assignment, formula)


def _set_number(model: Any, name: str, value: float) -> None:
    """Sets the amount of a species, the size of a compartment or the value of a global parameter."""
    if (species := model.getSpecies(name)) is not None:
        species.unsetInitialConcentration()
        species.setInitialAmount(value)
    elif (compartment := model.getCompartment(name)) is not None:
        compartment.setSize(value)
    elif not math.isnan(value):
        model.getParameter(name).setValue(value)


def rewrite_reactions(editor: Editor, backward_of: dict[str, str]) -> list[Any]:
    """Makes each channel an irreversible reaction with its final propensity, and returns those in order.

    Args:
        backward_of: For each backward half that the model has, the reaction that it was split from. New
            halves are added to it.
    """
    reactions = []
    for channel in editor.network.channels:
        name = channel.reaction
        if channel.backward:
            halves = [half for half, whole in backward_of.items() if whole == name]
            name = halves[0] if halves else editor.add_reaction(f"{name}_backward").getId()
            backward_of[name] = channel.reaction
        reaction = editor.model.getReaction(name)
        reaction.setReversible(False)
        _rewrite_side(reaction.getListOfReactants(), reaction.createReactant, dict(channel.reactants))
        _rewrite_side(reaction.getListOfProducts(), reaction.createProduct, dict(channel.products))
        editor.set_law(reaction, written_propensity(channel))
        reactions.append(reaction)
    return reactions


def _rewrite_side(references: Any, create: Callable[[], Any], stoichiometries: Mapping[str, float]) -> None:
    """Mentions each reactant, or each product, once. References are reused, to keep their annotations."""
    missing = dict(stoichiometries)
    for index in reversed(range(len(references))):
        reference = references.get(index)
        reference.unsetStoichiometryMath()
        species = reference.getSpecies()
        amount = missing.pop(species, 0)
        if amount:
            set_reference(reference, species, amount)
        else:  # its stoichiometry is 0, or is included in that of another mention
            references.remove(index)
    for species, amount in missing.items():
        set_reference(create(), species, amount)


def written_propensity(channel: Channel) -> Expr:
    """The propensity as the model is to have it, cut off at zero if it may be negative.

    COPASI cuts a negative propensity off by itself, but not every simulator does. A law that is cut off by
    request stays as it is, so that the analysis can tell whether that ever happened.
    """
    return channel.propensity if channel.cut else channel.rate


def rewrite_events(editor: Editor) -> None:
    """Gives each event the trigger, the priority and the assignments that it has in the network."""
    network = editor.network
    for element, event in zip(active_events(editor.model), network.events, strict=True):
        editor.set_trigger(element.getTrigger(), event.trigger)
        element.unsetDelay()  # the network's trigger includes it
        if event.volumes and not _remembers(event):  # so that the volume is that at the execution
            element.setUseValuesFromTriggerTime(False)
        if element.isSetPriority():
            editor.set_formula(element.getPriority(), event.priority)
        for position, value in event.assignments:
            assignment = element.getEventAssignment(network.state[position])
            is_count = position < len(network.species)
            editor.set_formula(assignment, _rounded(value) if is_count else value)


def notes_on_inexact_events(network: Network) -> list[Note]:
    """Warnings about events that plain SBML in particles cannot say exactly."""
    texts = []
    if names := [event.id for event in rounding_events(network)]:
        texts.append(
            f"in the ghost model, {each_of(names, 'event')} rounds a count to the nearest whole number, "
            "and a half upward, which can shift the mean. `steady` and `transient` keep the mean."
        )
    if names := [event.id for event in network.events if event.volumes and _remembers(event)]:
        texts.append(
            f"in the ghost model, {each_of(names, 'event')} takes the volume from the moment of its "
            "triggering. If another event changes that volume at the same moment, use `steady` or "
            "`transient`."
        )
    return [Note(Topic.GHOSTS, text, warning=True) for text in texts]


def _remembers(event: Event) -> bool:
    """Whether its values, apart from their volumes, may change between its triggering and its execution."""
    return event.uses_trigger_values and any(map(al.varies, event.values_per_volume))


def _rounded(count: Expr) -> Expr:
    """COPASI rounds a count that is set; other simulators have to be told."""
    return al.Floor(count + al.number(0.5))
