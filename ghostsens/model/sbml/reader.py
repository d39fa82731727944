"""An SBML document to a Network."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import libsbml

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Reading
from ghostsens.model.algebra import (
    ONE,
    TIME,
    ZERO,
    Above,
    AtLeast,
    Both,
    Either,
    Expr,
    constant_symbol,
    number,
    state_symbol,
    substitute,
    truth,
    value_of,
    varies,
)
from ghostsens.model.channels import LawRules, make_channels
from ghostsens.model.names import resolve
from ghostsens.model.network import Channel, Event, Network
from ghostsens.model.sbml import units
from ghostsens.model.sbml.from_mathml import MathReader, in_order, names_in
from ghostsens.model.validity import refuse_unsupported, remarks_on_events, remarks_on_start

# Where no unit says what an extent is, a larger conversion factor is taken for a change of units.
_LARGEST_UNDECLARED_JUMP = 10_000


@dataclass(frozen=True)
class Origin:
    """What is known of a document beyond its own text."""

    notes: tuple[Note, ...] = ()  # on how it was got from the user's file
    # From a ghost model's layout: reactions that are the backward half of another, and the particles
    # per unit of substance that its species had before they became counts.
    backward_of: Mapping[str, str] = field(default_factory=dict)
    former_units: Mapping[str, float] = field(default_factory=dict)


def read_network(model: Any, reading: Reading, origin: Origin) -> tuple[Network, dict[str, Expr]]:
    """The network, and the initial value of each id in its constants (of a species: its count)."""
    refuse_unsupported(model)
    return _Reader(model, reading, origin).read()


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return list(law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters())


def active_events(model: Any) -> list[Any]:
    events = model.getListOfEvents()
    return [
        e for e in events if e.getNumEventAssignments() and e.isSetTrigger() and e.getTrigger().isSetMath()
    ]


class _Reader:
    def __init__(self, model: Any, reading: Reading, origin: Origin) -> None:
        self.model, self.reading, self.origin = model, reading, origin
        self.math = MathReader(model)
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.compartments = {c.getId(): c for c in model.getListOfCompartments()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        self.parameters = {p.getId(): p for p in model.getListOfParameters()}
        references = [
            s for r in self.reactions.values() for s in [*r.getListOfReactants(), *r.getListOfProducts()]
        ]
        self.references = {s.getId(): s for s in references if s.isSetId() and model.getLevel() > 2}
        for name, reaction in self.reactions.items():
            self.parameters |= {f"{name}.{p.getId()}": p for p in _local_parameters(reaction)}
        self.rules = {r.getVariable(): r.getMath() for r in model.getListOfRules() if r.isSetMath()}
        self.initial_assignments = {
            a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments() if a.isSetMath()
        }
        self.elements = {**self.compartments, **self.species, **self.parameters}
        self.display_names = {
            name: element.getName()
            for name, element in {**self.elements, **self.reactions}.items()
            if element.isSetName()
        }
        self.per_unit = units.particles_per_unit(model, reading.system_size, reading.counts)

        reacting = {reference.getSpecies() for reference in references}
        self.counted = [
            name
            for name, s in self.species.items()
            if name in reacting and not (s.getBoundaryCondition() or s.getConstant() or name in self.rules)
        ]
        targets = {a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()}
        self.variables = [n for n in self.elements if n in targets and n not in self.counted]
        self.position = {name: index for index, name in enumerate(self.counted + self.variables)}

        self.constants: dict[str, float] = {}
        self.in_stoichiometry: set[str] = set()
        self.jumping: set[str] = set()  # species whose conversion factor scales their steps
        self.notes = list(origin.notes)
        self.overrides = self._overrides()
        # What each id means in a formula: at time 0 in constants, and later in the state too.
        self.initial: dict[str, Expr] = {}
        self.current: dict[str, Expr] = {}

    def _owner(self, reaction: str) -> str:
        return self.origin.backward_of.get(reaction, reaction)

    def _scoped(self, reaction: str, symbol: str) -> str:
        local = f"{self._owner(reaction)}.{symbol}"
        return local if local in self.parameters else symbol

    def read(self) -> tuple[Network, dict[str, Expr]]:
        self._resolve_ids()
        reactions = tuple(map(self._as_written, self.reactions))
        starts = {name: self._in_particles(name, self.initial) for name in self.elements}
        quantities = {name: self._in_particles(name, self.current) for name in self.elements}
        per_unit = {name: self.origin.former_units.get(name, size) for name, size in self.per_unit.items()}
        for name, species in self.species.items():
            quantities[f"[{name}]"] = (
                quantities[name] / per_unit[name] / self.current[species.getCompartment()]
            )
        network = Network(
            name=self.model.getName() or self.model.getId() or "model",
            species=tuple(self.counted),
            variables=tuple(self.variables),
            start=tuple(starts[name] for name in self.position),
            channels=reactions,
            events=tuple(self._event(event, index) for index, event in enumerate(active_events(self.model))),
            constants=self.constants,
            parameters=tuple(
                n for n, p in self.parameters.items() if n in self.constants and not _is_unit_factor(p)
            ),
            quantities=quantities,
            display_names=self.display_names,
            units={name: units.unit_text(self.model, p.getUnits()) for name, p in self.parameters.items()},
            time_unit=units.time_unit(self.model),
            particles_per_unit=per_unit,
            in_stoichiometry=frozenset(self.in_stoichiometry),
        )
        channels, on_laws = make_channels(network, self._law_rules())
        network = replace(network, channels=channels)
        notes = [*self._remarks(), *on_laws, *remarks_on_start(network), *remarks_on_events(network)]
        return replace(network, notes=tuple(notes)), starts

    def _law_rules(self) -> LawRules:
        reading = self.reading
        one_way, two_way = (
            {resolve(typed, self.reactions, self.display_names, "reaction") for typed in names}
            for names in (reading.one_way, reading.two_way)
        )
        if both := sorted(one_way & two_way):
            raise GhostsensError(
                f"{listed(both)} is given to both --one-way and --two-way. Keep one of them."
            )
        marked = {name for name, reaction in self.reactions.items() if reaction.getReversible()}
        return LawRules(reading.laws or "auto", marked, one_way, two_way, self.origin.backward_of)

    def _overrides(self) -> dict[str, tuple[float, bool]]:
        """id: (value, whether it was given as a concentration)."""
        overrides = {}
        for typed, value in self.reading.set.items():
            bracketed = typed.startswith("[") and typed.endswith("]")
            known = self.species if bracketed else self.elements
            name = resolve(typed[1:-1] if bracketed else typed, known, self.display_names, "value to set")
            if name in self.rules:
                raise GhostsensError(
                    f"'{name}' cannot be set: an assignment rule works it out from "
                    f"{listed(sorted(names_in(self.rules[name]))) or 'numbers'}. Set those instead."
                )
            former = self.origin.former_units.get(name, 1.0) if bracketed else 1.0
            overrides[name] = (value * former, bracketed)
            self.initial_assignments.pop(name, None)
            self.notes.append(Note(Topic.SET_VALUE, f"{typed} was set to {value:g}.", subject=typed))
        return overrides

    def _resolve_ids(self) -> None:
        formulas = {**self.initial_assignments, **self.rules}
        needs: dict[str, set[str]] = {name: set() for name in [*self.elements, *self.references]}
        needs |= {name: names_in(formula) for name, formula in formulas.items()}
        for name, species in self.species.items():
            if name not in formulas:
                needs[name].add(species.getCompartment())
        for name, reaction in self.reactions.items():
            needs[name] = {self._scoped(name, n) for n in names_in(reaction.getKineticLaw().getMath())}
        for name in in_order(needs, "values of"):
            self.initial[name] = substitute(self._initial_value(name), {TIME: ZERO})
        needs = {n: needs[n] if n in self.rules or n in self.reactions else set() for n in needs}
        for name, species in self.species.items():
            if name not in self.rules and not species.getHasOnlySubstanceUnits():
                needs[name].add(species.getCompartment())
        for name in in_order(needs, "values of"):
            self.current[name] = self._current_value(name)

    def _formula(self, name: str, values: dict[str, Expr]) -> Expr:
        if name in self.rules:
            return self.math.read(self.rules[name], values.get, f"the rule for '{name}'")
        return self.math.read(
            self.reactions[name].getKineticLaw().getMath(),
            lambda symbol: values.get(self._scoped(name, symbol)),
            f"the rate law of reaction '{name}'",
        )

    def _initial_value(self, name: str) -> Expr:
        if name in self.rules or name in self.reactions:
            return self._formula(name, self.initial)
        if name in self.initial_assignments:
            where = f"the initial assignment to '{name}'"
            return self.math.read(self.initial_assignments[name], self.initial.get, where)
        if name in self.references:
            return number(self.references[name].getStoichiometry())
        if name in self.species:
            return self._initial_species(name)
        if name in self.overrides:
            value = self.overrides[name][0]
        elif name in self.compartments:
            value = self.compartments[name].getSize() if self.compartments[name].isSetSize() else 1.0
        else:
            value = self.parameters[name].getValue() if self.parameters[name].isSetValue() else math.nan
        self.constants[name] = value
        return constant_symbol(name)

    def _initial_species(self, name: str) -> Expr:
        species = self.species[name]
        if name in self.overrides:
            value, concentration = self.overrides[name]
            value = value if concentration else value / self.per_unit[name]
        elif concentration := species.isSetInitialConcentration():
            value = species.getInitialConcentration()
        else:
            value = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
        if name in self.position:
            declared = number(value)
        else:
            self.constants[name], declared = value, constant_symbol(name)
        size = self.initial[species.getCompartment()]
        return declared * (size if concentration else ONE) / self._volume(name, self.initial)

    def _current_value(self, name: str) -> Expr:
        if name in self.rules or name in self.reactions:
            return self._formula(name, self.current)
        if name not in self.species:
            return state_symbol(name) if name in self.position else self.initial[name]
        count = state_symbol(name) if name in self.position else self._in_particles(name, self.initial)
        return count / number(self.per_unit[name]) / self._volume(name, self.current)

    def _volume(self, name: str, values: dict[str, Expr]) -> Expr:
        """What the amount of a species is divided by where its id stands in a formula."""
        species = self.species[name]
        compartment = self.compartments[species.getCompartment()]
        amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        return ONE if amount else values[compartment.getId()]

    def _in_particles(self, name: str, values: dict[str, Expr]) -> Expr:
        if name not in self.species:
            return values[name]
        if values is self.current and name in self.position:
            return state_symbol(name)
        return values[name] * self._volume(name, values) * number(self.per_unit[name])

    def _side(self, references: Any, reaction: str) -> dict[str, float]:
        side: dict[str, float] = {}
        for reference in references:
            if reference.isSetStoichiometryMath():
                formula = reference.getStoichiometryMath().getMath()
                expr = self.math.read(formula, self.current.get, f"a stoichiometry of reaction '{reaction}'")
            elif reference.isSetId() and reference.getId() in self.references:
                expr = self.current[reference.getId()]
            else:
                given = reference.getStoichiometry()
                expr = ONE if math.isnan(given) else number(given / reference.getDenominator())
            side[reference.getSpecies()] = side.get(reference.getSpecies(), 0) + self._fixed(expr, reaction)
        return side

    def _fixed(self, expr: Expr, reaction: str) -> float:
        if varies(expr):
            raise GhostsensError(
                f"A stoichiometry of reaction '{reaction}' changes during the run. Use one reaction for "
                "each value."
            )
        self.in_stoichiometry |= {symbol.name for symbol in expr.free_symbols}
        return value_of(expr, self.constants)

    def _conversion_factor(self, name: str) -> Expr:
        factor = self.species[name].getConversionFactor() or self.model.getConversionFactor()
        if factor and factor not in self.current:
            raise GhostsensError(f"The conversion factor '{factor}' is not defined. Define or remove it.")
        return self.current[factor] if factor else ONE

    def _is_jump(self, name: str, factor: Expr) -> bool:
        """Whether a conversion factor says how many particles one firing makes. That takes a whole number,
        and an extent that counts firings."""
        size = math.nan if varies(factor) else value_of(factor, self.constants)
        if not (size > 1 and size.is_integer() and units.in_items(self.model, self.species[name])):
            return False
        return units.extent_in_items(self.model) and (
            self.model.isSetExtentUnits() or size <= _LARGEST_UNDECLARED_JUMP
        )

    def _as_written(self, name: str) -> Channel:
        """The reaction as one channel in particles, whose law may have either sign."""
        reaction = self.reactions[name]
        sides = [self._side(s, name) for s in (reaction.getListOfReactants(), reaction.getListOfProducts())]
        involved = list(sides[0] | sides[1])
        scales = {}  # particles of a species for one unit of the law's extent
        for species in [s for s in involved if s in self.counted]:
            factor = self._conversion_factor(species)
            if self._is_jump(species, factor):
                jump, factor = self._fixed(factor, name), ONE
                self.jumping.add(species)
                for side in [side for side in sides if species in side]:
                    side[species] *= jump
            scales[species] = number(self.per_unit[species]) * factor
        if len(set(scales.values())) > 1:  # mixed units: one firing is one particle of the coarsest
            sizes = {s: self._fixed(scale, name) for s, scale in scales.items()}
            scale = number(min(sizes.values()))
            for side in sides:
                side |= {s: side[s] * sizes[s] / float(scale or 1) for s in side if s in sizes}
        else:
            scale = next(iter(scales.values()), number(self.per_unit[involved[0]]) if involved else ONE)
        reactants, products = (self._whole(side, name) for side in sides)
        steps = {s: products.get(s, 0) - reactants.get(s, 0) for s in scales}
        law = self.current[name] * scale
        return Channel(
            reaction=name,
            reactants=tuple(reactants.items()),
            products=tuple(products.items()),
            change=tuple(sorted((self.position[s], step) for s, step in steps.items() if step)),
            propensity=law,
            law=law,
        )

    def _whole(self, side: Mapping[str, float], reaction: str) -> dict[str, int]:
        for name, amount in side.items():
            if name in self.counted and not (0 <= amount < 2**53 and abs(amount - round(amount)) < 1e-9):
                raise GhostsensError(
                    f"Reaction '{reaction}' has the stoichiometry {amount:g} for '{name}', but particles "
                    "come whole. Multiply its stoichiometries up to whole numbers and divide its rate to "
                    "match."
                )
        return {name: round(amount) for name, amount in side.items() if 0.5 < amount < 2**53}

    def _event(self, event: Any, index: int) -> Event:
        name = event.getId() or f"event {index + 1}"

        def read(element: Any, part: str) -> Expr:
            return self.math.read(element.getMath(), self.current.get, f"the {part} of event '{name}'")

        assignments, volumes = [], []
        for assignment in filter(lambda a: a.isSetMath(), event.getListOfEventAssignments()):
            target, value = assignment.getVariable(), read(assignment, "assignment")
            if target not in self.position or target in self.rules:
                raise GhostsensError(
                    f"Event '{name}' sets '{target}', which is no free species, parameter or compartment. "
                    "Remove that assignment."
                )
            volumes.append(self._volume(target, self.current) if target in self.species else ONE)
            if target in self.species:
                value *= volumes[-1] * number(self.per_unit[target])
            assignments.append((self.position[target], value))
        resized = any(map(varies, volumes)) and any(
            state_symbol(assignment.getVariable()) in volume.free_symbols
            for i, other in enumerate(active_events(self.model))
            if i != index
            for assignment in other.getListOfEventAssignments()
            for volume in volumes
        )
        trigger = event.getTrigger()
        result = Event(
            name,
            truth(read(trigger, "trigger")),
            tuple(assignments),
            starts_true=trigger.getInitialValue(),
            priority=_optional(event.getPriority(), lambda element: read(element, "priority")),
            persistent=trigger.getPersistent(),
            uses_trigger_values=event.getUseValuesFromTriggerTime(),
            ranked=event.isSetPriority() and event.getPriority().isSetMath(),
            volumes=tuple(volumes) if resized else (),
        )
        delay = _optional(event.getDelay(), lambda element: read(element, "delay"))
        return result if delay == ZERO else _postponed(result, delay)

    def _remarks(self) -> list[Note]:
        notes = self.notes
        if self.reading.counts:
            notes.append(Note(Topic.UNITS, "Amounts were read as particle counts, whatever their unit."))
        elif self.reading.system_size is not None:
            notes.append(
                Note(
                    Topic.UNITS, f"One unit of substance was taken as {self.reading.system_size:g} particles."
                )
            )
        elif not all(units.substance_unit(self.model, species) for species in self.species.values()):
            notes.append(
                Note(
                    Topic.UNITS,
                    "The model declares no unit of substance, so amounts were read as particle counts. "
                    "If they are not, give --system-size.",
                )
            )
        if self.jumping:
            notes.append(
                Note(
                    Topic.UNITS,
                    f"The conversion factor of {listed(sorted(self.jumping))} is a whole number, so it was read "
                    "as the particles that one firing makes or removes, and the rates stay as they are.",
                )
            )
        constraints = [c.getMath() for c in self.model.getListOfConstraints() if c.isSetMath()]
        if constraints:
            formulas = listed(libsbml.formulaToL3String(constraint)[:80] for constraint in constraints)
            notes.append(
                Note(
                    Topic.IGNORED,
                    f"The constraint {formulas} is not enforced: runs that break it go on, and count like any "
                    "other. Observe its formula to see how often it holds.",
                )
            )
        return notes


def _is_unit_factor(parameter: Any) -> bool:
    """COPASI's export adds Avogadro's number and its kin as parameters."""
    return (
        parameter.getId() == "quantity_to_number_factor"
        or "copasi.org/constant" in parameter.getAnnotationString()
    )


def _optional(element: Any, read: Callable[[Any], Expr]) -> Expr:
    return read(element) if element is not None and element.isSetMath() else ZERO


def _postponed(event: Event, delay: Expr) -> Event:
    """A fixed delay after a fixed time is just a later time."""
    remembers = event.uses_trigger_values and any(varies(value) for _, value in event.assignments)
    if varies(delay) or varies(substitute(event.trigger, {TIME: ZERO})) or remembers or not event.persistent:
        raise GhostsensError(
            f"Event '{event.id}' has a delay that the simulation would have to remember. "
            "Remove the delay, or model the wait with intermediate species."
        )
    later = substitute(event.trigger, {TIME: TIME - delay})
    trigger = Either(Above(delay, TIME), later) if event.starts_true else Both(AtLeast(TIME, delay), later)
    return replace(event, trigger=trigger)
