"""The parts of an SBML model by their ids, and which of them make up the state."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any


class Elements:
    """An index of a libSBML model. Its document must outlive it.

    Attributes:
        compartments, species, reactions: libSBML's objects, by id.
        parameters: Likewise. The id of a local one is `reaction.parameter`.
        with_values: The compartments, species and parameters together.
        references: The species references whose id stands for their stoichiometry in formulas.
        rules, rate_rules, initial_assignments: Their formulas, by the id that they set.
        display_names: The name of each id that has one.
        counted: The species whose counts reactions change.
        variables: The other ids that events or rate rules set, or that are named as varying.
        position: The index in the state, which is `counted` and then `variables`.
    """

    def __init__(self, model: Any, backward_of: Mapping[str, str], varying: Collection[str] = ()) -> None:
        """`backward_of` gives, for each backward half of a reaction, the reaction that it was split from."""
        self.model = model
        self._backward_of = backward_of

        self.compartments = _by_id(model.getListOfCompartments())
        self.species = _by_id(model.getListOfSpecies())
        self.reactions = _by_id(model.getListOfReactions())
        self.parameters = _by_id(model.getListOfParameters())
        for name, reaction in self.reactions.items():
            for parameter in _local_parameters(reaction):
                self.parameters[f"{name}.{parameter.getId()}"] = parameter
        self.with_values = self.compartments | self.species | self.parameters

        references = [each for reaction in self.reactions.values() for each in species_references(reaction)]
        self.references: dict[str, Any] = {}
        if model.getLevel() > 2:
            self.references = _by_id(reference for reference in references if reference.isSetId())

        rules = list(filter(has_math, model.getListOfRules()))
        self.rules = {rule.getVariable(): rule.getMath() for rule in rules if not rule.isRate()}
        self.rate_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        assignments = filter(has_math, model.getListOfInitialAssignments())
        self.initial_assignments = {each.getSymbol(): each.getMath() for each in assignments}
        named = self.with_values | self.reactions
        self.display_names = {name: part.getName() for name, part in named.items() if part.isSetName()}

        reacting = {reference.getSpecies() for reference in references}
        self.counted = [name for name in self.species if name in reacting and self._is_free(name)]
        targets = {*event_targets(model.getListOfEvents()), *self.rate_rules, *varying}
        targets.difference_update(self.counted)
        self.variables = [name for name in self.with_values | self.references if name in targets]
        self.position = {name: index for index, name in enumerate(self.counted + self.variables)}

    def id_in_law(self, reaction: str, symbol: str) -> str:
        """The id that a name means in the law of a reaction, where a local parameter hides a global id.

        A backward half shares the local parameters of the reaction that it was split from.
        """
        owner = self._backward_of.get(reaction, reaction)
        local = f"{owner}.{symbol}"
        return local if local in self.parameters else symbol

    def _is_free(self, name: str) -> bool:
        """Whether reactions may change a species."""
        species = self.species[name]
        has_a_rule = name in self.rules or name in self.rate_rules
        return not (species.getBoundaryCondition() or species.getConstant() or has_a_rule)


def _by_id(parts: Iterable[Any]) -> dict[str, Any]:
    return {part.getId(): part for part in parts}


def has_math(part: Any) -> bool:
    """Whether a part of a model, which may be None or of any kind, has a formula."""
    return hasattr(part, "isSetMath") and part.isSetMath()


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return list(law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters())


def event_targets(events: Iterable[Any]) -> set[str]:
    """The ids that some of libSBML's events set."""
    return {each.getVariable() for event in events for each in event.getListOfEventAssignments()}


def species_references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
