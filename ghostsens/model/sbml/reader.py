"""Makes a Network of an SBML model. docs/models.md says what a model is taken to mean.

The work is done in steps: `elements` indexes the model, `values` works out what each id stands for, and
`reactions` and `events` read those in particles. This module puts them together, and writes the notes.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import libsbml

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Reading
from ghostsens.core.wording import QUOTED_INPUT, capitalized, each_of, listed, roughly
from ghostsens.model.algebra import Expr, state_symbol, symbols_in
from ghostsens.model.laws.channels import make_channels
from ghostsens.model.laws.kinetics import LawRules
from ghostsens.model.laws.totals import notes_on_drifting_totals
from ghostsens.model.names import matches, others_named, resolve
from ghostsens.model.network import Network, Obstacle
from ghostsens.model.rewrites.cell_to_cell import with_cell_to_cell
from ghostsens.model.rewrites.draws import with_draws
from ghostsens.model.rewrites.fractions import with_whole_steps
from ghostsens.model.sbml import units
from ghostsens.model.sbml.elements import Elements
from ghostsens.model.sbml.events import read_events, step_event
from ghostsens.model.sbml.rates import RatesOfChange
from ghostsens.model.sbml.reactions import ReactionReader
from ghostsens.model.sbml.values import Values, read_overrides
from ghostsens.model.validity import obstacles_at_the_start, refuse_unsupported, remarks_on_counts


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known of a document beyond its own text."""

    notes: tuple[Note, ...] = ()  # on how it was got from the user's file
    avogadro: float = units.AVOGADRO  # the particles in a mole, as the file has it
    is_deterministic: bool = False  # a COPASI file says that its laws are those of differential equations
    starts_steady: bool = False  # a COPASI file has "Start in Steady State" set
    # From a ghost model's layout: reactions that are the backward half of another, and the particles
    # per unit of substance that its species had before they became counts.
    backward_of: Mapping[str, str] = field(default_factory=dict)
    former_units: Mapping[str, float] = field(default_factory=dict)
    # From an earlier reading: the initial counts and reactions that are to be parameters, with their values.
    as_parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Written:
    """A model as its file has it: one channel for each reaction, whose law may have either sign."""

    network: Network
    # The initial value of each id in the network's constants. That of a species is its count.
    starts: dict[str, Expr]
    marked_reversible: frozenset[str]
    # The constants that stand in its formulas as symbols and nowhere as numbers, and so can be changed in
    # place.
    free_constants: frozenset[str]

    def with_values(self, values: Mapping[str, float]) -> "Written | None":
        """The same as reading the model again with these values set. None if that is what it takes."""
        network = self.network
        ids = {typed: matches(typed, network.quantity_ids, network.display_names) for typed in values}
        if not all(len(found) == 1 and found[0] in self.free_constants for found in ids.values()):
            return None
        changed = network.with_constants({ids[typed][0]: value for typed, value in values.items()})
        return replace(self, network=changed)


def with_propensities(written: Written, reading: Reading, origin: Origin) -> Network:
    """The network under our rules on laws and fractions, with all its notes. It may be refused."""
    channels, on_laws = make_channels(written.network, _law_rules(written, reading, origin))
    channels, on_fractions = with_whole_steps(channels)
    network = replace(written.network, channels=channels)
    notes = (*origin.notes, *_notes_on_set_values(reading, network), *network.notes, *on_laws, *on_fractions)
    notes += tuple(remarks_on_counts(network))
    notes += notes_on_drifting_totals(written.network)
    network = replace(network, notes=notes, obstacles=(*network.obstacles, *obstacles_at_the_start(network)))
    return with_cell_to_cell(network, reading.cell_to_cell)


