"""What each id of an SBML model stands for in a formula, at time 0 and during a run.

In a formula, the id of a species means its amount or its concentration, in the model's own units. The
state holds counts of particles, so each species is converted on the way in and on the way out.
"""

import math
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.influence import reachable
from ghostsens.model.laws.kinetics import written_sign
from ghostsens.model.names import resolve
from ghostsens.model.parameters import initial_count_of
from ghostsens.model.sbml.elements import Elements
from ghostsens.model.sbml.from_mathml import RATE_OF, Lookup, MathReader, in_order, names_in
from ghostsens.model.sbml.rates import first_rate_symbol, rate_symbol


@dataclass(frozen=True, kw_only=True)
class Override:
    """A value that the user gave in place of the declared one, and of any initial assignment."""

    value: float
    is_concentration: bool  # otherwise the value of a species is a count


def read_overrides(
    elements: Elements, given: Mapping[str, float], former_units: Mapping[str, float]
) -> dict[str, Override]:
    """The user's values, by id.

    Args:
        given: The values by name as typed, where "[X]" is the concentration of X.
        former_units: For a ghost model, the particles per unit of substance in the user's own file, in
            whose units a concentration is still given.
    """
    overrides = {}
    for typed, value in given.items():
        is_concentration = typed.startswith("[") and typed.endswith("]")
        bare, ids = (typed[1:-1], elements.species) if is_concentration else (typed, elements.with_values)
        name = resolve(bare, ids, elements.display_names, "value to set")
        scale = former_units.get(name, 1.0) if is_concentration else 1.0
        if name in elements.rules:
            raise GhostsensError(
                f"'{name}' cannot be set: an assignment rule works it out from "
                f"{listed(sorted(names_in(elements.rules[name]))) or 'numbers'}. Set those instead."
            )
        overrides[name] = Override(value=value * scale, is_concentration=is_concentration)
    return overrides


