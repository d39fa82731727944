"""The reactions of an SBML model as channels in particles. See "Particles" in docs/models.md."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import ONE, Expr, derivative, number, symbols_in, value_of, varies
from ghostsens.model.network import Channel
from ghostsens.model.sbml import units
from ghostsens.model.sbml.elements import Elements
from ghostsens.model.sbml.values import Values

# Where no unit says what an extent is, a larger conversion factor is taken for a change of units.
_LARGEST_UNDECLARED_JUMP = 10_000
_LARGEST_COUNT = 2**53  # past this, a float does not hold every whole number
_WHOLE_TOLERANCE = 1e-9  # for the rounding in a stoichiometry that was worked out

Side = dict[str, float]  # the reactants or the products: the stoichiometry of each species


class ReactionReader:
    """Reads the reactions of one model.

    Attributes:
        in_stoichiometry: The constants from which the stoichiometries read so far were worked out.
        jumping: The species whose conversion factor scales their steps, and not the rates.
    """

    def __init__(self, elements: Elements, values: Values) -> None:
        self._elements = elements
        self._values = values
        self.in_stoichiometry: set[str] = set()
        self.jumping: set[str] = set()

    def read(self, name: str) -> Channel:
        """The reaction as it is written: one channel in particles, whose law may have either sign."""
        reaction = self._elements.reactions[name]
        left = self._side(reaction.getListOfReactants(), name)
        right = self._side(reaction.getListOfProducts(), name)
        involved = list(left | right)
        counted = [species for species in involved if species in self._elements.counted]

        scales = {}  # the particles of a species for one unit of the law's extent
        for species in counted:
            factor = self._conversion_factor(species)
            if self._is_jump(species, factor):
                self._scale_steps(species, self._fixed(factor, name), [left, right])
                factor = ONE
            scales[species] = number(self._values.per_unit[species]) * factor

        # The firings for one unit of extent, which turn the law into a propensity.
        if len(set(scales.values())) > 1:
            firings = self._reconcile_units(scales, [left, right], name)
        elif counted:
            firings = scales[counted[0]]
        elif involved:
            firings = number(self._values.per_unit[involved[0]])
        else:
            firings = ONE

        reactants = self._whole(left, name)
        products = self._whole(right, name)
        law = self._values.current[name] * firings
        return Channel(
            reaction=name,
            reactants=tuple(reactants.items()),
            products=tuple(products.items()),
            change=self._change(counted, reactants, products),
            propensity=law,
            law=law,
            change_slopes=self._change_slopes(reaction) if len(set(scales.values())) == 1 else (),
        )

    def _change_slopes(self, reaction: Any) -> tuple[tuple[str, int, float], ...]:
        """For the constants that set how much of a product is made, as the size of a burst does."""
        name = reaction.getId()
        in_reactants = set()
        for reference in reaction.getListOfReactants():
            in_reactants |= self._stoichiometry(reference, name).free_symbols
        slopes = []
        for reference in reaction.getListOfProducts():
            species = reference.getSpecies()
            if species not in self._elements.counted or species in self.jumping:
                continue
            amount = self._stoichiometry(reference, name)
            for symbol in sorted(symbols_in(amount) - in_reactants, key=str):
                slope = value_of(derivative(amount, {symbol: ONE}), self._values.constants)
                slopes.append((symbol.name, self._elements.position[species], slope))
        return tuple(slopes)

    def _side(self, references: Any, reaction: str) -> Side:
        """A species that is mentioned twice gets the sum of its stoichiometries."""
        side: Side = {}
        for reference in references:
            species = reference.getSpecies()
            amount = self._fixed(self._stoichiometry(reference, reaction), reaction)
            side[species] = side.get(species, 0) + amount
        return side

    def _stoichiometry(self, reference: Any, reaction: str) -> Expr:
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
            return self._values.read(formula, f"a stoichiometry of reaction '{reaction}'")
        if reference.isSetId() and reference.getId() in self._elements.references:
            return self._values.current[reference.getId()]
        given = reference.getStoichiometry()
        return ONE if math.isnan(given) else number(given / reference.getDenominator())

    def _fixed(self, expr: Expr, reaction: str) -> float:
        """The value of an expression that goes into a stoichiometry. Records the constants in it."""
        if varies(expr):
            raise GhostsensError(
                f"A stoichiometry of reaction '{reaction}' changes during the run. Use one reaction for "
                "each value."
            )
        self.in_stoichiometry |= {symbol.name for symbol in symbols_in(expr)}
        return value_of(expr, self._values.constants)

    def _conversion_factor(self, species: str) -> Expr:
        own = self._elements.species[species].getConversionFactor()
        factor = own or self._elements.model.getConversionFactor()
        if not factor:
            return ONE
        if factor not in self._values.current:
            raise GhostsensError(f"The conversion factor '{factor}' is not defined. Define or remove it.")
        return self._values.current[factor]

    def _is_jump(self, species: str, factor: Expr) -> bool:
        """Whether a conversion factor says how many particles one firing makes.

        That takes a whole number, and an extent that counts firings.
        """
        if varies(factor):
            return False
        size = value_of(factor, self._values.constants)
        if not (size > 1 and size.is_integer()):
            return False
        model = self._elements.model
        if not (units.in_items(model, self._elements.species[species]) and units.extent_in_items(model)):
            return False
        return model.isSetExtentUnits() or size <= _LARGEST_UNDECLARED_JUMP

    def _scale_steps(self, species: str, jump: float, sides: Sequence[Side]) -> None:
        self.jumping.add(species)
        for side in sides:
            if species in side:
                side[species] *= jump

    def _reconcile_units(self, scales: Mapping[str, Expr], sides: Sequence[Side], reaction: str) -> Expr:
        """The firings for one unit of extent, where the species of a reaction have different scales.

        The smallest scale is taken, and the stoichiometries of the other species are scaled up to match.
        """
        sizes = {species: self._fixed(scale, reaction) for species, scale in scales.items()}
        smallest = number(min(sizes.values()))
        divisor = float(smallest or 1)
        for side in sides:
            for species in side.keys() & sizes.keys():
                side[species] = side[species] * sizes[species] / divisor
        return smallest

    def _whole(self, side: Side, reaction: str) -> dict[str, int]:
        """The stoichiometries as whole numbers above 0. Only those of counted species have to be whole."""
        for species, amount in side.items():
            if species in self._elements.counted and not _is_count(amount):
                raise GhostsensError(
                    f"Reaction '{reaction}' has the stoichiometry {amount:g} for '{species}', but particles "
                    "come whole. Multiply its stoichiometries up to whole numbers and divide its rate to "
                    "match."
                )
        return {species: round(amount) for species, amount in side.items() if 0.5 < amount < _LARGEST_COUNT}

    def _change(
        self, counted: Sequence[str], reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> tuple[tuple[int, int], ...]:
        """The position in the state and the step of each count that a firing changes."""
        change = []
        for species in counted:
            step = products.get(species, 0) - reactants.get(species, 0)
            if step:
                change.append((self._elements.position[species], step))
        return tuple(sorted(change))


def _is_count(amount: float) -> bool:
    return 0 <= amount < _LARGEST_COUNT and abs(amount - round(amount)) < _WHOLE_TOLERANCE