def read_as_written(model: Any, reading: Reading, origin: Origin) -> Written:
    """Reads a model, or refuses it with a GhostsensError.

    Args:
        model: The libSBML model of a document from `read_sbml`. It is not changed.
        reading: The user's say in what it means.
        origin: What else is known of it.
    """
    refuse_unsupported(model)
    per_unit = units.particles_per_unit(model, reading.system_size, reading.counts, origin.avogadro)
    elements = Elements(model, origin.backward_of)
    overrides = read_overrides(elements, reading.set, origin.former_units)
    steps = read_overrides(elements, reading.step, origin.former_units)
    values = Values(elements, per_unit, overrides, origin.as_parameters)
    # Only now is it known what else differs from run to run, or from time to time.
    if varying := [*steps, *_drawn_at_the_start(elements, values)]:
        elements = Elements(model, origin.backward_of, varying)
        values = Values(elements, per_unit, overrides, origin.as_parameters)

    reactions = ReactionReader(elements, values)
    written_channels = reactions.channels()
    starts = {name: values.start(name) for name in [*elements.with_values, *elements.variables]}
    # A ghost model is in particles, but its concentrations stay in the units of the user's own file.
    users_per_unit = {name: origin.former_units.get(name, size) for name, size in per_unit.items()}
    events = read_events(elements, values)
    parameters = [name for name, each in elements.parameters.items() if not _is_unit_factor(each)]
    network = Network(
        name=model.getName() or model.getId() or "model",
        species=tuple(elements.counted),
        variables=tuple(elements.variables),
        start=tuple(starts[name] for name in elements.position),
        channels=written_channels,
        events=(step_event(steps, elements, values), *events) if steps else events,
        rate_rules=tuple((elements.position[name], values.rate(name)) for name in elements.rate_rules),
        constants=values.constants,
        parameters=tuple(name for name in parameters if name in values.constants),
        quantities=_quantities(elements, values, users_per_unit),
        display_names=elements.display_names,
        units={name: units.unit_text(model, each.getUnits()) for name, each in elements.parameters.items()},
        time_unit=units.time_unit(model),
        particles_per_unit=users_per_unit,
        in_stoichiometry=frozenset(reactions.in_stoichiometry),
        followed=frozenset(values.followed),
    )
    network = with_draws(RatesOfChange(network, values.current).network(), values.formulas.draws)
    notes = (*_notes_on_units(elements, reading), *_notes_on_parts(elements, values, reactions.jumping))
    obstacles = _obstacles_in_stoichiometries(reactions.varying)
    if not (reading.counts or reading.system_size):
        obstacles += units.uncountable(model)
    # The value of a conversion factor decides whether it scales a rate or a step.
    has_factors = any(each.isSetConversionFactor() for each in [model, *elements.species.values()])
    free = values.constants.keys() - elements.species.keys() - reactions.in_stoichiometry
    reversible = [name for name, each in elements.reactions.items() if each.getReversible()]
    return Written(
        network=replace(network, notes=notes, obstacles=tuple(obstacles)),
        starts=starts,
        marked_reversible=frozenset(reversible),
        free_constants=frozenset(() if has_factors else free),
    )


def _drawn_at_the_start(elements: Elements, values: Values) -> list[str]:
    """The ids whose initial value is random, apart from those that a rule works out at all times."""
    uniforms = set(map(state_symbol, values.formulas.draws))
    names = [name for name in elements.with_values | elements.references if name not in elements.rules]
    return [name for name in names if uniforms and uniforms & symbols_in(values.start(name))]


def _obstacles_in_stoichiometries(varying: Collection[str]) -> list[Obstacle]:
    if not varying:
        return []
    cause = f"A stoichiometry of {each_of(sorted(varying), 'reaction')} changes during the run."
    text = f"{cause} Use one reaction for each value, or --engine lna."
    leniency = f"{cause} That keeps the means, but variances treat each particle as a firing of its own."
    return [Obstacle(text=text, if_ignored=leniency)]


def _quantities(elements: Elements, values: Values, per_unit: Mapping[str, float]) -> dict[str, Expr]:
    """What each id means in an observable, and "[id]" for the concentration of each species."""
    quantities = {name: values.quantity(name) for name in [*elements.with_values, *elements.variables]}
    for name, species in elements.species.items():
        amount = quantities[name] / per_unit[name]
        quantities[f"[{name}]"] = amount / values.current[species.getCompartment()]
    return quantities