class Values:
    """The expression for every id, with rules and initial assignments written out.

    Attributes:
        formulas: The reader of its formulas, which knows the random draws among them.
        per_unit: For each species, the particles in one unit of its substance.
        without_a_start: The reacting species that have no initial value, and so start at 0.
        followed: The species in the state that an initial assignment is worked out from, and the reactions
            whose rate is in any formula that has been read.
        constants: The value of each id that is declared as a number, but for species in the state.
        current: What each id means in a formula during a run, in constants, the state and time. The id of a
            reaction means its law.
    """

    def __init__(
        self,
        elements: Elements,
        per_unit: Mapping[str, float],
        overrides: Mapping[str, Override],
        as_parameters: Mapping[str, float],
    ) -> None:
        """Each id in `as_parameters` gets a constant of that value: an initial count or a rate's factor."""
        self._factors = as_parameters.keys() & elements.reactions.keys()
        self.followed: set[str] = set()
        self._elements = elements
        self.formulas = MathReader(elements.model)
        self._overrides = overrides
        self._initial_assignments = {
            name: formula for name, formula in elements.initial_assignments.items() if name not in overrides
        }
        self.per_unit = per_unit
        self.without_a_start: list[str] = []
        self.constants: dict[str, float] = {}

        initial_needs = self._initial_needs()
        self._initial: dict[str, Expr] = {}  # what each id means in a formula at time 0, in constants
        for name in in_order(initial_needs, "values of"):
            self._initial[name] = al.substitute(self._initial_value(name), {TIME: ZERO})
            if name in as_parameters and name in elements.species:
                self._initial[name] += self._change_of_a_count(name, as_parameters[name])
        used = set[str]().union(*(initial_needs[name] for name in self._initial_assignments))
        needed = reachable(used, lambda name: initial_needs.get(name, set()))
        self.followed |= elements.species.keys() & elements.position.keys() & set(needed)

        self.current: dict[str, Expr] = {}
        for name in in_order(self._current_needs(initial_needs), "values of"):
            self.current[name] = self._current_value(name)

    def read(self, formula: Any, where: str, may_draw: bool = False) -> Expr:
        """What a formula means during a run. `where` says in a message whose formula it is."""
        return self.formulas.read(formula, self._lookup(self.current), where, may_draw)

    def law_in_species(self, reaction: str) -> tuple[Expr, dict[Expr, Expr]]:
        """A law with a symbol for each species that a rule makes of a difference, and their meanings."""
        elements = self._elements
        names = names_in(elements.reactions[reaction].getKineticLaw().getMath())
        ruled = [name for name in sorted(names) if name in elements.rules and name in elements.species]
        differences = [name for name in ruled if written_sign(self.current[name], self.constants) == 0]
        if not differences:
            return self.current[reaction], {}
        symbols = {name: al.state_symbol(name) for name in differences}
        meanings = {symbol: self.current[name] for name, symbol in symbols.items()}
        return self._read_formula(reaction, ChainMap(symbols, self.current)), meanings

    def rate(self, name: str) -> Expr:
        """The derivative by time of an id that has a rate rule. That of a species is in particles."""
        rate = self.read(self._elements.rate_rules[name], f"the rate rule for '{name}'")
        if name not in self._elements.species:
            return rate
        volume = self.volume(name)
        growth = rate_symbol(self._elements.species[name].getCompartment()) if al.varies(volume) else ZERO
        return al.number(self.per_unit[name]) * (volume * rate + self.current[name] * growth)

    def start(self, name: str) -> Expr:
        """The value of an id at time 0, in constants. That of a species is its count."""
        return self._in_particles(name, self._initial)

    def quantity(self, name: str) -> Expr:
        """The value of an id during a run. That of a species is its count."""
        if name in self._elements.species and name in self._elements.position:
            return al.state_symbol(name)
        return self._in_particles(name, self.current)

    def volume(self, species: str) -> Expr:
        """What the amount of a species is divided by where its id stands in a formula, during a run."""
        return self._volume(species, self.current)

    def _initial_needs(self) -> dict[str, set[str]]:
        """For each id, the ids from which its value at time 0 is worked out."""
        elements = self._elements
        needs: dict[str, set[str]] = {name: set() for name in [*elements.with_values, *elements.references]}
        formulas = self._initial_assignments | elements.rules
        for name, formula in formulas.items():
            needs[name] = names_in(formula, self.formulas.rate_functions)
        for name, species in elements.species.items():
            if name not in formulas:
                needs[name].add(species.getCompartment())
        for name, reaction in elements.reactions.items():
            symbols = names_in(reaction.getKineticLaw().getMath(), self.formulas.rate_functions)
            needs[name] = {elements.id_in_law(name, symbol) for symbol in symbols}
        return needs

    def _change_of_a_count(self, species: str, count: float) -> Expr:
        """In the units of a formula. It is 0 while the new constant keeps its value."""
        particles = self._new_constant(initial_count_of(species), count) - al.number(count)
        return particles / al.number(self.per_unit[species]) / self._volume(species, self._initial)

    def _current_needs(self, initial_needs: Mapping[str, set[str]]) -> dict[str, set[str]]:
        """For each id, the ids from which its value during a run is worked out."""
        needs = {name: used if self._has_formula(name) else set() for name, used in initial_needs.items()}
        for name, species in self._elements.species.items():
            if name not in self._elements.rules and not species.getHasOnlySubstanceUnits():
                needs[name].add(species.getCompartment())
        return needs

    def _lookup(self, values: Mapping[str, Expr], reaction: str = "") -> Lookup:
        """What a name means in a formula, or in the law of a reaction. It may be the rate of an id."""
        elements = self._elements

        def meaning(symbol: str) -> Expr | None:
            name = elements.id_in_law(reaction, symbol.removeprefix(RATE_OF))
            if not symbol.startswith(RATE_OF):
                if name in elements.reactions:
                    self.followed.add(name)
                return values.get(name)
            self.followed.update(elements.reactions)
            if name not in elements.with_values and name not in elements.references:
                return None
            return first_rate_symbol(name) if values is self._initial else rate_symbol(name)

        return meaning

    def _has_formula(self, name: str) -> bool:
        """Whether a rule or a rate law gives the value of an id at all times."""
        return name in self._elements.rules or name in self._elements.reactions

    def _read_formula(self, name: str, values: Mapping[str, Expr]) -> Expr:
        """The rule or the rate law of an id, with these values for the ids in it."""
        elements = self._elements
        if name in elements.rules:
            return self.formulas.read(elements.rules[name], self._lookup(values), f"the rule for '{name}'")
        factor = self._new_constant(name, 1.0) if name in self._factors else ONE
        law = elements.reactions[name].getKineticLaw().getMath()
        where = f"the rate law of reaction '{name}'"
        return factor * self.formulas.read(law, self._lookup(values, reaction=name), where)

    def _initial_value(self, name: str) -> Expr:
        elements = self._elements
        if self._has_formula(name):
            return self._read_formula(name, self._initial)
        if name in self._initial_assignments:
            where = f"the initial assignment to '{name}'"
            formula = self._initial_assignments[name]
            return self.formulas.read(formula, self._lookup(self._initial), where, may_draw=True)
        if name in elements.references:
            return al.number(elements.references[name].getStoichiometry())
        if name in elements.species:
            return self._initial_species(name)
        return self._new_constant(name, self._declared_number(name))

    def _declared_number(self, name: str) -> float:
        """The size of a compartment, or the value of a parameter."""
        if name in self._overrides:
            return self._overrides[name].value
        if name in self._elements.compartments:
            compartment = self._elements.compartments[name]
            return compartment.getSize() if compartment.isSetSize() else 1.0
        parameter = self._elements.parameters[name]
        return parameter.getValue() if parameter.isSetValue() else math.nan

    def _initial_species(self, name: str) -> Expr:
        species = self._elements.species[name]
        if name in self._overrides:
            override = self._overrides[name]
            is_concentration = override.is_concentration
            value = override.value if is_concentration else override.value / self.per_unit[name]
        elif species.isSetInitialConcentration():
            is_concentration = True
            value = species.getInitialConcentration()
        else:
            is_concentration = False
            value = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
            if not species.isSetInitialAmount() and name in self._elements.counted:
                self.without_a_start.append(name)
                value = 0.0

        # A fixed species is a constant, so that there can be a sensitivity to it.
        declared = al.number(value) if name in self._elements.position else self._new_constant(name, value)
        size = self._initial[species.getCompartment()]
        amount = declared * size if is_concentration else declared
        return amount / self._volume(name, self._initial)

    def _new_constant(self, name: str, value: float) -> Expr:
        self.constants[name] = value
        return al.constant_symbol(name)

    def _current_value(self, name: str) -> Expr:
        if self._has_formula(name):
            return self._read_formula(name, self.current)
        value = al.state_symbol(name) if name in self._elements.position else self.start(name)
        if name in self._elements.species:
            return value / al.number(self.per_unit[name]) / self.volume(name)
        return value

    def _volume(self, name: str, values: Mapping[str, Expr]) -> Expr:
        species = self._elements.species[name]
        compartment = self._elements.compartments[species.getCompartment()]
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        return ONE if is_amount else values[compartment.getId()]

    def _in_particles(self, name: str, values: Mapping[str, Expr]) -> Expr:
        if name not in self._elements.species:
            return values[name]
        return values[name] * self._volume(name, values) * al.number(self.per_unit[name])
