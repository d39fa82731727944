"""Rewrites the user's own document into a ghost model that any exact simulator can run.

Ids, names, notes and annotations stay. Amounts become particle counts, and each formula is spelt out as
the Network has it, so that no simulator has a unit to convert or a law to correct.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import libsbml

from ghostsens.core.errors import listed
from ghostsens.core.notes import Note, Topic
from ghostsens.ghosts.layout import Layout, read_layout, strip_ghosts
from ghostsens.ghosts.to_mathml import TIME_MATHML, MathWriter
from ghostsens.model.algebra import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Floor,
    Larger,
    constant_symbol,
    number,
    state_symbol,
    substitute,
    value_of,
    varies,
)
from ghostsens.model.network import Channel, Event, Network
from ghostsens.model.sbml.reader import active_events
from ghostsens.model.validity import rounding_events


def write_ghosts(
    document: Any,
    network: Network,
    starts: Mapping[str, Expr],
    parameters: Sequence[str],
    channels: Collection[int],
    shadow_rate: float,
    clock_rate: float,
) -> Layout:
    """Changes the document so that these channels make ghosts. `starts` is as from `read_network`."""
    model = document.getModel()
    if earlier := read_layout(model):
        strip_ghosts(model, earlier)
    writer = _Writer(model, network, starts, earlier.backward_of if earlier else {})
    writer.convert_to_particles()
    reactions = [writer.spell_out(channel) for channel in network.channels]
    writer.rewrite_events()

    compartment = writer.add_compartment()
    ghosts, shadows = {}, {}
    for index in sorted(channels):
        reaction, propensity = reactions[index], _never_negative(network.channels[index])
        ghosts[reaction.getId()] = writer.add_product(reaction, f"Q_{reaction.getId()}", compartment)
        if varies(propensity):  # else its integral is just a t
            shadow = writer.add_reaction(f"shadow_{reaction.getId()}")
            species = writer.add_product(shadow, f"G_{reaction.getId()}", compartment)
            writer.set_law(shadow, number(shadow_rate) * propensity)
            shadows[reaction.getId()] = [species, shadow.getId()]
    clock = []
    if network.uses_time:  # COPASI loses a timed event while nothing can fire
        tick = writer.add_reaction("ghost_clock")
        clock = [writer.add_product(tick, "ghost_ticks", compartment), tick.getId()]
        writer.set_law(tick, number(clock_rate))
    # Other simulators do not round at random, so that note gives way to one on what they do.
    notes = [note for note in network.notes if note.topic is not Topic.ROUNDING_EVENT]
    notes += _inexact_events(network)
    layout = Layout(
        parameters=list(parameters),
        ghosts=ghosts,
        shadows=shadows,
        compartment=compartment,
        shadow_rate=shadow_rate,
        clock=clock,
        backward_of=writer.backward_of,
        promoted=writer.promoted,
        former_units=dict(network.particles_per_unit),
        notes=[str(note) for note in notes],
    )
    layout.annotate(model)
    return layout


class _Writer:
    def __init__(
        self, model: Any, network: Network, starts: Mapping[str, Expr], backward_of: Mapping[str, str]
    ) -> None:
        self._model, self._network, self._starts = model, network, starts
        self.backward_of = dict(backward_of)
        self.promoted: dict[str, str] = {}
        elements = list(model.getListOfAllElements())
        self._taken = {text.lower() for e in [model, *elements] for text in (e.getId(), e.getName())}
        self._math = MathWriter(network, lambda s: TIME_MATHML if s == TIME else f"<ci>{_id_of(s)}</ci>")
        # A fixed species was a constant in the file's own unit; now its id stands for its count.
        self._fixed_species = {
            constant_symbol(name): state_symbol(name) / substitute(starts[name], {constant_symbol(name): ONE})
            for name in network.particles_per_unit
            if name in network.constants
        }
        # After time 0, the id of a variable no longer means its initial value.
        self._frozen = {
            constant_symbol(n): number(network.constants[n])
            for n in network.variables
            if n in network.constants
        }

    def _fresh(self, wanted: str) -> str:
        name = next(
            n for n in (wanted + "_" * i for i in range(len(self._taken) + 1)) if n.lower() not in self._taken
        )
        self._taken.add(name.lower())
        return name

    def _during(self, expr: Expr) -> Expr:
        return substitute(substitute(expr, self._fixed_species), self._frozen)

    def _set_math(self, element: Any, expr: Expr, condition: bool = False) -> None:
        text = self._math.condition(expr) if condition else self._math.value(expr)
        element.setMath(libsbml.readMathMLFromString(text))

    def convert_to_particles(self) -> None:
        model, network = self._model, self._network
        self._declare_items()
        for rule in list(model.getListOfRules()):
            if rule.getVariable() in network.quantities and rule.isSetMath():
                self._set_math(rule, self._during(network.quantities[rule.getVariable()]))
            else:  # of a stoichiometry, which is written as a number
                model.removeRule(rule.getVariable())
        for assignment in list(model.getListOfInitialAssignments()):
            if assignment.getSymbol() not in self._starts or assignment.getSymbol() in network.constants:
                model.removeInitialAssignment(assignment.getSymbol())
        for name, start in self._starts.items():
            if model.getRule(name) is None:
                self._set_start(name, start)
        if set(network.particles_per_unit.values()) != {1.0}:
            model.getListOfConstraints().clear()  # they speak of the former units

    def _declare_items(self) -> None:
        """COPASI takes laws as they are only if a unit with the id `substance` is one item."""
        model = self._model
        if (former := model.getUnitDefinition("substance")) is not None:
            users = [
                p
                for p in model.getListOfAllElements()
                if isinstance(p, libsbml.Parameter) and p.getUnits() == "substance"
            ]
            if users:
                former.setId(self._fresh("former_substance"))
                for parameter in users:
                    parameter.setUnits(former.getId())
            else:
                former.getListOfUnits().clear()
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

    def _set_start(self, name: str, start: Expr) -> None:
        model, network = self._model, self._network
        value = value_of(start, network.constants)
        reaction, dot, local = name.partition(".")
        if dot:
            if (parameter := model.getReaction(reaction).getKineticLaw().getParameter(local)) is not None:
                parameter.setValue(value)
            return
        start = substitute(start, {constant_symbol(name): number(network.constants.get(name, 0))})
        if (species := model.getSpecies(name)) is not None:
            if name in network.species:
                value = float(network.rounded(network.declared_state)[network.species.index(name)])
                start = _whole(start)
            species.unsetInitialConcentration()
            species.setInitialAmount(value)
        elif (compartment := model.getCompartment(name)) is not None:
            compartment.setSize(value)
        elif not math.isnan(value):
            model.getParameter(name).setValue(value)
        assignment = model.getInitialAssignment(name)
        if assignment is None and any(symbol.name in network.parameters for symbol in start.free_symbols):
            assignment = model.createInitialAssignment()
        if assignment is not None:
            assignment.setSymbol(name)
            self._set_math(assignment, substitute(start, self._fixed_species))

    def spell_out(self, channel: Channel) -> Any:
        """The channel's reaction, irreversible and with its final propensity."""
        name = channel.reaction
        if channel.backward:
            name = next((half for half, whole in self.backward_of.items() if whole == channel.reaction), "")
            name = name or self.add_reaction(f"{channel.reaction}_backward").getId()
            self.backward_of[name] = channel.reaction
        reaction = self._model.getReaction(name)
        reaction.setReversible(False)
        for references, create, side in [
            (reaction.getListOfReactants(), reaction.createReactant, dict(channel.reactants)),
            (reaction.getListOfProducts(), reaction.createProduct, dict(channel.products)),
        ]:
            missing = dict(side)
            for index in reversed(range(len(references))):
                reference = references.get(index)
                reference.unsetStoichiometryMath()
                if amount := missing.pop(reference.getSpecies(), 0):
                    self._set_reference(reference, reference.getSpecies(), amount)
                else:  # a second mention, now part of the other
                    references.remove(index)
            for species, amount in missing.items():
                self._set_reference(create(), species, amount)
        self.set_law(reaction, _never_negative(channel))
        return reaction

    @staticmethod
    def _set_reference(reference: Any, species: str, amount: int) -> None:
        reference.setSpecies(species)
        reference.setStoichiometry(amount)
        reference.setDenominator(1)
        reference.setConstant(True)

    def set_law(self, reaction: Any, propensity: Expr) -> None:
        law, propensity = reaction.getKineticLaw(), self._during(propensity)
        local = {
            symbol: self._promoted(symbol.name)
            for symbol in sorted(propensity.free_symbols, key=str)
            if "." in symbol.name
        }
        propensity = substitute(propensity, local)
        self._set_math(law, propensity)
        law.unsetSubstanceUnits()
        sides = reaction.getListOfReactants(), reaction.getListOfProducts(), reaction.getListOfModifiers()
        mentioned = {reference.getSpecies() for side in sides for reference in side}
        for name in sorted(map(_id_of, propensity.free_symbols)):
            # A local parameter must not hide a global one that a rule has brought into the law.
            law.removeLocalParameter(name) if law.getLevel() > 2 else law.removeParameter(name)
            if self._model.getSpecies(name) is not None and name not in mentioned:
                reaction.createModifier().setSpecies(name)

    def _promoted(self, local: str) -> Expr:
        """A global twin of a local parameter: a shadow has to share it, and COPASI may rename a local one."""
        if local not in self.promoted:
            parameter = self._model.createParameter()
            parameter.setId(self._fresh(local.replace(".", "_")))
            parameter.setValue(self._network.constants[local])
            parameter.setConstant(True)
            self.promoted[local] = parameter.getId()
        return constant_symbol(self.promoted[local])

    def rewrite_events(self) -> None:
        for element, event in zip(active_events(self._model), self._network.events, strict=True):
            self._set_math(element.getTrigger(), self._during(event.trigger), condition=True)
            element.unsetDelay()  # it is part of the trigger now
            if event.volumes and not _remembers(event):  # so that the volume is that at the execution
                element.setUseValuesFromTriggerTime(False)
            if element.isSetPriority():
                self._set_math(element.getPriority(), self._during(event.priority))
            for position, value in event.assignments:
                value = _whole(value) if position < len(self._network.species) else value
                self._set_math(element.getEventAssignment(self._network.state[position]), self._during(value))

    def add_compartment(self) -> str:
        compartment = self._model.createCompartment()
        compartment.initDefaults()
        compartment.setId(self._fresh("ghosts"))
        compartment.setSize(1)
        compartment.unsetUnits()
        return str(compartment.getId())

    def add_reaction(self, wanted: str) -> Any:
        reaction = self._model.createReaction()
        reaction.setId(self._fresh(wanted))
        reaction.setReversible(False)
        reaction.setFast(False)
        reaction.createKineticLaw()
        return reaction

    def add_product(self, reaction: Any, wanted: str, compartment: str) -> str:
        species = self._model.createSpecies()
        species.setId(self._fresh(wanted))
        species.setCompartment(compartment)
        species.setInitialAmount(0)
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
        self._set_reference(reaction.createProduct(), species.getId(), 1)
        return str(species.getId())


