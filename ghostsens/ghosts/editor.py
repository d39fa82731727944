"""Adds elements to a libSBML model, and writes a Network's expressions into it as formulas."""

from collections.abc import Mapping
from typing import Any

import libsbml

from ghostsens.ghosts.to_mathml import TIME_MATHML, MathWriter
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, Expr
from ghostsens.model.network import Network
from ghostsens.model.sbml.elements import species_references


class Editor:
    """Changes the model from which a network was read. Formulas take the id of a species for its count.

    Attributes:
        model, network, starts: As given.
        promoted: For each local parameter in a law that was set, as `reaction.local`, its global twin.
    """

    def __init__(self, model: Any, network: Network, starts: Mapping[str, Expr]) -> None:
        """`starts` are those of the `Written` that the network was made from."""
        self.model = model
        self.network = network
        self.starts = starts
        self.promoted: dict[str, str] = {}
        self._math = MathWriter(network, _symbol_mathml)

        elements = [model, *model.getListOfAllElements()]
        self._taken = {name.lower() for element in elements for name in (element.getId(), element.getName())}

        # In the network, a fixed species is a constant in the file's own unit. Here its id means its count.
        self._fixed_species = {}
        for name in network.particles_per_unit:
            if name in network.constants:
                particles = al.substitute(starts[name], {al.constant_symbol(name): ONE})
                self._fixed_species[al.constant_symbol(name)] = al.state_symbol(name) / particles

        # After time 0, the id of a variable no longer means its initial value, so that has to be a number.
        self._initial_values = {
            al.constant_symbol(name): al.number(network.constants[name])
            for name in network.variables
            if name in network.constants
        }

    def fresh_id(self, wanted: str) -> str:
        """Reserves an id, with underscores added until it is like no other id or name, in either case."""
        name = wanted
        while name.lower() in self._taken:
            name += "_"
        self._taken.add(name.lower())
        return name

    def set_initial_formula(self, element: Any, expr: Expr) -> None:
        """Sets a formula that is worked out at time 0."""
        _set_math(element, self._math.value(al.substitute(expr, self._fixed_species)))

    def set_formula(self, element: Any, expr: Expr) -> None:
        """Sets a formula that is worked out during a run."""
        _set_math(element, self._math.value(self._during_run(expr)))

    def set_trigger(self, trigger: Any, condition: Expr) -> None:
        _set_math(trigger, self._math.condition(self._during_run(condition)))

    def set_law(self, reaction: Any, propensity: Expr) -> None:
        """Sets the law of a reaction in global ids alone, and declares the modifiers that it needs."""
        propensity = self._during_run(propensity)
        local = sorted((symbol for symbol in al.symbols_in(propensity) if "." in symbol.name), key=str)
        twins = {symbol: self._global_twin(symbol.name) for symbol in local}
        propensity = al.substitute(propensity, twins)
        law = reaction.getKineticLaw()
        _set_math(law, self._math.value(propensity))
        law.unsetSubstanceUnits()

        references = [*species_references(reaction), *reaction.getListOfModifiers()]
        mentioned = {reference.getSpecies() for reference in references}
        for name in sorted(map(_id_of, al.symbols_in(propensity))):
            # A local parameter must not hide a global one that a rule has brought into the law.
            if law.getLevel() > 2:
                law.removeLocalParameter(name)
            else:
                law.removeParameter(name)
            if self.model.getSpecies(name) is not None and name not in mentioned:
                reaction.createModifier().setSpecies(name)

    def add_compartment(self, wanted: str) -> str:
        """Adds a compartment of size 1, and returns its id."""
        compartment = self.model.createCompartment()
        compartment.initDefaults()
        compartment.setId(self.fresh_id(wanted))
        compartment.setSize(1)
        compartment.unsetUnits()
        return str(compartment.getId())

    def add_reaction(self, wanted: str) -> Any:
        """Adds an irreversible reaction with no species and an empty law, and returns it."""
        reaction = self.model.createReaction()
        reaction.setId(self.fresh_id(wanted))
        reaction.setReversible(False)
        reaction.setFast(False)
        reaction.createKineticLaw()
        return reaction

    def add_counter(self, reaction: Any, wanted: str, compartment: str) -> str:
        """Adds a species that counts the firings of a reaction, as its product, and returns its id."""
        species = self.model.createSpecies()
        species.setId(self.fresh_id(wanted))
        species.setCompartment(compartment)
        species.setInitialAmount(0)
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
        set_reference(reaction.createProduct(), species.getId(), 1)
        return str(species.getId())

    def _during_run(self, expr: Expr) -> Expr:
        in_counts = al.substitute(expr, self._fixed_species)
        return al.substitute(in_counts, self._initial_values)

    def _global_twin(self, local: str) -> Expr:
        """A global twin of a local parameter: a shadow has to share it, and COPASI may rename a local one."""
        if local not in self.promoted:
            parameter = self.model.createParameter()
            parameter.setId(self.fresh_id(local.replace(".", "_")))
            parameter.setValue(self.network.constants[local])
            parameter.setConstant(True)
            self.promoted[local] = parameter.getId()
        return al.constant_symbol(self.promoted[local])


def set_reference(reference: Any, species: str, stoichiometry: float) -> None:
    """Fills in a reactant or a product."""
    reference.setSpecies(species)
    reference.setStoichiometry(stoichiometry)
    reference.setDenominator(1)
    reference.setConstant(True)


def _set_math(element: Any, mathml: str) -> None:
    element.setMath(libsbml.readMathMLFromString(mathml))


def _symbol_mathml(symbol: Expr) -> str:
    return TIME_MATHML if symbol == TIME else f"<ci>{_id_of(symbol)}</ci>"


def _id_of(symbol: Expr) -> str:
    """The SBML id of a constant, or of a state, whose symbol starts with '#'."""
    return str(symbol.name.lstrip("#"))