def _is_unit_factor(parameter: Any) -> bool:
    """COPASI's export adds Avogadro's number and its kin as parameters."""
    return (
        parameter.getId() == "quantity_to_number_factor"
        or "copasi.org/constant" in parameter.getAnnotationString()
    )


def _law_rules(written: Written, reading: Reading, origin: Origin) -> LawRules:
    """What the user and the model say about the direction and the kind of each law."""
    known = dict.fromkeys(written.network.reaction_ids)
    display_names = written.network.display_names
    one_way = {resolve(typed, known, display_names, "reaction") for typed in reading.one_way}
    two_way = {resolve(typed, known, display_names, "reaction") for typed in reading.two_way}
    if both := sorted(one_way & two_way):
        raise GhostsensError(
            f"{capitalized(each_of(both))} is given to both --one-way and --two-way. Keep one of them."
        )
    return LawRules(
        laws=reading.laws or "auto",
        declared_deterministic=origin.is_deterministic and not reading.laws,
        marked_reversible=written.marked_reversible,
        one_way=one_way,
        two_way=two_way,
        backward_of=origin.backward_of,
    )


def note_on_a_set_value(typed: str, value: float) -> Note:
    return Note(Topic.SET_VALUE, f"{typed} was set to {value:g}.")


def _notes_on_set_values(reading: Reading, network: Network) -> list[Note]:
    notes = [note_on_a_set_value(typed, value) for typed, value in reading.set.items()]
    for typed in [*reading.set, *reading.step]:
        for other in others_named(typed, network.quantity_ids, network.display_names):
            text = f"{typed} was taken as an id. If you meant what has that name, type {other}."
            notes.append(Note(Topic.SET_VALUE, text, warning=True))
    for typed, value in reading.step.items():
        text = f"{typed} steps to {value:g} at time 0. A sensitivity to it is to its value before the step."
        notes.append(Note(Topic.SET_VALUE, text))
    return notes


def _notes_on_units(elements: Elements, reading: Reading) -> list[Note]:
    if reading.counts:
        text = "Amounts were read as particle counts, whatever their unit."
    elif reading.system_size is not None:
        noun = "particle" if reading.system_size == 1 else "particles"
        text = f"One unit of substance was taken as {roughly(reading.system_size, digits=6)} {noun}."
    elif not all(units.substance_unit(elements.model, species) for species in elements.species.values()):
        text = (
            "The model declares no unit of substance, so amounts were read as particle counts. "
            "If they are not, give --system-size."
        )
    else:
        return []
    return [Note(Topic.UNITS, text)]


def _notes_on_parts(elements: Elements, values: Values, jumping: Collection[str]) -> Iterator[Note]:
    """On conversion factors, constraints, rate rules and missing initial values."""
    if jumping:
        text = (
            f"The conversion factor of {each_of(sorted(jumping))} is a whole number, so it was read "
            "as the particles that one firing makes or removes, and the rates stay as they are."
        )
        yield Note(Topic.UNITS, text)
    constraints = [each.getMath() for each in elements.model.getListOfConstraints() if each.isSetMath()]
    if formulas := [libsbml.formulaToL3String(each)[:QUOTED_INPUT] for each in constraints]:
        text = (
            f"{capitalized(each_of(formulas, 'constraint'))} is not enforced: runs that break it go on, and "
            "count like any other. Observe its formula to see how often it holds."
        )
        yield Note(Topic.IGNORED, text)
    if ruled := [name for name in elements.rate_rules if name in elements.species]:
        text = f"A rate rule makes {each_of(ruled)} a continuous amount, which has no noise of its own."
        yield Note(Topic.LAWS, text)
    if unset := values.without_a_start:
        text = f"the file gives no initial value for {listed(unset)}, so 0 was taken. --set changes it."
        yield Note(Topic.START, text, warning=True)