def _never_negative(channel: Channel) -> Expr:
    """COPASI cuts a negative propensity off by itself, but not every simulator does. A law that is cut off
    by request stays as it is, so that the analysis can tell whether that ever happened."""
    needs_it = channel.signed and not channel.cut
    return Larger(channel.propensity, ZERO) if needs_it else channel.propensity


def _id_of(symbol: Expr) -> str:
    return str(symbol.name.lstrip("#"))


def _remembers(event: Event) -> bool:
    """Whether its values, apart from their volumes, may change between its triggering and its execution."""
    values = [value / volume for (_, value), volume in zip(event.assignments, event.volumes, strict=True)]
    return event.uses_trigger_values and any(map(varies, values))


def _inexact_events(network: Network) -> list[Note]:
    """Notes on what plain SBML in particles cannot say."""
    notes = []
    if names := [event.id for event in rounding_events(network)]:
        notes.append(
            Note(
                Topic.GHOSTS,
                f"in the ghost model, event {listed(names)} rounds a count to the nearest whole number, "
                "and a half upward, which can shift the mean. `steady` and `transient` keep the mean.",
                warning=True,
            )
        )
    if names := [event.id for event in network.events if event.volumes and _remembers(event)]:
        notes.append(
            Note(
                Topic.GHOSTS,
                f"in the ghost model, event {listed(names)} takes the volume from the moment of its "
                "triggering. If another event changes that volume at the same moment, use `steady` or "
                "`transient`.",
                warning=True,
            )
        )
    return notes


def _whole(count: Expr) -> Expr:
    """COPASI rounds a count that is set; other simulators have to be told."""
    return Floor(count + number(0.5))
